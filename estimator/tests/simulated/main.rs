//! The estimator against simulated truth.
//!
//! `CHRONOLOC_SEEDS=10` runs each sweep on ten times the seeds, and `--nocapture` shows the figures.

mod accuracy;
mod boards;
mod bodies;
mod faults;
mod follow;
mod gateway_clock;
mod gradient;
mod hostile;
mod judge;
mod live;
mod mistakes;
mod promises;
mod surveys;
mod tracks;
mod verdicts;

fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("CHRONOLOC_SEEDS").map_or(1, |factor| factor.parse().unwrap())
}
