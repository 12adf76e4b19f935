//! Reduces a moving node's latest sightings to one length for each still node, with no guess.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::{
    clocks::{Role, Sighting, State},
    stats::median,
};

/// A snapshot reaches back at least this far and at least this many sightings, within a limit.
const SPAN_S: f64 = 0.25;
const SIGHTINGS: usize = 24;
const LONGEST_SPAN_S: f64 = 12.0;
/// Closer sightings of one link say too little about the clock's rate.
const RATE_BASE_S: f64 = 0.015;

/// A link's length. With a `sign`, it also holds that times a constant common to the snapshot.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Leg {
    pub peer: usize,
    pub length_m: f64,
    pub sign: f64,
    pub age_s: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Snapshot {
    pub time_s: f64,
    /// In order of peer.
    pub legs: Vec<Leg>,
    /// The node's clock, less the legs' constant if they have one.
    pub clock: State,
}

/// The latest sightings of one run of a node's counter, oldest first.
#[derive(Clone, Debug, Default)]
pub(super) struct Recent(VecDeque<Sighting>);

type Latest = FxHashMap<usize, [Option<Sighting>; 2]>;

fn sign(role: Role) -> f64 {
    if role == Role::Sent { -1.0 } else { 1.0 }
}

impl Recent {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    pub fn push(&mut self, sighting: Sighting) {
        while let Some(oldest) = self.0.front() {
            let age_s = sighting.time_s - oldest.time_s;
            if age_s < SPAN_S || (age_s < LONGEST_SPAN_S && self.0.len() < SIGHTINGS) {
                break;
            }
            self.0.pop_front();
        }
        self.0.push_back(sighting);
    }

    /// `None` until the node's clock rate is known, which takes the same link twice.
    pub fn snapshot(&self) -> Option<Snapshot> {
        let newest = *self.0.back()?;
        let leg = |s: &Sighting, length_m: f64, sign: f64| Leg {
            peer: s.peer,
            length_m,
            sign,
            age_s: newest.time_s - s.time_s,
        };
        let (mut legs, clock): (Vec<Leg>, State) = if newest.role == Role::Blinked {
            let blink = self
                .0
                .iter()
                .filter(|s| s.role == Role::Blinked && s.time_s == newest.time_s);
            (blink.map(|s| leg(s, s.value_m, 1.0)).collect(), [0.0; 2])
        } else {
            let (latest, rate) = self.latest_and_rate(newest.segment)?;
            let now_m = |s: &Sighting| s.value_m - sign(s.role) * rate * (s.time_s - newest.time_s);
            let exchanges = latest.values().filter_map(|[heard, sent]| heard.zip(*sent));
            let offset_m = median(
                &mut exchanges
                    .map(|(heard, sent)| 0.5 * (now_m(&heard) - now_m(&sent)))
                    .collect::<Vec<_>>(),
            );
            let legs = latest.values().filter_map(|&ways| match (ways, offset_m) {
                ([Some(heard), Some(sent)], _) => {
                    Some(leg(&heard, 0.5 * (now_m(&heard) + now_m(&sent)), 0.0))
                }
                ([a, b], Some(offset_m)) => a
                    .or(b)
                    .map(|s| leg(&s, now_m(&s) - sign(s.role) * offset_m, 0.0)),
                ([a, b], None) => a.or(b).map(|s| leg(&s, now_m(&s), sign(s.role))),
            });
            (legs.collect(), [offset_m.unwrap_or(0.0), rate])
        };
        legs.sort_unstable_by_key(|leg| leg.peer);
        legs.dedup_by_key(|leg| leg.peer);
        Some(Snapshot {
            time_s: newest.time_s,
            legs,
            clock,
        })
    }

    /// Each peer's latest sighting heard and sent, and the median rate since the ones before.
    fn latest_and_rate(&self, segment: u32) -> Option<(Latest, f64)> {
        let mut latest = Latest::default();
        let mut rates = Vec::new();
        for s in self
            .0
            .iter()
            .rev()
            .filter(|s| s.role != Role::Blinked && s.segment == segment)
        {
            let later = latest.entry(s.peer).or_default()[usize::from(s.role == Role::Sent)]
                .get_or_insert(*s);
            let dt_s = later.time_s - s.time_s;
            rates.extend(
                (dt_s > RATE_BASE_S).then(|| sign(s.role) * (later.value_m - s.value_m) / dt_s),
            );
        }
        Some((latest, median(&mut rates)?))
    }
}
