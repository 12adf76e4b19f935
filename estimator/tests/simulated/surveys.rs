//! Sites of which little or nothing is stated.

use chronoloc_api::{Estimate, Status, WarningCode};
use chronoloc_estimator::solve;
use chronoloc_simulator::{Exchange, Mistake, Motion, Path, Scene, Schedule, Style, Trouble};
use nalgebra::Vector3;

use crate::{follow::*, judge::*, seeds};

/// The plan errors of the located nodes after the best shift, turn and mirror in the plane, and how
/// many of them are confidently wrong.
fn plan_errors_m(estimate: &Estimate, scene: &Scene, truth: &[[f64; 3]]) -> (Vec<f64>, usize) {
    let (mut pairs, mut sigmas_m) = (Vec::new(), Vec::new());
    for (board, position) in scene.boards.iter().zip(truth) {
        if let Some(node) =
            find(estimate, board.id.as_str()).filter(|n| n.status == Status::Located)
        {
            pairs.push((
                point(&node.position.as_ref().unwrap()[..2]),
                point(&position[..2]),
            ));
            let covariance = node.covariance.as_ref().unwrap();
            sigmas_m.push((covariance[0][0] + covariance[1][1]).sqrt());
        }
    }
    let fit = best_fit(&pairs);
    let errors_m: Vec<_> = pairs
        .iter()
        .map(|pair| (fit(pair.0) - pair.1).norm())
        .collect();
    let judged = errors_m.iter().zip(sigmas_m);
    let wrong = judged.filter(|&(&m, sigma_m)| is_wrong(m, sigma_m)).count();
    (errors_m, wrong)
}

#[track_caller]
fn assert_plan(estimate: &Estimate, scene: &Scene, truth: &Truth, within_m: f64) {
    let (errors_m, wrong) = plan_errors_m(estimate, scene, &truth.positions);
    assert!(
        errors_m.len() == scene.boards.len() && wrong == 0 && rms(errors_m.clone()) < within_m,
        "seed {}: {wrong} confidently wrong of {errors_m:.2?}",
        scene.seed
    );
}

#[test]
fn wide_flat_sites_with_nothing_stated() {
    flat_sites(|_| {});
}

#[test]
fn wide_flat_sites_with_real_radios() {
    flat_sites(|scene| scene.make_realistic(1.5));
}

fn flat_sites(change: impl Fn(&mut Scene)) {
    let (mut nodes, mut located, mut wrong) = (0, 0, 0);
    for seed in seeds(40) {
        let mut scene = Scene::flat(seed, 12 + 7 * seed as usize % 25);
        change(&mut scene);
        let estimate = solve(&scene.description, &scene.rounds(20)).unwrap();
        let (errors_m, wrong_here) = plan_errors_m(&estimate, &scene, &scene.run().positions());
        if errors_m.len() < scene.boards.len() || wrong_here > 0 {
            let (count, of) = (errors_m.len(), scene.boards.len());
            println!("seed {seed}: {count} of {of} located, {wrong_here} confidently wrong");
        }
        nodes += scene.boards.len();
        located += errors_m.len();
        wrong += wrong_here;
    }
    println!("flat sites: {located} of {nodes} located, {wrong} confidently wrong");
    assert!(100 * located >= 95 * nodes && 500 * wrong <= located);
}

#[test]
fn a_node_that_moves_undeclared_is_tracked_and_the_user_is_told() {
    for schedule in [Schedule::Broadcast, Schedule::Polling] {
        for pass in PASSES {
            let mut tally = Tally::default();
            for seed in seeds(4) {
                let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
                scene.add_mover("T", [Motion::WALK, Motion::CART][seed as usize / 2 % 2]);
                scene.schedule = schedule;
                scene.make(Mistake::UndeclaredMovers, 0.0);
                let recording = Recording::of(&scene, 300);
                let estimates = recording.estimates(pass);
                let last = estimates.last().unwrap();
                let movers = last.nodes.iter().filter(|node| node.mobile);
                assert!(movers.map(|node| node.id.as_str()).eq(["T"]), "seed {seed}");
                assert!(says(last, &["mobile"]), "seed {seed}");
                // A cart may wait 5 s before it first moves.
                tally.merge(recording.tally(&estimates, 70));
            }
            tally.assert_good(&format!("{schedule:?} {pass:?}"), 0.08);
        }
    }
}

#[test]
fn still_boards_on_a_desk_do_not_move() {
    for seed in seeds(24) {
        let mut scene = Scene::room(seed, 6, 2 + seed as usize % 2);
        for board in &mut scene.boards {
            board.position = board.position.map(|m| m / 15.0);
        }
        scene.make_realistic(1.5);
        scene.add(Trouble::WarmUp, 0.0);
        let estimate = solve(&scene.description, &scene.rounds(300)).unwrap();
        assert!(!warns(&estimate, WarningCode::NodeMoved), "seed {seed}");
        assert!(
            estimate.nodes.iter().all(|node| !node.mobile),
            "seed {seed}"
        );
    }
}

#[test]
fn a_height_range_rules_out_the_mirror_in_level_anchors() {
    for seed in seeds(60) {
        let mut scene = Scene::room(seed, 5 + seed as usize % 3, 3);
        scene.add(Trouble::CeilingAnchors, 0.0);
        let ceiling_m = scene.boards[0].position[2];
        for board in &scene.boards[4..] {
            let described = scene.description.nodes.entry(board.id.clone()).or_default();
            described.height_range = Some([0.0, ceiling_m]);
        }
        let estimate = solve(&scene.description, &scene.rounds(30)).unwrap();
        assert!(
            estimate.nodes.iter().all(|n| n.status == Status::Located),
            "seed {seed}"
        );
    }
}

/// A minute and a half on foot among anchors that never hear each other.
fn walks() -> impl Iterator<Item = Scene> {
    seeds(4).map(|seed| {
        let mut scene = Scene::walk(seed, 6 + seed as usize % 3, 2 + seed as usize % 2);
        scene.polling.exchange = [Exchange::Range, Exchange::SecondReply][seed as usize / 2 % 2];
        (scene.round_s, scene.noise_m) = (0.2, 0.05);
        scene
    })
}

#[test]
fn a_walk_surveys_the_anchors_in_batch_and_live() {
    for scene in walks() {
        let recording = Recording::of(&scene, 450);
        for pass in PASSES {
            let estimates = recording.estimates(pass);
            assert_plan(&estimates[449], &scene, &recording.truths[449], 0.2);
            let rounds = estimates.iter().zip(&recording.truths);
            let wrong =
                rounds.filter(|(e, truth)| plan_errors_m(e, &scene, &truth.positions).1 > 0);
            let wrong: Vec<_> = wrong.map(|(estimate, _)| estimate.last_round).collect();
            // Six anchors in space are the fewest that a walk can place, and one such site goes astray
            // for 5 rounds.
            let most = if scene.boards.len() == 7 && scene.description.dimensions == 3 {
                9
            } else {
                1
            };
            assert!(
                wrong.len() <= most,
                "seed {}, {pass:?}: rounds {wrong:?}",
                scene.seed
            );
        }
    }
}

#[test]
fn a_walk_gives_its_whole_path_and_the_delay() {
    for mut scene in walks() {
        scene
            .boards
            .iter_mut()
            .for_each(|board| board.antenna_delay_ns = 2.0);
        scene.description.antenna_delay_ns = None;
        let recording = Recording::of(&scene, 450);
        let estimates = recording.estimates(Pass::Smoothed);
        for (estimate, truth) in estimates.iter().zip(&recording.truths) {
            assert_plan(estimate, &scene, truth, 0.25);
        }
        let delay_ns = estimates[449].antenna_delay.unwrap().antenna_delay_ns;
        assert!(
            (delay_ns - 2.0).abs() < 0.5,
            "seed {}: {delay_ns} ns",
            scene.seed
        );
    }
}

#[test]
fn with_a_few_anchors_stated_a_walk_places_the_rest() {
    for mut scene in walks() {
        // A level walk cannot tell above from below, so a second tag is raised and lowered.
        scene.add_mover("U", Motion::WALK.between(0.3, 2.3));
        // These are in no line and no plane.
        for &anchor in &[0, 3, 5, 1][..=scene.description.dimensions] {
            scene.survey(anchor);
        }
        let estimate = solve(&scene.description, &scene.rounds(450)).unwrap();
        let mut tally = Tally::default();
        for board in scene.boards.iter().filter(|board| !board.moves()) {
            tally.add(find(&estimate, board.id.as_str()), board.position);
        }
        tally.assert_good(&format!("seed {}", scene.seed), 0.15);
        assert!(tally.error_m(1.0) < 0.3);
    }
}

#[test]
fn a_straight_walk_leaves_each_anchor_its_mirror_and_asks_for_more() {
    for seed in seeds(4) {
        let mut scene = Scene::hall(seed, 8, 2);
        scene.description.nodes.clear();
        let ends = [([3.0, 4.0, 0.0], 1.0), ([17.0, 5.0, 0.0], 1.0)];
        scene.add_on_path("T", Path::through(&ends, 1.0, 1.0));
        let estimate = solve(&scene.description, &scene.rounds(300)).unwrap();
        // One anchor's side is a choice of frame.
        let still = estimate.nodes.iter().filter(|node| !node.mobile);
        assert!(
            still.filter(|node| node.status == Status::Located).count() <= 1,
            "seed {seed}"
        );
        assert!(says(&estimate, &["walk"]), "seed {seed}");
    }
}

#[test]
fn a_swarm_has_its_shape_at_each_round_in_axes_that_do_not_jump() {
    for seed in seeds(4) {
        let mut scene = Scene::swarm(seed, 8, 2, Motion::new(Style::Waypoints, 1.0, 1.0));
        if seed % 2 == 1 {
            (scene.schedule, scene.polling.exchange) = (Schedule::Polling, Exchange::Range);
        }
        let recording = Recording::of(&scene, 200);
        for pass in PASSES {
            let estimates = recording.estimates(pass);
            for (estimate, truth) in estimates.iter().zip(&recording.truths).skip(20) {
                assert_plan(estimate, &scene, truth, 0.2);
            }
            let places = |estimate: &Estimate| -> Vec<Vector3<f64>> {
                let nodes = estimate.nodes.iter();
                nodes
                    .map(|node| point(node.position.as_ref().unwrap()))
                    .collect()
            };
            for pair in estimates[20..].windows(2) {
                // Each goes 0.1 m in a round, and the axes may go with any of them.
                let mut steps = places(&pair[0]).into_iter().zip(places(&pair[1]));
                assert!(
                    steps.all(|(a, b)| (a - b).norm() < 0.6),
                    "seed {seed}, {pass:?}"
                );
            }
        }
    }
}

#[test]
fn a_swarm_that_nobody_declared_is_never_confidently_wrong() {
    for seed in seeds(6) {
        let mut scene = Scene::swarm(seed, 6, 2, Motion::WALK);
        scene.make(Mistake::UndeclaredMovers, 0.0);
        let estimate = solve(&scene.description, &scene.rounds(150)).unwrap();
        let (errors_m, wrong) = plan_errors_m(&estimate, &scene, &after(&scene, 150).positions());
        assert!(
            errors_m.len() == 6 && wrong == 0,
            "seed {seed}: {errors_m:.2?}"
        );
    }
}
