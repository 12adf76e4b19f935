//! One estimate over a whole recording.

use chronoloc_api::{Estimate, Method, Network, Round};

use crate::{
    Error,
    tracker::{Memory, Tracker},
};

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

/// Estimates every position and clock from `rounds`, with no initial guess.
///
/// Rounds may come in any order and may repeat. Trouble in the data is no error: it shows in each
/// node's status and in the warnings. `solver.seconds` is left for the caller to fill in.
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
    let progress =
        |stage: &str, share: f64| options.progress.iter().for_each(|tell| tell(stage, share));
    let ordered = in_order(rounds);
    if options.method != Method::Robust {
        return crate::gradient::solve(network, rounds, &ordered, options.method);
    }
    let mut tracker = Tracker::with_memory(network, Memory::WHOLE)?;
    if let Some(earlier) = options.frame {
        tracker.keep_frame(earlier);
    }

    ordered.iter().for_each(|round| tracker.check_width(round));
    for (done, round) in ordered.iter().enumerate() {
        if done.is_multiple_of(1024) {
            progress("unwrapping stamps", done as f64 / rounds.len() as f64);
        }
        tracker.place(round)?;
    }
    tracker.set_time(ordered.last().and_then(|round| round.time));
    tracker.absorb(|share| progress("fitting clocks", share));
    progress("laying out", 0.0);
    let estimate = tracker.estimate();
    progress("laying out", 1.0);
    Ok(estimate)
}

/// By time. A round with none stays behind the one that it follows.
fn in_order(rounds: &[Round]) -> Vec<&Round> {
    let mut time = None;
    let mut keyed: Vec<_> = rounds
        .iter()
        .map(|round| {
            time = round.time.or(time);
            (time, round)
        })
        .collect();
    keyed.sort_by_key(|entry| entry.0);
    keyed.into_iter().map(|entry| entry.1).collect()
}
