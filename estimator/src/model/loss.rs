//! The robust loss of a range: the negative logarithm of a mixture of three densities.
//!
//! A line-of-sight link is off by a small Gaussian error. A non-line-of-sight (NLOS) link is long
//! by anything up to metres, and never short. A thin Student tail covers what is neither.

use std::f64::consts::{FRAC_2_PI, TAU};

use crate::params::{NLOS_ONSET_M, NLOS_SCALE_M, OUTLIER_SHARE};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Loss {
    /// Of a line-of-sight link.
    pub sigma_m: f64,
    /// The prior probability of NLOS.
    pub nlos: f64,
}

/// The loss at one residual, which is measured less fitted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Penalty {
    pub cost: f64,
    pub slope: f64,
    /// The weight of iteratively reweighted least squares. It stands in for the curvature, and is
    /// positive.
    pub weight: f64,
    /// The posterior probability of NLOS.
    pub nlos: f64,
}

/// A stage of graduated non-convexity. Each holds a slack in metres, which widens every sigma.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kernel {
    Squares(f64),
    Mixture(f64),
}

impl Kernel {
    pub const EXACT: Kernel = Kernel::Mixture(0.0);

    pub fn slack_m(self) -> f64 {
        let (Kernel::Squares(slack_m) | Kernel::Mixture(slack_m)) = self;
        slack_m
    }
}

impl Penalty {
    pub fn quadratic(residual: f64, variance: f64) -> Self {
        let weight = variance.recip();
        Self {
            cost: 0.5 * residual * residual * weight,
            slope: residual * weight,
            weight,
            nlos: 0.0,
        }
    }
}

impl Loss {
    pub fn new(sigma_m: f64, nlos: f64) -> Self {
        Self { sigma_m, nlos }
    }

    /// For a measurement that no wall can lengthen.
    pub fn gaussian(sigma_m: f64) -> Self {
        Self::new(sigma_m, 0.0)
    }

    /// The density of the residual as a line-of-sight error, times the prior of that.
    #[inline(always)]
    pub fn clear_density(self, residual_m: f64) -> f64 {
        let z = residual_m / self.sigma_m;
        (1.0 - self.nlos) / (self.sigma_m * TAU.sqrt()) * (-0.5 * z * z).max(-200.0).exp()
    }

    // Inlined, so that a caller with no use for the cost does not pay for its logarithm.
    #[inline(always)]
    pub fn at(self, residual_m: f64, kernel: Kernel) -> Penalty {
        let (r, variance) = (residual_m, self.sigma_m.powi(2) + kernel.slack_m().powi(2));
        if let Kernel::Squares(_) = kernel {
            return Penalty::quadratic(r, variance);
        }
        let sigma_m = variance.sqrt();
        let clear = Self { sigma_m, ..self }.clear_density(r);
        // Student's t with 3 degrees of freedom: (2/π)·a³/(a² + r²)², with a = 3σ.
        let tail_kernel = (9.0 * variance + r * r).recip();
        let tail = OUTLIER_SHARE * FRAC_2_PI * 27.0 * variance * sigma_m * tail_kernel.powi(2);
        // s²/(s² + r²)^(3/2) for r > 0, switched on by a logistic step at the onset.
        let steepness = 3.0 / (1.5 * sigma_m).max(NLOS_ONSET_M);
        let onset = 1.0 / (1.0 + (3.0 - steepness * r).min(200.0).exp());
        let nlos_kernel = (NLOS_SCALE_M.powi(2) + r * r).recip();
        let nlos = self.nlos * onset * NLOS_SCALE_M.powi(2) * nlos_kernel * nlos_kernel.sqrt();
        let density = clear + tail + nlos;
        let rising = nlos * steepness * (1.0 - onset);
        let falling = clear / variance + 4.0 * tail * tail_kernel + 3.0 * nlos * nlos_kernel;
        Penalty {
            cost: -density.ln(),
            slope: (falling * r - rising) / density,
            weight: (falling + rising * onset * steepness) / density,
            nlos: nlos / density,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slopes_match_finite_differences() {
        let loss = Loss {
            sigma_m: 0.1,
            nlos: 0.25,
        };
        let penalties: [&dyn Fn(f64) -> Penalty; 4] = [
            &|r| loss.at(r, Kernel::EXACT),
            &|r| loss.at(r, Kernel::Mixture(0.4)),
            &|r| loss.at(r, Kernel::Squares(0.1)),
            &crate::model::shared_delay_penalty,
        ];
        for penalty in penalties {
            for r in [-3.0, -0.4, -0.05, 0.1, 0.3, 0.8, 5.0, 154.0] {
                let measured = (penalty(r + 1e-6).cost - penalty(r - 1e-6).cost) / 2e-6;
                assert!(
                    (penalty(r).slope - measured).abs() < 1e-4 * measured.abs().max(1.0),
                    "at {r}"
                );
            }
        }
    }

    #[test]
    fn the_mixture_is_a_density_that_forgives_only_long_links() {
        let loss = Loss {
            sigma_m: 0.1,
            nlos: 0.25,
        };
        let mass: f64 = (-5000..50_000)
            .map(|k| (-loss.at(f64::from(k) * 1e-3, Kernel::EXACT).cost).exp() * 1e-3)
            .sum();
        assert!((mass - 1.0).abs() < 0.02, "{mass}");
        assert!(loss.at(1.0, Kernel::EXACT).nlos > 0.95);
        assert!(loss.at(-1.0, Kernel::EXACT).cost > loss.at(1.0, Kernel::EXACT).cost + 4.0);
    }
}
