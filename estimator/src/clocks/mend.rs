//! Recovers when receptions are rejected not singly but in runs: a clock slipped, or a node moved.

use super::{Clocks, Entry, LinkKind, Slot};

/// A link has changed once this many of its receptions in a row are rejected.
const CHANGED_AFTER: usize = 8;

/// A link's rejected receptions since its last accepted one.
#[derive(Clone, Copy, Debug, Default)]
struct Run {
    length: usize,
    first_message: usize,
    ended: bool,
    /// The range of its latest flights.
    shortest_m: f64,
    longest_m: f64,
}

impl Clocks {
    /// Lets a clock's offset jump where most of its receptions are rejected, two epochs or more in
    /// a row. Returns whether any was freed.
    pub(super) fn free_slipped_clocks(&mut self) -> bool {
        if self.receptions.iter().all(|heard| heard.weight > 0.0) {
            return false;
        }
        let (width, epochs) = (self.columns.len(), self.epochs.len());
        let mut counts = vec![(0u32, 0u32); self.states.len()];
        for message in &self.messages {
            for heard in &self.receptions[message.receptions.clone()] {
                for column in message
                    .sender
                    .into_iter()
                    .chain([usize::from(heard.column)])
                {
                    let count = &mut counts[message.epoch * width + column];
                    *count = (count.0 + 1, count.1 + u32::from(heard.weight == 0.0));
                }
            }
        }
        let (mut freed, mut retry) = (false, vec![false; self.states.len()]);
        for column in 0..width {
            let heard: Vec<usize> = (0..epochs)
                .map(|epoch| epoch * width + column)
                .filter(|&at| counts[at].0 > 0)
                .collect();
            let is_bad = |at: usize| 2 * counts[at].1 > counts[at].0;
            for run in heard
                .chunk_by(|&a, &b| is_bad(a) == is_bad(b))
                .filter(|run| run.len() > 1 && is_bad(run[0]))
            {
                // The window's first state is a start, whatever went before it.
                let run = &run[usize::from(run[0] < width)..];
                if run.iter().all(|&at| self.knots[at].entry == Entry::Walk) {
                    self.knots[run[0]].entry = Entry::Slip;
                    retry[run[run.len() - 1]] = true;
                    freed = true;
                }
            }
        }
        for message in self.messages.iter().filter(|_| freed) {
            let retried = |column: usize| retry[message.epoch * width + column];
            for heard in &mut self.receptions[message.receptions.clone()] {
                if message.sender.is_some_and(retried) || retried(usize::from(heard.column)) {
                    heard.weight = self.noise.sigma_m().powi(-2) as f32;
                }
            }
        }
        freed
    }

    /// Learns anew the lengths of links that have changed for good. Returns whether there were any.
    ///
    /// A link that grew alone is more likely blocked than stretched, so it keeps its length.
    pub(super) fn renew_changed_links(&mut self) -> bool {
        let runs = self.trailing_runs();
        let nodes = self.column_of.len();
        let (mut active, mut changed) = (vec![0; nodes], vec![Vec::new(); nodes]);
        for (number, link) in self.links.all.iter_mut().enumerate() {
            let Some(run) = link.slot.map(|slot| runs[slot as usize]) else {
                continue;
            };
            link.blocked_now = run.length >= CHANGED_AFTER;
            for end in link
                .ends
                .into_iter()
                .filter(|_| run.ended || run.length > 0)
            {
                active[end] += 1;
                // A node's links do not reach the limit in the same round.
                changed[end].extend((2 * run.length >= CHANGED_AFTER).then_some((number, run)));
            }
        }
        if !self.links.all.iter().any(|link| link.blocked_now) {
            return false;
        }
        let mut renewed: Vec<Option<usize>> = vec![None; self.links.all.len()];
        let mut suspects: Vec<usize> = (0..nodes)
            .filter(|&node| changed[node].len() >= 2)
            .collect();
        suspects.sort_by_key(|&node| std::cmp::Reverse(changed[node].len()));
        for node in suspects {
            changed[node].retain(|&(link, _)| renewed[link].is_none());
            let runs = || changed[node].iter().map(|(_, run)| run);
            if runs().count() < 2.max(active[node] / 3)
                || runs().all(|run| run.length < CHANGED_AFTER)
            {
                continue;
            }
            let since = runs()
                .map(|run| run.first_message)
                .max()
                .unwrap_or_default();
            for (number, link) in self.links.all.iter().enumerate() {
                if link.ends.contains(&node) {
                    renewed[number] = Some(since);
                }
            }
            if 2 * runs().count() >= active[node] {
                self.moves.retain(|&(other, _)| other != node);
                self.moves.push((node, self.messages[since].coarse_s));
            }
        }
        for (number, link) in self
            .links
            .all
            .iter()
            .enumerate()
            .filter(|(_, link)| link.blocked_now)
        {
            let Some(run) = link.slot.map(|slot| runs[slot as usize]) else {
                continue;
            };
            let steady = run.longest_m - run.shortest_m < 10.0 * self.noise.sigma_m();
            let known_m = link.slot.map_or(0.0, |slot| {
                self.slots[slot as usize].lengths_m.iter().sum::<f64>() / 2.0
            });
            let alone = link.ends.iter().any(|&end| active[end] == 1);
            if alone || (steady && run.longest_m < known_m) {
                renewed[number].get_or_insert(run.first_message);
            }
        }
        self.renew(&renewed);
        renewed.iter().any(Option::is_some)
    }

    fn trailing_runs(&self) -> Vec<Run> {
        let mut runs = vec![
            Run {
                shortest_m: f64::MAX,
                longest_m: f64::MIN,
                ..Run::default()
            };
            self.slots.len()
        ];
        for (number, message) in self.messages.iter().enumerate().rev() {
            for at in message.receptions.clone() {
                let run = &mut runs[self.receptions[at].slot as usize];
                run.ended |= self.receptions[at].weight > 0.0;
                if !run.ended {
                    if run.length < CHANGED_AFTER {
                        run.shortest_m = run.shortest_m.min(self.flights_m[at]);
                        run.longest_m = run.longest_m.max(self.flights_m[at]);
                    }
                    run.length += 1;
                    run.first_message = number;
                }
            }
        }
        runs
    }

    /// Gives each marked link a new slot, from the marked message on.
    pub(super) fn renew(&mut self, since: &[Option<usize>]) {
        let mut moved_to = vec![None; self.slots.len()];
        for (number, link) in self.links.all.iter_mut().enumerate() {
            let Some(since) = since[number].filter(|_| link.kind != LinkKind::Moving) else {
                continue;
            };
            link.forget();
            link.blocked_now = false;
            if let Some(old) = link.slot {
                link.slot = Some(self.slots.len() as u32);
                moved_to[old as usize] = Some((since, self.slots.len() as u32));
                self.slots.push(Slot {
                    link: number,
                    ..self.slots[old as usize]
                });
            }
        }
        let weight = self.noise.sigma_m().powi(-2) as f32;
        for (number, message) in self.messages.iter().enumerate() {
            for heard in &mut self.receptions[message.receptions.clone()] {
                if let Some((_, slot)) =
                    moved_to[heard.slot as usize].filter(|&(since, _)| number >= since)
                {
                    (heard.slot, heard.weight) = (slot, weight);
                }
            }
        }
    }
}
