//! Paths and bodies against closed forms and finite differences.

use chronoloc_simulator::{Motion, Path, Scene, Style};

const STEP_S: f64 = 0.002;

fn minus(a: [f64; 3], b: [f64; 3]) -> [f64; 3] {
    [0, 1, 2].map(|axis| a[axis] - b[axis])
}

fn norm(a: [f64; 3]) -> f64 {
    a.iter().map(|x| x * x).sum::<f64>().sqrt()
}

fn path_of(seed: u64, motion: Motion) -> Path {
    let mut scene = Scene::hall(seed, 8, 3);
    scene.add_mover("T", motion).path.clone().unwrap()
}

/// Speed, acceleration and turn rate in degrees a second, by central differences.
fn rates(path: &Path, time_s: f64) -> [f64; 3] {
    let [a, b, c] = [-STEP_S, 0.0, STEP_S].map(|step_s| path.pose(time_s + step_s));
    let (before, after) = (minus(b.position, a.position), minus(c.position, b.position));
    let turn_deg = (c.heading_deg - b.heading_deg + 180.0).rem_euclid(360.0) - 180.0;
    [
        norm(after) / STEP_S,
        norm(minus(after, before)) / STEP_S.powi(2),
        turn_deg.abs() / STEP_S,
    ]
}

#[test]
fn a_trip_between_two_stops_is_a_trapezium_of_speed() {
    // It leaves the first stop in a blend of v/a = 2 s, which is centred on the end of the wait.
    let path = Path::through(&[([0.0; 3], 10.0), ([0.0, 20.0, 0.0], 10.0)], 2.0, 1.0);
    for (time_s, y) in [
        (5.0, 0.0),
        (9.0, 0.0),
        (10.0, 0.5),
        (11.0, 2.0),
        (15.0, 10.0),
        (20.0, 19.5),
        (21.0, 20.0),
        (35.0, 10.0),
        (55.0, 10.0),
    ] {
        let position = path.pose(time_s).position;
        assert!(
            norm(minus(position, [0.0, y, 0.0])) < 1e-9,
            "{time_s} s: {position:?}"
        );
    }
    assert!((path.pose(15.0).heading_deg - 90.0).abs() < 1e-9);
    assert!((path.pose(35.0).heading_deg + 90.0).abs() < 1e-9);
}

#[test]
fn every_style_reaches_its_speed_and_acceleration_and_never_passes_them() {
    for style in [Style::StopAndGo, Style::Waypoints, Style::SharpTurns] {
        for (seed, speed, acceleration) in [(1, 1.0, 0.5), (2, 3.0, 5.0), (3, 10.0, 29.4)] {
            let path = path_of(
                seed,
                Motion::new(style, speed, acceleration).between(0.5, 3.0),
            );
            let mut most = [0f64; 3];
            // Times before zero cross the seam at which the path repeats.
            for step in -10_000..50_000 {
                let time_s = f64::from(step) * STEP_S;
                let (now, [x, y, z]) = (rates(&path, time_s), path.pose(time_s).position);
                most = [0, 1, 2].map(|k| most[k].max(now[k]));
                assert!(
                    (0.0..20.0).contains(&x)
                        && (0.0..14.0).contains(&y)
                        && (0.5..=3.0).contains(&z)
                );
            }
            assert!((most[0] / speed - 1.0).abs() < 1e-3, "{style:?} {most:?}");
            assert!(
                (most[1] / acceleration - 1.0).abs() < 1e-3,
                "{style:?} {most:?}"
            );
            assert!(most[2] < 720.0, "the heading jumps: {style:?} {most:?}");
        }
    }
}

#[test]
fn a_parked_tag_stays_and_a_cart_waits() {
    let share_still = |motion| {
        let path = path_of(1, motion);
        (0..1000)
            .filter(|&s| rates(&path, s.into())[0] < 1e-9)
            .count() as f64
            / 1e3
    };
    assert_eq!(share_still(Motion::new(Style::Parked, 1.0, 1.0)), 1.0);
    assert!((0.08..0.3).contains(&share_still(Motion::CART)));
    assert_eq!(share_still(Motion::WALK), 0.0);
}

#[test]
fn a_tag_leaves_the_reach_of_all_and_returns() {
    let mut scene = Scene::hall(1, 8, 2);
    (scene.reach_m, scene.round_s) = (30.0, 1.0);
    scene.add_mover("T", Motion::new(Style::LeavesAndReturns, 3.0, 3.0));
    let is_heard: Vec<_> = scene
        .rounds(90)
        .iter()
        .map(|r| r.messages.len() > 8)
        .collect();
    let silent = is_heard.iter().skip_while(|&&heard| heard);
    let gap = silent.clone().take_while(|&&heard| !heard).count();
    assert!(
        is_heard[0] && gap >= 20 && gap < silent.count(),
        "{is_heard:?}"
    );
}

#[test]
fn a_body_carries_its_tags_at_its_heading() {
    let mut scene = Scene::hall(1, 4, 3);
    let tags = [("front", [0.5, 0.0, 0.0]), ("left", [0.0, 0.3, 0.2])];
    scene.add_body("cart", &tags, Motion::CART);
    assert_eq!(scene.description.bodies[&scene.bodies[0].id].tags.len(), 2);
    let mut simulation = scene.run();
    for _ in 0..300 {
        simulation.next();
        let (pose, positions) = (simulation.poses()[0], simulation.positions());
        let (sin, cos) = pose.heading_deg.to_radians().sin_cos();
        let expected = [[0.5 * cos, 0.5 * sin, 0.0], [-0.3 * sin, 0.3 * cos, 0.2]];
        for (tag, offset) in positions[4..].iter().zip(expected) {
            assert!(norm(minus(minus(*tag, pose.position), offset)) < 1e-9);
        }
    }
}

#[test]
fn odd_paths_stay_finite() {
    let here = ([1.0; 3], 0.0);
    for stops in [&[][..], &[here], &[here, here], &[here, ([2.0; 3], 0.0)]] {
        for rate in [0.0, 1.0, 1e6] {
            let pose = Path::through(stops, rate, 1e6 - rate).pose(12.3);
            assert!(norm(pose.position).is_finite() && pose.heading_deg.is_finite());
        }
    }
}
