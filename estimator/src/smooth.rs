//! Whole tracks from a recording.

use chronoloc_api::{Estimate, Method, Network, Round, TrackPoint};

use crate::{
    Error, Options, batch::Batch, observations::Instant, solve_with, tracking::SmoothedTracks,
    tracks::Tracks,
};

/// A recording's solution, with every moving node's whole track.
#[derive(Clone, Debug)]
pub struct Smoothed {
    estimate: Estimate,
    /// The baseline methods follow no moving node, so they have none of this.
    whole: Option<Box<Whole>>,
}

#[derive(Clone, Debug)]
struct Whole {
    batch: Batch,
    tracks: SmoothedTracks,
    newest: Tracks,
}

/// As [`solve_with`], and keeps the tracks. Each point of a track rests on later rounds too.
///
/// # Errors
/// As [`solve_with`].
pub fn smooth(network: &Network, rounds: &[Round], options: &Options) -> Result<Smoothed, Error> {
    if options.method != Method::Robust {
        return Ok(Smoothed {
            estimate: solve_with(network, rounds, options)?,
            whole: None,
        });
    }
    let (batch, measurements) = Batch::new(network, rounds, options)?;
    options.tell("smoothing", 0.0);
    let (tracks, newest) = SmoothedTracks::new(&measurements, batch.setting());
    Ok(Smoothed {
        estimate: batch.estimate(&newest),
        whole: Some(Box::new(Whole {
            batch,
            tracks,
            newest,
        })),
    })
}

impl Smoothed {
    /// What [`solve_with`] gives: the estimate at the newest round.
    pub fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    /// An estimate for each round, in order of time. The still nodes are the same in all. Clocks and
    /// the links of moving nodes are known at the newest round only, so the others have none.
    pub fn estimates(&self) -> impl Iterator<Item = Estimate> {
        self.rounds().map(|(whole, instant, number)| {
            let is_newest = number == self.estimate.last_round;
            let tracks = whole.tracks_at(instant, is_newest);
            let mut report = whole.batch.report(&tracks);
            report.reference.take_if(|_| !is_newest);
            let mut estimate = report.estimate(instant.time, number);
            for node in estimate.nodes.iter_mut().filter(|_| !is_newest) {
                // How long a node had been silent is not kept for each round.
                node.stale = node.silent_s.is_none() || (node.mobile && node.stale);
                node.silent_s = node.silent_s.map(|_| 0.0);
            }
            estimate
        })
    }

    /// The [track points](Estimate::track_points) of all those estimates, at far less cost.
    pub fn track_points(&self) -> impl Iterator<Item = TrackPoint> {
        self.rounds().flat_map(|(whole, instant, number)| {
            let tracks = whole.tracks_at(instant, number == self.estimate.last_round);
            let (site, report) = (&whole.batch.site, whole.batch.report(&tracks));
            let moving = site.by_id().iter().filter(|&&node| site.is_mobile(node));
            let nodes = moving.map(|&node| TrackPoint::of_node(instant.time, &report.node(node)));
            let bodies = report
                .bodies()
                .map(|body| TrackPoint::of_body(instant.time, &body));
            nodes.chain(bodies).collect::<Vec<_>>()
        })
    }

    /// Each round's instant and number, counted from 1.
    fn rounds(&self) -> impl Iterator<Item = (&Whole, Instant, u64)> {
        self.whole.as_deref().into_iter().flat_map(|whole| {
            let numbered = whole.batch.instants.iter().zip(1..);
            numbered.map(move |(&instant, number)| (whole, instant, number))
        })
    }
}

impl Whole {
    fn tracks_at(&self, instant: Instant, is_newest: bool) -> Tracks {
        if is_newest {
            return self.newest.clone();
        }
        Tracks {
            used: self.newest.used,
            swarm: self.newest.swarm.clone(),
            ..self.tracks.at(&self.batch.site, instant.time_s)
        }
    }
}
