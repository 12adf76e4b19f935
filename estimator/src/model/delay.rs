//! Antenna delay: the time between a radio's stamp and its antenna. A link reads long by the mean
//! of its ends' delays. A board's delay is one that all share, plus a small part of its own.

use chronoloc_api::LIGHT_M_PER_S;

use super::Penalty;
use crate::params::SHARED_DELAY_PRIOR;

pub(crate) const METRES_PER_NS: f64 = 1e-9 * LIGHT_M_PER_S;

/// The negative log prior of the shared delay, which is a mixture of Gaussians.
pub(crate) fn shared_delay_penalty(delay_m: f64) -> Penalty {
    let (mut density, mut slope, mut weight) = (1e-300, 0.0, 0.0);
    for mode in SHARED_DELAY_PRIOR {
        let z = (delay_m - mode.mean_m) / mode.sigma_m;
        let part = mode.share / mode.sigma_m * (-0.5 * z * z).exp();
        density += part;
        slope += part * z / mode.sigma_m;
        weight += part / (mode.sigma_m * mode.sigma_m);
    }
    Penalty {
        cost: -density.ln(),
        slope: slope / density,
        weight: (weight / density).max(1e-4),
        nlos: 0.0,
    }
}
