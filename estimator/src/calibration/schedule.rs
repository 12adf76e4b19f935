//! When the live estimator lays the still nodes out again.
//!
//! Clocks and moving nodes are updated in every round. Still nodes are not, since one more round
//! hardly moves a link's mean. They are laid out at once when something happens to a node, each time
//! the data double, and otherwise as often as a fixed share of work for each reception allows.

use crate::{
    observations::Observations,
    params::{EARLY_KEYFRAMES, LEAST_ROUNDS_BETWEEN, SETTLED_ROUNDS, WORK_PER_RECEPTION},
    site::Site,
    solution::{Solution, Unplaced},
};

/// What a layout rests on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Schedule {
    round: u32,
    /// `None` before the first layout.
    events: Option<Events>,
    event_round: u32,
    /// The links' directions heard at all, and heard twice.
    ways: [usize; 2],
    receptions: u64,
    keyframes: u64,
}

/// A change to any of these calls for a new layout at once.
#[derive(Clone, Debug, PartialEq)]
struct Events {
    /// Rises when a node is met, described anew or first heard.
    node_changes: u64,
    link_resets: u32,
    /// The nodes whose stamps are of no use.
    spoilt: Vec<usize>,
}

impl Schedule {
    /// How things stand at `round`, given that the last layout rested on `self`.
    pub fn next(
        &self,
        site: &Site,
        observations: &Observations,
        keyframes: u64,
        round: u32,
    ) -> Self {
        let links = &observations.links;
        let is_spoilt = |&node: &usize| {
            observations.nodes[node].shares_id(observations.now_s)
                || observations.nodes[node].stamp_fault.is_some()
        };
        let resets = links
            .iter()
            .fold(0, |sum: u32, link| sum.wrapping_add(link.resets));
        let heard = observations
            .nodes
            .iter()
            .filter(|node| node.last_heard_s.is_some())
            .count();
        let events = Some(Events {
            node_changes: site.revision + heard as u64,
            link_resets: resets,
            spoilt: (0..site.len()).filter(is_spoilt).collect(),
        });
        let ways = links.iter().flat_map(|link| &link.ways);
        Self {
            round,
            event_round: if events == self.events {
                self.event_round
            } else {
                round
            },
            events,
            ways: [0, 1].map(|least| ways.clone().filter(|way| way.heard > least).count()),
            receptions: observations.tally.given,
            keyframes,
        }
    }

    /// Whether to lay out anew on `next`, given the `solution` that rests on `self`.
    pub fn is_due(&self, next: &Self, solution: &Solution, has_still_links: bool) -> bool {
        let waited = next.round.wrapping_sub(self.round);
        let settling = self.round.wrapping_sub(self.event_round);
        let is_rested = waited >= LEAST_ROUNDS_BETWEEN;
        let is_unfinished = solution.has_rates
            || solution
                .placements
                .iter()
                .any(|p| p.place.is_err_and(|why| why != Unplaced::NoLinks));
        let (has_new_links, has_new_keyframes) =
            (next.ways != self.ways, next.keyframes > self.keyframes);
        // A walk among anchors that all check out only refines their delays, so it can wait longer.
        let is_surveyed = solution.placements.iter().all(|own| {
            own.place.is_ok_and(|place| place.is_surveyed) || own.place == Err(Unplaced::NoLinks)
        });
        let is_early = has_new_keyframes && next.keyframes <= EARLY_KEYFRAMES;
        let has_grown = is_early || 2 * next.keyframes > 3 * self.keyframes;
        let has_new_keyframes = if is_surveyed {
            has_grown
        } else {
            has_new_keyframes
        };
        let has_walked_on = has_new_keyframes
            && (is_early || 4 * next.keyframes > 5 * self.keyframes)
            && (solution.walk.is_needed || self.keyframes == 0);
        let new_receptions = next.receptions.saturating_sub(self.receptions) as usize;
        let has_news = new_receptions > 0 && (has_still_links || has_new_keyframes);
        next.events != self.events
            || has_walked_on
            || (has_new_links && (is_unfinished || is_rested))
            || (has_news && waited > settling && settling < SETTLED_ROUNDS)
            || (has_news && is_rested && new_receptions * WORK_PER_RECEPTION > solution.work)
    }
}
