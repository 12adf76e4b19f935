//! From sending a round to reading its estimate on the WebSocket.

use std::{
    os::unix::fs::FileExt,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use chronoloc_tests::{Client, Room, Service, jsonl};
use serde_json::json;

use crate::measure::{Sample, memory_mb};

const ROUNDS: usize = 1500;
/// Between rounds, so that each finds the service idle, as at a real rate.
const PAUSE: Duration = Duration::from_millis(2);

pub fn run() {
    let (service, mut room) = (Service::start(&[]), Room::new(1, 8));
    service.put("/v1/networks/lab", Room::description()).ok();
    report("a new database", &service, &mut room);
    println!(
        "  service memory with one network: {:.1} MB at most",
        memory_mb(&service.process, "VmHWM")
    );

    let mut long = Room::new(2, 8);
    (0..4).for_each(|_| drop(service.upload("long", &long.rounds(5000)).ok()));
    service.latest("long");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            let (client, is_done) = (Client::new(service.address), &is_done);
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    client.post("/v1/networks/long/estimates", json!({})).ok();
                }
            });
        }
        report("two batch jobs running", &service, &mut room);
        is_done.store(true, Ordering::Relaxed);
    });
}

/// Measures network `lab`, which `room` has fed so far.
pub fn report(case: &str, service: &Service, room: &mut Room) {
    service.upload("lab", &room.rounds(50)).ok();
    let count = service.latest("lab").last_round;
    let mut stream = service.stream("lab", "").unwrap();
    stream.estimate_at(count);
    let timed = room.rounds(ROUNDS).into_iter().map(|round| {
        let body = jsonl(&[round]);
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        service
            .send("POST", "/v1/networks/lab/rounds", "application/json", body)
            .ok();
        while !stream.0.read().unwrap().is_text() {}
        start.elapsed()
    });
    let (whole, sync): (Sample, _) = (timed.collect(), disk_sync(300));
    let beyond_ms = whole.quantile_ms(0.99) - sync.quantile_ms(0.5);
    println!("  round to estimate, {case}: {whole}");
    println!("    the disk's sync alone: {sync}; our p99 less its median: {beyond_ms:.2} ms");
}

/// Writing as much as one commit does, and syncing it.
pub fn disk_sync(count: usize) -> Sample {
    let file = tempfile::tempfile().unwrap();
    let timed = (0..count).map(|_| {
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        file.write_all_at(&[1; 3 * 4096], 0)
            .and_then(|()| file.sync_all())
            .unwrap();
        start.elapsed()
    });
    timed.collect()
}
