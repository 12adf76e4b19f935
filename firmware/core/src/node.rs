//! One board's part in the protocol.

use fastrand::Rng;
use heapless::Vec;

use crate::{
    Id, MAX_FRAME_BYTES, Output, ROUND_TICKS, SLOT_TICKS, SLOTS, STAMP_MASK, TICKS_PER_MS,
    frame::{AGE_BITS, Entry, Frame, MAX_ENTRIES, Name},
    printer::Printer,
    slots::Slots,
};

/// A frame is handed to the radio this long before its time, when the last slot's has been read.
const LEAD_TICKS: i64 = 12 * TICKS_PER_MS / 10;
/// With less than this left the send is skipped, since one that is barely late can hang the radio.
const LEAST_LEAD_TICKS: i64 = 7 * TICKS_PER_MS / 10;
/// Boards whose rounds start closer than this are in step. Crystals part by 0.004 ms in a round.
const IN_STEP_TICKS: i64 = TICKS_PER_MS / 4;
/// Once in this many rounds a board listens in its own slot. That is its only way to find a
/// neighbour in the same slot, if no third board hears them both.
const LISTENS_ONCE_IN: u8 = 64;
/// The radio ignores these bits of a time to send at.
const SEND_TIME_MASK: i64 = 0x1FF;

/// What to do next.
#[derive(Debug)]
#[must_use]
pub enum Step {
    /// Listen, and poll again after this many ticks or after a frame.
    Listen(i64),
    /// Have the radio send these bytes at this reading of its counter. Then call [`Node::sent`] if
    /// it did, and poll again.
    Send(u64, Vec<u8, MAX_FRAME_BYTES>),
}

struct Heard {
    name: Name,
    slot: u8,
    at: i64,
}

/// One board. Its times are the radio's counter, counted on past each wrap.
pub struct Node {
    /// Our id, and the number of our latest frame.
    name: Name,
    tx_delay_ticks: u16,
    now: i64,
    /// The round whose slots are under way or next, and when it starts.
    round: u32,
    start: i64,
    has_had_turn: bool,
    last_tx: i64,
    slots: Slots,
    /// What our next frame will report.
    heard: Vec<Heard, { SLOTS as usize }>,
    first_listed: u8,
    printer: Printer,
    rng: Rng,
}

impl Node {
    /// A board whose radio's counter reads `now`, and adds `tx_delay_ticks` to each TX stamp.
    pub fn new(id: Id, tx_delay_ticks: u16, now: u64) -> Self {
        let mut rng = Rng::with_seed(id.bits() << 40 | now);
        Self {
            name: Name {
                sender: id,
                sequence: rng.u8(..),
            },
            tx_delay_ticks,
            now: now as i64,
            round: 0,
            start: now as i64,
            has_had_turn: false,
            last_tx: 0,
            slots: Slots::new(id, rng.u64(..)),
            heard: Vec::new(),
            first_listed: 0,
            printer: Printer::new(now as i64),
            rng,
        }
    }

    /// Its slot, if it has one.
    pub fn slot(&self) -> Option<u8> {
        self.slots.own()
    }

    /// How many boards it has heard in the last five seconds.
    pub fn neighbour_count(&self) -> usize {
        self.slots.neighbour_count()
    }

    /// Says what to do when the radio's counter reads `now`.
    pub fn poll(&mut self, now: u64, output: &mut Output) -> Step {
        self.now = self.unwrapped(now);
        while self.now >= self.slot_time(SLOTS) {
            self.printer.end_round(self.now, output);
            self.slots.end_round();
            self.round = self.round.wrapping_add(1);
            (self.start, self.has_had_turn) = (self.start + ROUND_TICKS, false);
        }
        if let Some(slot) = self.slots.own().filter(|_| !self.has_had_turn) {
            let left_ticks = self.slot_time(slot) - self.now;
            if left_ticks > LEAD_TICKS {
                return Step::Listen(left_ticks - LEAD_TICKS);
            }
            self.has_had_turn = true;
            if left_ticks >= LEAST_LEAD_TICKS && self.rng.u8(..LISTENS_ONCE_IN) != 0 {
                let at = self.slot_time(slot) & !SEND_TIME_MASK;
                return Step::Send(stamp(at), self.compose(slot, at).encode());
            }
        }
        Step::Listen(self.slot_time(SLOTS) - self.now)
    }

    /// The frame of the last [`Step::Send`] has gone out.
    pub fn sent(&mut self) {
        self.printer.note(
            self.name,
            self.last_tx,
            self.name.sender,
            stamp(self.last_tx),
        );
    }

    /// Takes a frame with a good CRC, and its RX stamp. Tells whether it was one of our network's.
    pub fn receive(&mut self, bytes: &[u8], rx: u64) -> bool {
        let is_anothers = |frame: &Frame| frame.name.sender != self.name.sender;
        let Some(frame) = Frame::decode(bytes).filter(is_anothers) else {
            return false;
        };
        let (name, slot, at) = (frame.name, frame.slot, self.unwrapped(rx));
        self.printer.note(name, at, name.sender, frame.tx);
        self.printer.note(name, at, self.name.sender, rx);
        for entry in frame
            .entries
            .iter()
            .filter(|entry| entry.name.sender != name.sender)
        {
            let rx = frame.tx.wrapping_sub(entry.age_ticks) & STAMP_MASK;
            self.printer
                .note(entry.name, at - entry.age_ticks as i64, name.sender, rx);
        }
        if self.keep_step(&frame, at) {
            self.slots.hear(&frame);
            self.heard
                .retain(|heard| heard.name.sender != name.sender && heard.slot != slot);
            // It cannot be full, with one frame for each slot.
            let _ = self.heard.push(Heard { name, slot, at });
        }
        true
    }

    /// Follows the sender if its count of time is further on, and tells whether we are then in step.
    /// That order is the same for all boards, so groups that meet agree on which gives way.
    fn keep_step(&mut self, frame: &Frame, at: i64) -> bool {
        let start = at - i64::from(frame.slot) * SLOT_TICKS;
        // Far more rounds than the two starts can be apart.
        let rounds_ahead = (frame.round.wrapping_sub(self.round) as i32).clamp(-1_000, 1_000);
        let ahead_ticks = i64::from(rounds_ahead) * ROUND_TICKS + self.start - start;
        if ahead_ticks > IN_STEP_TICKS {
            (self.round, self.start) = (frame.round, start);
            self.slots = Slots::new(self.name.sender, self.rng.u64(..));
            self.heard.clear();
        } else {
            self.start -= ahead_ticks.max(0);
        }
        ahead_ticks >= -IN_STEP_TICKS
    }

    fn compose(&mut self, slot: u8, at: i64) -> Frame {
        self.name.sequence = self.name.sequence.wrapping_add(1);
        self.last_tx = at + i64::from(self.tx_delay_ticks);
        // Where not all fit, up to three slots in a row are left out, and never the same twice.
        self.first_listed = (self.first_listed + self.rng.u8(4..=12)) % SLOTS;
        let first = self.first_listed;
        self.heard
            .sort_unstable_by_key(|heard| (heard.slot + SLOTS - first) % SLOTS);
        let entries = self.heard.drain(..).map(|heard| Entry {
            name: heard.name,
            slot: heard.slot,
            age_ticks: (self.last_tx - heard.at) as u64,
        });
        let entries = entries.filter(|entry| entry.age_ticks >> AGE_BITS == 0);
        Frame {
            entries: entries.take(MAX_ENTRIES).collect(),
            name: self.name,
            round: self.round,
            slot,
            tx: stamp(self.last_tx),
        }
    }

    fn slot_time(&self, slot: u8) -> i64 {
        self.start + i64::from(slot) * SLOT_TICKS
    }

    /// The time nearest to now at which the counter read `reading`.
    fn unwrapped(&self, reading: u64) -> i64 {
        self.now + ((reading.wrapping_sub(self.now as u64) as i64) << 24 >> 24)
    }
}

fn stamp(time: i64) -> u64 {
    time as u64 & STAMP_MASK
}
