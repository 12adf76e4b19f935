//! The verdict agrees with the statuses, and its first step helps.

use std::collections::BTreeMap;

use chronoloc_api::{Action, Estimate, Frame, Outcome, Status, Step};
use chronoloc_estimator::solve;
use chronoloc_simulator::{Mistake, Motion, Role, Scene, Trouble};

use crate::{judge::*, seeds};

/// A site and how long it is recorded for.
#[derive(Clone)]
struct Case {
    scene: Scene,
    rounds: usize,
}

impl Case {
    fn estimate(&self) -> Estimate {
        solve(&self.scene.description, &self.scene.rounds(self.rounds)).unwrap()
    }

    /// Does as a user would, who can measure the truth. False if the step cannot be simulated.
    fn take(&mut self, step: &Step) -> bool {
        let boards: Vec<usize> = step
            .nodes
            .iter()
            .map(|id| board_number(&self.scene, id))
            .collect();
        let truth = after(&self.scene, self.rounds).positions();
        let scene = &mut self.scene;
        match step.action {
            Action::RecordMore | Action::Walk => self.rounds = 10 * self.rounds.max(30),
            Action::SurveyNodes => boards.iter().for_each(|&board| scene.survey(board)),
            Action::StateHeights | Action::DeclareMobile => {
                for (id, &board) in step.nodes.iter().zip(&boards) {
                    let described = scene.description.nodes.entry(id.clone()).or_default();
                    match step.action {
                        Action::DeclareMobile => described.mobile = true,
                        _ => described.height = Some(truth[board][2]),
                    }
                }
            }
            Action::MeasureDistance => {
                let m = (point(&truth[boards[0]]) - point(&truth[boards[1]])).norm();
                let tape = serde_json::json!({ "a": step.nodes[0], "b": step.nodes[1], "m": m });
                scene
                    .description
                    .distances
                    .push(serde_json::from_value(tape).unwrap());
            }
            Action::AddBoards => scene.reach_m *= 2.0,
            _ => return false,
        }
        true
    }
}

fn cases() -> impl Iterator<Item = Case> {
    seeds(96).map(|seed| {
        let (nodes, dimensions) = (5 + seed as usize / 16 % 6, 2 + seed as usize / 8 % 2);
        let (mut scene, mut rounds) = (Scene::room(seed, nodes, dimensions), 30);
        match seed % 8 {
            0 => scene.make_realistic(1.5),
            1 => rounds = 1,
            2 => scene.add(Trouble::CeilingAnchors, 0.0),
            3 => scene.reach_m = 15.0,
            4 => {
                scene = Scene::flat(seed, nodes + 4);
                scene.make_realistic(1.5);
            }
            5 => scene = Scene::walk(seed, 6, dimensions),
            6 => {
                scene = Scene::hall(seed, 8, dimensions);
                scene.add_mover("T", Motion::WALK);
                scene.make(Mistake::UndeclaredMovers, 0.0);
                rounds = 100;
            }
            _ => scene.boards[0].role = Role::Listener,
        }
        Case { scene, rounds }
    })
}

fn count(estimate: &Estimate, status: Status) -> usize {
    estimate
        .nodes
        .iter()
        .filter(|node| node.status == status)
        .count()
}

#[test]
fn the_verdict_never_contradicts_the_statuses() {
    for case in cases() {
        let (estimate, seed) = (case.estimate(), case.scene.seed);
        let verdict = estimate.verdict.as_ref().unwrap();
        let (all, located) = (estimate.nodes.len(), count(&estimate, Status::Located));
        let opening = match located == all {
            true => format!("All {all} nodes are located"),
            false => format!("{located} of {all} nodes are located"),
        };
        assert!(
            verdict.summary.starts_with(&opening),
            "seed {seed}: {verdict:?}"
        );
        assert_eq!(
            verdict.outcome == Outcome::Solved,
            located == all,
            "seed {seed}"
        );
        assert!(verdict.steps.len() <= 3, "seed {seed}");
        assert!(located == all || !verdict.steps.is_empty(), "seed {seed}");
        let speaks_of_rivals = estimate
            .rigidity
            .advice
            .iter()
            .any(|text| text.contains("two places"));
        assert_eq!(
            speaks_of_rivals,
            count(&estimate, Status::Ambiguous) > 0,
            "seed {seed}"
        );
    }
}

/// More nodes located, or else the axes fixed, a warning gone, or the positions sharper.
fn is_better(before: &Estimate, after: &Estimate) -> bool {
    let spread_m =
        |estimate: &Estimate| rms(estimate.nodes.iter().filter_map(|node| node.sigma_m()));
    let [then, now] = [before, after].map(|estimate| count(estimate, Status::Located));
    now > then
        || now == then
            && (after.frame == Frame::Anchored && before.frame != Frame::Anchored
                || after.warnings.len() < before.warnings.len()
                || count(after, Status::Unlocatable) < count(before, Status::Unlocatable)
                || spread_m(after) < spread_m(before))
}

#[test]
fn taking_the_first_step_improves_the_result() {
    let (mut taken, mut useless) = (BTreeMap::new(), Vec::new());
    for mut case in cases() {
        let before = case.estimate();
        let first = before.verdict.as_ref().unwrap().steps.first();
        let Some(step) = first.filter(|step| case.take(step)) else {
            continue;
        };
        *taken.entry(format!("{:?}", step.action)).or_insert(0) += 1;
        if !is_better(&before, &case.estimate()) {
            useless.push((case.scene.seed, step.message.clone()));
        }
    }
    println!("steps taken: {taken:?}");
    assert!(
        taken.len() >= 6 && taken.values().sum::<u64>() >= seeds(80).end,
        "{taken:?}"
    );
    // Where links are blocked, a tape that settles one mirror image can bring out another.
    println!("of no use: {useless:#?}");
    assert!(useless.len() as u64 <= seeds(1).end, "{useless:#?}");
}
