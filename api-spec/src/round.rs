//! Raw measurements: rounds of messages and their receptions, and of ranges.

use std::{
    collections::BTreeMap,
    hash::{Hash, Hasher},
};

use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, de};
use utoipa::ToSchema;

use crate::{NodeId, spelling};

/// A batch of messages and ranges close in time. It has `messages`, `ranges` or both.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Round {
    /// The gateway's clock near the round's start. It orders rounds and counts counter wraps, and
    /// is never used to measure distance.
    #[serde(default, skip_serializing_if = "Option::is_none")]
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

/// A round as it is written, where a key that is left out differs from an empty list.
#[derive(Deserialize)]
#[serde(expecting = "a round")]
struct WrittenRound {
    #[serde(default, alias = "Time", alias = "TIME")]
    #[serde(deserialize_with = "spelling::optional_time")]
    time: Option<Timestamp>,
    #[serde(alias = "Messages", alias = "MESSAGES")]
    messages: Option<Vec<Message>>,
    #[serde(default, alias = "Ranges", alias = "RANGES")]
    ranges: Option<Vec<Range>>,
    #[serde(default, alias = "Positions", alias = "POSITIONS")]
    positions: Option<BTreeMap<NodeId, Coordinates>>,
}

impl<'de> Deserialize<'de> for Round {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let written = WrittenRound::deserialize(input)?;
        if written.messages.is_none() && written.ranges.is_none() {
            return Err(de::Error::custom("missing field `messages` or `ranges`"));
        }
        Ok(Self {
            time: written.time,
            messages: written.messages.unwrap_or_default(),
            ranges: written.ranges.unwrap_or_default(),
            positions: written.positions.unwrap_or_default(),
        })
    }
}

#[derive(Deserialize)]
#[serde(expecting = "a range, with `a`, `b` and `m`")]
struct WrittenRange {
    #[serde(alias = "A")]
    a: NodeId,
    #[serde(alias = "B")]
    b: NodeId,
    #[serde(alias = "M")]
    m: spelling::Metres,
}

impl<'de> Deserialize<'de> for Range {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let WrittenRange { a, b, m } = WrittenRange::deserialize(input)?;
        Self::checked(a, b, m.0).map_err(de::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Coordinates {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let written = Vec::<spelling::Metres>::deserialize(input)?;
        Self::checked(written.iter().map(|m| m.0).collect()).map_err(de::Error::custom)
    }
}

/// A range or a position that no board can have measured.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct RoundError(String);

/// A two-way distance that a board worked out by itself.
#[derive(Clone, Debug, Serialize, ToSchema)]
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
#[derive(Clone, Debug, Serialize, ToSchema)]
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

    /// Every node that the round names, once for each mention.
    pub fn nodes(&self) -> impl Iterator<Item = &NodeId> {
        let stamped = self.messages.iter().flat_map(|message| {
            let receivers = message.receptions.iter().map(|heard| &heard.receiver);
            std::iter::once(&message.sender).chain(receivers)
        });
        let ranged = self.ranges.iter().flat_map(|range| [&range.a, &range.b]);
        stamped.chain(ranged).chain(self.positions.keys())
    }
}

fn check_length(m: f64) -> Result<(), RoundError> {
    if spelling::LENGTH_M.contains(&m) {
        return Ok(());
    }
    let limit = spelling::LENGTH_M.end();
    Err(RoundError(format!(
        "a length is a finite number of metres within ±{limit}, not {m:?}"
    )))
}

impl Coordinates {
    /// The coordinates, if the readers would take them.
    ///
    /// # Errors
    /// There are not two or three, or one is not finite or is beyond 10⁸ m.
    pub fn checked(metres: Vec<f64>) -> Result<Self, RoundError> {
        if !(2..=3).contains(&metres.len()) {
            let count = metres.len();
            return Err(RoundError(format!(
                "a position has 2 or 3 coordinates, not {count}"
            )));
        }
        metres.iter().try_for_each(|&m| check_length(m))?;
        Ok(Self(metres))
    }
}

impl Range {
    /// `m` metres between `a` and `b`.
    pub fn new(a: NodeId, b: NodeId, m: f64) -> Self {
        Self { a, b, m }
    }

    /// As [`Range::new`], if the readers would take it.
    ///
    /// # Errors
    /// Both ends are one node, or `m` is not finite or is beyond 10⁸ m.
    #[inline]
    pub fn checked(a: NodeId, b: NodeId, m: f64) -> Result<Self, RoundError> {
        if a == b {
            return Err(RoundError(format!("the range joins {a} to itself")));
        }
        check_length(m)?;
        Ok(Self { a, b, m })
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
