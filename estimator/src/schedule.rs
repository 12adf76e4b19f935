//! When the live estimator lays the still nodes out again.
//!
//! Clocks and moving nodes are updated in every round. Still nodes are not, since one more round
//! hardly moves a link's mean. They are laid out at once when something happens to a node, each time
//! the data double, and otherwise as often as a fixed share of work for each reception allows.

use crate::layout::{Layout, Site};

/// Nominal nanoseconds of layout that a reception pays for.
const WORK_PER_RECEPTION: usize = 500;
const LEAST_ROUNDS: u64 = 8;
/// Beyond this, doubling the data is no reason to hurry.
const SETTLED_ROUNDS: u64 = 256;

#[derive(Clone, Debug, Default, PartialEq)]
struct Shape {
    nodes: usize,
    renewals: u32,
    shared_ids: Vec<usize>,
}

/// How things stood at the last layout.
#[derive(Clone, Debug, Default)]
pub(crate) struct Schedule {
    shape: Option<Shape>,
    /// The links' directions heard at all, and heard twice.
    ways: [usize; 2],
    receptions: u64,
    round: u64,
    /// When the shape last changed.
    changed_round: u64,
}

impl Schedule {
    /// If so, it takes the layout as made.
    pub fn is_due(
        &mut self,
        site: Site,
        shared_ids: &[usize],
        layout: &Layout,
        round: u64,
    ) -> bool {
        let links = &site.clocks.links.all;
        let renewals = links
            .iter()
            .fold(0, |sum: u32, link| sum.wrapping_add(link.renewals));
        let shape = Shape {
            nodes: site.roster.len(),
            renewals,
            shared_ids: shared_ids.to_vec(),
        };
        let still = || {
            links
                .iter()
                .filter(|link| link.kind != crate::clocks::LinkKind::Moving)
                .flat_map(|link| &link.ways)
        };
        let ways = [0, 1].map(|least| still().filter(|way| way.heard > least).count());
        let receptions: u64 = still().map(|way| way.heard).sum();
        let (waited, settling) = (round - self.round, self.round - self.changed_round);
        let changed = self.shape.as_ref() != Some(&shape);
        let unfinished = layout.has_rates
            || layout
                .placements
                .iter()
                .any(|p| p.place.is_err_and(|why| why != Default::default()));
        let due = changed
            || (ways != self.ways && (unfinished || waited >= LEAST_ROUNDS))
            || (waited > settling && settling < SETTLED_ROUNDS && receptions > self.receptions)
            || (waited >= LEAST_ROUNDS
                && receptions.saturating_sub(self.receptions) as usize * WORK_PER_RECEPTION
                    > layout.work);
        if due {
            let changed_round = if changed { round } else { self.changed_round };
            *self = Self {
                shape: Some(shape),
                ways,
                receptions,
                round,
                changed_round,
            };
        }
        due
    }
}
