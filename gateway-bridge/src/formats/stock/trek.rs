//! The `trek` format, of the TREK1000 and its clones: mask, ranges in millimetres, count, sequence
//! number, time, and who printed it.
//!
//! ```text
//! mc 07 000004b0 000008e5 00000854 00000000 2cef 15 00af89a4 t0:0
//! ```

use super::{Counter, Dialect, Format, Reading, Report, id, pattern};

/// Whose range each place of an `ma` line holds, from the second on.
const ANCHOR_PAIRS: [(u8, u8); 3] = [(0, 1), (0, 2), (1, 2)];
/// A hexadecimal clock shows a letter well within this many records.
const RECORDS_TO_TELL: u32 = 16;

#[derive(Default)]
pub(crate) struct Trek {
    times_seen: u32,
    has_letters: bool,
}

impl Dialect for Trek {
    fn read(&mut self, line: &str) -> Reading {
        let Some(start) = ["mc ", "ma ", "mr "]
            .iter()
            .filter_map(|kind| line.rfind(kind))
            .max()
        else {
            return match line.contains(" 0000") {
                true => Reading::Damaged("the end of a TREK record"),
                false => Reading::Other,
            };
        };
        // `mr` repeats `mc` without its bias correction.
        if line[start..].starts_with("mr") {
            return Reading::Other;
        }
        match self.record(&line[start..]) {
            Some(report) => Reading::Record(start, report),
            None => Reading::Damaged("a TREK record that is cut or garbled"),
        }
    }
}

impl Trek {
    fn record(&mut self, record: &str) -> Option<Report> {
        let parts = pattern!(concat!(
            r"(?i)^m([ac]) +[0-9a-f]{2}((?:(?: +[0-9a-f]{8}){4}){1,2}) +[0-9a-f]{4} +([0-9a-f]{2})",
            r" +([0-9a-f]{1,8}) +([ta])(\d{1,3}):(\d{1,3})( +[0-9a-f]+)*$"
        ))
        .captures(record)?;
        // The mask is of no use: one clone prints 00 over good ranges.
        let ranges = parts[2].split_whitespace().map(|field| {
            let mm = u32::from_str_radix(field, 16).ok()? as i32;
            (mm != 0 && mm != -1).then_some(f64::from(mm) / 1e3)
        });
        let mut report = Report::new(Format::Trek);
        let anchor = |number: u8| id(format_args!("A{number}"));
        if &parts[1] == "a" {
            for ((from, to), m) in ANCHOR_PAIRS.into_iter().zip(ranges.skip(1)) {
                if let Some(m) = m {
                    report.add(Some(&anchor(from)), anchor(to), m);
                }
            }
        } else {
            let tag = id(format_args!("T{}", &parts[6]));
            for (number, m) in (0..).zip(ranges) {
                if let Some(m) = m {
                    report.add(Some(&tag), anchor(number), m);
                }
            }
        }
        report.sequence = u32::from_str_radix(&parts[3], 16).ok();
        if parts[4].len() == 8 {
            let radix = self.radix(&parts[4], parts.get(8).is_some());
            let printer = &parts[if &parts[5] == "t" { 6 } else { 7 }];
            report.source = format!("{}{printer} in base {radix}", &parts[5]);
            report.counter = Counter::Milliseconds(u32::from_str_radix(&parts[4], radix).ok()?);
        } else {
            report.source = format!("{} {}{}:{}", &parts[1], &parts[5], &parts[6], &parts[7]);
            report.counter = Counter::Cycles {
                count: report.sequence?,
                modulus: 256,
                period_ms: None,
            };
        }
        Some(report)
    }

    /// The original prints its clock in hexadecimal, and the clone that appends a field in decimal.
    fn radix(&mut self, time: &str, is_clone: bool) -> u32 {
        self.times_seen = self.times_seen.saturating_add(1);
        self.has_letters |= time.contains(|c: char| c.is_ascii_alphabetic());
        let is_decimal = !self.has_letters && (is_clone || self.times_seen > RECORDS_TO_TELL);
        if is_decimal { 10 } else { 16 }
    }
}
