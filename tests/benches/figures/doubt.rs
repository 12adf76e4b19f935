//! Whether any live round waits for a search: sites in doubt, replayed a round at a time.

use std::{
    fs,
    path::Path,
    time::{Duration, Instant},
};

use chronoloc_api::{Network, Round, read_network, read_rounds};
use chronoloc_simulator::Scene;
use chronoloc_tests::{Service, jsonl};

use crate::{
    latency::disk_sync,
    measure::{Sample, last_round},
};

/// Between rounds, so that each finds the service idle but for its searches.
const PAUSE: Duration = Duration::from_millis(10);
const RECORDINGS: [(&str, &str); 3] = [
    ("ctu-hall", "heights.toml"),
    ("trento-plant", "calibrated.toml"),
    ("nesl-room", "free.toml"),
];

pub fn run() {
    // No service can be steadier than its disk.
    let syncs = disk_sync(900);
    let (median_ms, second_ms) = (syncs.quantile_ms(0.5), syncs.slowest_ms(2));
    println!("  900 syncs alone: median {median_ms:.2} ms, second slowest {second_ms:.2} ms");
    let recordings = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/recordings");
    for (name, description) in RECORDINGS {
        let read = |file| fs::read(recordings.join(name).join(file));
        match (read(description), read("rounds.jsonl")) {
            (Ok(network), Ok(rounds)) => {
                replay(
                    name,
                    &read_network(&network).unwrap(),
                    &read_rounds(&rounds).unwrap(),
                );
            }
            _ => println!("  {name}: not measured, for it is not in ../shared/recordings"),
        }
    }
    let (flat, walk) = (Scene::flat(1, 25), Scene::walk(1, 8, 2));
    replay(
        "a simulated flat site with blocked links",
        &flat.description,
        &flat.rounds(200),
    );
    replay(
        "a simulated survey by walking",
        &walk.description,
        &walk.rounds(900),
    );
}

fn replay(case: &str, network: &Network, rounds: &[Round]) {
    let service = Service::start(&[]);
    service
        .put("/v1/networks/site", serde_json::to_value(network).unwrap())
        .ok();
    let (mut stream, mut stored, mut delays) = (service.stream("site", "").unwrap(), 0, Vec::new());
    for round in rounds.chunks(1) {
        let body = jsonl(round);
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        let reply = service.send("POST", "/v1/networks/site/rounds", "application/json", body);
        if reply.ok().json()["stored"] == 1 {
            stored += 1;
            while last_round(&stream.0.read().unwrap()) < Some(stored) {}
            delays.push(start.elapsed());
        }
    }
    let delays: Sample = delays.into_iter().collect();
    let (median_ms, second_ms) = (delays.quantile_ms(0.5), delays.slowest_ms(2));
    println!(
        "  {case}, {stored} rounds: median {median_ms:.2} ms, second slowest {second_ms:.2} ms, {:.1} times; slowest {:.2} ms",
        second_ms / median_ms,
        delays.slowest_ms(1)
    );
}
