//! One cause of trouble. Warnings and the verdict's steps are both made of these, so they agree.

use chronoloc_api::{Action, WarningCode};

use super::Report;
use crate::model::Point;

pub(super) struct Finding {
    /// `None` for what could only be better, and is no warning.
    pub code: Option<WarningCode>,
    pub action: Action,
    /// The cause, and what to do.
    pub message: String,
    /// The nodes that it concerns, and those to act on if they are others.
    pub nodes: Vec<usize>,
    pub act_on: Option<Vec<usize>>,
    pub position: Option<Point>,
}

/// In the order in which they are best dealt with.
#[derive(Default)]
pub(super) struct Findings(pub Vec<Finding>);

impl Findings {
    pub fn add(
        &mut self,
        code: impl Into<Option<WarningCode>>,
        action: Action,
        nodes: &[usize],
        message: String,
    ) -> &mut Finding {
        let (code, nodes, last) = (code.into(), nodes.to_vec(), self.0.len());
        self.0.push(Finding {
            code,
            action,
            message,
            nodes,
            act_on: None,
            position: None,
        });
        &mut self.0[last]
    }

    /// A warning that the description should be mended.
    pub fn add_mistake(&mut self, code: WarningCode, nodes: &[usize], message: String) {
        self.add(code, Action::MendDescription, nodes, message);
    }

    /// A warning that the geometry holds these nodes poorly.
    pub fn add_weak(&mut self, action: Action, nodes: &[usize], message: String) -> &mut Finding {
        self.add(WarningCode::WeakGeometry, action, nodes, message)
    }
}

impl Report<'_> {
    /// In order of id. `None` if there is none.
    pub(super) fn nodes_where(&self, test: impl Fn(usize) -> bool) -> Option<Vec<usize>> {
        let nodes: Vec<usize> = self
            .site
            .by_id()
            .iter()
            .copied()
            .filter(|&node| test(node))
            .collect();
        (!nodes.is_empty()).then_some(nodes)
    }

    pub(super) fn is_recent(&self, time_s: Option<f64>) -> bool {
        time_s.is_some_and(|time_s| time_s >= self.observations.now_s - self.memory_s)
    }
}
