//! The live estimator: rounds in, estimates out, at a fixed cost for each.

use chronoloc_api::{Estimate, Network, Round};

use crate::{
    Error,
    calibration::{Earlier, Inputs, Keyframes, Schedule, calibrate},
    front_end::{Arrival, FrontEnd},
    observations::Observations,
    params::{EVENT_MEMORY_S, LATE_PUSHES, LIVE_MEMORY},
    report::Reporter,
    site::Site,
    snapshot::Snapshot,
    solution::Solution,
    timebase::{Ordered, in_order},
    tracking::{Setting, Tracking},
};

/// A push of more rounds than this is a backlog or an upload, and not the stream of a live site.
const LIVE_PUSH_ROUNDS: usize = 16;
/// One that spans less than this is live all the same, as when each of many tags makes a round.
const LIVE_PUSH_S: f64 = 0.25;

/// Estimates a network from its rounds as they arrive.
///
/// It carries what it has learnt of still nodes, and keeps its frame as nodes join, leave and move.
/// Memory and the cost of a round do not grow with time. Pushing does all the work, so asking for
/// an estimate changes nothing that comes after.
#[derive(Clone, Debug)]
pub struct Tracker {
    front: FrontEnd,
    observations: Observations,
    stages: Stages,
    earlier: Earlier,
    /// An estimate whose axes and reference clock to keep.
    given_frame: Option<Estimate>,
    reporter: Reporter,
    rounds: u64,
    late_pushes: u32,
    deferral: Deferral,
}

/// What rests on one generation of the front end's measurements.
#[derive(Clone, Debug, Default)]
struct Stages {
    generation: u32,
    keyframes: Keyframes,
    schedule: Schedule,
    solution: Solution,
    /// The number of the calibration that the solution came from, and of the latest one begun.
    solved: u64,
    begun: u64,
    tracking: Tracking,
}

/// Whether calibrations are handed out to the caller, and how far the latest has got.
#[derive(Clone, Debug)]
enum Deferral {
    Off,
    Idle,
    Ready(Box<Calibration>),
    Running,
}

/// A search for the layout of the still nodes, which a [`Tracker`] hands out so that no round waits
/// for it. It owns all that it needs, so it can run on any thread.
#[derive(Clone, Debug)]
pub struct Calibration {
    site: Site,
    observations: Observations,
    keyframes: Vec<Snapshot>,
    earlier: Earlier,
    generation: u32,
    number: u64,
}

/// The result of a [`Calibration`], for [`Tracker::accept`].
#[derive(Clone, Debug)]
pub struct Calibrated {
    solution: Solution,
    generation: u32,
    number: u64,
}

impl Calibration {
    /// Takes from a millisecond to seconds.
    pub fn run(self) -> Calibrated {
        let solution = calibrate(&Inputs::new(
            &self.site,
            &self.observations,
            &self.keyframes,
            &self.earlier,
        ));
        Calibrated {
            solution,
            generation: self.generation,
            number: self.number,
        }
    }
}

impl Tracker {
    /// A tracker that has heard nothing yet.
    ///
    /// # Errors
    /// If the description is invalid, or names more than [`MAX_NODES`](crate::MAX_NODES) nodes.
    pub fn new(network: &Network) -> Result<Self, Error> {
        let front = FrontEnd::new(Site::new(network)?, LIVE_MEMORY);
        let mut tracker = Self {
            observations: front.observations(),
            front,
            stages: Stages::default(),
            earlier: Earlier::default(),
            given_frame: None,
            reporter: Reporter::new(EVENT_MEMORY_S),
            rounds: 0,
            late_pushes: 0,
            deferral: Deferral::Off,
        };
        tracker.advance(0.0, false);
        Ok(tracker)
    }

    /// Keeps to the axes and the reference clock of an `earlier` estimate, such as the last one
    /// before a restart, as far as the description leaves them free.
    pub fn keep_frame(&mut self, earlier: &Estimate) {
        (self.given_frame, self.earlier) = (Some(earlier.clone()), Earlier::default());
        self.stages.schedule = Schedule::default();
        self.advance(self.front.newest().time_s, false);
    }

    /// Takes in a round. Repeats, and rounds more than about a second late, are passed over.
    ///
    /// # Errors
    /// If the round would bring the network past [`MAX_NODES`](crate::MAX_NODES). The round is
    /// then left out, and the tracker stays usable.
    pub fn push(&mut self, round: &Round) -> Result<(), Error> {
        self.push_ordered(&[(round, round.time)])
    }

    /// Takes in rounds that came together, in any order. That costs less than pushing each.
    ///
    /// # Errors
    /// As [`push`](Self::push). The other rounds are still taken in.
    pub fn push_all(&mut self, rounds: &[Round]) -> Result<(), Error> {
        self.push_ordered(&in_order(rounds, self.front.counter()))
    }

    fn push_ordered(&mut self, rounds: &[Ordered]) -> Result<(), Error> {
        let (before_s, is_live) = (self.front.newest().time_s, rounds.len() <= LIVE_PUSH_ROUNDS);
        let (mut result, mut any_newest, mut any_late) = (Ok(()), false, false);
        for &(round, time) in rounds {
            self.rounds += 1;
            self.front.check_width(round);
            let arrival = self.front.place(round, time);
            any_newest |= matches!(arrival, Ok(Arrival::Newest));
            any_late |= matches!(arrival, Ok(Arrival::Late));
            result = result.and(arrival.map(drop));
        }
        self.late_pushes = if any_newest {
            0
        } else {
            self.late_pushes + u32::from(any_late && is_live)
        };
        if self.late_pushes > LATE_PUSHES {
            self.late_pushes = 0;
            self.front.begin_anew();
        }
        let span_s = self.front.newest().time_s - before_s;
        self.advance(before_s, is_live || (any_newest && span_s < LIVE_PUSH_S));
        result
    }

    /// Runs every stage on what was placed since network time `before_s`.
    fn advance(&mut self, before_s: f64, may_defer: bool) {
        if self.stages.generation != self.front.generation() {
            self.stages = Stages {
                generation: self.front.generation(),
                ..Stages::default()
            };
        }
        let measurements = self.front.absorb();
        self.front.detect_rest(&measurements);
        self.front.detect_motion(before_s);
        self.observations = self.front.observations();
        self.stages
            .keyframes
            .observe(&measurements, self.front.site());
        self.calibrate(may_defer);
        let setting = Setting {
            site: self.front.site(),
            observations: &self.observations,
            solution: &self.stages.solution,
        };
        self.stages.tracking.advance(&measurements, setting);
        self.reporter.update(setting, self.given_frame.as_ref());
    }

    fn calibrate(&mut self, may_defer: bool) {
        let (stages, site) = (&mut self.stages, self.front.site());
        let next = stages.schedule.next(
            site,
            &self.observations,
            stages.keyframes.added,
            self.rounds as u32,
        );
        let is_busy = may_defer && matches!(self.deferral, Deferral::Running);
        let has_links = !self.observations.links.is_empty();
        if is_busy || !stages.schedule.is_due(&next, &stages.solution, has_links) {
            return;
        }
        if let Some(estimate) = &self.given_frame {
            self.earlier.fill_from(estimate, site);
        }
        (stages.schedule, stages.begun) = (next, stages.begun + 1);
        let calibration = Calibration {
            site: site.clone(),
            observations: self.observations.clone(),
            keyframes: stages.keyframes.all(),
            earlier: self.earlier.clone(),
            generation: stages.generation,
            number: stages.begun,
        };
        match self.deferral {
            Deferral::Idle | Deferral::Ready(_) if may_defer => {
                self.deferral = Deferral::Ready(Box::new(calibration))
            }
            _ => self.adopt(calibration.run()),
        }
    }

    fn adopt(&mut self, calibrated: Calibrated) {
        if calibrated.generation == self.stages.generation && calibrated.number > self.stages.solved
        {
            self.earlier.update(&calibrated.solution);
            (self.stages.solution, self.stages.solved) = (calibrated.solution, calibrated.number);
        }
    }

    /// From now on a push of a few rounds does not search for the layout, but leaves that to the
    /// caller: see [`take_calibration`](Self::take_calibration). Estimates then depend on when the
    /// results come back, so they are no longer repeatable.
    pub fn defer_calibration(&mut self) {
        if matches!(self.deferral, Deferral::Off) {
            self.deferral = Deferral::Idle;
        }
    }

    /// The search that is due, if one is. No other is handed out until its result is accepted.
    pub fn take_calibration(&mut self) -> Option<Calibration> {
        match std::mem::replace(&mut self.deferral, Deferral::Running) {
            Deferral::Ready(calibration) => Some(*calibration),
            other => {
                self.deferral = other;
                None
            }
        }
    }

    /// Takes the result of the search last handed out. Another may then be due at once.
    pub fn accept(&mut self, calibrated: Calibrated) {
        self.adopt(calibrated);
        self.deferral = Deferral::Idle;
        self.calibrate(true);
    }

    /// The estimate at the newest round. Its `last_round` counts the rounds pushed.
    pub fn estimate(&mut self) -> Estimate {
        let setting = Setting {
            site: self.front.site(),
            observations: &self.observations,
            solution: &self.stages.solution,
        };
        let tracks = self.stages.tracking.tracks(setting);
        let report = self.reporter.report(setting, &tracks);
        report.estimate(self.front.newest().time, self.rounds)
    }
}
