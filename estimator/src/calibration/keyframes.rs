//! Keeps snapshots from along the moving nodes' tracks, spread over where they have been.
//!
//! Each is a vertex of its own in the graph, with links that pass other obstacles than the still
//! nodes' do. They settle a layout that is in doubt, and make one where still nodes have no links.

use crate::{
    observations::{Measurement, Scheme},
    params::{
        KEYFRAME_INTERVAL_S, KEYFRAME_NODES, KEYFRAME_SPACING_M, MOST_KEYFRAMES, WALKING_SPEED,
    },
    site::Site,
    snapshot::{Series, Snapshot},
    stats::median,
};

/// The spacing grows by this whenever a node has too many.
const WIDENING: f64 = 1.25;

#[derive(Clone, Debug)]
struct Trail {
    node: usize,
    links: Vec<Series>,
    /// Oldest first, each with its legs in order of peer.
    kept: Vec<Snapshot>,
    next_s: f64,
    spacing_m: f64,
    is_touched: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Keyframes {
    trails: Vec<Trail>,
    /// Counts the keyframes ever kept.
    pub added: u64,
}

impl Keyframes {
    /// `measurements` come round by round.
    pub fn observe(&mut self, measurements: &[Measurement], site: &Site) {
        for round in measurements.chunk_by(|a, b| a.round == b.round) {
            for measurement in round.iter().filter(|m| !site.is_mobile(m.peer.into())) {
                if let Some(trail) = self.trail(measurement.node.into()) {
                    trail.push(*measurement);
                }
            }
            let most = MOST_KEYFRAMES / self.trails.len().max(1);
            for trail in &mut self.trails {
                self.added +=
                    u64::from(std::mem::take(&mut trail.is_touched) && trail.try_keyframe(most));
            }
        }
    }

    fn trail(&mut self, node: usize) -> Option<&mut Trail> {
        let number = self.trails.iter().position(|trail| trail.node == node);
        if number.is_none() && self.trails.len() < KEYFRAME_NODES {
            self.trails.push(Trail::new(node));
            return self.trails.last_mut();
        }
        self.trails.get_mut(number?)
    }

    /// All that are kept, node by node.
    pub fn all(&self) -> Vec<Snapshot> {
        self.trails
            .iter()
            .flat_map(|trail| &trail.kept)
            .cloned()
            .collect()
    }
}

impl Trail {
    fn new(node: usize) -> Self {
        Self {
            node,
            links: Vec::new(),
            kept: Vec::new(),
            next_s: f64::MIN,
            spacing_m: KEYFRAME_SPACING_M,
            is_touched: false,
        }
    }

    fn push(&mut self, measurement: Measurement) {
        match self
            .links
            .binary_search_by_key(&measurement.peer, |link| link.latest.peer)
        {
            Ok(at) => self.links[at].push(measurement),
            Err(at) => self.links.insert(at, Series::new(measurement)),
        }
        // Until there is a keyframe, every round is tried.
        self.is_touched |= measurement.time_s >= self.next_s || self.kept.is_empty();
    }

    fn try_keyframe(&mut self, most: usize) -> bool {
        let ranges = self
            .links
            .iter()
            .filter(|link| link.latest.scheme == Scheme::Range);
        let speed = median(ranges.filter_map(|link| Some(link.slope()?.abs())));
        let snapshot = Snapshot::interpolated(&self.links, speed.unwrap_or(0.0).max(WALKING_SPEED));
        let newest_s = self
            .links
            .iter()
            .map(|link| link.latest.time_s)
            .fold(f64::MIN, f64::max);
        self.next_s = newest_s + KEYFRAME_INTERVAL_S * self.spacing_m / KEYFRAME_SPACING_M;
        let is_kept = snapshot.legs.len() > 2 && self.offer(snapshot);
        while self.kept.len() > most {
            if !self.can_be_thinned() {
                self.kept.truncate(most);
                return false;
            }
            self.spacing_m *= WIDENING;
            for snapshot in std::mem::take(&mut self.kept) {
                self.offer(snapshot);
            }
        }
        is_kept
    }

    /// Keyframes that share no peers are not near at any spacing.
    fn can_be_thinned(&self) -> bool {
        self.kept.iter().enumerate().any(|(at, later)| {
            let mut earlier = self.kept[..at].iter();
            earlier.any(|other| is_near(other, later, f64::INFINITY))
        })
    }

    /// One with more legs takes the place of a neighbour.
    fn offer(&mut self, snapshot: Snapshot) -> bool {
        match self
            .kept
            .iter()
            .rposition(|other| is_near(other, &snapshot, self.spacing_m))
        {
            None => self.kept.push(snapshot),
            Some(near) if snapshot.legs.len() > self.kept[near].legs.len() => {
                self.kept[near] = snapshot
            }
            Some(_) => return false,
        }
        true
    }
}

/// By the median change of a leg, which is about two thirds of the way moved.
fn is_near(a: &Snapshot, b: &Snapshot, spacing_m: f64) -> bool {
    let changes_m = a.legs.iter().filter_map(|leg| {
        let at = b
            .legs
            .binary_search_by_key(&leg.peer, |other| other.peer)
            .ok()?;
        Some(leg.length_m - b.legs[at].length_m)
    });
    let has_clock = a.legs.iter().chain(&b.legs).any(|leg| leg.sign != 0.0);
    let common_m = if has_clock {
        median(changes_m.clone())
    } else {
        None
    };
    // The median itself is no change at all, so it has no vote.
    let votes = changes_m.map(|change_m| {
        if (change_m - common_m.unwrap_or(0.0)).abs() < spacing_m {
            1
        } else {
            -1
        }
    });
    votes.sum::<i32>() > i32::from(has_clock)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_may_visit_more_separate_rooms_than_it_has_keyframes() {
        let mut trail = Trail::new(0);
        for room in 0..5 {
            for time_s in [0.0, 0.1].map(|step_s| 100.0 * room as f64 + step_s) {
                for peer in 1..=3 {
                    trail.push(Measurement::range([0, 3 * room + peer], 0, time_s, 5.0));
                }
            }
            assert_eq!(trail.try_keyframe(2), room < 2);
        }
        assert_eq!(trail.kept.len(), 2);
    }
}
