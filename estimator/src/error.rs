//! Why no estimate could be made.

use chronoloc_api::{NetworkError, NodeId};

use crate::MAX_NODES;

/// Input that the estimator cannot take. Trouble in the measurements is never one of these.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The network description is invalid.
    #[error(transparent)]
    Network(#[from] NetworkError),
    /// This node is one more than [`MAX_NODES`].
    #[error("node \"{0}\" is past the limit of {MAX_NODES} nodes in a network")]
    TooManyNodes(NodeId),
    /// A graph or an argument contradicts itself.
    #[error("{0}")]
    Invalid(String),
    /// The input is past a limit, which the text names.
    #[error("{0}")]
    TooLarge(String),
}
