//! Notices firmware that prints its stamps wrongly, and mends the stamps where it can.

use crate::{
    observations::StampFault,
    params::{STAMP_FAULT_EVIDENCE, STAMP_TOLERANCE_RATE},
    ticks::{Counter, Span, Stamp},
};

/// A DW1000 or DW3000 ignores these bits of the time set for a delayed send.
const IGNORED_BITS: u64 = 511;
/// The significant bits of a 32-bit float.
const FLOAT_BITS: u32 = 24;

/// A running vote on one fault. It closes for good once either side leads by enough.
#[derive(Clone, Copy, Debug, Default)]
struct Evidence(i32);

impl Evidence {
    fn is_open(self) -> bool {
        self.0.abs() < STAMP_FAULT_EVIDENCE
    }

    fn is_proven(self) -> bool {
        self.0 >= STAMP_FAULT_EVIDENCE
    }

    fn add(&mut self, is_for: bool) {
        if self.is_open() {
            self.0 += if is_for { 1 } else { -1 };
        }
    }
}

/// Counts how often a stamp repeats the one before.
#[derive(Clone, Copy, Debug, Default)]
struct Repeats {
    last: u64,
    count: i32,
}

impl Repeats {
    fn add(&mut self, ticks: u64) {
        self.count = if ticks == self.last {
            self.count.saturating_add(1)
        } else {
            0
        };
        self.last = ticks;
    }

    /// A repeated round repeats its stamps too, but one of exactly zero is next to impossible.
    fn is_stuck(&self) -> bool {
        self.count
            >= if self.last == 0 {
                2
            } else {
                4 * STAMP_FAULT_EVIDENCE
            }
    }
}

#[derive(Clone, Debug, Default)]
struct Board {
    tx: Repeats,
    rx: Repeats,
    rounded: Evidence,
    /// A reply is often a delayed send where a poll is not, so the two are judged apart.
    flights: [Flights; 2],
}

/// What one kind of a board's messages shows.
#[derive(Clone, Debug, Default)]
struct Flights {
    low_bits: Evidence,
    reversed: Evidence,
    /// One of their receivers, and the `tx` and `rx` of one message to it in each of the last rounds.
    witness: Option<usize>,
    earlier: Vec<[Stamp; 2]>,
    round: u32,
}

/// A message's sender, and whether that received the message before it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sender {
    pub node: usize,
    pub is_replying: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct StampCheck {
    boards: Vec<Board>,
    /// Bytes in a stamp, if all boards print them in reverse.
    reversed_bytes: Option<u32>,
    /// All `tx` stamps, and those whose ignored bits are zero.
    sends: u64,
    bare_sends: u64,
    /// Rises when stamps that were taken as they came are found to need mending.
    pub revision: u32,
}

fn reversed(ticks: u64, bytes: u32) -> u64 {
    ticks.swap_bytes() >> (64 - 8 * bytes)
}

impl StampCheck {
    #[inline(always)]
    fn board(&mut self, node: usize) -> &mut Board {
        if node >= self.boards.len() {
            self.boards.resize_with(node + 1, Board::default);
        }
        &mut self.boards[node]
    }

    /// Takes the `tx` and `rx` of one reception, as they were printed.
    pub(super) fn observe_flight(
        &mut self,
        sender: Sender,
        receiver: usize,
        ticks: [u64; 2],
        round: u32,
        counter: Counter,
    ) {
        let board = &mut self.board(sender.node).flights[usize::from(sender.is_replying)];
        let is_open = board.low_bits.is_open() || board.reversed.is_open();
        if !is_open
            || *board.witness.get_or_insert(receiver) != receiver
            || std::mem::replace(&mut board.round, round) == round
        {
            return;
        }
        let had_low_bits = board.low_bits.is_proven();
        board.weigh(ticks.map(Stamp), counter);
        let (has_low_bits, is_reversed) = (board.low_bits.is_proven(), board.reversed.is_proven());
        self.revision += u32::from(has_low_bits != had_low_bits);
        if is_reversed && self.reversed_bytes.is_none() {
            self.reversed_bytes = Some(counter.bits.div_ceil(8));
            self.revision += 1;
        }
    }

    pub fn has_bare_sends(&self) -> bool {
        4 * self.bare_sends > self.sends && self.bare_sends < self.sends
    }

    pub fn fault(&self, node: usize) -> Option<StampFault> {
        let board = self.boards.get(node)?;
        if board.rx.is_stuck() || board.tx.is_stuck() {
            Some(StampFault::Stuck)
        } else if self.reversed_bytes.is_some() {
            Some(StampFault::ByteReversed)
        } else if board.rounded.is_proven() {
            Some(StampFault::Rounded)
        } else {
            board
                .flights
                .iter()
                .any(|own| own.low_bits.is_proven())
                .then_some(StampFault::LowBitsKept)
        }
    }

    /// The stamp as it should have been printed, unless it is of no use.
    pub(super) fn mend_tx(
        &mut self,
        Sender { node, is_replying }: Sender,
        ticks: u64,
    ) -> Option<u64> {
        let mended = self
            .reversed_bytes
            .map_or(ticks, |bytes| reversed(ticks, bytes));
        self.sends += 1;
        self.bare_sends += u64::from(mended & IGNORED_BITS == 0);
        let board = self.board(node);
        board.tx.add(ticks);
        let ignored = if board.flights[usize::from(is_replying)].low_bits.is_proven() {
            IGNORED_BITS
        } else {
            0
        };
        (!board.tx.is_stuck() && (ticks != 0 || board.tx.count == 0)).then_some(mended & !ignored)
    }

    pub(super) fn mend_rx(&mut self, node: usize, ticks: u64) -> Option<u64> {
        let mended = self
            .reversed_bytes
            .map_or(ticks, |bytes| reversed(ticks, bytes));
        let board = self.board(node);
        board.observe_rx(ticks);
        (ticks != 0 && !board.rx.is_stuck()).then_some(mended)
    }
}

impl Board {
    fn observe_rx(&mut self, ticks: u64) {
        self.rx.add(ticks);
        // Only a stamp with at least 6 bits more than a float holds can tell.
        let bits = 64 - ticks.leading_zeros();
        if bits >= FLOAT_BITS + 6 && self.rx.count == 0 {
            self.rounded
                .add(bits - ticks.trailing_zeros() <= FLOAT_BITS);
        }
    }
}

impl Flights {
    /// Takes the stamps of one more message to the witness.
    fn weigh(&mut self, now: [Stamp; 2], counter: Counter) {
        if let Some(&last) = self.earlier.last().filter(|&&last| last != now) {
            let flipped =
                |pair: [Stamp; 2]| pair.map(|s| Stamp(reversed(s.0, counter.bits.div_ceil(8))));
            let as_given = keeps_step(counter, last, now);
            let turned_round = keeps_step(counter, flipped(last), flipped(now));
            // Rounds far apart keep step in neither order, and then chance alone must not add up.
            if !(as_given && turned_round) {
                self.reversed.add(turned_round);
            }
        }
        if let [first, second] = self.earlier[..] {
            self.weigh_low_bits([first, second, now], counter);
            self.earlier.remove(0);
        }
        self.earlier.push(now);
    }

    /// `rx − tx` runs along a straight line. If the radio ignored the low bits of `tx`, it leaves
    /// that line by the opposite of what they do.
    fn weigh_low_bits(&mut self, flights: [[Stamp; 2]; 3], counter: Counter) {
        let [first_span, first_gain] = counter.gain(flights[0], flights[1], Span(0));
        let [second_span, second_gain] = counter.gain(flights[1], flights[2], Span(0));
        let ratio = second_span / first_span;
        let [a, b, c] = flights.map(|[tx, _]| (tx.0 & IGNORED_BITS) as f64);
        let (as_given, low_bits) = (second_gain - ratio * first_gain, c - b - ratio * (b - a));
        let masked = as_given + low_bits;
        // Below a quarter of their range the low bits drown in the noise, and so they do where
        // motion or wander bends the line by many times that range.
        let quarter = 0.25 * IGNORED_BITS as f64 * ratio.abs().max(1.0);
        let is_telling = low_bits.abs() > quarter && as_given.abs() < 16.0 * quarter;
        if is_telling || (a == b && b == c) {
            self.low_bits
                .add(is_telling && masked.abs() < 0.3 * quarter);
        }
    }
}

/// Whether two counters advanced alike from one message to the next, as crystals do.
fn keeps_step(counter: Counter, from: [Stamp; 2], to: [Stamp; 2]) -> bool {
    let [elapsed, gain] = counter.gain(from, to, Span(0));
    gain.abs() < STAMP_TOLERANCE_RATE * (elapsed.abs() + counter.hz)
}
