//! The rigidity of the links heard lately. It is computed again only when they change.

use chronoloc_api::{Rigidity, RigidityRequest};

use crate::{
    clocks::LinkKind,
    layout::{Layout, Site},
    rigidity,
};

/// An estimate should not wait long for a shorter list of links.
const MOST_WORK: usize = 100_000_000;

#[derive(Clone, Debug, Default)]
pub(crate) struct HeardGraph {
    /// Sender and receiver of each way of a link, and how many nodes had positions.
    basis: Option<(Vec<[usize; 2]>, usize)>,
    pub report: Rigidity,
}

impl HeardGraph {
    pub fn update(&mut self, site: Site, layout: &Layout, since_s: f64) {
        let still = site
            .clocks
            .links
            .all
            .iter()
            .filter(|link| link.kind != LinkKind::Moving);
        let ways: Vec<[usize; 2]> = still
            .flat_map(|link| {
                (0..2)
                    .filter(|&way| link.ways[way].is_heard_since(since_s))
                    .map(|way| [link.ends[way], link.ends[1 - way]])
            })
            .collect();
        let placed = layout
            .placements
            .iter()
            .filter(|placement| placement.place.is_ok())
            .count();
        // Positions only rank the advice, so their first coming counts and their drift does not.
        if self
            .basis
            .as_ref()
            .is_some_and(|(known, most)| *known == ways && placed <= *most)
        {
            return;
        }
        let id = |node: usize| site.roster.id(node).clone();
        let mut request =
            RigidityRequest::heard(site.network, ways.iter().map(|way| way.map(id)).collect());
        let mut is_linked = vec![false; site.roster.len()];
        ways.iter()
            .flatten()
            .for_each(|&node| is_linked[node] = true);
        for node in (0..is_linked.len()).filter(|&node| is_linked[node]) {
            if let Some(place) = layout.place(node).filter(|place| place.point.amax() < 1e9) {
                request.positions.insert(
                    id(node),
                    place.point.as_slice()[..request.dimensions].to_vec(),
                );
            }
        }
        self.report = rigidity::analyse_within(&request, MOST_WORK).unwrap_or_else(|error| {
            let mut report = Rigidity::default();
            report
                .advice
                .push(format!("Rigidity was not tested: {error}."));
            report
        });
        self.basis = Some((ways, placed));
    }
}
