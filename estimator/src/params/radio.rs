//! What UWB radios and their crystals do.

use chronoloc_api::LIGHT_M_PER_S;

/// A rate of one part in 10⁹, in metres a second.
pub(crate) const PPB: f64 = 1e-9 * LIGHT_M_PER_S;
/// A crystal's error, one sigma, in metres a second. Physics: IEEE 802.15.4 allows 20 ppm.
pub(crate) const CRYSTAL_RATE: f64 = 20e3 * PPB;
/// How fast a rate walks, in m/s per √s. Measured: 1 to 25 ppb/√s, and hundreds in a warm-up.
/// Assuming too much costs little, so a still node starts at the floor and follows its data up.
pub(crate) const WANDER_FLOOR: f64 = 8.0 * PPB;
pub(crate) const WANDER_CEILING: f64 = 400.0 * PPB;
pub(crate) const MOBILE_WANDER: f64 = 25.0 * PPB;

/// One reception's noise until a network's own is known. Measured: 2 to 5 cm.
pub(crate) const USUAL_NOISE_M: f64 = 0.035;
/// No radio is quieter. Physics: one tick.
pub(crate) const LEAST_NOISE_M: f64 = 0.005;
/// How much boards' delays differ, as a share of `link_bias_m`. Measured: both are about 10 cm.
pub(crate) const BOARD_DELAY_SHARE: f64 = 1.0;
/// How far one direction of a link lies from the mean of both, as such a share. Measured: 3 cm.
pub(crate) const ASYMMETRY_SHARE: f64 = 0.3;

/// The prior probability that a link is not in line of sight. Measured: 20 to 35 % of links are
/// not, and most of those are also noisy, which raises their own odds.
pub(crate) const NLOS_PRIOR: f64 = 0.13;
/// The same where `link_bias_m = 0` says that the radios are ideal. Policy.
pub(crate) const IDEAL_NLOS_PRIOR: f64 = 0.01;
/// NLOS excess spreads evenly to about this, and thins out beyond. Measured: 0.6 to 3 m.
pub(crate) const NLOS_SCALE_M: f64 = 2.0;
/// A smaller excess is ordinary bias. Physics: a 500 MHz pulse cannot part paths this close.
pub(crate) const NLOS_ONSET_M: f64 = 0.15;
/// The share of errors that are neither noise nor NLOS. Measured: 0.5 % are gross, and the rest
/// allows for tails heavier than a Gaussian's.
pub(crate) const OUTLIER_SHARE: f64 = 0.02;

#[derive(Clone, Copy, Debug)]
pub(crate) struct DelayMode {
    pub share: f64,
    pub mean_m: f64,
    pub sigma_m: f64,
}

/// The delay that boards share when they are nominally calibrated. Measured: 0 to 0.7 m.
pub(crate) const CALIBRATED_DELAY: DelayMode = DelayMode {
    share: 0.65,
    mean_m: 0.3,
    sigma_m: 0.3,
};
/// The same when the stamps are raw. Physics: a DW1000's delay is 515 ns.
pub(crate) const RAW_DELAY: DelayMode = DelayMode {
    share: 0.3,
    mean_m: 154.4,
    sigma_m: 0.4,
};
/// Now and then it is anything at all, as when firmware corrects only some of its stamps.
const ANY_DELAY: DelayMode = DelayMode {
    share: 0.05,
    mean_m: 50.0,
    sigma_m: 100.0,
};
pub(crate) const SHARED_DELAY_PRIOR: [DelayMode; 3] = [CALIBRATED_DELAY, RAW_DELAY, ANY_DELAY];
