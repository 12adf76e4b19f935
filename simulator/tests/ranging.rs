//! Schemes, faults and mistakes against the textbook formulas of two-way ranging.

use chronoloc_api::{LIGHT_M_PER_S, Message, Round};
use chronoloc_simulator::{
    Blocking, Exchange, Mistake, Motion, Path, PlaceBias, Role, Scene, Schedule, Trouble,
};

const TICK_HZ: f64 = 63.8976e9;
const TICK_M: f64 = LIGHT_M_PER_S / TICK_HZ;

/// Noiseless anchors 5, 12 and 13 m from a tag that stands still.
fn triangle(exchange: Exchange) -> Scene {
    let mut scene = Scene::new(
        1,
        2,
        &[[3.0, 4.0, 0.0], [0.0, -12.0, 0.0], [-5.0, 12.0, 0.0]],
    );
    scene.add_on_path("T", Path::through(&[([0.0; 3], 1.0)], 1.0, 1.0));
    (scene.schedule, scene.polling.exchange) = (Schedule::Polling, exchange);
    (scene.noise_m, scene.wander_ppb) = (0.0, 0.0);
    scene
}

fn ticks(from: u64, to: u64) -> f64 {
    f64::from(to.wrapping_sub(from) as u32)
}

fn range_m(messages: &[Message]) -> f64 {
    let (tx, rx) = (
        |k: usize| messages[k].tx.unwrap(),
        |k: usize| messages[k].receptions[0].rx,
    );
    let (round_a, reply_b) = (ticks(tx(0), rx(1)), ticks(rx(0), tx(1)));
    let flight = match messages.get(2) {
        None => (round_a - reply_b) / 2.0,
        Some(third) if third.sender == messages[1].sender => {
            (round_a - reply_b * ticks(rx(1), rx(2)) / ticks(tx(1), tx(2))) / 2.0
        }
        Some(_) => {
            let (round_b, reply_a) = (ticks(tx(1), rx(2)), ticks(rx(1), tx(2)));
            (round_a * round_b - reply_a * reply_b) / (round_a + round_b + reply_a + reply_b)
        }
    };
    flight * TICK_M
}

#[track_caller]
fn assert_near(found: f64, expected: f64, within: f64) {
    assert!(
        (found - expected).abs() < within,
        "{found} is not {expected}"
    );
}

#[test]
fn exchanges_of_three_messages_give_the_distance_at_either_width() {
    for exchange in [Exchange::SecondReply, Exchange::DoubleSided] {
        for bits in [32, 40] {
            let mut scene = triangle(exchange);
            scene.counter_bits = bits;
            for round in scene.rounds(20) {
                assert_eq!(round.messages.len(), 9);
                assert!(round.messages.iter().all(|m| m.tx.unwrap() >> bits == 0));
                for (messages, m) in round.messages.chunks(3).zip([5.0, 12.0, 13.0]) {
                    assert_near(range_m(messages), m, 0.01);
                }
            }
        }
    }
}

#[test]
fn a_single_sided_exchange_errs_by_half_the_reply_times_the_skew() {
    let scene = triangle(Exchange::SingleSided);
    let skew = 1e-6 * (scene.boards[3].skew_ppm - scene.boards[0].skew_ppm);
    let error_m = 0.55 * scene.slot_s * skew * LIGHT_M_PER_S / 2.0;
    assert_near(
        range_m(&scene.rounds(1)[0].messages[..2]),
        5.0 + error_m,
        0.01,
    );
}

#[test]
fn pairs_take_turns_and_a_listener_overhears() {
    let mut scene = triangle(Exchange::SecondReply);
    scene.polling.per_round = Some(1);
    scene.add(Trouble::Listener, 0.0);
    for (round, anchor) in scene.rounds(5).iter().zip(["A", "B", "C", "A", "B"]) {
        let senders: Vec<_> = round.messages.iter().map(|m| m.sender.as_str()).collect();
        assert_eq!(senders, ["T", anchor, anchor]);
        assert!(
            round
                .messages
                .iter()
                .all(|m| m.receptions[1].receiver.as_str() == "ear")
        );
    }
}

#[test]
fn a_message_that_is_lost_ends_its_exchange() {
    let mut scene = triangle(Exchange::DoubleSided);
    (scene.loss, scene.polling.lost) = (0.3, 0.2);
    let messages: usize = scene.rounds(2000).iter().map(|r| r.messages.len()).sum();
    assert_near(messages as f64 / 6000.0, 0.8 * (1.0 + 0.7 + 0.49), 0.04);
}

#[test]
fn ranges_hold_the_delay_and_mix_with_stamps_and_stored_positions() {
    let mut scene = triangle(Exchange::DoubleSided);
    (scene.schedule, scene.polling.nearest) = (Schedule::Broadcast, Some(2));
    (scene.boards[3].role, scene.boards[3].antenna_delay_ns) = (Role::Ranger, 20.0);
    scene.survey(0);
    scene.store_positions();
    let round = &scene.rounds(1)[0];
    assert!(round.messages.len() == 3 && round.messages.iter().all(|m| m.receptions.len() == 2));
    assert_eq!(round.ranges.len(), 2);
    assert_near(round.ranges[0].m, 5.0 + 2.997, 1e-3);
    assert_near(round.ranges[1].m, 12.0 + 2.997, 1e-3);
    assert_eq!(round.positions[&scene.boards[0].id].0, [3.0, 4.0, 0.0]);
    assert!(
        scene
            .description
            .nodes
            .values()
            .all(|n| n.position.is_none())
    );
}

/// Each range of a noiseless swarm less the truth at the end of its round, by link.
fn swarm_errors_m(change: impl Fn(&mut Scene)) -> Vec<Vec<f64>> {
    let mut scene = Scene::swarm(1, 5, 3, Motion::WALK);
    (scene.schedule, scene.polling.exchange) = (Schedule::Polling, Exchange::Range);
    scene.noise_m = 0.0;
    change(&mut scene);
    let (mut simulation, mut errors_m) = (scene.run(), vec![Vec::new(); 10]);
    for _ in 0..6000 {
        let (round, positions) = (simulation.next().unwrap(), simulation.positions());
        assert_eq!(round.ranges.len(), 10);
        for (range, errors_m) in round.ranges.iter().zip(&mut errors_m) {
            let [a, b] = [&range.a, &range.b]
                .map(|id| positions[scene.boards.iter().position(|b| b.id == *id).unwrap()]);
            errors_m.push(range.m - (0..3).map(|k| (a[k] - b[k]).powi(2)).sum::<f64>().sqrt());
        }
    }
    errors_m
}

#[test]
fn links_are_blocked_for_their_share_of_the_time_in_spells() {
    assert!(
        swarm_errors_m(|_| {})
            .concat()
            .iter()
            .all(|m| m.abs() < 1e-9)
    );
    let errors_m = swarm_errors_m(|scene| scene.blocking = Some(Blocking::new(0.2))).concat();
    let blocked = errors_m.iter().filter(|&&m| m > 1e-9);
    assert!(blocked.clone().all(|m| (0.5..2.5).contains(m)));
    assert_near(blocked.count() as f64 / 60_000.0, 0.2, 0.03);
    // A spell of 30 rounds differs from the next unless both are clear.
    let changes = errors_m.windows(2).filter(|w| (w[0] - w[1]).abs() > 1e-9);
    assert_near(changes.count() as f64 / 2000.0, 1.0 - 0.8 * 0.8, 0.05);
}

#[test]
fn the_error_of_a_place_has_its_size_and_changes_slowly() {
    let errors_m = swarm_errors_m(|s| s.place_bias = Some(PlaceBias::new(0.1, 2.0))).concat();
    let rms =
        |values: &[f64]| (values.iter().map(|m| m * m).sum::<f64>() / values.len() as f64).sqrt();
    assert_near(rms(&errors_m), 0.1, 0.01);
    // Two walkers' link changes by about √2 × 0.12 m in a round, and the error by σ·d/scale.
    let steps_m: Vec<_> = errors_m.windows(2).map(|w| w[1] - w[0]).collect();
    assert_near(rms(&steps_m), 0.1 * 0.17 / 2.0, 0.002);
}

fn with(trouble: Trouble, exchange: Exchange) -> Scene {
    let mut scene = triangle(exchange);
    scene.add(trouble, 10.0);
    scene
}

#[test]
fn a_sleeper_counts_from_its_waking_and_still_ranges() {
    for round in with(Trouble::SleepingTags, Exchange::DoubleSided).rounds(20) {
        assert_near(
            round.messages[0].tx.unwrap() as f64 / TICK_HZ,
            2e-3,
            1.001e-3,
        );
        assert_near(range_m(&round.messages[..3]), 5.0, 0.01);
    }
}

#[test]
fn a_trimmed_crystal_steps_to_and_fro() {
    let mut simulation = with(Trouble::TrimSteps, Exchange::DoubleSided).run();
    let skews: Vec<_> = (0..100)
        .map(|_| simulation.next().map(|_| simulation.clocks()[0].1).unwrap())
        .collect();
    let steps: Vec<_> = skews
        .windows(2)
        .map(|w| w[1] - w[0])
        .filter(|step| *step != 0.0)
        .collect();
    assert!((3..=4).contains(&steps.len()) && steps[0] * steps[1] < 0.0);
    steps
        .iter()
        .for_each(|step| assert_near(step.abs(), 1.5, 1e-9));
}

#[test]
fn exactly_one_stamp_is_late() {
    let stamps = |scene: Scene| -> Vec<u64> {
        let messages = scene
            .rounds(100)
            .into_iter()
            .flat_map(|round| round.messages);
        messages.map(|message| message.receptions[0].rx).collect()
    };
    let clean = stamps(triangle(Exchange::DoubleSided));
    let late = stamps(with(Trouble::LateStamp, Exchange::DoubleSided));
    let gaps: Vec<_> = clean
        .iter()
        .zip(late)
        .map(|(&a, b)| ticks(a, b) / TICK_HZ)
        .filter(|&s| s > 1e-9)
        .collect();
    assert_eq!(gaps.len(), 1);
    assert_near(gaps[0], 0.02, 1e-6);
}

#[test]
fn an_anchor_reads_short_for_a_moment() {
    let rounds = with(Trouble::ShortRanges, Exchange::Range).rounds(100);
    let is_short = |round: &&Round| (round.ranges[1].m - 7.0).abs() < 1e-9;
    assert_eq!(rounds.iter().filter(is_short).count(), 3);
}

#[test]
fn wired_anchors_only_listen_and_keep_their_offsets() {
    let mut scene = with(Trouble::WiredClocks, Exchange::DoubleSided);
    scene.wander_ppb = 100.0;
    let offset = |round: &Round| {
        assert!(round.messages.len() == 2 && round.messages.iter().all(|m| m.tx.is_none()));
        ticks(
            round.messages[1].receptions[0].rx,
            round.messages[1].receptions[1].rx,
        )
    };
    let rounds = scene.rounds(100);
    assert_near(offset(&rounds[0]), offset(&rounds[99]), 2.1);
}

fn mistaken(mistake: Mistake) -> Scene {
    let mut scene = triangle(Exchange::SingleSided);
    scene
        .boards
        .iter_mut()
        .for_each(|board| board.skew_ppm = 0.0);
    scene.survey(0);
    scene.make(mistake, 10.0);
    scene
}

#[test]
fn flawed_delayed_sends_shift_the_range_by_half_of_what_they_leave_out() {
    let mut scenes = [Mistake::SendKeepsLowBits, Mistake::SendLacksAntennaDelay].map(mistaken);
    scenes
        .iter_mut()
        .for_each(|scene| scene.round_s = 0.100_001);
    for round in scenes[0].rounds(20) {
        let low_bits = (round.messages[1].tx.unwrap() % 512) as f64;
        assert_near(
            range_m(&round.messages[..2]),
            5.0 - low_bits * TICK_M / 2.0,
            0.01,
        );
    }
    for round in scenes[1].rounds(20) {
        assert_eq!(round.messages[1].tx.unwrap() % 512, 0);
        assert_near(
            range_m(&round.messages[..2]),
            5.0 + 16_436.0 * TICK_M / 2.0,
            0.01,
        );
    }
}

#[test]
fn garbled_stamps_are_what_a_c_program_would_print() {
    for (mistake, expected) in [
        (Mistake::SignedStamps, 0xFF_89AB_CDEF),
        (Mistake::ReversedStamps, 0xEF_CDAB_8912),
        (Mistake::FloatStamps, 0x12_89AB_C000),
    ] {
        let mut scene = mistaken(mistake);
        scene.boards[3].start_ticks = 0x12_89AB_CDEF;
        assert_eq!(scene.rounds(1)[0].messages[0].tx, Some(expected));
    }
    let messages = &mistaken(Mistake::ZeroStamps).rounds(1)[0].messages;
    assert_eq!((messages[4].receptions[0].rx, messages[5].tx), (0, Some(0)));
}

#[test]
fn a_logger_makes_the_times_late() {
    let late_s = |mistake, round: usize| {
        let scene = mistaken(mistake);
        let time = scene.rounds(100)[round].time.unwrap();
        time.duration_since(scene.start.unwrap()).as_secs_f64() - 0.1 * round as f64
    };
    assert_near(late_s(Mistake::LoggerLag, 80), 0.4, 0.006);
    for (round, expected_s) in [(49, 0.0), (50, 2.0), (60, 1.01), (80, 0.0)] {
        assert_near(late_s(Mistake::LoggerStall, round), expected_s, 0.006);
    }
}

#[test]
fn mistyped_descriptions() {
    let stated = |mistake, name: &str| {
        let node = &mistaken(mistake).description.nodes[&name.parse().unwrap()];
        node.position.clone().unwrap()
    };
    assert_eq!(stated(Mistake::Millimetres, "A"), [3000.0, 4000.0]);
    assert_near(stated(Mistake::Feet, "A")[0], 9.8425, 1e-4);
    assert_eq!(stated(Mistake::MistypedCoordinate, "C"), [-2.0, 12.0]);
    assert_eq!(stated(Mistake::LowerCaseIds, "a"), [3.0, 4.0]);
    assert_eq!(stated(Mistake::HexIds, "0x81"), [3.0, 4.0]);
    assert_eq!(mistaken(Mistake::HexIds).boards[0].id.as_str(), "129");
}
