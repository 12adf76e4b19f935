//! The parts of stored bodies. Every integer is a LEB128 varint, and signed ones are zigzagged.

use chronoloc_api::NodeId;
use jiff::Timestamp;

pub fn put(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub fn put_signed(out: &mut Vec<u8>, value: i64) {
    put(out, ((value << 1) ^ (value >> 63)).cast_unsigned());
}

/// Seconds, then nanoseconds.
pub fn put_time(out: &mut Vec<u8>, time: Timestamp) {
    put_signed(out, time.as_second());
    put_signed(out, time.subsec_nanosecond().into());
}

/// A length, then UTF-8.
pub fn put_id(out: &mut Vec<u8>, id: &NodeId) {
    put(out, id.as_str().len() as u64);
    out.extend_from_slice(id.as_str().as_bytes());
}

/// The bytes still to be read. Each method gives `None` if they are damaged.
pub struct Input<'a>(pub &'a [u8]);

impl Input<'_> {
    pub fn unsigned(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(value);
            }
        }
        None
    }

    pub fn signed(&mut self) -> Option<i64> {
        let value = self.unsigned()?;
        Some((value >> 1).cast_signed() ^ -(value & 1).cast_signed())
    }

    pub fn stamp(&mut self, last: &mut u64) -> Option<u64> {
        *last = last.wrapping_add_signed(self.signed()?);
        Some(*last)
    }

    pub fn time(&mut self) -> Option<Timestamp> {
        Timestamp::new(self.signed()?, self.signed()?.try_into().ok()?).ok()
    }

    pub fn id(&mut self) -> Option<NodeId> {
        let length = self.count()?;
        NodeId::new(str::from_utf8(self.0.split_off(..length)?).ok()?).ok()
    }

    /// A number of things that each take at least a byte.
    fn count(&mut self) -> Option<usize> {
        let count = usize::try_from(self.unsigned()?).ok()?;
        (count <= self.0.len()).then_some(count)
    }

    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count = self.count()?;
        let mut items = Vec::with_capacity(count);
        for _ in 0..count {
            items.push(item(self)?);
        }
        Some(items)
    }
}
