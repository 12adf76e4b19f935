//! Whether a graph of links can be solved.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Network, NodeId};

/// A planned or heard graph.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RigidityRequest {
    /// 2 or 3.
    pub dimensions: usize,
    /// Nodes to count even if no link names them.
    pub nodes: Vec<NodeId>,
    /// Pairs that hear each other.
    pub links: Vec<[NodeId; 2]>,
    /// Sender, then receiver.
    pub one_way_links: Vec<[NodeId; 2]>,
    /// Nodes with a surveyed position.
    pub anchors: Vec<NodeId>,
    /// Nodes with a known height.
    pub heights: Vec<NodeId>,
    /// Known or estimated positions, by which short links are preferred in the advice.
    pub positions: std::collections::BTreeMap<NodeId, Vec<f64>>,
}

impl Default for RigidityRequest {
    fn default() -> Self {
        Self {
            dimensions: 3,
            nodes: Vec::new(),
            links: Vec::new(),
            one_way_links: Vec::new(),
            anchors: Vec::new(),
            heights: Vec::new(),
            positions: Default::default(),
        }
    }
}

/// The rank of a rigidity matrix, for one broadcast round at a generic configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Rank {
    /// Whether `rank` reaches `needed`.
    pub rigid: bool,
    /// The matrix's rank.
    pub rank: usize,
    /// The rank that leaves only trivial motions.
    pub needed: usize,
}

/// What the graph alone says about a network.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Rigidity {
    /// Clock rigidity of the two-way links.
    pub clock: Rank,
    /// Distance rigidity of the two-way links.
    pub distance: Rank,
    /// Joint rigidity of all links.
    pub joint: Rank,
    /// Whether the two-way links hold a spanning Laman graph and one more link.
    pub laman_plus_one: bool,
    /// Whether the two-way links hold two spanning trees with no link in common.
    pub two_spanning_trees: bool,
    /// Whether the two-way ranges allow one layout only.
    pub globally_rigid: bool,
    /// Nodes that can move without changing any range.
    pub loose_nodes: Vec<NodeId>,
    /// Nodes with one-way links only, such as a sniffer, but enough to be located over several
    /// rounds. Their suggested links can be ignored.
    pub passive_nodes: Vec<NodeId>,
    /// Parts that are held rigidly, but might fit the ranges in another place too.
    pub flips: Vec<Flip>,
    /// Two-way links whose loss would let something move that cannot now.
    pub critical_links: Vec<[NodeId; 2]>,
    /// The sets of three or more nodes that move as one, largest first. Empty if all do.
    pub rigid_components: Vec<Vec<NodeId>>,
    /// What the anchors and heights settle.
    pub anchoring: Anchoring,
    /// Links that make the graph jointly and globally rigid.
    pub suggested_links: Vec<[NodeId; 2]>,
    /// The findings and what to do about them, in plain sentences.
    pub advice: Vec<String>,
}

/// A part of a rigid network that might fold over.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Flip {
    /// The nodes of the part.
    pub nodes: Vec<NodeId>,
    /// The nodes that hold it.
    pub hinge: Vec<NodeId>,
}

/// What the anchors and heights settle, by the two-way links.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Anchoring {
    /// The independent ways in which nodes can still move, shifts and turns of the whole included.
    pub freedom: usize,
    /// Nodes that have one possible position in the anchors' frame. The anchors are among them.
    pub pinned_nodes: Vec<NodeId>,
    /// The few nodes whose surveyed positions would settle most.
    pub survey_next: Vec<NodeId>,
}

impl Rank {
    /// A rank, and the one that would make it rigid.
    pub fn new(rank: usize, needed: usize) -> Self {
        Self {
            rigid: rank == needed,
            rank,
            needed,
        }
    }
}

impl RigidityRequest {
    /// The graph of `ways` heard, sender first, with what `network` states of the nodes in them.
    pub fn heard(network: &Network, ways: Vec<[NodeId; 2]>) -> Self {
        let mut linked = network.clone();
        let ids: std::collections::BTreeSet<&NodeId> = ways
            .iter()
            .flatten()
            .filter(|id| network.nodes.contains_key(id))
            .collect();
        linked.nodes.retain(|id, _| ids.contains(id));
        let mut request = Self {
            one_way_links: ways,
            ..Self::default()
        };
        request.describe(&linked);
        request
    }

    /// Adds what `network` states: its dimensions, anchors and heights.
    pub fn describe(&mut self, network: &Network) {
        self.dimensions = network.dimensions;
        for (id, node) in &network.nodes {
            if let Some(position) = &node.position {
                self.anchors.push(id.clone());
                self.positions.insert(id.clone(), position.clone());
            } else if node.height.is_some() && !node.mobile {
                self.heights.push(id.clone());
            }
        }
    }
}
