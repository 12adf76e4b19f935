//! How many times the counters wrapped between two rounds.
//!
//! The gateway's clock usually says. It may be absent, stepped, or too rough for a 32-bit counter,
//! so its answer is checked against a vernier: two crystals drift apart at a steady rate, and how
//! far they have drifted tells how long it has been.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use rustc_hash::FxHashMap;

use crate::{
    stats::median,
    ticks::{Counter, Span, Stamp},
};

/// Every clock is picked up afresh after a gap like this, so longer ones need not be counted.
const LONGEST_GAP_S: f64 = 1e6;
/// The gateway's clock is trusted to this.
const GATEWAY_ERROR_S: f64 = 0.1;
/// A smaller misfit of the vernier is noise.
const VERNIER_NOISE_S: f64 = 50e-9;
const PAIRS_PER_ROUND: usize = 5;
const MAX_PAIRS: usize = 1024;

/// Two nodes' stamps of one message, and the second's rate against the first.
#[derive(Clone, Copy, Debug)]
struct Pair {
    stamps: (Stamp, Stamp),
    time: Stamp,
    drift: Option<f64>,
}

impl Pair {
    /// Ticks that the first counter advanced, and that the second gained on it.
    fn advance(&self, counter: Counter, stamps: (Stamp, Stamp), time: Stamp) -> (f64, f64) {
        let first = counter.span_near(self.stamps.0, stamps.0, time.since(self.time));
        let second = counter.span_near(self.stamps.1, stamps.1, first);
        (first.0 as f64, second.0.wrapping_sub(first.0) as f64)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct WrapCounter {
    /// A gateway time and the network time that goes with it, averaged over recent rounds.
    gateway: Option<(Timestamp, Stamp)>,
    rounds: u32,
    pairs: FxHashMap<(usize, usize), Pair>,
}

type Probe<'a> = &'a [(usize, Stamp)];

fn pairs(probe: Probe<'_>) -> impl Iterator<Item = ((usize, usize), (Stamp, Stamp))> {
    let others = probe.iter().skip(1).take(PAIRS_PER_ROUND);
    others.map(move |other| ((probe[0].0, other.0), (probe[0].1, other.1)))
}

impl WrapCounter {
    /// The network time, to within half a wrap, of a round whose first message has stamps `probe`.
    /// If the vernier denies every likely time, the error holds the gateway's or the next.
    pub fn expect(
        &self,
        counter: Counter,
        gateway_time: Option<Timestamp>,
        newest: Stamp,
        probe: Probe<'_>,
    ) -> Result<Stamp, Stamp> {
        let wrap_s = counter.wrap_s();
        // Rounds may overlap or come out of order, but not by much of a short wrap.
        let next = newest.plus(counter.span(if wrap_s < 1.0 { 0.45 * wrap_s } else { 0.0 }));
        let by_gateway = self.by_gateway(counter, gateway_time);
        let guess = by_gateway.unwrap_or(next);
        let misfit_s = |time| {
            let misfits = self.misfits(counter, time, probe);
            median(&mut misfits.map(|misfit| misfit.0.abs()).collect::<Vec<_>>())
        };
        let Some(misfit) = misfit_s(guess).filter(|&misfit| misfit >= VERNIER_NOISE_S) else {
            return Ok(guess);
        };
        let around = |time: Stamp, wraps: RangeInclusive<i32>| {
            wraps.map(move |k| time.plus(counter.span(f64::from(k) * wrap_s)))
        };
        let doubt = (GATEWAY_ERROR_S / wrap_s).round().min(8.0) as i32;
        let near_gateway = by_gateway
            .into_iter()
            .flat_map(|time| around(time, -doubt..=doubt));
        let better = near_gateway
            .chain(around(next, -1..=(2.0 / wrap_s).clamp(3.0, 32.0) as i32))
            .filter_map(|time| Some((misfit_s(time)?, time)))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .filter(|best| best.0 < misfit / 8.0);
        let mut likely = better.map(|best| best.1).into_iter().chain([guess]);
        likely
            .find(|&time| !self.denies(counter, time, probe))
            .ok_or(guess)
    }

    /// Whether no two of the probe's counters put it within a quarter wrap of `time`, and more
    /// pairs can tell than one faulty node could spoil.
    fn denies(&self, counter: Counter, time: Stamp, probe: Probe<'_>) -> bool {
        let first = (0.0, 0.0);
        let nodes: Vec<_> = self.misfits(counter, time, probe).chain([first]).collect();
        let mut denials = 0;
        for (k, a) in nodes.iter().enumerate() {
            for b in &nodes[..k] {
                let allowed_s = 0.25 * counter.wrap_s() * (a.1 - b.1).abs();
                if allowed_s < VERNIER_NOISE_S {
                    continue;
                }
                if (a.0 - b.0).abs() < allowed_s {
                    return false;
                }
                denials += 1;
            }
        }
        denials >= nodes.len()
    }

    pub fn forget_drifts(&mut self) {
        self.pairs.clear();
    }

    fn by_gateway(&self, counter: Counter, gateway_time: Option<Timestamp>) -> Option<Stamp> {
        let (then, time) = self.gateway?;
        let elapsed_s = gateway_time?.duration_since(then).as_secs_f64();
        Some(time.plus(counter.span(elapsed_s.clamp(-LONGEST_GAP_S, LONGEST_GAP_S))))
    }

    /// For each of the probe's pairs, the seconds by which it strays from its steady drift were it
    /// `time`, and that drift.
    fn misfits(
        &self,
        counter: Counter,
        time: Stamp,
        probe: Probe<'_>,
    ) -> impl Iterator<Item = (f64, f64)> {
        pairs(probe).filter_map(move |(nodes, stamps)| {
            let pair = self.pairs.get(&nodes)?;
            let ((advance, gain), drift) = (pair.advance(counter, stamps, time), pair.drift?);
            Some(((gain - drift * advance) / counter.hz, drift))
        })
    }

    /// Notes that the message with stamps `probe` was placed at `time`.
    pub fn learn(
        &mut self,
        counter: Counter,
        gateway_time: Option<Timestamp>,
        time: Stamp,
        probe: Probe<'_>,
    ) {
        if let Some(gateway_time) = gateway_time {
            let predicted = self.by_gateway(counter, Some(gateway_time)).unwrap_or(time);
            let surprise = time.since(predicted);
            let stepped = counter.seconds(surprise).abs() > 10.0 * GATEWAY_ERROR_S;
            self.rounds = if stepped {
                1
            } else {
                (self.rounds + 1).min(16)
            };
            let averaged = predicted.plus(Span(surprise.0 / i64::from(self.rounds)));
            self.gateway = Some((gateway_time, averaged));
        }
        if self.pairs.len() > MAX_PAIRS {
            self.pairs.clear();
        }
        for (nodes, stamps) in pairs(probe) {
            let drift = self.pairs.get(&nodes).and_then(|pair| {
                let (advance, gain) = pair.advance(counter, stamps, time);
                let measurable =
                    advance.abs() > 1e-3 * counter.hz && gain.abs() < 2e-4 * advance.abs();
                if measurable {
                    Some(gain / advance)
                } else {
                    pair.drift
                }
            });
            self.pairs.insert(
                nodes,
                Pair {
                    stamps,
                    time,
                    drift,
                },
            );
        }
    }
}
