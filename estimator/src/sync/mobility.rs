//! Finds the nodes that move, from the links that wander.
//!
//! A link wanders if either end moves, so the moving nodes are a vertex cover of the wandering
//! links. It is built greedily.

use rustc_hash::FxHashSet;

use super::links::Link;
use crate::{
    observations::LinkKind,
    params::WANDER_MEMORY_S,
    site::{Mobility, Site},
};

/// One node's links to nodes that still count as still.
#[derive(Clone, Copy, Debug, Default)]
struct Count {
    links: usize,
    wandering: usize,
    initiated: usize,
    /// Links that a node with several links of its own initiated, and which it only answers.
    polled: usize,
}

impl Count {
    /// An anchor that several tags poll has only wandering links too, but initiates none of them.
    fn is_moving(&self) -> bool {
        self.wandering >= 2 && 2 * self.wandering > self.links && self.polled < self.links
    }

    fn rank(&self) -> (bool, bool, usize) {
        (
            5 * self.wandering >= 4 * self.links,
            2 * self.initiated > self.links,
            self.wandering,
        )
    }
}

pub(super) fn moving_nodes(links: &[Link], site: &Site, since_s: f64) -> Vec<usize> {
    if links.iter().all(|link| link.detector.wandered_s.is_none()) {
        return Vec::new();
    }
    // A one-way link shows motion only if one end's clock is synchronised by others.
    let mut is_synchronised = vec![false; site.len()];
    for link in links
        .iter()
        .filter(|link| link.ways.iter().all(|way| way.heard > 0))
    {
        link.ends
            .iter()
            .for_each(|&end| is_synchronised[end] = true);
    }
    let can_tell = |link: &&Link| {
        link.kind != LinkKind::Stamped || link.ends.iter().any(|&end| is_synchronised[end])
    };
    let mut links: Vec<&Link> = links
        .iter()
        .filter(|link| link.is_repeated())
        .filter(can_tell)
        .collect();
    let candidates: Vec<usize> = site
        .by_id()
        .iter()
        .copied()
        .filter(|&node| site.surveyed(node).is_none())
        .collect();
    let mut moving = Vec::new();
    loop {
        let counts = count(&links, site.len(), since_s);
        let found = candidates
            .iter()
            .rev()
            .filter(|&&node| counts[node].is_moving());
        let Some(&node) = found.max_by_key(|&&node| counts[node].rank()) else {
            moving.extend(last_of_swarm(&links, &counts, site, !moving.is_empty()));
            return moving;
        };
        moving.push(node);
        links.retain(|link| !link.ends.contains(&node));
    }
}

/// The nodes that have two-way links, and initiated none of them.
pub(super) fn answerers(links: &[Link]) -> usize {
    let two_way = links
        .iter()
        .filter(|link| link.ways.iter().all(|way| way.heard > 0));
    let mut nodes: FxHashSet<usize> = two_way.clone().flat_map(|link| link.ends).collect();
    for link in two_way {
        nodes.remove(&link.initiator);
    }
    nodes.len()
}

fn count(links: &[&Link], nodes: usize, since_s: f64) -> Vec<Count> {
    let mut counts = vec![Count::default(); nodes];
    for link in links {
        let lately_s = link.last_heard_s().min(since_s) - WANDER_MEMORY_S;
        let is_wandering = link
            .detector
            .wandered_s
            .is_some_and(|time_s| time_s > lately_s);
        for end in link.ends {
            counts[end].links += 1;
            counts[end].wandering += usize::from(is_wandering);
        }
        counts[link.initiator].initiated += 1;
    }
    for link in links {
        let poller = counts[link.initiator];
        let answerer = link.ends[0] + link.ends[1] - link.initiator;
        counts[answerer].polled +=
            usize::from(poller.links >= 2 && poller.initiated == poller.links);
    }
    counts
}

/// Where all move, the cover ends at one wandering link that has no neighbour. Both its ends move.
fn last_of_swarm(links: &[&Link], counts: &[Count], site: &Site, found_any: bool) -> Vec<usize> {
    let has_movers =
        found_any || (0..site.len()).any(|node| site.node(node).mobility == Mobility::Detected);
    let is_lone = |node: usize| {
        counts[node].links == 1 && counts[node].wandering == 1 && site.surveyed(node).is_none()
    };
    match links {
        [link] if has_movers && link.ends.into_iter().all(is_lone) => link.ends.to_vec(),
        _ => Vec::new(),
    }
}
