//! The whole path: board bytes in at a serial port, and positions out of the WebSocket.

use std::{fs, process::Command};

use chronoloc_api::NodeId;
use chronoloc_simulator::{Role, Scene, Sniffer};
use chronoloc_tests::{
    Client, Gateway, Process, Room, Service, chronoloc,
    positions::{self, Positions},
    wait_until,
};
use serde_json::{Value, json};

/// Plays `bytes` to a bridge, and checks the stream against `truth`, before and after a restart.
fn play(format: &str, bytes: &[u8], description: Value, truth: &Positions, within_m: f64) {
    let mut service = Service::start(&[]);
    service.put("/v1/networks/lab", description).ok();
    let mut stream = service.stream("lab", "").unwrap();
    let gateway = Gateway::start(
        service.address,
        format,
        &service.folder.path().join("spool"),
    );
    gateway.wait_until_listening(&service);
    gateway.print(bytes);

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
    // On a busy machine the layout may still be an early one, until its search ends.
    let mut estimate = stream.estimate_at(rounds.len() as u64);
    while let Some(fault) = positions::shape_fault(&estimate, truth, within_m) {
        println!("{fault}");
        estimate = stream.estimate();
    }

    drop(gateway);
    service.stop();
    service.restart(&[]);
    assert!(service.rounds("lab") == rounds);
    // A search that ended after the last round may have revised its estimate, in the same axes.
    let restored = service.stream("lab", "").unwrap().estimate();
    assert_eq!(
        (restored.time, restored.last_round),
        (estimate.time, estimate.last_round)
    );
    let places = estimate
        .nodes
        .into_iter()
        .filter_map(|node| Some((node.id, node.position?)));
    positions::assert_near(&restored, &places.collect(), 0.5);
    positions::assert_shape(&restored, truth, within_m);
}

#[test]
fn simulated_boards() {
    let mut scene = Scene::room(1, 7, 3);
    (0..)
        .zip(&mut scene.boards)
        .for_each(|(number, board)| board.id = NodeId::from(number));
    scene.add_board("sniffer", [9.0, 9.0, 1.0]).role = Role::Listener;
    let mut sniffer = Sniffer::new("sniffer".parse().unwrap());
    let frames: Vec<_> = scene
        .rounds(40)
        .iter()
        .map(|round| sniffer.print(round))
        .collect();
    play(
        "bitcraze",
        &frames.join(&b"\xbc\xff\x00junk\n"[..]),
        Room::description(),
        &positions::of_scene(&scene),
        0.1,
    );
}

#[test]
fn the_demo_prints_estimates_and_addresses() {
    let mut demo = Process::start(chronoloc().args(["demo", "--listen", "127.0.0.1:0"]));
    let address = demo.wait_for_line("map      http://");
    demo.wait_for_line("At round");
    demo.wait_for_line(" of 12 nodes located");
    // The table is printed once, and on a busy machine that may be before the layout has settled.
    let client = Client::new(address.trim_end_matches('/').parse().unwrap());
    wait_until("the flip to be the only doubt", || {
        let reply = client.get("/v1/networks/demo/estimates/latest");
        reply
            .text
            .contains("A mirror image of shed fits the ranges as well")
            && positions::located(&reply.estimate()).len() == 11
    });
    demo.wait_for_line(" trolley (");
    let output = demo.output();
    let mut lines = output.lines().filter(|line| line.starts_with("round "));
    assert!(lines.all(|line| line.chars().count() <= 90), "{output}");
}

#[test]
#[ignore = "needs the firmware's image, and Unicorn for Python"]
fn twelve_emulated_copies_of_our_firmware() {
    let folder = tempfile::tempdir().unwrap();
    let emulated = Command::new("python3")
        .arg(crate::repository("firmware/emulator/room.py"))
        .args("--boards 12 --seconds 12 --faults --truth truth.json".split(' '))
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(
        emulated.status.success(),
        "{}",
        String::from_utf8_lossy(&emulated.stderr)
    );
    let truth = positions::of_file(&folder.path().join("truth.json"));
    assert_eq!(truth.len(), 12);
    play("lines", &emulated.stdout, json!({}), &truth, 0.1);
}

#[test]
#[ignore = "needs ../shared"]
fn a_real_bitcraze_capture() {
    let folder = crate::repository("../shared/recordings/bitcraze-square");
    // The firmware's own ranges are up to 0.26 m short of the survey.
    play(
        "bitcraze",
        &fs::read(folder.join("sniffer.bin")).unwrap(),
        json!({"dimensions": 2, "antenna_delay_ns": 0}),
        &positions::of_file(&folder.join("truth.json")),
        0.35,
    );
}
