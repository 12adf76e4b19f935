//! Rounds in, observations out.

use chronoloc_api::Round;
use jiff::Timestamp;
use rustc_hash::FxHashMap;

use crate::{
    Error,
    observations::{Instant, Measurement, NodeObservation, Observations, Scheme, StampFault},
    params::{AT_REST_S, WANDER_STEP_M},
    site::{Mobility, Site},
    sync::Synchroniser,
    ticks::Counter,
    timebase::{StampCheck, Timed, Timeline, WidthCheck},
};

/// What became of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    Newest,
    /// It repeats or overlaps the newest.
    Timely,
    Late,
}

/// The lengths that a node's links had when it last moved.
#[derive(Clone, Debug, Default)]
struct Rest {
    since_s: f64,
    lengths_m: FxHashMap<u16, f64>,
    /// Lengths in a row that are off those.
    run: usize,
    has_settled_before: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct FrontEnd {
    site: Site,
    /// Receptions that each direction of a link remembers.
    memory: f64,
    width: WidthCheck,
    stamps: StampCheck,
    timeline: Timeline,
    timed: Timed,
    sync: Synchroniser,
    newest: Instant,
    is_undated: bool,
    /// By the number of each node that was found to move.
    rests: FxHashMap<usize, Rest>,
    /// Rises whenever all that was measured is dropped, and network time begins anew.
    generation: u32,
}

impl FrontEnd {
    pub fn new(site: Site, memory: f64) -> Self {
        let counter = Counter::of(&site.network);
        Self {
            memory,
            width: WidthCheck::default(),
            stamps: StampCheck::default(),
            timeline: Timeline::new(counter),
            timed: Timed::default(),
            sync: Synchroniser::new(&site, counter, memory),
            newest: Instant::default(),
            is_undated: false,
            rests: FxHashMap::default(),
            generation: 0,
            site,
        }
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub fn counter(&self) -> Counter {
        self.timeline.counter()
    }

    pub fn newest(&self) -> Instant {
        self.newest
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    /// Drops all that was measured, and keeps what was learnt about the boards.
    pub fn begin_anew(&mut self) {
        let counter = self.width.counter(Counter::of(&self.site.network));
        self.timeline = Timeline::new(counter);
        self.sync = Synchroniser::new(&self.site, counter, self.memory);
        (self.timed, self.newest, self.rests) = Default::default();
        self.generation += 1;
    }

    pub fn check_width(&mut self, round: &Round) {
        self.width.observe(round);
        if self.width.counter(Counter::of(&self.site.network)).bits != self.counter().bits {
            self.begin_anew();
        }
    }

    /// For `rounds` that are about to be placed. Growing step by step would touch twice the memory.
    pub fn make_room<'a>(&mut self, rounds: impl Iterator<Item = &'a Round> + Clone) {
        let messages = rounds.clone().flat_map(|round| &round.messages);
        let receptions = messages.clone().map(|message| message.receptions.len());
        let timed = &mut self.timed;
        timed.receptions.reserve(receptions.sum());
        timed.messages.reserve(messages.count());
        timed
            .ranges
            .reserve(rounds.map(|round| round.ranges.len()).sum());
    }

    /// Puts a round on network time. `time` stands in for its own.
    pub fn place(&mut self, round: &Round, time: Option<Timestamp>) -> Result<Arrival, Error> {
        let revision = self.stamps.revision;
        let is_late = self.timeline.place(
            round,
            time,
            &mut self.site,
            &mut self.stamps,
            &mut self.timed,
        )?;
        if !round.messages.is_empty() {
            self.is_undated = time.is_none();
        }
        let is_newest = self.timeline.now_s() > self.newest.time_s;
        if is_newest || self.newest.time.is_none() {
            self.newest = Instant {
                time_s: self.timeline.now_s(),
                time: round.time,
            };
        }
        if self.stamps.revision != revision {
            self.begin_anew();
        }
        Ok(match (is_newest, is_late) {
            (true, _) => Arrival::Newest,
            (false, true) => Arrival::Late,
            (false, false) => Arrival::Timely,
        })
    }

    /// Fits the clocks to the rounds placed since the last call. Returns what those measure of
    /// moving nodes, round by round.
    pub fn absorb(&mut self) -> Vec<Measurement> {
        let mut measurements = Vec::with_capacity(self.timed.ranges.len());
        self.sync
            .absorb(&mut self.timed, &self.site, &mut measurements);
        self.timed.clear();
        measurements.sort_by_key(|measurement| measurement.round);
        measurements
    }

    /// Marks the nodes that have moved since about `since_s` though the description does not say so. Returns whether there
    /// were any.
    pub fn detect_motion(&mut self, since_s: f64) -> bool {
        // Miscounted wraps and coarse stamps make lengths wander too. A poll and its answer need no
        // count of wraps, so a polling tag can be followed whatever the times are.
        let is_coarse =
            (0..self.site.len()).any(|node| self.stamps.fault(node) == Some(StampFault::Rounded));
        if is_coarse
            || (self.timeline.has_late_times() && !self.sync.is_polled())
            || (self.is_undated && self.counter().is_short())
        {
            return false;
        }
        let moving = self.sync.moving_nodes(&self.site, since_s);
        for &node in &moving {
            self.site.set_mobility(node, Mobility::Detected);
            self.sync.retire(node);
            self.rests.entry(node).or_default().since_s = self.newest.time_s;
        }
        !moving.is_empty()
    }

    /// Counts a node as still again that was found to move, and has come to rest.
    pub fn detect_rest(&mut self, measurements: &[Measurement]) {
        if self.rests.is_empty() {
            return;
        }
        for measurement in measurements {
            if let Some(rest) = self.rests.get_mut(&measurement.node.into()) {
                rest.observe(measurement);
            }
        }
        for (&node, rest) in &mut self.rests {
            let is_heard = !self
                .timeline
                .observe(node, 0.0)
                .is_stale(self.newest.time_s);
            let is_at_rest = self.newest.time_s - rest.since_s > AT_REST_S && is_heard;
            if is_at_rest
                && !rest.lengths_m.is_empty()
                && !std::mem::replace(&mut rest.has_settled_before, true)
            {
                self.site.set_mobility(node, Mobility::Still);
            }
        }
    }

    pub fn observations(&self) -> Observations {
        let (now_s, counter) = (self.timeline.now_s(), self.counter());
        let instant = self.sync.instant(now_s);
        let observe = |node: usize| NodeObservation {
            stamp_fault: self.stamps.fault(node),
            ..self.timeline.observe(node, instant.network_s)
        };
        let mut nodes: Vec<NodeObservation> = (0..self.site.len()).map(observe).collect();
        self.sync
            .observe_nodes(&mut nodes, &self.site, instant, counter);
        let (iterations, converged) = self.sync.progress();
        Observations {
            now_s,
            clock_s: instant.clock_s,
            clock_lag: counter.nearest_span(instant.clock_s - instant.network_s),
            counter,
            nodes,
            links: self.sync.links(),
            tally: self.sync.tally(self.timeline.given()),
            iterations,
            converged,
            is_undated: self.is_undated,
            has_late_times: self.timeline.has_late_times(),
            has_bare_sends: self.stamps.has_bare_sends(),
        }
    }
}

impl Rest {
    /// Pseudoranges hold a clock, so they cannot show a rest.
    fn observe(&mut self, measurement: &Measurement) {
        if measurement.scheme != Scheme::Range {
            return;
        }
        let then_m = *self
            .lengths_m
            .entry(measurement.peer)
            .or_insert(measurement.value_m);
        let is_off = (measurement.value_m - then_m).abs() > 2.0 * WANDER_STEP_M;
        self.run = if is_off {
            self.run + 2
        } else {
            self.run.saturating_sub(1)
        };
        if self.run > 2 * self.lengths_m.len() {
            (self.since_s, self.run) = (measurement.time_s, 0);
            self.lengths_m.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use chronoloc_simulator::Scene;

    use super::*;
    use crate::model::Point;

    /// The observations, and the worst error of a link's length.
    fn observe(scene: &Scene, rounds: &[Round]) -> (Observations, f64) {
        let mut front = FrontEnd::new(Site::new(&scene.description).unwrap(), f64::INFINITY);
        for round in rounds {
            front.place(round, round.time).unwrap();
        }
        front.absorb();
        let truth = |node: usize| {
            let board = scene
                .boards
                .iter()
                .find(|board| board.id == *front.site().id(node));
            Point::from(board.unwrap().position)
        };
        let (observations, mut worst_m) = (front.observations(), 0f64);
        for link in &observations.links {
            let [a, b] = link.ends.map(truth);
            worst_m = worst_m.max((link.length_m.mean - (a - b).norm()).abs());
        }
        assert_eq!(observations.links.len(), 15);
        (observations, worst_m)
    }

    #[test]
    fn the_clock_solver_leaves_the_true_lengths_and_knows_the_noise() {
        let scene = Scene::room(1, 6, 3);
        let (observations, worst_m) = observe(&scene, &scene.rounds(100));
        assert!(worst_m < 0.01, "{worst_m}");
        for link in &observations.links {
            assert!(
                (link.noise_m / scene.noise_m - 1.0).abs() < 0.25,
                "{link:?}"
            );
        }
    }

    #[test]
    fn the_gate_rejects_the_gross_errors_and_no_others() {
        let scene = Scene::room(2, 6, 3);
        let mut rounds = scene.rounds(100);
        for (number, round) in rounds.iter_mut().step_by(5).enumerate() {
            // About 3 m.
            round.messages[number % 6].receptions[number % 5].rx += 640;
        }
        let (observations, worst_m) = observe(&scene, &rounds);
        assert!(worst_m < 0.01, "{worst_m}");
        assert_eq!(observations.tally.gated, 20);
    }
}
