//! Each mistake is named, or mended, and never gives a confident wrong answer.

use chronoloc_api::{Estimate, Status, WarningCode};
use chronoloc_estimator::solve;
use chronoloc_simulator::{Exchange, Mistake, Motion, Scene, Schedule};

use crate::{follow::*, judge::*, seeds};

const ROUNDS: usize = 100;

struct Case {
    scene: Scene,
    estimate: Estimate,
}

impl Case {
    fn new(mut scene: Scene, mistake: Mistake, rounds: usize) -> Self {
        scene.make(mistake, rounds as f64 * scene.round_s);
        let estimate = solve(&scene.description, &scene.rounds(rounds)).unwrap();
        Self { scene, estimate }
    }

    #[track_caller]
    fn check(&self, what: &str, holds: bool) {
        let (seed, warnings) = (self.scene.seed, self.estimate.warnings.iter());
        let warnings: Vec<_> = warnings.map(|w| (w.code, &w.message)).collect();
        assert!(holds, "seed {seed}: it is not so that {what}\n{warnings:?}");
    }

    fn misses(&self) -> Vec<Miss<'_>> {
        misses(&self.estimate, &self.scene, &self.scene.run())
    }

    fn is_right(&self, boards: usize) -> bool {
        let misses = self.misses();
        let located = misses.iter().filter(|miss| miss.is_located());
        located.clone().count() == boards && rms(located.map(|miss| miss.error_m)) < 0.15
    }

    #[track_caller]
    fn check_none_is_wrong(&self) {
        self.check(
            "none is confidently wrong",
            !self.misses().iter().any(Miss::is_confidently_wrong),
        );
    }

    /// One of the warnings of `code` holds one of `words`.
    #[track_caller]
    fn check_warns(&self, code: WarningCode, words: &[&str]) {
        let fits = |text: &&str| words.iter().any(|word| text.to_lowercase().contains(word));
        self.check(
            &format!("{code:?} says {words:?}"),
            warnings(&self.estimate, code).iter().any(fits),
        );
    }

    /// The boards that the alarms name. `A` is left out, for it is also a word.
    fn blamed(&self) -> Vec<&str> {
        let text = alarms(&self.estimate).join(" ");
        let is_named = |id: &&str| {
            text.split(|c: char| !c.is_alphanumeric())
                .any(|word| word == *id)
        };
        let ids = self.scene.boards[1..].iter().filter(|board| !board.moves());
        ids.map(|board| board.id.as_str())
            .filter(is_named)
            .collect()
    }
}

/// Eight boards that hear each other, of which six are surveyed.
fn site(seed: u64) -> Scene {
    let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
    scene.schedule = [Schedule::Broadcast, Schedule::TwoWay][seed as usize / 2 % 2];
    for board in &scene.boards[6..] {
        scene.description.nodes.remove(&board.id);
    }
    if seed % 8 >= 4 {
        scene.description.antenna_delay_ns = None;
    }
    scene
}

fn cases(mistake: Mistake) -> impl Iterator<Item = Case> {
    seeds(8).map(move |seed| Case::new(site(seed), mistake, ROUNDS))
}

#[test]
fn clean_sites_raise_no_alarm() {
    for seed in seeds(24) {
        let mut scene = site(seed);
        if seed % 3 > 0 {
            scene.make_realistic(1.5);
        }
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        assert_eq!(alarms(&estimate), [""; 0], "seed {seed}");
    }
}

#[test]
fn other_units_are_named() {
    for (mistake, word) in [
        (Mistake::Millimetres, "millimet"),
        (Mistake::Centimetres, "centimet"),
        (Mistake::Feet, "feet"),
    ] {
        for case in cases(mistake) {
            case.check_warns(WarningCode::WrongUnits, &[word]);
            case.check(
                "no anchor is blamed",
                warnings(&case.estimate, WarningCode::AnchorMismatch).is_empty(),
            );
        }
    }
}

#[test]
fn heights_are_in_the_units_of_the_tapes() {
    let mut scene = Scene::room(1, 8, 3);
    let rounds = scene.rounds(20);
    let [first, ..] = &scene.boards[..] else {
        unreachable!()
    };
    let mut text = format!(
        "antenna_delay_ns = 0\nlink_bias_m = 0\nnodes.A.height = {}\n",
        100.0 * first.position[2]
    );
    for other in &scene.boards[1..5] {
        let cm = 100.0 * (point(&first.position) - point(&other.position)).norm();
        text += &format!("[[distances]]\na = 'A'\nb = '{}'\nm = {cm}\n", other.id);
    }
    scene.description = chronoloc_api::read_network(text.as_bytes()).unwrap();
    let estimate = solve(&scene.description, &rounds).unwrap();
    assert!(warns(&estimate, WarningCode::WrongUnits));
    let height_m = node(&estimate, "A").position.as_ref().unwrap()[2];
    assert!(
        (height_m - scene.boards[0].position[2]).abs() < 0.01,
        "{height_m}"
    );
}

#[test]
fn one_mistyped_coordinate_blames_that_anchor_alone() {
    for case in cases(Mistake::MistypedCoordinate) {
        case.check("C alone is blamed", case.blamed() == ["C"]);
        case.check("all are right", case.is_right(8));
        case.check_none_is_wrong();
    }
}

#[test]
fn one_height_in_centimetres_is_named() {
    for seed in seeds(8) {
        let mut scene = site(2 * seed + 1);
        if seed % 2 == 1 {
            scene.description.nodes.remove(&scene.boards[2].id);
        }
        let case = Case::new(scene, Mistake::MistypedHeight, ROUNDS);
        case.check("C alone is blamed", case.blamed() == ["C"]);
        case.check("the height is named", says(&case.estimate, &["height"]));
        case.check("all are right", case.is_right(8));
    }
}

#[test]
fn a_mistyped_anchor_that_only_a_tag_can_show() {
    for seed in seeds(4) {
        let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
        scene.add_mover("T", Motion::WALK);
        scene.polling.exchange = [Exchange::Range, Exchange::DoubleSided][seed as usize / 2 % 2];
        let case = Case::new(scene, Mistake::MistypedCoordinate, 400);
        case.check("C alone is blamed", case.blamed() == ["C"]);
        for pass in PASSES {
            follow([case.scene.clone()], 400, pass).assert_good(&format!("{pass:?}"), 0.1);
        }
    }
}

#[test]
fn an_id_that_was_never_heard_is_named_with_its_likely_match() {
    for (mistake, described, heard) in [
        (Mistake::HexIds, "0x82", "130"),
        (Mistake::LowerCaseIds, "b", "B"),
    ] {
        for case in cases(mistake) {
            let text = warnings(&case.estimate, WarningCode::UnheardNode).join(" ");
            let words: Vec<_> = text.split(|c: char| !c.is_alphanumeric()).collect();
            case.check(
                "the match is given",
                words.contains(&described) && words.contains(&heard),
            );
            let unheard = find(&case.estimate, described);
            case.check(
                "it is not located",
                unheard.is_none_or(|n| n.status != Status::Located),
            );
        }
    }
}

#[test]
fn a_board_that_stamps_zero_is_named_and_the_rest_are_placed() {
    for case in cases(Mistake::ZeroStamps) {
        case.check_warns(
            WarningCode::BadStamps,
            &["zero", "same", "stuck", "never change", "not advance"],
        );
        case.check("C alone is blamed", case.blamed() == ["C"]);
        case.check("the rest are right", case.is_right(7) || case.is_right(8));
    }
}

#[test]
fn stamps_through_a_float_are_named() {
    for case in cases(Mistake::FloatStamps) {
        case.check_warns(WarningCode::BadStamps, &["float", "rounded"]);
        case.check_none_is_wrong();
    }
}

#[track_caller]
fn is_mended_or_named(mistake: Mistake, words: &[&str]) {
    for case in cases(mistake) {
        case.check(
            "it is mended or named",
            case.is_right(8) || says(&case.estimate, words),
        );
        case.check_none_is_wrong();
    }
}

#[test]
fn signed_stamps() {
    is_mended_or_named(Mistake::SignedStamps, &["signed", "32 bits", "32-bit"]);
}

#[test]
fn reversed_stamps() {
    is_mended_or_named(Mistake::ReversedStamps, &["revers", "byte order"]);
}

#[test]
fn a_delayed_send_that_keeps_its_low_bits() {
    is_mended_or_named(Mistake::SendKeepsLowBits, &["9 bits", "512", "delayed"]);
}

#[test]
fn a_delayed_send_that_lacks_its_antenna_delay() {
    is_mended_or_named(
        Mistake::SendLacksAntennaDelay,
        &["antenna delay", "antenna_delay"],
    );
}

#[test]
fn short_counters_without_times() {
    is_mended_or_named(
        Mistake::ShortCountersWithoutTimes,
        &["no time", "without time", "`time`"],
    );
}

#[test]
fn a_logger_whose_times_run_late() {
    for mistake in [Mistake::LoggerLag, Mistake::LoggerStall] {
        for seed in seeds(8) {
            let mut scene = site(seed);
            (scene.counter_bits, scene.description.counter_bits) =
                [(32, 32), (40, 40)][seed as usize % 3 / 2];
            let case = Case::new(scene, mistake, ROUNDS);
            let is_named = says(&case.estimate, &["run late", "are late", "logger"]);
            case.check("it is mended or named", case.is_right(8) || is_named);
            case.check(
                "no board is blamed",
                warnings(&case.estimate, WarningCode::NodeRestarted).is_empty(),
            );
            case.check_none_is_wrong();
        }
    }
}
