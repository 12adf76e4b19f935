//! What the user is told.

/// Another position is distinct beyond this distance and this many sigmas. Policy: together they
/// define a confidently wrong answer.
pub(crate) const DISTINCT_M: f64 = 0.3;
pub(crate) const DISTINCT_SIGMAS: f64 = 4.0;
/// A rival that is not negligible weighs at least this in a covariance. Policy: it is then within
/// `DISTINCT_SIGMAS`, so the answer is not confidently wrong should the rival be true.
pub(crate) const LEAST_RIVAL_SHARE: f64 = 0.08;
/// A located node is called weak beyond this sigma. Policy.
pub(crate) const WEAK_M: f64 = 0.5;
/// A tape tells two layouts apart if they differ in it by this. Policy: ten of a tape's sigmas.
pub(crate) const SETTLING_TAPE_M: f64 = 0.1;
/// No node is stale within this time. Policy.
pub(crate) const SHORTEST_PATIENCE_S: f64 = 1.0;
/// Live, how long a restart or a move is warned of, and a silent link counts. Policy.
pub(crate) const EVENT_MEMORY_S: f64 = 60.0;
/// A moving node that has restarted this often sleeps between its fixes, which is no fault. Policy.
pub(crate) const SLEEPER_RESTARTS: u32 = 2;
/// The unknown antenna delay is named if it causes this share of the variance, and some sigma is
/// over this. Policy.
pub(crate) const LIMITING_DELAY_SHARE: f64 = 0.3;
pub(crate) const LIMITING_DELAY_SIGMA_M: f64 = 0.1;
/// A described node is called unheard after this long. Policy: a tag polls each anchor well within it.
pub(crate) const UNHEARD_AFTER_S: f64 = 10.0;
