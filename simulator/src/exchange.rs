//! Two-way ranging: who polls whom, and with which messages.

/// The messages of one two-way ranging.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Exchange {
    /// A poll and a reply, which leave the clocks' rates to be found from other exchanges.
    SingleSided,
    /// A poll and two replies, whose spacing gives the rate.
    SecondReply,
    /// A poll, a reply, and a final message from the tag.
    #[default]
    DoubleSided,
    /// The boards keep their stamps, and report the range.
    Range,
}

/// Who ranges with whom, under `Schedule::Polling` and for each `Role::Ranger`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Polling {
    /// What each pair sends.
    pub exchange: Exchange,
    /// The pairs take turns, this many in a round. Without it, each round holds them all.
    pub per_round: Option<usize>,
    /// A tag polls only this many still boards, the nearest.
    pub nearest: Option<usize>,
    /// The share of exchanges of which nothing is recorded.
    pub lost: f64,
    /// Whether moving boards also poll each other.
    pub tag_links: bool,
    /// Whether still boards also poll each other.
    pub anchor_links: bool,
}

impl Exchange {
    /// Each message's slot, and whether the tag sends it. The uneven replies are real firmware's.
    pub(crate) fn messages(self) -> &'static [(f64, bool)] {
        match self {
            Self::SingleSided => &[(0.0, true), (0.55, false)],
            Self::SecondReply => &[(0.0, true), (0.15, false), (0.92, false)],
            Self::DoubleSided => &[(0.0, true), (0.5, false), (1.3, true)],
            Self::Range => &[],
        }
    }
}
