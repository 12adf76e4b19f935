//! Following moving nodes.

/// The motion models' agilities, in m/s per √s. Physics: a parked pallet, a cart, someone who walks
/// and turns, and a drone at 3 g.
/// Measured: changing either middle one by half moves a real drone's median error by under 3 %.
pub(crate) const PARKED_AGILITY: f64 = 0.02;
pub(crate) const CART_AGILITY: f64 = 0.25;
pub(crate) const WALKER_AGILITY: f64 = 1.3;
pub(crate) const DRONE_AGILITY: f64 = 7.0;
/// How long a velocity lasts when parked, and when moving. Physics: the time to cross a room.
pub(crate) const PARKED_PERSISTENCE_S: f64 = 0.5;
pub(crate) const PERSISTENCE_S: f64 = 5.0;
/// The mean time in one model. Physics: the time between a cart's starts and stops.
pub(crate) const MODEL_DWELL_S: f64 = 8.0;
/// How much less likely a switch is for each model that it skips. Policy: about the ratio of
/// neighbouring agilities.
pub(crate) const MODEL_SKIP_ODDS: f64 = 0.15;
/// Agility upwards, as a share of that in the plane. Physics: most things move on a floor.
pub(crate) const VERTICAL_SHARE: f64 = 0.4;
/// Agility of a heading, in radians for each metre of that. Physics: a turning radius of 2 m.
pub(crate) const TURN_PER_M: f64 = 0.5;
/// A new track's speed, one sigma, in the models that would allow more. Physics: a brisk run.
pub(crate) const START_SPEED: f64 = 5.0;
/// After a longer gap a moving tag may be anywhere on a site of this size, so how far it went says
/// nothing of its speed. Physics: the walls turn it round.
pub(crate) const LONG_GAP_S: f64 = 2.0;
pub(crate) const SITE_SIGMA_M: f64 = 20.0;
/// A filter's variances are reported this much larger, since it lags each turn and learns its noise
/// from the ranges that it accepts. Sweep: without it, steady turns leave 88 % in the 95 % region.
pub(crate) const LAG_INFLATION: f64 = 1.2;
/// A height prior counts anew after this long. Physics: the time that a drone takes to climb a metre.
pub(crate) const HEIGHT_MEMORY_S: f64 = 1.5;

/// The way over which a link's bias changes. Measured: 1 to 3 m on the robots' recordings.
pub(crate) const BIAS_LENGTH_M: f64 = 1.5;
/// The share of that change that the filter follows. All of it is added to the covariance.
/// Physics: the true change is smooth, and a filter that follows all of it takes motion for bias.
pub(crate) const FOLLOWED_BIAS_SHARE: f64 = 0.4;
/// The share of the squared correction that the filter makes for biases which is added to its
/// covariance. Sweep: with half as much, 0.8 % of real radios' fixes are confidently wrong in height.
pub(crate) const LEARNT_DOUBT_SHARE: f64 = 0.5;
/// The share of its own error by which a lone range pulls a smoothed track towards itself, and so
/// hides that error. Measured: on a drone that ranges twice a second, 0.6 does better than 0 or 0.3.
pub(crate) const LONE_LEVERAGE: f64 = 0.6;
/// An NLOS excess up to this passes for bias where few ranges are spare. Physics: 4 sigmas of a link.
pub(crate) const HIDDEN_EXCESS_M: f64 = 0.4;
/// How long a link stays blocked. Measured: 1 to 10 s on a cart, with clear moments in between.
pub(crate) const NLOS_MEMORY_S: f64 = 2.0;
pub(crate) const NLOS_PERSISTENCE: f64 = 0.85;
/// Measurements over which a tag's noise and its share of NLOS are learnt. Physics: a variance is
/// then known to 10 %.
pub(crate) const LEARNING_MEMORY: f64 = 200.0;
/// A tag's noise stays within these. Physics: two ticks, and the width of a pulse.
pub(crate) const TRACKING_NOISE_M: [f64; 2] = [0.01, 0.6];
/// A clean site is never taken to have less NLOS than this. Policy: someone may yet walk by.
pub(crate) const LEAST_NLOS_SHARE: f64 = 0.02;
/// The spread of the error that a doubtful range may hold. Measured: a typical NLOS excess.
pub(crate) const DOUBTFUL_EXCESS_M: f64 = 1.0;

/// Measurements within this time are judged together. Physics: at 3 g a tag leaves its straight
/// line by 15 cm in it.
pub(crate) const TRACKING_EPOCH_S: f64 = 0.1;
/// The links whose biases a tag's filter holds, and a body's. Policy: the cost grows with their
/// cube, and the error falls only with their root.
pub(crate) const MOST_TAG_LINKS: usize = 12;
pub(crate) const MOST_BODY_LINKS: usize = 32;
/// With this many still peers, a tag has no need of moving ones. Policy, for the same reason.
pub(crate) const AMPLE_PEERS: usize = 8;
/// Beyond this sigma a prediction is too rough to linearise about. Physics: at 3 m from an anchor,
/// a range then bends by a reception's noise.
pub(crate) const ROUGH_PREDICTION_M: f64 = 0.5;

/// A snapshot holds each link that was heard within this time, or within this many of its periods.
/// Policy: one lost exchange leaves a link in.
pub(crate) const SNAPSHOT_S: f64 = 0.3;
pub(crate) const SNAPSHOT_PERIODS: f64 = 2.2;
/// A range that is blurred by more says nothing within a room. Policy.
pub(crate) const MOST_BLUR_M: f64 = 4.0;
/// A track that all is well with is checked against a fresh fix this often. Policy.
pub(crate) const REVIEW_INTERVAL_S: f64 = 1.0;
/// Another position is a rival within this cost, and takes over when it is better by the second.
/// Policy: odds of 55 and of 22,000, since successive fixes repeat the same errors.
pub(crate) const RIVAL_COST: f64 = 4.0;
pub(crate) const TAKEOVER_COST: f64 = 10.0;
/// A position within this cost still widens the covariance. Policy: odds of 400, so that all those
/// beyond it together are true less than once in 100.
pub(crate) const REMOTE_COST: f64 = 6.0;
/// The cost that an unbroken track is worth against a fresh fix, and for how long after it last had
/// no rival. Physics: a jump is as unlikely as two more blocked links, for as long as one lasts.
pub(crate) const CONTINUITY_COST: f64 = 8.0;
pub(crate) const CONTINUITY_S: f64 = 3.0;
/// A position that needs some range to be wrong is a rival only within this cost. Policy: odds of 3.
pub(crate) const CLOSE_CALL_COST: f64 = 1.0;
/// Spare ranges that must agree before a track counts as verified, unless all do. Physics: one
/// spare range detects a bad one, and it takes two to say which.
pub(crate) const VERIFYING_SPARE: f64 = 2.0;
/// The share of a typical NLOS excess that an unchecked position is uncertain by. Policy: a whole
/// one is then within `DISTINCT_SIGMAS`.
pub(crate) const UNCHECKED_SHARE: f64 = 0.3;
/// One anchor alone overrules a track only after this long. Measured: bursts of short ranges last
/// some tenths of a second.
pub(crate) const LONE_DISSENT_S: f64 = 1.5;
/// The cost by which a tag is likelier below its anchors than above. Physics: they hang high.
pub(crate) const BELOW_COST: f64 = 1.0;

/// A moving node is withheld beyond this sigma. Policy.
pub(crate) const MOST_TRACK_SIGMA_M: f64 = 5.0;
/// Once silence has added this to its sigma, it is stale, at its last fix. Policy.
pub(crate) const MOST_COASTING_M: f64 = 2.0;
/// The share of a full search that each shape of a swarm gets after the first. Policy.
pub(crate) const SWARM_EFFORT: f64 = 0.02;
