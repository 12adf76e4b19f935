//! Stock firmware, which prints finished ranges. Each text format is a [`Dialect`] of one framer.
//!
//! Only LinkTrack has a checksum, so a record counts only if all of it has the expected shape.

pub(super) mod arduino;
mod clock;
mod join;
pub(super) mod linktrack;
pub(super) mod mauwb;
pub(super) mod pans;
pub(super) mod qorvo;
mod terminal;
pub(super) mod trek;

use std::fmt;

use chronoloc_api::NodeId;
pub(crate) use clock::LogClock;
pub(crate) use join::Joiner;

use super::{
    Format, Found, Frame, Framer, advice,
    text::{Line, Splitter},
};
use terminal::Logged;

/// A pattern that is compiled once.
macro_rules! pattern {
    ($text:expr) => {{
        static PATTERN: std::sync::LazyLock<regex_lite::Regex> =
            std::sync::LazyLock::new(|| regex_lite::Regex::new($text).expect("a valid pattern"));
        &*PATTERN
    }};
}
use pattern;

/// Several times the longest record, which is Qorvo's with eight peers on one line.
const MAX_LINE_BYTES: usize = 4 << 10;
/// UWB reaches a few hundred metres.
const LONGEST_RANGE_M: f64 = 10_000.0;
/// A wrong antenna delay takes off a metre or two, so a range below this was not measured.
const IMPOSSIBLE_RANGE_M: f64 = -5.0;
/// This many empty records in a row raise a warning.
const PATIENCE_RECORDS: u32 = 50;
/// So do impossible ranges, if there are two or more and they are this share of about the latest
/// `REMEMBERED_RANGES`. Sound radios give one in some hundreds, and boards that clash one in a few.
const ALARMING_SHARE: f64 = 1.0 / 16.0;
const REMEMBERED_RANGES: f64 = 200.0;

/// One record of a board.
pub(crate) struct Report {
    format: Format,
    ranges: Vec<Measured>,
    /// The coordinates stored in the anchors.
    positions: Vec<(NodeId, [f64; 3])>,
    /// The id that the board gave at its start, where its records hold none.
    announced_id: Option<NodeId>,
    /// Records with the same source share a counter.
    source: String,
    counter: Counter,
    /// The number of the exchange, which is the same on every board that reports it.
    sequence: Option<u32>,
    /// The time that a terminal put before it.
    logged: Option<Logged>,
    /// It is one line of a cycle, whose other lines follow.
    is_partial: bool,
}

struct Measured {
    /// `None` is the board on the port.
    from: Option<NodeId>,
    to: NodeId,
    m: f64,
}

/// What a record shows of the time.
#[derive(Clone, Copy, PartialEq)]
enum Counter {
    None,
    Milliseconds(u32),
    /// Ranging cycles, which wrap at `modulus`.
    Cycles {
        count: u32,
        modulus: u64,
        period_ms: Option<u32>,
    },
}

impl Report {
    fn new(format: Format) -> Self {
        Self {
            format,
            ranges: Vec::new(),
            positions: Vec::new(),
            announced_id: None,
            source: String::new(),
            counter: Counter::None,
            sequence: None,
            logged: None,
            is_partial: false,
        }
    }

    fn add(&mut self, from: Option<&NodeId>, to: NodeId, m: f64) {
        let from = from.cloned();
        self.ranges.push(Measured { from, to, m });
    }

    fn check(&self) -> Result<(), &'static str> {
        for (index, range) in self.ranges.iter().enumerate() {
            let is_same = |other: &Measured| (&other.from, &other.to) == (&range.from, &range.to);
            if range.from.as_ref() == Some(&range.to) || self.ranges[..index].iter().any(is_same) {
                return Err("a board is named twice, so two boards may share an address");
            }
            if range.m.abs() > LONGEST_RANGE_M {
                return Err("a range of over 10 km");
            }
        }
        Ok(())
    }
}

/// The id of a board, from a few characters that a pattern has checked.
fn id(name: impl fmt::Display) -> NodeId {
    NodeId::new(&name.to_string()).expect("a short name")
}

/// Passes on a port's reports, and notices when they are of no use.
#[derive(Default)]
struct Watch {
    has_ranged: bool,
    empty_in_a_row: u32,
    /// Fading counts of the ranges, and of the impossible ones.
    ranges: f64,
    impossible: f64,
}

impl Watch {
    fn pass(&mut self, report: Report, found: &mut Found) {
        let is_empty = report.ranges.is_empty();
        self.has_ranged |= !is_empty;
        self.empty_in_a_row = u32::from(is_empty) * self.empty_in_a_row.saturating_add(1);
        let kept = 1.0 - REMEMBERED_RANGES.recip();
        for range in &report.ranges {
            self.ranges = kept * self.ranges + 1.0;
            self.impossible = kept * self.impossible + f64::from(range.m < IMPOSSIBLE_RANGE_M);
        }
        let is_alarming = self.impossible > (ALARMING_SHARE * self.ranges).max(1.0);
        found.warning = if !self.has_ranged || self.empty_in_a_row >= PATIENCE_RECORDS {
            Some(advice::NO_PEER_ANSWERS)
        } else {
            is_alarming.then_some(advice::IMPOSSIBLE_RANGES)
        };
        found.frames.push(Frame::Report(Box::new(report)));
    }
}

/// What a line of text is to a format.
enum Reading {
    /// A record, which starts at this byte of the line.
    Record(usize, Report),
    /// The start of a record that spans lines, at this byte.
    Begun(usize),
    /// The end of such a record.
    Ended(Report),
    Damaged(&'static str),
    /// A banner, a prompt, an echo, or a record that holds nothing for us.
    Other,
}

trait Dialect: Default + Send {
    /// `line` is ASCII, without escape codes or quotes round it.
    fn read(&mut self, line: &str) -> Reading;
}

pub(super) struct TextFramer<D> {
    splitter: Splitter,
    lines: LineReader<D>,
}

#[derive(Default)]
struct LineReader<D> {
    dialect: D,
    watch: Watch,
    /// The time before the first line of an unfinished record.
    begun: Option<Logged>,
}

impl<D: Default> Default for TextFramer<D> {
    fn default() -> Self {
        Self {
            splitter: Splitter::new(MAX_LINE_BYTES),
            lines: LineReader::default(),
        }
    }
}

impl<D: Dialect> Framer for TextFramer<D> {
    fn push(&mut self, byte: u8, found: &mut Found) {
        self.splitter
            .push(byte, found, |line, found| self.lines.read(&line, found));
    }

    fn finish(&mut self, found: &mut Found) {
        self.push(b'\n', found);
    }
}

impl<D: Dialect> LineReader<D> {
    fn read(&mut self, line: &Line<'_>, found: &mut Found) {
        let text = terminal::plain(line.bytes);
        let (report, logged) = match self.dialect.read(&text) {
            Reading::Record(start, report) => (report, Logged::find(&text[..start])),
            Reading::Ended(report) => (report, self.begun.take()),
            Reading::Begun(start) => return self.begun = Logged::find(&text[..start]),
            Reading::Damaged(cause) => {
                self.begun = None;
                return found.damaged(line, cause);
            }
            Reading::Other if text.contains(terminal::UNREADABLE) => {
                return found.bad_line(line, "not text");
            }
            Reading::Other => return found.pass_over(line),
        };
        match report.check() {
            Ok(()) => self.watch.pass(Report { logged, ..report }, found),
            Err(cause) => found.damaged(line, cause),
        }
    }
}
