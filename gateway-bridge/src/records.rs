//! Checksummed records, which the spool and recordings are made of.
//!
//! A record is four marker bytes, the payload's length, a CRC-32 of the length and the payload,
//! and the payload. Numbers are 32 bits, little-endian. A reader skips whatever is torn or damaged
//! and finds the next whole record.

use std::io::{self, Read};

/// `FF` and `C0` never occur in UTF-8, so no spooled round holds the marker.
const MARKER: [u8; 4] = [0xFF, 0xC0, b'C', b'L'];
const HEADER_BYTES: usize = 12;
pub(crate) const MAX_PAYLOAD_BYTES: usize = 4 << 20;

fn checksum(length: &[u8], payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(length);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

pub(crate) fn encode(payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_le_bytes();
    [&MARKER, &length, &checksum(&length, payload), payload].concat()
}

pub(crate) struct Reader<R> {
    input: R,
    buffer: Vec<u8>,
    /// Where in `buffer` the unread bytes start.
    start: usize,
    /// Bytes of the input used so far.
    pub offset: u64,
    /// How many of those were no part of a whole record.
    pub skipped_bytes: u64,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            buffer: Vec::new(),
            start: 0,
            offset: 0,
            skipped_bytes: 0,
        }
    }

    /// The next whole record's payload.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        while self.peek(1)?.is_some() {
            if let Some(size) = self.whole_record()? {
                let payload = self.start + HEADER_BYTES..self.start + size;
                self.start += size;
                self.offset += size as u64;
                return Ok(Some(&self.buffer[payload]));
            }
            self.start += 1;
            self.offset += 1;
            self.skipped_bytes += 1;
        }
        Ok(None)
    }

    /// The size of the record that starts here, if one does.
    fn whole_record(&mut self) -> io::Result<Option<usize>> {
        let Some(header) = self.peek(HEADER_BYTES)?.filter(|h| h.starts_with(&MARKER)) else {
            return Ok(None);
        };
        let length = u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize;
        if length > MAX_PAYLOAD_BYTES {
            return Ok(None);
        }
        let record = self.peek(HEADER_BYTES + length)?;
        let intact = |r: &&[u8]| r[8..HEADER_BYTES] == checksum(&r[4..8], &r[HEADER_BYTES..]);
        Ok(record.filter(intact).map(<[u8]>::len))
    }

    fn peek(&mut self, count: usize) -> io::Result<Option<&[u8]>> {
        if self.buffer.len() - self.start < count {
            self.buffer.drain(..self.start);
            self.start = 0;
            let wanted = (count - self.buffer.len()).max(16 << 10) as u64;
            (&mut self.input)
                .take(wanted)
                .read_to_end(&mut self.buffer)?;
        }
        Ok(self.buffer.get(self.start..self.start + count))
    }
}
