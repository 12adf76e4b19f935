//! Ordering rounds and unwrapping counters.

use jiff::SignedDuration;

/// How far a stamp may lie from its prediction. Physics: a flight of 60 km.
pub(crate) const STAMP_TOLERANCE_S: f64 = 200e-6;
/// What that grows by with time. Physics: two crystals, each five times past the standard's 20 ppm.
pub(crate) const STAMP_TOLERANCE_RATE: f64 = 200e-6;
/// After this long a counter is picked up afresh. Physics: its wander is then hundreds of metres.
/// Policy: a tag that reports once a minute is still followed.
pub(crate) const FORGET_COUNTER_S: f64 = 75.0;
/// A smaller jump is no restart. Physics: network time itself can jump by the drift allowed over
/// `FORGET_COUNTER_S`, which is 15 ms.
pub(crate) const RESTART_JUMP_S: f64 = 0.02;
/// Stamps that must agree before a jump is believed. Physics: one exchange has three.
pub(crate) const RESTART_STAMPS: u32 = 3;
/// Stamps that must agree before two boards are said to share an id, and the time within which
/// both must be heard. Policy: the alarm needs more than a restart does.
pub(crate) const DUPLICATE_STAMPS: u32 = 5;
pub(crate) const DUPLICATE_WITHIN_S: f64 = 2.0;
/// Stamps of the followed counter after which a silent second one is forgotten. Policy.
pub(crate) const CHALLENGER_PATIENCE: u32 = 200;
/// A contested vote with no second stands only this near the expected time. Policy: five times
/// `GATEWAY_ERROR_S`.
pub(crate) const LONE_VOTE_S: f64 = 0.5;

/// The gateway's clock is trusted to this. Physics: serial buffers and scheduling.
pub(crate) const GATEWAY_ERROR_S: f64 = 0.1;
/// Its offset is averaged over this many rounds. Physics: that brings it under half a 32-bit wrap.
pub(crate) const GATEWAY_MEMORY_ROUNDS: u32 = 16;
/// The share of rounds with wrong times from which the user is told. Policy.
pub(crate) const LATE_TIMES_SHARE: f64 = 0.02;
/// How much older than the newest a round must be to be late, and to be dropped. Policy.
pub(crate) const LATE_S: f64 = 1.0;
pub(crate) const BYGONE_S: f64 = 10.0;
/// Pushes of nothing but late rounds after which time itself has begun anew, as when a gateway
/// boots with no clock. Policy: an upload of old rounds comes in a few large pushes.
pub(crate) const LATE_PUSHES: u32 = 10;
/// Assumed between rounds of ranges that have no time. Physics: most stock firmware runs at 10 Hz.
pub(crate) const UNDATED_INTERVAL_S: f64 = 0.1;
/// The longest gap that counts as a node's habit. Policy: tags report at least once a minute.
pub(crate) const LONGEST_USUAL_GAP_S: f64 = 60.0;

/// A smaller misfit of two counters' drift is noise. Physics: a node may move 15 m meanwhile.
pub(crate) const VERNIER_NOISE_S: f64 = 50e-9;
/// How much better another count of wraps must fit. Physics: the next count then misfits by at
/// least seven times as much.
pub(crate) const VERNIER_RATIO: f64 = 8.0;
/// Pairs of counters that are asked. Policy: their median outvotes two bad ones.
pub(crate) const VERNIER_PAIRS: usize = 5;
/// Times that go back by less than this are only rough. Policy: five times `GATEWAY_ERROR_S`.
pub(crate) const ROUGH_TIME: SignedDuration = SignedDuration::from_millis(500);
/// A shorter run of rising times may be chance. Physics: in a shuffled file its odds are 1 in 8!.
pub(crate) const ORDERED_RUN: usize = 8;
/// Drift dates a round only between two this near, since a board may restart meanwhile. Policy.
pub(crate) const LONGEST_BRACKET: SignedDuration = SignedDuration::from_secs(20);

/// Stamps needed before unused top bits mean a narrower counter. Physics: odds of 2⁻²⁴.
pub(crate) const WIDTH_STAMPS: usize = 24;
/// Net votes that prove a fault in the stamps. Physics: a sound stamp votes for one with odds
/// below 1 to 8, so a false proof has odds below 8⁻⁸.
pub(crate) const STAMP_FAULT_EVIDENCE: i32 = 8;
