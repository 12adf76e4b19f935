//! The rigidity of the still links heard lately. It is computed again only when they change.

use chronoloc_api::{Rigidity, RigidityRequest};

use crate::{
    observations::{LinkKind, Observations},
    rigidity,
    site::Site,
    solution::Solution,
};

/// An estimate should not wait long for a shorter list of links.
const MOST_WORK: usize = 100_000_000;

#[derive(Clone, Debug, Default)]
pub(super) struct HeardGraph {
    /// Sender and receiver of each way of a link, and how many nodes had positions.
    ways: Option<Vec<[usize; 2]>>,
    placed: usize,
    pub report: Rigidity,
}

impl HeardGraph {
    pub fn update(
        &mut self,
        site: &Site,
        observations: &Observations,
        solution: &Solution,
        memory_s: f64,
    ) {
        let mut ways = Vec::new();
        for link in &observations.links {
            for way in 0..2 {
                // A range stands for both ways.
                let is_ranged = link.kind == LinkKind::Ranged;
                let heard_s = link.ways[if is_ranged { 0 } else { way }].last_heard_s;
                let is_recent =
                    heard_s.is_some_and(|heard_s| heard_s >= observations.now_s - memory_s);
                ways.extend(is_recent.then_some([link.ends[way], link.ends[1 - way]]));
            }
        }
        let placed = solution
            .placements
            .iter()
            .filter(|own| own.place.is_ok())
            .count();
        // Positions only rank the suggested links, so their first coming counts and their drift does not.
        if self.ways.as_ref() == Some(&ways) && placed <= self.placed {
            return;
        }
        let named = ways.iter().map(|way| way.map(|node| site.id(node).clone()));
        let mut request = RigidityRequest::heard(&site.network, named.collect());
        let mut nodes = ways.concat();
        nodes.sort_unstable();
        nodes.dedup();
        for node in nodes {
            if let Some(place) = solution
                .place(node)
                .filter(|place| place.point.amax() < 1e9)
            {
                request.positions.insert(
                    site.id(node).clone(),
                    place.point.as_slice()[..request.dimensions].to_vec(),
                );
            }
        }
        self.report = rigidity::analyse_within(&request, MOST_WORK).unwrap_or_default();
        (self.ways, self.placed) = (Some(ways), placed);
    }
}
