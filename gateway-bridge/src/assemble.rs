//! Gathers messages into rounds, with a bounded wait for their receptions.
//!
//! A round ends where a sender starts its next cycle, and is released once its last message has
//! waited long enough. A reception that comes later still goes out, as a repeat of its message at
//! the head of the next round. The result depends only on the input and its arrival times, so a
//! recording decodes to the rounds that were sent live.

use std::collections::VecDeque;

use chronoloc_api::{Message, NodeId, Round};
use jiff::{SignedDuration, Timestamp};

use crate::time::{MS, Moment, span_40, ticks_to_ns};

/// The wait for formats whose receptions are reported within a few tens of milliseconds.
pub(crate) const DEFAULT_WAIT_NS: i64 = 100 * MS;
const LONGEST_ROUND_NS: i64 = 500 * MS;
const MAX_ROUND_MESSAGES: usize = 512;
/// Messages and receptions held. Past this, the oldest round goes without its wait.
const MAX_HELD: usize = 12_000;
const MAX_HELD_MESSAGES: usize = 2_048;

/// How a format's messages fall into rounds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// A sender that repeats sooner than this is still in the same round.
    pub cycle_ns: i64,
    /// How long receptions take to be reported.
    pub wait_ns: i64,
}

/// What a format keeps of a message, to add receptions to it later.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    id: u64,
    pub at_ns: i64,
}

struct Held {
    id: u64,
    moment: Moment,
    pace: Pace,
    message: Message,
    /// Messages known to be earlier.
    after: Vec<u64>,
}

/// A message of a released round, with the receptions reported since.
struct Repeat {
    ticket: Ticket,
    reported: Moment,
    message: Message,
}

pub(crate) struct Assembler {
    /// In time order.
    held: VecDeque<Held>,
    repeats: Vec<Repeat>,
    load: usize,
    next_id: u64,
    wait_ns: Option<i64>,
    last_time: Option<Timestamp>,
    released: Vec<Round>,
}

impl Assembler {
    /// `wait_ns` replaces each format's own wait.
    pub fn new(wait_ns: Option<i64>) -> Self {
        Self {
            held: VecDeque::new(),
            repeats: Vec::new(),
            load: 0,
            next_id: 0,
            wait_ns,
            last_time: None,
            released: Vec::new(),
        }
    }

    /// Starts a message.
    pub fn open(&mut self, sender: NodeId, tx: Option<u64>, moment: Moment, pace: Pace) -> Ticket {
        self.advance(moment.at_ns);
        let id = self.next_id;
        self.next_id += 1;
        self.load += 1;
        self.insert(Held {
            id,
            moment,
            pace,
            message: Message::new(sender, tx, Vec::new()),
            after: Vec::new(),
        });
        Ticket {
            id,
            at_ns: moment.at_ns,
        }
    }

    /// The message of `ticket`, to add a stamp that was reported at `now`. If its round has gone,
    /// `repeat` makes the message that stands for it.
    pub fn amend(
        &mut self,
        ticket: Ticket,
        now: Moment,
        repeat: impl FnOnce() -> Message,
    ) -> &mut Message {
        self.load += 1;
        if let Some(index) = self.find(ticket.id) {
            return &mut self.held[index].message;
        }
        let known = self.repeats.iter().rposition(|r| r.ticket.id == ticket.id);
        let index = known.unwrap_or_else(|| {
            self.repeats.push(Repeat {
                ticket,
                reported: now,
                message: repeat(),
            });
            self.repeats.len() - 1
        });
        &mut self.repeats[index].message
    }

    /// Notes that `earlier` was sent before `later`, whichever reached the host first.
    pub fn order(&mut self, earlier: Ticket, later: Ticket) {
        let Some(index) = self.find(later.id) else {
            return;
        };
        if earlier.id == later.id || self.held[index].after.contains(&earlier.id) {
            return;
        }
        self.held[index].after.push(earlier.id);
        // An arrival is only an upper bound on a message's time, so pulling one back is sound.
        // The budget ends the loop that contradictory stamps would make.
        let mut bounds = vec![(earlier.id, self.held[index].moment.at_ns)];
        for _ in 0..256 {
            let Some((id, before_ns)) = bounds.pop() else {
                break;
            };
            let late = self
                .find(id)
                .filter(|&index| self.held[index].moment.at_ns >= before_ns);
            if let Some(mut held) = late.and_then(|index| self.held.remove(index)) {
                held.moment.at_ns = before_ns - 1;
                bounds.extend(held.after.iter().map(|&id| (id, before_ns - 1)));
                self.insert(held);
            }
        }
    }

    /// Passes on a round that a board assembled itself.
    pub fn pass(&mut self, round: Round) {
        self.released.push(round);
    }

    /// Passes on a round of ranges, whose time must differ from the last one's: two that are
    /// alike in all else would be stored as one.
    pub fn pass_in_order(&mut self, mut round: Round) {
        round.time = round.time.map(|time| self.after_last(time));
        self.last_time = round.time;
        self.pass(round);
    }

    /// When the next round is due, if nothing more comes.
    pub fn deadline_ns(&self) -> Option<i64> {
        if self.held.is_empty() {
            let wait_ns = self.wait_ns.unwrap_or(DEFAULT_WAIT_NS);
            return Some(self.repeats.first()?.reported.at_ns.saturating_add(wait_ns));
        }
        Some(self.due_ns(&self.held[self.round_length() - 1]))
    }

    /// Releases the rounds that are due.
    pub fn advance(&mut self, now_ns: i64) {
        while self.load > MAX_HELD || self.held.len() > MAX_HELD_MESSAGES || self.is_due(now_ns) {
            self.release();
        }
    }

    /// Releases everything.
    pub fn flush(&mut self) {
        while !(self.held.is_empty() && self.repeats.is_empty()) {
            self.release();
        }
    }

    pub fn take_rounds(&mut self) -> Vec<Round> {
        std::mem::take(&mut self.released)
    }

    fn is_due(&self, now_ns: i64) -> bool {
        // The first message's own wait is a cheap test that usually settles it.
        let waiting = |held| self.due_ns(held) > now_ns;
        !self.held.front().is_some_and(waiting) && self.deadline_ns().is_some_and(|ns| ns <= now_ns)
    }

    fn due_ns(&self, held: &Held) -> i64 {
        let wait_ns = self.wait_ns.unwrap_or(held.pace.wait_ns);
        held.moment.at_ns.saturating_add(wait_ns)
    }

    fn find(&self, id: u64) -> Option<usize> {
        self.held.iter().rposition(|held| held.id == id)
    }

    fn insert(&mut self, held: Held) {
        let at_ns = held.moment.at_ns;
        let index = self.held.partition_point(|h| h.moment.at_ns <= at_ns);
        self.held.insert(index, held);
    }

    /// How many of the held messages make the next round.
    fn round_length(&self) -> usize {
        let most = self.held.len().min(MAX_ROUND_MESSAGES);
        for index in 1..most {
            let next = &self.held[index];
            if next.moment.at_ns.saturating_sub(self.held[0].moment.at_ns) > LONGEST_ROUND_NS {
                return index;
            }
            let mut earlier = self.held.range(..index).map(|held| &held.message);
            let Some(first) = earlier.find(|m| m.sender == next.message.sender) else {
                continue;
            };
            match elapsed_ns(first, &next.message) {
                Some(ns) if ns < next.pace.cycle_ns => {}
                Some(cycle_ns) => return self.pause_before(index, cycle_ns).unwrap_or(index),
                None => return index,
            }
        }
        most
    }

    /// Where the boards rest for most of a cycle. Cutting there brings our rounds into step with
    /// theirs when the stream began in the middle of one.
    fn pause_before(&self, end: usize, cycle_ns: i64) -> Option<usize> {
        (1..end).find(|&index| {
            elapsed_ns(&self.held[index - 1].message, &self.held[index].message)
                .is_some_and(|gap_ns| gap_ns > cycle_ns / 20 * 11)
        })
    }

    fn release(&mut self) {
        let first = self.held.front().map(|held| held.moment);
        let moment = first.or(self.repeats.first().map(|repeat| repeat.reported));
        let time = moment.and_then(Moment::time).map(|t| self.after_last(t));
        self.last_time = time;

        self.repeats.sort_by_key(|repeat| repeat.ticket.at_ns);
        let length = self.round_length();
        let repeats = self.repeats.drain(..).map(|repeat| repeat.message);
        let fresh = self.held.drain(..length).map(|held| held.message);
        self.released
            .push(Round::new(time, repeats.chain(fresh).collect()));
        let size = |held: &Held| 1 + held.message.receptions.len();
        self.load = self.held.iter().map(size).sum();
    }

    /// Keeps times rising, since they order the rounds, unless the wall clock was set back.
    fn after_last(&self, time: Timestamp) -> Timestamp {
        self.last_time
            .filter(|&last| last >= time && last.duration_since(time).as_secs() < 1)
            .and_then(|last| last.checked_add(SignedDuration::from_micros(1)).ok())
            .unwrap_or(time)
    }
}

/// The time from one message to a later one, on the clock of a node that stamped both.
fn elapsed_ns(from: &Message, to: &Message) -> Option<i64> {
    let ticks = stamps(from).find_map(|(node, start)| {
        let (_, end) = stamps(to).find(|&(other, _)| other == node)?;
        Some(span_40(start, end))
    })?;
    (ticks >= 0).then(|| ticks_to_ns(ticks))
}

fn stamps(message: &Message) -> impl Iterator<Item = (&NodeId, u64)> {
    let tx = message.tx.map(|tx| (&message.sender, tx));
    tx.into_iter()
        .chain(message.receptions.iter().map(|r| (&r.receiver, r.rx)))
}
