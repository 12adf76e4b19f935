//! How many times the counters wrapped between two rounds.
//!
//! The gateway's clock usually says. It may be absent, stepped, or too rough for a 32-bit counter,
//! so its answer is checked against a vernier: two crystals drift apart at a steady rate, and how
//! far they have drifted tells how long it has been.

use std::ops::RangeInclusive;

use chronoloc_api::LIGHT_M_PER_S;
use jiff::Timestamp;
use rustc_hash::FxHashMap;

use crate::{
    model::Sym2,
    params::{
        GATEWAY_ERROR_S, GATEWAY_MEMORY_ROUNDS, LATE_TIMES_SHARE, MOBILE_WANDER,
        STAMP_TOLERANCE_RATE, VERNIER_NOISE_S, VERNIER_PAIRS, VERNIER_RATIO,
    },
    stats::median,
    ticks::{Counter, Span, Stamp},
};

/// Every clock is picked up afresh after a gap like this, so longer ones need not be counted.
const LONGEST_GAP_S: f64 = 1e6;
const MOST_PAIRS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub(super) struct NodeStamp {
    pub node: usize,
    pub stamp: Stamp,
}

impl NodeStamp {
    pub fn new(node: usize, ticks: u64) -> Self {
        Self {
            node,
            stamp: Stamp(ticks),
        }
    }
}

/// The stamps of a round's first message.
type Probe<'a> = &'a [NodeStamp];

/// A round's network time, to within half a wrap.
pub(super) struct Expected {
    pub time: Stamp,
    /// Whether the vernier denies it, and every other likely time too.
    pub is_denied: bool,
}

/// Two nodes' stamps of one message, and the second's rate against the first.
#[derive(Clone, Copy, Debug)]
struct Pair {
    stamps: [Stamp; 2],
    time: Stamp,
    drift: Option<f64>,
    /// Whether the drift predicted these stamps. One bad stamp spoils a drift, but cannot do that.
    is_confirmed: bool,
}

/// How a pair strays from its steady drift, at a supposed time.
#[derive(Clone, Copy, Debug, Default)]
struct Misfit {
    seconds: f64,
    drift: f64,
    /// Whether the pair is confirmed, and noise and wander explain the misfit.
    is_exact: bool,
}

impl Pair {
    fn misfit(&self, counter: Counter, stamps: [Stamp; 2], time: Stamp) -> Option<Misfit> {
        let ([elapsed, gain], drift) = (
            counter.gain(self.stamps, stamps, time.since(self.time)),
            self.drift?,
        );
        let seconds = (gain - drift * elapsed) / counter.hz;
        let wander_m = Sym2::random_walk(MOBILE_WANDER, elapsed.abs() / counter.hz)
            .offset
            .sqrt();
        let allowed_s = 0.2 * VERNIER_NOISE_S + 3.0 * wander_m / LIGHT_M_PER_S;
        Some(Misfit {
            seconds,
            drift,
            is_exact: seconds.abs() < allowed_s,
        })
    }

    fn next(&self, counter: Counter, stamps: [Stamp; 2], time: Stamp) -> Pair {
        let [elapsed, gain] = counter.gain(self.stamps, stamps, time.since(self.time));
        let is_measurable =
            elapsed.abs() > 1e-3 * counter.hz && gain.abs() < STAMP_TOLERANCE_RATE * elapsed.abs();
        Pair {
            stamps,
            time,
            drift: is_measurable.then(|| gain / elapsed).or(self.drift),
            is_confirmed: self
                .misfit(counter, stamps, time)
                .is_some_and(|misfit| misfit.is_exact),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct WrapCounter {
    /// A gateway time and the network time that goes with it, averaged over recent rounds.
    gateway: Option<(Timestamp, Stamp)>,
    averaged_rounds: u32,
    /// Dated rounds, and those whose time was off by most of a wrap or more.
    dated_rounds: u64,
    misdated_rounds: u64,
    pairs: FxHashMap<[usize; 2], Pair>,
}

fn pairs(probe: Probe<'_>) -> impl Iterator<Item = ([usize; 2], [Stamp; 2])> {
    let others = probe.iter().skip(1).take(VERNIER_PAIRS);
    others.map(move |other| ([probe[0].node, other.node], [probe[0].stamp, other.stamp]))
}

fn wraps_around(
    counter: Counter,
    time: Stamp,
    wraps: RangeInclusive<i32>,
) -> impl Iterator<Item = Stamp> {
    wraps.map(move |k| time.plus(counter.span(f64::from(k) * counter.wrap_s())))
}

impl WrapCounter {
    pub fn expect(
        &self,
        counter: Counter,
        gateway_time: Option<Timestamp>,
        newest: Stamp,
        probe: Probe<'_>,
    ) -> Expected {
        let wrap_s = counter.wrap_s();
        // Rounds may overlap or come out of order, but not by much of a short wrap.
        let next = newest.plus(counter.span(if counter.is_short() {
            0.45 * wrap_s
        } else {
            0.0
        }));
        let by_gateway = self.by_gateway(counter, gateway_time);
        let guess = by_gateway.unwrap_or(next);
        let misfit_s = self.median_misfit_s(counter, guess, probe).unwrap_or(0.0);
        if misfit_s < VERNIER_NOISE_S {
            return Expected {
                time: guess,
                is_denied: false,
            };
        }
        let doubt = (GATEWAY_ERROR_S / wrap_s).round().min(8.0) as i32;
        let mut candidates: Vec<Stamp> = wraps_around(counter, guess, -doubt..=doubt).collect();
        candidates.extend(wraps_around(
            counter,
            next,
            -1..=(2.0 / wrap_s).clamp(3.0, 32.0) as i32,
        ));
        let (mut best, mut best_s) = (guess, misfit_s / VERNIER_RATIO);
        for time in candidates {
            let misfit_s = self
                .median_misfit_s(counter, time, probe)
                .unwrap_or(f64::MAX);
            if misfit_s < best_s
                && (by_gateway.is_none() || self.overrules_gateway(counter, time, probe))
            {
                (best, best_s) = (time, misfit_s);
            }
        }
        let likely = [best, guess]
            .into_iter()
            .find(|&time| !self.denies(counter, time, probe));
        Expected {
            time: likely.unwrap_or(guess),
            is_denied: likely.is_none(),
        }
    }

    /// One bad stamp shifts all pairs of a probe at most alike, so three pairs, or one that fits
    /// exactly, are needed against the gateway.
    fn overrules_gateway(&self, counter: Counter, time: Stamp, probe: Probe<'_>) -> bool {
        let misfits = self.misfits(counter, time, probe);
        misfits.len() >= 3 || misfits.iter().any(|misfit| misfit.is_exact)
    }

    /// Whether no two of the probe's counters put it within a quarter wrap of `time`, and more
    /// pairs can tell than one faulty node could spoil.
    fn denies(&self, counter: Counter, time: Stamp, probe: Probe<'_>) -> bool {
        let mut nodes = self.misfits(counter, time, probe);
        nodes.push(Misfit::default());
        let mut denials = 0;
        for (k, a) in nodes.iter().enumerate() {
            for b in &nodes[..k] {
                let allowed_s = 0.25 * counter.wrap_s() * (a.drift - b.drift).abs();
                if allowed_s >= VERNIER_NOISE_S && (a.seconds - b.seconds).abs() < allowed_s {
                    return false;
                }
                denials += usize::from(allowed_s >= VERNIER_NOISE_S);
            }
        }
        denials >= nodes.len()
    }

    fn misfits(&self, counter: Counter, time: Stamp, probe: Probe<'_>) -> Vec<Misfit> {
        let mut misfits = Vec::new();
        for (nodes, stamps) in pairs(probe) {
            if let Some(pair) = self.pairs.get(&nodes) {
                let misfit = pair.misfit(counter, stamps, time);
                misfits.extend(misfit.map(|m| Misfit {
                    is_exact: m.is_exact && pair.is_confirmed,
                    ..m
                }));
            }
        }
        misfits
    }

    fn median_misfit_s(&self, counter: Counter, time: Stamp, probe: Probe<'_>) -> Option<f64> {
        median(
            self.misfits(counter, time, probe)
                .iter()
                .map(|misfit| misfit.seconds.abs()),
        )
    }

    pub fn forget_drifts(&mut self) {
        self.pairs.clear();
    }

    pub fn has_late_times(&self) -> bool {
        self.misdated_rounds as f64 > (LATE_TIMES_SHARE * self.dated_rounds as f64).max(2.0)
    }

    pub fn by_gateway(&self, counter: Counter, gateway_time: Option<Timestamp>) -> Option<Stamp> {
        let (then, time) = self.gateway?;
        let elapsed_s = gateway_time?.duration_since(then).as_secs_f64();
        Some(time.plus(counter.span(elapsed_s.clamp(-LONGEST_GAP_S, LONGEST_GAP_S))))
    }

    /// Ties the gateway's clock to network time, for a round with no stamps to do it by.
    pub fn begin(&mut self, gateway_time: Option<Timestamp>, time: Stamp) {
        if let Some(gateway_time) = gateway_time {
            self.gateway = Some((gateway_time, time));
        }
    }

    /// Notes that the message with stamps `probe` was placed at `time`.
    pub fn learn(
        &mut self,
        counter: Counter,
        gateway_time: Option<Timestamp>,
        time: Stamp,
        probe: Probe<'_>,
    ) {
        if gateway_time.is_some() {
            let predicted = self.by_gateway(counter, gateway_time).unwrap_or(time);
            let innovation = time.since(predicted);
            let error_s = counter.seconds(innovation).abs();
            let is_step = error_s > 10.0 * GATEWAY_ERROR_S;
            self.dated_rounds += 1;
            self.misdated_rounds += u64::from(!is_step && error_s > 0.75 * counter.wrap_s());
            self.averaged_rounds = if is_step {
                1
            } else {
                (self.averaged_rounds + 1).min(GATEWAY_MEMORY_ROUNDS)
            };
            self.begin(
                gateway_time,
                predicted.plus(Span(innovation.0 / i64::from(self.averaged_rounds))),
            );
        }
        if self.pairs.len() > MOST_PAIRS {
            self.pairs.clear();
        }
        for (nodes, stamps) in pairs(probe) {
            let first = Pair {
                stamps,
                time,
                drift: None,
                is_confirmed: false,
            };
            let pair = self
                .pairs
                .get(&nodes)
                .map_or(first, |pair| pair.next(counter, stamps, time));
            self.pairs.insert(nodes, pair);
        }
    }
}
