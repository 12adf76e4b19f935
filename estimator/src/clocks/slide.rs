//! Slides the window: old receptions pass into their link's mean, and old states into a prior.

use super::{Clocks, Entry, LinkKind};

/// The window keeps at least this much, so that rates are known within it and runs can be seen.
const KEPT_EPOCHS: usize = 10;
const KEPT_ROUNDS: u64 = 9;
const MOST_EPOCHS: usize = 160;

impl Clocks {
    /// Call it after a fit. A way remembers about `memory` receptions.
    pub fn slide(&mut self, memory: f64) {
        let gone = self.epochs_to_drop();
        if gone == 0 {
            return;
        }
        self.carry_states(gone);
        self.epochs.drain(..gone);
        self.solved_epochs = self.epochs.len();
        let mut kept = 0;
        self.messages.retain_mut(|message| {
            let old = message.receptions.clone();
            if message.epoch >= gone {
                message.epoch -= gone;
                message.receptions = kept..kept + old.len();
                self.receptions.copy_within(old, kept);
                kept = message.receptions.end;
                return true;
            }
            for (heard, &flight_m) in self.receptions[old.clone()]
                .iter()
                .zip(&self.flights_m[old])
            {
                let link = &mut self.links.all[self.slots[heard.slot as usize].link];
                if heard.weight == 0.0 {
                    self.past.rejected += 1;
                    continue;
                }
                self.past.used += 1;
                if link.slot == Some(heard.slot) && link.kind != LinkKind::Moving {
                    let past = &mut link.ways[usize::from(heard.way)].past;
                    past.add(flight_m);
                    past.fade_to(memory);
                }
            }
            false
        });
        self.receptions.truncate(kept);
        self.drop_unused_slots();
        if let Some(message) = self.messages.last() {
            let lag_s = self.epochs[message.epoch].time_s + message.dt_s - message.coarse_s;
            // A small step keeps the next epoch after the last.
            self.lag_s += (lag_s - self.lag_s).clamp(-0.005, 0.005);
        }
    }

    fn epochs_to_drop(&self) -> usize {
        let Some(newest) = self.epochs.last() else {
            return 0;
        };
        let by_rounds = self
            .epochs
            .iter()
            .take_while(|epoch| epoch.round + KEPT_ROUNDS <= newest.round)
            .count();
        let by_epochs = self.epochs.len().saturating_sub(KEPT_EPOCHS);
        let gone = if self.past.used == 0 && !self.rates_are_known() {
            0
        } else {
            by_rounds.min(by_epochs)
        };
        gone.max(self.epochs.len().saturating_sub(MOST_EPOCHS))
    }

    /// Until every link has repeated, a flight may still hold a clock's rate error.
    fn rates_are_known(&self) -> bool {
        2 * self
            .links
            .all
            .iter()
            .filter(|link| link.is_repeated())
            .count()
            > self.links.all.len()
    }

    fn carry_states(&mut self, gone: usize) {
        let width = self.columns.len();
        let dt_s = self.epochs[gone].time_s - self.epochs[gone - 1].time_s;
        for column in 0..width {
            let at = gone * width + column;
            if !matches!(self.knots[at].entry, Entry::Start { .. }) {
                let carried = self.normal.chains.filtered[at - width].advanced(dt_s);
                let covariance = carried.plus(self.entry_covariance(at, column, dt_s));
                self.knots[at].entry = Entry::Start {
                    mean: self.states[at],
                    covariance,
                };
            }
        }
        self.states.drain(..gone * width);
        self.knots.drain(..gone * width);
        self.normal.chains.filtered.drain(..gone * width);
    }

    fn drop_unused_slots(&mut self) {
        let mut used = vec![false; self.slots.len()];
        self.links
            .all
            .iter()
            .filter_map(|link| link.slot)
            .for_each(|slot| used[slot as usize] = true);
        if !used.contains(&false) {
            return;
        }
        self.receptions
            .iter()
            .for_each(|heard| used[heard.slot as usize] = true);
        let numbers: Vec<u32> = used
            .iter()
            .scan(0, |next, &used| {
                Some(std::mem::replace(next, *next + u32::from(used)))
            })
            .collect();
        let mut keep = used.iter();
        self.slots.retain(|_| keep.next() == Some(&true));
        let slots = self.receptions.iter_mut().map(|heard| &mut heard.slot);
        for slot in slots.chain(
            self.links
                .all
                .iter_mut()
                .filter_map(|link| link.slot.as_mut()),
        ) {
            *slot = numbers[*slot as usize];
        }
    }
}
