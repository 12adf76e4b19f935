//! The `swarm-ranging` format of Patrick Rathje's DWM1001 firmware: a JSON line for each packet,
//! with its sender's TX time and the sender's last receptions.

use std::collections::{HashMap, VecDeque};

use chronoloc_api::{Message, NodeId, Reception};
use serde::{Deserialize, Deserializer, de::Error};

use super::{
    Frame,
    text::{Parsed, digits_in, last_object},
};
use crate::{
    assemble::{Assembler, DEFAULT_WAIT_NS, Pace, Ticket},
    time::{Arrival, MS, Moment, SECOND, WRAP_40, span_40, ticks_to_ns},
};

/// The stock firmware sends every 5 s, and a reception is reported in the receiver's next packet.
const LONGEST_WAIT_NS: i64 = 6_500 * MS;
/// Under half a 40-bit wrap, so that a late stamp can still be placed.
const MAX_AGE_NS: i64 = 8 * SECOND;
const PACKETS_PER_NODE: usize = 32;
/// Addresses are drawn anew at each boot, so old ones must be forgotten.
const MAX_NODES: usize = 256;

#[derive(Deserialize)]
pub(crate) struct Packet {
    pub tx: Stamp,
    rx: Vec<Stamp>,
}

#[derive(Clone, PartialEq, Deserialize)]
pub(crate) struct Stamp {
    #[serde(deserialize_with = "address")]
    pub addr: NodeId,
    sn: u8,
    pub ts: u64,
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<NodeId, D::Error> {
    let id = NodeId::deserialize(deserializer)?;
    match id.as_str().strip_prefix("0x") {
        Some(digits) if digits.len() == 4 && digits_in(digits, 16).is_some() => Ok(id),
        _ => Err(D::Error::custom("an address is 0x and four hex digits")),
    }
}

pub(super) fn parse(line: &[u8]) -> Parsed {
    let start = last_object(line, &["\"type\""])
        .or(line.starts_with(b"{").then_some(0))
        .ok_or("not a packet in JSON")?;
    let packet: Packet = serde_json::from_slice(&line[start..])
        .map_err(|error| format!("not a whole packet ({error} of its JSON)"))?;
    if packet
        .rx
        .iter()
        .chain([&packet.tx])
        .any(|s| s.ts >> 40 != 0)
    {
        return Err("a timestamp is wider than 40 bits".into());
    }
    // The firmware's monitor script puts the port's name and a tab first.
    let after_junk = start > 0 && line[start - 1] != b'\t';
    Ok((Frame::Swarm(packet), after_junk))
}

struct Sent {
    sequence: u8,
    tx: u64,
    ticket: Ticket,
    heard_by: Vec<NodeId>,
}

#[derive(Default)]
struct Node {
    /// Newest first.
    sent: VecDeque<Sent>,
    /// The receptions in its last packet, most of which the next one repeats.
    listed: Vec<Stamp>,
}

#[derive(Default)]
pub(crate) struct Joiner {
    nodes: HashMap<NodeId, Node>,
    at_ns: i64,
    period_ns: Option<i64>,
}

impl Joiner {
    pub fn push(&mut self, packet: Packet, arrival: Option<Arrival>, rounds: &mut Assembler) {
        let Packet { tx, rx } = packet;
        let mut node = self.nodes.remove(&tx.addr).unwrap_or_default();
        // Every attached board that hears a packet prints it.
        if !node.sent.iter().any(|sent| sent.tx == tx.ts) {
            let fresh: Vec<&Stamp> = rx.iter().filter(|s| !node.listed.contains(s)).collect();
            let at_ns = match arrival {
                Some(arrival) => Some(arrival.steady_ns),
                None => self.time_by_ticks(&tx, &fresh, &node),
            };
            self.at_ns = at_ns.unwrap_or(0).max(self.at_ns.saturating_add(1));
            let now = Moment::new(self.at_ns, arrival);
            let pace = self.pace(&tx, &node);
            node.sent.truncate(PACKETS_PER_NODE - 1);
            node.sent.push_front(Sent {
                sequence: tx.sn,
                tx: tx.ts,
                ticket: rounds.open(tx.addr.clone(), Some(tx.ts), now, pace),
                heard_by: Vec::new(),
            });
            for stamp in fresh {
                self.report(&tx.addr, stamp, now, rounds);
            }
            node.listed = rx;
        }
        self.make_room();
        self.nodes.insert(tx.addr, node);
    }

    /// Dates a packet from one that its sender heard, or else from its sender's last.
    fn time_by_ticks(&self, tx: &Stamp, fresh: &[&Stamp], node: &Node) -> Option<i64> {
        let heard = fresh.iter().find_map(|stamp| {
            let mut sent = self.nodes.get(&stamp.addr)?.sent.iter();
            Some((sent.find(|sent| sent.sequence == stamp.sn)?, stamp.ts))
        });
        let (sent, then) = heard.or(node.sent.front().map(|sent| (sent, sent.tx)))?;
        let since = span_40(then, tx.ts).rem_euclid(WRAP_40);
        Some(sent.ticket.at_ns.saturating_add(ticks_to_ns(since)))
    }

    /// Receptions take up to one sending period to be reported, and builds differ in that period.
    fn pace(&mut self, tx: &Stamp, node: &Node) -> Pace {
        let previous = node.sent.front();
        if let Some(previous) = previous.filter(|p| p.sequence.wrapping_add(1) == tx.sn) {
            self.period_ns = Some(ticks_to_ns(span_40(previous.tx, tx.ts).abs()));
        }
        let wait_ns = self.period_ns.map_or(LONGEST_WAIT_NS, |ns| ns + ns / 4);
        Pace {
            cycle_ns: 10 * MS,
            wait_ns: wait_ns.clamp(DEFAULT_WAIT_NS, LONGEST_WAIT_NS),
        }
    }

    fn report(&mut self, receiver: &NodeId, stamp: &Stamp, now: Moment, rounds: &mut Assembler) {
        let sender = self.nodes.get_mut(&stamp.addr);
        let Some(sent) = sender.and_then(|n| n.sent.iter_mut().find(|s| s.sequence == stamp.sn))
        else {
            return;
        };
        if now.at_ns - sent.ticket.at_ns > MAX_AGE_NS || sent.heard_by.contains(receiver) {
            return;
        }
        sent.heard_by.push(receiver.clone());
        let repeat = || Message::new(stamp.addr.clone(), Some(sent.tx), Vec::new());
        let message = rounds.amend(sent.ticket, now, repeat);
        let reception = Reception::new(receiver.clone(), stamp.ts);
        message.receptions.push(reception);
    }

    fn make_room(&mut self) {
        if self.nodes.len() < MAX_NODES {
            return;
        }
        let last_sent = |node: &Node| node.sent.front().map(|sent| sent.ticket.at_ns);
        let oldest = self.nodes.values().map(last_sent).min();
        self.nodes.retain(|_, node| Some(last_sent(node)) != oldest);
    }
}
