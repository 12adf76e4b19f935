//! Follows one node's counter, and tells a restart from a second board with the same id.

use super::Reading;
use crate::ticks::{Counter, Span, Stamp};

/// How far a stamp may lie from its prediction: a floor for flight times and the roughness of
/// network time, and a share of the time elapsed for two crystals far out of tolerance.
const TOLERANCE_S: f64 = 200e-6;
const TOLERANCE_RATE: f64 = 200e-6;
/// After this long unheard, a counter is picked up afresh.
const FORGET_S: f64 = 60.0;
/// A smaller jump can come from network time itself, between groups that rarely meet.
const RESTART_S: f64 = 0.02;
/// Stamps that must agree before a jump is believed, and before two counters are.
const RESTART_STAMPS: u32 = 3;
const DUPLICATE_STAMPS: u32 = 5;
/// A rival counter is forgotten after this many stamps of the followed one.
const RIVAL_PATIENCE: u32 = 200;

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
    pub disputes: u32,
    tolerance: u64,
}

impl Vote {
    pub fn agrees_with(&self, other: &Vote) -> bool {
        self.lead.0.abs_diff(other.lead.0) <= self.tolerance.max(other.tolerance)
    }
}

/// An unbroken run of one counter, as of its last stamp.
#[derive(Clone, Copy, Debug)]
struct Track {
    stamp: Stamp,
    time: Stamp,
    departure: Span,
    island: u32,
    stamps: u32,
    began_s: f64,
}

impl Track {
    fn begin(stamp: Stamp, at: Moment) -> Self {
        let (time, island, began_s) = (at.time, at.island, at.time_s);
        Self {
            stamp,
            time,
            departure: Span(0),
            island,
            stamps: 1,
            began_s,
        }
    }

    /// How far `stamp` is ahead of this track's prediction for `time`, and how far it may be.
    /// None once the track is too old to predict.
    fn lead(&self, counter: Counter, stamp: Stamp, time: Stamp) -> Option<(Span, u64)> {
        let elapsed = time.since(self.time);
        let age = (elapsed.0 as f64).abs();
        (age < FORGET_S * counter.hz).then(|| {
            let lead = counter
                .span_near(self.stamp, stamp, elapsed)
                .0
                .wrapping_sub(elapsed.0);
            (
                Span(lead),
                (TOLERANCE_S * counter.hz + TOLERANCE_RATE * age) as i64 as u64,
            )
        })
    }

    /// Moves on to `stamp` if it fits, and otherwise returns by how much it misses.
    fn follow(&mut self, counter: Counter, stamp: Stamp, at: Moment) -> Fit {
        match self.lead(counter, stamp, at.time) {
            Some((lead, tolerance)) if self.island == at.island => {
                if lead.0.unsigned_abs() > tolerance {
                    return Fit::Missed(lead);
                }
                self.departure = Span(self.departure.0.wrapping_add(lead.0));
                (self.stamp, self.time) = (stamp, at.time);
                self.stamps = self.stamps.saturating_add(1);
                Fit::Followed
            }
            _ => Fit::Unrelated,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fit {
    Followed,
    Missed(Span),
    Unrelated,
}

/// Stamps that do not fit the followed counter, but fit each other.
#[derive(Clone, Copy, Debug)]
struct Rival {
    track: Track,
    /// Stamps of the followed counter since the rival's last, and since its first.
    unheard_for: u32,
    overlap: u32,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct NodeTimeline {
    followed: Option<Track>,
    rival: Option<Rival>,
    segment: u32,
    /// Messages in a row whose stamps disagreed; the node with fewer is believed.
    disputes: u32,
    pub last_heard_s: Option<f64>,
    usual_gap_s: f64,
    pub last_restart_s: Option<f64>,
    pub last_duplicate_s: Option<f64>,
}

impl NodeTimeline {
    pub(super) fn votes(
        &self,
        counter: Counter,
        node: usize,
        stamp: Stamp,
        expected: Stamp,
    ) -> impl Iterator<Item = Vote> {
        let tracks = self
            .followed
            .iter()
            .chain(self.rival.as_ref().map(|rival| &rival.track));
        tracks.filter_map(move |track| {
            let (lead, tolerance) = track.lead(counter, stamp, expected)?;
            Some(Vote {
                node,
                lead,
                island: track.island,
                disputes: self.disputes,
                tolerance,
            })
        })
    }

    /// Begins a new segment of the same counter.
    pub(super) fn break_off(&mut self) {
        self.segment = self.segment.wrapping_add(1);
    }

    pub(super) fn note_dispute(&mut self) {
        self.disputes = self.disputes.saturating_add(1);
    }

    pub(super) fn note_agreement(&mut self) {
        self.disputes = 0;
    }

    pub(super) fn note_heard(&mut self, time_s: f64) {
        let gap_s = time_s - *self.last_heard_s.get_or_insert(time_s);
        if gap_s > 0.0 {
            self.last_heard_s = Some(time_s);
            // The longest recent gap, which fades by a tenth with each second or long gap.
            self.usual_gap_s = gap_s
                .max(self.usual_gap_s * (1.0 - 0.1 * gap_s.min(1.0)))
                .min(20.0);
        }
    }

    /// How long the node may be silent before it is stale.
    pub fn patience_s(&self) -> f64 {
        (3.0 * self.usual_gap_s).max(1.0)
    }

    pub fn shares_id(&self, now_s: f64) -> bool {
        self.last_duplicate_s
            .is_some_and(|time_s| now_s - time_s < 2.0 + self.patience_s())
    }

    pub fn segment(&self) -> u32 {
        self.segment
    }

    pub(super) fn nominal_reading(&self, time: Stamp) -> Option<Stamp> {
        let track = self.followed?;
        Some(track.stamp.plus(Span(
            time.since(track.time).0.wrapping_sub(track.departure.0),
        )))
    }

    /// The stamp's departure, unless it belongs to no counter that is followed.
    pub(super) fn read(
        &mut self,
        counter: Counter,
        node: usize,
        stamp: Stamp,
        at: Moment,
    ) -> Option<Reading> {
        self.note_heard(at.time_s);
        match self
            .followed
            .as_mut()
            .map_or(Fit::Unrelated, |t| t.follow(counter, stamp, at))
        {
            Fit::Followed => {
                if let Some(rival) = &mut self.rival {
                    rival.unheard_for += 1;
                    rival.overlap +=
                        u32::from(at.time_s >= rival.track.began_s && rival.overlap < 9);
                    self.rival
                        .take_if(|rival| rival.unheard_for > RIVAL_PATIENCE);
                }
            }
            Fit::Unrelated => {
                (self.followed, self.rival) = (Some(Track::begin(stamp, at)), None);
                self.segment = self.segment.wrapping_add(1);
            }
            Fit::Missed(jump) => self.follow_rival(counter, stamp, at, jump)?,
        }
        let departure_m = self.followed?.departure.0 as f64 * counter.metres_per_tick();
        Some(Reading {
            node: node as u32,
            segment: self.segment,
            departure_m,
        })
    }

    /// Returns `Some` when the rival takes over.
    fn follow_rival(
        &mut self,
        counter: Counter,
        stamp: Stamp,
        at: Moment,
        jump: Span,
    ) -> Option<()> {
        self.note_dispute();
        let followed = self.followed?;
        if at.time_s < followed.began_s {
            // A late report from before the last restart.
            return None;
        }
        let fit = self
            .rival
            .as_mut()
            .map(|rival| rival.track.follow(counter, stamp, at));
        let Some(rival) = self.rival.as_mut().filter(|_| fit == Some(Fit::Followed)) else {
            self.rival = Some(Rival {
                track: Track::begin(stamp, at),
                unheard_for: 0,
                overlap: 0,
            });
            return None;
        };
        rival.unheard_for = 0;
        let followed_silent_s = counter.seconds(at.time.since(followed.time));
        if rival.overlap > 1 && followed_silent_s < 2.0 {
            if rival.track.stamps >= DUPLICATE_STAMPS {
                self.last_duplicate_s = Some(at.time_s);
            }
            return None;
        }
        if rival.track.stamps < RESTART_STAMPS {
            return None;
        }
        let floor_s = RESTART_S.min(counter.wrap_s() / 64.0);
        if counter.seconds(jump).abs() > floor_s {
            self.last_restart_s = Some(at.time_s);
        }
        self.followed = Some(Track {
            departure: Span(0),
            ..rival.track
        });
        // Should the old counter be heard again, there are two boards.
        self.rival = Some(Rival {
            track: Track {
                stamps: 0,
                ..followed
            },
            unheard_for: 0,
            overlap: 2,
        });
        self.segment = self.segment.wrapping_add(1);
        Some(())
    }
}
