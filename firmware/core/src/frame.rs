//! The one kind of frame. Numbers are little-endian.
//!
//! | Bytes | Field |
//! |---|---|
//! | 2 | `C7`, and the version |
//! | 3, 1 | The sender's id, and its count of frames |
//! | 4, 1 | The round's number, and the slot |
//! | 5 | The frame's own TX stamp |
//! | 3, 1, 5 each | A reception: the id and count of that frame, then its slot in the top 4 bits, and how many ticks before the TX stamp it came |

use core::fmt;

use heapless::Vec;

use crate::SLOTS;

/// A standard frame of 127 bytes, less the CRC that the radio adds.
pub const MAX_FRAME_BYTES: usize = 125;
const TAG: [u8; 2] = [0xC7, 1];
const HEADER_BYTES: usize = 16;
const ENTRY_BYTES: usize = 9;
pub(crate) const MAX_ENTRIES: usize = (MAX_FRAME_BYTES - HEADER_BYTES) / ENTRY_BYTES;
/// The width of a reception's age in ticks, which is enough for 1.07 s.
pub(crate) const AGE_BITS: u32 = 36;

/// A board's name: 24 bits, printed as six hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(u32);

impl Id {
    /// From the low bits of a chip's random serial number. Among 16 boards, two share one by a
    /// chance of 1 in 140,000.
    pub fn new(serial_number: u32) -> Self {
        Self(serial_number & 0xFF_FFFF)
    }

    pub(crate) fn bits(self) -> u64 {
        self.0.into()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:06X}", self.0)
    }
}

/// Which frame is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Name {
    pub sender: Id,
    pub sequence: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub name: Name,
    pub slot: u8,
    pub age_ticks: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Frame {
    pub name: Name,
    pub round: u32,
    pub slot: u8,
    pub tx: u64,
    pub entries: Vec<Entry, MAX_ENTRIES>,
}

impl Name {
    fn bits(self) -> u64 {
        self.sender.bits() | u64::from(self.sequence) << 24
    }

    fn read(bytes: &[u8]) -> Self {
        Self {
            sender: Id::new(number(&bytes[..3]) as u32),
            sequence: bytes[3],
        }
    }
}

fn number(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
}

impl Frame {
    pub fn encode(&self) -> Vec<u8, MAX_FRAME_BYTES> {
        let header = [
            (self.name.bits(), 4),
            (self.round.into(), 4),
            (self.slot.into(), 1),
            (self.tx, 5),
        ];
        let entries = self.entries.iter().flat_map(|entry| {
            [
                (entry.name.bits(), 4),
                (u64::from(entry.slot) << AGE_BITS | entry.age_ticks, 5),
            ]
        });
        let fields = header.into_iter().chain(entries);
        let bytes = fields.flat_map(|(value, width)| value.to_le_bytes().into_iter().take(width));
        TAG.into_iter().chain(bytes).collect()
    }

    /// `None` for another network's frame.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (header, entries) = bytes.split_first_chunk::<HEADER_BYTES>()?;
        let (entries, []) = entries.as_chunks::<ENTRY_BYTES>() else {
            return None;
        };
        if !header.starts_with(&TAG) || header[10] >= SLOTS || entries.len() > MAX_ENTRIES {
            return None;
        }
        let entry = |bytes: &[u8; ENTRY_BYTES]| Entry {
            name: Name::read(bytes),
            slot: bytes[8] >> 4,
            age_ticks: number(&bytes[4..]) % (1 << AGE_BITS),
        };
        Some(Self {
            name: Name::read(&header[2..]),
            round: number(&header[6..10]) as u32,
            slot: header[10],
            tx: number(&header[11..]),
            entries: entries.iter().map(entry).collect(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_laid_out_as_documented() {
        let name = |id, sequence| Name {
            sender: Id::new(id),
            sequence,
        };
        let entry = Entry {
            name: name(0x0A0B0C, 9),
            slot: 15,
            age_ticks: 0x1_0000_0002,
        };
        let frame = Frame {
            name: name(0x010203, 7),
            round: 0x100,
            slot: 4,
            tx: 0xFF_0000_0001,
            entries: [entry].into(),
        };
        let bytes = [
            0xC7, 1, 3, 2, 1, 7, 0, 1, 0, 0, 4, 1, 0, 0, 0, 0xFF, 0x0C, 0x0B, 0x0A, 9, 2, 0, 0, 0,
            0xF1,
        ];
        assert_eq!(frame.encode(), bytes);
        assert_eq!(Frame::decode(&bytes), Some(frame));
        assert_eq!(Frame::decode(&bytes[..24]), None);
    }
}
