//! What a bridge tells the service about itself.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::NodeId;

/// A bridge's health, which it PUTs to `/v1/networks/{name}/bridges/{id}` every few seconds.
///
/// Counts run from the bridge's start. A missing field takes its default and an unknown one is
/// ignored, so that bridges and services of different releases work together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct BridgeHealth {
    /// The bridge's release.
    pub version: String,
    /// Seconds since the bridge started.
    pub uptime_s: f64,
    /// Seconds until the next report. A bridge silent for several of these is gone.
    pub report_interval_s: f64,
    /// Each serial port that the bridge was told to read.
    pub ports: Vec<PortHealth>,
    /// Rounds assembled a second, over the last few seconds.
    pub rounds_per_s: f64,
    /// The nodes heard lately, sorted.
    pub nodes: Vec<NodeId>,
    /// Rounds assembled.
    pub rounds: u64,
    /// Stretches of junk and damaged frames skipped, over all ports.
    pub bad_frames: u64,
    /// Rounds on the gateway's disk that the service has not yet acknowledged.
    pub backlog_rounds: u64,
    /// The size of that backlog.
    pub backlog_bytes: u64,
    /// Rounds that the service refused, which are set aside on the gateway.
    pub refused_rounds: u64,
    /// Rounds given up because the spool or the gateway's disk was full.
    pub dropped_rounds: u64,
    /// What is wrong with the spool or the upload now, in a sentence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// The health of one serial port.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct PortHealth {
    /// The port's path on the gateway.
    pub path: String,
    /// Whether it is delivering.
    pub state: PortState,
    /// The board format, once it is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<String>,
    /// Frames decoded.
    pub frames: u64,
    /// Stretches of junk and damaged frames skipped.
    pub bad_frames: u64,
    /// How many times the port was opened. More than once means that it was lost in between.
    pub connections: u64,
    /// When the last good frame arrived, by the gateway's clock.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub last_frame: Option<Timestamp>,
    /// What is wrong with the port now and how to mend it, in a sentence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

/// What a port is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PortState {
    /// Missing or not to be opened. The bridge keeps trying.
    #[default]
    Waiting,
    /// Open, but no good frame has come lately.
    Listening,
    /// Open, and good frames are coming.
    Reading,
}
