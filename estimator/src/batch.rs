//! One estimate over a whole recording.

use chronoloc_api::{Estimate, Method, Network, Round};

use crate::{
    Error,
    calibration::{Earlier, Inputs, Keyframes, calibrate},
    front_end::FrontEnd,
    observations::{Instant, Measurement, Observations},
    report::{HeardGraph, Report, choose_reference},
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
        self.progress.iter().for_each(|tell| tell(stage, share));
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
        return crate::gradient::solve(
            network,
            rounds,
            &in_order(rounds, Counter::of(network)),
            options.method,
        );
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
    pub observations: Observations,
    pub solution: Solution,
    /// Of each round, in order of time.
    pub instants: Vec<Instant>,
    newest: Instant,
    graph: HeardGraph,
    reference: Option<usize>,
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
        ordered
            .iter()
            .for_each(|&(round, _)| front.check_width(round));
        let (mut instants, mut measurements, mut restarts) =
            (Vec::new(), Vec::new(), 0..MOST_RESTARTS);
        while !observe(
            &mut front,
            &ordered,
            (&mut instants, &mut measurements),
            restarts.next().is_some(),
            options,
        )? {
            front.begin_anew();
        }
        options.tell("laying out", 0.0);
        let (site, observations) = (front.site().clone(), front.observations());
        let (mut keyframes, mut earlier, mut graph) = (
            Keyframes::default(),
            Earlier::default(),
            HeardGraph::default(),
        );
        keyframes.observe(&measurements, &site);
        options
            .frame
            .iter()
            .for_each(|estimate| earlier.fill_from(estimate, &site));
        let solution = calibrate(&Inputs::new(
            &site,
            &observations,
            &keyframes.all(),
            &earlier,
        ));
        graph.update(&site, &observations, &solution, f64::INFINITY);
        let given = options
            .frame
            .and_then(|estimate| site.find(estimate.reference_node.as_ref()?));
        let reference = choose_reference(&site, &observations, given);
        options.tell("laying out", 1.0);
        Ok((
            Self {
                site,
                observations,
                solution,
                instants,
                newest: front.newest(),
                graph,
                reference,
            },
            measurements,
        ))
    }

    pub fn setting(&self) -> Setting<'_> {
        Setting {
            site: &self.site,
            observations: &self.observations,
            solution: &self.solution,
        }
    }

    pub fn report<'a>(&'a self, tracks: &'a Tracks) -> Report<'a> {
        let Setting {
            site,
            observations,
            solution,
        } = self.setting();
        Report {
            site,
            observations,
            solution,
            tracks,
            graph: &self.graph,
            reference: self.reference,
            memory_s: f64::INFINITY,
        }
    }

    /// At the newest round.
    pub fn estimate(&self, tracks: &Tracks) -> Estimate {
        let mut estimate = self.report(tracks).estimate();
        (estimate.time, estimate.last_round) = (self.newest.time, self.instants.len() as u64);
        estimate
    }
}

/// Runs the front end over all rounds. If it `may_stop`, it returns false as soon as it has learnt
/// something that the earlier rounds should have been read with.
fn observe(
    front: &mut FrontEnd,
    rounds: &[Ordered],
    (instants, measurements): (&mut Vec<Instant>, &mut Vec<Measurement>),
    may_stop: bool,
    options: &Options,
) -> Result<bool, Error> {
    let generation = front.generation();
    instants.clear();
    measurements.clear();
    for chunk in rounds.chunks(CHUNK_ROUNDS) {
        options.tell(
            "fitting clocks",
            instants.len() as f64 / rounds.len() as f64,
        );
        let before_s = front.newest().time_s;
        for &(round, time) in chunk {
            front.place(round, time)?;
            instants.push(Instant {
                time: round.time,
                ..front.newest()
            });
        }
        measurements.append(&mut front.absorb());
        if may_stop && (front.generation() != generation || front.detect_motion(before_s)) {
            return Ok(false);
        }
    }
    Ok(true)
}
