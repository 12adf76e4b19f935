//! A fast path for rounds spelt just as Chronoloc writes them, which nearly all are.
//!
//! It takes a strict subset of what the general reader takes, and gives up on anything else.

use crate::{Message, NodeId, Reception, Round, spelling};

/// The round that `text` starts with, and its length in bytes.
pub(super) fn round(text: &str) -> Option<(Round, usize)> {
    let mut scanner = Scanner { text, at: 0 };
    scanner.literal(b"{")?;
    let mut time = None;
    if scanner.literal(b"\"time\":").is_some() {
        time = Some(spelling::time(scanner.string()?).ok()?);
        scanner.literal(b",")?;
    }
    scanner.literal(b"\"messages\":[")?;
    // Most messages have as many receptions as the one before.
    let mut capacity = 0;
    let messages = scanner.items(8, |scanner| {
        scanner
            .message(capacity)
            .inspect(|message| capacity = message.receptions.len())
    })?;
    scanner.literal(b"}")?;
    Some((Round::new(time, messages), scanner.at))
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

    /// The rest of an array.
    fn items<T>(
        &mut self,
        capacity: usize,
        mut item: impl FnMut(&mut Self) -> Option<T>,
    ) -> Option<Vec<T>> {
        let mut items = Vec::with_capacity(capacity);
        while self.literal(b"]").is_none() {
            if !items.is_empty() {
                self.literal(b",")?;
            }
            items.push(item(self)?);
        }
        Some(items)
    }

    fn message(&mut self, capacity: usize) -> Option<Message> {
        self.literal(b"{\"sender\":")?;
        let sender = NodeId::new(self.string()?).ok()?;
        let tx = match self.literal(b",\"tx\":") {
            Some(()) => Some(self.ticks()?),
            None => None,
        };
        self.literal(b",\"receptions\":[")?;
        let receptions = self.items(capacity, |scanner| {
            scanner.literal(b"{\"receiver\":")?;
            let receiver = NodeId::new(scanner.string()?).ok()?;
            scanner.literal(b",\"rx\":")?;
            let rx = scanner.ticks()?;
            scanner.literal(b"}").map(|()| Reception::new(receiver, rx))
        })?;
        self.literal(b"}")
            .map(|()| Message::new(sender, tx, receptions))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_it_takes_the_general_reader_takes_alike() {
        let line = r#"{"time":"2026-12-18T10:00:00Z","messages":[{"sender":"é","tx":9999999999999999999,"receptions":[{"receiver":"B","rx":10},{"receiver":"C","rx":0}]},{"sender":"T","receptions":[]}]}"#;
        assert_eq!(
            round(line),
            Some((serde_json::from_str(line).unwrap(), line.len()))
        );
        for (at, old) in line.char_indices() {
            for new in [
                "", "0", "00", ",", "\"", "\\", "]", "}", "\n", ".", "e", "-",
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
