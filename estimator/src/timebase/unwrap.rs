//! Unwraps one node's counter, and tells a restart from a second board with the same id.

use std::cmp::Reverse;

use super::{Reading, wraps::NodeStamp};
use crate::{
    observations::NodeObservation,
    params::{
        CHALLENGER_PATIENCE, DUPLICATE_STAMPS, DUPLICATE_WITHIN_S, FORGET_COUNTER_S,
        GATEWAY_ERROR_S, LONE_VOTE_S, LONGEST_USUAL_GAP_S, RESTART_JUMP_S, RESTART_STAMPS,
        SLEEPER_RESTARTS, STAMP_TOLERANCE_RATE, STAMP_TOLERANCE_S,
    },
    ticks::{Counter, Span, Stamp},
};

/// With no majority, only this many votes are tried, which bounds the work.
const MOST_CANDIDATES: usize = 64;

/// A message's place on network time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Moment {
    pub time: Stamp,
    pub time_s: f64,
    pub island: u32,
}

/// What one counter says a message's time is, as a lead over the expected time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Vote {
    pub node: usize,
    pub lead: Span,
    pub island: u32,
    /// Whether it is too far from the expected time to stand alone.
    pub is_far: bool,
    /// Whether it comes from a tag that may have slept since it was last heard.
    may_have_slept: bool,
    disputes: u32,
    tolerance: u64,
}

impl Vote {
    /// The winner among one or more votes, and how many agree with it.
    pub fn count(votes: &mut [Vote]) -> (Vote, usize) {
        let median = *votes
            .select_nth_unstable_by_key(votes.len() / 2, |v| v.lead)
            .1;
        let (mut winner, mut support) = (median, median.support(votes));
        if 2 * support <= votes.len() {
            let rank = |v: &&Vote| {
                (
                    Reverse(v.support(votes)),
                    v.is_far,
                    v.may_have_slept,
                    v.disputes,
                    v.lead.0.unsigned_abs(),
                )
            };
            winner = *votes
                .iter()
                .take(MOST_CANDIDATES)
                .min_by_key(rank)
                .unwrap_or(&median);
            support = winner.support(votes);
        }
        // A counter that was last read long ago has drifted, so a fresher one that agrees is better.
        let is_fresher = |v: &&Vote| 4 * v.tolerance < 3 * winner.tolerance && v.agrees(&winner);
        let freshest = votes
            .iter()
            .filter(is_fresher)
            .take(MOST_CANDIDATES)
            .min_by_key(|v| (Reverse(v.support(votes)), v.tolerance));
        (freshest.copied().unwrap_or(winner), support)
    }

    fn agrees(&self, other: &Vote) -> bool {
        self.lead.0.abs_diff(other.lead.0) <= self.tolerance.max(other.tolerance)
    }

    fn support(&self, votes: &[Vote]) -> usize {
        // A node's old counter and its new one are not two witnesses.
        let others = votes.iter().filter(|other| other.node != self.node);
        1 + others.filter(|other| self.agrees(other)).count()
    }
}

/// An unbroken run of one counter, as of its last stamp.
#[derive(Clone, Copy, Debug)]
struct Segment {
    number: u32,
    stamp: Stamp,
    time: Stamp,
    departure: Span,
    island: u32,
    stamps: u32,
    began_s: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fit {
    Followed,
    Missed(Span),
    /// The segment is too old to predict, or is on another time scale.
    Unrelated,
}

impl Segment {
    /// How far `stamp` is ahead of the prediction for `time`, and how many ticks it may be.
    fn innovation(&self, counter: Counter, stamp: Stamp, time: Stamp) -> Option<(Span, u64)> {
        let elapsed = time.since(self.time);
        let age = (elapsed.0 as f64).abs();
        let advance = counter.span_near(self.stamp, stamp, elapsed);
        let tolerance = (STAMP_TOLERANCE_S * counter.hz + STAMP_TOLERANCE_RATE * age) as i64;
        let lead = Span(advance.0.wrapping_sub(elapsed.0));
        (age < FORGET_COUNTER_S * counter.hz).then_some((lead, tolerance as u64))
    }

    /// Moves on to `stamp` if it fits.
    fn follow(&mut self, counter: Counter, stamp: Stamp, at: Moment) -> Fit {
        let innovation = self.innovation(counter, stamp, at.time);
        let Some((lead, tolerance)) = innovation.filter(|_| self.island == at.island) else {
            return Fit::Unrelated;
        };
        if lead.0.unsigned_abs() > tolerance {
            return Fit::Missed(lead);
        }
        self.departure = Span(self.departure.0.wrapping_add(lead.0));
        (self.stamp, self.time) = (stamp, at.time);
        self.stamps = self.stamps.saturating_add(1);
        Fit::Followed
    }
}

/// Stamps that do not fit the followed counter, but fit each other.
#[derive(Clone, Copy, Debug)]
struct Challenger {
    segment: Segment,
    /// Stamps of the followed counter since the challenger's last, and since its first.
    unheard_for: u32,
    overlap: u32,
    /// When it was first heard as a challenger.
    since_s: Option<f64>,
}

impl Challenger {
    fn new(segment: Segment, overlap: u32) -> Self {
        Self {
            segment,
            unheard_for: 0,
            overlap,
            since_s: None,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Unwrapper {
    followed: Option<Segment>,
    challenger: Option<Challenger>,
    segments: u32,
    /// Messages in a row whose stamps disagreed. The node with fewer is believed.
    disputes: u32,
    history: NodeObservation,
}

impl Unwrapper {
    pub fn vote(
        &self,
        counter: Counter,
        own: NodeStamp,
        is_mobile: bool,
        expected: Stamp,
        votes: &mut Vec<Vote>,
    ) {
        let challenger = self.challenger.as_ref().map(|other| &other.segment);
        for segment in self.followed.iter().chain(challenger) {
            if let Some((lead, tolerance)) = segment.innovation(counter, own.stamp, expected) {
                votes.push(Vote {
                    node: own.node,
                    lead,
                    island: segment.island,
                    is_far: counter.seconds(lead).abs() >= LONE_VOTE_S,
                    may_have_slept: is_mobile
                        && counter.seconds(expected.since(segment.time)) > RESTART_JUMP_S,
                    disputes: self.disputes,
                    tolerance,
                });
            }
        }
    }

    /// Begins a new segment of the same counter.
    pub fn break_off(&mut self) {
        self.segments = self.segments.wrapping_add(1);
        if let Some(followed) = &mut self.followed {
            followed.number = self.segments;
        }
    }

    pub fn follows(&self, segment: u32) -> bool {
        self.followed.is_some_and(|own| own.number == segment)
    }

    pub fn note_dispute(&mut self) {
        self.disputes = self.disputes.saturating_add(1);
    }

    pub fn note_agreement(&mut self) {
        self.disputes = 0;
    }

    pub fn note_heard(&mut self, time_s: f64) {
        let history = &mut self.history;
        let gap_s = time_s - *history.last_heard_s.get_or_insert(time_s);
        if gap_s > 0.0 {
            // The longest gap fades by a tenth with each second, or with each long gap.
            let faded_s = history.usual_gap_s * (1.0 - 0.1 * gap_s.min(1.0));
            history.usual_gap_s = gap_s.max(faded_s).min(LONGEST_USUAL_GAP_S);
            history.last_heard_s = Some(time_s);
        }
    }

    pub fn observe(&self, time: Stamp) -> NodeObservation {
        let origin = self.followed.map(|own| {
            let ticks = time.since(own.time).0.wrapping_sub(own.departure.0);
            (own.stamp.plus(Span(ticks)), own.number)
        });
        NodeObservation {
            origin,
            ..self.history
        }
    }

    pub fn read(&mut self, counter: Counter, own: NodeStamp, at: Moment) -> Reading {
        self.note_heard(at.time_s);
        let fit = self
            .followed
            .as_mut()
            .map(|segment| segment.follow(counter, own.stamp, at));
        let segment = match (fit, self.followed) {
            (Some(Fit::Followed), Some(followed)) => {
                self.outlast_challenger(at);
                followed
            }
            (Some(Fit::Missed(jump)), Some(followed)) => {
                self.challenge(counter, own.stamp, at, followed, jump)
            }
            _ => {
                let segment = self.begin(own.stamp, at);
                (self.followed, self.challenger) = (Some(segment), None);
                segment
            }
        };
        Reading {
            stamp: own.stamp,
            departure_m: segment.departure.0 as f64 * counter.metres_per_tick(),
            segment: segment.number,
            node: own.node as u16,
            is_followed: self.follows(segment.number),
        }
    }

    fn begin(&mut self, stamp: Stamp, at: Moment) -> Segment {
        self.segments = self.segments.wrapping_add(1);
        Segment {
            number: self.segments,
            stamp,
            time: at.time,
            departure: Span(0),
            island: at.island,
            stamps: 1,
            began_s: at.time_s,
        }
    }

    fn outlast_challenger(&mut self, at: Moment) {
        if let Some(challenger) = &mut self.challenger {
            let overlaps = at.time_s >= challenger.segment.began_s;
            challenger.overlap = challenger.overlap.saturating_add(overlaps.into());
            challenger.unheard_for += 1;
            // A lone stamp that nothing follows up was simply a bad one.
            let patience = if challenger.segment.stamps == 1 {
                CHALLENGER_PATIENCE / 16
            } else {
                CHALLENGER_PATIENCE
            };
            self.challenger
                .take_if(|other| other.unheard_for > patience);
        }
    }

    /// Takes a stamp that misses the followed counter by `jump`. Returns the stamp's segment.
    fn challenge(
        &mut self,
        counter: Counter,
        stamp: Stamp,
        at: Moment,
        followed: Segment,
        jump: Span,
    ) -> Segment {
        self.note_dispute();
        // A late report from before the last restart.
        if at.time_s < followed.began_s {
            return self.begin(stamp, at);
        }
        let fit = self
            .challenger
            .as_mut()
            .map(|other| other.segment.follow(counter, stamp, at));
        let (Some(challenger), Some(Fit::Followed)) = (&mut self.challenger, fit) else {
            let segment = self.begin(stamp, at);
            self.challenger = Some(Challenger::new(segment, 0));
            return segment;
        };
        challenger.unheard_for = 0;
        let (segment, since_s) = (
            challenger.segment,
            *challenger.since_s.get_or_insert(at.time_s),
        );
        let silent_s = counter.seconds(at.time.since(followed.time));
        // A smaller gap comes from network time itself, after a bad stamp.
        let is_apart = counter.seconds(jump).abs() > 10.0 * STAMP_TOLERANCE_S;
        let is_large = counter.seconds(jump).abs() > RESTART_JUMP_S.min(counter.wrap_s() / 64.0);
        if is_apart && challenger.overlap > 1 && silent_s < DUPLICATE_WITHIN_S {
            if segment.stamps >= DUPLICATE_STAMPS && at.time_s - since_s > GATEWAY_ERROR_S {
                self.history.last_duplicate_s = Some(at.time_s);
            }
        } else if segment.stamps >= RESTART_STAMPS {
            if is_large {
                self.history.last_restart_s = Some(at.time_s);
                self.history.restarts = self.history.restarts.saturating_add(1);
            }
            // Should the old counter be heard again, there are two boards. But a tag that restarts
            // all the time meets its old counter by chance.
            let former = Challenger::new(
                Segment {
                    stamps: 0,
                    ..followed
                },
                2,
            );
            self.challenger = (self.history.restarts <= SLEEPER_RESTARTS).then_some(former);
            self.followed = Some(segment);
        }
        segment
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COUNTER: Counter = Counter { bits: 32, hz: 64e9 };

    /// Reads, at `step` × 10 ms, a counter that began at `start` and runs 10 ppm fast.
    fn read(unwrapper: &mut Unwrapper, step: u64, start: u64) -> Reading {
        let ticks = step * 640_000_000;
        let stamp = COUNTER.wrapped(Stamp(start + ticks + ticks / 100_000));
        let at = Moment {
            time: Stamp(ticks),
            time_s: 0.01 * step as f64,
            island: 0,
        };
        unwrapper.read(COUNTER, NodeStamp::new(0, stamp), at)
    }

    #[test]
    fn a_counter_is_followed_through_its_wraps_and_past_one_bad_stamp() {
        let mut unwrapper = Unwrapper::default();
        for step in 0..100 {
            let reading = read(&mut unwrapper, step, if step == 50 { 1 << 31 } else { 7 });
            assert_eq!(reading.is_followed, step != 50);
            let gained_m = 6400.0 * step as f64 * COUNTER.metres_per_tick();
            assert!(step == 50 || (reading.departure_m - gained_m).abs() < 1e-6);
        }
        assert_eq!(unwrapper.history.restarts, 0);
    }

    #[test]
    fn a_jump_that_lasts_is_a_restart_and_two_counters_in_turn_are_two_boards() {
        let [mut restarted, mut shared] = [(); 2].map(|()| Unwrapper::default());
        for step in 0..100 {
            read(&mut restarted, step, (step / 50) << 31);
            read(&mut shared, step, (step % 2) << 31);
        }
        let events =
            |own: &Unwrapper| (own.history.restarts, own.history.last_duplicate_s.is_some());
        assert_eq!(
            [events(&restarted), events(&shared)],
            [(1, false), (0, true)]
        );
    }
}
