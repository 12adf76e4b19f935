//! The `pans` format: what a DWM1001 tag prints after `lec` or `les`.
//!
//! ```text
//! DIST,2,AN0,CD37,0.00,0.00,0.00,2.80,AN1,1495,0.00,3.99,0.00,2.74,POS,1.90,1.96,0.15,91
//! CD37[0.00,0.00,0.00]=2.80 1495[0.00,3.99,0.00]=2.74 le_us=3387 est[1.90,1.96,0.15,91]
//! ```

use std::collections::BTreeMap;

use chronoloc_api::NodeId;

use super::{Dialect, Format, Reading, Report, id, pattern};

const MOST_ANCHORS: usize = 4;
const MAX_REMEMBERED: usize = 1_024;
const UNSET: [f64; 3] = [0.0; 3];
const DAMAGED: &str = "a PANS record that is cut, garbled or rewritten by a spreadsheet";

struct Anchor {
    id: NodeId,
    position: [f64; 3],
    range_m: f64,
}

struct Stored {
    believed: [f64; 3],
    last_printed: [f64; 3],
}

#[derive(Default)]
pub(crate) struct Pans {
    stored: BTreeMap<NodeId, Stored>,
}

impl Dialect for Pans {
    fn read(&mut self, line: &str) -> Reading {
        let found = if let Some(start) = line.rfind("DIST") {
            lec(&line[start..]).map(|anchors| (start, anchors))
        } else if line.contains("]=") {
            les(line)
        } else if line.contains(",AN") || line.contains("est[") {
            None
        } else {
            return Reading::Other;
        };
        match found {
            Some((start, anchors)) => Reading::Record(start, self.report(&anchors)),
            None => Reading::Damaged(DAMAGED),
        }
    }
}

impl Pans {
    fn report(&mut self, anchors: &[Anchor]) -> Report {
        if self.stored.len() > MAX_REMEMBERED {
            self.stored.clear();
        }
        anchors.iter().for_each(|anchor| self.remember(anchor));
        // Zeros are where an anchor starts from, so they are a place only if all others have one.
        let unset = self.stored.values().filter(|s| s.believed == UNSET).count();
        let has_origin = unset == 1 && self.stored.len() > 1;
        let mut report = Report::new(Format::Pans);
        for anchor in anchors {
            report.add(None, anchor.id.clone(), anchor.range_m);
            let position = self.stored[&anchor.id].believed;
            if position != UNSET || has_origin {
                report.positions.push((anchor.id.clone(), position));
            }
        }
        report
    }

    /// A lost sign or digit would move an anchor, so a change counts once it is printed twice.
    fn remember(&mut self, anchor: &Anchor) {
        let stored = self.stored.entry(anchor.id.clone()).or_insert(Stored {
            believed: anchor.position,
            last_printed: anchor.position,
        });
        if std::mem::replace(&mut stored.last_printed, anchor.position) == anchor.position {
            stored.believed = anchor.position;
        }
    }
}

fn lec(record: &str) -> Option<Vec<Anchor>> {
    let fields = record.split([',', ';', '\t']);
    let fields: Vec<&str> = fields.map(|field| field.trim_matches([' ', '"'])).collect();
    let ["DIST", count, rest @ ..] = &fields[..] else {
        return None;
    };
    let count: usize = count.parse().ok().filter(|&count| count <= MOST_ANCHORS)?;
    let (groups, tail) = rest.split_at_checked(6 * count)?;
    let is_place = |field: &str| matches!(field.as_bytes(), [b'A', b'N', b'0'..=b'9']);
    let anchors = groups
        .chunks(6)
        .map(|group| anchor(&group[1..]).filter(|_| is_place(group[0])));
    matches!(tail, [] | ["POS", _, _, _, _]).then(|| anchors.collect())?
}

fn les(line: &str) -> Option<(usize, Vec<Anchor>)> {
    let start = line[..line.find("]=")?].rfind('[')?.checked_sub(4)?;
    if line[..start].ends_with(|c: char| c.is_ascii_hexdigit() || c == '.') {
        return None;
    }
    let record = &line[start..];
    let tail = pattern!(r"\s+(?:le_us=\d+\s*)?(?:est\[[^\[\]=]*\])?$").find(record);
    let entries = record[..tail.map_or(record.len(), |tail| tail.start())].split_whitespace();
    let anchors = entries.map(|entry| {
        let (name, rest) = entry.split_once('[')?;
        let (position, range) = rest.split_once("]=")?;
        let fields = [name].into_iter().chain(position.split(',')).chain([range]);
        anchor(&fields.collect::<Vec<_>>())
    });
    let anchors = anchors.collect::<Option<Vec<_>>>()?;
    (anchors.len() <= MOST_ANCHORS).then_some((start, anchors))
}

fn anchor(fields: &[&str]) -> Option<Anchor> {
    let &[name, x, y, z, range] = fields else {
        return None;
    };
    if name.len() != 4
        || !name
            .bytes()
            .all(|byte| matches!(byte, b'0'..=b'9' | b'A'..=b'F'))
    {
        return None;
    }
    let coordinate = |text: &str| metres(text).or(text.ends_with("nan").then_some(f64::NAN));
    let position = [coordinate(x)?, coordinate(y)?, coordinate(z)?];
    Some(Anchor {
        id: id(name),
        position: if position.iter().any(|m| m.is_nan()) {
            UNSET
        } else {
            position
        },
        range_m: metres(range)?,
    })
}

/// A length with exactly two decimals. The board keeps millimetres in 32 bits: 7 digits of metres.
fn metres(text: &str) -> Option<f64> {
    let (whole, decimals) = text.strip_prefix('-').unwrap_or(text).split_once('.')?;
    let is_whole = (1..=7).contains(&whole.len())
        && decimals.len() == 2
        && whole
            .bytes()
            .chain(decimals.bytes())
            .all(|byte| byte.is_ascii_digit());
    // Adding zero turns -0.00 into 0.
    text.parse().ok().filter(|_| is_whole).map(|m: f64| m + 0.0)
}
