//! The answer: positions, clocks, links and warnings at one instant.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{GeoEstimate, Geodetic, NodeId, Rigidity, Verdict};

/// The state of a network at the instant of its newest round.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Estimate {
    /// The newest round's `time`.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub time: Option<Timestamp>,
    /// The newest round's number, counting stored rounds from 1.
    pub last_round: u64,
    /// What fixes the axes.
    pub frame: Frame,
    /// The map's place on Earth, if the description has `geo`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub geo: Option<GeoEstimate>,
    /// Whether the site was taken to be flat, since no height is stated. Then x and y are the plan,
    /// and z is the rough height above the boards' plane, which may be upside down.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub assumed_flat: bool,
    /// Whether it worked, and what to do next. Estimates that release 0.1.0 stored, and those of
    /// the baseline methods, have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Verdict>,
    /// The node against whose clock offsets and skews are given.
    pub reference_node: Option<NodeId>,
    /// The antenna delay that the boards share, where the description leaves it out.
    pub antenna_delay: Option<AntennaDelay>,
    /// Every node heard or described, in order of id.
    pub nodes: Vec<NodeEstimate>,
    /// Every described body, in order of name. Its tags are among the nodes too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bodies: Vec<BodyEstimate>,
    /// Every pair of nodes of which one hears the other.
    pub links: Vec<LinkEstimate>,
    /// What the graph of links between still nodes allows.
    pub rigidity: Rigidity,
    /// How the fit went.
    pub solver: SolverSummary,
    /// What is wrong, and what to do about it.
    pub warnings: Vec<Warning>,
}

/// What fixes the axes of the positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Frame {
    /// No anchors: the shape is measured and the axes are a choice.
    #[default]
    AnchorFree,
    /// The layout can still turn about its anchors, and that turn is a choice.
    PartlyAnchored,
    /// The anchors fix the axes.
    Anchored,
}

/// How far a node's position can be trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Status {
    /// One position fits.
    Located,
    /// A distinct position, `rival_position`, fits as well.
    Ambiguous,
    /// The data do not fix a position.
    #[default]
    Unlocatable,
}

/// One node's position and clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct NodeEstimate {
    /// The node.
    pub id: NodeId,
    /// How far the position can be trusted.
    pub status: Status,
    /// Metres; null when unlocatable.
    pub position: Option<Vec<f64>>,
    /// Square metres, lasting errors included; null when unlocatable.
    pub covariance: Option<Vec<Vec<f64>>>,
    /// The position on Earth, if the map has a place there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub geodetic: Option<Geodetic>,
    /// The other position that fits, when ambiguous.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rival_position: Option<Vec<f64>>,
    /// Why the node is ambiguous or unlocatable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Metres a second, for a moving node.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub velocity: Option<Vec<f64>>,
    /// Whether the position is the surveyed one.
    pub anchor: bool,
    /// Whether the node is described as moving, or was found to move.
    pub mobile: bool,
    /// Whether the node has fallen silent, so that its position is the last one known.
    pub stale: bool,
    /// Seconds since the node was last heard; null if it never was.
    pub silent_s: Option<f64>,
    /// Null for a node that reports no stamps, or whose clock no link ties to the reference.
    pub clock: Option<Clock>,
    /// This board's antenna delay, where the description leaves it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub antenna_delay: Option<AntennaDelay>,
}

/// The pose of a body that carries several tags.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct BodyEstimate {
    /// The body's name.
    pub id: NodeId,
    /// How far the position can be trusted.
    pub status: Status,
    /// The origin of the body's own frame, in metres; null when unlocatable.
    pub position: Option<Vec<f64>>,
    /// Square metres, lasting errors included; null when unlocatable.
    pub covariance: Option<Vec<Vec<f64>>>,
    /// The position on Earth, if the map has a place there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub geodetic: Option<Geodetic>,
    /// From the map's x axis to the body's, anticlockwise, from −180 to 180.
    pub heading_deg: Option<f64>,
    /// Standard deviation of `heading_deg`.
    pub heading_sigma_deg: Option<f64>,
    /// Metres a second.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub velocity: Option<Vec<f64>>,
    /// Why the body is ambiguous or unlocatable.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Whether all its tags have fallen silent, so that its pose is the last one known.
    #[serde(default)]
    pub stale: bool,
    /// Seconds since any of its tags was last heard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub silent_s: Option<f64>,
}

/// Where a moving node or a body was at one round.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TrackPoint {
    /// The round's `time`.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub time: Option<Timestamp>,
    /// The node's id, or the body's name.
    pub id: NodeId,
    /// Whether `id` names a body.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub body: bool,
    /// How far the position can be trusted.
    pub status: Status,
    /// Metres; null when unlocatable.
    pub position: Option<Vec<f64>>,
    /// The root of the covariance's trace; null when unlocatable.
    pub sigma_m: Option<f64>,
    /// Whether it had fallen silent, so that the position is the last one known.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
    /// A body's heading.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heading_deg: Option<f64>,
    /// Standard deviation of `heading_deg`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heading_sigma_deg: Option<f64>,
}

/// A node's clock at one instant common to all nodes.
///
/// A stamp `s` of this node reads `ticks_b + (s − ticks)·(1 + skew_b)/(1 + skew)` on node b.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Clock {
    /// The node's counter at that instant.
    pub ticks: f64,
    /// How far the counter is ahead of the reference node's, within half a wrap.
    pub offset_s: f64,
    /// Standard deviation of `offset_s`.
    pub offset_sigma_s: f64,
    /// How much faster it runs than the reference node's.
    pub skew_ppm: f64,
    /// Standard deviation of `skew_ppm`.
    pub skew_sigma_ppm: f64,
    /// α in `reference seconds = α · own seconds + β`, where seconds are ticks over `tick_hz`.
    pub alpha: f64,
    /// β in the same equation. It holds until either counter wraps.
    pub beta_s: f64,
}

/// An estimated antenna delay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct AntennaDelay {
    /// The value for the description's key of the same name.
    pub antenna_delay_ns: f64,
    /// Its standard deviation.
    pub sigma_ns: f64,
}

/// What was measured between two nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct LinkEstimate {
    /// One end; the sender of a one-way link.
    pub a: NodeId,
    /// The other end.
    pub b: NodeId,
    /// The measured two-way range less the stated antenna delay; null on a one-way link.
    pub range_m: Option<f64>,
    /// Measured less fitted length; null when an end has no position.
    pub residual_m: Option<f64>,
    /// Whether the link is judged blocked or reflected.
    pub suspect: bool,
    /// Standard deviation of one reception.
    pub noise_m: Option<f64>,
    /// Receptions behind these figures.
    pub receptions: u64,
}

/// The way an estimate is computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Method {
    /// Chronoloc's estimator: wandering clocks, no initial guess, robust to bad links.
    #[default]
    Robust,
    /// The paper's gradient descent on clocks alone.
    ClockGradient,
    /// The paper's gradient descent on positions and clocks.
    JointGradient,
}

/// Why the solver stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StopReason {
    /// Further steps would change nothing that matters.
    Converged,
    /// It ran out of steps.
    IterationLimit,
    /// There was nothing to fit.
    #[default]
    NoData,
}

/// How the fit went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct SolverSummary {
    /// The estimator used.
    pub method: Method,
    /// Steps taken.
    pub iterations: u64,
    /// Why it stopped.
    pub stop_reason: StopReason,
    /// The method's objective at the end.
    pub cost: f64,
    /// Receptions and ranges that the answer rests on.
    pub receptions_used: u64,
    /// All others that were given, repeats aside: gross errors, and those that were of no use.
    pub receptions_rejected: u64,
    /// Wall time.
    pub seconds: f64,
}

/// The kind of a warning. More may be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WarningCode {
    /// A node's counter jumped.
    NodeRestarted,
    /// Two boards share an id.
    DuplicateId,
    /// The ranges contradict a surveyed position or a tape distance.
    AnchorMismatch,
    /// The stamps do not fit `counter_bits`.
    CounterWidth,
    /// Clock rates cannot yet be told from distances.
    TooFewRounds,
    /// The layout or the links leave positions poorly fixed.
    WeakGeometry,
    /// A node described as still changed its place.
    NodeMoved,
    /// The unknown antenna delay is what limits the positions.
    UnknownDelay,
    /// No layout or clock explains much of the data.
    PoorFit,
    /// The description's `geo` cannot place the map on Earth.
    NotOnEarth,
    /// The firmware prints its stamps wrongly.
    BadStamps,
    /// The description's lengths are off by a common factor.
    WrongUnits,
    /// A node is described, but was never heard.
    UnheardNode,
    /// A node moves though it is not described as mobile, and is tracked.
    UndeclaredMobile,
    /// The stamps contradict the rounds' times.
    LateTimes,
}

/// Something that the user should know or mend.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Warning {
    /// Its kind.
    pub code: WarningCode,
    /// What happened and what to do.
    pub message: String,
    /// The nodes that it concerns.
    pub nodes: Vec<NodeId>,
}

impl NodeEstimate {
    /// A node of which nothing is known yet.
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            status: Status::Unlocatable,
            position: None,
            covariance: None,
            geodetic: None,
            rival_position: None,
            reason: None,
            velocity: None,
            anchor: false,
            mobile: false,
            stale: false,
            silent_s: None,
            clock: None,
            antenna_delay: None,
        }
    }

    /// The root mean square error of the position: the root of the covariance's trace.
    pub fn sigma_m(&self) -> Option<f64> {
        self.covariance.as_deref().map(root_of_trace)
    }
}

impl BodyEstimate {
    /// A body of which nothing is known yet.
    pub fn new(id: NodeId) -> Self {
        Self {
            id,
            status: Status::Unlocatable,
            position: None,
            covariance: None,
            geodetic: None,
            heading_deg: None,
            heading_sigma_deg: None,
            velocity: None,
            reason: None,
            stale: false,
            silent_s: None,
        }
    }

    /// The root mean square error of the position: the root of the covariance's trace.
    pub fn sigma_m(&self) -> Option<f64> {
        self.covariance.as_deref().map(root_of_trace)
    }
}

fn root_of_trace(covariance: &[Vec<f64>]) -> f64 {
    let rows = covariance.iter().enumerate();
    let trace: f64 = rows.filter_map(|(axis, row)| row.get(axis)).sum();
    trace.max(0.0).sqrt()
}

impl TrackPoint {
    /// A node with no position at `time`.
    pub fn new(time: Option<Timestamp>, id: NodeId) -> Self {
        Self {
            time,
            id,
            body: false,
            status: Status::Unlocatable,
            position: None,
            sigma_m: None,
            stale: false,
            heading_deg: None,
            heading_sigma_deg: None,
        }
    }

    /// The point of `node` at `time`.
    pub fn of_node(time: Option<Timestamp>, node: &NodeEstimate) -> Self {
        Self {
            status: node.status,
            position: node.position.clone(),
            sigma_m: node.sigma_m(),
            stale: node.stale,
            ..Self::new(time, node.id.clone())
        }
    }

    /// The point of `body` at `time`.
    pub fn of_body(time: Option<Timestamp>, body: &BodyEstimate) -> Self {
        Self {
            body: true,
            status: body.status,
            position: body.position.clone(),
            sigma_m: body.sigma_m(),
            stale: body.stale,
            heading_deg: body.heading_deg,
            heading_sigma_deg: body.heading_sigma_deg,
            ..Self::new(time, body.id.clone())
        }
    }
}

impl Estimate {
    /// A copy with only the `wanted` nodes and bodies, and the links that touch them.
    pub fn narrowed(&self, wanted: impl Fn(&NodeId) -> bool) -> Self {
        let links = self
            .links
            .iter()
            .filter(|link| wanted(&link.a) || wanted(&link.b));
        Self {
            nodes: self
                .nodes
                .iter()
                .filter(|node| wanted(&node.id))
                .cloned()
                .collect(),
            bodies: self
                .bodies
                .iter()
                .filter(|body| wanted(&body.id))
                .cloned()
                .collect(),
            links: links.cloned().collect(),
            geo: self.geo.clone(),
            verdict: self.verdict.clone(),
            reference_node: self.reference_node.clone(),
            rigidity: self.rigidity.clone(),
            warnings: self.warnings.clone(),
            ..*self
        }
    }

    /// A point for each moving node, and then for each body.
    pub fn track_points(&self) -> impl Iterator<Item = TrackPoint> {
        let nodes = self.nodes.iter().filter(|node| node.mobile);
        let bodies = self.bodies.iter();
        nodes
            .map(|node| TrackPoint::of_node(self.time, node))
            .chain(bodies.map(|body| TrackPoint::of_body(self.time, body)))
    }
}

impl AntennaDelay {
    /// A delay and its standard deviation.
    pub fn new(antenna_delay_ns: f64, sigma_ns: f64) -> Self {
        Self {
            antenna_delay_ns,
            sigma_ns,
        }
    }
}

impl LinkEstimate {
    /// A link of which nothing is known yet.
    pub fn new(a: NodeId, b: NodeId) -> Self {
        Self {
            a,
            b,
            range_m: None,
            residual_m: None,
            suspect: false,
            noise_m: None,
            receptions: 0,
        }
    }
}

impl Warning {
    /// A warning about `nodes`.
    pub fn new(code: WarningCode, message: String, nodes: Vec<NodeId>) -> Self {
        Self {
            code,
            message,
            nodes,
        }
    }
}
