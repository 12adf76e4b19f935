//! Takes timed messages into the window, and hands on what concerns moving nodes.

use chronoloc_api::LIGHT_M_PER_S;

use super::{
    Clocks, Column, Entry, Epoch, Heard, Knot, LinkKind, Sent, Slot, UNKNOWN_CLOCK, WANDER_FLOOR,
    advance,
};
use crate::{
    roster::Roster,
    timeline::{Reading, TimedMessage},
};

/// Within ±20 ms of its epoch a clock leaves its straight line by about a centimetre at worst.
const EPOCH_S: f64 = 0.042;

/// What a moving node did in a sighting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Heard,
    Sent,
    /// Sent with no `tx`.
    Blinked,
}

/// A reception between a moving node and a still one, with the still node's clock taken out:
/// `value_m` is length + x(t) for a node that heard, and length − x(t) for one that sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    pub time_s: f64,
    pub mover: usize,
    pub peer: usize,
    pub role: Role,
    pub segment: u32,
    pub value_m: f64,
    /// Of the still node's clock.
    pub variance: f64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct PendingSighting {
    message: usize,
    peer_column: usize,
    sighting: Sighting,
}

impl Clocks {
    /// The end of the epoch that the first of `messages`, which are in order of time, would open.
    pub fn epoch_length(messages: &[TimedMessage]) -> usize {
        messages
            .iter()
            .take_while(|m| m.time_s - messages[0].time_s <= EPOCH_S)
            .count()
    }

    /// Takes in messages that are in order of time and at most an epoch apart.
    pub fn insert(&mut self, messages: &[TimedMessage], readings: &[Reading], roster: &Roster) {
        self.column_of.resize(roster.len(), None);
        self.links.sent.resize(roster.len(), 0);
        self.links.has_still.resize(roster.len(), false);
        self.tied.grow(roster.len());
        let last_s = messages.last().map_or(0.0, |message| message.time_s);
        for message in messages {
            let readings = &readings[message.receptions.clone()];
            match self.epoch_for(message, last_s) {
                Some(epoch) => self.insert_message(message, readings, epoch, roster),
                None => self.past.rejected += readings.len() as u64,
            }
        }
    }

    fn epoch_for(&mut self, message: &TimedMessage, last_s: f64) -> Option<usize> {
        let near = |epoch: &Epoch| (message.time_s - epoch.coarse_s).abs() <= 0.501 * EPOCH_S;
        if self
            .epochs
            .last()
            .is_some_and(|last| near(last) || message.time_s < last.coarse_s)
        {
            return self.epochs.iter().rposition(near);
        }
        let coarse_s = 0.5 * (message.time_s + last_s);
        let time_s = coarse_s + self.lag_s;
        let (width, end) = (self.columns.len(), self.states.len());
        if let Some(last) = self.epochs.last() {
            let dt_s = time_s - last.time_s;
            self.states.extend_from_within(end - width..);
            self.states[end..]
                .iter_mut()
                .for_each(|state| *state = advance(*state, dt_s));
            self.knots.resize(
                end + width,
                Knot {
                    entry: Entry::Walk,
                    segment: None,
                },
            );
        }
        self.epochs.push(Epoch {
            time_s,
            coarse_s,
            round: message.round,
        });
        Some(self.epochs.len() - 1)
    }

    fn insert_message(
        &mut self,
        message: &TimedMessage,
        readings: &[Reading],
        epoch: usize,
        roster: &Roster,
    ) {
        let sender_moves = roster.is_mobile(message.sender);
        let still = |reading: &&Reading| !roster.is_mobile(reading.node as usize);
        // A still node with no still neighbour has only the moving ones to set its clock by.
        let lonely = |clocks: &Self, node: usize| !clocks.links.has_still[node];
        let sender_joins = !sender_moves
            || readings
                .iter()
                .filter(still)
                .any(|r| lonely(self, r.node as usize));
        let tx = message.tx.filter(|_| sender_joins);
        let sender = tx.and_then(|tx| self.enter(tx, epoch));
        if tx.is_some() && sender.is_none() {
            return;
        }
        let (start, number) = (self.receptions.len(), self.messages.len());
        let mut timed_by = tx.zip(sender).map(|(tx, column)| Reading {
            node: column as u32,
            ..tx
        });
        let dt_s = message.time_s + self.lag_s - self.epochs[epoch].time_s;
        let tx_m = message.tx.map_or(0.0, |tx| tx.departure_m);
        for reading in readings
            .iter()
            .filter(|reading| reading.node as usize != message.sender)
        {
            let receiver = reading.node as usize;
            let receiver_moves = roster.is_mobile(receiver);
            let gain_m = reading.departure_m - tx_m;
            let kind = match (sender_moves, receiver_moves, sender) {
                (false, false, Some(_)) => Some(LinkKind::Still),
                (false, false, None) => Some(LinkKind::Blink),
                (true, false, Some(_)) if lonely(self, receiver) => Some(LinkKind::Moving),
                (false, true, Some(_)) if lonely(self, message.sender) => Some(LinkKind::Moving),
                _ => None,
            };
            let column = (kind.is_some() || !receiver_moves)
                .then(|| self.enter(*reading, epoch))
                .flatten();
            if let Some(column) = column {
                timed_by.get_or_insert(Reading {
                    node: column as u32,
                    ..*reading
                });
                if let Some(kind) = kind {
                    self.insert_reception(message, reading, kind, column, gain_m);
                }
            }
            let (peer_column, mover, peer, role, segment) =
                match (sender_moves, receiver_moves, message.tx) {
                    (false, true, Some(_)) => (
                        sender,
                        receiver,
                        message.sender,
                        Role::Heard,
                        reading.segment,
                    ),
                    (true, false, Some(tx)) => {
                        (column, message.sender, receiver, Role::Sent, tx.segment)
                    }
                    (true, false, None) => (column, message.sender, receiver, Role::Blinked, 0),
                    _ => continue,
                };
            let sighting = Sighting {
                time_s: 0.0,
                mover,
                peer,
                role,
                segment,
                value_m: gain_m,
                variance: 0.0,
            };
            self.pending
                .extend(peer_column.map(|peer_column| PendingSighting {
                    message: number,
                    peer_column,
                    sighting,
                }));
        }
        if let Some(timed_by) = timed_by {
            let receptions = start..self.receptions.len();
            self.links.sent[message.sender] += u64::from(!receptions.is_empty());
            self.messages.push(Sent {
                epoch,
                sender,
                dt_s,
                coarse_s: message.time_s,
                timed_by,
                receptions,
            });
        }
    }

    fn insert_reception(
        &mut self,
        message: &TimedMessage,
        reading: &Reading,
        kind: LinkKind,
        column: usize,
        gain_m: f64,
    ) {
        let ends = (message.sender, reading.node as usize);
        let (number, way) = self.links.find(ends, kind, self.noise.sigma_m());
        let link = &mut self.links.all[number];
        let answered = link.ways[1 - way].latest;
        let this = &mut link.ways[way];
        // Two reports of one message differ only by the timeline's roughness, and by rounding.
        let previous_s = this.latest.map_or(f64::MIN, |(time_s, _)| time_s);
        let repeated = this.latest.is_some_and(|(time_s, then_m)| {
            message.time_s < time_s + 1e-3 && (then_m - gain_m).abs() < 1e-4
        });
        if repeated || message.time_s <= previous_s {
            return;
        }
        if let Some((asked_s, _)) = answered.filter(|&(asked_s, _)| asked_s > previous_s) {
            this.reply_s
                .add((message.time_s - asked_s).clamp(0.0, 10.0));
        }
        this.latest = Some((message.time_s, gain_m));
        this.heard += 1;
        let newly_two_way = this.heard == 1 && answered.is_some();
        link.slot
            .take_if(|_| kind == LinkKind::Moving && link.slot_round != message.round);
        let slot = *link.slot.get_or_insert_with(|| {
            self.slots.push(Slot {
                link: number,
                lengths_m: [0.0; 2],
            });
            self.slots.len() as u32 - 1
        });
        link.slot_round = message.round;
        let weight = link.noise_m.powi(-2) as f32;
        self.receptions.push(Heard {
            gain_m,
            weight,
            slot,
            column: column as u16,
            way: way as u8,
        });
        if newly_two_way && self.tied.join(ends.0, ends.1) && self.past.used > 0 {
            self.release_offsets();
        }
    }

    /// Two groups of clocks have just been tied. Their one-way lengths held an arbitrary offset,
    /// which must now give way.
    fn release_offsets(&mut self) {
        for link in &mut self.links.all {
            if link.ways.iter().any(|way| way.past.count == 0.0) {
                link.forget();
            }
        }
        for knot in &mut self.knots[..self.columns.len()] {
            if let Entry::Start { covariance, .. } = &mut knot.entry {
                covariance.offset = covariance.offset.max(UNKNOWN_CLOCK.offset);
            }
        }
    }

    /// The column of the reading's node, unless that epoch belongs to another of its segments.
    fn enter(&mut self, reading: Reading, epoch: usize) -> Option<usize> {
        let node = reading.node as usize;
        let column = match self.column_of[node] {
            Some(column) => usize::from(column),
            None => self.add_column(node),
        };
        let width = self.columns.len();
        let knot = &mut self.knots[epoch * width + column];
        if let Some(segment) = knot.segment {
            return (segment == reading.segment).then_some(column);
        }
        let is_newest = epoch + 1 == self.epochs.len();
        if self.columns[column].segment != Some(reading.segment) {
            if !is_newest {
                return None;
            }
            let mean = [reading.departure_m - self.lag_s * LIGHT_M_PER_S, 0.0];
            knot.entry = Entry::Start {
                mean,
                covariance: UNKNOWN_CLOCK,
            };
            self.states[epoch * width + column] = mean;
            if self.columns[column]
                .segment
                .replace(reading.segment)
                .is_some()
            {
                self.links.drop_unrepeated(node);
            }
            self.cold = true;
        }
        knot.segment = Some(reading.segment);
        Some(column)
    }

    fn add_column(&mut self, node: usize) -> usize {
        let column = self.columns.len();
        let start = Entry::Start {
            mean: [0.0; 2],
            covariance: UNKNOWN_CLOCK,
        };
        for epoch in (0..self.epochs.len()).rev() {
            let (at, entry) = (
                (epoch + 1) * column,
                if epoch == 0 { start } else { Entry::Walk },
            );
            self.states.insert(at, [0.0; 2]);
            self.knots.insert(
                at,
                Knot {
                    entry,
                    segment: None,
                },
            );
        }
        self.columns.push(Column {
            node,
            segment: None,
            wander: WANDER_FLOOR,
        });
        self.column_of[node] = Some(column as u16);
        column
    }

    /// The sightings taken in since the last call, in order. Call it between a fit and a slide.
    pub fn take_sightings(&mut self, mut take: impl FnMut(Sighting)) {
        for PendingSighting {
            message,
            peer_column,
            mut sighting,
        } in self.pending.drain(..)
        {
            let message = &self.messages[message];
            let at = message.epoch * self.columns.len() + peer_column;
            let peer_m = advance(self.states[at], message.dt_s)[0];
            sighting.value_m += if sighting.role == Role::Heard {
                peer_m
            } else {
                -peer_m
            };
            sighting.time_s = self.epochs[message.epoch].time_s + message.dt_s;
            sighting.variance = self.normal.chains.filtered[at]
                .advanced(message.dt_s)
                .offset;
            take(sighting);
        }
    }
}
