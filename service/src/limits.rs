//! How much one service takes. `docs/operation.md` lists these for users.

use std::time::Duration;

/// Levels of arrays and objects in a JSON body. A round needs six.
pub const NESTING: usize = 32;
/// Receptions in one round: 500 nodes that all hear each other.
pub const ROUND_RECEPTIONS: usize = 250_000;
/// Characters in the name of a network or a bridge.
pub const NAME_CHARS: usize = 64;
/// Bridges remembered for one network.
pub const BRIDGES: usize = 64;
/// Bytes in a body that holds no rounds.
pub const DOCUMENT_BYTES: usize = 4 << 20;
/// Bodies of the greatest size that may be in memory at once.
pub const FULL_BODIES: usize = 8;
/// A bridge's report. Each scrape of the metrics reads every one, so they are kept small.
pub const REPORT_BYTES: usize = 256 << 10;
/// How long a request's head may take to arrive, and a connection may idle.
pub const HEAD_TIME: Duration = Duration::from_secs(30);
/// How long a body may pause.
pub const BODY_PAUSE: Duration = Duration::from_secs(30);

/// The limits that settings can change.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub body_bytes: usize,
    pub networks: usize,
    pub connections: usize,
    pub subscribers: usize,
    pub jobs: usize,
    pub batch_receptions: usize,
    /// Requests a second from one address.
    pub request_rate: usize,
    /// How long a subscriber may hold up one message.
    pub send_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            body_bytes: 32 << 20,
            networks: 1000,
            connections: 1024,
            subscribers: 4096,
            jobs: 2,
            batch_receptions: 10_000_000,
            request_rate: 20_000,
            send_time: Duration::from_secs(10),
        }
    }
}

/// How many receptions `round` holds, where a range or a position counts as one.
pub fn receptions(round: &chronoloc_api::Round) -> usize {
    let stamped: usize = round.messages.iter().map(|m| m.receptions.len()).sum();
    stamped + round.ranges.len() + round.positions.len()
}
