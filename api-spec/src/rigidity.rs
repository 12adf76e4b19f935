//! Whether a graph of links can be solved.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::NodeId;

/// A planned or heard graph.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RigidityRequest {
    /// 2 or 3.
    pub dimensions: usize,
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
    /// Whether the two-way ranges allow one layout only.
    pub globally_rigid: bool,
    /// Nodes that can move without changing any range.
    pub loose_nodes: Vec<NodeId>,
    /// Links that make the graph jointly and globally rigid.
    pub suggested_links: Vec<[NodeId; 2]>,
    /// The findings and what to do about them, in plain sentences.
    pub advice: Vec<String>,
}
