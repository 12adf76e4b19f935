//! Gates each reception against its own link's history, and estimates the noise.

use super::window::Window;
use crate::{
    model::advance,
    observations::LinkKind,
    params::{CENTRE_SAMPLES, GATE_SIGMAS, LEAST_NOISE_M, NARROWEST_GATE_M, USUAL_NOISE_M},
    stats::{Moments, median},
};

/// A Gaussian's sigma over its median absolute deviation.
const SIGMA_PER_MEDIAN: f64 = 1.4826;
/// The noise is estimated from about this many receptions, and remembers half as many.
const NOISE_SAMPLES: usize = 2000;
const ENOUGH: f64 = CENTRE_SAMPLES as f64;

/// An estimate of a standard deviation.
#[derive(Clone, Copy, Debug, Default)]
struct Spread {
    sigma_m: f64,
    freedom: f64,
}

/// One reception's standard deviation across the network.
#[derive(Clone, Copy, Debug)]
pub(super) struct Noise {
    earlier: Spread,
    window: Spread,
}

impl Default for Noise {
    fn default() -> Self {
        let earlier = Spread {
            sigma_m: USUAL_NOISE_M,
            freedom: 10.0,
        };
        Self {
            earlier,
            window: Spread::default(),
        }
    }
}

impl Noise {
    pub fn sigma_m(&self) -> f64 {
        let (a, b) = (self.earlier, self.window);
        ((a.sigma_m * a.freedom + b.sigma_m * b.freedom) / (a.freedom + b.freedom))
            .max(LEAST_NOISE_M)
    }

    pub fn commit(&mut self) {
        let freedom = (self.earlier.freedom + self.window.freedom).min(0.5 * NOISE_SAMPLES as f64);
        (self.earlier, self.window) = (
            Spread {
                sigma_m: self.sigma_m(),
                freedom,
            },
            Spread::default(),
        );
    }
}

/// What one slot's receptions are held to.
#[derive(Clone, Copy, Debug)]
struct Gate {
    width_m: f64,
    weight: f32,
}

impl Window {
    pub fn measure_flights(&mut self) {
        let (width, mut flights_m) = (self.columns.len(), std::mem::take(&mut self.flights_m));
        flights_m.clear();
        flights_m.reserve(self.receptions.len());
        for message in &self.messages {
            let states = &self.states[message.epoch * width..];
            let sent_m =
                self.sent_at::<true>(message, states, |at| self.slots[at / 2].lengths_m[at % 2]);
            for reception in &self.receptions[message.receptions.clone()] {
                let received_m = advance(states[usize::from(reception.column)], message.dt_s)[0];
                flights_m.push(reception.gain_m - (received_m - sent_m));
            }
        }
        self.flights_m = flights_m;
    }

    /// Adds the window's accepted flights to each link's past ones.
    pub fn total_flights(&mut self) {
        let mut flights = Vec::with_capacity(2 * self.slots.len());
        for slot in &self.slots {
            flights.extend(self.links.all[slot.link].ways.map(|way| way.past));
        }
        let mut times_s = vec![0.0; flights.len()];
        for message in &self.messages {
            let clock_s = self.epochs[message.epoch].clock_s + message.dt_s;
            for at in message
                .receptions
                .clone()
                .filter(|&at| self.receptions[at].is_accepted())
            {
                flights[self.receptions[at].length()].add(self.flights_m[at]);
                times_s[self.receptions[at].length()] += clock_s;
            }
        }
        for link in &mut self.links.all {
            let Some(slot) = link.slot else { continue };
            for (way, at) in link.ways.iter_mut().zip(2 * slot as usize..) {
                way.flights = flights[at];
                let new = way.flights.count - way.past.count;
                way.clock_s = if new > 0.5 {
                    times_s[at] / new
                } else {
                    way.clock_s
                };
            }
        }
    }

    /// Rejects the worst receptions and readmits those that fit again. Returns whether the clocks
    /// need solving again.
    ///
    /// One gross error drags its neighbours with it, so only errors within a third of the largest
    /// go in one pass.
    pub fn gate(&mut self) -> bool {
        self.total_flights();
        let centres_m = self.centres();
        let flights = self.receptions.iter().zip(&self.flights_m);
        let errors_m: Vec<f64> = flights
            .map(|(r, m)| (m - centres_m[r.length()]).abs())
            .collect();
        let sample = errors_m
            .iter()
            .step_by((errors_m.len() / NOISE_SAMPLES) | 1);
        self.update_noise(median(sample.copied()).unwrap_or(0.0));
        let gates: Vec<Gate> = self
            .slots
            .iter()
            .map(|slot| self.gate_of(slot.link))
            .collect();
        let accepted = self
            .receptions
            .iter()
            .zip(&errors_m)
            .filter(|(r, _)| r.is_accepted());
        let worst_m = accepted.fold(0.0, |worst_m: f64, (_, &m)| worst_m.max(m));
        let (mut changes, mut any_gross) = (0, false);
        for (reception, error_m) in self.receptions.iter_mut().zip(errors_m) {
            let gate = gates[reception.slot as usize];
            let weight = match reception.is_accepted() {
                true if error_m > gate.width_m.max(worst_m / 3.0) => 0.0,
                true if !(0.25..4.0).contains(&(reception.weight / gate.weight)) => gate.weight,
                // The margin keeps one on the edge from going in and out.
                false if error_m < 0.9 * gate.width_m => gate.weight,
                _ => continue,
            };
            any_gross |= weight == 0.0 && error_m > 2.0 * gate.width_m;
            (reception.weight, changes) = (weight, changes + 1);
        }
        let matters = any_gross || changes * 200 > self.receptions.len();
        if changes > 0 && !matters {
            self.total_flights();
        }
        matters
    }

    /// A link's own noise counts within bounds, so that a bad link cannot widen its own gate.
    fn gate_of(&self, link: usize) -> Gate {
        let sigma_m = self.noise.sigma_m();
        let noise_m = self.links.all[link].noise_m.max(0.5 * sigma_m);
        Gate {
            width_m: NARROWEST_GATE_M.max(GATE_SIGMAS * noise_m.clamp(sigma_m, 3.0 * sigma_m)),
            weight: noise_m.powi(-2) as f32,
        }
    }

    /// What each way of each slot should read. Real links read a little differently in the two
    /// directions, and one that is at times blocked has two values, of which the median picks one.
    fn centres(&self) -> Vec<f64> {
        let mut centres_m: Vec<f64> = self.slots.iter().flat_map(|slot| slot.lengths_m).collect();
        let mut is_bimodal = vec![false; self.slots.len()];
        let is_wide = |flights: &Moments| {
            flights.scatter() > 4.0 * self.noise.earlier.sigma_m.powi(2) * flights.count
        };
        for link in &self.links.all {
            let Some(slot) = link.slot else { continue };
            for (way, at) in link.ways.iter().zip(2 * slot as usize..) {
                if way.past.count >= ENOUGH {
                    centres_m[at] = way.past.mean();
                } else if way.flights.count >= ENOUGH {
                    centres_m[at] = way.flights.mean();
                    is_bimodal[at / 2] |= is_wide(&way.flights);
                }
            }
        }
        if is_bimodal.contains(&true) {
            self.centre_on_medians(&is_bimodal, &mut centres_m);
        }
        centres_m
    }

    fn centre_on_medians(&self, is_bimodal: &[bool], centres_m: &mut [f64]) {
        let mut flights_m = vec![Vec::new(); centres_m.len()];
        for (reception, &flight_m) in self.receptions.iter().zip(&self.flights_m) {
            if is_bimodal[reception.slot as usize] {
                flights_m[reception.length()].push(flight_m);
            }
        }
        for (centre_m, flights_m) in centres_m.iter_mut().zip(flights_m) {
            if flights_m.len() >= CENTRE_SAMPLES {
                *centre_m = median(flights_m).unwrap_or(*centre_m);
            }
        }
    }

    /// Residuals understate the noise by the degrees of freedom that the fit takes from them.
    fn update_noise(&mut self, median_error_m: f64) {
        self.absorbed = self.absorbed();
        let mut absorbed: f64 = self.absorbed.iter().sum();
        for way in self
            .slots
            .iter()
            .flat_map(|slot| &self.links.all[slot.link].ways)
        {
            if way.past.count < ENOUGH && way.flights.count > 0.0 {
                absorbed += if way.flights.count < ENOUGH { 0.5 } else { 1.0 };
            }
        }
        let blinks = self
            .messages
            .iter()
            .filter(|m| m.sender.is_none() && !m.receptions.is_empty());
        let count = self.receptions.len() as f64;
        let freedom = (count - absorbed - blinks.count() as f64).clamp(0.0, count);
        let inflation = (count / freedom.max(1.0)).clamp(1.0, 4.0);
        self.noise.window = Spread {
            sigma_m: SIGMA_PER_MEDIAN * median_error_m * inflation.sqrt(),
            freedom: freedom * self.unsolved_epochs().max(1) as f64 / self.epochs.len() as f64,
        };
        let sigma_m = self.noise.sigma_m();
        for link in self
            .links
            .all
            .iter_mut()
            .filter(|link| link.kind != LinkKind::Ranged)
        {
            link.update_noise(sigma_m, inflation);
        }
    }
}
