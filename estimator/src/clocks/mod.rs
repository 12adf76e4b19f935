//! Estimates every clock and every link's length over a window of time.
//!
//! A reception of node i's message at node j, at network time t, says in metres
//!
//! ```text
//! departure_j − departure_i = length_ij + x_j(t) − x_i(t) + noise
//! ```
//!
//! where x is a clock's departure from network time: an offset, and a rate that walks. Without a
//! `tx`, x_i(t) is one more unknown. The problem is linear, so it needs no start. A link's length
//! holds its distance, bias and antenna delays; the layout takes those apart. Its two directions may
//! differ a little, as on real radios. If they could not, the clocks would bend in step with the
//! rounds to make up for it, and take the ranges with them.
//!
//! Clock states sit at *epochs*, a few tens of milliseconds long. As the window slides, old
//! receptions pass into their link's mean and old states into a prior. Batch and live estimation
//! differ only in how far it slides at a time.

mod chain;
mod insert;
mod links;
mod mend;
mod moves;
mod normal;
mod screen;
mod slide;

use std::ops::Range;

use chronoloc_api::LIGHT_M_PER_S;

use crate::{groups::Groups, timeline::Reading};
pub(crate) use chain::{State, Sym2, advance};
pub(crate) use insert::{Role, Sighting};
pub(crate) use links::{Link, LinkKind};

const PPB: f64 = 1e-9 * LIGHT_M_PER_S;
/// Rates walk at 1 to 25 ppb/√s, and faster while a board warms up. Assuming too much costs
/// little, so each node's figure starts at the floor and follows the data upwards.
pub(crate) const WANDER_FLOOR: f64 = 8.0 * PPB;
const WANDER_CEILING: f64 = 400.0 * PPB;
/// What is known of a clock before it is measured: nothing of use about its offset, and that its
/// rate is within some tens of ppm.
pub(crate) const UNKNOWN_CLOCK: Sym2 = Sym2 {
    offset: 1e8,
    cross: 0.0,
    rate: 1e8,
};
const USUAL_NOISE_M: f64 = 0.035;
/// An error in a message's time costs this much distance for each second, at 40 ppm.
const SKEW_M_PER_S: f64 = 40e3 * PPB;
const MAX_PASSES: usize = 24;

#[derive(Clone, Copy, Debug)]
struct Epoch {
    /// The instant that the states describe, on the clocks' own time scale and on the timeline's.
    time_s: f64,
    coarse_s: f64,
    round: u64,
}

/// How a state follows from the one before.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Entry {
    Walk,
    /// The offset may have jumped.
    Slip,
    Start {
        mean: State,
        covariance: Sym2,
    },
}

#[derive(Clone, Copy, Debug)]
struct Knot {
    entry: Entry,
    /// The timeline segment of the stamps in this epoch, if there are any.
    segment: Option<u32>,
}

/// A node that has clock states.
#[derive(Clone, Copy, Debug)]
struct Column {
    node: usize,
    segment: Option<u32>,
    wander: f64,
}

#[derive(Clone, Debug)]
struct Sent {
    epoch: usize,
    /// The sender's column, unless it gave no `tx`.
    sender: Option<usize>,
    /// Time since the epoch's instant.
    dt_s: f64,
    coarse_s: f64,
    /// One of its stamps, with the column in place of the node. It fixes `dt_s`.
    timed_by: Reading,
    receptions: Range<usize>,
}

#[derive(Clone, Copy, Debug)]
struct Heard {
    /// The left side of the model.
    gain_m: f64,
    /// 1/σ², or zero while rejected.
    weight: f32,
    slot: u32,
    column: u16,
    /// 0 from the link's first end to its second, else 1.
    way: u8,
}

/// One unknown length each way. A link gets a new slot when its length has changed.
#[derive(Clone, Copy, Debug)]
struct Slot {
    link: usize,
    lengths_m: [f64; 2],
}

impl Heard {
    /// Its place among the lengths, which come two to a slot.
    fn length(&self) -> usize {
        2 * self.slot as usize + usize::from(self.way)
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub used: u64,
    pub rejected: u64,
}

/// A node's clock at the newest epoch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockState {
    pub state: State,
    /// Given its neighbours' clocks.
    pub covariance: Sym2,
    pub segment: Option<u32>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Clocks {
    pub links: links::Links,
    /// Nodes whose offsets two-way links tie together.
    pub tied: Groups,
    /// Nodes whose links changed together, and when.
    pub moves: Vec<(usize, f64)>,
    pub iterations: u64,
    pub converged: bool,
    /// How far one direction of a link may lie from the mean of both, one sigma.
    asymmetry_m: f64,
    columns: Vec<Column>,
    column_of: Vec<Option<u16>>,
    epochs: Vec<Epoch>,
    /// Epoch by epoch, one for each column.
    states: Vec<State>,
    knots: Vec<Knot>,
    messages: Vec<Sent>,
    receptions: Vec<Heard>,
    slots: Vec<Slot>,
    /// Each reception less its clocks: the length that it measures.
    flights_m: Vec<f64>,
    /// How many receptions each column's states absorb.
    absorbed: Vec<f64>,
    pending: Vec<insert::PendingSighting>,
    normal: normal::Normal,
    noise: screen::Noise,
    past: Tally,
    /// The clocks' time less the timeline's.
    lag_s: f64,
    solved_epochs: usize,
    /// Whether some clock has no estimate yet by which to time its messages.
    cold: bool,
}

impl Clocks {
    pub fn new(asymmetry_m: f64) -> Self {
        Self {
            asymmetry_m: asymmetry_m.max(2e-4),
            ..Self::default()
        }
    }

    /// Fits the window: solves, sets gross errors aside, and repeats until nothing changes.
    pub fn fit(&mut self) {
        // Messages may have come that no still node stamped.
        if self.columns.is_empty() {
            self.epochs.clear();
            return;
        }
        if std::mem::take(&mut self.cold) || self.unsolved_epochs() > 16 {
            self.solve(1e4);
        }
        self.retime();
        self.settle();
        if self.unsolved_epochs() > 16 && self.split_at_moves() {
            self.settle();
        }
        if self.free_slipped_clocks() {
            self.settle();
        }
        if self.adapt_wander() {
            self.settle();
        }
        if self.renew_changed_links() {
            self.settle();
        }
        self.noise.commit();
        self.solved_epochs = self.epochs.len();
    }

    fn settle(&mut self) {
        for pass in 1..=MAX_PASSES {
            self.solve(1.0);
            if self.retime() * SKEW_M_PER_S > 2e-3 && pass < 3 {
                continue;
            }
            self.measure_flights();
            if !self.screen() {
                return;
            }
        }
        self.total_flights();
    }

    /// Puts each message at the time that its stamp and that node's clock give. Returns the
    /// largest change.
    fn retime(&mut self) -> f64 {
        let (width, mut largest_s) = (self.columns.len(), 0.0f64);
        for message in &mut self.messages {
            let state = self.states[message.epoch * width + message.timed_by.node as usize];
            let lag_s =
                (message.timed_by.departure_m - advance(state, message.dt_s)[0]) / LIGHT_M_PER_S;
            let nominal_s = message.coarse_s - self.epochs[message.epoch].time_s;
            // The bound keeps nonsense from feeding on itself.
            let dt_s = nominal_s + self.lag_s + (lag_s - self.lag_s).clamp(-0.1, 0.1);
            largest_s = largest_s.max((dt_s - message.dt_s).abs());
            message.dt_s = dt_s;
        }
        largest_s
    }

    /// Moves each node's wander towards the value at which its walk's χ² equals the degrees of
    /// freedom that it absorbs, which is the likeliest. Returns whether one rose much.
    fn adapt_wander(&mut self) -> bool {
        let share = (self.unsolved_epochs() as f64 / self.epochs.len() as f64).sqrt();
        let mut rose = false;
        for column in 0..self.columns.len() {
            // The extra degrees of freedom make a short window say little.
            let ratio = (self.walked(column) + 2.0) / (self.absorbed[column] + 2.0);
            let factor = ratio.clamp(0.25, 16.0).powf(0.5 * share);
            let wander = &mut self.columns[column].wander;
            *wander = (*wander * factor).clamp(WANDER_FLOOR, WANDER_CEILING);
            rose |= factor > 1.5;
        }
        rose
    }

    pub fn unsolved_epochs(&self) -> usize {
        self.epochs.len() - self.solved_epochs
    }

    /// States and receptions in the window, which is what a fit costs.
    pub fn size(&self) -> usize {
        self.states.len() + self.receptions.len() + self.pending.len()
    }

    /// The timeline's time of the newest epoch, and the clocks' own.
    pub fn instant_s(&self) -> Option<(f64, f64)> {
        self.epochs
            .last()
            .map(|epoch| (epoch.coarse_s, epoch.time_s))
    }

    pub fn newest(&self, node: usize) -> Option<ClockState> {
        let column = usize::from((*self.column_of.get(node)?)?);
        let at = (self.epochs.len() - 1) * self.columns.len() + column;
        let covariance = *self.normal.chains.filtered.get(at)?;
        Some(ClockState {
            state: self.states[at],
            covariance,
            segment: self.columns[column].segment,
        })
    }

    pub fn wander(&self, node: usize) -> f64 {
        let column = self.column_of.get(node).copied().flatten();
        column.map_or(WANDER_FLOOR, |column| {
            self.columns[usize::from(column)].wander
        })
    }

    /// One reception's standard deviation on a typical link.
    pub fn noise_m(&self) -> f64 {
        self.noise.sigma_m()
    }

    pub fn tally(&self) -> Tally {
        let used = self
            .receptions
            .iter()
            .filter(|heard| heard.weight > 0.0)
            .count() as u64;
        let rejected = self.receptions.len() as u64 - used;
        Tally {
            used: self.past.used + used,
            rejected: self.past.rejected + rejected,
        }
    }
}
