//! Takes timed messages into the window, and hands on the pseudoranges of moving nodes.

use chronoloc_api::LIGHT_M_PER_S;

use super::links::Heard;
use super::window::{
    Column, Epoch, Knot, Reception, Slot, Transition, Transmission, UNKNOWN_CLOCK, Window,
};
use crate::{
    model::advance,
    observations::{LinkKind, Measurement, Scheme},
    params::{EPOCH_S, MOST_CLOCK_VARIANCE, WANDER_FLOOR},
    site::Site,
    timebase::{Reading, TimedMessage, TimedRange},
};

/// A pseudorange that still holds its still peer's clock.
#[derive(Clone, Copy, Debug)]
pub(super) struct PendingPseudorange {
    message: usize,
    peer_column: usize,
    measurement: Measurement,
}

impl Window {
    pub fn make_room(&mut self, nodes: usize) {
        self.column_of.resize(nodes, None);
        self.links.make_room(nodes);
        self.tied.grow(nodes);
    }

    pub fn insert_range(&mut self, range: &TimedRange, memory: f64) {
        let (number, _) = self
            .links
            .find(range.ends, LinkKind::Ranged, self.noise.sigma_m());
        match self.links.all[number].add_range(range, memory) {
            true => self.past.used += 1,
            false => self.past.gated += 1,
        }
    }

    /// Takes in an epoch's worth of `messages`, which are in order of time. Returns the rest.
    /// `is_answered` marks the receptions that two-way exchanges take care of.
    pub fn insert_epoch<'a>(
        &mut self,
        messages: &'a [TimedMessage],
        readings: &[Reading],
        is_answered: &[bool],
        site: &Site,
    ) -> &'a [TimedMessage] {
        let count = messages
            .partition_point(|m| m.time_s - messages[0].time_s <= EPOCH_S)
            .max(1);
        let (mut kept, last_s) = (Vec::new(), messages[count - 1].time_s);
        for message in &messages[..count] {
            kept.clear();
            for at in message.receptions.clone() {
                let is_sound =
                    readings[at].is_followed && message.tx.is_none_or(|tx| tx.is_followed);
                let is_open = !is_answered.get(at).is_some_and(|&answered| answered);
                self.past.gated += u64::from(is_open && !is_sound);
                if is_open && is_sound && self.is_of_use(message, readings[at].node.into(), site) {
                    kept.push(readings[at]);
                }
            }
            // Without a `tx`, a lone reception says nothing.
            if kept.len() > usize::from(message.tx.is_none())
                && let Some(epoch) = self.epoch_for(message, last_s)
            {
                self.insert_message(message, &kept, epoch, site);
            }
        }
        self.free_jumped_clocks();
        &messages[count..]
    }

    /// A pseudorange needs a still end whose clock still links synchronise.
    fn is_of_use(&self, message: &TimedMessage, receiver: usize, site: &Site) -> bool {
        match [message.sender, receiver].map(|node| site.is_mobile(node)) {
            [false, false] => message.sender != receiver,
            [false, true] => message.tx.is_some() && self.column_of[message.sender].is_some(),
            [true, false] => self.column_of[receiver].is_some(),
            [true, true] => false,
        }
    }

    fn epoch_for(&mut self, message: &TimedMessage, last_s: f64) -> Option<usize> {
        let is_near = |epoch: &Epoch| (message.time_s - epoch.network_s).abs() <= 0.501 * EPOCH_S;
        let network_s = 0.5 * (message.time_s + last_s);
        let clock_s = network_s + self.lag_s;
        if let Some(last) = self.epochs.last() {
            if is_near(last) || message.time_s < last.network_s {
                return self.epochs.iter().rposition(is_near);
            }
            let (width, end) = (self.columns.len(), self.states.len());
            for at in end - width..end {
                self.states
                    .push(advance(self.states[at], clock_s - last.clock_s));
            }
            self.knots.resize(end + width, Knot::UNHEARD);
        }
        self.epochs.push(Epoch {
            clock_s,
            network_s,
            round: message.round,
        });
        Some(self.epochs.len() - 1)
    }

    fn insert_message(
        &mut self,
        message: &TimedMessage,
        readings: &[Reading],
        epoch: usize,
        site: &Site,
    ) {
        let sender_moves = site.is_mobile(message.sender);
        let still_tx = message.tx.filter(|_| !sender_moves);
        let sender = still_tx.and_then(|tx| self.enter(tx, epoch));
        if still_tx.is_some() && sender.is_none() {
            return;
        }
        let (start, mut timing) = (self.receptions.len(), sender.zip(still_tx));
        for &reading in readings {
            if site.is_mobile(reading.node.into()) {
                self.defer(
                    message,
                    reading,
                    Scheme::Received,
                    sender.unwrap_or_default(),
                );
                continue;
            }
            let Some(column) = self.enter(reading, epoch) else {
                continue;
            };
            timing.get_or_insert((column, reading));
            match (sender_moves, message.tx) {
                (false, _) => self.insert_reception(message, reading, sender, column),
                (true, Some(_)) => self.defer(message, reading, Scheme::Sent, column),
                (true, None) => self.defer(message, reading, Scheme::Blinked, column),
            }
        }
        let Some((timing_column, stamp)) = timing else {
            return;
        };
        self.links.sent[message.sender] += u64::from(self.receptions.len() > start);
        self.messages.push(Transmission {
            epoch,
            sender,
            dt_s: message.time_s + self.lag_s - self.epochs[epoch].clock_s,
            network_s: message.time_s,
            timing_column,
            timing_departure_m: stamp.departure_m,
            receptions: start..self.receptions.len(),
        });
    }

    /// Keeps a reception of a moving node until the still end's clock has been fitted.
    fn defer(
        &mut self,
        message: &TimedMessage,
        reading: Reading,
        scheme: Scheme,
        peer_column: usize,
    ) {
        let (ends, segment) = match scheme {
            Scheme::Received => ([reading.node.into(), message.sender], reading.segment),
            _ => (
                [message.sender, reading.node.into()],
                message.tx.map_or(0, |tx| tx.segment),
            ),
        };
        let range = Measurement::range(
            ends,
            message.round,
            message.time_s,
            gain_m(message, reading),
        );
        self.pending.push(PendingPseudorange {
            message: self.messages.len(),
            peer_column,
            measurement: Measurement {
                scheme,
                segment: segment as u16,
                ..range
            },
        });
    }

    fn insert_reception(
        &mut self,
        message: &TimedMessage,
        reading: Reading,
        sender: Option<usize>,
        column: usize,
    ) {
        let (ends, gain_m) = (
            [message.sender, reading.node.into()],
            gain_m(message, reading),
        );
        let kind = if message.tx.is_some() {
            LinkKind::Stamped
        } else {
            LinkKind::Blink
        };
        let (number, way) = self.links.find(ends, kind, self.noise.sigma_m());
        let link = &mut self.links.all[number];
        let Some(heard) = link.hear(way, message.time_s, gain_m) else {
            self.repeats += 1;
            return;
        };
        for column in sender
            .filter(|_| heard != Heard::Unforeseen)
            .into_iter()
            .flat_map(|sender| [sender, column])
        {
            let votes = &mut self.columns[column].jumps;
            (votes.all, votes.rejected) = (
                votes.all + 1,
                votes.rejected + u32::from(heard == Heard::Jumped),
            );
        }
        let slot = *link.slot.get_or_insert(self.slots.len() as u32);
        if slot as usize == self.slots.len() {
            self.slots.push(Slot {
                link: number,
                lengths_m: [0.0; 2],
            });
        }
        let weight = link.noise_m.powi(-2) as f32;
        self.receptions.push(Reception {
            gain_m,
            weight,
            slot,
            column: column as u16,
            way: way as u8,
        });
        let is_newly_two_way = link.ways[way].heard == 1 && link.ways[1 - way].heard > 0;
        if is_newly_two_way && self.tied.join(ends[0], ends[1]) && self.past.used > 0 {
            self.release_offsets();
        }
    }

    /// Two groups of clocks have just been tied. Their one-way lengths held an arbitrary offset,
    /// which must now give way.
    fn release_offsets(&mut self) {
        for link in &mut self.links.all {
            if link.kind != LinkKind::Ranged && link.ways.iter().any(|way| way.past.count == 0.0) {
                link.reset();
            }
        }
        for knot in &mut self.knots[..self.columns.len()] {
            if let Transition::Start(prior) = &mut knot.transition {
                prior.covariance.offset = prior.covariance.offset.max(UNKNOWN_CLOCK.offset);
            }
        }
    }

    /// The column of the reading's node, unless that epoch belongs to another of its segments.
    fn enter(&mut self, reading: Reading, epoch: usize) -> Option<usize> {
        let node = usize::from(reading.node);
        let column = self.column_of[node].map_or_else(|| self.add_column(node), usize::from);
        let at = epoch * self.columns.len() + column;
        if let Some(segment) = self.knots[at].segment {
            return (segment == reading.segment).then_some(column);
        }
        if self.columns[column].segment != Some(reading.segment) {
            if epoch + 1 < self.epochs.len() {
                return None;
            }
            self.states[at] = [reading.departure_m - self.lag_s * LIGHT_M_PER_S, 0.0];
            self.knots[at].transition = Transition::unknown(self.states[at]);
            if self.columns[column]
                .segment
                .replace(reading.segment)
                .is_some()
            {
                self.links.drop_unrepeated(node);
            }
            self.is_cold = true;
        }
        self.knots[at].segment = Some(reading.segment);
        Some(column)
    }

    fn add_column(&mut self, node: usize) -> usize {
        let column = self.columns.len();
        for epoch in (0..self.epochs.len()).rev() {
            self.states.insert((epoch + 1) * column, [0.0; 2]);
            self.knots.insert((epoch + 1) * column, Knot::UNHEARD);
        }
        self.knots[column].transition = Transition::unknown([0.0; 2]);
        self.columns.push(Column {
            node,
            segment: None,
            wander: WANDER_FLOOR,
            jumps: Default::default(),
        });
        self.column_of[node] = Some(column as u16);
        column
    }

    /// Hands on the pseudoranges since the last call. Call it between a fit and marginalising.
    pub fn take_pseudoranges(&mut self, out: &mut Vec<Measurement>) {
        for pending in self.pending.drain(..) {
            let (message, mut measurement) = (&self.messages[pending.message], pending.measurement);
            let at = message.epoch * self.columns.len() + pending.peer_column;
            let peer_m = advance(self.states[at], message.dt_s)[0];
            let variance = self.normal.chains.filtered[at]
                .advanced(message.dt_s)
                .offset;
            measurement.value_m += if measurement.scheme == Scheme::Received {
                peer_m
            } else {
                -peer_m
            };
            measurement.clock_s = self.epochs[message.epoch].clock_s + message.dt_s;
            measurement.variance = variance as f32;
            out.extend((variance < MOST_CLOCK_VARIANCE).then_some(measurement));
        }
    }
}

fn gain_m(message: &TimedMessage, reading: Reading) -> f64 {
    reading.departure_m - message.tx.map_or(0.0, |tx| tx.departure_m)
}
