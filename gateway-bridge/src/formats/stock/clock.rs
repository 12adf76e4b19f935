//! Dates the records of a saved log: by the terminal's times, or else by the board's own counter,
//! or else by an assumed rate.

use std::collections::HashMap;

use super::{
    Counter, Format, Report,
    terminal::{DAY_NS, Logged, Since},
};
use crate::{
    Decoding,
    time::{MS, SECOND},
};

/// A longer step of a board's counter is taken for a restart.
const LONGEST_STEP_NS: i64 = 3_600 * SECOND;
const MAX_SOURCES: usize = 4_096;

/// The rate of a board as it comes from the box.
fn usual_hz(format: Format) -> f64 {
    match format {
        Format::QorvoCli => 5.0,
        _ => 10.0,
    }
}

pub(crate) struct LogClock {
    stated_hz: Option<f64>,
    /// The Unix time at which a log with no dates starts.
    start_ns: i64,
    /// The latest record's time by the boards' counters, from 0.
    counted_ns: i64,
    /// Each source's last counter, and its `counted_ns`.
    sources: HashMap<String, (Counter, i64)>,
    /// From `counted_ns` to Unix time.
    to_unix_ns: i64,
    /// The last time that the terminal gave, and what makes Unix time of it.
    logged: Option<(Logged, i64)>,
    /// The rate that stood in for times, if one had to.
    assumed_hz: Option<f64>,
}

impl LogClock {
    pub fn new(decoding: &Decoding) -> Self {
        let start_ns = decoding.start.map_or(0, |start| start.as_nanosecond());
        let start_ns = start_ns.clamp(0, i64::MAX.into()) as i64;
        Self {
            stated_hz: decoding.rate_hz.filter(|&hz| hz > 0.0),
            start_ns,
            counted_ns: 0,
            sources: HashMap::new(),
            to_unix_ns: start_ns,
            logged: None,
            assumed_hz: None,
        }
    }

    /// The record's Unix time in nanoseconds.
    pub fn place(&mut self, report: &Report) -> i64 {
        self.count(report);
        let predicted_ns = self.counted_ns.saturating_add(self.to_unix_ns);
        let Some(logged) = report.logged else {
            return predicted_ns;
        };
        // The counter spreads out the lines that share a coarse time.
        let earliest_ns = self.unix_ns(logged, predicted_ns);
        let latest_ns = earliest_ns.saturating_add(logged.resolution_ns / 1_000 * 999);
        let unix_ns = predicted_ns.clamp(earliest_ns, latest_ns) / 1_000 * 1_000;
        self.to_unix_ns = unix_ns.saturating_sub(self.counted_ns);
        unix_ns
    }

    /// Follows the boards' counters, and gives the time since the last record.
    pub(super) fn count(&mut self, report: &Report) -> i64 {
        if self.sources.len() >= MAX_SOURCES {
            self.sources.clear();
        }
        let before_ns = self.counted_ns;
        if let Some(&(last, last_ns)) = self.sources.get(&report.source) {
            let step_ns = self.step_ns(last, report);
            self.counted_ns = before_ns.max(last_ns.saturating_add(step_ns));
        }
        let entry = (report.counter, self.counted_ns);
        self.sources.insert(report.source.clone(), entry);
        self.counted_ns - before_ns
    }

    /// What the user should know of the times given.
    pub(super) fn note(&self) -> Option<String> {
        let hz = self.assumed_hz.filter(|_| self.logged.is_none())?;
        Some(format!(
            "the log has no times, so the board's usual {hz} reports a second were assumed. \
             If a tag moves and the rate was another, give --rate-hz"
        ))
    }

    fn step_ns(&mut self, last: Counter, report: &Report) -> i64 {
        let (cycles, period_ms) = match (last, report.counter) {
            (Counter::Milliseconds(from), Counter::Milliseconds(to)) => {
                return match i64::from(to.wrapping_sub(from) as i32) * MS {
                    step_ns if (-SECOND..LONGEST_STEP_NS).contains(&step_ns) => step_ns,
                    _ => (1e9 / usual_hz(report.format)) as i64,
                };
            }
            (
                Counter::Cycles { count: from, .. },
                Counter::Cycles {
                    count,
                    modulus,
                    period_ms,
                },
            ) => {
                let cycles = u64::from(count.wrapping_sub(from)) % modulus;
                // A step back is a restart.
                (if cycles < modulus / 2 { cycles } else { 1 }, period_ms)
            }
            _ => (1, None),
        };
        let known_hz = self.stated_hz.or(period_ms.map(|ms| 1e3 / f64::from(ms)));
        let hz = known_hz.unwrap_or_else(|| *self.assumed_hz.insert(usual_hz(report.format)));
        ((cycles.max(1) as f64 * 1e9 / hz) as i64).min(LONGEST_STEP_NS)
    }

    fn unix_ns(&mut self, logged: Logged, predicted_ns: i64) -> i64 {
        let last = self.logged.filter(|(last, _)| last.since == logged.since);
        let shift_ns = match (logged.since, last) {
            (Since::Epoch, _) => 0,
            (Since::Midnight, None) => self.start_ns / DAY_NS * DAY_NS,
            (Since::Start, None) => self.start_ns,
            (_, Some((last, shift_ns))) if logged.ns >= last.ns => shift_ns,
            (Since::Midnight, Some((last, shift_ns))) if last.ns - logged.ns > DAY_NS / 2 => {
                shift_ns.saturating_add(DAY_NS)
            }
            // Another log has been added to this one, and carries on from it.
            _ => predicted_ns.saturating_sub(logged.ns),
        };
        self.logged = Some((logged, shift_ns));
        logged.ns.saturating_add(shift_ns)
    }
}
