//! One estimate over a whole recording.

use chronoloc_api::{Estimate, Method, Network, Round};

use crate::{
    Error,
    order::in_order,
    ticks::Counter,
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
    network.validate()?;
    let ordered = in_order(rounds, Counter::of(network));
    if options.method != Method::Robust {
        return crate::gradient::solve(network, rounds, &ordered, options.method);
    }
    let mut tracker = Tracker::with_memory(network, Memory::WHOLE)?;
    if let Some(earlier) = options.frame {
        tracker.keep_frame(earlier);
    }

    ordered
        .iter()
        .for_each(|entry| tracker.check_width(entry.0));
    for (done, &(round, time)) in ordered.iter().enumerate() {
        if done.is_multiple_of(1024) {
            progress("unwrapping stamps", done as f64 / rounds.len() as f64);
        }
        tracker.place(round, time)?;
    }
    tracker.absorb(|share| progress("fitting clocks", share));
    progress("laying out", 0.0);
    let estimate = tracker.estimate();
    progress("laying out", 1.0);
    Ok(estimate)
}
