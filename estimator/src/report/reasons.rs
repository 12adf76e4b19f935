//! Why a node is ambiguous or unlocatable, in words.

use super::Report;
use crate::{model::Point, observations::LinkKind, prose, solution::Unplaced, tracks::Lost};

pub(super) const SHARED_ID: &str = "Two boards use this id, so its ranges belong to no one place.";
pub(super) const UNHEARD: &str = "It has not been heard.";
pub(super) const JUST_MOVED: &str = "It has just been moved, and is being located anew.";

pub(super) fn is_vertical(gap: Point) -> bool {
    gap.z.abs() > 2.0 * gap.xy().norm()
}

pub(super) fn ambiguous(gap: Point) -> String {
    let remedy = match is_vertical(gap) {
        true => "State its height or height_range, or mount the boards at more varied heights.",
        false => "A clear link to one more board, or a stated position, would settle it.",
    };
    format!(
        "A second position {:.1} m away fits about as well. {remedy}",
        gap.norm()
    )
}

fn too_uncertain(sigma_m: f64) -> String {
    format!("Its links fix it only to about {sigma_m:.0} m. It needs links from more directions.")
}

pub(super) fn lost(why: Lost) -> String {
    match why {
        Lost::TooFewPeers { placed, needed } => {
            let nodes = if placed == 1 { "node" } else { "nodes" };
            format!(
                "It has recent links with {placed} located {nodes}, and needs at least {needed}."
            )
        }
        Lost::Starting => {
            "It has too few recent measurements. A first fix from stamps takes a second round."
                .into()
        }
        Lost::NothingFits => "No position fits its latest measurements.".into(),
        Lost::TooUncertain(sigma_m) => too_uncertain(sigma_m),
    }
}

impl Report<'_> {
    /// Whether the node has stamped links, but none heard twice the same way.
    pub(super) fn is_heard_once(&self, node: usize) -> bool {
        let is_own = |ends: [usize; 2]| ends.contains(&node) && !self.site.is_mobile(node);
        let mut links = self
            .observations
            .links
            .iter()
            .filter(|link| is_own(link.ends) && link.receptions() > 0.0)
            .peekable();
        links.peek().is_some()
            && links.all(|link| !link.is_repeated() && link.kind != LinkKind::Ranged)
    }

    /// For a moving node that has been heard, and of which nothing was measured.
    pub(super) fn untracked(&self, node: usize) -> String {
        match self.tracks.swarm.as_ref().and_then(|shape| shape.placements.get(node)?.place.err()) {
            Some(why) => self.unplaced(node, why),
            None => "It has completed no exchange, and has no link with a node whose clock is synchronised.".into(),
        }
    }

    /// Whether a moving node ranges to it.
    pub(super) fn is_walked(&self, node: usize) -> bool {
        self.tracks
            .links
            .iter()
            .any(|link| link.ends.contains(&node) && link.range_m.is_some())
    }

    pub(super) fn unplaced(&self, node: usize, why: Unplaced) -> String {
        let links = self
            .observations
            .links
            .iter()
            .filter(|link| link.receptions() > 0.0 && link.ends.contains(&node));
        let mut peers: Vec<usize> = links
            .map(|link| link.ends[0] + link.ends[1] - node)
            .collect();
        peers.sort_by_key(|&peer| self.site.id(peer));
        peers.dedup();
        match why {
            Unplaced::SharedId => SHARED_ID.into(),
            Unplaced::BadStamps => "Its stamps are too coarse to measure a distance with.".into(),
            Unplaced::ClocksDisagree => "The two directions of its links contradict each other.".into(),
            Unplaced::NoLinks if self.heard(node).last_heard_s.is_none() => UNHEARD.into(),
            _ if self.is_heard_once(node) => "One round cannot tell its clock rate from its distances. Record more rounds.".into(),
            _ if peers.is_empty() && self.tracks.swarm.is_none() && self.is_walked(node) => {
                "Only moving tags range to it, and they have not yet been carried far enough to place it.".into()
            }
            Unplaced::NoLinks => "It has no usable link with another node.".into(),
            Unplaced::TooUncertain(sigma_m) => too_uncertain(sigma_m),
            Unplaced::Loose if peers.is_empty() => "Its links leave it free to move. It needs more links to located nodes.".into(),
            Unplaced::Loose => format!("Its links (with {}) leave it free to move. It needs more links to located nodes.", self.names(&peers)),
        }
    }

    pub(super) fn names(&self, nodes: &[usize]) -> String {
        let mut ids: Vec<&str> = nodes
            .iter()
            .map(|&node| self.site.id(node).as_str())
            .collect();
        ids.sort_by(|a, b| chronoloc_api::natural_order(a, b));
        prose::list(ids.into_iter())
    }
}
