//! Puts rounds in the order in which they happened.
//!
//! That is the order of their times, unless the gateway's clock was set back. The rounds after such
//! a step look like a backlog, or like a second gateway's. The radios tell them apart: the offset
//! between two counters drifts steadily, so it dates a round.

use chronoloc_api::{Message, NodeId, Round};
use jiff::{SignedDuration, Timestamp};

use crate::ticks::{Counter, Stamp};

/// Times that go back by less than this are only rough.
const ROUGH: SignedDuration = SignedDuration::from_millis(500);
/// A shorter run of rising times may be chance, in a shuffled file.
const LEAST_RUN: usize = 8;
/// Over a longer time a board may have restarted.
const LONGEST_BRACKET: SignedDuration = SignedDuration::from_secs(20);
/// An offset's noise, with room for a node that moves.
const NOISE_S: f64 = 30e-9;
const SAMPLES: usize = 5;

/// A round and its time, counted as if the gateway's clock had never been set back. A round with
/// none takes that of the one before.
#[derive(Clone, Copy)]
struct Dated<'a> {
    round: &'a Round,
    time: Timestamp,
}

/// A round, and the time that stands in for its own.
pub(crate) type Ordered<'a> = (&'a Round, Option<Timestamp>);

/// The rounds from first to last, with times that never go back.
pub(crate) fn in_order(rounds: &[Round], stated: Counter) -> Vec<Ordered<'_>> {
    let mut time = Timestamp::MIN;
    let mut dated: Vec<Dated> = rounds
        .iter()
        .map(|round| {
            time = round.time.unwrap_or(time);
            Dated { round, time }
        })
        .collect();
    // Offsets change by far less than 32 bits, and the stated width may be too great.
    let counter = Counter {
        bits: stated.bits.min(32),
        ..stated
    };
    let (mut before, mut shift): (&[Dated], _) = (&[], SignedDuration::ZERO);
    for run in dated.chunk_by_mut(|a, b| a.time.duration_since(b.time) < ROUGH) {
        postpone(run, shift);
        if run.len() < LEAST_RUN {
            continue;
        }
        run.sort_by_key(|dated| dated.time);
        if let Some(last) = before.last().filter(|last| last.time > run[0].time)
            && (continues(counter, before, run[0].round) || clashes(counter, before, run))
        {
            let step = last.time.duration_since(run[0].time) + ROUGH;
            postpone(run, step);
            shift = shift.saturating_add(step);
        }
        before = run;
    }
    dated.sort_by_key(|dated| dated.time);
    let timed = dated.into_iter();
    timed
        .map(|Dated { round, time }| (round, round.time.and(Some(time))))
        .collect()
}

fn postpone(run: &mut [Dated], by: SignedDuration) {
    for dated in run {
        dated.time = dated.time.checked_add(by).unwrap_or(Timestamp::MAX);
    }
}

/// Whether the radios date `round` after the end of `run`, by up to a hundred times its last stretch.
fn continues(counter: Counter, run: &[Dated], round: &Round) -> bool {
    let ends = [run[run.len() - LEAST_RUN].round, run[run.len() - 1].round];
    let shares = shares_of_drift(counter, ends, round);
    let after = shares.iter().filter(|share| (1.0..100.0).contains(*share));
    2 * after.count() > shares.len()
}

/// Whether the radios deny that the two runs were recorded side by side, as their times say.
fn clashes(counter: Counter, first: &[Dated], second: &[Dated]) -> bool {
    let bracketed = second.iter().filter_map(|dated| {
        let reached =
            |by| first.partition_point(|other| other.time.duration_since(dated.time) < by);
        let (from, to) = (first[..reached(-ROUGH)].last()?, first.get(reached(ROUGH))?);
        (to.time.duration_since(from.time) < LONGEST_BRACKET)
            .then_some(([from.round, to.round], dated.round))
    });
    let samples = bracketed.take(SAMPLES);
    let shares: Vec<f64> = samples
        .flat_map(|(ends, round)| shares_of_drift(counter, ends, round))
        .collect();
    let outside = shares.iter().filter(|share| !(-0.5..1.5).contains(*share));
    2 * outside.count() > shares.len()
}

/// For some pairs of counters, where their offset in `round` lies: 0 as at the first of `ends`, and
/// 1 as at the second. Pairs that drift too little to tell are left out.
fn shares_of_drift(counter: Counter, ends: [&Round; 2], round: &Round) -> Vec<f64> {
    let drift_s = |from, to| counter.seconds(counter.span_near(from, to, Default::default()));
    let pairs = round.messages.iter().take(SAMPLES).flat_map(|message| {
        let stamps = stamps_of(message);
        let pairs = stamps.clone().zip(stamps.skip(1)).take(SAMPLES);
        pairs.map(|(a, b)| (&message.sender, [a.0, b.0]))
    });
    pairs
        .filter_map(|(sender, pair)| {
            let [from, to, here] = [ends[0], ends[1], round].map(|r| offset(r, sender, pair));
            let whole_s = drift_s(from?, to?);
            (whole_s.abs() > 10.0 * NOISE_S).then_some(drift_s(from?, here?) / whole_s)
        })
        .collect()
}

fn stamps_of(message: &Message) -> impl Iterator<Item = (&NodeId, u64)> + Clone {
    let heard = message.receptions.iter().map(|r| (&r.receiver, r.rx));
    let sent = message.tx.map(|tx| (&message.sender, tx));
    sent.into_iter().chain(heard)
}

/// How far apart the pair stamped a message of `sender`.
fn offset(round: &Round, sender: &NodeId, pair: [&NodeId; 2]) -> Option<Stamp> {
    let mut messages = round.messages.iter().filter(|m| m.sender == *sender);
    messages.find_map(|message| {
        let [a, b] = pair.map(|node| stamps_of(message).find(|stamp| stamp.0 == node));
        Some(Stamp(b?.1.wrapping_sub(a?.1)))
    })
}
