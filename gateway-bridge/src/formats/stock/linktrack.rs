//! The `linktrack` format: Nooploop's binary frames. Each is `55`, a type, little-endian fields,
//! and the low byte of the sum of all bytes before it.

use std::collections::HashMap;

use chronoloc_api::NodeId;

use super::{Counter, Format, Found, Report, Watch, advice, id};

const SYNC: u8 = 0x55;
/// The anchor's frame has no sum, and ends in this.
const TAIL: u8 = 0xEE;
const NO_TAG: u8 = 0xFF;
const ANCHOR: u8 = 1;
const TAG: u8 = 2;
/// Above the longest frame, of 255 peers at 13 bytes.
const MAX_FRAME_BYTES: usize = 4_096;
/// Noise of centimetres does not give the same millimetre this many times in a row.
const FROZEN_FRAMES: u32 = 10;
const MAX_LINKS: usize = 16_384;

enum Scan {
    Incomplete,
    NotAFrame,
    /// Its size, and its ranges unless its type has none.
    Frame(usize, Option<Box<Report>>),
}

fn scan(bytes: &[u8]) -> Scan {
    let size = match *bytes {
        [SYNC, 0, ..] => 896,
        [SYNC, 1, ..] => 128,
        [SYNC, 2..=9, low, high, ..] => usize::from(u16::from_le_bytes([low, high])),
        [SYNC] | [SYNC, 2..=9, ..] => return Scan::Incomplete,
        _ => return Scan::NotAFrame,
    };
    if !(12..=MAX_FRAME_BYTES).contains(&size) {
        return Scan::NotAFrame;
    }
    let Some([body @ .., last]) = bytes.get(..size) else {
        return Scan::Incomplete;
    };
    let sum = || body.iter().fold(0u8, |sum, &byte| sum.wrapping_add(byte));
    if *last != if body[1] == 0 { TAIL } else { sum() } {
        return Scan::NotAFrame;
    }
    let report = match body[1] {
        0 => anchor_frame(body),
        1 => tag_frame(body),
        4 => node_frame(body, 118, 1, 13),
        5 => node_frame(body, 20, 1, 7),
        6 => frame_of_tags(body),
        7 => node_frame(body, 20, 1, 11),
        8 => node_frame(body, 23, 4, 10),
        _ => return Scan::Frame(size, None),
    };
    match report.filter(|report| report.check().is_ok()) {
        Some(report) => Scan::Frame(size, Some(Box::new(report))),
        None => Scan::NotAFrame,
    }
}

fn unsigned(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .rev()
        .fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}

/// Signed 24-bit millimetres.
fn metres(bytes: &[u8]) -> f64 {
    f64::from((unsigned(&bytes[..3]) << 8) as i32 >> 8) / 1e3
}

/// Ids count within a role: node, anchor, tag or console.
fn name(role: u8, number: u32) -> Option<NodeId> {
    let letter = ["N", "A", "T", "C"].get(usize::from(role))?;
    Some(id(format_args!("{letter}{number}")))
}

/// The report of `board`, whose clock is at `time_at`.
fn report(body: &[u8], board: &NodeId, time_at: usize) -> Option<Report> {
    Some(Report {
        source: format!("{board} in type {}", body[1]),
        counter: Counter::Milliseconds(unsigned(body.get(time_at..time_at + 4)?)),
        ..Report::new(Format::Linktrack)
    })
}

/// Zero marks an unused place.
fn add(report: &mut Report, from: &NodeId, to: NodeId, m: f64) {
    if m != 0.0 {
        report.add(Some(from), to, m);
    }
}

/// Type 00: thirty tags, each with its centimetres to anchors 0 to 7.
fn anchor_frame(body: &[u8]) -> Option<Report> {
    let mut report = report(body, &name(body[894], body[893].into())?, 879)?;
    for block in body[2..]
        .chunks(27)
        .take(30)
        .filter(|block| block[0] != NO_TAG)
    {
        // With no sum, the roles are what shows that the blocks lie where they should.
        let tag = name(TAG, block[0].into()).filter(|_| block[1] == TAG)?;
        for (anchor, cm) in (0..).zip(block[11..].chunks(2)) {
            let m = f64::from(unsigned(cm)) / 100.0;
            add(&mut report, &tag, name(ANCHOR, anchor)?, m);
        }
    }
    Some(report)
}

/// Type 01: one tag's ranges to anchors 0 to 7.
fn tag_frame(body: &[u8]) -> Option<Report> {
    let tag = name(body[3], body[2].into())?;
    let mut report = report(body, &tag, 108)?;
    for (anchor, mm) in (0..).zip(body[22..46].chunks(3)) {
        add(&mut report, &tag, name(ANCHOR, anchor)?, metres(mm));
    }
    Some(report)
}

/// Types 04, 05, 07 and 08: a count, and then each peer's role, id and range.
fn node_frame(body: &[u8], count_at: usize, id_bytes: usize, peer_bytes: usize) -> Option<Report> {
    let (&count, peers) = body.get(count_at..)?.split_first()?;
    if peers.len() != usize::from(count) * peer_bytes {
        return None;
    }
    let board = name(body[4], unsigned(&body[5..5 + id_bytes]))?;
    let mut report = report(body, &board, 5 + id_bytes)?;
    for peer in peers.chunks(peer_bytes) {
        let (number, range) = peer[1..].split_at(id_bytes);
        let to = name(peer[0], unsigned(number))?;
        add(&mut report, &board, to, metres(range));
    }
    Some(report)
}

/// Type 06: a count of tags, each with its id, 3 bytes, a count of anchors, and their ids and ranges.
fn frame_of_tags(body: &[u8]) -> Option<Report> {
    let (&count, mut rest) = body.get(20..)?.split_first()?;
    let mut report = report(body, &name(body[4], body[5].into())?, 6)?;
    for _ in 0..count {
        let (&[number, .., anchors], after) = rest.split_first_chunk::<5>()?;
        let (ranges, after) = after.split_at_checked(4 * usize::from(anchors))?;
        let tag = name(TAG, number.into())?;
        for range in ranges.chunks(4) {
            let anchor = name(ANCHOR, range[0].into())?;
            add(&mut report, &tag, anchor, metres(&range[1..]));
        }
        rest = after;
    }
    rest.is_empty().then_some(report)
}

#[derive(Default)]
pub(crate) struct Framer {
    /// Bytes from a sync byte on, until it is clear whether they are a frame.
    ahead: Vec<u8>,
    /// How many bytes came before those.
    offset: u64,
    is_in_junk: bool,
    watch: Watch,
    /// Each link's last range, and how often it has come again while other links changed.
    last: HashMap<(Option<NodeId>, NodeId), (f64, u32)>,
}

impl Framer {
    fn drain(&mut self, at_end: bool, found: &mut Found) {
        let mut used = 0;
        while used < self.ahead.len() {
            match scan(&self.ahead[used..]) {
                Scan::Incomplete if !at_end => break,
                Scan::Frame(size, Some(mut report)) => {
                    // Whole centimetres, which type 00 has, do repeat by chance.
                    if self.ahead[used + 1] != 0 {
                        self.drop_frozen(&mut report);
                    }
                    self.watch.pass(*report, found);
                    (used, self.is_in_junk) = (used + size, false);
                }
                // After junk, one sum in 256 fits by chance, and must not swallow good frames.
                Scan::Frame(size, None) if !self.is_in_junk => {
                    found.advise(advice::LINKTRACK_WITHOUT_RANGES);
                    used += size;
                }
                scanned => {
                    if matches!(scanned, Scan::Frame(..)) {
                        found.advise(advice::LINKTRACK_WITHOUT_RANGES);
                    }
                    if !std::mem::replace(&mut self.is_in_junk, true) {
                        let place = format_args!("byte {}", self.offset + used as u64);
                        found.bad(place, "junk or a damaged frame starts here");
                    }
                    used += 1;
                }
            }
        }
        self.ahead.drain(..used);
        self.offset += used as u64;
    }

    /// A lost link is said to repeat its last range, which would hold a moving tag back.
    fn drop_frozen(&mut self, report: &mut Report) {
        if self.last.len() >= MAX_LINKS {
            self.last.clear();
        }
        let link = |range: &super::Measured| (range.from.clone(), range.to.clone());
        let has_changed = |range| {
            self.last
                .get(&link(range))
                .is_some_and(|last| last.0 != range.m)
        };
        let is_fresh = report.ranges.iter().any(has_changed);
        report.ranges.retain(|range| {
            let (m, repeats) = self.last.entry(link(range)).or_insert((f64::NAN, 0));
            *repeats = if *m == range.m {
                repeats.saturating_add(is_fresh.into())
            } else {
                0
            };
            *m = range.m;
            *repeats < FROZEN_FRAMES
        });
    }
}

impl super::Framer for Framer {
    fn push(&mut self, byte: u8, found: &mut Found) {
        self.ahead.push(byte);
        self.drain(false, found);
    }

    fn finish(&mut self, found: &mut Found) {
        self.drain(true, found);
    }
}
