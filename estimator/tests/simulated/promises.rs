//! What holds of every estimate, whatever moves.

use chronoloc_api::{Estimate, Round, WarningCode};
use chronoloc_estimator::{Options, Tracker, smooth, solve};
use chronoloc_simulator::{Exchange, Motion, Role, Scene, Schedule, Trouble};

use crate::{follow::*, judge::*, seeds};

/// Real radios under each kind of input.
fn sites() -> Vec<Scene> {
    let hall = |seed, change: fn(&mut Scene)| {
        let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
        scene.add_mover("T", Motion::WALK);
        change(&mut scene);
        scene.make_realistic(1.0);
        scene
    };
    vec![
        Scene::showcase_with_body(),
        hall(1, |scene| scene.add(Trouble::BlockedSpells, 0.0)),
        hall(2, |scene| scene.polling.exchange = Exchange::Range),
        hall(3, |scene| scene.add(Trouble::Listener, 0.0)),
        hall(4, |scene| {
            scene.description.nodes.retain(|_, node| node.mobile)
        }),
        hall(5, |scene| {
            (scene.schedule, scene.boards[8].role) = (Schedule::Broadcast, Role::Ranger);
        }),
        Scene::swarm(6, 6, 2, Motion::WALK),
    ]
}

fn given(round: &Round) -> u64 {
    let receptions: usize = round.messages.iter().map(|m| m.receptions.len()).sum();
    (receptions + round.ranges.len()) as u64
}

fn without_its_duration(mut estimate: Estimate) -> Estimate {
    estimate.solver.seconds = 0.0;
    estimate
}

#[test]
fn used_and_rejected_add_up_to_what_was_given() {
    for (index, scene) in sites().iter().enumerate() {
        let rounds = scene.rounds(400);
        let smoothed = smooth(&scene.description, &rounds, &Options::default()).unwrap();
        let given: u64 = rounds.iter().map(given).sum();
        let solved = solve(&scene.description, &rounds).unwrap();
        for solver in [solved.solver, smoothed.estimate().solver] {
            assert_eq!(
                solver.receptions_used + solver.receptions_rejected,
                given,
                "site {index}"
            );
            assert!(
                5 * solver.receptions_used > 3 * given,
                "site {index}: {solver:?}"
            );
        }
    }
}

#[test]
fn asking_for_an_estimate_changes_no_later_one() {
    for (index, scene) in sites().iter().enumerate() {
        let [mut eager, mut patient] = [(); 2].map(|()| Tracker::new(&scene.description).unwrap());
        for (number, round) in (1..).zip(scene.rounds(200)) {
            eager.push(&round).unwrap();
            patient.push(&round).unwrap();
            let estimate = without_its_duration(eager.estimate());
            if number % 67 == 0 {
                let other = without_its_duration(patient.estimate());
                assert!(estimate == other, "site {index}, round {number}");
            }
        }
    }
}

#[test]
fn smoothing_beats_the_live_track_and_its_points_are_those_of_its_estimates() {
    for scene in &sites()[1..4] {
        let [live, smoothed] = PASSES.map(|pass| follow([scene.clone()], 400, pass));
        assert!(
            smoothed.error_m(0.9) < live.error_m(0.9),
            "{smoothed}\n{live}"
        );
        // Where the two passes disagree it gives both places, which the live track cannot know of.
        assert!(
            smoothed.withheld() <= live.withheld() + 0.01,
            "{smoothed}\n{live}"
        );
        let whole = smooth(&scene.description, &scene.rounds(50), &Options::default()).unwrap();
        let points = whole
            .estimates()
            .flat_map(|e| e.track_points().collect::<Vec<_>>());
        assert!(whole.track_points().eq(points));
    }
}

/// The share of live estimates that raise `weak_geometry`.
fn weak_share(scene: &Scene) -> f64 {
    let estimates = Recording::of(scene, 220).estimates(Pass::Live);
    let weak = estimates[20..]
        .iter()
        .filter(|e| warns(e, WarningCode::WeakGeometry));
    weak.count() as f64 / (estimates.len() - 20) as f64
}

#[test]
fn noise_speed_sparse_polls_and_blocked_links_are_not_weak_geometry() {
    let causes: [fn(&mut Scene); 5] = [
        |scene| scene.noise_m = 0.4,
        |scene| scene.round_s = 10.0,
        |scene| (scene.polling.per_round, scene.round_s) = (Some(1), 0.3),
        |scene| scene.add(Trouble::BlockedSpells, 0.0),
        |scene| scene.make_realistic(1.5),
    ];
    for seed in seeds(2) {
        for (index, cause) in causes.iter().enumerate() {
            let mut scene = Scene::hall(seed, 8, 2);
            scene.add_mover("T", [Motion::WALK, Motion::DRONE][seed as usize % 2]);
            cause(&mut scene);
            let share = weak_share(&scene);
            assert!(share <= 0.02, "seed {seed}, cause {index}: {share}");
        }
    }
}

#[test]
fn anchors_in_a_huddle_far_from_the_tag_are_weak_geometry() {
    for seed in seeds(4) {
        let mut scene = Scene::hall(seed, 4, 2);
        scene.add_mover("T", Motion::WALK);
        for anchor in 0..4 {
            let position = &mut scene.boards[anchor].position;
            *position = [position[0] / 20.0 - 25.0, position[1] / 14.0, 0.0];
            scene.survey(anchor);
        }
        assert!(weak_share(&scene) >= 0.9, "seed {seed}");
    }
}
