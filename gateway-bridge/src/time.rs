//! Board ticks, host time, and the timeline that orders messages.

use jiff::Timestamp;

/// The DW1000's and DW3000's counter rate.
const TICK_HZ: i128 = 63_897_600_000;
pub(crate) const WRAP_40: i64 = 1 << 40;
pub(crate) const MS: i64 = 1_000_000;
pub(crate) const SECOND: i64 = 1_000 * MS;
/// USB and the scheduler usually delay a frame by less than this.
const USUAL_LAG_NS: i64 = 20 * MS;
/// Frames that were held up come in one burst, so a lag that outlasts this is the prediction's fault.
const LONGEST_BURST_NS: i64 = 50 * MS;

pub(crate) const fn ticks_to_ns(ticks: i64) -> i64 {
    (ticks as i128 * SECOND as i128 / TICK_HZ) as i64
}

pub(crate) const fn ns_to_ticks(ns: i64) -> i64 {
    (ns as i128 * TICK_HZ / SECOND as i128) as i64
}

/// What a 40-bit counter reads after `ticks`.
pub(crate) fn low_40(ticks: i64) -> u64 {
    (ticks & (WRAP_40 - 1)) as u64
}

/// The shortest way from one 40-bit reading to another, in ticks.
pub(crate) fn span_40(from: u64, to: u64) -> i64 {
    (to.wrapping_sub(from) as i64) << 24 >> 24
}

/// The count nearest to `near` whose low 32 bits are `low`.
pub(crate) fn widen_32(low: u32, near: i64) -> i64 {
    near.wrapping_add(i64::from(low.wrapping_sub(near as u32) as i32))
}

/// When bytes reached the host. Both counts are at least zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Arrival {
    /// On a clock that never steps, which times the waits.
    pub steady_ns: i64,
    /// On the wall clock, which dates the rounds.
    pub unix_ns: i64,
}

impl Arrival {
    pub fn time(self) -> Option<Timestamp> {
        Moment::new(self.steady_ns, Some(self)).time()
    }
}

/// A message's place on the timeline: the host's steady clock if there is one, or else time as
/// the boards count it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub at_ns: i64,
    to_unix_ns: Option<i64>,
}

impl Moment {
    pub fn new(at_ns: i64, arrival: Option<Arrival>) -> Self {
        let to_unix_ns = arrival.map(|arrival| arrival.unix_ns - arrival.steady_ns);
        Self { at_ns, to_unix_ns }
    }

    /// A moment on a timeline that is the wall clock itself, as a saved log's is.
    pub fn at_unix(at_ns: i64) -> Self {
        Self {
            at_ns,
            to_unix_ns: Some(0),
        }
    }

    /// The wall-clock time, to the microsecond.
    pub fn time(self) -> Option<Timestamp> {
        Timestamp::from_microsecond(self.at_ns.checked_add(self.to_unix_ns?)? / 1_000).ok()
    }
}

/// Puts one board's frames on the timeline.
///
/// A frame can reach the host late but never early, so its time is the earlier of its arrival and
/// what the board's own clock predicts. That takes USB and scheduling delays out.
#[derive(Default)]
pub(crate) struct Timeline {
    at_ns: Option<i64>,
    lagging_since_ns: Option<i64>,
}

impl Timeline {
    /// The moment of a frame that came `step_ns` after the last one by the board's clock.
    pub fn place(&mut self, step_ns: i64, arrival: Option<Arrival>) -> Moment {
        let at_ns = match (self.at_ns, arrival) {
            (None, _) => arrival.map_or(0, |arrival| arrival.steady_ns),
            (Some(last), None) => last.saturating_add(step_ns.max(1)),
            (Some(last), Some(arrival)) => {
                // The extra 0.1 % lets a slow crystal keep up with the host.
                let predicted = last.saturating_add(step_ns + step_ns / 1_000);
                self.earlier_of(predicted, arrival.steady_ns)
                    .max(last.saturating_add(1))
            }
        };
        self.at_ns = Some(at_ns);
        Moment::new(at_ns, arrival)
    }

    fn earlier_of(&mut self, predicted_ns: i64, arrived_ns: i64) -> i64 {
        if arrived_ns.saturating_sub(predicted_ns) < USUAL_LAG_NS {
            self.lagging_since_ns = None;
            return predicted_ns.min(arrived_ns);
        }
        let since_ns = *self.lagging_since_ns.get_or_insert(arrived_ns);
        if arrived_ns - since_ns > LONGEST_BURST_NS {
            self.lagging_since_ns = None;
            return arrived_ns;
        }
        predicted_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn place(timeline: &mut Timeline, step_ms: i64, arrived_ms: i64) -> i64 {
        let arrival = Arrival {
            steady_ns: arrived_ms * MS,
            unix_ns: 0,
        };
        timeline.place(step_ms * MS, Some(arrival)).at_ns / MS
    }

    #[test]
    fn spans_cross_the_wrap_both_ways() {
        assert_eq!(span_40((1 << 40) - 3, 4), 7);
        assert_eq!(span_40(4, (1 << 40) - 3), -7);
        assert_eq!(widen_32(5, (7 << 32) - 10), (7 << 32) + 5);
        assert_eq!(widen_32(u32::MAX, 7 << 32), (7 << 32) - 1);
    }

    #[test]
    fn a_stall_of_the_host_does_not_move_frames() {
        let mut timeline = Timeline::default();
        let arrivals = [0, 400, 400, 401, 402, 500];
        let placed = arrivals.map(|arrived| place(&mut timeline, 100, arrived));
        assert_eq!(placed, [0, 100, 200, 300, 400, 500]);
    }

    #[test]
    fn a_lasting_lag_gives_way_to_the_host() {
        let mut timeline = Timeline::default();
        let arrivals = [0, 5_000, 5_100, 5_200];
        let placed = arrivals.map(|arrived| place(&mut timeline, 100, arrived));
        assert_eq!(placed, [0, 100, 5_100, 5_200]);
    }
}
