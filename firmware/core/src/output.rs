//! The lines that wait for the serial port.

use core::fmt::{self, Write};

use heapless::{Deque, String};

/// A round of 16 boards, and what is left of the one before.
const QUEUE_BYTES: usize = 12 << 10;
const MAX_LINE_BYTES: usize = 240;

/// A queue of whole lines. One that finds no room is dropped and counted, never cut.
#[derive(Default)]
pub struct Output {
    queue: Deque<u8, QUEUE_BYTES>,
    dropped_lines: u32,
}

impl Output {
    /// Adds a line for people, which the bridge passes over.
    pub fn comment(&mut self, text: fmt::Arguments<'_>) {
        let mut line = String::new();
        let written = writeln!(line, "# {text}");
        self.add(written, &line);
    }

    /// Adds a line for the bridge, with its checksum.
    pub(crate) fn event(&mut self, text: fmt::Arguments<'_>) {
        let mut line = String::new();
        let written = line.write_fmt(text).and_then(|()| {
            let sum = line.bytes().fold(0, |sum, byte| sum ^ byte);
            writeln!(line, "*{sum:02X}")
        });
        self.add(written, &line);
    }

    /// Moves the oldest bytes into `buffer`, and tells how many.
    pub fn take(&mut self, buffer: &mut [u8]) -> usize {
        let count = buffer.len().min(self.queue.len());
        buffer[..count].fill_with(|| self.queue.pop_front().unwrap_or_default());
        count
    }

    /// How many bytes wait.
    pub fn waiting_bytes(&self) -> usize {
        self.queue.len()
    }

    /// How many lines found no room.
    pub fn dropped_lines(&self) -> u32 {
        self.dropped_lines
    }

    fn add(&mut self, written: fmt::Result, line: &String<MAX_LINE_BYTES>) {
        if written.is_ok() && self.queue.len() + line.len() <= QUEUE_BYTES {
            self.queue.extend(line.bytes());
        } else {
            self.dropped_lines = self.dropped_lines.saturating_add(1);
        }
    }
}
