//! Draws one verdict from the nodes' statuses and the findings.

use chronoloc_api::{Action, Estimate, Frame, Outcome, Status, Step, Verdict, Warning};

use super::{Report, finding::Findings};
use crate::stats::median;

const MOST_STEPS: usize = 3;

impl Report<'_> {
    /// Adds the warnings and the verdict. The graph's own advice gives way to the verdict's, which
    /// knows of heights, one-way links and moving nodes too.
    pub(super) fn conclude(&self, estimate: &mut Estimate) {
        let (mut findings, nodes) = (Findings::default(), self.by_number(estimate));
        self.find_stamp_faults(&mut findings);
        self.find_mistakes(&mut findings);
        self.find_weak_geometry(&nodes, &mut findings);
        self.find_events(&mut findings);
        self.find_improvements(&nodes, &mut findings);
        let ids = |nodes: &[usize]| {
            nodes
                .iter()
                .map(|&node| self.site.id(node).clone())
                .collect::<Vec<_>>()
        };
        let mut verdict = Verdict::default();
        (verdict.outcome, verdict.summary) = (outcome(estimate), self.summary(estimate));
        for finding in findings.0 {
            if verdict.steps.len() < MOST_STEPS {
                let mut step = Step::new(
                    finding.action,
                    finding.message.clone(),
                    ids(finding.act_on.as_ref().unwrap_or(&finding.nodes)),
                );
                step.position = finding.position.map(|point| self.vector(point));
                verdict.steps.push(step);
            }
            estimate.warnings.extend(
                finding
                    .code
                    .map(|code| Warning::new(code, finding.message, ids(&finding.nodes))),
            );
        }
        if verdict.steps.is_empty() && verdict.outcome != Outcome::Solved {
            let message = "The newest measurements are too few, or disagree, to locate every node at this instant. More rounds may settle it.";
            verdict
                .steps
                .push(Step::new(Action::RecordMore, message.into(), Vec::new()));
        }
        estimate.rigidity.advice = vec![verdict.summary.clone()];
        estimate
            .rigidity
            .advice
            .extend(verdict.steps.iter().map(|step| step.message.clone()));
        estimate.verdict = Some(verdict);
    }

    fn summary(&self, estimate: &Estimate) -> String {
        let (nodes, all) = (&estimate.nodes, estimate.nodes.len());
        let count = |status| nodes.iter().filter(|node| node.status == status).count();
        let mut text = match count(Status::Located) {
            _ if all == 0 => return "No node has been heard yet.".into(),
            located if located == all => format!("All {all} nodes are located"),
            located => format!("{located} of {all} nodes are located"),
        };
        let estimated = estimate
            .nodes
            .iter()
            .filter(|node| node.status == Status::Located && !node.anchor);
        if let Some(sigma_m) = median(estimated.map(|node| self.plain_sigma_m(node))) {
            text += &format!(", typically to {:.2} m", sigma_m.max(0.01));
        }
        text += ".";
        for (status, one, many) in [
            (
                Status::Ambiguous,
                "could be in either of two places",
                "could each be in either of two places",
            ),
            (Status::Unlocatable, "has no position", "have no position"),
        ] {
            text += &match count(status) {
                0 => String::new(),
                1 => format!(" One {one}."),
                nodes => format!(" {nodes} {many}."),
            };
        }
        if estimate.assumed_flat {
            text += " No height is stated, so the site was taken to be flat. Its x and y are good, and its heights are rough.";
        }
        if estimate.frame != Frame::Anchored && count(Status::Unlocatable) < all {
            text += " The shape is measured, and the axes are a choice.";
        }
        text
    }
}

fn outcome(estimate: &Estimate) -> Outcome {
    let nodes = &estimate.nodes;
    if !nodes.is_empty() && nodes.iter().all(|node| node.status == Status::Located) {
        Outcome::Solved
    } else if nodes
        .iter()
        .any(|node| node.position.is_some() && !node.anchor)
    {
        Outcome::Partial
    } else {
        Outcome::Unsolved
    }
}
