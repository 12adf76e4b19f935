//! Two-way ranging on each link that has a moving end.
//!
//! A message and its answer give the flight time, once the two clocks' relative skew s is known:
//!
//! ```text
//! flight = (round trip − reply / (1 + s)) / 2
//! ```
//!
//! Any third message of the pair gives s. So single-sided ranging with a second reply, double-sided
//! ranging and broadcast rounds are one case. Only raw stamps are used, so an exchange that is
//! complete in itself needs nothing from before it.

use rustc_hash::FxHashMap;

use crate::{
    model::Sym2,
    observations::Measurement,
    params::{
        LONGEST_REPLY_S, MOBILE_WANDER, STAMP_TOLERANCE_RATE, STAMP_TOLERANCE_S,
        UNANSWERED_MESSAGES, USUAL_NOISE_M,
    },
    site::Site,
    ticks::{Counter, Span, Stamp},
    timebase::{Timed, TimedMessage},
};

/// Messages kept of a pair: those of an exchange, and two before it.
const KEPT: usize = 5;
const EXCHANGE: usize = 3;

/// One message between a pair.
#[derive(Clone, Copy, Debug, Default)]
struct Pass {
    /// By the pair's first node and by its second.
    stamps: [Stamp; 2],
    time_s: f64,
    /// 0 from the first to the second, else 1.
    way: usize,
    /// Whether a range was made of it.
    is_paired: bool,
    /// Whether it was handed on as a pseudorange, and so is counted there.
    is_pseudorange: bool,
}

/// How one counter of a pair reads against the other.
#[derive(Clone, Copy, Debug)]
pub(super) struct PairClock {
    pub ends: [usize; 2],
    /// The two counters at one instant, and its network time.
    pub readings: [Stamp; 2],
    pub time_s: f64,
    /// The second's rate over the first's, less one.
    pub skew: f64,
    /// Of the offset and the rate, in metres.
    pub covariance: Sym2,
}

#[derive(Clone, Debug, Default)]
struct Pair {
    ends: [usize; 2],
    /// Oldest first. The last `fresh` are of round `round`, and have not been tried yet.
    passes: Vec<Pass>,
    fresh: usize,
    round: u32,
    /// For each way, the further messages that still count as answered.
    credit: [u8; 2],
    clock: Option<PairClock>,
}

/// A relative skew, the variance of that rate in (m/s)², and the pass that it is measured from.
#[derive(Clone, Copy, Debug)]
struct Skew {
    ratio: f64,
    variance: f64,
    from: usize,
}

#[derive(Clone, Debug)]
pub(super) struct Exchanges {
    counter: Counter,
    numbers: FxHashMap<u32, usize>,
    pairs: Vec<Pair>,
    pub repeats: u64,
}

impl Exchanges {
    pub fn new(counter: Counter) -> Self {
        Self {
            counter,
            numbers: FxHashMap::default(),
            pairs: Vec::new(),
            repeats: 0,
        }
    }

    /// Appends the ranges of these rounds to `out`. Returns, for each reception, whether it is on a
    /// two-way link of a moving node.
    pub fn absorb(&mut self, timed: &Timed, site: &Site, out: &mut Vec<Measurement>) -> Vec<bool> {
        if !(0..site.len()).any(|node| site.is_mobile(node)) {
            return Vec::new();
        }
        let (mut is_answered, mut touched) = (vec![false; timed.receptions.len()], Vec::new());
        for message in &timed.messages {
            let Some(tx) = message.tx else { continue };
            for at in message.receptions.clone() {
                let (receiver, rx) = (
                    usize::from(timed.receptions[at].node),
                    timed.receptions[at].stamp,
                );
                if receiver != message.sender
                    && (site.is_mobile(message.sender) || site.is_mobile(receiver))
                {
                    let pair = self.find([message.sender, receiver], site);
                    touched.extend((self.pairs[pair].fresh == 0).then_some(pair));
                    is_answered[at] = self.add(pair, message, [tx.stamp, rx], out);
                }
            }
        }
        for pair in touched {
            out.extend(self.pairs[pair].range(self.counter));
        }
        is_answered
    }

    /// A pair's first end is one that moves.
    fn find(&mut self, [a, b]: [usize; 2], site: &Site) -> usize {
        let key = (a.min(b) as u32) << 16 | a.max(b) as u32;
        let number = *self.numbers.entry(key).or_insert(self.pairs.len());
        if number == self.pairs.len() {
            self.pairs.push(Pair::default());
        }
        let pair = &mut self.pairs[number];
        if pair.passes.is_empty() || !site.is_mobile(pair.ends[0]) {
            let ends = if site.is_mobile(a) { [a, b] } else { [b, a] };
            *pair = Pair {
                ends,
                ..Pair::default()
            };
        }
        number
    }

    /// Returns whether the message is of no use as a pseudorange.
    fn add(
        &mut self,
        pair: usize,
        message: &TimedMessage,
        [tx, rx]: [Stamp; 2],
        out: &mut Vec<Measurement>,
    ) -> bool {
        let pair = &mut self.pairs[pair];

        let way = usize::from(message.sender != pair.ends[0]);
        let stamps = if way == 0 { [tx, rx] } else { [rx, tx] };
        if pair.passes.iter().any(|pass| pass.stamps == stamps) {
            self.repeats += 1;
            return true;
        }
        if pair.fresh == EXCHANGE || pair.round != message.round {
            out.extend(pair.range(self.counter));
        }
        // The first message of a link may yet be answered.
        let is_answered = pair.credit[way] > 0 || pair.passes.is_empty();
        pair.credit[way] = pair.credit[way].saturating_sub(1);
        pair.credit[1 - way] = UNANSWERED_MESSAGES;
        if pair.passes.len() == KEPT {
            pair.passes.remove(0);
        }
        pair.passes.push(Pass {
            stamps,
            time_s: message.time_s,
            way,
            is_paired: false,
            is_pseudorange: !is_answered,
        });
        (pair.fresh, pair.round) = (pair.fresh + 1, message.round);
        is_answered
    }

    pub fn pair_clocks(&self) -> Vec<PairClock> {
        self.pairs.iter().filter_map(|pair| pair.clock).collect()
    }
}

impl Pair {
    /// The range that the fresh passes make, if they make one.
    fn range(&mut self, counter: Counter) -> Option<Measurement> {
        let first_fresh = self.passes.len() - std::mem::take(&mut self.fresh);
        let answer = self.quickest_answer(first_fresh)?;
        let skew = self.best_skew(counter, answer)?;
        let (question, reply) = (self.passes[answer - 1], self.passes[answer]);
        let reply_s = reply.time_s - question.time_s;
        let [elapsed, gain] = counter.gain(question.stamps, reply.stamps, counter.span(reply_s));
        let sign = if question.way == 0 { -0.5 } else { 0.5 };
        let flight_ticks = sign * (gain - skew.ratio * elapsed) / (1.0 + skew.ratio);
        if flight_ticks.abs() > STAMP_TOLERANCE_S * counter.hz || flight_ticks.is_nan() {
            return None;
        }
        // The skew holds the Doppler shift too, so the range is that of the pass it was not taken from.
        let time_s = if self.passes[skew.from].way == question.way {
            reply.time_s
        } else {
            question.time_s
        };
        let mut measurement = Measurement::range(
            self.ends,
            self.round,
            time_s,
            flight_ticks * counter.metres_per_tick(),
        );
        measurement.variance = (0.25 * reply_s * reply_s * skew.variance) as f32;
        measurement.receptions = 0;
        for pass in &mut self.passes[first_fresh.min(answer - 1)..] {
            measurement.receptions += u8::from(!pass.is_paired && !pass.is_pseudorange);
            pass.is_paired = true;
        }
        let mut readings = reply.stamps;
        readings[reply.way] = readings[reply.way].plus(Span(flight_ticks.round() as i64));
        self.note_clock(counter, readings, reply.time_s, skew);
        Some(measurement)
    }

    /// The fresh pass that follows soonest upon an unpaired one the other way.
    fn quickest_answer(&self, first_fresh: usize) -> Option<usize> {
        let (mut quickest, mut quickest_s) = (None, LONGEST_REPLY_S);
        for answer in first_fresh.max(1)..self.passes.len() {
            let (question, reply) = (&self.passes[answer - 1], &self.passes[answer]);
            let reply_s = (reply.time_s - question.time_s).abs();
            if question.way != reply.way && !question.is_paired && reply_s < quickest_s {
                (quickest, quickest_s) = (Some(answer), reply_s);
            }
        }
        quickest
    }

    /// From the third pass that gives it best. One from this exchange goes before any other, since
    /// a counter may have restarted, or a crystal been trimmed, in between.
    fn best_skew(&self, counter: Counter, answer: usize) -> Option<Skew> {
        let reply_s = (self.passes[answer].time_s - self.passes[answer - 1].time_s).abs();
        let mut best: Option<(f64, Skew)> = None;
        for (from, third) in self
            .passes
            .iter()
            .enumerate()
            .filter(|(at, _)| !(answer - 1..=answer).contains(at))
        {
            let twin = &self.passes[answer - usize::from(third.way != self.passes[answer].way)];
            let base_s = twin.time_s - third.time_s;
            let [elapsed, gain] = counter.gain(third.stamps, twin.stamps, counter.span(base_s));
            let variance = rate_variance(base_s);
            let is_ample = 0.25 * reply_s * reply_s * variance < USUAL_NOISE_M.powi(2);
            let rank = if is_ample {
                -1.0 / base_s.abs()
            } else {
                variance
            };
            if gain.abs() < STAMP_TOLERANCE_RATE * elapsed.abs()
                && best.is_none_or(|best| rank < best.0)
            {
                best = Some((
                    rank,
                    Skew {
                        ratio: gain / elapsed,
                        variance,
                        from,
                    },
                ));
            }
        }
        best.map(|(_, skew)| skew)
    }

    /// The skew since the previous exchange is the finer one, if the two agree.
    fn note_clock(&mut self, counter: Counter, readings: [Stamp; 2], time_s: f64, mut skew: Skew) {
        if let Some(last) = self.clock {
            let base_s = time_s - last.time_s;
            let [elapsed, gain] = counter.gain(last.readings, readings, counter.span(base_s));
            let gap = (gain / elapsed - skew.ratio) * chronoloc_api::LIGHT_M_PER_S;
            if gap * gap < 25.0 * skew.variance && rate_variance(base_s) < skew.variance {
                (skew.ratio, skew.variance) = (gain / elapsed, rate_variance(base_s));
            }
        }
        let covariance = Sym2::diagonal(USUAL_NOISE_M.powi(2), skew.variance);
        self.clock = Some(PairClock {
            ends: self.ends,
            readings,
            time_s,
            skew: skew.ratio,
            covariance,
        });
    }
}

/// Of a rate measured over `base_s`: 2σ²/T² from noise, and q²·T/3 from wander.
fn rate_variance(base_s: f64) -> f64 {
    2.0 * (USUAL_NOISE_M / base_s).powi(2) + MOBILE_WANDER.powi(2) * base_s.abs() / 3.0
}
