//! The `lines` format: `TX,node,seq,ticks` and `RX,node,sender,seq,ticks`, each with an optional
//! `*HH` checksum. Events are joined by sender and sequence number, across ports.

use std::collections::{HashMap, VecDeque};

use chronoloc_api::{Message, NodeId, Reception};

use super::{
    Frame, advice,
    text::{Fault, Parsed, digits_in, number},
};
use crate::{
    assemble::{Assembler, DEFAULT_WAIT_NS, Pace, Ticket},
    time::{Arrival, MS, Moment, SECOND, ns_to_ticks, span_40},
};

/// The poll and final of a two-way exchange stay in one round.
const PACE: Pace = Pace {
    cycle_ns: 10 * MS,
    wait_ns: DEFAULT_WAIT_NS,
};
/// A sequence number names a message until its sender has sent this many more, so seven bits do.
const SEQUENCE_WINDOW: u64 = 100;
/// Under half a 40-bit wrap, so that a late stamp can still be placed.
const MAX_AGE_NS: i64 = 8 * SECOND;
const MAX_REMEMBERED_STAMPS: usize = 12_000;
const MAX_NODES: usize = 4_096;
const STAMPS_PER_NODE: usize = 16;

pub(crate) struct Event {
    /// Whose counter read `ticks`. It is the sender in a TX event.
    pub node: NodeId,
    sender: NodeId,
    sequence: u64,
    pub ticks: u64,
}

pub(super) fn parse(line: &[u8]) -> Parsed {
    let is_start = |&start: &usize| match line[start..] {
        [b'T' | b'R' | b't' | b'r', b'X' | b'x', after, ..] => b",;\t \"".contains(&after),
        _ => false,
    };
    let mut first_cause = None;
    for start in (0..line.len()).filter(is_start) {
        match parse_event(&line[start..]) {
            Ok(event) => {
                let after_junk = !matches!(&line[..start], b"" | b"$" | b"\"");
                return Ok((Frame::Event(event), after_junk));
            }
            Err(cause) => first_cause = first_cause.or(Some(cause)),
        }
    }
    Err(first_cause.unwrap_or("not a TX or RX event".into()))
}

fn parse_event(line: &[u8]) -> Result<Event, Fault> {
    let line = str::from_utf8(line).map_err(|_| "not UTF-8 text")?;
    // ESP-IDF and Zephyr end each line of a coloured log with this.
    let line = line.strip_suffix("\x1b[0m").unwrap_or(line);
    // A log that went through a spreadsheet has its separators, quotes and padding.
    let line = without_checksum(line.trim_end_matches([',', ';', '\t', '"']))?;
    let separator = line.chars().find(|c| [',', ';', '\t'].contains(c));
    let fields: Vec<&str> = line
        .split(separator.unwrap_or(','))
        .map(|field| field.trim().trim_matches('"'))
        .collect();
    let (node, sender, sequence, ticks) = match fields[..] {
        [kind, node, sequence, ticks] if kind.eq_ignore_ascii_case("TX") => {
            (node, node, sequence, ticks)
        }
        [kind, node, sender, sequence, ticks] if kind.eq_ignore_ascii_case("RX") => {
            if node == sender {
                return Err(format!("node {node} cannot hear itself").into());
            }
            (node, sender, sequence, ticks)
        }
        _ => return Err("expected TX,node,seq,ticks or RX,node,sender,seq,ticks".into()),
    };
    let whole = |what: &str, text: &str| {
        number(text).ok_or_else(|| format!("{what} must be a whole number in full, not `{text}`"))
    };
    Ok(Event {
        node: node_id(node)?,
        sender: node_id(sender)?,
        sequence: whole("seq", sequence)?,
        ticks: whole("ticks", ticks).map_err(|cause| Fault {
            cause: cause.into(),
            remedy: advice::for_stamp(ticks),
        })?,
    })
}

/// Checks and removes `*HH`, the exclusive or of all bytes before the star.
fn without_checksum(line: &str) -> Result<&str, String> {
    let Some((body, stated)) = line.rsplit_once('*') else {
        return Ok(line);
    };
    let sum = body.bytes().fold(0, |sum, byte| sum ^ byte);
    if stated.len() == 2 && digits_in(stated, 16) == Some(sum.into()) {
        Ok(body)
    } else {
        Err(format!("the checksum is {sum:02X}, not `{stated}`"))
    }
}

fn node_id(name: &str) -> Result<NodeId, Fault> {
    // Such a name is what a cut line leaves when the next one runs into it.
    if name.contains(char::is_control) || name == "TX" || name == "RX" {
        return Err(format!("`{name}` cannot be a node id").into());
    }
    NodeId::new(name).map_err(|error| error.to_string().into())
}

struct Sent {
    ticket: Ticket,
    /// How many messages its sender had sent before.
    ordinal: u64,
    message: Message,
}

impl Sent {
    fn stamp_by(&self, node: &NodeId) -> Option<u64> {
        if *node == self.message.sender {
            return self.message.tx;
        }
        let mut receptions = self.message.receptions.iter();
        receptions.find(|r| r.receiver == *node).map(|r| r.rx)
    }

    /// What stands for this message once its round has gone. Without `tx` nothing ties a repeat
    /// to the original, so it brings the receptions that give the new stamp a meaning.
    fn repeat_for(&self, event: &Event) -> Message {
        let all = &self.message.receptions[..];
        let receptions = match self.message.tx {
            Some(_) => &[],
            None if event.node == event.sender => all,
            None => &all[..all.len().min(1)],
        };
        Message::new(event.sender.clone(), self.message.tx, receptions.to_vec())
    }
}

#[derive(Default)]
struct Node {
    sent: u64,
    /// Its latest stamps, in the order of its own counter.
    stamps: VecDeque<(u64, Ticket)>,
}

type Key = (NodeId, u64);

#[derive(Default)]
pub(crate) struct Joiner {
    messages: HashMap<Key, Sent>,
    /// One entry for each remembered stamp, oldest first, with its message's ordinal.
    history: VecDeque<(Key, u64)>,
    nodes: HashMap<NodeId, Node>,
    at_ns: i64,
}

impl Joiner {
    pub fn push(&mut self, event: &Event, arrival: Option<Arrival>, rounds: &mut Assembler) {
        // Ticks cannot give the time here: their rate and width are the firmware's choice.
        let arrived_ns = arrival.map_or(0, |arrival| arrival.steady_ns);
        self.at_ns = arrived_ns.max(self.at_ns.saturating_add(1_000));
        let now = Moment::new(self.at_ns, arrival);
        rounds.advance(now.at_ns);
        self.forget();

        let key = (event.sender.clone(), event.sequence);
        let sender = self.nodes.entry(event.sender.clone()).or_default();
        let known = self.messages.remove(&key).filter(|sent| {
            sender.sent - sent.ordinal <= SEQUENCE_WINDOW
                && now.at_ns - sent.ticket.at_ns <= MAX_AGE_NS
                // A second, different stamp from one node means that the number is in use again.
                && sent.stamp_by(&event.node).is_none_or(|ticks| ticks == event.ticks)
        });
        let mut sent = known.unwrap_or_else(|| {
            sender.sent += 1;
            Sent {
                ticket: rounds.open(event.sender.clone(), None, now, PACE),
                ordinal: sender.sent - 1,
                message: Message::new(event.sender.clone(), None, Vec::new()),
            }
        });
        if sent.stamp_by(&event.node).is_none() {
            event.add_to(rounds.amend(sent.ticket, now, || sent.repeat_for(event)));
            event.add_to(&mut sent.message);
            self.history.push_back((key.clone(), sent.ordinal));
            self.order(event, sent.ticket, rounds);
        }
        self.messages.insert(key, sent);
    }

    /// Ports differ in delay, but each node's counter tells the true order of what it stamped.
    fn order(&mut self, event: &Event, ticket: Ticket, rounds: &mut Assembler) {
        let stamps = &mut self.nodes.entry(event.node.clone()).or_default().stamps;
        // A long step back is a restart, and one between small counts may be a 32-bit wrap.
        let is_later = |&&(ticks, _): &&(u64, Ticket)| {
            ticks.max(event.ticks) >> 32 != 0
                && (1..ns_to_ticks(SECOND)).contains(&span_40(event.ticks, ticks))
        };
        let index = stamps.len() - stamps.iter().rev().take_while(is_later).count();
        if let Some(&(_, later)) = stamps.get(index) {
            rounds.order(ticket, later);
        }
        if let Some(before) = index.checked_sub(1) {
            rounds.order(stamps[before].1, ticket);
        }
        stamps.insert(index, (event.ticks, ticket));
        if stamps.len() > STAMPS_PER_NODE {
            stamps.pop_front();
        }
    }

    fn forget(&mut self) {
        if self.nodes.len() > MAX_NODES {
            self.nodes.clear();
            self.messages.clear();
            self.history.clear();
        }
        if self.history.len() > MAX_REMEMBERED_STAMPS
            && let Some((key, ordinal)) = self.history.pop_front()
            && self
                .messages
                .get(&key)
                .is_some_and(|s| s.ordinal == ordinal)
        {
            self.messages.remove(&key);
        }
    }
}

impl Event {
    fn add_to(&self, message: &mut Message) {
        if self.node == self.sender {
            message.tx = Some(self.ticks);
        } else {
            let reception = Reception::new(self.node.clone(), self.ticks);
            message.receptions.push(reception);
        }
    }
}
