//! The name of a board.

use std::{fmt, str::FromStr};

use compact_str::CompactString;
use serde::{Deserialize, Deserializer, Serialize, de};
use utoipa::ToSchema;

const MAX_CHARS: usize = 64;

/// A node's name: 1 to 64 characters. A number is read as its decimal string.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, ToSchema)]
#[serde(transparent)]
#[schema(value_type = String)]
pub struct NodeId(CompactString);

/// A node id that is empty or too long.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a node id has 1 to {MAX_CHARS} characters, and this one has {0}")]
pub struct NodeIdError(usize);

impl NodeId {
    /// Checks the length of `name`.
    #[inline]
    pub fn new(name: &str) -> Result<Self, NodeIdError> {
        if name.is_empty() || (name.len() > MAX_CHARS && name.chars().count() > MAX_CHARS) {
            return Err(NodeIdError(name.chars().count()));
        }
        Ok(Self(name.into()))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<u64> for NodeId {
    fn from(number: u64) -> Self {
        Self(compact_str::format_compact!("{number}"))
    }
}

impl FromStr for NodeId {
    type Err = NodeIdError;

    fn from_str(name: &str) -> Result<Self, NodeIdError> {
        Self::new(name)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl<'de> Deserialize<'de> for NodeId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = NodeId;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a node id (a string or a whole number)")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<NodeId, E> {
                NodeId::new(name).map_err(E::custom)
            }

            fn visit_u64<E: de::Error>(self, number: u64) -> Result<NodeId, E> {
                Ok(number.into())
            }

            fn visit_i64<E: de::Error>(self, number: i64) -> Result<NodeId, E> {
                self.visit_str(&number.to_string())
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

/// The order in which people count, so that `A2` comes before `A10`.
pub fn natural_order(a: &str, b: &str) -> std::cmp::Ordering {
    fn pieces(text: &str) -> impl Iterator<Item = (bool, usize, &[u8])> {
        let runs = text
            .as_bytes()
            .chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
        runs.map(|run| {
            let zeros = run.iter().take_while(|&&byte| byte == b'0').count();
            (!run[0].is_ascii_digit(), run.len() - zeros, &run[zeros..])
        })
    }
    pieces(a).cmp(pieces(b)).then(a.cmp(b))
}
