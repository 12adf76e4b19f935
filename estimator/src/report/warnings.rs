//! What the user should know or mend.

use chronoloc_api::{Estimate, Status, Warning, WarningCode};

use super::Report;
use crate::layout::{METRES_PER_NS, Point};

/// A located node is called weak beyond this sigma.
const WEAK_M: f64 = 0.5;
const RAW_DELAY_M: f64 = 154.0;

impl Report<'_> {
    pub(super) fn warnings(&self, estimate: &Estimate) -> Vec<Warning> {
        let mut warnings = Vec::new();
        let mut warn = |code, nodes: &[usize], message: String| {
            warnings.push(Warning::new(
                code,
                message,
                nodes
                    .iter()
                    .map(|&node| self.site.roster.id(node).clone())
                    .collect(),
            ));
        };
        self.about_counters(&mut warn);
        self.about_the_survey(&mut warn);
        self.about_the_fit(estimate, &mut warn);
        self.about_the_geometry(estimate, &mut warn);
        warnings
    }

    fn nodes_where(&self, test: impl Fn(usize) -> bool) -> Vec<usize> {
        self.site
            .roster
            .by_id()
            .iter()
            .copied()
            .filter(|&node| test(node))
            .collect()
    }

    fn about_counters(&self, warn: &mut impl FnMut(WarningCode, &[usize], String)) {
        let (stated, seen) = (self.site.network.counter_bits, self.timeline.counter.bits);
        if seen != stated {
            let message = format!(
                "All boards' stamps wrap at {seen} bits, but the description says {stated}. They were read as {seen}-bit. Set counter_bits = {seen}."
            );
            warn(WarningCode::CounterWidth, &[], message);
        }
        let lately =
            |time_s: Option<f64>| time_s.is_some_and(|time_s| time_s >= self.events_since_s);
        let heard = |node: usize| self.timeline.nodes.get(node);
        let shared =
            self.nodes_where(|node| lately(heard(node).and_then(|heard| heard.last_duplicate_s)));
        if !shared.is_empty() {
            let message = format!(
                "Two boards with different clocks answer as {}. Give each board its own id.",
                self.names(&shared)
            );
            warn(WarningCode::DuplicateId, &shared, message);
        }
        let restarted = self.nodes_where(|node| {
            lately(heard(node).and_then(|heard| heard.last_restart_s)) && !shared.contains(&node)
        });
        if !restarted.is_empty() {
            let message = format!(
                "The counter of {} jumped, as after a restart, and was picked up again. If it recurs, check the power supply.",
                self.names(&restarted)
            );
            warn(WarningCode::NodeRestarted, &restarted, message);
        }
        let moved = self.nodes_where(|node| {
            self.site
                .clocks
                .moves
                .iter()
                .any(|&(other, time_s)| other == node && lately(Some(time_s)))
        });
        if !moved.is_empty() {
            let message = format!(
                "Most ranges of {} changed together, so it was moved or covered, and was located anew. If it is meant to move, set mobile = true.",
                self.names(&moved)
            );
            warn(WarningCode::NodeMoved, &moved, message);
        }
    }

    fn about_the_survey(&self, warn: &mut impl FnMut(WarningCode, &[usize], String)) {
        let surveyed = |node: usize| self.site.vertex(node, false).pinned(Point::zeros());
        for &node in &self.layout.released {
            let name = self.site.roster.id(node);
            let found = self.layout.place(node).map_or(String::new(), |place| {
                let gap_m = (place.point - surveyed(node)).norm();
                let swapped = self
                    .layout
                    .released
                    .iter()
                    .find(|&&other| (place.point - surveyed(other)).norm() < 0.25 * gap_m);
                let swap = swapped.map_or(String::new(), |&other| {
                    format!(", where {} is said to be", self.site.roster.id(other))
                });
                format!(" The ranges put it {gap_m:.1} m away{swap}.")
            });
            let message = format!(
                "Anchor {name} is not at its stated position, which was ignored.{found} Correct the description."
            );
            warn(WarningCode::AnchorMismatch, &[node], message);
        }
        for &(ends, residual_m) in self
            .layout
            .short_links
            .iter()
            .filter(|(ends, _)| self.are_anchors(*ends))
            .take(3)
        {
            let message = format!(
                "Anchors {} are {:.1} m nearer by radio than by their stated positions. Check both positions, and antenna_delay_ns.",
                self.names(&ends),
                -residual_m
            );
            warn(WarningCode::AnchorMismatch, &ends, message);
        }
        for &(ends, residual_m) in self.layout.broken_tapes.iter().take(3) {
            let message = format!(
                "The stated distance between {} is {:.2} m off what all else says. Measure it again.",
                self.names(&ends),
                residual_m.abs()
            );
            warn(WarningCode::AnchorMismatch, &ends, message);
        }
    }

    fn are_anchors(&self, ends: [usize; 2]) -> bool {
        ends.iter()
            .all(|&end| self.layout.place(end).is_some_and(|place| place.surveyed))
    }

    fn about_the_fit(
        &self,
        estimate: &Estimate,
        warn: &mut impl FnMut(WarningCode, &[usize], String),
    ) {
        let solver = estimate.solver;
        if solver.receptions_rejected > solver.receptions_used.max(10) {
            let message = "Most receptions fit no steady clock. Check counter_bits and tick_hz, and that the stamps are raw ticks.";
            warn(WarningCode::PoorFit, &[], message.into());
        }
        let mut ranges_m = estimate
            .links
            .iter()
            .filter_map(|link| link.range_m)
            .peekable();
        if self.layout.shared_delay_m.is_none()
            && ranges_m.peek().is_some()
            && ranges_m.all(|range_m| (RAW_DELAY_M - 1.0..2.0 * RAW_DELAY_M).contains(&range_m))
        {
            let message = format!(
                "Every range is over {:.0} m, as when stamps still hold the raw antenna delay. Unless the site is that large, set antenna_delay_ns to about {:.0}, or leave it out.",
                RAW_DELAY_M - 1.0,
                RAW_DELAY_M / METRES_PER_NS
            );
            warn(WarningCode::PoorFit, &[], message);
        }
        let short = self
            .layout
            .short_links
            .iter()
            .filter(|(ends, _)| !self.are_anchors(*ends));
        let nodes = self.nodes_where(|node| short.clone().any(|(ends, _)| ends.contains(&node)));
        if !nodes.is_empty() {
            let message = format!(
                "Some links of {} read shorter than the layout allows, so it may be wrong there. Check dimensions, heights and antenna_delay_ns.",
                self.names(&nodes)
            );
            warn(WarningCode::PoorFit, &nodes, message);
        }
        let fitted = self.layout.links.iter().flatten();
        let suspect = fitted.clone().filter(|link| link.1).count();
        if suspect > 0 && 2 * suspect >= self.layout.spare_links {
            let message = format!(
                "{suspect} of {} links read long, which leaves few to check the layout by. Clear the lines of sight, add boards, or state heights or positions.",
                fitted.count()
            );
            warn(WarningCode::PoorFit, &[], message);
        }
    }

    fn about_the_geometry(
        &self,
        estimate: &Estimate,
        warn: &mut impl FnMut(WarningCode, &[usize], String),
    ) {
        let nodes = self
            .site
            .roster
            .by_id()
            .iter()
            .copied()
            .zip(&estimate.nodes);
        let heard = nodes.filter(|(node, out)| out.silent_s.is_some() && !self.shares_id(*node));
        let weak = heard
            .clone()
            .filter(|(_, out)| out.status != Status::Located || out.sigma_m() > Some(WEAK_M));
        let (early, weak): (Vec<usize>, Vec<usize>) = weak
            .map(|(node, _)| node)
            .partition(|&node| self.is_heard_once(node));
        if !early.is_empty() {
            let message = format!(
                "{} took part in one round only, which cannot tell clock rates from distances. Record at least two, less than a minute apart.",
                self.names(&early)
            );
            warn(WarningCode::TooFewRounds, &early, message);
        }
        if !weak.is_empty() {
            let message = format!(
                "The links do not fix {} well. Add boards or links around there, or state heights or positions.",
                self.names(&weak)
            );
            warn(WarningCode::WeakGeometry, &weak, message);
        }
        let estimated = || {
            heard
                .clone()
                .filter(|(_, out)| out.position.is_some() && !out.anchor && !out.mobile)
        };
        if self.layout.spare_links == 0
            && weak.is_empty()
            && early.is_empty()
            && estimated().next().is_some()
        {
            let nodes: Vec<usize> = estimated().map(|(node, _)| node).collect();
            let message = format!(
                "No link of {} is spare, so a blocked one would go unnoticed. One more board would check them.",
                self.names(&nodes)
            );
            warn(WarningCode::WeakGeometry, &nodes, message);
        }
        if self.layout.delay_share > 0.3 && estimated().any(|(_, out)| out.sigma_m() > Some(0.1)) {
            let message = "The unknown antenna delay trades against the layout's scale, and limits these positions. State one tape distance, two anchors or antenna_delay_ns.";
            warn(WarningCode::UnknownDelay, &[], message.into());
        }
    }
}
