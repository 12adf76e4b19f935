//! Bulk ingest, and what a million stored rounds cost.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use chronoloc_tests::{Client, Room, Service, jsonl};

use crate::{latency, measure::memory_mb};

const ROUNDS: usize = 1_000_000;
/// Rounds are made ready this many at a time, so that making them is not timed.
const STAGE_ROUNDS: usize = 100_000;
const REQUEST_ROUNDS: usize = 2000;
const RECEPTIONS: usize = 8 * 7;
const TIME_ALLOWED: Duration = Duration::from_secs(90);

pub fn run() {
    let (mut service, mut room) = (Service::start(&[]), Room::new(1, 8));
    service.put("/v1/networks/lab", Room::description()).ok();
    service.upload("lab", &room.rounds(50)).ok();
    start_up("50 rounds", &mut service, &mut room);

    let (start, mut rates) = (Instant::now(), Vec::new());
    while rates.len() * STAGE_ROUNDS < ROUNDS && start.elapsed() < TIME_ALLOWED {
        rates.push(stage(&service, &mut room).round());
    }
    let stored = service.latest("lab").last_round;
    println!(
        "  durable rounds a second, for each {STAGE_ROUNDS} (JSON Lines, 2 connections): {rates:?}"
    );
    println!(
        "  service memory in bulk: {:.0} MB at most",
        memory_mb(&service.process, "VmHWM")
    );
    service.stop();
    let bytes = service.database().metadata().unwrap().len() as f64;
    let estimate = service.sql("SELECT printf('%.0f', avg(length(body))) FROM estimates");
    let each = bytes / (stored as usize * RECEPTIONS) as f64;
    println!(
        "  on disk: {each:.2} bytes a reception, indexes included; {estimate} bytes a stored estimate"
    );

    let case = format!("{stored} rounds");
    start_up(&case, &mut service, &mut room);
    latency::report(&case, &service, &mut room);
    println!(
        "  service memory with {case}: {:.1} MB at most",
        memory_mb(&service.process, "VmHWM")
    );
}

/// Rounds a second, while the live estimator also works on them.
fn stage(service: &Service, room: &mut Room) -> f64 {
    let bodies = (0..STAGE_ROUNDS / REQUEST_ROUNDS).map(|_| jsonl(&room.rounds(REQUEST_ROUNDS)));
    let bodies = Mutex::new(bodies.collect::<Vec<_>>().into_iter());
    let next = || bodies.lock().unwrap().next();
    let start = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                let client = Client::new(service.address);
                while let Some(body) = next() {
                    let reply = client.send(
                        "POST",
                        "/v1/networks/lab/rounds",
                        "application/x-ndjson",
                        body,
                    );
                    assert_eq!(reply.json()["stored"], REQUEST_ROUNDS);
                }
            });
        }
    });
    STAGE_ROUNDS as f64 / start.elapsed().as_secs_f64()
}

fn start_up(case: &str, service: &mut Service, room: &mut Room) {
    let start = Instant::now();
    service.restart(&[]);
    service.latest("lab");
    let served = start.elapsed();
    service.upload("lab", &room.rounds(1)).ok();
    service.latest("lab");
    println!(
        "  start with {case}: latest estimate in {served:.0?}, a new one in {:.0?}",
        start.elapsed()
    );
}
