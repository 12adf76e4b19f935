//! The whole path: board bytes in at a serial port, and positions out of the WebSocket.

use std::{collections::BTreeMap, fs, io::Write};

use chronoloc_api::NodeId;
use chronoloc_tests::{Gateway, Room, Service, jsonl, positions, wait_until};
use serde_json::{Value, json};

/// Plays `bytes` to a bridge, and checks the stream against `truth`, before and after a restart.
fn play(
    format: &str,
    bytes: &[u8],
    description: Value,
    truth: &BTreeMap<NodeId, Vec<f64>>,
    within_m: f64,
) {
    let mut service = Service::start(&[]);
    service.put("/v1/networks/lab", description).ok();
    let mut stream = service.stream("lab", "").unwrap();
    let mut gateway = Gateway::start(
        service.address,
        format,
        &service.folder.path().join("spool"),
    );
    gateway.wait_until_listening(&service);
    gateway.terminal.board.write_all(bytes).unwrap();

    // Two reports with the same count and no backlog mean that all of it has come through.
    let mut earlier = Value::Null;
    wait_until("the bridge to finish", || {
        let now = service.get("/v1/networks/lab/bridges").json()["bridges"][0]["health"].take();
        let is_steady =
            now["uptime_s"] != earlier["uptime_s"] && now["rounds"] == earlier["rounds"];
        earlier = now;
        is_steady && earlier["rounds"] != 0 && earlier["backlog_rounds"] == 0
    });
    let rounds = service.rounds("lab");
    let estimate = stream.estimate_at(rounds.len() as u64);
    positions::assert_shape(&estimate, truth, within_m);

    drop(gateway);
    service.stop();
    service.restart(&[]);
    assert!(service.rounds("lab") == rounds);
    assert_eq!(service.stream("lab", "").unwrap().estimate(), estimate);
}

#[test]
fn simulated_boards() {
    let mut room = Room::new(1, 8);
    let bytes = [
        jsonl(&room.rounds(20)),
        b"\xff\x00junk\n".into(),
        jsonl(&room.rounds(20)),
    ]
    .concat();
    play("jsonl", &bytes, Room::description(), &room.truth, 0.1);
}

#[test]
#[ignore = "needs ../shared"]
fn a_real_bitcraze_capture() {
    let read = |name| {
        fs::read(crate::repository("../shared/recordings/bitcraze-square").join(name)).unwrap()
    };
    let mut truth: Value = serde_json::from_slice(&read("truth.json")).unwrap();
    let truth = serde_json::from_value(truth["positions"].take()).unwrap();
    // The firmware's own ranges are up to 0.26 m short of the survey.
    play(
        "bitcraze",
        &read("sniffer.bin"),
        json!({"dimensions": 2, "antenna_delay_ns": 0}),
        &truth,
        0.35,
    );
}
