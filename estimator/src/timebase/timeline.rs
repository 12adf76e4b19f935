//! Gives each message a coarse network time, by majority vote.
//!
//! The stamps of one message are all taken within microseconds. So each node that was heard before
//! predicts the message's time from its own counter, and the majority is right. That counts wraps,
//! and exposes restarts and shared ids. What comes out for each stamp is its *departure*: how far
//! the node's counter has run ahead of network time, in metres. It is computed in whole ticks.

use std::{collections::VecDeque, ops::Range};

use chronoloc_api::Round;
use jiff::Timestamp;

use super::{
    stamps::{Sender, StampCheck},
    unwrap::{Moment, Unwrapper, Vote},
    wraps::{Expected, NodeStamp, WrapCounter},
};
use crate::{
    Error,
    observations::NodeObservation,
    params::{BYGONE_S, LATE_S, UNDATED_INTERVAL_S},
    site::Site,
    ticks::{Counter, Span, Stamp},
};

/// Rounds of ranges among which a repeat is looked for.
const REMEMBERED_ROUNDS: usize = 32;

/// A stamp on network time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reading {
    pub stamp: Stamp,
    pub departure_m: f64,
    /// Numbers the counter's unbroken runs. Departures of different segments are unrelated.
    pub segment: u32,
    pub node: u16,
    /// Whether the stamp fits the counter that is followed under this id.
    pub is_followed: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct TimedMessage {
    pub time_s: f64,
    pub round: u32,
    pub sender: usize,
    pub tx: Option<Reading>,
    pub receptions: Range<usize>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct TimedRange {
    pub time_s: f64,
    pub round: u32,
    pub ends: [usize; 2],
    pub range_m: f64,
}

/// The contents of some rounds, on network time.
#[derive(Clone, Debug, Default)]
pub(crate) struct Timed {
    pub messages: Vec<TimedMessage>,
    pub receptions: Vec<Reading>,
    pub ranges: Vec<TimedRange>,
}

impl Timed {
    pub fn clear(&mut self) {
        self.messages.clear();
        self.receptions.clear();
        self.ranges.clear();
    }
}

/// A message of the round in hand. Its stamps begin with the sender's, if it gave one.
#[derive(Clone, Debug)]
struct Pending {
    sender: usize,
    has_tx: bool,
    stamps: Range<usize>,
}

#[derive(Clone, Debug)]
pub(crate) struct Timeline {
    counter: Counter,
    nodes: Vec<Unwrapper>,
    /// The newest network time met, in ticks and in seconds.
    newest: Stamp,
    now_s: f64,
    wraps: WrapCounter,
    /// An island is a set of nodes on one time scale.
    islands: u32,
    round: u32,
    /// The gateway time and a checksum of the latest rounds of ranges.
    recent_ranges: VecDeque<(Timestamp, u64)>,
    /// Receptions and ranges given, repeated rounds of ranges aside.
    given: u64,
    stamps: Vec<NodeStamp>,
    votes: Vec<Vote>,
}

impl Timeline {
    pub fn new(counter: Counter) -> Self {
        Self {
            counter,
            nodes: Vec::new(),
            newest: Stamp(0),
            now_s: 0.0,
            wraps: WrapCounter::default(),
            islands: 0,
            round: 0,
            recent_ranges: VecDeque::new(),
            given: 0,
            stamps: Vec::new(),
            votes: Vec::new(),
        }
    }

    pub fn counter(&self) -> Counter {
        self.counter
    }

    pub fn now_s(&self) -> f64 {
        self.now_s
    }

    pub fn given(&self) -> u64 {
        self.given
    }

    pub fn has_late_times(&self) -> bool {
        self.wraps.has_late_times()
    }

    /// What the node's counter has done. Its `origin` is for network time `time_s`.
    pub fn observe(&self, node: usize, time_s: f64) -> NodeObservation {
        let time = self.newest.plus(self.counter.span(time_s - self.now_s));
        let unwrapper = self.nodes.get(node);
        unwrapper.map_or_else(NodeObservation::default, |own| own.observe(time))
    }

    /// Appends the round's contents to `out`. `time` stands in for its own. Returns whether it came
    /// late.
    pub fn place(
        &mut self,
        round: &Round,
        time: Option<Timestamp>,
        site: &mut Site,
        check: &mut StampCheck,
        out: &mut Timed,
    ) -> Result<bool, Error> {
        self.round = self.round.wrapping_add(1);
        let first_range = out.ranges.len();
        let numbered = self.number(round, site, check, out);
        self.nodes.resize_with(site.len(), Unwrapper::default);
        let pending = numbered.inspect_err(|_| out.ranges.truncate(first_range))?;
        if self.repeats_ranges(time, &out.ranges[first_range..]) {
            out.ranges.truncate(first_range);
        }
        let receptions = round.messages.iter().map(|m| m.receptions.len());
        self.given += (receptions.sum::<usize>() + out.ranges.len() - first_range) as u64;
        let newest = self.newest;
        let Some(mut start) = self.expect(time, pending.first()) else {
            out.ranges.truncate(first_range);
            return Ok(true);
        };
        if !pending.is_empty() {
            start = self.place_messages(pending, site, time, start, out);
        } else if out.ranges.len() > first_range {
            self.wraps.begin(time, start);
        } else if self.wraps.by_gateway(self.counter, time).is_some() {
            // Nothing was heard, but time has passed, and tracks go stale.
            self.reach(start);
        }
        for range in &mut out.ranges[first_range..] {
            range.time_s = self.reach(start);
            self.nodes[range.ends[0]].note_heard(range.time_s);
            self.nodes[range.ends[1]].note_heard(range.time_s);
        }
        Ok(self.counter.seconds(newest.since(start)) > LATE_S)
    }

    /// Numbers the round's nodes. Its ranges go to `out`, still with no time.
    fn number(
        &mut self,
        round: &Round,
        site: &mut Site,
        check: &mut StampCheck,
        out: &mut Timed,
    ) -> Result<Vec<Pending>, Error> {
        self.stamps.clear();
        let mut pending = Vec::with_capacity(round.messages.len());
        let mut previous = 0..0;
        for message in &round.messages {
            let (sender, start) = (site.number(&message.sender)?, self.stamps.len());
            let is_replying = self.stamps[previous].iter().any(|own| own.node == sender);
            let from = Sender {
                node: sender,
                is_replying,
            };
            let tx = message.tx.and_then(|tx| check.mend_tx(from, tx));
            self.stamps.extend(tx.map(|tx| NodeStamp::new(sender, tx)));
            let mut next = 0;
            for reception in &message.receptions {
                // Receivers mostly come in the order of their numbers, which saves hashing their ids.
                next += usize::from(next == sender);
                let is_next = next < site.len() && *site.id(next) == reception.receiver;
                let receiver = if is_next {
                    next
                } else {
                    site.number(&reception.receiver)?
                };
                next = receiver + 1;
                if let Some(tx) = message.tx {
                    check.observe_flight(
                        from,
                        receiver,
                        [tx, reception.rx],
                        self.round,
                        self.counter,
                    );
                }
                let rx = check.mend_rx(receiver, reception.rx);
                self.stamps
                    .extend(rx.map(|rx| NodeStamp::new(receiver, rx)));
            }
            let (has_tx, stamps) = (tx.is_some(), start..self.stamps.len());
            previous = start + usize::from(has_tx)..stamps.end;
            if stamps.len() > usize::from(has_tx) {
                pending.push(Pending {
                    sender,
                    has_tx,
                    stamps,
                });
            }
        }
        for range in &round.ranges {
            out.ranges.push(TimedRange {
                time_s: 0.0,
                round: self.round,
                ends: [site.number(&range.a)?, site.number(&range.b)?],
                range_m: range.m,
            });
        }
        for (id, coordinates) in &round.positions {
            let node = site.number(id)?;
            site.store_position(node, &coordinates.0);
        }
        Ok(pending)
    }

    fn repeats_ranges(&mut self, time: Option<Timestamp>, ranges: &[TimedRange]) -> bool {
        let Some(time) = time.filter(|_| !ranges.is_empty()) else {
            return false;
        };
        let mut checksum = 0u64;
        for range in ranges {
            let ends = (range.ends[0] as u64) << 16 | range.ends[1] as u64;
            checksum =
                checksum.wrapping_add(range.range_m.to_bits().wrapping_mul(2 * ends + 1) ^ ends);
        }
        let is_repeat = self.recent_ranges.contains(&(time, checksum));
        self.recent_ranges.truncate(REMEMBERED_ROUNDS);
        self.recent_ranges.push_front((time, checksum));
        is_repeat
    }

    /// About when the round in hand began, unless that is too long ago to place it.
    fn expect(
        &mut self,
        gateway_time: Option<Timestamp>,
        first: Option<&Pending>,
    ) -> Option<Stamp> {
        let (counter, newest) = (self.counter, self.newest);
        let Expected { time, is_denied } = match first {
            Some(first) => {
                let probe = &self.stamps[first.stamps.clone()];
                self.wraps.expect(counter, gateway_time, newest, probe)
            }
            None => {
                let next = newest.plus(counter.span(UNDATED_INTERVAL_S));
                let time = self.wraps.by_gateway(counter, gateway_time).unwrap_or(next);
                Expected {
                    time,
                    is_denied: false,
                }
            }
        };
        let late_s = counter.seconds(newest.since(time));
        if !is_denied {
            return (late_s <= BYGONE_S).then_some(time);
        }
        if late_s > LATE_S {
            return None;
        }
        // A miscounted wrap would shift each clock by its own drift over it, which is kilometres.
        // So all begin new segments, from a time that the votes cannot take back past the newest.
        self.nodes.iter_mut().for_each(Unwrapper::break_off);
        self.wraps.forget_drifts();
        let earliest_s = 0.5 * counter.wrap_s().min(2.0 * BYGONE_S) + 0.1;
        Some(time.plus(counter.span((late_s + earliest_s).max(0.0))))
    }

    /// Returns the time of the message placed first.
    fn place_messages(
        &mut self,
        mut pending: Vec<Pending>,
        site: &Site,
        gateway_time: Option<Timestamp>,
        mut expected: Stamp,
        out: &mut Timed,
    ) -> Stamp {
        let (first_message, first_reception) = (out.messages.len(), out.receptions.len());
        let (mut start, mut may_found_island) = (None, false);
        // A message among strangers waits, since a later one may introduce them.
        while !pending.is_empty() {
            let before = pending.len();
            pending.retain(|message| {
                let Some((time, island)) = self.elect(message, site, expected, may_found_island)
                else {
                    return true;
                };
                if start.is_none() {
                    let probe = &self.stamps[message.stamps.clone()];
                    self.wraps.learn(self.counter, gateway_time, time, probe);
                }
                self.record(message, time, island, out);
                (start, expected, may_found_island) = (start.or(Some(time)), time, false);
                false
            });
            may_found_island = pending.len() == before;
        }
        // A counter that restarted is believed only after some stamps. Those then count too.
        let sent = out.messages[first_message..]
            .iter_mut()
            .flat_map(|m| &mut m.tx);
        for reading in sent.chain(&mut out.receptions[first_reception..]) {
            reading.is_followed = reading.is_followed
                || self.nodes[usize::from(reading.node)].follows(reading.segment);
        }
        start.unwrap_or(expected)
    }

    /// The message's time and island. Where two islands meet, the older one's scale is kept.
    fn elect(
        &mut self,
        message: &Pending,
        site: &Site,
        expected: Stamp,
        may_found: bool,
    ) -> Option<(Stamp, u32)> {
        self.votes.clear();
        for &own in &self.stamps[message.stamps.clone()] {
            self.nodes[own.node].vote(
                self.counter,
                own,
                site.is_mobile(own.node),
                expected,
                &mut self.votes,
            );
        }
        let Some(island) = self.votes.iter().map(|vote| vote.island).min() else {
            self.islands += u32::from(may_found);
            return may_found.then_some((expected, self.islands));
        };
        self.votes.retain(|vote| vote.island == island);
        let (winner, support) = Vote::count(&mut self.votes);
        if support > 1 || self.votes.len() == 1 {
            return Some((expected.plus(winner.lead), island));
        }
        self.nodes[winner.node].note_dispute();
        let lead = if winner.is_far { Span(0) } else { winner.lead };
        Some((expected.plus(lead), island))
    }

    /// `time` in seconds. It becomes the newest time if it is.
    fn reach(&mut self, time: Stamp) -> f64 {
        let time_s = self.now_s + self.counter.seconds(time.since(self.newest));
        if time_s > self.now_s {
            (self.newest, self.now_s) = (time, time_s);
        }
        time_s
    }

    fn record(&mut self, message: &Pending, time: Stamp, island: u32, out: &mut Timed) {
        let time_s = self.reach(time);
        let (at, start) = (
            Moment {
                time,
                time_s,
                island,
            },
            out.receptions.len(),
        );
        let stamps = &self.stamps[message.stamps.clone()];
        let (mut tx, mut all_agree) = (None, true);
        for (place, &own) in stamps.iter().enumerate() {
            let reading = self.nodes[own.node].read(self.counter, own, at);
            all_agree &= reading.is_followed;
            if place == 0 && message.has_tx {
                tx = Some(reading);
            } else {
                out.receptions.push(reading);
            }
        }
        for own in stamps.iter().filter(|_| all_agree) {
            self.nodes[own.node].note_agreement();
        }
        self.nodes[message.sender].note_heard(time_s);
        out.messages.push(TimedMessage {
            time_s,
            round: self.round,
            sender: message.sender,
            tx,
            receptions: start..out.receptions.len(),
        });
    }
}
