//! Counter readings, which wrap, and spans between them, which do not.

use chronoloc_api::{LIGHT_M_PER_S, Network};

/// A reading of a wrapping counter. Only the difference of two readings means anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp(pub u64);

/// A signed number of ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span(pub i64);

impl Stamp {
    pub fn plus(self, span: Span) -> Stamp {
        Stamp(self.0.wrapping_add_signed(span.0))
    }

    /// The shortest span from `earlier` on a full 64-bit counter, such as network time.
    pub fn since(self, earlier: Stamp) -> Span {
        Span(self.0.wrapping_sub(earlier.0) as i64)
    }
}

/// The width and nominal rate that a network's counters share.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counter {
    pub bits: u32,
    pub hz: f64,
}

impl Counter {
    pub fn of(network: &Network) -> Self {
        Self {
            bits: network.counter_bits,
            hz: network.tick_hz,
        }
    }

    /// Of all spans that take this counter from `earlier` to `later`, the nearest to `expected`.
    pub fn span_near(self, earlier: Stamp, later: Stamp, expected: Span) -> Span {
        let unused = 64 - self.bits;
        let innovation = (later.since(earlier.plus(expected)).0 << unused) >> unused;
        Span(expected.0.wrapping_add(innovation))
    }

    /// Between two messages that two counters stamped: the ticks that the first advanced, nearest
    /// to `expected`, and the ticks that the second gained on it.
    pub fn gain(self, from: [Stamp; 2], to: [Stamp; 2], expected: Span) -> [f64; 2] {
        let first = self.span_near(from[0], to[0], expected);
        let second = self.span_near(from[1], to[1], first);
        [first.0 as f64, second.0.wrapping_sub(first.0) as f64]
    }

    /// The reading as the board would show it.
    pub fn wrapped(self, stamp: Stamp) -> u64 {
        stamp.0 & (u64::MAX >> (64 - self.bits))
    }

    pub fn wrap_ticks(self) -> f64 {
        2f64.powi(self.bits as i32)
    }

    pub fn wrap_s(self) -> f64 {
        self.wrap_ticks() / self.hz
    }

    /// Whether it can wrap between two rounds at a usual rate.
    pub fn is_short(self) -> bool {
        self.wrap_s() < 1.0
    }

    pub fn span(self, seconds: f64) -> Span {
        Span((seconds * self.hz) as i64)
    }

    pub fn nearest_span(self, seconds: f64) -> Span {
        Span((seconds * self.hz).round() as i64)
    }

    pub fn seconds(self, span: Span) -> f64 {
        span.0 as f64 / self.hz
    }

    pub fn metres_per_tick(self) -> f64 {
        LIGHT_M_PER_S / self.hz
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_cross_the_wrap_in_both_directions() {
        let counter = Counter { bits: 32, hz: 1e9 };
        let (before, after) = (Stamp((1 << 32) - 5), Stamp(7));
        assert_eq!(counter.span_near(before, after, Span(0)), Span(12));
        assert_eq!(counter.span_near(after, before, Span(0)), Span(-12));
        assert_eq!(
            counter.span_near(before, after, Span(3 << 32)),
            Span((3 << 32) + 12)
        );
    }

    #[test]
    fn unwrapped_readings_are_taken_modulo_the_width() {
        let counter = Counter { bits: 40, hz: 1e9 };
        assert_eq!(
            counter.span_near(Stamp(100), Stamp((5 << 40) + 130), Span(0)),
            Span(30)
        );
        assert_eq!(counter.wrapped(Stamp((5 << 40) + 130)), 130);
    }
}
