//! Each kind of trouble, over many seeds and layouts.

use chronoloc_api::{
    Estimate, Status,
    WarningCode::{self, *},
};
use chronoloc_estimator::solve;
use chronoloc_simulator::{Scene, Schedule, Trouble};

use crate::{judge::*, seeds};

const ALARMS: [WarningCode; 5] = [
    NodeRestarted,
    DuplicateId,
    AnchorMismatch,
    CounterWidth,
    TooFewRounds,
];
const ROUNDS: usize = 60;

/// Rooms of 7 to 12 boards in 2D and 3D, half of them with lossy radios. At least 90 % must pass
/// `check` and be right to 25 cm, and at most 1 % may hold a confident wrong position.
fn sweep(
    name: &str,
    alarm: Option<WarningCode>,
    change: impl Fn(&mut Scene),
    check: impl Fn(&Estimate) -> bool,
) {
    let (mut short, mut wrong) = (Vec::new(), Vec::new());
    for seed in seeds(24) {
        let mut scene = Scene::room(seed, 7 + seed as usize / 4 % 6, 2 + seed as usize % 2);
        scene.loss = if seed % 4 < 2 { 0.0 } else { 0.1 };
        change(&mut scene);
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        let misses = misses(&estimate, &scene, &after(&scene, ROUNDS));
        let error_m = rms(misses.iter().map(|miss| miss.nearest_m));
        let alarms_fit = ALARMS
            .iter()
            .all(|&code| warns(&estimate, code) == (alarm == Some(code)));
        if !(error_m < 0.25
            && misses.len() + 1 >= estimate.nodes.len()
            && alarms_fit
            && check(&estimate))
        {
            short.push((seed, error_m, misses.len(), alarms_fit, check(&estimate)));
        }
        wrong.extend(
            misses
                .iter()
                .find(|miss| miss.is_confidently_wrong())
                .map(|miss| (seed, miss.error_m, sigma_m(miss.node))),
        );
    }
    println!(
        "{name}: of {} rooms, short {short:.2?}, confidently wrong {wrong:.2?}",
        seeds(24).end
    );
    assert!(10 * short.len() as u64 <= seeds(24).end && 100 * wrong.len() as u64 <= seeds(24).end);
}

fn recovers(trouble: Trouble, alarm: Option<WarningCode>, check: impl Fn(&Estimate) -> bool) {
    sweep(
        &format!("{trouble:?}"),
        alarm,
        |scene| scene.add(trouble, ROUNDS as f64 / 10.0),
        check,
    );
}

fn all_placed(estimate: &Estimate) -> bool {
    estimate.nodes.iter().all(|node| node.position.is_some())
}

#[test]
fn short_counters() {
    recovers(Trouble::ShortCounters, None, all_placed);
    recovers(
        Trouble::UndeclaredShortCounters,
        Some(CounterWidth),
        all_placed,
    );
}

#[test]
fn anchors_on_the_ceiling_leave_a_mirror_until_a_height_is_bounded() {
    let is_flat = |estimate: &Estimate| estimate.nodes[0].position.as_ref().unwrap().len() == 2;
    recovers(Trouble::CeilingAnchors, None, |estimate| {
        is_flat(estimate)
            || estimate.nodes[4..]
                .iter()
                .all(|node| node.status == Status::Ambiguous)
    });
    let bounded = |scene: &mut Scene| {
        scene.add(Trouble::CeilingAnchors, 0.0);
        scene
            .description
            .nodes
            .entry(scene.boards[4].id.clone())
            .or_default()
            .height_range = (scene.description.dimensions == 3).then_some([0.0, 6.0]);
    };
    sweep("bounded", None, bounded, |estimate| {
        estimate
            .nodes
            .iter()
            .all(|node| node.status == Status::Located)
    });
}

#[test]
fn swapped_anchors() {
    recovers(Trouble::SwappedAnchors, Some(AnchorMismatch), all_placed);
}

#[test]
fn the_raw_antenna_delay() {
    recovers(Trouble::RawDelay, None, |estimate| {
        (estimate.antenna_delay.unwrap().antenna_delay_ns - 515.7).abs() < 0.2
    });
}

#[test]
fn a_blocked_link() {
    recovers(Trouble::BlockedLink, None, |estimate| {
        estimate
            .links
            .iter()
            .all(|link| link.suspect == ([link.a.as_str(), link.b.as_str()] == ["A", "B"]))
    });
}

#[test]
fn a_silent_board_is_stale() {
    recovers(Trouble::SilentBoard, None, |estimate| {
        all_placed(estimate)
            && estimate
                .nodes
                .iter()
                .all(|node| node.stale == (node.id.as_str() == "B"))
    });
}

#[test]
fn a_restart() {
    recovers(Trouble::Restart, Some(NodeRestarted), all_placed);
}

#[test]
fn a_moved_board() {
    recovers(Trouble::MovedBoard, None, |estimate| {
        all_placed(estimate) && warns(estimate, NodeMoved)
    });
}

#[test]
fn early_arrivals() {
    recovers(Trouble::EarlyArrivals, None, |estimate| {
        all_placed(estimate) && estimate.solver.receptions_rejected > 0
    });
}

#[test]
fn a_node_that_can_flip_is_ambiguous() {
    recovers(Trouble::FlippingNode, None, |estimate| {
        estimate
            .nodes
            .iter()
            .all(|node| (node.status == Status::Located) != (node.id.as_str() == "flip"))
    });
}

#[test]
fn shuffled_rounds() {
    recovers(Trouble::Shuffled, None, all_placed);
}

#[test]
fn silence_past_the_wrap() {
    recovers(Trouble::LongSilence, None, all_placed);
}

#[test]
fn tags_that_only_listen_or_only_send() {
    recovers(Trouble::PassiveTags, None, all_placed);
}

#[test]
fn two_boards_with_one_id() {
    recovers(Trouble::SharedId, Some(DuplicateId), |estimate| {
        node(estimate, "B").status == Status::Unlocatable
    });
}

#[test]
fn warm_up() {
    recovers(Trouble::WarmUp, None, all_placed);
}

#[test]
fn rounds_with_no_time() {
    sweep("no time", None, |scene| scene.start = None, all_placed);
}

#[test]
fn two_way_exchanges() {
    sweep(
        "two-way",
        None,
        |scene| scene.schedule = Schedule::TwoWay,
        all_placed,
    );
}

#[test]
fn one_anchor_is_where_it_was_put() {
    sweep(
        "one anchor",
        None,
        |scene| scene.survey(0),
        |estimate| {
            node(estimate, "A").anchor && estimate.frame == chronoloc_api::Frame::PartlyAnchored
        },
    );
}

#[test]
fn one_round_gives_no_confident_wrong_answer() {
    let mut wrong = Vec::new();
    for seed in seeds(100) {
        let (nodes, dimensions) = (4 + seed as usize / 2 % 5, 2 + seed as usize % 2);
        let scene = Scene::room(seed, nodes, dimensions);
        let estimate = solve(&scene.description, &scene.rounds(1)).unwrap();
        assert!(
            (nodes, dimensions) != (4, 3) || warns(&estimate, TooFewRounds),
            "seed {seed}"
        );
        wrong.extend(
            misses(&estimate, &scene, &scene.run())
                .iter()
                .find(|miss| miss.is_confidently_wrong())
                .map(|miss| (seed, miss.error_m, sigma_m(miss.node))),
        );
    }
    println!(
        "one round: of {} rooms, confidently wrong {wrong:.2?}",
        seeds(100).end
    );
    assert!(100 * wrong.len() as u64 <= seeds(100).end);
}

#[test]
fn rounds_minutes_apart_are_each_one_round() {
    for seed in seeds(12) {
        let mut scene = Scene::room(seed, 4 + 4 * (seed as usize % 2), 3);
        scene.round_s = 120.0;
        let estimate = solve(&scene.description, &scene.rounds(10)).unwrap();
        let misses = misses(&estimate, &scene, &scene.run());
        assert!(
            !misses.iter().any(Miss::is_confidently_wrong),
            "seed {seed}"
        );
        assert!(
            misses.len() == 8 || warns(&estimate, TooFewRounds),
            "seed {seed}"
        );
    }
}

#[test]
fn with_real_radios_the_sigmas_cover_the_lasting_errors() {
    let (mut ratios, mut wrong) = (Vec::new(), Vec::new());
    for seed in seeds(40) {
        let mut scene = Scene::room(seed, 7 + seed as usize / 2 % 6, 2 + seed as usize % 2);
        scene.make_realistic(2.0);
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        let misses = misses(&estimate, &scene, &scene.run());
        ratios.push(
            rms(misses.iter().map(|miss| miss.error_m))
                / rms(misses.iter().map(|miss| sigma_m(miss.node))),
        );
        wrong.extend(
            misses
                .iter()
                .find(|miss| miss.is_confidently_wrong())
                .map(|miss| (seed, miss.error_m, sigma_m(miss.node))),
        );
    }
    let ratio = rms(ratios.into_iter().filter(|ratio| ratio.is_finite()));
    println!(
        "real radios: error/sigma {ratio:.2}; of {} rooms, confidently wrong {wrong:.2?}",
        seeds(40).end
    );
    assert!((0.4..1.25).contains(&ratio) && 40 * wrong.len() as u64 <= seeds(40).end);
}
