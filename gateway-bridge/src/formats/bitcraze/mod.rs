//! The `bitcraze` format: a Loco Positioning node in sniffer mode, listening to TDoA3 or TDoA2
//! anchors. Binary frames, text frames and the vendor script's output may share one stream.

mod join;
mod payload;
mod printed;
mod sniffer_clock;

pub(crate) use join::Joiner;
use payload::{Packet, Payload};

use super::{Found, Frame, text::Splitter};

const SYNC: u8 = 0xBC;
const HEADER_BYTES: usize = 10;
/// A radio frame of 127 bytes, less its header and CRC.
const MAX_PAYLOAD_BYTES: usize = 104;

/// An anchor's packet, as the sniffer heard it.
pub(crate) struct Sniffed {
    /// The sniffer's own 40-bit RX time.
    pub rx: u64,
    anchor: u8,
    packet: Packet,
    /// The host's clock, which the vendor script adds to its YAML.
    unix_ns: Option<i64>,
    /// The board is in text mode, as it is after power-up.
    pub in_text_mode: bool,
}

impl Sniffed {
    fn new(rx: u64, anchor: u8, packet: Packet) -> Self {
        Self {
            rx,
            anchor,
            packet,
            unix_ns: None,
            in_text_mode: false,
        }
    }
}

enum Scan {
    Incomplete,
    NotAFrame,
    Frame(usize, Payload),
}

/// Reads `BC`, RX time (5), source, destination, length (2), payload, and the length again.
/// There is no checksum or escaping, so the payload's own structure is part of the test.
fn scan(bytes: &[u8], at_end: bool) -> Scan {
    let Some(header) = bytes.first_chunk::<HEADER_BYTES>() else {
        return Scan::Incomplete;
    };
    let length = usize::from(u16::from_le_bytes([header[8], header[9]]));
    if length > MAX_PAYLOAD_BYTES {
        return Scan::NotAFrame;
    }
    let size = HEADER_BYTES + length + 2;
    let Some(frame) = bytes.get(..size) else {
        return Scan::Incomplete;
    };
    if frame[size - 2..] != header[8..] {
        return Scan::NotAFrame;
    }
    // A frame that lost ten bytes ends on the next frame's header, whose length may be the same.
    if let [SYNC, .., 0xFF, _, _] = frame[size - HEADER_BYTES..] {
        match bytes.get(size) {
            None if !at_end => return Scan::Incomplete,
            Some(&(payload::TDOA3 | payload::TDOA2)) => return Scan::NotAFrame,
            _ => {}
        }
    }
    let payload = payload::parse(header[6], &frame[HEADER_BYTES..size - 2]);
    Scan::Frame(size, payload)
}

pub(super) struct Framer {
    /// Bytes from a sync byte on, until it is clear whether they are a frame.
    ahead: Vec<u8>,
    /// How many bytes came before those.
    offset: u64,
    /// The end of another network's frame. It is not junk, but is searched all the same: with
    /// no structure to check, it may be junk that overlaps a good frame.
    foreign_until: u64,
    splitter: Splitter,
    printed: printed::Parser,
}

impl Default for Framer {
    fn default() -> Self {
        Self {
            ahead: Vec::new(),
            offset: 0,
            foreign_until: 0,
            splitter: Splitter::new(1 << 10),
            printed: printed::Parser::default(),
        }
    }
}

impl Framer {
    fn drain(&mut self, at_end: bool, found: &mut Found) {
        while let Some(&first) = self.ahead.first() {
            let scanned = match first {
                SYNC => scan(&self.ahead, at_end),
                _ => Scan::NotAFrame,
            };
            match scanned {
                Scan::Incomplete if !at_end => return,
                Scan::Frame(size, Payload::Measurement(packet)) => {
                    self.accept(size, packet, found);
                    continue;
                }
                Scan::Frame(size, Payload::Foreign) => {
                    self.foreign_until = self.foreign_until.max(self.offset + size as u64);
                }
                _ => {}
            }
            if self.offset >= self.foreign_until {
                self.push_text(first, found);
            }
            self.ahead.remove(0);
            self.offset += 1;
        }
    }

    fn accept(&mut self, size: usize, packet: Packet, found: &mut Found) {
        if self.splitter.abandon() {
            let cause = "junk or a damaged frame ends here";
            found.bad(format_args!("byte {}", self.offset), cause);
        }
        let time = self.ahead[1..6].iter().rev();
        let rx = time.fold(0, |rx, &byte| rx << 8 | u64::from(byte));
        let sniffed = Sniffed::new(rx, self.ahead[6], packet);
        found.frames.push(Frame::Bitcraze(sniffed));
        self.ahead.drain(..size);
        self.offset += size as u64;
    }

    fn push_text(&mut self, byte: u8, found: &mut Found) {
        self.splitter
            .push(byte, found, |line, found| self.printed.line(&line, found));
    }
}

impl super::Framer for Framer {
    fn push(&mut self, byte: u8, found: &mut Found) {
        self.ahead.push(byte);
        self.drain(false, found);
    }

    fn finish(&mut self, found: &mut Found) {
        self.drain(true, found);
        self.push_text(b'\n', found);
        self.printed.end_document(found);
    }
}
