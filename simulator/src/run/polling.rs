//! Tags that range to one board at a time.

use chronoloc_api::{LIGHT_M_PER_S, Message, Range};

use super::Simulation;
use crate::{Exchange, Role, Schedule, distance_m};

/// Each exchange is given this many slots, whatever it uses.
const SLOTS: f64 = 3.0;

impl Simulation {
    /// This round's pairs, each with the board that polls first: those that report a range, and
    /// those that report stamps.
    pub(super) fn polls(&mut self) -> (Vec<[usize; 2]>, Vec<[usize; 2]>) {
        let is_polling = self.scene.schedule == Schedule::Polling;
        let is_ranger = |board: &crate::Board| board.role == Role::Ranger;
        if !is_polling && !self.scene.boards.iter().any(is_ranger) {
            return Default::default();
        }
        let (polling, boards, mut pairs) = (self.scene.polling, &self.scene.boards, self.pairs());
        let has_ranger = |pair: &[usize; 2]| pair.iter().any(|&board| is_ranger(&boards[board]));
        pairs.retain(|pair| is_polling || has_ranger(pair));
        if let Some(count) = polling.per_round.filter(|&count| count < pairs.len()) {
            let first = (self.rounds - 1) as usize * count % pairs.len();
            pairs.rotate_left(first);
            pairs.truncate(count);
        }
        pairs.retain(|_| self.rng.f64() >= polling.lost);
        pairs
            .into_iter()
            .partition(|pair| polling.exchange == Exchange::Range || has_ranger(pair))
    }

    fn pairs(&self) -> Vec<[usize; 2]> {
        let (polling, boards) = (self.scene.polling, &self.scene.boards);
        let (tags, anchors): (Vec<_>, Vec<_>) = (0..boards.len())
            .filter(|&board| self.states[board].is_on)
            .filter(|&board| matches!(boards[board].role, Role::Full | Role::Ranger))
            .partition(|&board| boards[board].moves());
        let (positions, mut pairs) = (self.positions(), Vec::new());
        for &tag in &tags {
            let mut polled = anchors.clone();
            if let Some(count) = polling.nearest.filter(|&count| count < anchors.len()) {
                let away_m = |anchor: &usize| distance_m(positions[tag], positions[*anchor]);
                polled.select_nth_unstable_by(count, |a, b| away_m(a).total_cmp(&away_m(b)));
                polled.truncate(count);
                polled.sort_unstable();
            }
            pairs.extend(polled.into_iter().map(|anchor| [tag, anchor]));
        }
        for (group, is_linked) in [(tags, polling.tag_links), (anchors, polling.anchor_links)] {
            for (index, &a) in group.iter().enumerate().filter(|_| is_linked) {
                pairs.extend(group[index + 1..].iter().map(|&b| [a, b]));
            }
        }
        pairs
    }

    pub(super) fn range(&mut self, [a, b]: [usize; 2]) -> Option<Range> {
        let m = self.flight_s(a, b)? * LIGHT_M_PER_S;
        let [a, b] = [a, b].map(|board| self.scene.boards[board].id.clone());
        Some(Range::new(a, b, m))
    }

    /// Plays each pair's exchange. It ends at the first message that is not heard.
    pub(super) fn exchanges(&mut self, pairs: &[[usize; 2]]) -> Vec<Message> {
        let (start_s, slot_s) = (self.time_s, self.slot_s(SLOTS * pairs.len() as f64));
        let mut audience: Vec<usize> = (0..self.states.len())
            .filter(|&board| self.scene.boards[board].role == Role::Listener)
            .collect();
        audience.insert(0, 0);
        let mut messages = Vec::new();
        for (turn, &[tag, other]) in pairs.iter().enumerate() {
            for &(slot, is_from_tag) in self.scene.polling.exchange.messages() {
                let (sender, receiver) = if is_from_tag {
                    (tag, other)
                } else {
                    (other, tag)
                };
                self.time_s = start_s + (SLOTS * turn as f64 + slot) * slot_s;
                audience[0] = receiver;
                let message = self.send(sender, audience.iter().copied(), slot > 0.0);
                let first = message.receptions.first();
                let is_heard = first.is_some_and(|r| r.receiver == self.scene.boards[receiver].id);
                messages.push(message);
                if !is_heard {
                    break;
                }
            }
        }
        messages
    }
}
