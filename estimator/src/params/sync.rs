//! Synchronising clocks, gating receptions and detecting changes.

use super::PPB;

/// The span of stamps that share one clock state. Physics: within ±21 ms a clock at the wander's
/// ceiling leaves its straight line by 20 cm, and one at 25 ppb/√s by 1 cm.
pub(crate) const EPOCH_S: f64 = 0.042;
/// The window keeps at least this many epochs and rounds, and at most this many epochs. Policy:
/// a change of a link is known within `CHANGE_SAMPLES` rounds, and must still be in the window.
pub(crate) const KEPT_EPOCHS: usize = 10;
pub(crate) const KEPT_ROUNDS: u32 = 9;
pub(crate) const MOST_EPOCHS: usize = 160;
/// Receptions that each direction of a live link remembers. Policy: a minute at 10 Hz, so that it
/// follows a slow drift. Their noise is by then far below the link's bias.
pub(crate) const LIVE_MEMORY: f64 = 600.0;

/// A reception is rejected beyond this many sigmas, and never within this distance. Physics: a
/// Gaussian passes 5 sigmas once in 2 million, and gross errors are metres.
pub(crate) const GATE_SIGMAS: f64 = 5.0;
pub(crate) const NARROWEST_GATE_M: f64 = 0.12;
/// Receptions that give a link a centre of its own. Physics: their median survives two bad ones.
pub(crate) const CENTRE_SAMPLES: usize = 5;
/// The weight of the network's noise in a link's own, in receptions. Physics: from this many a
/// sigma is known to 16 %, which is about how much clear links differ.
pub(crate) const NOISE_PRIOR_COUNT: f64 = 20.0;

/// A link leaves its line by a jump from this distance on. Physics: 5 sigmas of a noisy radio's
/// second difference.
pub(crate) const LEAST_CLOCK_JUMP_M: f64 = 1.0;
/// What a slip may add to a clock's rate, one sigma. Physics: a step of a DW1000's crystal trim.
pub(crate) const SLIP_RATE: f64 = 1500.0 * PPB;

/// A link has changed once this many lengths in a row are off by this distance and by
/// `GATE_SIGMAS`. Physics: someone who walks through a link is past it in 0.4 s.
pub(crate) const CHANGE_SAMPLES: usize = 4;
pub(crate) const LEAST_CHANGE_M: f64 = 0.15;
/// A node was moved if its links changed by this much. Measured: still boards' ranges drift by up
/// to 0.2 m as they warm up.
pub(crate) const LEAST_MOVE_M: f64 = 0.3;
/// A link is wandering once it has had four lengths this far apart. Physics: a wall or a move gives
/// a link two, or three with the one in between, and a walker covers this in a quarter of a second.
pub(crate) const WANDER_STEP_M: f64 = 0.25;
/// Those lengths are forgotten after this long with no new one. Policy.
pub(crate) const WANDER_MEMORY_S: f64 = 20.0;
/// A node that was found to move counts as still again after this long at rest, but only once.
/// Policy: a board is carried to a new place once, and a robot parks often.
pub(crate) const AT_REST_S: f64 = 30.0;

/// A message and its answer make a range only within this time. Physics: over a longer reply a
/// crystal's wander alone costs 0.3 m.
pub(crate) const LONGEST_REPLY_S: f64 = 0.3;
/// A link counts as one-way after this many messages with no answer. Physics: at a loss of 20 %
/// that is 1 in 600 by chance.
pub(crate) const UNANSWERED_MESSAGES: u8 = 4;
/// Limits a pseudorange's variance from its still peer's clock, in m². Policy.
pub(crate) const MOST_CLOCK_VARIANCE: f64 = 1.0;
