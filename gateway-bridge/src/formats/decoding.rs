//! What the user says of the boards.

use std::time::Duration;

use chronoloc_api::NodeId;
use jiff::Timestamp;

use super::Format;

/// How board output becomes rounds.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Decoding {
    /// The boards' format. Without one, each port's is recognised by listening.
    pub format: Option<Format>,
    /// How long a round waits for its receptions. Without one, each format has its own.
    pub wait: Option<Duration>,
    /// The node id of a Bitcraze sniffer, in place of `sniffer`.
    pub sniffer_id: Option<NodeId>,
    /// Port by port, the node ids of boards whose records do not hold their own, in place of `tag`.
    pub board_ids: Vec<NodeId>,
    /// Reports a second, for a saved log of ranges with no times. Without one, each format has its own.
    pub rate_hz: Option<f64>,
    /// When a saved log of ranges began, if it holds no date. Without one, that is 1970-01-01.
    pub start: Option<Timestamp>,
}

impl Decoding {
    pub(crate) fn wait_ns(&self) -> Option<i64> {
        self.wait
            .map(|wait| wait.as_nanos().try_into().unwrap_or(i64::MAX))
    }
}
