//! An estimate serialised once, for every reader.

use std::sync::OnceLock;

use bytes::Bytes;
use chronoloc_api::Estimate;

const OPENING: &str = r#"{"type":"estimate","estimate":"#;

/// How far a network has come. Later states compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    /// Counts changes of the description.
    pub revision: i64,
    pub last_round: u64,
}

/// An estimate and its wire form.
pub struct Published {
    pub estimate: Estimate,
    /// The revision of the description that it was made under.
    pub revision: i64,
    /// Made when first read, since subscribers to a few tags of a large site never read it.
    message: OnceLock<Bytes>,
    /// Whether the history holds it already.
    pub stored: bool,
}

impl Published {
    pub fn new(estimate: Estimate, revision: i64, stored: bool) -> Self {
        Self {
            message: OnceLock::new(),
            estimate,
            revision,
            stored,
        }
    }

    /// One that another replica sent as `message`.
    pub fn relayed(estimate: Estimate, revision: i64, message: Bytes) -> Self {
        Self {
            message: message.into(),
            ..Self::new(estimate, revision, false)
        }
    }

    /// The stream's message, in UTF-8.
    pub fn message(&self) -> &Bytes {
        self.message.get_or_init(|| message(&self.estimate))
    }

    /// The estimate alone, sharing the message's bytes.
    pub fn json(&self) -> Bytes {
        self.message()
            .slice(OPENING.len()..self.message().len() - 1)
    }

    pub fn version(&self) -> Version {
        Version {
            revision: self.revision,
            last_round: self.estimate.last_round,
        }
    }
}

/// The stream's message for `estimate`.
pub fn message(estimate: &Estimate) -> Bytes {
    let json = serde_json::to_string(estimate).expect("an estimate has only string keys");
    [OPENING, &json, "}"].concat().into()
}
