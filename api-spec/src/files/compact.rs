//! A fast path for rounds spelt as programs write them, which nearly all are.
//!
//! It takes a strict subset of what the general reader takes, and gives up on anything else.

use std::collections::BTreeMap;

use jiff::Timestamp;

use crate::{Coordinates, Message, NodeId, Range, Reception, Round, spelling};

/// The round that `text` starts with, and its length in bytes.
pub(super) fn round(text: &str) -> Option<(Round, usize)> {
    let mut scanner = Scanner { text, at: 0 };
    scanner.literal(b"{")?;
    let mut round = Round::default();
    if scanner.key(b"\"time\":").is_some() {
        round.time = Some(scanner.time()?);
        scanner.comma()?;
    }
    let has_messages = scanner.key(b"\"messages\":").is_some();
    if has_messages {
        round.messages = scanner.messages()?;
    }
    let mut has_more = !has_messages || scanner.comma().is_some();
    if has_more {
        scanner.key(b"\"ranges\":")?;
        round.ranges = scanner.items(8, Scanner::range)?;
        has_more = scanner.comma().is_some();
    }
    if has_more {
        scanner.key(b"\"positions\":")?;
        round.positions = scanner.positions()?;
    }
    scanner.literal(b"}")?;
    Some((round, scanner.at))
}

struct Scanner<'a> {
    text: &'a str,
    at: usize,
}

impl<'a> Scanner<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    fn literal<const N: usize>(&mut self, expected: &[u8; N]) -> Option<()> {
        (self.rest().first_chunk() == Some(expected)).then(|| self.at += N)
    }

    /// `expected`, and the space that Python puts after it.
    fn key<const N: usize>(&mut self, expected: &[u8; N]) -> Option<()> {
        self.literal(expected)?;
        self.literal(b" ");
        Some(())
    }

    fn comma(&mut self) -> Option<()> {
        self.key(b",")
    }

    fn id(&mut self) -> Option<NodeId> {
        NodeId::new(self.string()?).ok()
    }

    fn string(&mut self) -> Option<&'a str> {
        self.literal(b"\"")?;
        let start = self.at;
        self.at += self
            .rest()
            .iter()
            .position(|&byte| byte == b'"' || byte == b'\\' || byte < b' ')?;
        self.literal(b"\"")?;
        self.text.get(start..self.at - 1)
    }

    /// Up to 19 digits, which cannot overflow.
    fn ticks(&mut self) -> Option<u64> {
        let (rest, mut ticks, mut length) = (self.rest(), 0, 0);
        while let Some(digit @ b'0'..=b'9') = rest.get(length).filter(|_| length < 19) {
            (ticks, length) = (10 * ticks + u64::from(digit - b'0'), length + 1);
        }
        self.at += length;
        (length == 1 || (length > 1 && rest[0] != b'0')).then_some(ticks)
    }

    /// Skips a run of digits, and gives its length unless that is 0.
    fn digits(&mut self) -> Option<usize> {
        let length = self.rest().iter().position(|b| !b.is_ascii_digit())?;
        self.at += length;
        (length > 0).then_some(length)
    }

    /// A JSON number with no exponent.
    fn decimal(&mut self) -> Option<&'a str> {
        let start = self.at;
        self.literal(b"-");
        let starts_with_zero = self.rest().starts_with(b"0");
        if self.digits()? > 1 && starts_with_zero {
            return None;
        }
        if self.literal(b".").is_some() {
            self.digits()?;
        }
        self.text.get(start..self.at)
    }

    fn metres(&mut self) -> Option<f64> {
        self.decimal()?.parse().ok()
    }

    fn time(&mut self) -> Option<Timestamp> {
        /// A double holds this many characters of a decimal exactly.
        const EXACT: usize = 16;
        if self.rest().starts_with(b"\"") {
            return spelling::time(self.string()?).ok();
        }
        let seconds = self.decimal()?;
        if seconds.len() <= EXACT {
            return spelling::time(seconds).ok();
        }
        spelling::time(&seconds.parse::<f64>().ok()?.to_string()).ok()
    }

    /// An array.
    fn items<T>(
        &mut self,
        capacity: usize,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        self.literal(b"[")?;
        let mut items = Vec::new();
        while self.literal(b"]").is_none() {
            if items.is_empty() {
                items.reserve_exact(capacity);
            } else {
                self.comma()?;
            }
            items.push(item(self)?);
        }
        // A long recording is kept whole, and so would the room that doubling leaves spare.
        if items.capacity() > items.len() + 8 {
            items.shrink_to_fit();
        }
        Some(items)
    }

    fn messages(&mut self) -> Option<Vec<Message>> {
        // Most messages have as many receptions as the one before.
        let mut capacity = 0;
        self.items(8, |scanner| {
            let message = scanner.message(capacity)?;
            capacity = message.receptions.len();
            Some(message)
        })
    }

    fn message(&mut self, capacity: usize) -> Option<Message> {
        self.key(b"{\"sender\":")?;
        let sender = self.id()?;
        self.comma()?;
        let mut tx = None;
        if self.key(b"\"tx\":").is_some() {
            tx = Some(self.ticks()?);
            self.comma()?;
        }
        self.key(b"\"receptions\":")?;
        let receptions = self.items(capacity, Self::reception)?;
        self.literal(b"}")?;
        Some(Message::new(sender, tx, receptions))
    }

    fn reception(&mut self) -> Option<Reception> {
        self.key(b"{\"receiver\":")?;
        let receiver = self.id()?;
        self.comma()?;
        self.key(b"\"rx\":")?;
        let rx = self.ticks()?;
        self.literal(b"}")?;
        Some(Reception::new(receiver, rx))
    }

    fn range(&mut self) -> Option<Range> {
        self.key(b"{\"a\":")?;
        let a = self.id()?;
        self.comma()?;
        self.key(b"\"b\":")?;
        let b = self.id()?;
        self.comma()?;
        self.key(b"\"m\":")?;
        let m = self.metres()?;
        self.literal(b"}")?;
        Range::checked(a, b, m).ok()
    }

    fn positions(&mut self) -> Option<BTreeMap<NodeId, Coordinates>> {
        self.literal(b"{")?;
        let mut positions = BTreeMap::new();
        while self.literal(b"}").is_none() {
            if !positions.is_empty() {
                self.comma()?;
            }
            let id = self.id()?;
            self.key(b":")?;
            let metres = self.items(3, Self::metres)?;
            positions.insert(id, Coordinates::checked(metres).ok()?);
        }
        Some(positions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_it_takes_the_general_reader_takes_alike() {
        for line in [
            r#"{"time":"2026-12-18T10:00:00Z","messages":[{"sender":"é","tx":9999999999999999999,"receptions":[{"receiver":"B","rx":10},{"receiver":"C","rx":0}]},{"sender":"T","receptions":[]}]}"#,
            r#"{"time":1797588000.07212,"messages":[],"ranges":[{"a":"T","b":"T0","m":-0.25}],"positions":{"A":[0,1.5],"B":[1,2,3]}}"#,
            r#"{"time": 0.30000000000000004, "ranges": [{"a": "T", "b": "A", "m": 12345678}, {"a": "T", "b": "B", "m": 0}]}"#,
        ] {
            agrees_on_every_change_of(line);
        }
    }

    fn agrees_on_every_change_of(line: &str) {
        assert_eq!(
            round(line),
            Some((serde_json::from_str(line).unwrap(), line.len()))
        );
        for (at, old) in line.char_indices() {
            for new in [
                "", "0", "00", ",", "\"", "\\", "]", "}", "\n", ".", "e", "-", " ",
            ] {
                for rest in [at, at + old.len_utf8()] {
                    let changed = [&line[..at], new, &line[rest..]].concat();
                    if let Some((fast, length)) = round(&changed) {
                        assert_eq!(
                            serde_json::from_str(&changed[..length]).ok(),
                            Some(fast),
                            "{changed}"
                        );
                    }
                }
            }
        }
    }
}
