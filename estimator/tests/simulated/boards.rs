//! Two-way ranging and clocks as real boards run them.

use chronoloc_api::{Status, WarningCode};
use chronoloc_estimator::solve;
use chronoloc_simulator::{Event, Exchange, Motion, Role, Scene, Schedule, Style, Trouble};

use crate::{follow::*, judge::*, seeds};

const ROUNDS: usize = 300;

/// A walker who polls 8 anchors, in 2D and 3D, with both counter widths.
fn halls(exchange: Exchange, change: impl Fn(&mut Scene)) -> impl Iterator<Item = Scene> {
    seeds(4).map(move |seed| {
        let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
        scene.add_mover("T", Motion::WALK);
        scene.polling.exchange = exchange;
        if seed % 4 >= 2 {
            scene.add(Trouble::ShortCounters, 0.0);
        }
        change(&mut scene);
        scene
    })
}

/// Follows the walker with both exchanges of three messages, live and smoothed.
#[track_caller]
fn holds(median_m: f64, change: impl Fn(&mut Scene)) -> Tally {
    let mut all = Tally::default();
    for exchange in [Exchange::SecondReply, Exchange::DoubleSided] {
        for pass in PASSES {
            let tally = follow(halls(exchange, &change), ROUNDS, pass);
            tally.assert_good(&format!("{exchange:?} {pass:?}"), median_m);
            all.merge(tally);
        }
    }
    all
}

fn add(scene: &mut Scene, trouble: Trouble) {
    scene.add(trouble, ROUNDS as f64 * scene.round_s);
}

#[test]
fn lost_exchanges_and_lost_messages() {
    let tally = holds(0.08, |scene| (scene.polling.lost, scene.loss) = (0.2, 0.1));
    assert_eq!(tally.alarmed(), 0.0);
}

#[test]
fn a_listener_beside_a_tag_that_polls_one_anchor_a_round() {
    let tally = holds(0.15, |scene| {
        (scene.polling.per_round, scene.round_s) = (Some(1), 0.04);
        add(scene, Trouble::Listener);
    });
    assert_eq!(tally.alarmed(), 0.0);
}

#[test]
fn a_tag_whose_counter_restarts_after_each_sleep() {
    for round_s in [0.1, 1.0, 30.0] {
        holds(0.08, |scene| {
            scene.round_s = round_s;
            add(scene, Trouble::SleepingTags);
        });
    }
}

#[test]
fn one_late_stamp_miscounts_no_wrap() {
    // The last two are about half and nearly all of a 32-bit wrap.
    for late_s in [1e-6, 1e-3, 0.033, 0.06] {
        let tally = holds(0.06, |scene| {
            scene.events = vec![
                (0.1, 1, Event::LateStamp(late_s)),
                (15.0, 8, Event::LateStamp(late_s)),
            ];
        });
        assert!(
            tally.error_m(1.0) < 0.5 && tally.alarmed() == 0.0,
            "{late_s} s"
        );
    }
}

#[test]
fn an_exchange_that_is_complete_in_itself_gives_its_range() {
    for exchange in [Exchange::SecondReply, Exchange::DoubleSided] {
        for scene in halls(exchange, |scene| scene.start = None) {
            let estimate = solve(&scene.description, &scene.rounds(1)).unwrap();
            let truth = after(&scene, 1).positions();
            assert_eq!(estimate.links.len(), 8);
            for link in &estimate.links {
                let [a, b] = [&link.a, &link.b].map(|id| point(&truth[board_number(&scene, id)]));
                assert!(
                    (link.range_m.unwrap() - (a - b).norm()).abs() < 0.15,
                    "{link:?}"
                );
            }
        }
    }
}

#[test]
fn one_anchor_that_reads_short_moves_the_tag_no_further_than_it_can_go() {
    for (per_round, short_m) in [(None, 2.0), (None, 60.0), (Some(1), 5.0), (Some(1), 60.0)] {
        let tally = holds(0.15, |scene| {
            (scene.polling.per_round, scene.round_s) = (per_round, 0.04);
            scene.events = vec![
                (6.0, 1, Event::Misread(-short_m)),
                (6.4, 1, Event::Misread(0.0)),
            ];
        });
        assert!(tally.error_m(1.0) < 1.5, "{per_round:?}, {short_m} m short");
    }
}

#[test]
fn a_tag_that_leaves_and_returns_takes_a_fresh_fix() {
    for pass in PASSES {
        let (mut inside, mut all) = (Tally::default(), Tally::default());
        for seed in seeds(4) {
            let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
            (scene.reach_m, scene.round_s) = (26.0, 0.25);
            scene.add_mover("T", Motion::new(Style::LeavesAndReturns, 3.0, 3.0));
            let recording = Recording::of(&scene, 700);
            let estimates = recording.estimates(pass);
            for (estimate, truth) in estimates.iter().zip(&recording.truths).skip(20) {
                let [x, y, _] = truth.positions[8];
                if (0.0..20.0).contains(&x) && (0.0..14.0).contains(&y) {
                    inside.add(find(estimate, "T"), truth.positions[8]);
                }
            }
            all.merge(recording.tally(&estimates, 0));
        }
        inside.assert_good(&format!("{pass:?}"), 0.08);
        assert!(all.wrong() <= 0.001, "{pass:?}: {all}");
    }
}

#[test]
fn the_covariance_holds_the_lasting_errors_of_real_radios() {
    for pass in PASSES {
        // Each site has its own biases, so it takes many sites to judge them.
        let scenes = seeds(24).map(|seed| {
            let mut scene = Scene::hall(seed, 8, 2 + seed as usize % 2);
            scene.add_mover("T", [Motion::WALK, Motion::CART][seed as usize / 2 % 2]);
            scene.make_realistic(1.5);
            add(&mut scene, Trouble::PlaceBias);
            scene
        });
        let tally = follow(scenes, ROUNDS, pass);
        tally.assert_good(&format!("{pass:?}"), 0.15);
        assert!(
            (0.90..=0.99).contains(&tally.covered()),
            "{pass:?}: {tally}"
        );
    }
}

#[test]
fn crystals_that_are_trimmed_in_steps() {
    for seed in seeds(8) {
        let mut scene = Scene::room(seed, 8, 2 + seed as usize % 2);
        add(&mut scene, Trouble::TrimSteps);
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        let misses = misses(&estimate, &scene, &scene.run());
        let error_m = rms(misses.iter().map(|miss| miss.error_m));
        assert!(
            misses.len() == 8 && error_m < 0.1,
            "seed {seed}: {error_m} m"
        );
        assert!(
            !misses.iter().any(Miss::is_confidently_wrong),
            "seed {seed}"
        );
        assert_eq!(alarms(&estimate), [""; 0], "seed {seed}");
    }
    assert_eq!(
        holds(0.08, |scene| add(scene, Trouble::TrimSteps)).alarmed(),
        0.0
    );
}

#[test]
fn anchors_that_only_listen_are_tied_by_a_surveyed_tag_that_blinks() {
    for trouble in [Trouble::WiredClocks, Trouble::ListeningAnchors] {
        for pass in PASSES {
            let scenes = halls(Exchange::default(), |scene| add(scene, trouble));
            follow(scenes, ROUNDS, pass).assert_good(&format!("{trouble:?} {pass:?}"), 0.1);
        }
        let mut scene = Scene::hall(1, 6, 2);
        add(&mut scene, trouble);
        scene.add_board("pallet", [6.0, 9.0, 0.0]).role = Role::Blinker;
        let estimate = solve(&scene.description, &scene.rounds(100)).unwrap();
        let pallet = node(&estimate, "pallet");
        assert_eq!(pallet.status, Status::Located, "{trouble:?}");
        assert!((point(pallet.position.as_ref().unwrap()) - point(&[6.0, 9.0])).norm() < 0.1);
    }
}

#[test]
fn ranges_mix_with_stamps() {
    for pass in PASSES {
        // Only the stamps can place the two anchors that are not surveyed.
        let scenes = halls(Exchange::default(), |scene| {
            (scene.schedule, scene.boards[8].role) = (Schedule::Broadcast, Role::Ranger);
            scene.add_mover("U", Motion::CART);
            for board in &scene.boards[6..8] {
                scene.description.nodes.remove(&board.id);
            }
        });
        follow(scenes, ROUNDS, pass).assert_good(&format!("{pass:?}"), 0.08);
    }
}

#[test]
fn still_nodes_are_placed_by_ranges_alone_and_have_no_clock() {
    for seed in seeds(8) {
        let mut scene = Scene::room(seed, 8, 2 + seed as usize % 2);
        (scene.schedule, scene.polling.exchange) = (Schedule::Polling, Exchange::Range);
        scene.polling.anchor_links = true;
        let estimate = solve(&scene.description, &scene.rounds(40)).unwrap();
        let misses = misses(&estimate, &scene, &scene.run());
        assert!(
            misses.len() == 8 && misses.iter().all(|m| m.error_m < 0.15),
            "seed {seed}"
        );
        assert!(estimate.nodes.iter().all(|node| node.clock.is_none()));
    }
}

#[test]
fn positions_stored_in_the_boards_count_as_surveyed() {
    for pass in PASSES {
        let scenes = halls(Exchange::Range, Scene::store_positions);
        follow(scenes, ROUNDS, pass).assert_good(&format!("{pass:?}"), 0.06);
    }
}

#[test]
fn a_stored_position_is_checked_and_the_description_overrules_it() {
    for mut scene in halls(Exchange::Range, Scene::store_positions) {
        scene.boards[2].stored_position.as_mut().unwrap()[0] += 3.0;
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        assert!(
            warns(&estimate, WarningCode::AnchorMismatch),
            "seed {}",
            scene.seed
        );
        scene.survey(2);
        let estimate = solve(&scene.description, &scene.rounds(ROUNDS)).unwrap();
        assert_eq!(alarms(&estimate), [""; 0], "seed {}", scene.seed);
    }
}
