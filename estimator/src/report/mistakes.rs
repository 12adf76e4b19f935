//! What is wrong with the description.

use chronoloc_api::{Action, WarningCode};

use super::{Report, finding::Findings, reasons::is_vertical};
use crate::{
    model::METRES_PER_NS,
    params::{RAW_DELAY, UNHEARD_AFTER_S},
};

/// Of each kind of contradiction, only this many are told.
const MOST_TOLD: usize = 3;

impl Report<'_> {
    pub(super) fn find_mistakes(&self, findings: &mut Findings) {
        let solution = self.solution;
        if let Some(unit) = solution.amendments.unit {
            let message = format!(
                "The description's lengths fit the ranges only as {}, and were read so. Positions are given in metres. Write the description in metres.",
                unit.name
            );
            findings.add_mistake(WarningCode::WrongUnits, &[], message);
        }
        self.find_unheard(findings);
        self.find_delay_mistake(findings);
        for &node in &solution.amendments.released {
            findings.add_mistake(WarningCode::AnchorMismatch, &[node], self.mistyped(node));
        }
        for short in solution
            .short_links
            .iter()
            .filter(|short| self.are_anchors(short.ends))
            .take(MOST_TOLD)
        {
            let (names, by_m) = (self.names(&short.ends), -short.residual_m);
            let message = format!(
                "Anchors {names} are {by_m:.1} m nearer by radio than by their stated positions. Check both positions, and antenna_delay_ns."
            );
            findings.add_mistake(WarningCode::AnchorMismatch, &short.ends, message);
        }
        for tape in solution.broken_tapes.iter().take(MOST_TOLD) {
            let (names, by_m) = (self.names(&tape.ends), tape.residual_m.abs());
            let message = format!(
                "The stated distance between {names} is {by_m:.2} m off what all else says. Measure it again."
            );
            findings.add_mistake(WarningCode::AnchorMismatch, &tape.ends, message);
        }
    }

    pub(super) fn are_anchors(&self, ends: [usize; 2]) -> bool {
        ends.iter().all(|&end| {
            self.solution
                .place(end)
                .is_some_and(|place| place.is_surveyed)
        })
    }

    fn mistyped(&self, node: usize) -> String {
        let name = self.site.id(node);
        let found = self.solution.place(node).map(|place| place.point);
        let Some(stated) = self.site.surveyed(node) else {
            let instead = found.map_or(String::new(), |point| {
                format!(" The ranges give {:.2} m.", point.z)
            });
            return format!(
                "The stated height of {name} does not fit its ranges, and was ignored.{instead} Correct the description."
            );
        };
        let mut instead = String::new();
        if let Some(point) = found {
            let gap_m = (point - stated).norm();
            let is_there = |&&other: &&usize| {
                self.site
                    .surveyed(other)
                    .is_some_and(|own| (point - own).norm() < 0.25 * gap_m)
            };
            let coordinates: Vec<String> = self
                .vector(point)
                .iter()
                .map(|m| format!("{m:.2}"))
                .collect();
            instead = match self.solution.amendments.released.iter().find(is_there) {
                Some(&other) => format!(
                    " The ranges put it {gap_m:.1} m away, where {} is said to be.",
                    self.site.id(other)
                ),
                None if is_vertical(point - stated) => {
                    format!(" Its height is wrong: the ranges give {:.2} m.", point.z)
                }
                None => format!(
                    " The ranges put it {gap_m:.1} m away, at [{}].",
                    coordinates.join(", ")
                ),
            };
        }
        format!(
            "Anchor {name} is not at its stated position, which was ignored.{instead} Correct the description."
        )
    }

    fn find_delay_mistake(&self, findings: &mut Findings) {
        if let Some(excess) = self
            .solution
            .shared_delay_m
            .filter(|_| self.solution.amendments.ignores_delay)
        {
            let by_m = excess.mean;
            let delay_ns = (self.site.stated_shared_delay_m() + excess.mean) / METRES_PER_NS;
            let message = format!(
                "Every range is {by_m:.1} m off with the stated antenna delay, so it was estimated. A delayed send whose tx lacks the antenna delay does that. Mend the firmware, or set antenna_delay_ns = {delay_ns:.1}."
            );
            findings.add_mistake(WarningCode::PoorFit, &[], message);
        }
        let links = self
            .observations
            .links
            .iter()
            .filter(|link| link.is_two_way());
        let mut ranges_m = links
            .map(|link| link.length_m.mean - self.site.stated_link_delay_m(link.ends))
            .peekable();
        let raw_m = RAW_DELAY.mean_m - 3.0 * RAW_DELAY.sigma_m;
        if self.solution.shared_delay_m.is_none()
            && ranges_m.peek().is_some()
            && ranges_m.all(|m| (raw_m..2.0 * raw_m).contains(&m))
        {
            let delay_ns = RAW_DELAY.mean_m / METRES_PER_NS;
            let message = format!(
                "Every range is over {raw_m:.0} m, as when stamps still hold the raw antenna delay. Unless the site is that large, set antenna_delay_ns to about {delay_ns:.0}, or leave it out."
            );
            findings.add_mistake(WarningCode::PoorFit, &[], message);
        }
    }

    /// Live, a node is given time to be heard, unless another goes by its name.
    fn find_unheard(&self, findings: &mut Findings) {
        let is_heard = |node: usize| self.heard(node).last_heard_s.is_some();
        let Some((unheard, heard)) = self
            .nodes_where(|node| !is_heard(node))
            .and_then(|unheard| Some((unheard, self.nodes_where(is_heard)?)))
        else {
            return;
        };
        let strangers = heard
            .into_iter()
            .map(|node| self.site.id(node))
            .filter(|id| !self.site.network.nodes.contains_key(*id));
        let mut twins = Vec::new();
        for id in unheard
            .iter()
            .map(|&node| self.site.id(node))
            .take(4 * MOST_TOLD)
        {
            twins.extend(
                strangers
                    .clone()
                    .find(|other| are_alike(id.as_str(), other.as_str()))
                    .map(|other| format!("{id} is probably {other}")),
            );
        }
        let names = self.names(&unheard);
        if !twins.is_empty() {
            let message = format!(
                "The description names {names}, never heard under those ids: {}. Write the ids as the boards print them.",
                crate::prose::list(twins.iter())
            );
            findings.add_mistake(WarningCode::UnheardNode, &unheard, message);
        } else if self.memory_s.is_infinite() || self.observations.now_s > UNHEARD_AFTER_S {
            let message = format!(
                "The description names {names}, never heard. Check the power, the reach, and how the ids are spelt."
            );
            findings.add(
                WarningCode::UnheardNode,
                Action::CheckBoards,
                &unheard,
                message,
            );
        }
    }
}

/// Whether two ids may be one: in another case, or one number in decimal and in hexadecimal.
fn are_alike(a: &str, b: &str) -> bool {
    let numbers = |id: &str| {
        let lower = id.trim().to_ascii_lowercase();
        [
            lower.parse::<u64>().ok(),
            u64::from_str_radix(lower.trim_start_matches("0x"), 16).ok(),
        ]
    };
    let [a_decimal, a_hex] = numbers(a);
    let [b_decimal, b_hex] = numbers(b);
    let pairs = [(a_decimal, b_hex), (a_hex, b_decimal), (a_hex, b_hex)];
    a.trim().to_lowercase() == b.trim().to_lowercase()
        || pairs.iter().any(|(a, b)| a.is_some() && a == b)
}

#[cfg(test)]
mod tests {
    use super::are_alike;

    #[test]
    fn ids_match_across_bases_and_cases() {
        for [a, b] in [
            ["0x81", "129"],
            ["cd37", "CD37"],
            ["0x0A", "a"],
            ["007", "7"],
            ["52535", "CD37"],
        ] {
            assert!(are_alike(a, b) && are_alike(b, a), "{a} {b}");
        }
        assert!(!are_alike("0x81", "130") && !are_alike("left", "right"));
    }
}
