//! The live estimator: rounds in, estimates out, at a fixed cost for each.

use chronoloc_api::{Estimate, Network, Round};
use jiff::Timestamp;

use crate::{
    Error,
    clocks::Clocks,
    heard::HeardGraph,
    layout::{ASYMMETRY_SHARE, Layout, Point, Site},
    mobile::Mover,
    order::in_order,
    report::{Report, choose_reference},
    roster::Roster,
    schedule::Schedule,
    ticks::Counter,
    timeline::{TimedMessages, Timeline, WidthCheck},
};

/// The window is fitted when this many epochs wait, or fewer if it is large.
const CHUNK_EPOCHS: usize = 256;
const LARGE_WINDOW: usize = 500_000;
/// An upload of old rounds comes at once. If nothing but late rounds comes for this many estimates,
/// time itself began anew, as when a gateway boots with no clock.
const LATE_ESTIMATES: u32 = 10;

/// How far back an estimate looks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Memory {
    /// Receptions that each direction of a link remembers. Forgetting follows slow drift.
    receptions: f64,
    /// How long a restart or a move is warned of, and a silent link counts in the graph.
    events_s: f64,
}

impl Memory {
    const LIVE: Memory = Memory {
        receptions: 600.0,
        events_s: 60.0,
    };
    pub const WHOLE: Memory = Memory {
        receptions: f64::INFINITY,
        events_s: f64::INFINITY,
    };
}

/// Estimates a network from its rounds as they arrive.
///
/// It carries what it has learnt of still nodes, and keeps its frame as nodes join, leave and move.
/// Memory and the cost of a round do not grow with time.
#[derive(Clone, Debug)]
pub struct Tracker {
    network: Network,
    memory: Memory,
    roster: Roster,
    width: WidthCheck,
    timeline: Timeline,
    timed: TimedMessages,
    clocks: Clocks,
    /// Whether messages came in since the last fit.
    unfitted: bool,
    /// Estimates since the last timely round, and whether a late one has come since the last estimate.
    late: (u32, bool),
    movers: Vec<Option<Mover>>,
    layout: Layout,
    schedule: Schedule,
    /// The positions last reported, by node number.
    frame: Vec<Option<Point>>,
    earlier: Option<Estimate>,
    reference: Option<usize>,
    graph: HeardGraph,
    rounds: u64,
    time: Option<Timestamp>,
}

impl Tracker {
    /// A tracker that has heard nothing yet.
    ///
    /// # Errors
    /// If the description is invalid, or names more than [`MAX_NODES`](crate::MAX_NODES) nodes.
    pub fn new(network: &Network) -> Result<Self, Error> {
        Self::with_memory(network, Memory::LIVE)
    }

    pub(crate) fn with_memory(network: &Network, memory: Memory) -> Result<Self, Error> {
        network.validate()?;
        Ok(Self {
            network: network.clone(),
            memory,
            roster: Roster::new(network)?,
            width: WidthCheck::default(),
            timeline: Timeline::new(Counter::of(network)),
            timed: TimedMessages::default(),
            clocks: Clocks::new(ASYMMETRY_SHARE * network.link_bias_m),
            unfitted: false,
            late: (0, false),
            movers: Vec::new(),
            layout: Layout::default(),
            schedule: Schedule::default(),
            frame: Vec::new(),
            earlier: None,
            reference: None,
            graph: HeardGraph::default(),
            rounds: 0,
            time: None,
        })
    }

    /// Keeps to the axes and the reference clock of an `earlier` estimate, such as the last one
    /// before a restart, as far as the description leaves them free.
    pub fn keep_frame(&mut self, earlier: &Estimate) {
        self.earlier = Some(earlier.clone());
        self.frame.clear();
        self.schedule = Schedule::default();
    }

    /// Takes in a round. Repeats, and rounds more than about a second late, are passed over.
    ///
    /// # Errors
    /// If the round would bring the network past [`MAX_NODES`](crate::MAX_NODES). The round is
    /// then left out, and the tracker stays usable.
    pub fn push(&mut self, round: &Round) -> Result<(), Error> {
        self.push_at(round, round.time)
    }

    /// Takes in rounds that came together, in any order.
    ///
    /// # Errors
    /// As [`push`](Self::push). The other rounds are still taken in.
    pub fn push_all(&mut self, rounds: &[Round]) -> Result<(), Error> {
        let ordered = in_order(rounds, self.timeline.counter).into_iter();
        let results = ordered.map(|(round, time)| self.push_at(round, time));
        results.fold(Ok(()), Result::and)
    }

    fn push_at(&mut self, round: &Round, time: Option<Timestamp>) -> Result<(), Error> {
        self.check_width(round);
        self.place(round, time)?;
        self.absorb(|_| {});
        if self.late == (LATE_ESTIMATES, true) {
            self.begin_anew(self.timeline.counter);
        }
        Ok(())
    }

    pub(crate) fn check_width(&mut self, round: &Round) {
        self.width.observe(round);
        let counter = self.width.counter(Counter::of(&self.network));
        if counter.bits != self.timeline.counter.bits {
            self.begin_anew(counter);
        }
    }

    fn begin_anew(&mut self, counter: Counter) {
        self.timeline = Timeline::new(counter);
        self.clocks = Clocks::new(ASYMMETRY_SHARE * self.network.link_bias_m);
        (self.layout, self.schedule) = (Layout::default(), Schedule::default());
        (self.late, self.time) = ((0, false), None);
        self.movers.clear();
    }

    /// `time` stands in for the round's own.
    pub(crate) fn place(&mut self, round: &Round, time: Option<Timestamp>) -> Result<(), Error> {
        self.rounds += 1;
        let before_s = self.timeline.now_s();
        let (roster, timed) = (&mut self.roster, &mut self.timed);
        let is_late = self.timeline.place(round, time, roster, timed)?;
        let is_newest = self.timeline.now_s() > before_s;
        if is_newest || self.time.is_none() {
            self.time = round.time;
        }
        if is_newest {
            self.late = (0, false);
        } else {
            self.late.1 |= is_late;
        }
        Ok(())
    }

    /// Moves the placed messages into the window, and reports the share done now and then.
    pub(crate) fn absorb(&mut self, progress: impl Fn(f64)) {
        let mut timed = std::mem::take(&mut self.timed);
        timed.sort();
        let mut rest = &timed.messages[..];
        while !rest.is_empty() {
            let waiting = self.clocks.unsolved_epochs();
            if waiting >= CHUNK_EPOCHS || (waiting >= 16 && self.clocks.size() > LARGE_WINDOW) {
                self.fit_clocks();
                progress(1.0 - rest.len() as f64 / timed.messages.len() as f64);
            }
            let epoch;
            (epoch, rest) = rest.split_at(Clocks::epoch_length(rest));
            self.clocks.insert(epoch, &timed.receptions, &self.roster);
            self.unfitted = true;
        }
        timed.clear();
        self.timed = timed;
    }

    fn fit_clocks(&mut self) {
        if !std::mem::take(&mut self.unfitted) {
            return;
        }
        self.clocks.fit();
        self.movers.resize(self.roster.len(), None);
        let (movers, network, roster) = (&mut self.movers, &self.network, &self.roster);
        self.clocks.take_sightings(|sighting| {
            movers[sighting.mover]
                .get_or_insert_with(|| Mover::new(sighting.mover, network, roster))
                .queue(sighting);
        });
        self.clocks.slide(self.memory.receptions);
    }

    /// The estimate at the newest round. Its `last_round` counts the rounds pushed.
    pub fn estimate(&mut self) -> Estimate {
        self.late = (self.late.0 + u32::from(self.late.1), false);
        self.fit_clocks();
        self.update_layout();
        let site = Site {
            network: &self.network,
            roster: &self.roster,
            clocks: &self.clocks,
        };
        self.movers
            .iter_mut()
            .flatten()
            .for_each(|mover| mover.follow(site, &self.layout));
        let earlier = || {
            self.roster
                .find(self.earlier.as_ref()?.reference_node.as_ref()?)
        };
        self.reference = choose_reference(site, &self.timeline, self.reference.or_else(earlier));
        let report = Report {
            site,
            timeline: &self.timeline,
            layout: &self.layout,
            movers: &self.movers,
            reference: self.reference,
            events_since_s: self.timeline.now_s() - self.memory.events_s,
        };
        let mut estimate = report.estimate();
        (estimate.time, estimate.last_round) = (self.time, self.rounds);
        self.graph.update(site, &self.layout, report.events_since_s);
        estimate.rigidity = self.graph.report.clone();
        estimate
    }

    fn update_layout(&mut self) {
        let now_s = self.timeline.now_s();
        let nodes = self.timeline.nodes.iter().enumerate();
        let shared_ids: Vec<usize> = nodes
            .filter(|(_, heard)| heard.shares_id(now_s))
            .map(|(node, _)| node)
            .collect();
        let site = Site {
            network: &self.network,
            roster: &self.roster,
            clocks: &self.clocks,
        };
        if !self
            .schedule
            .is_due(site, &shared_ids, &self.layout, self.rounds)
        {
            return;
        }
        self.frame.resize(self.roster.len(), None);
        for node in self
            .earlier
            .iter()
            .flat_map(|earlier| &earlier.nodes)
            .filter(|node| !node.mobile)
        {
            if let Some((number, position)) = self.roster.find(&node.id).zip(node.position.as_ref())
            {
                let point = Point::from_fn(|axis, _| position.get(axis).copied().unwrap_or(0.0));
                self.frame[number] =
                    self.frame[number].or(Some(point).filter(|point| point.norm() < 1e9));
            }
        }
        self.layout = Layout::new(site, &self.movers, &shared_ids, &self.frame);
        for (node, point) in self.frame.iter_mut().enumerate() {
            *point = self.layout.place(node).map(|place| place.point).or(*point);
        }
    }
}
