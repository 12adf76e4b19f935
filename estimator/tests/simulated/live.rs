//! The tracker, round by round.

use chronoloc_api::{Estimate, Status, WarningCode};
use chronoloc_estimator::Tracker;
use chronoloc_simulator::{Event, Role, Scene, Schedule, Simulation};

use crate::{follow::quantile, judge::*, seeds};

fn track(
    scene: &Scene,
    rounds: usize,
    mut each: impl FnMut(usize, &Estimate, &Simulation),
) -> Estimate {
    let (mut tracker, mut simulation) = (Tracker::new(&scene.description).unwrap(), scene.run());
    for number in 1..=rounds {
        tracker.push(&simulation.next().unwrap()).unwrap();
        each(number, &tracker.estimate(), &simulation);
    }
    tracker.estimate()
}

fn shift_m(before: &Estimate, after: &Estimate, name: &str) -> f64 {
    let [before, after] =
        [before, after].map(|estimate| point(node(estimate, name).position.as_ref().unwrap()));
    (before - after).norm()
}

#[test]
fn moving_tags_of_every_kind_are_followed() {
    for (role, schedule) in [
        (Role::Full, Schedule::Broadcast),
        (Role::Listener, Schedule::Broadcast),
        (Role::Blinker, Schedule::Broadcast),
        (Role::Full, Schedule::TwoWay),
    ] {
        let (mut errors_m, mut speeds, mut fixes, mut wrong) = (Vec::new(), Vec::new(), 0, 0);
        for seed in seeds(8) {
            let mut scene = Scene::room(seed, 8, 2 + seed as usize % 2);
            (0..8).for_each(|board| scene.survey(board));
            scene.add_tag("tag", role);
            (scene.schedule, scene.loss) = (schedule, 0.05);
            track(&scene, 120, |number, estimate, truth| {
                let Some(miss) = misses(estimate, &scene, truth)
                    .pop()
                    .filter(|miss| miss.node.mobile)
                else {
                    return;
                };
                wrong += usize::from(miss.is_confidently_wrong());
                if number > 20 && miss.is_located() {
                    fixes += 1;
                    errors_m.push(miss.error_m);
                    speeds.push(point(miss.node.velocity.as_ref().unwrap()).norm());
                }
            });
        }
        let due = 100 * seeds(8).end;
        let [error_m, speed] = [errors_m, speeds].map(|values| quantile(&values, 0.5));
        println!(
            "{role:?} {schedule:?}: median error {error_m:.3} m, speed {speed:.2} m/s, {fixes} of {due} located, {wrong} confidently wrong"
        );
        assert!(
            error_m < 0.1
                && (speed - 1.0).abs() < 0.2
                && 100 * fixes >= 99 * due
                && 400 * wrong as u64 <= fixes
        );
    }
}

#[test]
fn the_frame_holds_as_nodes_join_leave_and_move() {
    for seed in seeds(10) {
        let mut scene = Scene::room(seed, 10, 2 + seed as usize % 2);
        let [x, y, z] = scene.boards[1].position;
        scene.events = vec![
            (0.0, 0, Event::SwitchOff),
            (3.0, 0, Event::SwitchOn),
            (6.0, 2, Event::SwitchOff),
            (9.0, 1, Event::Move([x - 2.0, y + 1.5, z])),
        ];
        let mut settled = None;
        let last = track(&scene, 140, |number, estimate, _| {
            if number < 20 {
                return;
            }
            let settled = settled.get_or_insert_with(|| estimate.clone());
            for name in ["D", "E", "F", "G", "H", "I", "J"]
                .into_iter()
                .filter(|name| node(settled, name).status == Status::Located)
            {
                assert!(
                    shift_m(settled, estimate, name) < 0.2,
                    "seed {seed}, round {number}: {name} jumped"
                );
            }
        });
        let misses = misses(&last, &scene, &after(&scene, 140));
        assert!(
            misses.len() == 10
                && misses
                    .iter()
                    .all(|miss| miss.is_located() && miss.error_m < 0.2),
            "seed {seed}"
        );
        assert!(node(&last, "C").stale && !node(&last, "A").stale);
    }
}

#[test]
fn a_flat_site_does_not_turn_upside_down() {
    for seed in seeds(6) {
        let mut scene = Scene::room(seed, 12, 3);
        scene
            .boards
            .iter_mut()
            .for_each(|board| board.position[2] /= 2.0);
        scene.make_realistic(1.5);
        let mut before = Vec::new();
        track(&scene, 70, |number, estimate, _| {
            if number >= 4 {
                let height = |node: &chronoloc_api::NodeEstimate| {
                    node.position.as_ref().map_or(0.0, |at| at[2])
                };
                let heights: Vec<f64> = estimate.nodes.iter().map(height).collect();
                let agreement: f64 = heights.iter().zip(&before).map(|(a, b)| a * b).sum();
                assert!(
                    estimate.assumed_flat && agreement >= 0.0,
                    "seed {seed}, round {number}"
                );
                before = heights;
            }
        });
    }
}

#[test]
fn a_new_tracker_keeps_the_frame_of_an_earlier_estimate() {
    let scene = Scene::room(5, 8, 3);
    let mut earlier = track(&scene, 20, |_, _, _| {});
    for position in earlier
        .nodes
        .iter_mut()
        .filter_map(|node| node.position.as_mut())
    {
        *position = vec![position[1] + 5.0, position[0], position[2]];
    }
    let mut tracker = Tracker::new(&scene.description).unwrap();
    tracker.keep_frame(&earlier);
    scene
        .run()
        .skip(500)
        .take(20)
        .for_each(|round| tracker.push(&round).unwrap());
    let later = tracker.estimate();
    assert!(
        scene
            .boards
            .iter()
            .all(|board| shift_m(&earlier, &later, board.id.as_str()) < 0.1)
    );
}

#[test]
fn a_link_that_falls_silent_leaves_the_graph() {
    let mut scene = Scene::room(1, 5, 2);
    (scene.round_s, scene.events) = (1.0, vec![(10.0, 4, Event::SwitchOff)]);
    let last = track(&scene, 80, |number, estimate, _| {
        assert!(number > 60 || estimate.rigidity.distance.needed == 7)
    });
    assert_eq!(last.rigidity.distance.needed, 5);
}

#[test]
fn the_showcase_shows_what_it_promises() {
    let scene = Scene::showcase();
    track(&scene, 600, |number, estimate, truth| {
        if number >= 30 {
            let suspects: Vec<_> = estimate
                .links
                .iter()
                .filter(|link| link.suspect && link.b.as_str() != "cart")
                .map(|link| [link.a.as_str(), link.b.as_str()])
                .collect();
            assert_eq!(suspects, [["D", "E"]], "round {number}");
            let misses = misses(estimate, &scene, truth);
            assert!(
                misses.len() == 10 && !misses.iter().any(Miss::is_confidently_wrong),
                "round {number}"
            );
            let unsure = estimate
                .nodes
                .iter()
                .filter(|node| node.status != Status::Located);
            assert_eq!(
                unsure.map(|node| node.id.as_str()).collect::<Vec<_>>(),
                ["shed"],
                "round {number}"
            );
        }
    });
}

#[test]
fn a_pause_soon_after_the_start_does_not_move_a_listener() {
    for (seed, before) in seeds(4).flat_map(|seed| [4, 6, 10].map(|before| (seed, before))) {
        let mut scene = Scene::room(seed, 8, 3);
        scene.boards[7].role = Role::Listener;
        scene.make_realistic(1.5);
        let (mut tracker, rounds) = (Tracker::new(&scene.description).unwrap(), scene.rounds(330));
        for round in rounds[..before].iter().chain(&rounds[300..]) {
            tracker.push(round).unwrap();
        }
        let is_moved = warns(&tracker.estimate(), WarningCode::NodeMoved);
        assert!(!is_moved, "seed {seed}, after {before} rounds");
    }
}
