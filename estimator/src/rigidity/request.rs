//! Between named nodes and numbered ones.

use chronoloc_api::{Network, NodeId, RigidityRequest, Round};
use rustc_hash::{FxHashMap, FxHashSet};

use super::graph::{Dimensions, Graph, Link};
use crate::{
    Error,
    model::{Point, point_of},
};

pub(super) type Position = Option<Point>;

/// A request with its nodes numbered in order of id.
pub(super) struct Plan<'a> {
    pub ids: Vec<&'a NodeId>,
    pub graph: Graph,
    pub dimensions: Dimensions,
    /// Sorted, as are `heights`. No node is in both.
    pub anchors: Vec<usize>,
    pub heights: Vec<usize>,
    pub positions: Vec<Position>,
}

impl<'a> Plan<'a> {
    pub fn new(request: &'a RigidityRequest) -> Result<Self, Error> {
        let dimensions = Dimensions::try_from(request.dimensions)?;
        let links = || request.links.iter().chain(&request.one_way_links);
        if let Some([id, _]) = links().find(|[a, b]| a == b) {
            return Err(Error::Invalid(format!("{id} is linked to itself")));
        }
        let named: FxHashSet<&NodeId> = links().flatten().chain(&request.nodes).collect();
        let mut ids: Vec<&NodeId> = named.into_iter().collect();
        ids.sort_unstable();
        let numbers: FxHashMap<&NodeId, usize> = ids.iter().copied().zip(0..).collect();
        let numbered = |links: &[[NodeId; 2]]| -> Vec<Link> {
            links
                .iter()
                .map(|[a, b]| [numbers[a], numbers[b]])
                .collect()
        };
        let graph = Graph::new(
            ids.len(),
            &numbered(&request.links),
            &numbered(&request.one_way_links),
        )?;
        let number = |id: &NodeId, field: &str| {
            numbers
                .get(id)
                .copied()
                .ok_or_else(|| Error::Invalid(format!("{field}: {id} is in no link")))
        };
        let set = |ids: &[NodeId], field| {
            let mut nodes = ids
                .iter()
                .map(|id| number(id, field))
                .collect::<Result<Vec<_>, _>>()?;
            nodes.sort_unstable();
            nodes.dedup();
            Ok::<_, Error>(nodes)
        };
        let (anchors, mut heights) = (
            set(&request.anchors, "anchors")?,
            set(&request.heights, "heights")?,
        );
        if dimensions == Dimensions::Two && !heights.is_empty() {
            return Err(Error::Invalid("heights: they need dimensions = 3".into()));
        }
        heights.retain(|node| anchors.binary_search(node).is_err());
        let mut positions = vec![None; ids.len()];
        for (id, position) in &request.positions {
            if position.len() != request.dimensions || !position.iter().all(|m| m.abs() <= 1e9) {
                return Err(Error::Invalid(format!(
                    "positions: {id} needs {} coordinates within ±10⁹ m",
                    request.dimensions
                )));
            }
            positions[number(id, "positions")?] = Some(point_of(position));
        }
        Ok(Self {
            ids,
            graph,
            dimensions,
            anchors,
            heights,
            positions,
        })
    }

    pub fn names(&self, nodes: &[usize]) -> Vec<NodeId> {
        nodes.iter().map(|&node| self.ids[node].clone()).collect()
    }

    pub fn named_links(&self, links: &[Link]) -> Vec<[NodeId; 2]> {
        links
            .iter()
            .map(|link| link.map(|node| self.ids[node].clone()))
            .collect()
    }
}

/// The graph of the still nodes that `rounds` hold, with what `network` states of them.
pub fn heard_graph(network: &Network, rounds: &[Round]) -> RigidityRequest {
    let is_carried = |id: &NodeId| {
        network
            .bodies
            .values()
            .any(|body| body.tags.contains_key(id))
    };
    let is_still =
        |id: &NodeId| !network.nodes.get(id).is_some_and(|node| node.mobile) && !is_carried(id);
    let mut heard = FxHashSet::<[&NodeId; 2]>::default();
    for round in rounds {
        for message in &round.messages {
            heard.extend(
                message
                    .receptions
                    .iter()
                    .map(|r| [&message.sender, &r.receiver]),
            );
        }
        heard.extend(
            round
                .ranges
                .iter()
                .flat_map(|range| [[&range.a, &range.b], [&range.b, &range.a]]),
        );
    }
    let mut links: Vec<_> = heard
        .into_iter()
        .filter(|[a, b]| a != b && is_still(a) && is_still(b))
        .collect();
    links.sort_unstable();
    RigidityRequest::heard(
        network,
        links
            .into_iter()
            .map(|[a, b]| [a.clone(), b.clone()])
            .collect(),
    )
}
