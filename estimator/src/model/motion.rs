//! Motion along one axis: an integrated Ornstein–Uhlenbeck process, `dv = −v/τ·dt + q·dW`.
//!
//! Over short times it is the usual constant-velocity model. Over long ones the speed stays
//! bounded, so the same model serves a fix every 10 ms and one a minute.

use nalgebra::Matrix2;

use super::Sym2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Motion {
    /// q: how fast the velocity walks, per √s.
    pub agility: f64,
    /// τ: how long a velocity lasts.
    pub persistence_s: f64,
}

/// One step of a value and its rate: `value += carry·rate`, then `rate *= decay`, plus noise.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transition {
    pub carry_s: f64,
    pub decay: f64,
    pub noise: Sym2,
}

impl Motion {
    /// The variance of the rate in the long run.
    pub fn stationary_variance(self) -> f64 {
        0.5 * self.agility * self.agility * self.persistence_s
    }

    pub fn over(self, dt_s: f64) -> Transition {
        let (tau, x) = (self.persistence_s, dt_s / self.persistence_s);
        // Below this the closed form loses its digits, and differs by less than 1 %.
        if x < 0.01 {
            return Transition::of_random_walk(self.agility, dt_s);
        }
        let (lost, rate) = (-(-x).exp_m1(), self.stationary_variance());
        Transition {
            carry_s: tau * lost,
            decay: 1.0 - lost,
            noise: Sym2::new(
                rate * tau * tau * (2.0 * x - lost * (2.0 + lost)),
                rate * tau * lost * lost,
                rate * lost * (2.0 - lost),
            ),
        }
    }
}

impl Transition {
    /// A rate that walks with no bound, as a clock's does. `dt_s` may be negative.
    pub fn of_random_walk(agility: f64, dt_s: f64) -> Self {
        let mut noise = Sym2::random_walk(agility, dt_s.abs());
        noise.cross *= dt_s.signum();
        Self {
            carry_s: dt_s,
            decay: 1.0,
            noise,
        }
    }

    /// What multiplies the value and the rate.
    pub fn matrix(&self) -> Matrix2<f64> {
        Matrix2::new(1.0, self.carry_s, 0.0, self.decay)
    }

    /// The same step, with the noise's sigma times `factor`.
    pub fn scaled(mut self, factor: f64) -> Self {
        self.noise = self.noise.scaled(factor * factor);
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_long_step_equals_two_short_ones() {
        let motion = Motion {
            agility: 1.5,
            persistence_s: 4.0,
        };
        let (half, whole) = (motion.over(3.0), motion.over(6.0));
        let carried = half.noise.advanced(half.carry_s);
        let carried = Sym2::new(
            carried.offset,
            carried.cross * half.decay,
            carried.rate * half.decay.powi(2),
        );
        let twice = carried.plus(half.noise);
        assert!((whole.carry_s - half.carry_s * (1.0 + half.decay)).abs() < 1e-12);
        assert!((twice.offset - whole.noise.offset).abs() < 1e-9);
        assert!((twice.cross - whole.noise.cross).abs() < 1e-9);
        assert!((twice.rate - whole.noise.rate).abs() < 1e-9);
    }
}
