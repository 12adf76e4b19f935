//! Slides the window: old receptions pass into their link's mean, and old states into a prior.

use super::window::{Transition, Window};
use crate::{
    model::ClockEstimate,
    params::{KEPT_EPOCHS, KEPT_ROUNDS, MOST_EPOCHS},
};

impl Window {
    /// Call it after a fit. A way remembers about `memory` receptions.
    pub fn marginalise(&mut self, memory: f64) {
        let gone = self.epochs_to_drop();
        if gone == 0 || self.flights_m.len() != self.receptions.len() {
            return;
        }
        self.carry_states(gone);
        self.epochs.drain(..gone);
        let (mut messages, mut kept) = (std::mem::take(&mut self.messages), 0);
        messages.retain_mut(|message| {
            let old = message.receptions.clone();
            if message.epoch < gone {
                old.for_each(|at| self.pass_into_mean(at, memory));
                return false;
            }
            message.epoch -= gone;
            message.receptions = kept..kept + old.len();
            self.receptions.copy_within(old.clone(), kept);
            self.flights_m.copy_within(old, kept);
            kept = message.receptions.end;
            true
        });
        self.messages = messages;
        self.receptions.truncate(kept);
        self.flights_m.truncate(kept);
        (self.solved_epochs, self.solved_messages) = (self.epochs.len(), self.messages.len());
        self.drop_unused_slots();
        if let Some(message) = self.messages.last() {
            let lag_s = self.epochs[message.epoch].clock_s + message.dt_s - message.network_s;
            // A small step keeps the next epoch after the last.
            self.lag_s += (lag_s - self.lag_s).clamp(-0.005, 0.005);
        }
    }

    fn pass_into_mean(&mut self, at: usize, memory: f64) {
        let reception = self.receptions[at];
        if !reception.is_accepted() {
            self.past.gated += 1;
            return;
        }
        self.past.used += 1;
        let link = &mut self.links.all[self.slots[reception.slot as usize].link];
        if link.slot == Some(reception.slot) {
            let past = &mut link.ways[usize::from(reception.way)].past;
            past.add(self.flights_m[at]);
            past.fade_to(memory);
        }
    }

    fn epochs_to_drop(&self) -> usize {
        let newest = self.epochs.last().map_or(0, |epoch| epoch.round);
        let old = self
            .epochs
            .iter()
            .take_while(|epoch| newest.wrapping_sub(epoch.round) >= KEPT_ROUNDS);
        let spare = old
            .count()
            .min(self.epochs.len().saturating_sub(KEPT_EPOCHS));
        // Until most links have repeated, a flight may still hold a clock's rate error.
        let repeated = self.links.all.iter().filter(|link| link.is_repeated());
        let rates_are_known = self.past.used > 0 || 2 * repeated.count() > self.links.all.len();
        let excess = self.epochs.len().saturating_sub(MOST_EPOCHS);
        excess.max(if rates_are_known { spare } else { 0 })
    }

    fn carry_states(&mut self, gone: usize) {
        let width = self.columns.len();
        let dt_s = self.epochs[gone].clock_s - self.epochs[gone - 1].clock_s;
        for column in 0..width {
            let at = gone * width + column;
            if !matches!(self.knots[at].transition, Transition::Start(_)) {
                let carried = self.normal.chains.filtered[at - width].advanced(dt_s);
                let covariance = carried.plus(self.transition_covariance(at, column, dt_s));
                let state = self.states[at];
                self.knots[at].transition = Transition::Start(ClockEstimate { state, covariance });
            }
        }
        self.states.drain(..gone * width);
        self.knots.drain(..gone * width);
        self.normal.chains.filtered.drain(..gone * width);
    }

    fn drop_unused_slots(&mut self) {
        let mut is_used = vec![false; self.slots.len()];
        for slot in self.links.all.iter().filter_map(|link| link.slot) {
            is_used[slot as usize] = true;
        }
        if !is_used.contains(&false) {
            return;
        }
        for reception in &self.receptions {
            is_used[reception.slot as usize] = true;
        }
        let mut numbers = Vec::new();
        for (slot, is_used) in std::mem::take(&mut self.slots).into_iter().zip(is_used) {
            numbers.push(self.slots.len() as u32);
            self.slots.extend(is_used.then_some(slot));
        }
        let of_receptions = self
            .receptions
            .iter_mut()
            .map(|reception| &mut reception.slot);
        for slot in of_receptions.chain(self.links.all.iter_mut().flat_map(|link| &mut link.slot)) {
            *slot = numbers[*slot as usize];
        }
    }
}
