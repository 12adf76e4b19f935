//! Why a node is ambiguous or unlocatable, in words.

use super::Report;
use crate::{
    clocks::LinkKind,
    layout::{Point, Unplaced},
    mobile::Lost,
};

pub(super) const SHARED_ID: &str = "Two boards use this id, so its ranges belong to no one place.";
pub(super) const NO_STILL_PEER: &str =
    "It has no link with a still node, and a moving node is located from still ones.";

pub(super) fn ambiguous(gap: Point) -> String {
    let remedy = if gap.z.abs() > 2.0 * gap.xy().norm() {
        "State its height or height_range, or mount the boards at more varied heights."
    } else {
        "A clear link to one more board, or a surveyed position, would settle it."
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
            format!("It has links with {placed} located still nodes, and needs at least {needed}.")
        }
        Lost::Starting => "Its clock rate is not known yet. That takes a second round.".into(),
        Lost::NothingFits => "No position fits its latest measurements.".into(),
        Lost::TooUncertain(sigma_m) => too_uncertain(sigma_m),
    }
}

impl Report<'_> {
    /// Whether the node has links, but none heard twice the same way.
    pub(super) fn is_heard_once(&self, node: usize) -> bool {
        let mut links = self
            .site
            .clocks
            .links
            .all
            .iter()
            .filter(|link| link.ends.contains(&node))
            .peekable();
        links.peek().is_some() && links.all(|link| !link.is_repeated())
    }

    pub(super) fn unplaced(&self, node: usize, why: Unplaced) -> String {
        match why {
            Unplaced::SharedId => SHARED_ID.into(),
            Unplaced::NoLinks
                if self
                    .timeline
                    .nodes
                    .get(node)
                    .is_none_or(|heard| heard.last_heard_s.is_none()) =>
            {
                "It has not been heard.".into()
            }
            Unplaced::NoLinks => "It has no usable link with another still node.".into(),
            _ if self.is_heard_once(node) => {
                "One round cannot tell its clock rate from its distances. Record more rounds."
                    .into()
            }
            Unplaced::TooUncertain(sigma_m) => too_uncertain(sigma_m),
            Unplaced::Loose => {
                let links = self.site.clocks.links.all.iter();
                let links = links.filter(|link| {
                    link.kind != LinkKind::Moving
                        && link.receptions() > 0.0
                        && link.ends.contains(&node)
                });
                let mut peers: Vec<usize> = links
                    .map(|link| link.ends[0] + link.ends[1] - node)
                    .collect();
                peers.sort_by_key(|&peer| self.site.roster.id(peer));
                peers.dedup();
                format!(
                    "Its links (with {}) leave it free to move. It needs more links to located nodes.",
                    self.names(&peers)
                )
            }
        }
    }

    pub(super) fn names(&self, nodes: &[usize]) -> String {
        crate::prose::list(nodes.iter().map(|&node| self.site.roster.id(node)))
    }
}
