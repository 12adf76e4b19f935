//! The `arduino-dw1000` format, of the sketches built on the `DW1000Ranging` library.
//!
//! ```text
//! from: 1786  Range: 2.31 m  RX power: -61.20 dBm
//! {"links":[{"A":"1786","R":"2.4"}]}
//! ```

use serde::Deserialize;

use super::{Dialect, Format, Reading, Report, id, pattern};
use crate::formats::text::last_object;

#[derive(Deserialize)]
struct Links {
    links: Vec<Link>,
}

#[derive(Deserialize)]
#[serde(rename_all = "UPPERCASE")]
struct Link {
    a: String,
    r: String,
}

#[derive(Default)]
pub(crate) struct Arduino {
    /// Once single ranges have come, the lists of links only repeat them, smoothed.
    has_reported: bool,
}

impl Dialect for Arduino {
    fn read(&mut self, line: &str) -> Reading {
        // Users edit these sketches, so case and spacing are free.
        let lower = line.to_ascii_lowercase();
        let found =
            if lower.contains("range: ") || line.contains("Range:") || lower.contains("rx power") {
                let start = lower.rfind("from:");
                let found = start.and_then(|start| Some((start, single(&lower[start..])?)));
                self.has_reported |= found.is_some();
                found
            } else if let Some(start) = last_object(line.as_bytes(), &["\"links\""])
                && !self.has_reported
            {
                links(&line[start..]).map(|report| (start, report))
            } else {
                return Reading::Other;
            };
        match found {
            Some((start, report)) => Reading::Record(start, report),
            None => Reading::Damaged("a range that is cut or garbled"),
        }
    }
}

fn single(record: &str) -> Option<Report> {
    // Anything may follow but another range.
    let parts =
        pattern!(r#"^from:\s*([0-9a-f]{1,4})[\s,;"]+range:\s*(-?\d{1,9}\.\d{2,6})\s*m\b(.*)"#)
            .captures(record)
            .filter(|parts| !parts[3].contains("range"))?;
    let mut report = Report::new(Format::ArduinoDw1000);
    report.add(None, id(parts[1].to_uppercase()), parts[2].parse().ok()?);
    (report.source, report.is_partial) = (parts[1].into(), true);
    Some(report)
}

fn links(record: &str) -> Option<Report> {
    let mut report = Report::new(Format::ArduinoDw1000);
    for link in serde_json::from_str::<Links>(record).ok()?.links {
        if !pattern!(r"^[0-9A-Fa-f]{1,4}$").is_match(&link.a)
            || !pattern!(r"^-?\d{1,9}\.\d+$").is_match(&link.r)
        {
            return None;
        }
        // A link starts at zero, before its first range.
        if let Some(m) = link.r.parse().ok().filter(|&m: &f64| m != 0.0) {
            report.add(None, id(link.a.to_uppercase()), m);
        }
    }
    Some(report)
}
