//! Turns sniffed packets into messages. Each packet is a message that the sniffer heard, and its
//! entries are its sender's receptions of earlier packets.

use std::collections::{HashMap, VecDeque};

use chronoloc_api::{Message, NodeId, Reception};

use super::{
    Sniffed,
    payload::Entry,
    sniffer_clock::{SnifferClock, tolerance_ticks},
};
use crate::{
    assemble::{Assembler, DEFAULT_WAIT_NS, Pace, Ticket},
    time::{Arrival, MS, Moment, SECOND, low_40, ns_to_ticks, widen_32},
};

/// TX and RX antenna delay together, which the firmware leaves in every stamp (154.6 m).
const ANTENNA_DELAY_TICKS: i64 = 32_951;
/// TDoA3 has no rounds. This gives two or three packets of each anchor, or three TDoA2 frames.
const PACE: Pace = Pace {
    cycle_ns: 50 * MS,
    wait_ns: DEFAULT_WAIT_NS,
};
/// An entry lives for up to 2 s, and an anchor sends up to 60 packets a second.
const MAX_AGE_TICKS: i64 = ns_to_ticks(3 * SECOND);
const PACKETS_PER_ANCHOR: usize = 128;
/// How well arrival times tie two sniffers together.
const PORT_TOLERANCE_TICKS: u64 = ns_to_ticks(25 * MS) as u64;

/// A packet, as the first sniffer to report it heard it.
#[derive(Clone, Copy)]
struct Sent {
    sequence: u8,
    tx: i64,
    ticket: Ticket,
    port: usize,
    count: i64,
    /// A bit for each anchor that has reported hearing it.
    heard_by: [u64; 4],
}

impl Sent {
    fn add(&self, sender: u8, receiver: NodeId, rx: i64, now: Moment, rounds: &mut Assembler) {
        let repeat = || Message::new(anchor_id(sender), Some(low_40(self.tx)), Vec::new());
        let receptions = &mut rounds.amend(self.ticket, now, repeat).receptions;
        if receptions.iter().all(|known| known.receiver != receiver) {
            let rx = low_40(rx.wrapping_sub(ANTENNA_DELAY_TICKS));
            receptions.push(Reception::new(receiver, rx));
        }
    }

    /// The ticks since `earlier`, and how far off they may be.
    fn since(&self, earlier: &Self) -> (i64, u64) {
        if self.port == earlier.port {
            let ticks = self.count.wrapping_sub(earlier.count);
            (ticks, tolerance_ticks(ticks))
        } else {
            let ns = self.ticket.at_ns.saturating_sub(earlier.ticket.at_ns);
            (ns_to_ticks(ns), PORT_TOLERANCE_TICKS)
        }
    }
}

fn anchor_id(anchor: u8) -> NodeId {
    u64::from(anchor).into()
}

pub(crate) struct Joiner {
    sniffer: NodeId,
    clocks: HashMap<usize, SnifferClock>,
    /// Each anchor's packets, newest first. All ports share them, so that a packet heard by two
    /// sniffers is one message.
    anchors: HashMap<u8, VecDeque<Sent>>,
}

impl Joiner {
    /// The first port's sniffer is named `sniffer`, and the others add `-2`, `-3` and so on.
    pub fn new(sniffer: NodeId) -> Self {
        Self {
            sniffer,
            clocks: HashMap::new(),
            anchors: HashMap::new(),
        }
    }

    pub fn push(
        &mut self,
        port: usize,
        sniffed: &Sniffed,
        arrival: Option<Arrival>,
        rounds: &mut Assembler,
    ) {
        let arrival = arrival.or(sniffed.unix_ns.map(|unix_ns| Arrival {
            steady_ns: unix_ns,
            unix_ns,
        }));
        let (anchor, packet) = (sniffed.anchor, &sniffed.packet);
        let clock = self.clocks.entry(port).or_default();
        let (count, now) = clock.step(sniffed.rx, anchor, packet.tx, arrival);
        let history = self.anchors.entry(anchor).or_default();
        let same = |sent: &&Sent| sent.sequence == packet.sequence && sent.tx as u32 == packet.tx;
        let sent = history.iter().find(same).copied().unwrap_or_else(|| {
            let by_other_port = history.front().map(|last| {
                let since_ns = now.at_ns.saturating_sub(last.ticket.at_ns);
                last.tx.wrapping_add(ns_to_ticks(since_ns))
            });
            // A new anchor's upper bits are ours to choose. Taking the sniffer's makes the
            // choice the same wherever a capture is cut.
            let near = clock.predict(anchor, count).or(by_other_port);
            let tx = widen_32(packet.tx, near.unwrap_or(count));
            let sent = Sent {
                sequence: packet.sequence,
                tx,
                ticket: rounds.open(anchor_id(anchor), Some(low_40(tx)), now, PACE),
                port,
                count,
                heard_by: [0; 4],
            };
            history.truncate(PACKETS_PER_ANCHOR - 1);
            history.push_front(sent);
            sent
        });
        clock.tie(anchor, sent.tx, count);

        rounds.advance(now.at_ns);
        sent.add(
            anchor,
            self.sniffer_id(port),
            sniffed.rx as i64,
            now,
            rounds,
        );
        let carrier = Sent {
            port,
            count,
            ..sent
        };
        for entry in &packet.entries {
            if let Some((heard, rx)) = self.claim(anchor, &carrier, entry) {
                heard.add(entry.neighbour, anchor_id(anchor), rx, now, rounds);
            }
        }
    }

    /// The packet that `entry` names and its widened RX time, unless the sniffer missed that
    /// packet or the entry is a repeat.
    fn claim(&mut self, reporter: u8, carrier: &Sent, entry: &Entry) -> Option<(Sent, i64)> {
        let history = self.anchors.get_mut(&entry.neighbour)?;
        // Sequences wrap in seconds, so the entry's age must fit too.
        let (heard, rx) = history.iter_mut().find_map(|sent| {
            if sent.sequence != entry.sequence {
                return None;
            }
            let (age, tolerance) = carrier.since(sent);
            let expected = carrier.tx.wrapping_sub(age);
            let rx = widen_32(entry.rx, expected);
            let fits = rx.wrapping_sub(expected).unsigned_abs() <= tolerance;
            (fits && age.unsigned_abs() <= MAX_AGE_TICKS as u64).then_some((sent, rx))
        })?;
        let (word, bit) = (usize::from(reporter / 64), 1 << (reporter % 64));
        let is_new = heard.heard_by[word] & bit == 0;
        heard.heard_by[word] |= bit;
        is_new.then_some((*heard, rx))
    }

    fn sniffer_id(&self, port: usize) -> NodeId {
        if port == 0 {
            return self.sniffer.clone();
        }
        // A node id has 64 characters, and the number needs some of them.
        let stem: String = self.sniffer.as_str().chars().take(56).collect();
        NodeId::new(&format!("{stem}-{}", port + 1)).unwrap_or_else(|_| self.sniffer.clone())
    }
}
