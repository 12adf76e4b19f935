//! A fast path for `time,a,b,m` as programs write it: in order of time, with no quotes or padding.
//!
//! It takes a strict subset of what the general reader takes, and gives up on anything else.

use super::SERIAL_DAYS;
use crate::{NodeId, Range, Round, spelling};

pub(super) fn read(text: &str) -> Option<Vec<Round>> {
    let mut rest = line_end(text.strip_prefix("time,a,b,m")?)?;
    let mut rounds: Vec<Round> = Vec::new();
    while !rest.is_empty() {
        let (written, after) = cell(rest)?;
        let time = spelling::time(written).ok()?;
        // With its comma, the time is how each of the round's rows starts.
        let start = &rest[..rest.len() - after.strip_prefix(',')?.len()];
        let capacity = match rounds.last() {
            Some(last) if last.time < Some(time) => last.ranges.len(),
            None if !SERIAL_DAYS.contains(&time.as_second()) => 0,
            _ => return None,
        };
        let mut ranges = Vec::with_capacity(capacity);
        while let Some(row) = rest.strip_prefix(start) {
            let measured;
            (measured, rest) = range(row)?;
            ranges.push(measured);
        }
        rounds.push(Round::of_ranges(Some(time), ranges));
    }
    Some(rounds)
}

/// The range that `text` starts with, and the rows after it.
fn range(text: &str) -> Option<(Range, &str)> {
    let (a, rest) = cell(text)?;
    let (b, rest) = cell(rest.strip_prefix(',')?)?;
    let (m, rest) = cell(rest.strip_prefix(',')?)?;
    let range = Range::checked(NodeId::new(a).ok()?, NodeId::new(b).ok()?, m.parse().ok()?);
    Some((range.ok()?, line_end(rest)?))
}

/// Splits off a run of printable ASCII with no space, quote or comma. All those sort before `-`.
fn cell(text: &str) -> Option<(&str, &str)> {
    let length = text.bytes().position(|byte| !(b'-'..=b'~').contains(&byte));
    let (cell, rest) = text.split_at_checked(length.unwrap_or(text.len()))?;
    (rest.is_empty() || rest.starts_with([',', '\r', '\n'])).then_some((cell, rest))
}

fn line_end(text: &str) -> Option<&str> {
    let rest = text.strip_prefix('\r').unwrap_or(text).strip_prefix('\n');
    rest.or(text.is_empty().then_some(text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_it_takes_the_general_reader_takes_alike() {
        let text = "time,a,b,m\n1.5,T,A,2.8\r\n1.5,T,T0,-0.25\n2026-12-18T10:00:00Z,T,7,3";
        assert_eq!(read(text).map(|rounds| rounds.len()), Some(2));
        for at in 0..text.len() {
            for new in [
                "", "0", ",", "\"", "'", "=", " ", "\n", "\r", ".", "e", "-", "#", ";", "é",
            ] {
                for rest in [at, at + 1] {
                    let changed = [&text[..at], new, &text[rest..]].concat();
                    if let Some(fast) = read(&changed) {
                        assert_eq!(super::super::read_any(&changed), Ok(fast), "{changed}");
                    }
                }
            }
        }
    }
}
