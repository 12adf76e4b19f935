//! Puts rounds in the order in which they happened.
//!
//! That is the order of their times, unless the gateway's clock was set back. The rounds after such
//! a step look like a backlog, or like a second gateway's. The radios tell them apart: the offset
//! between two counters drifts steadily, so it dates a round.

use chronoloc_api::{Message, NodeId, Round};
use jiff::{SignedDuration, Timestamp};

use crate::{
    params::{LONGEST_BRACKET, ORDERED_RUN, ROUGH_TIME, VERNIER_NOISE_S, VERNIER_PAIRS},
    ticks::{Counter, Span, Stamp},
};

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
    let (mut time, mut dated) = (Timestamp::MIN, Vec::with_capacity(rounds.len()));
    for round in rounds {
        time = round.time.unwrap_or(time);
        dated.push(Dated { round, time });
    }
    // Offsets change by far less than 32 bits, and the stated width may be too great.
    let counter = Counter {
        bits: stated.bits.min(32),
        ..stated
    };
    let (mut before, mut shift): (&[Dated], _) = (&[], SignedDuration::ZERO);
    for run in dated.chunk_by_mut(|a, b| a.time.duration_since(b.time) < ROUGH_TIME) {
        postpone(run, shift);
        if run.len() < ORDERED_RUN {
            continue;
        }
        run.sort_by_key(|dated| dated.time);
        if let Some(last) = before.last().filter(|last| last.time > run[0].time)
            && (continues(counter, before, run[0].round) || clashes(counter, before, run))
        {
            let step = last.time.duration_since(run[0].time) + ROUGH_TIME;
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
    let ends = [run[run.len() - ORDERED_RUN].round, run[run.len() - 1].round];
    let shares = shares_of_drift(counter, ends, round);
    let after = shares.iter().filter(|share| (1.0..100.0).contains(*share));
    2 * after.count() > shares.len()
}

/// Whether the radios deny that the two runs were recorded side by side, as their times say.
fn clashes(counter: Counter, first: &[Dated], second: &[Dated]) -> bool {
    let bracketed = second
        .iter()
        .filter_map(|dated| Some((bracket(first, dated.time)?, dated.round)));
    let mut shares = Vec::new();
    for (ends, round) in bracketed.take(VERNIER_PAIRS) {
        shares.extend(shares_of_drift(counter, ends, round));
    }
    let outside = shares.iter().filter(|share| !(-0.5..1.5).contains(*share));
    2 * outside.count() > shares.len()
}

/// The rounds of `run` that are surely just before and just after `time`.
fn bracket<'a>(run: &[Dated<'a>], time: Timestamp) -> Option<[&'a Round; 2]> {
    let before = run.partition_point(|other| other.time.duration_since(time) < -ROUGH_TIME);
    let after = run.partition_point(|other| other.time.duration_since(time) < ROUGH_TIME);
    let (from, to) = (run[..before].last()?, run.get(after)?);
    (to.time.duration_since(from.time) < LONGEST_BRACKET).then_some([from.round, to.round])
}

/// For some pairs of counters, how far they have drifted apart in `round`: 0 as at the first of
/// `ends`, and 1 as at the second. Pairs that drift too little to tell are left out.
fn shares_of_drift(counter: Counter, ends: [&Round; 2], round: &Round) -> Vec<f64> {
    let mut shares = Vec::new();
    for message in round.messages.iter().take(VERNIER_PAIRS) {
        let nodes = stamps_of(message).map(|(node, _)| node);
        for pair in nodes.clone().zip(nodes.skip(1)).take(VERNIER_PAIRS) {
            let stamps =
                [ends[0], ends[1], round].map(|r| stamps_in(r, &message.sender, pair.into()));
            let [Some(from), Some(to), Some(here)] = stamps else {
                continue;
            };
            let [whole, part] = [to, here].map(|stamps| counter.gain(from, stamps, Span(0))[1]);
            shares.extend((whole.abs() > 6.0 * VERNIER_NOISE_S * counter.hz).then(|| part / whole));
        }
    }
    shares
}

fn stamps_of(message: &Message) -> impl Iterator<Item = (&NodeId, u64)> + Clone {
    let heard = message.receptions.iter().map(|r| (&r.receiver, r.rx));
    let sent = message.tx.map(|tx| (&message.sender, tx));
    sent.into_iter().chain(heard)
}

/// The pair's stamps of a message of `sender`.
fn stamps_in(round: &Round, sender: &NodeId, pair: [&NodeId; 2]) -> Option<[Stamp; 2]> {
    for message in round.messages.iter().filter(|m| m.sender == *sender) {
        let stamps = pair.map(|node| stamps_of(message).find(|(other, _)| *other == node));
        if let [Some((_, a)), Some((_, b))] = stamps {
            return Some([Stamp(a), Stamp(b)]);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use chronoloc_simulator::Scene;

    use super::*;

    fn ordered(scene: &Scene, rounds: &[Round]) -> Vec<Vec<Message>> {
        let ordered = in_order(rounds, Counter::of(&scene.description));
        assert!(ordered.is_sorted_by_key(|(_, time)| *time));
        ordered
            .iter()
            .map(|(round, _)| round.messages.clone())
            .collect()
    }

    #[test]
    fn shuffled_rounds_and_a_clock_set_back_both_come_out_as_they_happened() {
        let scene = Scene::room(1, 6, 2);
        let rounds = scene.rounds(60);
        let truth: Vec<_> = rounds.iter().map(|round| round.messages.clone()).collect();
        let mut shuffled = rounds.clone();
        fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
        assert_eq!(ordered(&scene, &shuffled), truth);
        let mut set_back = rounds;
        for round in &mut set_back[30..] {
            round.time = round.time.map(|time| time - SignedDuration::from_hours(1));
        }
        assert_eq!(ordered(&scene, &set_back), truth);
    }
}
