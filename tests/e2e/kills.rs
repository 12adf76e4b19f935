//! SIGKILL to both programs during ingest.
//!
//! `CHRONOLOC_KILLS=100` kills the service that many times, and the bridge a fifth as often.

use std::{
    collections::BTreeSet,
    path::Path,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{sleep, spawn},
    time::Duration,
};

use chronoloc_api::Round;
use chronoloc_bridge::VirtualBoard;
use chronoloc_tests::{Client, Gateway, PATIENCE, Service, jsonl, tiny_round, wait_until};

/// A round that tells when all before it have come through.
const LAST: u64 = 1 << 30;

fn round(number: u64) -> Round {
    let mut round = tiny_round("A", "B", number);
    round.time = jiff::Timestamp::from_millisecond(1_800_000_000_000 + number as i64).ok();
    round
}

/// The numbers of the stored rounds, each of which must be whole and there once.
fn stored(client: &Client, network: &str) -> BTreeSet<u64> {
    let mut numbers = BTreeSet::new();
    for stored in client.rounds(network) {
        let number = stored.messages[0].tx.unwrap();
        assert_eq!(stored.messages, round(number).messages);
        assert!(numbers.insert(number), "round {number} is stored twice");
    }
    assert_eq!(numbers.len() as u64, client.round_count(network));
    numbers
}

/// Writes a last round to the port, and gives all that was stored before it.
fn drained(client: &Client, gateway: &Gateway) -> BTreeSet<u64> {
    gateway.wait_until_listening(client);
    gateway.print(&[b"\n", &jsonl(&[round(LAST)])[..]].concat());
    wait_until("the spool to drain", || {
        let newest = client
            .get("/v1/networks/lab/rounds?order=desc&limit=1")
            .json();
        newest["rounds"][0]["messages"][0]["tx"] == LAST
    });
    let mut numbers = stored(client, "lab");
    numbers.remove(&LAST);
    numbers
}

/// What a spool holds, found by draining a copy of it into a service of its own.
fn spooled(spool: &Path) -> BTreeSet<u64> {
    let service = Service::start(&[]);
    let copy = service.folder.path().join("spool");
    assert!(
        Command::new("cp")
            .arg("-R")
            .args([spool, &copy])
            .status()
            .unwrap()
            .success()
    );
    drained(&service, &Gateway::start(service.address, "jsonl", &copy))
}

/// Prints rounds as a board would, and returns how many.
fn print_rounds(board: Arc<VirtualBoard>, is_done: Arc<AtomicBool>) -> u64 {
    let numbers = (0..).take_while(|_| !is_done.load(Relaxed));
    let printed = numbers.inspect(|&number| {
        board.write(&jsonl(&[round(number)]), PATIENCE).unwrap();
        sleep(Duration::from_millis(2));
    });
    printed.count() as u64
}

/// Posts requests of ten rounds without pause or retry, and returns the rounds acknowledged.
fn post_rounds(client: Client, is_done: Arc<AtomicBool>) -> BTreeSet<u64> {
    let mut acknowledged = BTreeSet::new();
    for first in (0..).step_by(10).take_while(|_| !is_done.load(Relaxed)) {
        let body = jsonl(&(first..first + 10).map(round).collect::<Vec<_>>());
        match client.try_send("POST", "/v1/networks/direct/rounds", "", &body) {
            Ok(reply) => {
                assert_eq!(reply.json()["stored"], 10);
                acknowledged.extend(first..first + 10);
            }
            Err(_) => sleep(Duration::from_millis(5)),
        }
    }
    acknowledged
}

fn kills() -> usize {
    std::env::var("CHRONOLOC_KILLS").map_or(10, |kills| kills.parse().unwrap())
}

#[test]
fn every_acknowledged_request_is_stored_whole_and_once() {
    let mut service = Service::start_on_a_lasting_port();
    let is_done = Arc::new(AtomicBool::new(false));
    let (client, flag) = (Client::new(service.address), is_done.clone());
    let poster = spawn(move || post_rounds(client, flag));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..kills() {
        let before = service.round_count("direct");
        wait_until("ingest", || service.round_count("direct") > before);
        sleep(Duration::from_micros(rng.u64(..30_000)));
        service.restart(&[]);
    }
    is_done.store(true, Relaxed);
    let acknowledged = poster.join().unwrap();
    let stored = stored(&service, "direct");
    assert!(!acknowledged.is_empty() && acknowledged.is_subset(&stored));
    let next_in_request = |number: &u64| number / 10 * 10 + (number + 1) % 10;
    assert!(
        stored
            .iter()
            .all(|number| stored.contains(&next_in_request(number)))
    );
    service.stop();
    service.assert_sound();
    println!(
        "{} kills: {} rounds acknowledged, {} stored",
        kills(),
        acknowledged.len(),
        stored.len()
    );
}

#[test]
fn every_spooled_round_is_stored_exactly_once() {
    let kills = kills();
    let mut service = Service::start_on_a_lasting_port();
    let spool = service.folder.path().join("spool");
    let mut gateway = Gateway::start(service.address, "jsonl", &spool);
    gateway.wait_until_listening(&service);
    let is_done = Arc::new(AtomicBool::new(false));
    let (board, flag) = (gateway.board.clone(), is_done.clone());
    let printer = spawn(move || print_rounds(board, flag));

    let (mut rng, mut in_spools) = (fastrand::Rng::with_seed(1), BTreeSet::new());
    for kill in 1..=kills {
        let before = service.round_count("lab");
        wait_until("the bridge to deliver", || {
            service.round_count("lab") > before
        });
        sleep(Duration::from_micros(rng.u64(..30_000)));
        service.process.kill();
        if kill % 5 == 0 {
            // With the service down, so that the spool holds rounds that are nowhere else.
            sleep(Duration::from_millis(rng.u64(100..300)));
            gateway.process.kill();
            in_spools.extend(spooled(&spool));
            gateway.restart();
        }
        service.restart(&[]);
    }
    is_done.store(true, Relaxed);
    let printed = printer.join().unwrap();

    let bridged = drained(&service, &gateway);
    assert!(!in_spools.is_empty() && in_spools.is_subset(&bridged));
    // Only what was on the wire or in a bridge's memory when it was killed may be missing.
    let gaps = (0..printed)
        .filter(|n| !bridged.contains(n) && (*n == 0 || bridged.contains(&(n - 1))))
        .count();
    assert!(gaps <= kills / 5, "{gaps} gaps");
    service.stop();
    service.assert_sound();
    println!(
        "{kills} kills: {} spooled rounds kept; {} of {printed} printed rounds stored, with {gaps} gaps",
        in_spools.len(),
        bridged.len()
    );
}
