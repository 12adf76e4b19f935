//! Raw measurements: rounds of messages and their receptions.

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
    pub messages: Vec<Message>,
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
        Self { time, messages }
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
