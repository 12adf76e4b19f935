//! What the user knows about a site. What is stated is known; what is left out is estimated.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Fence, Geo, NodeId};

/// The description of one site. An empty description works.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Network {
    /// 2 or 3.
    pub dimensions: usize,
    /// Width of the boards' counters, 16 to 64.
    pub counter_bits: u32,
    /// Nominal rate of the boards' counters.
    pub tick_hz: f64,
    /// What the stamps still add to each flight time. Estimated when absent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub antenna_delay_ns: Option<f64>,
    /// Lasting error of a clear link, one sigma; 0 for ideal radios.
    pub link_bias_m: f64,
    /// Tape measurements.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub distances: Vec<TapeDistance>,
    /// What is known of single nodes. Nodes need not be listed.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub nodes: BTreeMap<NodeId, NodeDescription>,
    /// Upright things that each carry several moving tags, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub bodies: BTreeMap<NodeId, BodyDescription>,
    /// Where the map lies on Earth.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub geo: Option<Geo>,
    /// Regions whose entries and exits are reported, by name.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub fences: BTreeMap<String, Fence>,
}

/// A cart, a drone or another upright thing with tags fixed to it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BodyDescription {
    /// Each tag's x, y and optionally z in the body's own frame. These tags count as mobile.
    pub tags: BTreeMap<NodeId, Vec<f64>>,
}

/// A measured distance between two nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TapeDistance {
    /// One end.
    pub a: NodeId,
    /// The other end.
    pub b: NodeId,
    /// The distance in metres.
    pub m: f64,
}

/// What is known of one node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NodeDescription {
    /// Surveyed position, one coordinate for each dimension. It makes the node an anchor.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<Vec<f64>>,
    /// Known z, in 3D.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height: Option<f64>,
    /// Lowest and highest possible z, in 3D.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_range: Option<[f64; 2]>,
    /// Whether the node moves.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub mobile: bool,
    /// This board's own delay, in place of the network's. A link's delay is the mean of its ends'.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub antenna_delay_ns: Option<f64>,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            dimensions: 3,
            counter_bits: 40,
            tick_hz: 63_897_600_000.0,
            antenna_delay_ns: None,
            link_bias_m: 0.1,
            distances: Vec::new(),
            nodes: BTreeMap::new(),
            bodies: BTreeMap::new(),
            geo: None,
            fences: BTreeMap::new(),
        }
    }
}

impl TapeDistance {
    /// `m` metres between `a` and `b`.
    pub fn new(a: NodeId, b: NodeId, m: f64) -> Self {
        Self { a, b, m }
    }
}
