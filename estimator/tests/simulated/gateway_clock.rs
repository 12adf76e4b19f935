//! The gateway's clock is stepped, absent, or right about rounds that come late.

use chronoloc_api::{Estimate, Round, WarningCode};
use chronoloc_estimator::{Tracker, solve};
use chronoloc_simulator::{Event, Scene, Trouble};
use jiff::SignedDuration;

use crate::{judge::*, seeds};

fn step(rounds: &mut [Round], by_s: f64) {
    for time in rounds.iter_mut().filter_map(|round| round.time.as_mut()) {
        *time += SignedDuration::from_secs_f64(by_s);
    }
}

fn live(scene: &Scene, rounds: &[Round]) -> Estimate {
    let mut tracker = Tracker::new(&scene.description).unwrap();
    for round in rounds {
        tracker.push(round).unwrap();
        tracker.estimate();
    }
    tracker.estimate()
}

fn is_right(estimate: &Estimate, scene: &Scene) -> bool {
    let misses = misses(estimate, scene, &scene.run());
    misses.len() == scene.boards.len() && misses.iter().all(|miss| miss.error_m < 0.05)
}

#[test]
fn a_step_of_the_gateways_clock_changes_nothing() {
    let steps_s = [-3.0, -10.0, -17.2, -100.0, -3600.0, 30.0, 3600.0];
    for (seed, by_s) in seeds(6).flat_map(|seed| steps_s.map(|by_s| (seed, by_s))) {
        let mut scene = Scene::room(seed, 7, 2);
        if seed % 2 == 1 {
            scene.add(Trouble::ShortCounters, 0.0);
        }
        scene.loss = 0.05;
        scene.pause_s = [None, Some((15.0, 20.0)), Some((15.0, 95.0))][seed as usize / 2 % 3];
        let mut rounds = scene.rounds(300);
        step(&mut rounds[150..], by_s);
        let mut replayed = Tracker::new(&scene.description).unwrap();
        replayed.push_all(&rounds).unwrap();
        let estimates = [
            solve(&scene.description, &rounds).unwrap(),
            live(&scene, &rounds),
            replayed.estimate(),
        ];
        for (way, estimate) in estimates.iter().enumerate() {
            let case = format!("seed {seed}, {by_s} s, way {way}");
            assert!(is_right(estimate, &scene), "{case}");
            // Across a pause, a step may look like a backlog, or like a restart of short counters.
            if scene.pause_s.is_none() {
                assert!(!warns(estimate, WarningCode::NodeRestarted), "{case}");
                assert_eq!(estimate.time, rounds[299].time, "{case}");
            }
        }
    }
}

#[test]
fn a_pause_of_any_length_needs_no_time() {
    for seed in seeds(24) {
        let mut scene = Scene::room(seed, 7, 2);
        (scene.start, scene.pause_s) = (None, Some((5.0, 5.0 + 13.0 * seed as f64)));
        let rounds = scene.rounds(100);
        let estimate = solve(&scene.description, &rounds).unwrap();
        assert!(is_right(&estimate, &scene), "seed {seed}");
        assert!(is_right(&live(&scene, &rounds), &scene), "seed {seed}");
    }
}

#[test]
fn a_power_cut_that_also_resets_the_gateways_clock_is_survived() {
    for seed in seeds(12) {
        let mut scene = Scene::room(seed, 7, 2);
        scene.events = (0..7).map(|board| (9.99, board, Event::Restart)).collect();
        let mut rounds = scene.rounds(200);
        let by_s = [0.0, -6.0, -12.0, -86_400.0][seed as usize % 4];
        step(&mut rounds[100..], by_s);
        let estimate = solve(&scene.description, &rounds).unwrap();
        assert!(is_right(&estimate, &scene), "seed {seed}");
        assert!(by_s < 0.0 || warns(&estimate, WarningCode::NodeRestarted));
        let estimate = live(&scene, &rounds);
        assert!(is_right(&estimate, &scene), "seed {seed}");
        assert_eq!(estimate.time, rounds[199].time, "seed {seed}");
    }
}

#[test]
fn two_gateways_files_joined_end_to_end_are_merged() {
    let scene = Scene::room(1, 8, 3);
    let rounds = scene.rounds(60);
    let half = |parity: usize| {
        rounds.iter().cloned().map(move |mut round| {
            let mut number = 0..;
            round
                .messages
                .retain(|_| number.next().unwrap() % 3 != parity);
            round
        })
    };
    let joined: Vec<Round> = half(0).chain(half(1)).collect();
    let estimate = solve(&scene.description, &joined).unwrap();
    assert!(is_right(&estimate, &scene));
    assert_eq!(
        estimate.solver.receptions_used + estimate.solver.receptions_rejected,
        60 * 56
    );
}

#[test]
fn an_upload_of_old_rounds_leaves_the_live_estimate_alone() {
    let scene = Scene::room(1, 8, 3);
    let rounds = scene.rounds(401);
    let mut yesterdays = Scene::room(2, 8, 3).rounds(100);
    step(&mut yesterdays, -86_400.0);
    for old in [&rounds[50..150], &rounds[350..380], &yesterdays] {
        let mut tracker = Tracker::new(&scene.description).unwrap();
        tracker.push_all(&rounds[200..400]).unwrap();
        let before = tracker.estimate();
        tracker.push_all(old).unwrap();
        assert_eq!(tracker.estimate().time, before.time);
        tracker.push(&rounds[400]).unwrap();
        let after = tracker.estimate();
        assert_eq!(after.time, rounds[400].time);
        for (a, b) in before.nodes.iter().zip(&after.nodes) {
            let [a, b] = [a, b].map(|node| point(node.position.as_ref().unwrap()));
            assert!((a - b).norm() < 0.01);
        }
    }
}
