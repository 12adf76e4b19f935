//! How likely a link is to read a given amount long or short.
//!
//! A clear link is off by a small Gaussian error. A blocked or reflected one is long by anything
//! up to metres, and never short. A thin heavy tail covers what is neither.

use std::f64::consts::{FRAC_2_PI, TAU};

const TAIL_SHARE: f64 = 0.02;
/// Blocked links spread evenly to about this excess, and thin out beyond it.
const BLOCKED_SCALE_M: f64 = 2.0;
const LEAST_BLOCKED_M: f64 = 0.15;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Loss {
    /// Of a clear link.
    pub sigma_m: f64,
    /// The chance that it is blocked, before its length is looked at.
    pub blocked: f64,
}

/// The loss at one residual, which is measured less fitted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Penalty {
    /// The negative logarithm of the density.
    pub cost: f64,
    pub slope: f64,
    /// Each explanation's weight, by its chance. It stands in for the curvature, and is positive.
    pub weight: f64,
    /// The chance that the link is blocked, given the residual.
    pub blocked: f64,
}

/// How forgiving a stage of the search is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    /// Plain least squares, with this added to each sigma.
    Squares(f64),
    /// The mixture, with this added to each sigma.
    Mixture(f64),
}

impl Stage {
    pub const FINAL: Stage = Stage::Mixture(0.0);
}

impl Loss {
    // Inlined, so that a caller with no use for the cost does not pay for its logarithm.
    #[inline(always)]
    pub fn at(self, residual_m: f64, stage: Stage) -> Penalty {
        let (Stage::Squares(slack_m) | Stage::Mixture(slack_m)) = stage;
        let variance = self.sigma_m * self.sigma_m + slack_m * slack_m;
        let (precision, r) = (variance.recip(), residual_m);
        if let Stage::Squares(_) = stage {
            return Penalty {
                cost: 0.5 * r * r * precision,
                slope: r * precision,
                weight: precision,
                blocked: 0.0,
            };
        }
        let sigma_m = variance.sqrt();
        let clear = (1.0 - self.blocked) / (sigma_m * TAU.sqrt())
            * (-0.5 * r * r * precision).max(-200.0).exp();
        let spread = (9.0 * variance + r * r).recip();
        let tail = TAIL_SHARE * FRAC_2_PI * 27.0 * variance * sigma_m * spread * spread;
        let onset_m = (1.5 * sigma_m).max(LEAST_BLOCKED_M);
        let begun = 1.0 / (1.0 + (3.0 - 3.0 * r / onset_m).min(200.0).exp());
        let far = (BLOCKED_SCALE_M * BLOCKED_SCALE_M + r * r).recip();
        let blocked = self.blocked * begun * BLOCKED_SCALE_M * BLOCKED_SCALE_M * far * far.sqrt();
        let density = clear + tail + blocked;
        let rising = 3.0 * (1.0 - begun) / onset_m;
        let smooth = clear * precision + tail * 4.0 * spread + blocked * 3.0 * far;
        Penalty {
            cost: -density.ln(),
            slope: (smooth * r - blocked * rising) / density,
            weight: (smooth + blocked * rising * begun * 3.0 / onset_m) / density,
            blocked: blocked / density,
        }
    }
}

/// The prior on an antenna delay that all boards share: they are nominally calibrated, or their
/// stamps are raw, or now and then it is anything at all. Each is a share, a mean and a sigma.
pub(crate) const SHARED_DELAYS_M: [(f64, f64, f64); 3] =
    [(0.65, 0.3, 0.3), (0.3, 154.4, 0.4), (0.05, 50.0, 100.0)];

pub(crate) fn shared_delay_penalty(delay_m: f64) -> Penalty {
    let (mut density, mut slope, mut weight) = (1e-300, 0.0, 0.0);
    for (share, mean_m, sigma_m) in SHARED_DELAYS_M {
        let z = (delay_m - mean_m) / sigma_m;
        let part = share / sigma_m * (-0.5 * z * z).exp();
        density += part;
        slope += part * z / sigma_m;
        weight += part / (sigma_m * sigma_m);
    }
    Penalty {
        cost: -density.ln(),
        slope: slope / density,
        weight: (weight / density).max(1e-4),
        blocked: 0.0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slopes_match_finite_differences() {
        let loss = Loss {
            sigma_m: 0.1,
            blocked: 0.25,
        };
        let penalties: [&dyn Fn(f64) -> Penalty; 4] = [
            &|r| loss.at(r, Stage::FINAL),
            &|r| loss.at(r, Stage::Mixture(0.4)),
            &|r| loss.at(r, Stage::Squares(0.1)),
            &shared_delay_penalty,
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
            blocked: 0.25,
        };
        let mass: f64 = (-5000..50_000)
            .map(|k| (-loss.at(f64::from(k) * 1e-3, Stage::FINAL).cost).exp() * 1e-3)
            .sum();
        assert!((mass - 1.0).abs() < 0.02, "{mass}");
        assert!(loss.at(1.0, Stage::FINAL).blocked > 0.95);
        assert!(loss.at(-1.0, Stage::FINAL).cost > loss.at(1.0, Stage::FINAL).cost + 4.0);
    }
}
