//! The paper's estimators, on recordings.

use chronoloc_api::{Estimate, Method, Status, StopReason};
use chronoloc_estimator::{Options, solve_with};
use chronoloc_simulator::{Scene, Trouble};

use crate::{judge::*, seeds};

fn descend(scene: &Scene, method: Method) -> Estimate {
    let mut options = Options::default();
    options.method = method;
    solve_with(&scene.description, &scene.rounds(10), &options).unwrap()
}

#[test]
fn the_clock_descent_finds_the_clocks_and_claims_no_position() {
    for seed in seeds(10) {
        let scene = Scene::room(seed, 6, 3);
        let estimate = descend(&scene, Method::ClockGradient);
        assert!(
            rms(carry_errors_ns(&estimate, &scene, &after(&scene, 10))) < 0.5,
            "seed {seed}"
        );
        assert!(
            estimate
                .nodes
                .iter()
                .all(|node| node.status == Status::Unlocatable)
        );
        assert_eq!(
            (estimate.solver.method, estimate.solver.stop_reason),
            (Method::ClockGradient, StopReason::Converged)
        );
    }
}

#[test]
fn the_joint_descent_finds_the_layout() {
    for seed in seeds(6) {
        let scene = Scene::room(seed, 7, 2 + seed as usize % 2);
        let estimate = descend(&scene, Method::JointGradient);
        let misses = misses(&estimate, &scene, &scene.run());
        assert!(
            misses.len() == 7
                && misses
                    .iter()
                    .all(|miss| miss.error_m < 0.03f64.max(4.0 * sigma_m(miss.node))),
            "seed {seed}"
        );
        assert!(
            rms(misses.iter().map(|miss| miss.error_m)) < 0.3,
            "seed {seed}"
        );
    }
}

#[test]
fn the_joint_descent_does_not_place_a_node_that_can_flip() {
    let mut scene = Scene::room(1, 6, 2);
    scene.add(Trouble::FlippingNode, 1.0);
    assert_eq!(
        node(&descend(&scene, Method::JointGradient), "flip").status,
        Status::Unlocatable
    );
}
