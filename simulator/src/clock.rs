//! A crystal whose rate walks at random.

use fastrand::Rng;

use crate::gaussian;

#[derive(Clone, Debug)]
pub(crate) struct Crystal {
    pub time_s: f64,
    /// How far it is ahead of true time.
    pub lead_s: f64,
    /// How much faster it runs than true time.
    pub rate: f64,
}

impl Crystal {
    /// `wander` is the rate's standard deviation after one second. Earlier times change nothing.
    pub fn advance(&mut self, time_s: f64, wander: f64, rng: &mut Rng) {
        let dt = time_s - self.time_s;
        if dt > 0.0 {
            // The walk's step, and its integral given that step: dt·step/2 ± wander·√(dt³/12).
            let step = wander * dt.sqrt() * gaussian(rng);
            self.lead_s +=
                dt * (self.rate + step / 2.0) + wander * (dt.powi(3) / 12.0).sqrt() * gaussian(rng);
            self.rate += step;
            self.time_s = time_s;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spread_is_that_of_an_integrated_random_walk() {
        let mut rng = Rng::with_seed(1);
        let (mut leads, mut rates) = (0.0, 0.0);
        for _ in 0..4000 {
            let mut crystal = Crystal {
                time_s: 0.0,
                lead_s: 0.0,
                rate: 0.0,
            };
            [0.5, 3.0, 4.0]
                .into_iter()
                .for_each(|time_s| crystal.advance(time_s, 1.0, &mut rng));
            (leads, rates) = (
                leads + crystal.lead_s.powi(2) / 4000.0,
                rates + crystal.rate.powi(2) / 4000.0,
            );
        }
        assert!(
            (rates / 4.0 - 1.0).abs() < 0.1 && (leads / (64.0 / 3.0) - 1.0).abs() < 0.1,
            "{rates} {leads}"
        );
    }
}
