//! Ideal radios: the bound, the stated sigma, and the cold start.

use chronoloc_api::{Estimate, NodeEstimate, Status, StopReason, WarningCode};
use chronoloc_estimator::{Options, rigidity, solve, solve_with};
use chronoloc_simulator::Scene;
use nalgebra::DMatrix;

use crate::{follow::warnings, judge::*, seeds};

#[test]
fn noise_free_rounds_give_back_the_truth_across_the_wrap() {
    for seed in seeds(20) {
        let mut scene = Scene::room(seed, 8, 2 + seed as usize % 2);
        (scene.noise_m, scene.wander_ppb) = (0.0, 0.0);
        for (index, board) in (0..).zip(&mut scene.boards) {
            board.skew_ppm = if index % 2 == 0 { 20.0 } else { -20.0 };
            board.start_ticks = (1 << 40) - 1 - index * 9_000_000_000;
        }
        let (estimate, truth) = (
            solve(&scene.description, &scene.rounds(20)).unwrap(),
            after(&scene, 20),
        );
        // A tick is 4.7 mm, and 20 ppm of the room is 0.5 mm.
        let errors: Vec<f64> = misses(&estimate, &scene, &truth)
            .iter()
            .map(|miss| miss.error_m)
            .collect();
        assert!(
            errors.len() == 8 && rms(errors.clone()) < 0.0047,
            "seed {seed}: {errors:?}"
        );
        assert!(
            carry_errors_ns(&estimate, &scene, &truth)
                .iter()
                .all(|ns| ns.abs() < 0.016),
            "seed {seed}"
        );
        for (node, board) in estimate.nodes.iter().zip(&scene.boards) {
            let skew_ppm = 1e6 * ((1e6 + board.skew_ppm) / (1e6 + 20.0) - 1.0);
            assert!(
                (node.clock.unwrap().skew_ppm - skew_ppm).abs() < 5e-3,
                "seed {seed}"
            );
        }
    }
}

/// The Cramér–Rao bound on the RMS position error with known clocks, after alignment.
fn bound_m(scene: &Scene, rounds: usize) -> f64 {
    let n = scene.boards.len();
    let mut fisher = DMatrix::zeros(3 * n, 3 * n);
    for (a, b) in (0..n).flat_map(|b| (0..b).map(move |a| (a, b))) {
        let direction =
            (point(&scene.boards[a].position) - point(&scene.boards[b].position)).normalize();
        let mut row = DMatrix::zeros(3 * n, 1);
        (0..3).for_each(|axis| {
            (row[3 * a + axis], row[3 * b + axis]) = (direction[axis], -direction[axis])
        });
        fisher += &row * row.transpose() * (2.0 * rounds as f64 / scene.noise_m.powi(2));
    }
    (fisher.pseudo_inverse(1e-6).unwrap().trace() / n as f64).sqrt()
}

#[test]
fn errors_meet_the_bound_and_sigmas_tell_the_truth() {
    let (mut to_bound, mut to_sigma, mut carries_ns) = (Vec::new(), Vec::new(), Vec::new());
    for seed in seeds(150) {
        let scene = Scene::room(seed, 8, 3);
        let (estimate, truth) = (
            solve(&scene.description, &scene.rounds(20)).unwrap(),
            after(&scene, 20),
        );
        let misses = misses(&estimate, &scene, &truth);
        assert_eq!(misses.len(), 8, "seed {seed}");
        let error_m = rms(misses.iter().map(|miss| miss.error_m));
        to_bound.push(error_m / bound_m(&scene, 20));
        to_sigma.push(error_m / rms(estimate.nodes.iter().map(sigma_m)));
        carries_ns.extend(carry_errors_ns(&estimate, &scene, &truth));
    }
    let within =
        carries_ns.iter().filter(|ns| ns.abs() < 0.2).count() as f64 / carries_ns.len() as f64;
    let (to_bound, to_sigma, carry_ns) = (rms(to_bound), rms(to_sigma), rms(carries_ns));
    println!(
        "error/bound {to_bound:.3}, error/sigma {to_sigma:.3}, carried stamps {carry_ns:.3} ns RMS and {:.1} % within 0.2 ns",
        100.0 * within
    );
    assert!(to_bound <= 1.08 && (0.8..=1.25).contains(&to_sigma) && carry_ns <= 0.2);
}

/// Boards at random, with just enough reach for several hops. In 3D every other one is wide and flat.
fn multi_hop(seed: u64, dimensions: usize) -> Scene {
    let mut rng = fastrand::Rng::with_seed(seed);
    let n = (10.0 * 20f64.powf(rng.f64())) as usize;
    let side_m = 8.0 * (n as f64).sqrt();
    let height_m = if seed.is_multiple_of(2) {
        6.0
    } else {
        side_m / 2.0
    };
    let positions: Vec<_> = (0..n)
        .map(|_| [side_m, side_m, height_m].map(|size| size * rng.f64()))
        .collect();
    let mut scene = Scene::new(seed, dimensions, &positions);
    scene.reach_m = 12.0;
    while !rigidity::analyse(&rigidity::heard_graph(&scene.description, &scene.rounds(1)))
        .unwrap()
        .globally_rigid
    {
        scene.reach_m *= 1.08;
    }
    scene
}

#[test]
fn cold_starts_reach_the_true_minimum_or_say_that_they_are_unsure() {
    for dimensions in [2, 3] {
        let (mut missed, mut wrong) = (Vec::new(), Vec::new());
        for seed in seeds(40) {
            let scene = multi_hop(seed, dimensions);
            let rounds = scene.rounds(10);
            let cold = solve(&scene.description, &rounds).unwrap();
            // An earlier estimate is also a start for the search.
            let (mut start, mut options) = (Estimate::default(), Options::default());
            for board in &scene.boards {
                start.nodes.push(NodeEstimate::new(board.id.clone()));
                start.nodes.last_mut().unwrap().position = Some(board.position.to_vec());
            }
            options.frame = Some(&start);
            let warm = solve_with(&scene.description, &rounds, &options).unwrap();
            let placed = |estimate: &Estimate| {
                estimate
                    .nodes
                    .iter()
                    .filter(|node| node.status != Status::Unlocatable)
                    .count()
            };
            if placed(&cold) < placed(&warm) || cold.solver.cost > warm.solver.cost + 1.0 {
                missed.push((
                    seed,
                    scene.boards.len(),
                    cold.solver.cost - warm.solver.cost,
                ));
            }
            let misses = misses(&cold, &scene, &scene.run());
            wrong.extend(
                misses
                    .iter()
                    .filter(|miss| miss.is_confidently_wrong())
                    .map(|miss| (seed, scene.boards.len(), miss.error_m, sigma_m(miss.node)))
                    .take(1),
            );
        }
        println!(
            "{dimensions}D: of {} layouts, missed {missed:.1?}, confidently wrong {wrong:.2?}",
            seeds(40).end
        );
        assert!(
            100 * missed.len() as u64 <= seeds(40).end && 100 * wrong.len() as u64 <= seeds(40).end
        );
    }
}

#[test]
fn folds_that_explain_every_link_are_found() {
    for scene in [308, 412, 1492].map(|seed| multi_hop(seed, 3)) {
        let estimate = solve(&scene.description, &scene.rounds(10)).unwrap();
        let misses = misses(&estimate, &scene, &scene.run());
        assert!(misses.iter().filter(|miss| miss.is_located()).count() > 90);
        assert!(!misses.iter().any(Miss::is_confidently_wrong));
    }
}

/// The search does not find this site's fold. Should a better one do so, take a harder site.
#[test]
fn a_search_that_runs_out_of_budget_says_so_and_is_not_sure() {
    let scene = multi_hop(1618, 3);
    let estimate = solve(&scene.description, &scene.rounds(10)).unwrap();
    assert_eq!(estimate.solver.stop_reason, StopReason::IterationLimit);
    assert!(warnings(&estimate, WarningCode::PoorFit)[0].contains("folded over"));
    let misses = misses(&estimate, &scene, &scene.run());
    assert!(misses.iter().any(|miss| miss.error_m > 1.0));
    assert!(!misses.iter().any(Miss::is_confidently_wrong));
}

#[test]
fn the_order_of_rows_changes_nothing() {
    for seed in seeds(10) {
        let (scene, mut rng) = (Scene::room(seed, 7, 3), fastrand::Rng::with_seed(seed));
        let mut rounds = scene.rounds(10);
        let plain = solve(&scene.description, &rounds).unwrap();
        for round in &mut rounds {
            rng.shuffle(&mut round.messages);
            round
                .messages
                .iter_mut()
                .for_each(|message| rng.shuffle(&mut message.receptions));
        }
        rng.shuffle(&mut rounds);
        for (a, b) in plain
            .nodes
            .iter()
            .zip(solve(&scene.description, &rounds).unwrap().nodes)
        {
            assert!(
                (point(a.position.as_ref().unwrap()) - point(&b.position.unwrap())).norm() < 0.005,
                "seed {seed}"
            );
        }
    }
}
