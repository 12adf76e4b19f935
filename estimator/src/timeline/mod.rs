//! Puts raw stamps on one coarse network time.
//!
//! The stamps of one message are all taken within microseconds. So each node that was heard before
//! predicts the message's time from its own counter, and the majority is right. That counts wraps,
//! and exposes restarts and shared ids. What comes out for each stamp is its *departure*: how far
//! the node's counter has run ahead of network time, in metres. It is computed in whole ticks.

mod track;
mod width;
mod wraps;

use std::ops::Range;

use chronoloc_api::Round;
use jiff::Timestamp;

use crate::{
    Error,
    roster::Roster,
    ticks::{Counter, Span, Stamp},
};
pub(crate) use track::NodeTimeline;
use track::Vote;
pub(crate) use width::WidthCheck;
use wraps::WrapCounter;

/// A contested vote with no second stands only this close to the expected time.
const LONE_VOTE_S: f64 = 0.5;
/// A round this much older than the newest is late, and one this much older is not even placed.
const LATE_S: f64 = 1.0;
const BYGONE_S: f64 = 10.0;

/// A stamp on network time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reading {
    pub node: u32,
    /// Counts the node's unbroken runs. Departures of different segments are unrelated.
    pub segment: u32,
    pub departure_m: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct TimedMessage {
    pub time_s: f64,
    pub round: u64,
    pub sender: usize,
    pub tx: Option<Reading>,
    pub receptions: Range<usize>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct TimedMessages {
    pub messages: Vec<TimedMessage>,
    pub receptions: Vec<Reading>,
}

impl TimedMessages {
    pub fn clear(&mut self) {
        self.messages.clear();
        self.receptions.clear();
    }

    pub fn sort(&mut self) {
        self.messages.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Timeline {
    pub counter: Counter,
    pub nodes: Vec<NodeTimeline>,
    /// Receptions that fit no known clock.
    pub dropped: u64,
    /// The newest network time met, in ticks and in seconds.
    newest: (Stamp, f64),
    wraps: WrapCounter,
    islands: u32,
    rounds: u64,
    /// The round in hand: its stamps, the sender's first, and each message's share of them.
    stamps: Vec<(usize, Stamp)>,
    waiting: Vec<Waiting>,
    votes: Vec<Vote>,
}

#[derive(Clone, Debug)]
struct Waiting {
    sender: usize,
    has_tx: bool,
    stamps: Range<usize>,
}

impl Timeline {
    pub fn new(counter: Counter) -> Self {
        Self {
            counter,
            nodes: Vec::new(),
            dropped: 0,
            newest: (Stamp(0), 0.0),
            wraps: WrapCounter::default(),
            islands: 0,
            rounds: 0,
            stamps: Vec::new(),
            waiting: Vec::new(),
            votes: Vec::new(),
        }
    }

    pub fn now_s(&self) -> f64 {
        self.newest.1
    }

    /// The node's counter at network time `time_s`, were its departure zero.
    pub fn nominal_reading(&self, node: usize, time_s: f64) -> Option<Stamp> {
        let time = self
            .newest
            .0
            .plus(self.counter.span(time_s - self.newest.1));
        self.nodes.get(node)?.nominal_reading(time)
    }

    /// Appends the round's messages to `out`. Returns whether it came late.
    pub fn place(
        &mut self,
        round: &Round,
        gateway_time: Option<Timestamp>,
        roster: &mut Roster,
        out: &mut TimedMessages,
    ) -> Result<bool, Error> {
        let numbered = self.number_stamps(round, roster);
        self.nodes.resize_with(roster.len(), NodeTimeline::default);
        numbered?;
        self.rounds += 1;
        let Some(mut expected) = self.expect(gateway_time) else {
            return Ok(true);
        };
        let (mut waiting, newest) = (std::mem::take(&mut self.waiting), self.newest.0);
        let mut first = true;
        // A message among strangers waits, since a later one may introduce them.
        let mut may_found_island = false;
        while !waiting.is_empty() {
            let before = waiting.len();
            waiting.retain(|message| {
                let Some((time, island)) = self.elect(message, expected, may_found_island) else {
                    return true;
                };
                if std::mem::take(&mut first) {
                    let stamps = &self.stamps[message.stamps.clone()];
                    self.wraps.learn(self.counter, gateway_time, time, stamps);
                }
                self.record(message, time, island, out);
                (expected, may_found_island) = (time, false);
                false
            });
            may_found_island = waiting.len() == before;
        }
        self.waiting = waiting;
        Ok(self.counter.seconds(newest.since(expected)) > LATE_S)
    }

    /// About when the round in hand began, unless that is too long ago to place it.
    fn expect(&mut self, gateway_time: Option<Timestamp>) -> Option<Stamp> {
        let (counter, newest) = (self.counter, self.newest.0);
        let first = self.waiting.first();
        let probe = first.map_or(&[][..], |first| &self.stamps[first.stamps.clone()]);
        let expected = self.wraps.expect(counter, gateway_time, newest, probe);
        let (Ok(time) | Err(time)) = expected;
        let late_s = counter.seconds(newest.since(time));
        if late_s > if expected.is_ok() { BYGONE_S } else { LATE_S } {
            return None;
        }
        if expected.is_ok() {
            return Some(time);
        }
        // A miscounted wrap would shift each clock by its own drift over it, which is kilometres.
        // So all are measured anew, from a time that the votes cannot take back past the newest.
        self.nodes.iter_mut().for_each(NodeTimeline::break_off);
        self.wraps.forget_drifts();
        let earliest_s = 0.5 * counter.wrap_s().min(2.0 * BYGONE_S) + 0.1;
        Some(time.plus(counter.span((late_s + earliest_s).max(0.0))))
    }

    fn number_stamps(&mut self, round: &Round, roster: &mut Roster) -> Result<(), Error> {
        self.stamps.clear();
        self.waiting.clear();
        for message in &round.messages {
            let (sender, start) = (roster.number(&message.sender)?, self.stamps.len());
            self.stamps.extend(message.tx.map(|tx| (sender, Stamp(tx))));
            for reception in &message.receptions {
                self.stamps
                    .push((roster.number(&reception.receiver)?, Stamp(reception.rx)));
            }
            if !message.receptions.is_empty() {
                let stamps = start..self.stamps.len();
                self.waiting.push(Waiting {
                    sender,
                    has_tx: message.tx.is_some(),
                    stamps,
                });
            }
        }
        Ok(())
    }

    /// The message's time and island, by majority. An island is a set of nodes on one time scale;
    /// where two meet, the older one's scale is kept.
    fn elect(
        &mut self,
        message: &Waiting,
        expected: Stamp,
        may_found: bool,
    ) -> Option<(Stamp, u32)> {
        self.votes.clear();
        for &(node, stamp) in &self.stamps[message.stamps.clone()] {
            self.votes
                .extend(self.nodes[node].votes(self.counter, node, stamp, expected));
        }
        let Some(island) = self.votes.iter().map(|vote| vote.island).min() else {
            self.islands += u32::from(may_found);
            return may_found.then_some((expected, self.islands));
        };
        self.votes.retain(|vote| vote.island == island);
        let votes = &mut self.votes;
        let middle = votes.len() / 2;
        let median = *votes.select_nth_unstable_by_key(middle, |vote| vote.lead).1;
        let support = |vote: &Vote| votes.iter().filter(|other| other.agrees_with(vote)).count();
        if 2 * support(&median) > votes.len() {
            return Some((expected.plus(median.lead), island));
        }
        let best = votes.iter().take(64).min_by_key(|vote| {
            (
                usize::MAX - support(vote),
                vote.disputes,
                vote.lead.0.unsigned_abs(),
            )
        })?;
        if support(best) > 1 {
            return Some((expected.plus(best.lead), island));
        }
        self.nodes[best.node].note_dispute();
        let plausible = self.counter.seconds(best.lead).abs() < LONE_VOTE_S;
        Some((
            expected.plus(if plausible { best.lead } else { Span(0) }),
            island,
        ))
    }

    fn record(&mut self, message: &Waiting, time: Stamp, island: u32, out: &mut TimedMessages) {
        let time_s = self.newest.1 + self.counter.seconds(time.since(self.newest.0));
        if time_s > self.newest.1 {
            self.newest = (time, time_s);
        }
        let at = track::Moment {
            time,
            time_s,
            island,
        };
        let mut stamps = self.stamps[message.stamps.clone()].iter();
        let mut read =
            |&(node, stamp): &(usize, Stamp)| self.nodes[node].read(self.counter, node, stamp, at);
        let tx = if message.has_tx {
            stamps.next().and_then(&mut read)
        } else {
            None
        };
        let (start, offered) = (out.receptions.len(), stamps.len());
        out.receptions.extend(stamps.filter_map(read));
        if message.has_tx && tx.is_none() {
            out.receptions.truncate(start);
        }
        let receptions = start..out.receptions.len();
        self.dropped += (offered - receptions.len()) as u64;
        if receptions.len() == offered {
            for &(node, _) in &self.stamps[message.stamps.clone()] {
                self.nodes[node].note_agreement();
            }
        }
        self.nodes[message.sender].note_heard(time_s);
        if !receptions.is_empty() {
            let (round, sender) = (self.rounds, message.sender);
            out.messages.push(TimedMessage {
                time_s,
                round,
                sender,
                tx,
                receptions,
            });
        }
    }
}
