//! What terminals and logging scripts add to a board's lines.

use jiff::{civil::Date, tz::Offset};

use super::pattern;
use crate::time::SECOND;

/// Stands for a byte that no board prints.
pub(super) const UNREADABLE: char = '`';
const ESCAPE: u8 = 0x1B;
pub(super) const DAY_NS: i64 = 86_400 * SECOND;

/// The line as ASCII, without escape codes, or the closing quotes of Python or a spreadsheet.
pub(super) fn plain(line: &[u8]) -> String {
    // A damaged byte must stay visible, or the digits on both sides would make one number.
    let visible = |c: char| match c {
        '\u{a0}' => ' ',
        ' '..='~' | '\t' => c,
        _ if c == char::from(ESCAPE) => c,
        _ => UNREADABLE,
    };
    let text: String = String::from_utf8_lossy(line).chars().map(visible).collect();
    let mut text = anstream::adapter::strip_str(&text).to_string();
    if text.contains("b'") {
        text = text
            .replace("\\t", "\t")
            .replace("\\r", "")
            .replace("\\n", "");
    }
    if text.starts_with('"') || text.contains(",\"") && text.ends_with('"') {
        text = text.replace("\"\"", "\"");
    }
    text.truncate(
        text.trim_end_matches([' ', '\t', '\'', '"', ',', ';'])
            .len(),
    );
    text
}

/// The time before a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Logged {
    pub since: Since,
    pub ns: i64,
    /// The true time is up to this much later.
    pub resolution_ns: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Since {
    Epoch,
    Midnight,
    Start,
}

impl Logged {
    /// Finds a date and time, a time of day, Unix time or elapsed seconds in `prefix`.
    pub fn find(prefix: &str) -> Option<Self> {
        if !prefix.contains(|c: char| c.is_ascii_digit()) {
            return None;
        }
        Self::clock(prefix).or_else(|| Self::number(prefix))
    }

    fn clock(prefix: &str) -> Option<Self> {
        let parts = pattern!(concat!(
            r"(?:(\d{4})[-/.](\d\d)[-/.](\d\d)[T_ ,;\t]+|\b)",
            r"(\d\d?):([0-5]\d):([0-5]\d)(?:[.,:](\d{1,9}))?",
            r"(?: ?([AP])M|([-+]\d\d):?(\d\d))?"
        ))
        .captures(prefix)?;
        let text = |index: usize| parts.get(index).map(|part| part.as_str());
        let number = |index: usize| text(index)?.parse::<i32>().ok();
        let hour = match text(8) {
            Some(half) => number(4)? % 12 + if half == "P" { 12 } else { 0 },
            None => number(4)?,
        };
        let seconds = i64::from((hour * 60 + number(5)?) * 60 + number(6)?);
        let time = Self::new(Since::Midnight, seconds, text(7).unwrap_or(""))?;
        let Some(year) = number(1) else {
            return Some(time);
        };
        let date = Date::new(year as i16, number(2)? as i8, number(3)? as i8).ok()?;
        let midnight = Offset::UTC.to_timestamp(date.at(0, 0, 0, 0)).ok()?;
        let sign = if text(9).is_some_and(|hours| hours.starts_with('-')) {
            -1
        } else {
            1
        };
        let zone_s = 3600 * number(9).unwrap_or(0) + sign * 60 * number(10).unwrap_or(0);
        let seconds = midnight.as_second() + seconds - i64::from(zone_s);
        Self::new(Since::Epoch, seconds, text(7).unwrap_or(""))
    }

    /// A bare whole number may count lines, so it is a time only if it is as long as Unix time.
    fn number(prefix: &str) -> Option<Self> {
        let parts = pattern!(r#"^["\[( ]*(\d+)(?:\.(\d{1,9})\d*)?(?:[\]):]|[ \t]|"?[,;]"?$)"#)
            .captures(prefix)?;
        let (whole, fraction) = (&parts[1], parts.get(2).map(|part| part.as_str()));
        match (whole.len(), fraction) {
            (10, _) => Self::new(Since::Epoch, whole.parse().ok()?, fraction.unwrap_or("")),
            (13 | 16 | 19, _) => Self::new(Since::Epoch, whole[..10].parse().ok()?, &whole[10..]),
            // Two decimals are what a cut record leaves of its last range.
            (..=7, Some(fraction)) if fraction.len() != 2 || prefix.starts_with('[') => {
                Self::new(Since::Start, whole.parse().ok()?, fraction)
            }
            _ => None,
        }
    }

    /// `None` before 1970, since the service takes no such round.
    fn new(since: Since, seconds: i64, fraction: &str) -> Option<Self> {
        let resolution_ns = 10i64.pow(9 - fraction.len() as u32);
        let part_ns = fraction.parse().unwrap_or(0) * resolution_ns;
        let ns = seconds.checked_mul(SECOND)?.checked_add(part_ns)?;
        (ns >= 0).then_some(Self {
            since,
            ns,
            resolution_ns,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::MS;

    #[test]
    fn the_prefixes_of_common_terminals_are_read() {
        // 2024-03-01T13:00:01Z
        let (unix_ms, day_ms) = (1_709_298_001_000, 46_801_000);
        for (prefix, since, ms) in [
            ("[2024-03-01 13:00:01.250] ", Since::Epoch, unix_ms + 250),
            ("[2024-03-01 13:00:01] dwm> ", Since::Epoch, unix_ms),
            ("2024-03-01T09:30:01.25-03:30,", Since::Epoch, unix_ms + 250),
            (
                "2024-03-01 13:00:01,250 - INFO - ",
                Since::Epoch,
                unix_ms + 250,
            ),
            ("1709298001.25,", Since::Epoch, unix_ms + 250),
            ("1709298001250 b'", Since::Epoch, unix_ms + 250),
            ("13:00:01.250 -> ", Since::Midnight, day_ms + 250),
            ("13:00:01:250 -> ", Since::Midnight, day_ms + 250),
            (
                "[Fri Mar 01 13:00:01.250 2024] ",
                Since::Midnight,
                day_ms + 250,
            ),
            ("01/03/2024 1:00:01 PM ", Since::Midnight, day_ms),
            ("[12.250000 0.100000] ", Since::Start, 12_250),
        ] {
            let found = Logged::find(prefix).map(|time| (time.since, time.ns / MS));
            assert_eq!(found, Some((since, ms)), "{prefix}");
        }
        for prefix in ["", "dwm> ", "17 ", "COM3: ", "2.74 ", "1.000,2.00,AN"] {
            assert_eq!(Logged::find(prefix), None, "{prefix}");
        }
    }

    #[test]
    fn a_date_before_1970_is_no_time() {
        for prefix in ["[1969-12-31 19:00:05] ", "1970-01-01T00:00:05+01:00 "] {
            assert_eq!(Logged::find(prefix), None, "{prefix}");
        }
    }
}
