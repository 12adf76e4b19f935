//! What limits the positions, and the one measurement or change that would help most.

use chronoloc_api::{Action, Estimate, Frame, NodeEstimate, Status, WarningCode};

use super::{Report, finding::Findings, reasons::is_vertical};
use crate::{
    model::{Point, point_of},
    params::{LIMITING_DELAY_SHARE, LIMITING_DELAY_SIGMA_M, SETTLING_TAPE_M, WEAK_M},
    solution::Unplaced,
};

/// The nodes that are not well located, by cause.
#[derive(Default)]
struct Weak {
    heard_once: Vec<usize>,
    /// Still nodes that rest on a walk.
    walked: Vec<usize>,
    mirrored_in_height: Vec<usize>,
    mirrored_in_plan: Vec<usize>,
    short_of_links: Vec<usize>,
}

/// The nodes' estimates, by node number.
pub(super) struct Nodes<'a>(Vec<&'a NodeEstimate>);

impl Nodes<'_> {
    fn point(&self, node: usize) -> Option<Point> {
        self.0[node].position.as_deref().map(point_of)
    }

    fn rival(&self, node: usize) -> Option<Point> {
        self.0[node].rival_position.as_deref().map(point_of)
    }

    /// The still nodes that have a position.
    fn still(&self) -> impl Iterator<Item = (usize, Point)> + Clone {
        (0..self.0.len())
            .filter(|&node| !self.0[node].mobile)
            .filter_map(|node| Some((node, self.point(node)?)))
    }

    /// The still node for which `score` is greatest.
    fn best(&self, score: impl Fn(usize, Point) -> f64) -> Option<(usize, Point)> {
        self.still()
            .max_by(|a, b| score(a.0, a.1).total_cmp(&score(b.0, b.1)))
    }

    /// Two still nodes at opposite ends of the layout.
    fn far_apart(&self) -> Option<[(usize, Point); 2]> {
        let furthest_from = |from: Point| self.best(|_, point| (point - from).norm());
        let first = furthest_from(self.still().next()?.1)?;
        Some([first, furthest_from(first.1)?])
    }
}

impl Report<'_> {
    pub(super) fn by_number<'a>(&self, estimate: &'a Estimate) -> Nodes<'a> {
        let mut numbered: Vec<_> = self.site.by_id().iter().zip(&estimate.nodes).collect();
        numbered.sort_unstable_by_key(|&(node, _)| node);
        Nodes(numbered.into_iter().map(|(_, own)| own).collect())
    }

    pub(super) fn find_weak_geometry(&self, nodes: &Nodes, findings: &mut Findings) {
        let unsettled = &self.layout().unsettled;
        if !unsettled.is_empty() {
            let message = format!(
                "The search ended before it had settled the layout around {}. Part of the layout may be folded over, or links there may be blocked. Add a board near there, or state heights.",
                self.names(unsettled)
            );
            findings.add(WarningCode::PoorFit, Action::AddBoards, unsettled, message);
            return;
        }
        self.advise_weak_nodes(nodes, findings);
        self.find_poor_fit(findings);
        let estimated = self.nodes_where(|node| {
            nodes.point(node).is_some() && !nodes.0[node].anchor && !nodes.0[node].mobile
        });
        if let Some(estimated) =
            estimated.filter(|_| self.layout().spare_links == 0 && findings.0.is_empty())
        {
            let message = format!(
                "No link of {} is spare, so a blocked one would go unnoticed. One more board would check them.",
                self.names(&estimated)
            );
            findings.add_weak(Action::AddBoards, &estimated, message);
        }
    }

    fn advise_weak_nodes(&self, nodes: &Nodes, findings: &mut Findings) {
        let weak = self.weak_nodes(nodes);
        if !weak.heard_once.is_empty() {
            let message = format!(
                "{} took part in one round only, which cannot tell clock rates from distances. Record at least two, less than a minute apart.",
                self.names(&weak.heard_once)
            );
            let code = WarningCode::TooFewRounds;
            findings.add(code, Action::RecordMore, &weak.heard_once, message);
        }
        if !weak.walked.is_empty() {
            self.advise_walk(&weak.walked, nodes, findings);
        }
        if !weak.short_of_links.is_empty() {
            let message = format!(
                "Too few links, from too few directions, reach {}. Add a board near there, or move the boards closer together.",
                self.names(&weak.short_of_links)
            );
            findings.add_weak(Action::AddBoards, &weak.short_of_links, message);
        }
        if !weak.mirrored_in_height.is_empty() {
            let is_one = weak.mirrored_in_height.len() == 1;
            let message = format!(
                "The ranges do not say whether {} {} above or below the boards around. State a height or a height_range for each.",
                self.names(&weak.mirrored_in_height),
                if is_one { "is" } else { "are" }
            );
            findings.add_weak(Action::StateHeights, &weak.mirrored_in_height, message);
        }
        if !weak.mirrored_in_plan.is_empty() {
            self.advise_against_mirror(&weak.mirrored_in_plan, nodes, findings);
        }
    }

    /// A moving node counts only if its peers' positions are the cause, and not its motion, its rate
    /// or a blocked link.
    fn weak_nodes(&self, nodes: &Nodes) -> Weak {
        let mut weak = Weak::default();
        for &node in self.site.by_id() {
            let (own, placement) = (nodes.0[node], self.layout().placements.get(node));
            let why = placement.and_then(|own| own.place.err());
            let is_otherwise_explained = own.silent_s.is_none()
                || self.shares_id(node)
                || matches!(why, Some(Unplaced::BadStamps | Unplaced::ClocksDisagree));
            let is_poor = own.status != Status::Located || self.plain_sigma_m(own) > WEAK_M;
            let is_weak = match self
                .track(node)
                .filter(|_| own.mobile && self.tracks.swarm.is_none())
            {
                Some(track) => track.has_weak_geometry && !own.stale,
                None => is_poor && (!own.mobile || self.tracks.swarm.is_some()),
            };
            let places = nodes.rival(node).zip(nodes.point(node));
            let cause = match places.map(|(rival, point)| rival - point) {
                _ if is_otherwise_explained || !is_weak => continue,
                _ if self.is_heard_once(node) => &mut weak.heard_once,
                Some(gap) if is_vertical(gap) && self.layout().has_vertical => {
                    &mut weak.mirrored_in_height
                }
                _ if !own.mobile
                    && self.tracks.swarm.is_none()
                    && self.is_walked(node)
                    && self.has_no_still_link(node) =>
                {
                    &mut weak.walked
                }
                Some(_) => &mut weak.mirrored_in_plan,
                None => &mut weak.short_of_links,
            };
            cause.push(node);
        }
        // Until the walk has placed its anchors, a tag is short of them as a matter of course.
        weak.short_of_links
            .retain(|&node| weak.walked.is_empty() || !self.site.is_mobile(node));
        weak
    }

    fn has_no_still_link(&self, node: usize) -> bool {
        self.observations
            .links
            .iter()
            .all(|link| !link.ends.contains(&node) || !link.is_two_way())
    }

    /// On a flat site heights are expected to be uncertain, so only the plan counts.
    pub(super) fn plain_sigma_m(&self, node: &NodeEstimate) -> f64 {
        let rows = node
            .covariance
            .iter()
            .flatten()
            .enumerate()
            .take(if self.layout().is_flat { 2 } else { 3 });
        rows.map(|(axis, row)| row[axis]).sum::<f64>().sqrt()
    }

    /// The walk helps most towards the worst placed node, or else off to the side of its course.
    fn advise_walk(&self, weak: &[usize], nodes: &Nodes, findings: &mut Findings) {
        let sigma_m = |&&node: &&usize| nodes.0[node].sigma_m().unwrap_or(f64::MAX);
        let worst = *weak
            .iter()
            .max_by(|a, b| sigma_m(a).total_cmp(&sigma_m(b)))
            .unwrap_or(&weak[0]);
        let (names, name) = (self.names(weak), self.site.id(worst));
        let advice = match nodes.point(worst) {
            None if nodes.still().next().is_none() => {
                "Carry the tag in a wide loop that passes near each of them.".to_owned()
            }
            Some(_) if nodes.rival(worst).is_some() => {
                format!("Leave the line walked so far, and carry the tag in a loop past {name}.")
            }
            _ => format!("Carry the tag towards {name}, and past it on both sides."),
        };
        let message = format!("The walk so far does not fix {names}. {advice}");
        findings.add_weak(Action::Walk, weak, message).position =
            nodes.point(worst).filter(|_| nodes.rival(worst).is_none());
    }

    /// Names the tape distance that differs most between the two layouts. If none does, the whole
    /// is mirrored in its anchors, and one more surveyed node settles it.
    fn advise_against_mirror(&self, weak: &[usize], nodes: &Nodes, findings: &mut Findings) {
        let gap_m = |node: usize, point: Point| {
            nodes
                .rival(node)
                .map_or(0.0, |rival| (rival - point).norm())
        };
        let cause = format!(
            "A mirror image of {} fits the ranges as well.",
            self.names(weak)
        );
        let Some((worst, point)) = nodes.best(gap_m).filter(|(node, _)| weak.contains(node)) else {
            let message = format!("{cause} Add a board off the line of the others.");
            findings.add_weak(Action::AddBoards, weak, message);
            return;
        };
        let rival = nodes.rival(worst).unwrap_or(point);
        let difference_m = |other: usize, at: Point| {
            ((at - point).norm() - (nodes.rival(other).unwrap_or(at) - rival).norm()).abs()
        };
        let is_free = self.layout().frame == Frame::AnchorFree;
        let (action, what, act_on) = match nodes.best(difference_m) {
            Some((other, at)) if difference_m(other, at) > SETTLING_TAPE_M || is_free => (
                Action::MeasureDistance,
                "distance between",
                vec![worst, other],
            ),
            _ => (Action::SurveyNodes, "position of", vec![worst]),
        };
        let names = self.names(&act_on);
        let message = format!("{cause} State the {what} {names}, to settle it.");
        findings.add_weak(action, weak, message).act_on = Some(act_on);
    }

    fn find_poor_fit(&self, findings: &mut Findings) {
        let short = self
            .solution
            .short_links
            .iter()
            .filter(|short| !self.are_anchors(short.ends));
        if let Some(nodes) =
            self.nodes_where(|node| short.clone().any(|link| link.ends.contains(&node)))
        {
            let message = format!(
                "Some links of {} read shorter than the layout allows, so it may be wrong there. Check dimensions, heights and antenna_delay_ns.",
                self.names(&nodes)
            );
            findings.add_mistake(WarningCode::PoorFit, &nodes, message);
        }
        let fitted = self.solution.links.iter().flatten();
        let suspect = fitted.clone().filter(|link| link.is_suspect).count();
        if suspect > 0 && 2 * suspect >= self.solution.spare_links {
            let message = format!(
                "{suspect} of {} links read long, which leaves few to check the layout by. Clear the lines of sight, add boards, or state heights or positions.",
                fitted.count()
            );
            findings.add(WarningCode::PoorFit, Action::ClearLinks, &[], message);
        }
    }

    /// What would make a sound result better.
    pub(super) fn find_improvements(&self, nodes: &Nodes, findings: &mut Findings) {
        let Some(ends @ [(first, _), (second, _)]) = nodes.far_apart() else {
            return;
        };
        let layout = self.layout();
        if layout.is_flat {
            let still: Vec<usize> = nodes.still().map(|(node, _)| node).collect();
            let message = "State the height of each still board. That sharpens the plan too. If the site is not flat, three heights are enough to say so.";
            findings.add(None, Action::StateHeights, &still, message.into());
        }
        let is_rough = nodes
            .still()
            .any(|(node, _)| nodes.0[node].sigma_m() > Some(LIMITING_DELAY_SIGMA_M));
        if layout.delay_share > LIMITING_DELAY_SHARE && is_rough && first != second {
            let message = format!(
                "The unknown antenna delay trades against the layout's scale, and limits these positions. State the distance between {}, or antenna_delay_ns.",
                self.names(&[first, second])
            );
            let code = WarningCode::UnknownDelay;
            let finding = findings.add(code, Action::MeasureDistance, &[], message);
            finding.act_on = Some(vec![first, second]);
        }
        if layout.frame != Frame::Anchored && nodes.still().count() >= 3 {
            self.advise_axes(ends, nodes, findings);
        }
    }

    /// Names the corners of the layout, from two nodes that are far apart.
    fn advise_axes(&self, ends: [(usize, Point); 2], nodes: &Nodes, findings: &mut Findings) {
        let [(first, from), (second, to)] = ends;
        let third = nodes.best(|_, point| (point - from).cross(&(to - from)).norm());
        // Three positions leave a mirror image in their plane, unless heights rule it out.
        let levelled = nodes
            .still()
            .filter(|&(node, _)| self.site.node(node).description.height.is_some());
        let has_mirror =
            self.site.network.dimensions == 3 && levelled.count() < nodes.still().count() / 2;
        let fourth = third.filter(|_| has_mirror).and_then(|(_, corner)| {
            let normal = (corner - from).cross(&(to - from));
            nodes.best(|_, point| (point - from).dot(&normal).abs())
        });
        let mut corners: Vec<usize> = [first, second]
            .into_iter()
            .chain(third.into_iter().chain(fourth).map(|(node, _)| node))
            .filter(|&node| !nodes.0[node].anchor)
            .collect();
        corners.sort_unstable();
        corners.dedup();
        if !corners.is_empty() {
            let message = format!(
                "To put the map in your own axes, state the position of {}.",
                self.names(&corners)
            );
            findings.add(None, Action::SurveyNodes, &corners, message);
        }
    }
}
