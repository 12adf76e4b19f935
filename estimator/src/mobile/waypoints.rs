//! Keeps a few snapshots from along a moving node's way.
//!
//! Each is a node of its own to the layout, with links that pass other obstacles than the still
//! nodes' do. Where those leave the layout in doubt, these often settle it.

use super::snapshot::{Recent, Snapshot};
use crate::{clocks::Sighting, stats::median};

const EVERY_S: f64 = 0.5;
const MOST: usize = 16;
/// Closer places share their links' errors, so they would count the same evidence twice.
const LEAST_SPACING_M: f64 = 0.4;

#[derive(Clone, Debug, Default)]
pub(crate) struct Waypoints {
    pub kept: Vec<Snapshot>,
    recent: Recent,
    next_s: f64,
    /// How often the spacing has been widened, to keep within `MOST`.
    widenings: i32,
}

impl Waypoints {
    pub(super) fn observe(&mut self, sighting: Sighting) {
        if sighting.time_s > self.next_s {
            self.next_s = sighting.time_s + EVERY_S;
            if let Some(snapshot) = self
                .recent
                .snapshot()
                .filter(|snapshot| snapshot.legs.len() > 2)
            {
                self.offer(snapshot);
            }
        }
        // Only the sightings just before a snapshot are needed.
        if sighting.time_s > self.next_s - 0.6 * EVERY_S && sighting.variance < 0.1 {
            self.recent.push(sighting);
        }
    }

    fn offer(&mut self, snapshot: Snapshot) {
        let spacing_m = LEAST_SPACING_M * 1.25f64.powi(self.widenings);
        if self
            .kept
            .iter()
            .all(|other| spacing(other, &snapshot) > spacing_m)
        {
            self.kept.push(snapshot);
        }
        if self.kept.len() > MOST {
            self.widenings += 1;
            std::mem::take(&mut self.kept)
                .into_iter()
                .rev()
                .take(MOST)
                .for_each(|snapshot| self.offer(snapshot));
        }
    }
}

/// The typical change of a leg between two snapshots, which is about two thirds of the way moved.
fn spacing(a: &Snapshot, b: &Snapshot) -> f64 {
    let shared = a.legs.iter().filter_map(|leg| {
        Some((
            leg,
            b.legs[b
                .legs
                .binary_search_by_key(&leg.peer, |other| other.peer)
                .ok()?],
        ))
    });
    let mut changes_m: Vec<f64> = shared.map(|(a, b)| a.length_m - b.length_m).collect();
    let has_constant = a.legs.iter().chain(&b.legs).any(|leg| leg.sign != 0.0);
    let constant_m = median(&mut changes_m)
        .filter(|_| has_constant)
        .unwrap_or(0.0);
    // The median itself is no change at all.
    changes_m
        .iter_mut()
        .for_each(|change_m| *change_m = (*change_m - constant_m).abs());
    changes_m.retain(|&change_m| change_m > 0.0);
    median(&mut changes_m).unwrap_or(f64::INFINITY)
}
