//! The findings in plain sentences. The first one is the verdict.

use super::{
    connectivity,
    graph::{Link, members},
    report::Findings,
    request::Plan,
};
use crate::prose::list;

/// Sentences about parts of one kind. The report's lists hold the rest.
const MOST_PARTS: usize = 6;

struct Writer<'a> {
    plan: &'a Plan<'a>,
    findings: &'a Findings,
    /// The suggested links that no sentence has named yet.
    unsaid: Vec<Link>,
    has_remedies: bool,
    sentences: Vec<String>,
}

pub(super) fn sentences(plan: &Plan, findings: &Findings) -> Vec<String> {
    if plan.graph.directed_links().next().is_none() {
        return vec!["No node hears another yet, so there is nothing to solve.".into()];
    }
    let mut writer = Writer {
        plan,
        findings,
        unsaid: findings.mending.links.clone(),
        has_remedies: false,
        sentences: Vec::new(),
    };
    writer
        .unsaid
        .retain(|link| !link.iter().any(|end| findings.passive.contains(end)));
    writer.verdict();
    let is_settled = findings.has_unique_plan || findings.pinning.pinned.len() == plan.ids.len();
    if findings.structure.is_globally_rigid || !is_settled {
        writer.loose_parts();
        writer.flips();
        writer.remaining_links();
        writer.fragility();
    }
    writer.anchors();
    writer.sentences
}

fn pick<'a>(count: usize, one: &'a str, many: &'a str) -> &'a str {
    if count == 1 { one } else { many }
}

impl Writer<'_> {
    fn names(&self, nodes: &[usize]) -> String {
        list(nodes.iter().map(|&node| self.plan.ids[node]))
    }

    fn link_names(&self, links: &[Link], between: &str) -> String {
        list(
            links
                .iter()
                .map(|&[a, b]| format!("{}{between}{}", self.plan.ids[a], self.plan.ids[b])),
        )
    }

    /// No advice is wasted on a node that cannot have two-way links and needs none.
    fn without_passive(&self, nodes: &[usize]) -> Vec<usize> {
        nodes
            .iter()
            .copied()
            .filter(|node| self.findings.passive.binary_search(node).is_err())
            .collect()
    }

    fn verdict(&mut self) {
        let (found, d) = (self.findings, self.plan.dimensions.count());
        let (n, loose) = (self.plan.ids.len(), self.without_passive(&found.loose));
        self.sentences.push(if found.is_rest_unique {
            format!("This network can be solved: its ranges allow one layout of the {n} nodes in {d}D.")
        } else if found.pinning.pinned.len() == n {
            format!("This network can be solved in {d}D, but only with its anchors: the links alone allow other layouts.")
        } else if found.has_unique_plan {
            "This network can be solved, but only with its stated heights: the links alone allow other layouts.".into()
        } else if !loose.is_empty() {
            format!("This network cannot be solved whole in {d}D: {} of its {n} nodes can move without changing any range.", loose.len())
        } else {
            format!("This network is rigid in {d}D, but more than one layout may fit its ranges.")
        });
        if !found.passive.is_empty() {
            let (who, has) = (
                self.names(&found.passive),
                pick(found.passive.len(), "has", "have"),
            );
            self.sentences.push(format!(
                "{who} {has} one-way links only, but enough of them to be located."
            ));
        }
        if loose.is_empty() && !found.joint.rigid {
            self.sentences.push("One round alone cannot tell its clock rates from its distances. Two or more rounds can.".into());
        }
    }

    /// The suggested links that start at `nodes`, as a sentence.
    fn remedy(&mut self, nodes: &[usize], verb: &str) -> String {
        let own: Vec<Link> = self
            .unsaid
            .extract_if(.., |link| nodes.contains(&link[0]))
            .collect();
        self.has_remedies |= !own.is_empty();
        let is_whole = !self.unsaid.iter().any(|link| nodes.contains(&link[1]));
        let effect = if is_whole {
            format!("{verb} {}", pick(nodes.len(), "it", "them"))
        } else {
            "help".into()
        };
        match &own[..] {
            [] => String::new(),
            [[from, _], ..] if own.iter().all(|link| link[0] == *from) => {
                let to: Vec<usize> = own.iter().map(|link| link[1]).collect();
                format!(
                    " {} from {} to {} would {effect}.",
                    pick(to.len(), "A link", "Links"),
                    self.plan.ids[*from],
                    self.names(&to)
                )
            }
            _ => format!(" Links {} would {effect}.", self.link_names(&own, "–")),
        }
    }

    /// The nodes outside `nodes` that they have two-way links to.
    fn hold_on(&self, nodes: &[usize]) -> Vec<usize> {
        let mut is_linked = vec![false; self.plan.ids.len()];
        nodes
            .iter()
            .flat_map(|&node| &self.plan.graph.neighbours[node])
            .for_each(|&other| is_linked[other] = true);
        nodes.iter().for_each(|&node| is_linked[node] = false);
        members(&is_linked)
    }

    fn loose_parts(&mut self) {
        let graph = &self.plan.graph;
        let parts = connectivity::parts(
            graph,
            graph.mask(&self.without_passive(&self.findings.loose)),
        );
        for mut part in parts.into_iter().take(MOST_PARTS) {
            part.sort_unstable();
            let (who, hold) = (self.names(&part), self.hold_on(&part));
            let is_heard = graph
                .one_way
                .iter()
                .any(|link| link.iter().any(|end| part.contains(end)));
            let trouble = match (part.len(), hold.len()) {
                (1, 0) if is_heard => format!(
                    "{who} has one-way links only, and too few of them to hold it in a single round."
                ),
                (1, 0) => format!("{who} hears no other node."),
                (1, _) => format!(
                    "{who} hears only {}, so it can swing around {}.",
                    self.names(&hold),
                    pick(hold.len(), "that node", "them")
                ),
                (_, 0) => format!("{who} have no two-way link to the rest."),
                _ => format!(
                    "{who} are held to the rest only by {}, and can move.",
                    self.names(&hold)
                ),
            };
            let remedy = self.remedy(&part, "fix");
            self.sentences.push(trouble + &remedy);
        }
        let held = &self.without_passive(&self.findings.held_one_way);
        if !held.is_empty() {
            let trouble = format!(
                "One-way links hold {} in place, but cannot rule out a second position.",
                self.names(held)
            );
            let remedy = self.remedy(held, "settle");
            self.sentences.push(trouble + &remedy);
        }
    }

    fn flips(&mut self) {
        let d = self.plan.dimensions.count();
        for (nodes, hinge) in self.findings.flips.iter().take(MOST_PARTS) {
            let (who, holders) = (self.names(nodes), self.names(hinge));
            let trouble = match nodes[..] {
                [node] if hinge.len() == d && self.plan.graph.neighbours[node].len() == d => {
                    format!("{who} hears only {holders}, so it could be on either side of them.")
                }
                _ if hinge.len() == d => format!(
                    "{who} {} held only by {holders}, and could be on either side of them.",
                    pick(nodes.len(), "is", "are")
                ),
                _ => format!("{who} might fold into another shape that fits the same ranges."),
            };
            let remedy = self.remedy(nodes, "settle");
            self.sentences.push(trouble + &remedy);
        }
    }

    fn remaining_links(&mut self) {
        if !self.unsaid.is_empty() {
            let also = if self.has_remedies { "also " } else { "" };
            self.sentences.push(format!(
                "To make the layout unique, {also}link {}.",
                self.link_names(&self.unsaid, "–")
            ));
        }
        if self.findings.mending.has_spares {
            self.sentences.push("This network needs so many links that the list was not trimmed to the end: some may be spare.".into());
        }
    }

    /// Links of nodes that are loose already are not worth a warning.
    fn fragility(&mut self) {
        let is_loose = self.plan.graph.mask(&self.findings.loose);
        let critical = self.findings.structure.critical.iter().copied();
        let links: Vec<Link> = critical
            .filter(|&[a, b]| !is_loose[a] && !is_loose[b])
            .collect();
        if !links.is_empty() {
            let which = pick(links.len(), "the link", "any of the links");
            self.sentences.push(format!(
                "Losing {which} {} would let part of the network move.",
                self.link_names(&links, "–")
            ));
        }
    }

    fn anchors(&mut self) {
        let (plan, pinning) = (self.plan, &self.findings.pinning);
        let passive = &self.findings.passive;
        let (n, anchors) = (plan.ids.len(), plan.anchors.len());
        let unknowns = |node: &usize| {
            if plan.anchors.contains(node) {
                0
            } else {
                plan.dimensions.count() - usize::from(plan.heights.contains(node))
            }
        };
        let freedom = pinning
            .freedom
            .saturating_sub(passive.iter().map(unknowns).sum());
        let state = if self.without_passive(&pinning.pinned).len() + passive.len() == n {
            "The anchors fix every node's position.".into()
        } else if anchors == 0 {
            "With no anchors, positions are given in a frame of their own, which may be turned or mirrored.".into()
        } else if pinning.is_flat {
            let (shape, unless) = if plan.dimensions.count() == 2 {
                ("on one line", "")
            } else {
                ("in one plane", ", unless a height_range rules one out")
            };
            format!(
                "The anchors lie {shape}, so the other nodes could be on either side of it{unless}."
            )
        } else if pinning.pinned.len() > anchors {
            format!(
                "The anchors fix the positions of {} of the {n} nodes.",
                pinning.pinned.len()
            )
        } else if freedom == 0 {
            "The anchors stop the layout from moving, but its mirror image may fit them as well."
                .into()
        } else {
            format!(
                "The {} {} way{} for nodes to move.",
                pick(anchors, "anchor leaves", "anchors leave"),
                freedom,
                pick(freedom, "", "s")
            )
        };
        let next = &self.without_passive(&pinning.survey_next);
        self.sentences.push(if next.is_empty() {
            state
        } else {
            format!("{state} Survey {} next.", self.names(next))
        });
    }
}
