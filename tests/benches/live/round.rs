//! The cost of one round in the estimator, and the bridge's memory.

use std::{hint::black_box, io::Write, time::Instant};

use chronoloc_estimator::Tracker;
use chronoloc_tests::{Gateway, Room, Service, jsonl, wait_until};

use crate::measure::{Sample, memory_mb};

const DAY_ROUNDS: usize = 864_000;
const TIMED_ROUNDS: usize = 1000;

pub fn run() {
    let mut room = Room::new(1, 8);
    let mut tracker = Tracker::new(&serde_json::from_value(Room::description()).unwrap()).unwrap();
    for (case, before) in [("a second", 10), ("a day", DAY_ROUNDS)] {
        for done in 0..before {
            tracker.push(&room.rounds(1)[0]).unwrap();
            if done % 1000 == 0 {
                tracker.estimate();
            }
        }
        let timed = room.rounds(TIMED_ROUNDS).into_iter().map(|round| {
            let start = Instant::now();
            tracker.push(&round).unwrap();
            black_box(tracker.estimate());
            start.elapsed()
        });
        let sample: Sample = timed.collect();
        println!(
            "  8 nodes after {case}: mean {:.3} ms, {sample}",
            sample.mean_ms()
        );
    }
}

pub fn bridge() {
    let service = Service::start(&[]);
    let mut gateway = Gateway::start(
        service.address,
        "jsonl",
        &service.folder.path().join("spool"),
    );
    gateway.wait_until_listening(&service);
    gateway
        .terminal
        .board
        .write_all(&jsonl(&Room::new(1, 8).rounds(3000)))
        .unwrap();
    wait_until("the rounds", || service.round_count("lab") == 3000);
    println!(
        "  bridge memory after 3000 rounds: {:.1} MB at most",
        memory_mb(&gateway.process, "VmHWM")
    );
}
