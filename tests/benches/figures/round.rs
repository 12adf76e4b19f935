//! The cost of one round in the estimator, and the bridge's memory.

use std::{hint::black_box, time::Instant};

use chronoloc_estimator::Tracker;
use chronoloc_simulator::{Role, Scene};
use chronoloc_tests::{Gateway, Room, Service, jsonl, wait_until};

use crate::measure::{Sample, memory_mb};

const DAY_ROUNDS: usize = 864_000;
const TIMED_ROUNDS: usize = 1000;

pub fn run() {
    let room = Scene::room(1, 8, 3);
    let mut realistic = room.clone();
    realistic.make_realistic(1.5);
    time("8 nodes after a second", &room, 10);
    time("8 nodes after a day", &room, DAY_ROUNDS);
    time("8 realistic nodes after a minute", &realistic, 600);
    for (role, name) in [
        (Role::Blinker, "blink"),
        (Role::Listener, "listen"),
        (Role::Full, "send and listen to all"),
    ] {
        let mut scene = Scene::room(1, 32, 3);
        (0..32).for_each(|board| scene.survey(board));
        (0..100).for_each(|tag| scene.add_tag(&format!("T{tag}"), role));
        time(
            &format!("32 anchors and 100 moving tags that {name}"),
            &scene,
            20,
        );
    }
}

/// A push and an estimate for each round, once `before` have gone by.
fn time(case: &str, scene: &Scene, before: usize) {
    let (mut tracker, mut rounds) = (Tracker::new(&scene.description).unwrap(), scene.run());
    for (done, round) in rounds.by_ref().take(before).enumerate() {
        tracker.push(&round).unwrap();
        if done % 1000 == 0 || before - done < 1000 {
            tracker.estimate();
        }
    }
    let timed = rounds.take(TIMED_ROUNDS).map(|round| {
        let start = Instant::now();
        tracker.push(&round).unwrap();
        black_box(tracker.estimate());
        start.elapsed()
    });
    let sample: Sample = timed.collect();
    println!("  {case}: mean {:.3} ms, {sample}", sample.mean_ms());
}

pub fn bridge() {
    let service = Service::start(&[]);
    let gateway = Gateway::start(
        service.address,
        "jsonl",
        &service.folder.path().join("spool"),
    );
    gateway.wait_until_listening(&service);
    gateway.print(&jsonl(&Room::new(1, 8).rounds(3000)));
    wait_until("the rounds", || service.round_count("lab") == 3000);
    println!(
        "  bridge memory after 3000 rounds: {:.1} MB at most",
        memory_mb(&gateway.process, "VmHWM")
    );
}
