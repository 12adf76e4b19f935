//! Widens the anchors' 32-bit TX times against one sniffer's 40-bit counter.
//!
//! An anchor's counter keeps a nearly constant offset from the sniffer's, which gives its upper
//! bits. When the offset breaks, one of the two boards has restarted. If it was the anchor, its
//! stamps jump. If it was the sniffer, its count is mended so that the anchors' stamps do not.

use std::collections::HashMap;

use crate::time::{
    Arrival, MS, Moment, SECOND, Timeline, WRAP_40, ns_to_ticks, ticks_to_ns, widen_32,
};

/// A sniffer that has counted on for no longer than this since it last agreed with an anchor
/// has had no time to restart.
const STEADY_TICKS: i64 = ns_to_ticks(250 * MS);

/// How far two boards may disagree about a span: flight times and gross errors, and 50 ppm.
pub(super) fn tolerance_ticks(span_ticks: i64) -> u64 {
    (1 << 21) + span_ticks.unsigned_abs() / 20_000
}

#[derive(Clone, Copy)]
struct Mark {
    count: i64,
    steady_ns: Option<i64>,
}

/// An anchor's last packet, on its own counter and on the sniffer's.
#[derive(Clone, Copy)]
struct Tie {
    tx: i64,
    count: i64,
}

impl Tie {
    fn predict(self, count: i64) -> i64 {
        self.tx.wrapping_add(count.wrapping_sub(self.count))
    }

    fn holds(self, tx: u32, count: i64) -> bool {
        let predicted = self.predict(count);
        let error = widen_32(tx, predicted).wrapping_sub(predicted);
        error.unsigned_abs() <= tolerance_ticks(count.wrapping_sub(self.count))
    }
}

/// The sniffer's counter, carried on through wraps and restarts.
#[derive(Default)]
pub(super) struct SnifferClock {
    last: Option<Mark>,
    last_rx: u64,
    last_agreed: Option<Mark>,
    ties: HashMap<u8, Tie>,
    timeline: Timeline,
}

impl SnifferClock {
    /// Moves on to a packet heard at `rx`, and gives the count and moment of that.
    pub fn step(
        &mut self,
        rx: u64,
        anchor: u8,
        tx: u32,
        arrival: Option<Arrival>,
    ) -> (i64, Moment) {
        let steady_ns = arrival.map(|arrival| arrival.steady_ns);
        let mut count = self.count_on(rx, steady_ns);
        let tie = self.ties.get(&anchor);
        let mut agreed = tie.is_some_and(|tie| tie.holds(tx, count));
        if let Some((tie, since)) = tie.zip(self.last_agreed)
            && !agreed
            && count.wrapping_sub(since.count) > STEADY_TICKS
        {
            // The host gives the length of the break, and the anchor refines it. With no host
            // time, take the first 32-bit wrap that lies ahead.
            let elapsed = host_ticks(since, steady_ns).max(ns_to_ticks(30 * MS));
            let tx = widen_32(tx, tie.predict(since.count.wrapping_add(elapsed)));
            count = tie.count.wrapping_add(tx.wrapping_sub(tie.tx));
            agreed = true;
        }
        let step = self.last.map_or(0, |last| count.wrapping_sub(last.count));
        let mark = Some(Mark { count, steady_ns });
        if agreed || self.last.is_none() {
            self.last_agreed = mark;
        }
        (self.last, self.last_rx) = (mark, rx);
        (count, self.timeline.place(ticks_to_ns(step), arrival))
    }

    /// What `anchor`'s counter reads at `count`, if this sniffer has heard it before.
    pub fn predict(&self, anchor: u8, count: i64) -> Option<i64> {
        self.ties.get(&anchor).map(|tie| tie.predict(count))
    }

    pub fn tie(&mut self, anchor: u8, tx: i64, count: i64) {
        self.ties.insert(anchor, Tie { tx, count });
    }

    fn count_on(&self, rx: u64, steady_ns: Option<i64>) -> i64 {
        let Some(last) = self.last else {
            return rx as i64;
        };
        let step = (rx as i64 - self.last_rx as i64).rem_euclid(WRAP_40);
        let wraps = (host_ticks(last, steady_ns) - step + WRAP_40 / 2) / WRAP_40;
        last.count.wrapping_add(step + wraps.max(0) * WRAP_40)
    }
}

/// The host's time since `mark`, or zero if it is unknown.
fn host_ticks(mark: Mark, steady_ns: Option<i64>) -> i64 {
    const YEAR_NS: i64 = 365 * 86_400 * SECOND;
    let elapsed_ns = steady_ns.zip(mark.steady_ns).map(|(now, then)| now - then);
    ns_to_ticks(elapsed_ns.unwrap_or(0).clamp(0, YEAR_NS))
}
