//! Each kind of trouble, over many seeds and layouts.

use chronoloc_api::{
    Estimate, NodeEstimate, Status,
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
/// The rooms in 24 that fall short, for each trouble that has any.
const SHORTFALLS: [(&str, u64); 1] = [("FlippingNode", 1)];

/// Whether the trouble itself leaves this node without one position.
fn is_in_doubt(name: &str, node: &NodeEstimate) -> bool {
    match name {
        "FlippingNode" => node.id.as_str() == "flip",
        "SharedId" => node.id.as_str() == "B",
        // Both leave the trusted anchors in one plane, and so a mirror in it.
        "CeilingAnchors" | "SwappedAnchors" => {
            !node.anchor && node.position.as_ref().is_some_and(|p| p.len() == 3)
        }
        _ => false,
    }
}

/// Rooms of 7 to 12 boards in 2D and 3D, half of them with lossy radios. Each must pass `check`,
/// raise no alarm but its own, and locate its nodes to 25 cm. A node that the trouble leaves in doubt
/// must have the truth among its answers. None may be confidently wrong.
fn sweep(
    name: &str,
    alarm: Option<WarningCode>,
    change: impl Fn(&mut Scene),
    check: impl Fn(&Estimate) -> bool,
) {
    let mut short = Vec::new();
    for seed in seeds(24) {
        let mut scene = Scene::room(seed, 7 + seed as usize / 4 % 6, 2 + seed as usize % 2);
        scene.loss = if seed % 4 < 2 { 0.0 } else { 0.1 };
        change(&mut scene);
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        let misses = misses(&estimate, &scene, &after(&scene, ROUNDS));
        assert!(
            !misses.iter().any(Miss::is_confidently_wrong),
            "{name}, seed {seed}"
        );
        let is_answered = |n: &NodeEstimate| n.status == Status::Located || is_in_doubt(name, n);
        let error_m = |miss: &Miss| match is_in_doubt(name, miss.node) {
            true => miss.nearest_m,
            false => miss.error_m,
        };
        let is_due = |&code: &WarningCode| warns(&estimate, code) == (alarm == Some(code));
        let checks = [
            ("withheld", estimate.nodes.iter().all(is_answered)),
            ("error", rms(misses.iter().map(error_m)) < 0.25),
            ("alarms", ALARMS.iter().all(is_due)),
            ("check", check(&estimate)),
        ];
        let failed: Vec<_> = checks.iter().filter(|c| !c.1).map(|c| c.0).collect();
        if !failed.is_empty() {
            short.push((seed, failed));
        }
    }
    println!("{name}: of {} rooms, short {short:?}", seeds(24).end);
    let known = SHORTFALLS.iter().find(|known| known.0 == name);
    assert!(short.len() as u64 <= seeds(known.map_or(0, |known| known.1)).end);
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

/// What became of the nodes of many rooms.
#[derive(Debug, Default)]
struct Count {
    nodes: usize,
    located: usize,
    wrong: usize,
}

impl Count {
    fn add(&mut self, scene: &Scene, misses: &[Miss]) {
        self.nodes += scene.boards.len();
        self.located += misses.iter().filter(|miss| miss.is_located()).count();
        self.wrong += misses
            .iter()
            .filter(|miss| miss.is_confidently_wrong())
            .count();
    }

    fn located_share(&self) -> f64 {
        self.located as f64 / self.nodes as f64
    }
}

#[test]
fn one_round_locates_what_it_can_and_gives_no_confident_wrong_answer() {
    let mut counts = [Count::default(), Count::default()];
    for seed in seeds(100) {
        let (nodes, dimensions) = (4 + seed as usize / 2 % 5, 2 + seed as usize % 2);
        let scene = Scene::room(seed, nodes, dimensions);
        let estimate = solve(&scene.description, &scene.rounds(1)).unwrap();
        assert!(
            (nodes, dimensions) != (4, 3) || warns(&estimate, TooFewRounds),
            "seed {seed}"
        );
        counts[dimensions - 2].add(&scene, &misses(&estimate, &scene, &scene.run()));
    }
    println!("one round, in 2D and 3D: {counts:?}");
    for (count, least) in counts.iter().zip([0.9, 0.75]) {
        assert!(
            count.located_share() >= least && count.wrong == 0,
            "{count:?}"
        );
    }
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
    let (mut ratios, mut count) = (Vec::new(), Count::default());
    for seed in seeds(40) {
        let mut scene = Scene::room(seed, 7 + seed as usize / 2 % 6, 2 + seed as usize % 2);
        scene.make_realistic(2.0);
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        let misses = misses(&estimate, &scene, &scene.run());
        let located = misses.iter().filter(|miss| miss.is_located());
        ratios.extend(located.map(|miss| miss.error_m / sigma_m(miss.node)));
        count.add(&scene, &misses);
    }
    let ratio = rms(ratios);
    println!("real radios: error/sigma {ratio:.2}; {count:?}");
    assert!((0.4..1.25).contains(&ratio) && count.located_share() >= 0.99 && count.wrong == 0);
}
