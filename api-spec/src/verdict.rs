//! The one answer to "did it work, and what now?"

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::NodeId;

/// What the data, the description and the graph of links say together.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Verdict {
    /// How much is located. It always agrees with the nodes' statuses.
    pub outcome: Outcome,
    /// The same in a few sentences, with what was assumed.
    pub summary: String,
    /// At most three things to do, best first, each for one cause.
    pub steps: Vec<Step>,
}

/// How much of a network is located.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// Every node is.
    Solved,
    /// Some node that is no anchor has a position, and some node is not located.
    Partial,
    /// Only anchors have positions, if any node has.
    #[default]
    Unsolved,
}

/// One thing to do next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Step {
    /// Its kind.
    pub action: Action,
    /// The cause, and what to do about it.
    pub message: String,
    /// The nodes to do it to.
    pub nodes: Vec<NodeId>,
    /// Where on the map to walk to, for [`Action::Walk`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<Vec<f64>>,
}

/// The kind of a step. More may be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// Mend what the boards or the logger print.
    MendFirmware,
    /// Check the power of these boards, or whether they were moved.
    CheckBoards,
    /// Correct the description, for these nodes if any are named.
    MendDescription,
    /// Record for longer.
    RecordMore,
    /// Carry a tag further, above all near these nodes.
    Walk,
    /// State the height of these nodes, or a range for it.
    StateHeights,
    /// State the position of these nodes.
    SurveyNodes,
    /// State the distance between these two nodes.
    MeasureDistance,
    /// Bring more boards within reach of these nodes.
    AddBoards,
    /// Clear the lines of sight.
    ClearLinks,
    /// Describe these nodes as mobile.
    DeclareMobile,
}

impl Step {
    /// A step that concerns `nodes`.
    pub fn new(action: Action, message: String, nodes: Vec<NodeId>) -> Self {
        Self {
            action,
            message,
            nodes,
            position: None,
        }
    }
}
