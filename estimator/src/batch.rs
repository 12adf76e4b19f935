//! One estimate over a whole recording.

use chronoloc_api::{Estimate, Method, Network, Round};

use crate::{
    Error,
    calibration::{Earlier, Inputs, Keyframes, calibrate},
    front_end::FrontEnd,
    observations::{Instant, Measurement, Observations},
    report::{Report, Reporter},
    site::Site,
    solution::Solution,
    ticks::Counter,
    timebase::{Ordered, in_order},
    tracking::{Setting, Tracking},
    tracks::Tracks,
};

/// The front end takes this many rounds at a time, which bounds its memory.
const CHUNK_ROUNDS: usize = 1024;
/// It starts over at most this often, each time knowing of more moving nodes or faulty stamps.
const MOST_RESTARTS: usize = 8;

/// Told the name of the stage in hand, and the share of it that is done.
pub type Progress<'a> = &'a (dyn Fn(&str, f64) + Sync);

/// Choices for [`solve_with`].
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Options<'a> {
    /// The estimator to use.
    pub method: Method,
    /// An estimate whose axes to keep, as far as the description leaves them free.
    pub frame: Option<&'a Estimate>,
    /// Called now and then during long work.
    pub progress: Option<Progress<'a>>,
}

impl Options<'_> {
    pub(crate) fn tell(&self, stage: &str, share: f64) {
        if let Some(progress) = self.progress {
            progress(stage, share);
        }
    }
}

/// Estimates every position and clock from `rounds`, with no initial guess.
///
/// Rounds may come in any order and may repeat. Trouble in the data is no error: it shows in each
/// node's status and in the warnings. `solver.seconds` is left for the caller to fill in.
///
/// ```
/// use chronoloc_api::{Range, Round, Status, read_network};
///
/// let network = read_network(b"
///     dimensions = 2
///     antenna_delay_ns = 0
///     nodes.A.position = [0, 0]
///     nodes.B.position = [6, 0]
///     nodes.C.position = [0, 8]
/// ")?;
/// let mut ranges = Vec::new();
/// for anchor in ["A", "B", "C"] {
///     ranges.push(Range::new("tag".parse()?, anchor.parse()?, 5.0));
/// }
/// let estimate = chronoloc_estimator::solve(&network, &[Round::of_ranges(None, ranges)])?;
///
/// let tag = &estimate.nodes[3];
/// let position = tag.position.as_ref().unwrap();
/// assert_eq!(tag.status, Status::Located);
/// assert!((position[0] - 3.0).hypot(position[1] - 4.0) < 0.02);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// If the description is invalid, or there are more than [`MAX_NODES`](crate::MAX_NODES) nodes.
pub fn solve(network: &Network, rounds: &[Round]) -> Result<Estimate, Error> {
    solve_with(network, rounds, &Options::default())
}

/// As [`solve`], with choices.
///
/// # Errors
/// As [`solve`], and if the method cannot take the input.
pub fn solve_with(
    network: &Network,
    rounds: &[Round],
    options: &Options,
) -> Result<Estimate, Error> {
    if options.method != Method::Robust {
        network.validate()?;
        let ordered = in_order(rounds, Counter::of(network));
        return crate::gradient::solve(network, rounds, &ordered, options.method);
    }
    let (batch, measurements) = Batch::new(network, rounds, options)?;
    let mut tracking = Tracking::default();
    options.tell("tracking", 0.0);
    tracking.advance(&measurements, batch.setting());
    Ok(batch.estimate(&tracking.tracks(batch.setting())))
}

/// A recording's still nodes, solved.
#[derive(Clone, Debug)]
pub(crate) struct Batch {
    pub site: Site,
    observations: Observations,
    solution: Solution,
    /// Of each round, in order of time.
    pub instants: Vec<Instant>,
    newest: Instant,
    reporter: Reporter,
}

impl Batch {
    /// Also returns what the rounds measure of moving nodes.
    pub fn new(
        network: &Network,
        rounds: &[Round],
        options: &Options,
    ) -> Result<(Self, Vec<Measurement>), Error> {
        let mut front = FrontEnd::new(Site::new(network)?, f64::INFINITY);
        let ordered = in_order(rounds, Counter::of(network));
        for &(round, _) in &ordered {
            front.check_width(round);
        }
        let (instants, measurements) = observe(&mut front, &ordered, options)?;
        options.tell("laying out", 0.0);
        let (site, observations) = (front.site().clone(), front.observations());
        let (mut keyframes, mut earlier) = (Keyframes::default(), Earlier::default());
        keyframes.observe(&measurements, &site);
        if let Some(estimate) = options.frame {
            earlier.fill_from(estimate, &site);
        }
        let keyframes = keyframes.all();
        let solution = calibrate(&Inputs::new(&site, &observations, &keyframes, &earlier));
        let mut reporter = Reporter::new(f64::INFINITY);
        let setting = Setting {
            site: &site,
            observations: &observations,
            solution: &solution,
        };
        reporter.update(setting, options.frame);
        options.tell("laying out", 1.0);
        let batch = Self {
            site,
            observations,
            solution,
            instants,
            newest: front.newest(),
            reporter,
        };
        Ok((batch, measurements))
    }

    pub fn setting(&self) -> Setting<'_> {
        Setting {
            site: &self.site,
            observations: &self.observations,
            solution: &self.solution,
        }
    }

    pub fn report<'a>(&'a self, tracks: &'a Tracks) -> Report<'a> {
        self.reporter.report(self.setting(), tracks)
    }

    /// At the newest round.
    pub fn estimate(&self, tracks: &Tracks) -> Estimate {
        self.report(tracks)
            .estimate(self.newest.time, self.instants.len() as u64)
    }
}

/// Runs the front end over all rounds. It starts over when it has learnt something that the earlier
/// rounds should have been read with.
fn observe(
    front: &mut FrontEnd,
    rounds: &[Ordered],
    options: &Options,
) -> Result<(Vec<Instant>, Vec<Measurement>), Error> {
    let mut restarts = 0;
    'anew: loop {
        let generation = front.generation();
        let (mut instants, mut measurements) = (Vec::new(), Vec::new());
        for chunk in rounds.chunks(CHUNK_ROUNDS) {
            let share = instants.len() as f64 / rounds.len() as f64;
            options.tell("fitting clocks", share);
            let before_s = front.newest().time_s;
            front.make_room(chunk.iter().map(|&(round, _)| round));
            for &(round, time) in chunk {
                front.place(round, time)?;
                instants.push(Instant {
                    time: round.time,
                    ..front.newest()
                });
            }
            measurements.append(&mut front.absorb());
            if restarts < MOST_RESTARTS
                && (front.generation() != generation || front.detect_motion(before_s))
            {
                restarts += 1;
                front.begin_anew();
                continue 'anew;
            }
        }
        return Ok((instants, measurements));
    }
}
