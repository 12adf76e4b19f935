//! Files for other programs.

mod bitcraze;
mod mcap;

pub use bitcraze::bitcraze_anchors;
pub use mcap::Recording;

use chronoloc_api::{Estimate, NodeEstimate};

fn still_nodes(estimate: &Estimate) -> impl Iterator<Item = &NodeEstimate> {
    estimate.nodes.iter().filter(|node| !node.mobile)
}
