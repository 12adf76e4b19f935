//! How much to send at once, and how long to wait for it, over a link of unknown speed.

use std::time::Duration;

/// A third of the shortest limit, and well under the minute at which proxies give up.
const TARGET_TIME: Duration = Duration::from_secs(10);
pub(super) const SHORTEST_LIMIT: Duration = Duration::from_secs(30);
/// One round of 100 kB gets through in this time at 500 bit/s.
const LONGEST_LIMIT: Duration = Duration::from_secs(1_800);
const FIRST_ROUNDS: usize = 4;
const MOST_ROUNDS: usize = 1_000;
const GROWTH: usize = 4;
/// After so many good batches, a size that was too large is tried again.
const CEILING_BATCHES: u32 = 100;

pub(super) struct Pace {
    pub most_rounds: usize,
    pub limit: Duration,
    /// A size that a proxy takes, and for how many more batches it is kept to.
    ceiling: usize,
    ceiling_batches: u32,
}

impl Pace {
    pub fn new() -> Self {
        Self {
            most_rounds: FIRST_ROUNDS,
            limit: SHORTEST_LIMIT,
            ceiling: MOST_ROUNDS,
            ceiling_batches: 0,
        }
    }

    /// Only a size that has gone through says anything of a larger one.
    pub fn delivered(&mut self, rounds: usize, took: Duration) {
        let fitting = (rounds as f64 * TARGET_TIME.div_duration_f64(took)) as usize;
        let wanted = match took > TARGET_TIME {
            true => fitting,
            false => self.most_rounds.max(fitting.min(GROWTH * rounds)),
        };
        self.ceiling_batches = self.ceiling_batches.saturating_sub(1);
        if self.ceiling_batches == 0 {
            self.ceiling = MOST_ROUNDS;
        }
        self.most_rounds = wanted.clamp(1, self.ceiling);
        self.limit = (3 * took).clamp(SHORTEST_LIMIT, LONGEST_LIMIT);
    }

    /// The batch may have been too much for the link. A round cannot be split, so it gets longer.
    pub fn broke_off(&mut self, rounds: usize, took: Duration) {
        if rounds == 1 && took >= self.limit {
            self.limit = LONGEST_LIMIT.min(2 * self.limit);
        }
        self.most_rounds = (rounds / (2 * GROWTH)).max(1);
    }

    /// A request is all or nothing, so halving finds the round at fault.
    pub fn refused(&mut self, rounds: usize) {
        self.most_rounds = (rounds / 2).max(1);
    }

    pub fn too_large(&mut self, rounds: usize) {
        self.refused(rounds);
        (self.ceiling, self.ceiling_batches) = (self.most_rounds, CEILING_BATCHES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of the time that a link spends on rounds that arrive, over a backlog of 3,000.
    fn useful_share(pace: &mut Pace, round_bytes: f64, bit_s: f64) -> f64 {
        let (mut left, mut spent_s) = (3_000, 0.0);
        for _ in 0..10_000 {
            let rounds = pace.most_rounds.min(left);
            let took = Duration::from_secs_f64(8.0 * (rounds as f64 * round_bytes + 400.0) / bit_s);
            spent_s += took.min(pace.limit).as_secs_f64();
            if took < pace.limit {
                pace.delivered(rounds, took);
                left -= rounds;
            } else {
                pace.broke_off(rounds, pace.limit);
            }
            if left == 0 {
                return 3_000.0 * 8.0 * round_bytes / bit_s / spent_s;
            }
        }
        0.0
    }

    #[test]
    fn a_backlog_drains_over_any_link_also_one_that_was_fast_before() {
        for round_bytes in [2_500.0, 100_000.0] {
            for bit_s in [600.0, 9_600.0, 64e3, 1e6] {
                let mut pace = Pace::new();
                for bit_s in [bit_s, 1e9, bit_s] {
                    let share = useful_share(&mut pace, round_bytes, bit_s);
                    assert!(share > 0.8, "{round_bytes} bytes at {bit_s} bit/s: {share}");
                }
            }
        }
    }
}
