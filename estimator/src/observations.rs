//! What the front end makes of the rounds. No later stage sees a stamp.

use jiff::Timestamp;

use crate::{
    model::ClockEstimate,
    params::SHORTEST_PATIENCE_S,
    stats::Gaussian,
    ticks::{Counter, Span, Stamp},
};

/// The state of the still links and of the clocks, as of the newest round.
#[derive(Clone, Debug)]
pub(crate) struct Observations {
    /// Network time at the end of the newest round.
    pub now_s: f64,
    /// The instant of the nodes' clock estimates, on the synchronised time scale.
    pub clock_s: f64,
    /// That time less the network time of the same instant.
    pub clock_lag: Span,
    pub counter: Counter,
    /// By node number.
    pub nodes: Vec<NodeObservation>,
    /// A link keeps its number.
    pub links: Vec<LinkObservation>,
    pub tally: Tally,
    pub iterations: u64,
    pub converged: bool,
    /// Whether rounds of stamps come with no gateway time.
    pub is_undated: bool,
    /// Whether the stamps often contradict the gateway's times by a wrap or more.
    pub has_late_times: bool,
    /// Whether many `tx` stamps are a delayed send's time with nothing added.
    pub has_bare_sends: bool,
}

/// Receptions and ranges.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    /// All that were given, repeats aside.
    pub given: u64,
    /// Between still nodes: those behind the links' lengths, and those that fit no clock.
    pub used: u64,
    pub gated: u64,
}

/// A way in which firmware prints stamps wrongly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StampFault {
    Stuck,
    /// They passed through a 32-bit float.
    Rounded,
    ByteReversed,
    /// A delayed send's `tx` holds the low 9 bits, which the radio ignores.
    LowBitsKept,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct NodeObservation {
    pub last_heard_s: Option<f64>,
    /// The longest recent gap between its messages.
    pub usual_gap_s: f64,
    pub last_restart_s: Option<f64>,
    pub restarts: u32,
    pub last_duplicate_s: Option<f64>,
    pub last_move_s: Option<f64>,
    /// How far most of its links have just shifted, before that is known to be a move.
    pub shift_m: f64,
    pub stamp_fault: Option<StampFault>,
    /// Its counter at the clocks' instant, were its offset zero, and that counter's segment.
    pub origin: Option<(Stamp, u32)>,
    pub clock: Option<ClockObservation>,
}

impl NodeObservation {
    /// How long the node may be silent before it is stale.
    pub fn patience_s(&self) -> f64 {
        (3.0 * self.usual_gap_s).max(SHORTEST_PATIENCE_S)
    }

    pub fn is_stale(&self, now_s: f64) -> bool {
        self.last_heard_s
            .is_none_or(|heard_s| now_s - heard_s > self.patience_s())
    }

    /// Whether two boards still answer to its id.
    pub fn shares_id(&self, now_s: f64) -> bool {
        self.last_duplicate_s
            .is_some_and(|time_s| now_s - time_s < 3.0 * self.patience_s())
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockObservation {
    /// The counter reads this plus the estimate's offset.
    pub origin: Stamp,
    /// Its covariance is given the neighbours' clocks.
    pub estimate: ClockEstimate,
    /// Two-way links tie the offsets of one group together. It is named after a member.
    pub group: usize,
    /// Whether it rests on exchanges with moving nodes, and not on the window of still links.
    pub is_chained: bool,
    pub sends: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum LinkKind {
    /// Ranges that the boards worked out. It has one way, and no clock terms.
    Ranged,
    /// Stamps at both ends.
    Stamped,
    /// From a node that gives no `tx`. That node's lengths share one unknown constant.
    Blink,
}

/// One direction of a link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct WayObservation {
    /// Accepted receptions, and the mean length that they measure.
    pub count: f64,
    pub mean_m: f64,
    /// Their mean time less the clocks' instant.
    pub age_s: f64,
    /// Receptions in all.
    pub heard: u64,
    pub last_heard_s: Option<f64>,
}

/// A link between two still nodes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LinkObservation {
    /// Way 0 runs from the first to the second.
    pub ends: [usize; 2],
    pub kind: LinkKind,
    pub ways: [WayObservation; 2],
    /// Antenna delays included. Its variance is from noise and clock wander alone.
    pub length_m: Gaussian,
    /// One reception's standard deviation.
    pub noise_m: f64,
    /// Whether its latest receptions all read longer than it is known to be.
    pub is_nlos_now: bool,
    /// Counts the times that its length was learnt anew.
    pub resets: u32,
}

impl LinkObservation {
    pub fn receptions(&self) -> f64 {
        self.ways[0].count + self.ways[1].count
    }

    /// Whether its length is a distance with no clock offset in it.
    pub fn is_two_way(&self) -> bool {
        self.ways[0].count > 0.0 && (self.kind == LinkKind::Ranged || self.ways[1].count > 0.0)
    }

    /// Whether it was heard twice the same way, which ties its ends' rates.
    pub fn is_repeated(&self) -> bool {
        self.ways.iter().any(|way| way.heard > 1)
    }
}

/// What a measurement holds besides the distance and the antenna delays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    /// Nothing: it is a two-way range.
    Range,
    /// The moving node's clock offset, since it listened.
    Received,
    /// The opposite of that offset, since it sent.
    Sent,
    /// An unknown send time, common to one message's receptions (TDoA).
    Blinked,
}

impl Scheme {
    /// The sign with which the moving node's clock enters.
    pub fn clock_sign(self) -> f64 {
        match self {
            Scheme::Range => 0.0,
            Scheme::Received | Scheme::Blinked => 1.0,
            Scheme::Sent => -1.0,
        }
    }
}

/// A range or pseudorange of a moving node. A still peer's clock is already taken out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Measurement {
    /// On network time, and on the synchronised scale, which is as fine as the stamps.
    pub time_s: f64,
    pub clock_s: f64,
    pub value_m: f64,
    /// What clock errors add to the radio's noise.
    pub variance: f32,
    /// The number of its round, and the segment of the moving node's counter.
    pub round: u32,
    pub segment: u16,
    pub node: u16,
    pub peer: u16,
    pub scheme: Scheme,
    /// The receptions behind it.
    pub receptions: u8,
}

impl Measurement {
    /// A two-way range from the moving node to its peer.
    pub fn range([node, peer]: [usize; 2], round: u32, time_s: f64, value_m: f64) -> Self {
        Self {
            time_s,
            clock_s: time_s,
            value_m,
            variance: 0.0,
            round,
            segment: 0,
            node: node as u16,
            peer: peer as u16,
            scheme: Scheme::Range,
            receptions: 1,
        }
    }

    pub fn ends(&self) -> [usize; 2] {
        [self.node.into(), self.peer.into()]
    }
}

/// When a round ended on network time, and the gateway's time for it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Instant {
    pub time_s: f64,
    pub time: Option<Timestamp>,
}
