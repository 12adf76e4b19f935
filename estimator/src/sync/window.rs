//! Estimates every still node's clock and every still link's length over a window of time.
//!
//! A reception of node i's message at node j, at network time t, says in metres
//!
//! ```text
//! departure_j − departure_i = length_ij + x_j(t) − x_i(t) + noise
//! ```
//!
//! where x is a clock's departure from network time: an offset, and a rate that walks. Without a
//! `tx`, x_i(t) is one more unknown. The problem is linear, so it needs no start. A link's length
//! holds its distance, bias and antenna delays; calibration takes those apart. Its two directions
//! may differ a little, as on real radios. If they could not, the clocks would bend in step with
//! the rounds to make up for it, and take the ranges with them.
//!
//! Clock states sit at *epochs*, a few tens of milliseconds long. As the window slides, old
//! receptions pass into their link's mean and old states are marginalised into a prior.

use std::ops::Range;

use chronoloc_api::LIGHT_M_PER_S;

use super::{
    ClockInstant, gating::Noise, insert::PendingPseudorange, links::Links, slips::Votes,
    solver::Normal,
};
use crate::{
    groups::Groups,
    model::{ClockEstimate, ClockState, Sym2, advance},
    observations::{ClockObservation, LinkObservation, Tally},
    params::{CRYSTAL_RATE, WANDER_CEILING, WANDER_FLOOR},
    ticks::Stamp,
};

/// An uninformative prior: 10 km of offset, and 33 ppm.
pub(super) const UNKNOWN_CLOCK: Sym2 = Sym2::diagonal(1e8, 1e8);
/// Each pass of gating removes the largest errors, down to a third of the worst.
const MOST_GATING_PASSES: usize = 24;
/// The messages are timed again until that changes no flight by more than this.
const RETIMING_TOLERANCE_M: f64 = 2e-3;

#[derive(Clone, Copy, Debug)]
pub(super) struct Epoch {
    /// The instant that the states describe, on the synchronised scale and on the timeline's.
    pub clock_s: f64,
    pub network_s: f64,
    pub round: u32,
}

/// How a state follows from the one before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Transition {
    Walk,
    /// The offset and the rate may have jumped.
    Slip,
    /// It does not: this is its prior.
    Start(ClockEstimate),
}

impl Transition {
    pub fn unknown(mean: ClockState) -> Self {
        Transition::Start(ClockEstimate {
            state: mean,
            covariance: UNKNOWN_CLOCK,
        })
    }
}

/// What goes with one clock state.
#[derive(Clone, Copy, Debug)]
pub(super) struct Knot {
    pub transition: Transition,
    /// The counter segment of the stamps in this epoch, if there are any.
    pub segment: Option<u32>,
}

impl Knot {
    pub const UNHEARD: Knot = Knot {
        transition: Transition::Walk,
        segment: None,
    };
}

/// A node that has clock states.
#[derive(Clone, Copy, Debug)]
pub(super) struct Column {
    pub node: usize,
    pub segment: Option<u32>,
    pub wander: f64,
    /// Whether its links left their lines in the epoch in hand.
    pub jumps: Votes,
}

#[derive(Clone, Debug)]
pub(super) struct Transmission {
    pub epoch: usize,
    /// The sender's column, unless it gave no `tx`.
    pub sender: Option<usize>,
    /// Time since the epoch's instant.
    pub dt_s: f64,
    pub network_s: f64,
    /// The column and departure of one of its stamps, which fix `dt_s`.
    pub timing_column: usize,
    pub timing_departure_m: f64,
    pub receptions: Range<usize>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Reception {
    /// The left side of the model.
    pub gain_m: f64,
    /// 1/σ², or zero while rejected.
    pub weight: f32,
    pub slot: u32,
    pub column: u16,
    /// 0 from the link's first end to its second, else 1.
    pub way: u8,
}

impl Reception {
    /// Its place among the lengths, which come two to a slot.
    pub fn length(&self) -> usize {
        2 * self.slot as usize + usize::from(self.way)
    }

    pub fn is_accepted(&self) -> bool {
        self.weight > 0.0
    }
}

/// One unknown length each way. A link gets a new slot when its length has changed.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub link: usize,
    pub lengths_m: [f64; 2],
}

#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    pub links: Links,
    /// Nodes whose offsets two-way links tie together.
    pub tied: Groups,
    pub iterations: u64,
    pub converged: bool,
    /// How far one direction of a link may lie from the mean of both, one sigma.
    pub asymmetry_m: f64,
    pub columns: Vec<Column>,
    pub column_of: Vec<Option<u16>>,
    pub epochs: Vec<Epoch>,
    /// Epoch by epoch, one for each column.
    pub states: Vec<ClockState>,
    pub knots: Vec<Knot>,
    pub messages: Vec<Transmission>,
    pub receptions: Vec<Reception>,
    pub slots: Vec<Slot>,
    /// Each reception less its clocks: the length that it measures.
    pub flights_m: Vec<f64>,
    /// The degrees of freedom that each column's states take from the receptions.
    pub absorbed: Vec<f64>,
    pub pending: Vec<PendingPseudorange>,
    pub normal: Normal,
    pub noise: Noise,
    /// Of the receptions and ranges that are no longer in the window.
    pub past: Tally,
    pub repeats: u64,
    /// The synchronised time less the timeline's.
    pub lag_s: f64,
    /// The epochs and messages that the latest fit covered.
    pub solved_epochs: usize,
    pub solved_messages: usize,
    /// Whether some clock has no estimate yet by which to time its messages.
    pub is_cold: bool,
}

impl Window {
    pub fn new(asymmetry_m: f64) -> Self {
        Self {
            asymmetry_m: asymmetry_m.max(2e-4),
            converged: true,
            ..Self::default()
        }
    }

    /// Solves, sets gross errors aside, and repeats until nothing changes.
    pub fn fit(&mut self) {
        if self.messages.len() == self.solved_messages {
            self.reset_changed_links();
            return;
        }
        if std::mem::take(&mut self.is_cold) || self.unsolved_epochs() > 16 {
            self.solve(1e3);
        }
        self.retime();
        self.settle();
        if self.free_slipped_clocks() {
            self.settle();
        }
        if self.adapt_wander() {
            self.settle();
        }
        self.watch_flights();
        if self.reset_changed_links() {
            self.settle();
        }
        self.hold_common_clock();
        self.noise.commit();
        (self.solved_epochs, self.solved_messages) = (self.epochs.len(), self.messages.len());
    }

    pub fn settle(&mut self) {
        for pass in 1..=MOST_GATING_PASSES {
            self.solve(1.0);
            if self.retime() * 2.0 * CRYSTAL_RATE > RETIMING_TOLERANCE_M && pass < 3 {
                continue;
            }
            self.measure_flights();
            if !self.gate() {
                return;
            }
        }
        self.total_flights();
    }

    /// Puts each message at the time that its stamp and that node's clock give. Returns the
    /// largest change in seconds.
    fn retime(&mut self) -> f64 {
        let (width, mut largest_s) = (self.columns.len(), 0.0f64);
        for message in &mut self.messages {
            let state = self.states[message.epoch * width + message.timing_column];
            let lag_s =
                (message.timing_departure_m - advance(state, message.dt_s)[0]) / LIGHT_M_PER_S;
            let nominal_s = message.network_s - self.epochs[message.epoch].clock_s;
            // The bound keeps nonsense from feeding on itself.
            let dt_s = nominal_s + self.lag_s + (lag_s - self.lag_s).clamp(-0.1, 0.1);
            largest_s = largest_s.max((dt_s - message.dt_s).abs());
            message.dt_s = dt_s;
        }
        largest_s
    }

    /// Moves each node's wander towards its likeliest value, at which its walk's χ² equals the
    /// degrees of freedom that it absorbs. Returns whether one rose much.
    fn adapt_wander(&mut self) -> bool {
        let new_share = (self.unsolved_epochs() as f64 / self.epochs.len() as f64).sqrt();
        let mut rose = false;
        for column in 0..self.columns.len() {
            let steps = (column..self.states.len()).step_by(self.columns.len());
            let chi_squared: f64 = steps.filter_map(|at| self.step_chi_squared(at)).sum();
            // The two extra degrees of freedom make a short window say little.
            let ratio = (chi_squared + 2.0) / (self.absorbed[column] + 2.0);
            let factor = ratio.clamp(0.25, 16.0).powf(0.5 * new_share);
            let wander = &mut self.columns[column].wander;
            *wander = (*wander * factor).clamp(WANDER_FLOOR, WANDER_CEILING);
            rose |= factor > 1.5;
        }
        rose
    }

    /// No reception sees what all clocks do in common, so each fit would take that a little nearer
    /// to the priors' means. A moving node would see its own clock jump by as much.
    fn hold_common_clock(&mut self) {
        for (knot, &state) in self.knots.iter_mut().zip(&self.states) {
            if matches!(knot.transition, Transition::Start(prior) if prior.covariance == UNKNOWN_CLOCK)
            {
                knot.transition = Transition::unknown(state);
            }
        }
    }

    pub fn unsolved_epochs(&self) -> usize {
        self.epochs.len() - self.solved_epochs
    }

    /// States and receptions in the window, which is what a fit costs.
    pub fn size(&self) -> usize {
        self.states.len() + self.receptions.len() + self.pending.len()
    }

    pub fn instant(&self) -> Option<ClockInstant> {
        let &Epoch {
            clock_s, network_s, ..
        } = self.epochs.last()?;
        Some(ClockInstant { network_s, clock_s })
    }

    fn column(&self, node: usize) -> Option<usize> {
        self.column_of.get(node)?.map(usize::from)
    }

    /// The node's clock at the newest epoch, if that is of this segment of its counter.
    pub fn clock(&self, node: usize, segment: u32, origin: Stamp) -> Option<ClockObservation> {
        let column = self
            .column(node)
            .filter(|&c| self.columns[c].segment == Some(segment))?;
        let at = (self.epochs.len() - 1) * self.columns.len() + column;
        let covariance = *self.normal.chains.filtered.get(at)?;
        Some(ClockObservation {
            origin,
            estimate: ClockEstimate {
                state: self.states[at],
                covariance,
            },
            group: self.tied.root(node),
            is_chained: false,
            sends: self.links.sent[node] > 0,
        })
    }

    pub fn observe_links(&self) -> Vec<LinkObservation> {
        let wanders: Vec<Option<f64>> = (0..self.column_of.len())
            .map(|node| Some(self.columns[self.column(node)?].wander))
            .collect();
        let clock_s = self.instant().map_or(0.0, |instant| instant.clock_s);
        self.links.observe(&wanders, self.asymmetry_m, clock_s)
    }

    pub fn tally(&self) -> Tally {
        let used = self.receptions.iter().filter(|r| r.is_accepted()).count() as u64;
        Tally {
            given: 0,
            used: self.past.used + used,
            gated: self.past.gated + self.receptions.len() as u64 - used,
        }
    }
}
