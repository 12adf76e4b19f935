//! What passes from the stream to the outputs.

use chronoloc_api::{
    BodyEstimate, Frame, GeoEstimate, Geodetic, Georeference, NodeEstimate, NodeId, Status,
};
use jiff::Timestamp;
use serde::Deserialize;

/// The parts of an estimate that the relay reads. A later service may change the rest.
#[derive(Debug, Default, Deserialize)]
pub struct Snapshot {
    pub time: Option<Timestamp>,
    pub frame: Frame,
    #[serde(default)]
    pub geo: Option<GeoEstimate>,
    pub nodes: Vec<NodeEstimate>,
    #[serde(default)]
    pub bodies: Vec<BodyEstimate>,
}

/// A position that is safe to steer by, in the network's own axes.
#[derive(Clone, Debug)]
pub struct Fix {
    pub id: NodeId,
    /// When it was measured, by the gateway's clock.
    pub time: Timestamp,
    pub position: Vec<f64>,
    pub covariance: Vec<Vec<f64>>,
    pub velocity: Option<Vec<f64>>,
    /// A body's heading and its standard deviation.
    pub heading_deg: Option<(f64, f64)>,
    pub reference: Option<Georeference>,
    /// Whether it does not follow on from the fix before it.
    pub is_jump: bool,
}

/// The boards that stand still, in anchored axes.
#[derive(Clone, Debug)]
pub struct Layout {
    pub time: Timestamp,
    pub boards: Vec<(NodeId, Vec<f64>)>,
    pub reference: Option<Georeference>,
}

/// Why there is no fix.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Withheld {
    #[error("{0}")]
    NoStream(String),
    #[error("the relay is stopping")]
    Stopping,
    #[error(
        "the map's axes are not anchored, so they may be turned or mirrored. In the description, \
         give a position to at least three boards that are not in one line"
    )]
    NotAnchored,
    #[error(
        "the map has no place on Earth, so north is unknown. Add [geo] to the description, with \
         latitude_deg, longitude_deg and bearing_deg"
    )]
    NoGeo,
    #[error("the map has no place on Earth: {0}")]
    BadGeo(String),
    #[error("the rounds have no time, so their age is unknown. Send each with its `time`")]
    NoTime,
    #[error(
        "the estimate is {0:.1} s old. If rounds are coming, set this machine's clock and the \
         gateway's by NTP, or raise --max-age"
    )]
    Old(f64),
    #[error("the estimate is {0:.1} s ahead of this machine's clock. Set both clocks by NTP")]
    Early(f64),
    #[error("the network has no such node or body; {0}")]
    Unknown(String),
    #[error("it is described as standing still. Give it `mobile = true` in the description")]
    Still,
    #[error("it is not being heard")]
    Silent,
    #[error("a second position, such as a mirror image, fits as well: {0}")]
    Ambiguous(String),
    #[error("it is not located: {0}")]
    Unlocated(String),
}

impl Withheld {
    /// A few words, for an autopilot's message of 50 characters.
    pub fn brief(&self) -> &'static str {
        match self {
            Self::NoStream(_) => "no link to the service",
            Self::Stopping => "relay stopped",
            Self::NotAnchored => "axes not anchored",
            Self::NoGeo | Self::BadGeo(_) => "map not placed on Earth",
            Self::NoTime | Self::Old(_) | Self::Early(_) => "fix not fresh",
            Self::Unknown(_) | Self::Still => "no such moving tag",
            Self::Silent => "tag not heard",
            Self::Ambiguous(_) => "position ambiguous",
            Self::Unlocated(_) => "tag not located",
        }
    }
}

impl Snapshot {
    /// The nodes and bodies that move.
    pub fn movers(&self) -> impl Iterator<Item = &NodeId> {
        let nodes = self.nodes.iter().filter(|node| node.mobile);
        let bodies = self.bodies.iter().map(|body| &body.id);
        nodes.map(|node| &node.id).chain(bodies)
    }

    /// The nodes that stand still and have one position.
    pub fn still_nodes(&self) -> impl Iterator<Item = (&NodeEstimate, &Vec<f64>)> {
        let nodes = self.nodes.iter();
        nodes
            .filter(|node| !node.mobile && node.status == Status::Located)
            .filter_map(|node| Some((node, node.position.as_ref()?)))
    }
}

/// The distance between two positions.
pub fn distance_m(a: &[f64], b: &[f64]) -> f64 {
    let squares = a.iter().zip(b).map(|(a, b)| (a - b).powi(2));
    squares.sum::<f64>().sqrt()
}

/// The distance between two places on Earth.
pub fn apart_m(one: &Geodetic, other: &Geodetic) -> f64 {
    distance_m(&one.offset_to(other), &[0.0; 3])
}
