//! Change detection on each still link's series of lengths.
//!
//! A run of lengths away from a link's level is a change. If most of a node's links change
//! together, the node was moved, and its lengths are learnt anew. A link that grows alone is more
//! likely blocked than stretched, so it keeps its length. A link that visits one length after
//! another is *wandering*, which is how a moving node shows.

use super::{links::Link, window::Window};
use crate::{
    observations::LinkKind,
    params::{
        CENTRE_SAMPLES, CHANGE_SAMPLES, GATE_SIGMAS, LEAST_CHANGE_M, LEAST_MOVE_M, USUAL_NOISE_M,
        WANDER_MEMORY_S, WANDER_STEP_M,
    },
    stats::{Moments, median},
};

/// The level and the noise are running means over about this many lengths.
const RUNNING_SAMPLES: f64 = 32.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub time_s: f64,
    pub length_m: f64,
}

/// A link's departure from its level.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shift {
    pub by_m: f64,
    pub since_s: f64,
    /// Whether its lengths since then agree with each other.
    pub is_steady: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct ChangeDetector {
    /// The latest lengths, newest first, and how many there have been.
    latest_m: [f64; CENTRE_SAMPLES],
    count: usize,
    /// The mean absolute second difference less its usual value. Steady motion adds nothing to it.
    excess_roughness_m: f64,
    level_m: Option<f64>,
    lengths_without_level: usize,
    /// The lengths in a row that are off the level, and the time of the first.
    run: usize,
    run_began_s: f64,
    /// The last three distinct lengths that it has had, and when it came to the latest.
    visited_m: [Option<f64>; 3],
    visited_s: f64,
    pub wandered_s: Option<f64>,
}

impl ChangeDetector {
    pub fn level_m(&self) -> Option<f64> {
        self.level_m
    }

    pub fn forget_level(&mut self) {
        (self.level_m, self.lengths_without_level, self.run) = (None, 0, 0);
    }

    /// For white noise, the mean absolute second difference is √(12/π) ≈ 2 sigmas.
    fn noise_m(&self) -> f64 {
        USUAL_NOISE_M + 0.5 * self.excess_roughness_m
    }

    fn threshold_m(&self) -> f64 {
        LEAST_CHANGE_M.max(GATE_SIGMAS * self.noise_m())
    }

    /// Returns whether the length is at the link's level.
    pub fn observe(&mut self, sample: Sample) -> bool {
        self.latest_m.copy_within(..CENTRE_SAMPLES - 1, 1);
        self.latest_m[0] = sample.length_m;
        self.count += 1;
        if self.count >= 3 {
            self.follow_path(sample.time_s);
        }
        let Some(level_m) = self.level_m else {
            self.lengths_without_level += 1;
            if self.lengths_without_level == CENTRE_SAMPLES {
                self.level_m = median(self.latest_m);
            }
            return true;
        };
        let gap_m = sample.length_m - level_m;
        if gap_m.abs() < self.threshold_m() {
            (self.level_m, self.run) = (Some(level_m + gap_m / RUNNING_SAMPLES), 0);
        } else {
            self.run_began_s = if self.run == 0 {
                sample.time_s
            } else {
                self.run_began_s
            };
            self.run += 1;
        }
        self.run == 0
    }

    fn follow_path(&mut self, time_s: f64) {
        let [a, b, c, ..] = self.latest_m;
        // A jump counts for no more than three times the usual roughness.
        let roughness_m = (a - 2.0 * b + c).abs().min(6.0 * self.noise_m()) - 2.0 * USUAL_NOISE_M;
        let memory = RUNNING_SAMPLES.min(self.count as f64 + 2.0);
        self.excess_roughness_m += (roughness_m - self.excess_roughness_m) / memory;
        if time_s - self.visited_s > WANDER_MEMORY_S {
            self.visited_m[1..].fill(None);
        }
        let middle_m = a.max(b).min(a.min(b).max(c));
        let step_m = (4.0 * self.noise_m()).clamp(WANDER_STEP_M, 4.0 * WANDER_STEP_M);
        if self
            .visited_m
            .iter()
            .flatten()
            .all(|visited_m| (middle_m - visited_m).abs() > step_m)
        {
            self.wandered_s = self.visited_m[2].map(|_| time_s).or(self.wandered_s);
            (self.visited_m, self.visited_s) = (
                [Some(middle_m), self.visited_m[0], self.visited_m[1]],
                time_s,
            );
        }
    }

    /// Its shift, if that has lasted for `samples`.
    pub fn shift(&self, samples: usize) -> Option<Shift> {
        let level_m = self.level_m.filter(|_| self.run >= samples)?;
        let run_m = &self.latest_m[..self.run.min(CENTRE_SAMPLES)];
        let centre_m = median(run_m.iter().copied())?;
        Some(Shift {
            by_m: centre_m - level_m,
            since_s: self.run_began_s,
            is_steady: run_m
                .iter()
                .all(|m| (m - centre_m).abs() < self.threshold_m()),
        })
    }

    pub fn change(&self) -> Option<Shift> {
        self.shift(CHANGE_SAMPLES)
    }
}

impl Window {
    /// Shows the new flights to their links' detectors. The mean of a flight each way holds no
    /// clock error, so that is used wherever there is one.
    pub fn watch_flights(&mut self) {
        for message in &self.messages[self.solved_messages..] {
            for at in message.receptions.clone() {
                let (reception, flight_m) = (self.receptions[at], self.flights_m[at]);
                let link = &mut self.links.all[self.slots[reception.slot as usize].link];
                let (own, other) = (usize::from(reception.way), usize::from(1 - reception.way));
                let length_m = match link.ways[other].unpaired_m.take() {
                    Some(back_m) => 0.5 * (flight_m + back_m),
                    None if link.ways[other].heard == 0 => flight_m,
                    None => {
                        link.ways[own].unpaired_m = Some(flight_m);
                        continue;
                    }
                };
                link.detector.observe(Sample {
                    time_s: message.network_s,
                    length_m,
                });
            }
        }
    }

    /// Learns anew the lengths that have changed for good. Returns whether the window holds any.
    pub fn reset_changed_links(&mut self) -> bool {
        let links = &self.links.all;
        let changes = links.iter().filter_map(|link| link.detector.change());
        let Some(earliest_s) = changes.map(|shift| shift.since_s).reduce(f64::min) else {
            return false;
        };
        let mut active = vec![Vec::new(); self.column_of.len()];
        for (number, link) in links
            .iter()
            .enumerate()
            .filter(|(_, link)| link.last_heard_s() >= earliest_s)
        {
            link.ends.iter().for_each(|&end| active[end].push(number));
        }
        let mut reset_s = self.reset_moved_nodes(&active);
        for (link, reset_s) in self.links.all.iter().zip(&mut reset_s) {
            let is_only_link = link.ends.iter().any(|&end| active[end].len() == 1);
            let change = link.detector.change();
            let lasting =
                change.filter(|shift| is_only_link || (shift.is_steady && shift.by_m < 0.0));
            *reset_s = reset_s.or(lasting.map(|shift| shift.since_s));
        }
        self.reset_links(&reset_s)
    }

    /// For each link of a node whose `active` links changed together, the time of that change.
    fn reset_moved_nodes(&mut self, active: &[Vec<usize>]) -> Vec<Option<f64>> {
        let links = &self.links.all;
        let mut reset_s = vec![None; links.len()];
        // A node's links do not all reach the limit in the same round.
        let begun = |&link: &usize| links[link].detector.shift(CHANGE_SAMPLES / 2);
        let mut nodes: Vec<usize> = (0..active.len()).collect();
        nodes.sort_by_cached_key(|&node| {
            std::cmp::Reverse(active[node].iter().filter_map(begun).count())
        });
        for node in nodes {
            let open = || active[node].iter().filter(|&&link| reset_s[link].is_none());
            let shifts: Vec<Shift> = open().filter_map(begun).collect();
            let is_sure = open().any(|&link| links[link].detector.change().is_some());
            if !is_sure || shifts.len() < 2.max(active[node].len() / 3) {
                continue;
            }
            let since_s = median(shifts.iter().map(|shift| shift.since_s));
            // What all of a listener's links do alike is its clock's offset, and no move.
            let is_listener = open().all(|&link| links[link].is_one_way());
            let common_m = median(shifts.iter().map(|shift| shift.by_m)).filter(|_| is_listener);
            let is_far = (shifts.iter())
                .any(|shift| (shift.by_m - common_m.unwrap_or(0.0)).abs() > LEAST_MOVE_M);
            if is_far && 2 * shifts.len() >= active[node].len() {
                self.links.moved_s[node] = since_s;
            }
            for (link, reset_s) in links.iter().zip(&mut reset_s) {
                *reset_s = if link.ends.contains(&node) {
                    since_s
                } else {
                    *reset_s
                };
            }
        }
        reset_s
    }

    /// Gives each link that has a time in `reset_s` a new slot, from that time on.
    fn reset_links(&mut self, reset_s: &[Option<f64>]) -> bool {
        let mut successors = vec![None; self.slots.len()];
        for (number, link) in self.links.all.iter_mut().enumerate() {
            let Some(since_s) = reset_s[number] else {
                continue;
            };
            reset_to_latest(link);
            if let Some(old) = link.slot {
                link.slot = Some(self.slots.len() as u32);
                successors[old as usize] = Some((since_s, self.slots.len() as u32));
                self.slots.push(self.slots[old as usize]);
            }
        }
        let weight = self.noise.sigma_m().powi(-2) as f32;
        for message in &self.messages {
            for reception in &mut self.receptions[message.receptions.clone()] {
                let successor = successors[reception.slot as usize];
                if let Some((_, slot)) =
                    successor.filter(|&(since_s, _)| message.network_s >= since_s)
                {
                    (reception.slot, reception.weight) = (slot, weight);
                }
            }
        }
        successors.iter().any(Option::is_some)
    }

    /// Forgets the links of a node that turns out to move.
    pub fn retire(&mut self, node: usize) {
        for link in self
            .links
            .all
            .iter_mut()
            .filter(|link| link.ends.contains(&node))
        {
            link.clear();
        }
        self.links.moved_s[node] = None;
    }
}

/// Ranges are in no window from which their new length could be fitted, so the latest stand in.
fn reset_to_latest(link: &mut Link) {
    let latest_m = median(
        link.detector.latest_m[..link.detector.count.min(3)]
            .iter()
            .copied(),
    );
    link.reset();
    if let Some(latest_m) = latest_m.filter(|_| link.kind == LinkKind::Ranged) {
        link.ways[0].past = Moments::of_repeats(latest_m, 1.0);
        link.ways[0].flights = link.ways[0].past;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::normal;

    /// After 10 s of a link at 10 Hz, with 3 cm of noise.
    fn watched(length_m: impl Fn(f64) -> f64) -> ChangeDetector {
        let (mut detector, mut random) = (ChangeDetector::default(), fastrand::Rng::with_seed(1));
        for time_s in (0..100).map(|step| 0.1 * f64::from(step)) {
            let length_m = length_m(time_s) + 0.03 * normal(&mut random);
            detector.observe(Sample { time_s, length_m });
        }
        detector
    }

    #[test]
    fn a_step_is_a_change_and_is_dated() {
        let detector = watched(|time_s| if time_s < 8.95 { 5.0 } else { 6.0 });
        let shift = detector.change().unwrap();
        assert!((shift.by_m - 1.0).abs() < 0.05 && (shift.since_s - 9.0).abs() < 0.01);
        assert!(shift.is_steady && detector.wandered_s.is_none());
    }

    #[test]
    fn noise_and_a_passer_by_are_not_and_a_walk_is_wandering() {
        let passed = watched(|time_s| if time_s < 9.65 { 5.0 } else { 6.0 });
        for detector in [watched(|_| 5.0), passed] {
            assert!(detector.change().is_none() && detector.wandered_s.is_none());
        }
        assert!(watched(|time_s| 5.0 + 0.5 * time_s).wandered_s.is_some());
    }
}
