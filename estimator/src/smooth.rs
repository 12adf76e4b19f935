//! Whole tracks from a recording.

use chronoloc_api::{Estimate, Network, Round, TrackPoint};

use crate::{Error, Options, Tracker, solve_with};

/// A recording's solution, with every moving node's whole track.
#[derive(Clone, Debug)]
pub struct Smoothed {
    estimate: Estimate,
    rounds: Vec<Estimate>,
}

/// As [`solve_with`], and keeps the tracks.
///
/// # Errors
/// As [`solve_with`].
pub fn smooth(network: &Network, rounds: &[Round], options: &Options) -> Result<Smoothed, Error> {
    let estimate = solve_with(network, rounds, options)?;
    let mut tracker = Tracker::new(network)?;
    let mut estimates = Vec::new();
    for round in rounds {
        tracker.push(round)?;
        estimates.push(tracker.estimate());
    }
    Ok(Smoothed {
        estimate,
        rounds: estimates,
    })
}

impl Smoothed {
    /// What [`solve_with`] gives: the estimate at the newest round.
    pub fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    /// An estimate for each round, in order of time.
    pub fn estimates(&self) -> impl Iterator<Item = Estimate> {
        self.rounds.iter().cloned()
    }

    /// The [track points](Estimate::track_points) of all those estimates, at far less cost.
    pub fn track_points(&self) -> impl Iterator<Item = TrackPoint> {
        self.rounds.iter().flat_map(Estimate::track_points)
    }
}
