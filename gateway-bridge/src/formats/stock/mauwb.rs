//! The `mauwb` format, of Makerfabs' MaUWB modules and their DW3000 sketches. Ranges are centimetres.
//!
//! ```text
//! AT+RANGE=tid:0,mask:03,seq:85,range:(504,319,0,0,0,0,0,0),ancid:(0,1,-1,-1,-1,-1,-1,-1)
//! T0,mask:F,seq:21,beacon:15,range:(454,524,572,486),ancid:(0,1,2,3)
//! {"id":0,"range":[504,319,0,0,0,0,0,0]}
//! ```

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{Counter, Dialect, Format, Reading, Report, id, pattern};
use crate::formats::text::last_object;

const SLOTS: usize = 8;

#[derive(Deserialize)]
struct Sketch {
    id: u16,
    range: [i32; SLOTS],
}

#[derive(Default)]
pub(crate) struct Mauwb {
    /// Once the module's own lines have come, a sketch's JSON only repeats them.
    has_reported: bool,
    /// Once a record has named its anchors, one that does not has lost its end.
    names_anchors: bool,
}

impl Dialect for Mauwb {
    fn read(&mut self, line: &str) -> Reading {
        let found = if line.contains("mask:") || line.contains("range:(") || line.contains("tid:") {
            let starts = pattern!(r"(?:AT\+RANGE=tid:|\bT)(\d{1,5}),").captures_iter(line);
            starts.last().and_then(|head| {
                let (whole, tag) = (head.get(0)?, head[1].parse().ok()?);
                Some((whole.start(), self.record(tag, &line[whole.end()..])?))
            })
        } else if let Some(start) = last_object(line.as_bytes(), &["\"id\""])
            && !self.has_reported
        {
            let sketch = serde_json::from_str::<Sketch>(&line[start..]).ok();
            sketch.map(|sketch| (start, report(sketch.id, (0..).zip(sketch.range))))
        } else {
            return Reading::Other;
        };
        match found {
            Some((start, report)) => Reading::Record(start, report),
            None => Reading::Damaged("a MaUWB record that is cut or garbled"),
        }
    }
}

impl Mauwb {
    fn record(&mut self, tag: u16, fields: &str) -> Option<Report> {
        let fields = by_key(fields)?;
        let list = |key: &str| -> Option<Vec<i32>> {
            let items = fields.get(key)?.split(',');
            items.map(|item| item.trim().parse().ok()).collect()
        };
        let mask = u8::from_str_radix(fields.get("mask")?, 16).ok()?;
        let (sequence, ranges_cm) = (fields.get("seq")?.parse().ok()?, list("range")?);
        let anchors = match fields.contains_key("ancid") {
            true => list("ancid")?,
            false if self.names_anchors => return None,
            false => (0..SLOTS as i32).collect(),
        };
        if anchors.len() != ranges_cm.len() || anchors.len() > SLOTS {
            return None;
        }
        (self.has_reported, self.names_anchors) = (true, fields.contains_key("ancid"));
        let slots = anchors.into_iter().zip(ranges_cm).enumerate();
        let used = slots.filter(|&(slot, (anchor, _))| mask >> slot & 1 == 1 && anchor >= 0);
        Some(Report {
            sequence: Some(sequence),
            counter: Counter::Cycles {
                count: sequence,
                modulus: 256,
                period_ms: None,
            },
            ..report(tag, used.map(|(_, slot)| slot))
        })
    }
}

/// `key:value` and `key:(list)` fields, which must fill `text` and each come once.
fn by_key(mut text: &str) -> Option<BTreeMap<&str, &str>> {
    let mut fields = BTreeMap::new();
    while !text.is_empty() {
        let (key, rest) = text.split_once(':')?;
        let (value, rest) = match rest.strip_prefix('(') {
            Some(list) => {
                let (value, rest) = list.split_once(')')?;
                (
                    value,
                    rest.strip_prefix(',').or(rest.is_empty().then_some(""))?,
                )
            }
            None => rest.split_once(',').unwrap_or((rest, "")),
        };
        let key = key.trim();
        // A list under a mangled key would pass for a record that names no anchors.
        let is_known = !value.contains(',') || ["range", "rssi", "ancid"].contains(&key);
        if !is_known || value.contains([':', '(']) || fields.insert(key, value).is_some() {
            return None;
        }
        text = rest;
    }
    Some(fields)
}

fn report(tag: u16, slots: impl Iterator<Item = (i32, i32)>) -> Report {
    let (mut report, tag) = (Report::new(Format::Mauwb), id(format_args!("T{tag}")));
    for (anchor, cm) in slots.filter(|&(_, cm)| cm != 0) {
        report.add(
            Some(&tag),
            id(format_args!("A{anchor}")),
            f64::from(cm) / 100.0,
        );
    }
    report.source = tag.to_string();
    report
}
