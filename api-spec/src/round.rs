//! Raw measurements: rounds of messages and their receptions, and of ranges.

use std::{
    collections::BTreeMap,
    hash::{Hash, Hasher},
};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{NodeId, spelling};

/// A batch of messages close in time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Round {
    /// The gateway's clock near the round's start. It orders rounds and counts counter wraps, and
    /// is never used to measure distance.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(
        alias = "Time",
        alias = "TIME",
        deserialize_with = "spelling::optional_time"
    )]
    #[schema(schema_with = spelling::time_schema, required = false)]
    pub time: Option<Timestamp>,
    /// The transmissions. A node may send several times, or never.
    #[serde(default)]
    pub messages: Vec<Message>,
    /// Two-way distances at the round's time, from boards that keep their stamps to themselves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ranges: Vec<Range>,
    /// The coordinates stored in the boards. They count as surveyed where the description gives
    /// that node none.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub positions: BTreeMap<NodeId, Coordinates>,
}

/// A two-way distance that a board worked out by itself.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Range {
    /// One end.
    pub a: NodeId,
    /// The other end.
    pub b: NodeId,
    /// Metres. It still holds the antenna delay, and may be negative.
    pub m: f64,
}

/// x, y and optionally z, in metres.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Coordinates(pub Vec<f64>);

// Lengths compare by their bits, so that a round is `Eq` and `Hash`.
impl PartialEq for Range {
    fn eq(&self, other: &Self) -> bool {
        (&self.a, &self.b, self.m.to_bits()) == (&other.a, &other.b, other.m.to_bits())
    }
}

impl Eq for Range {}

impl Hash for Range {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.a, &self.b, self.m.to_bits()).hash(state);
    }
}

impl PartialEq for Coordinates {
    fn eq(&self, other: &Self) -> bool {
        let bits = |m: &f64| m.to_bits();
        self.0.iter().map(bits).eq(other.0.iter().map(bits))
    }
}

impl Eq for Coordinates {}

impl Hash for Coordinates {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.iter().for_each(|m| m.to_bits().hash(state));
    }
}

/// One transmission and its receptions.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Message {
    /// The node that sent it.
    pub sender: NodeId,
    /// Raw ticks of the sender's counter. Absent when the sender does not report them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(
        alias = "Tx",
        alias = "TX",
        deserialize_with = "spelling::optional_ticks"
    )]
    #[schema(schema_with = spelling::tx_schema, required = false)]
    pub tx: Option<u64>,
    /// Who heard it, and when.
    pub receptions: Vec<Reception>,
}

/// One node's hearing of a message.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Reception {
    /// The node that heard it.
    pub receiver: NodeId,
    /// Raw ticks of the receiver's counter.
    #[serde(deserialize_with = "spelling::required_ticks")]
    #[schema(schema_with = spelling::rx_schema)]
    pub rx: u64,
}

impl Round {
    /// A round of `messages` that began near `time`.
    pub fn new(time: Option<Timestamp>, messages: Vec<Message>) -> Self {
        Self {
            time,
            messages,
            ..Self::default()
        }
    }

    /// A round of `ranges` measured near `time`.
    pub fn of_ranges(time: Option<Timestamp>, ranges: Vec<Range>) -> Self {
        Self {
            time,
            ranges,
            ..Self::default()
        }
    }
}

impl Range {
    /// `m` metres between `a` and `b`.
    pub fn new(a: NodeId, b: NodeId, m: f64) -> Self {
        Self { a, b, m }
    }
}

impl Message {
    /// A message that left `sender` when its counter read `tx`.
    pub fn new(sender: NodeId, tx: Option<u64>, receptions: Vec<Reception>) -> Self {
        Self {
            sender,
            tx,
            receptions,
        }
    }
}

impl Reception {
    /// A message's arrival at `receiver` when its counter read `rx`.
    pub fn new(receiver: NodeId, rx: u64) -> Self {
        Self { receiver, rx }
    }
}
