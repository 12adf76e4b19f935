//! Boards with stock firmware, on pseudo-terminals: what the bridge sends them, and makes of them.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use chronoloc_api::{Range, Round};
use chronoloc_bridge::VirtualBoard;
use chronoloc_simulator::{Kit, Motion, PansShell, QorvoShell, Scene, ShellState, Style};
use chronoloc_tests::{PATIENCE, Service, positions, wait_until};

use crate::bridge::{health_when, plug_in, start};

/// The kit's record of a tag 2.5 m from its first anchor.
fn record(kit: Kit, number: u32) -> Vec<u8> {
    let range = Range::new(kit.tag_id(0), kit.anchor_id(0), 2.5);
    kit.print(&Round::of_ranges(None, vec![range]), number, 100)
}

/// The two ends of the first stored range.
fn first_link(service: &Service) -> String {
    wait_until("a round", || service.round_count("lab") > 0);
    let range = service.rounds("lab").remove(0).ranges.remove(0);
    assert_eq!(range.m, 2.5);
    format!("{} {}", range.a, range.b)
}

/// Lets `answer` play the board until it says that it streams.
fn converse(board: &VirtualBoard, mut answer: impl FnMut(&[u8]) -> (Vec<u8>, bool)) {
    wait_until("the stream to be started", || {
        let (bytes, is_streaming) = answer(&board.take_received().unwrap());
        board.write(&bytes, PATIENCE).unwrap();
        is_streaming
    });
}

#[test]
fn each_kit_goes_from_its_port_to_positions_on_the_stream() {
    for kit in Kit::ALL {
        // The tag is parked, so that a busy machine's delays cannot move it.
        let mut scene = Scene::hall(1, kit.most_anchors(), 2);
        scene.add_mover("tag", Motion::new(Style::Parked, 1.0, 1.0));
        scene.equip(kit).unwrap();
        if kit == Kit::Pans {
            scene.store_positions();
        }
        let service = Service::start(&[]);
        service
            .put(
                "/v1/networks/lab",
                serde_json::to_value(&scene.description).unwrap(),
            )
            .ok();
        let mut stream = service.stream("lab", "").unwrap();
        let (board, _bridge) = (plug_in(&service, "board"), start(&service, "--port board"));
        for (number, round) in (0..30).zip(scene.run()) {
            board
                .write(&kit.print(&round, number, 100), PATIENCE)
                .unwrap();
            board.wait_until_read(PATIENCE).unwrap();
        }
        positions::assert_near(&stream.estimate_at(30), &positions::of_scene(&scene), 0.1);
        health_when(&service, |health| {
            health["ports"][0]["format"] == kit.name()
        });
        assert_eq!(board.take_received().unwrap(), b"");
    }
}

#[test]
fn a_silent_pans_tag_is_started_from_each_state() {
    let play = |state| {
        let (service, mut shell, since) =
            (Service::start(&[]), PansShell::new(state), Instant::now());
        let board = plug_in(&service, "board");
        let _bridge = start(&service, "--port board --format pans --board-id cart");
        converse(&board, |bytes| {
            (
                shell.receive(bytes, since.elapsed()).unwrap(),
                shell.is_streaming(),
            )
        });
        board.write(&record(Kit::Pans, 0), PATIENCE).unwrap();
        assert_eq!(first_link(&service), "cart 0A90");
        shell
            .receive(&board.take_received().unwrap(), since.elapsed())
            .unwrap();
    };
    std::thread::scope(|scope| {
        for state in [
            ShellState::Reset,
            ShellState::Asleep,
            ShellState::Open,
            ShellState::Stopped,
        ] {
            scope.spawn(move || play(state));
        }
    });
}

#[test]
fn silent_qorvo_boards_are_started_as_initiator_and_responder() {
    let service = Service::start(&[]);
    let boards = ["first", "second"].map(|name| plug_in(&service, name));
    let _bridge = start(
        &service,
        "--port first second --format qorvo-cli --peers 1,7",
    );
    let commands = [
        "INITF -MULTI -ADDR=0 -PADDR=[1,7]",
        "RESPF -MULTI -ADDR=1 -PADDR=0",
    ];
    std::thread::scope(|scope| {
        for ((address, board), command) in (0..).zip(&boards).zip(commands) {
            let mut shell = QorvoShell::new(command, address);
            scope.spawn(move || {
                converse(board, |bytes| {
                    (shell.receive(bytes).unwrap(), shell.is_streaming())
                });
                let record = String::from_utf8(record(Kit::QorvoCli, 0)).unwrap();
                let record = record.replace("0x0001", &format!("0x000{}", 1 - address));
                board.write(record.as_bytes(), PATIENCE).unwrap();
            });
        }
    });
    assert!(["0x0000 0x0001", "0x0001 0x0000"].contains(&first_link(&service).as_str()));
}

#[test]
fn nothing_is_written_to_a_board_that_streams_is_not_named_or_is_another() {
    const PAUSE: Duration = Duration::from_millis(200);
    const BITCRAZE: &[u8] = b"SYSTEM\t: CPU-ID: 00\r\nCONFIG\t: Mode is TWR Anchor\r\n";
    let streaming = Kit::ALL.map(|kit| (format!(" --format {}", kit.name()), Some(kit), &b""[..]));
    let quiet = [
        ("", &b""[..]),
        ("", b"dwm> \r\n"),
        (" --format trek", b""),
        (" --format pans", BITCRAZE),
        (" --format qorvo-cli", BITCRAZE),
    ];
    let quiet = quiet.map(|(flags, banner)| (flags.to_owned(), None, banner));
    let play = |(flags, kit, banner): (String, Option<Kit>, &[u8])| {
        let service = Service::start(&[]);
        let board = plug_in(&service, "board");
        board.write(banner, PATIENCE).unwrap();
        let _bridge = start(&service, &format!("--port board{flags}"));
        // The bridge's own clock must pass its longest first wait, of 11 s.
        let has_listened = || {
            sleep(PAUSE);
            let bridges = service.get("/v1/networks/lab/bridges").json();
            bridges["bridges"][0]["health"]["uptime_s"].as_f64() > Some(13.0)
        };
        // A slow answer of the service must not make the board fall silent.
        std::thread::scope(|scope| {
            let waiting = scope.spawn(|| wait_until("the bridge to have listened", has_listened));
            for number in (0..).take_while(|_| !waiting.is_finished()) {
                let bytes = kit.map_or(Vec::new(), |kit| record(kit, number));
                board.write(&bytes, PATIENCE).unwrap();
                sleep(PAUSE);
            }
        });
        assert_eq!(board.take_received().unwrap(), b"", "{flags}");
        assert_eq!(service.round_count("lab") > 0, kit.is_some());
    };
    std::thread::scope(|scope| {
        for case in streaming.into_iter().chain(quiet) {
            scope.spawn(move || play(case));
        }
    });
}

#[test]
fn a_board_that_gives_no_ranges_gets_the_true_cause() {
    let service = Service::start(&[]);
    let outputs = [
        (
            "listener",
            "POS,0,0A90,1.00,2.00,0.10,95,x0D\r\n",
            "Plug in the tag",
        ),
        (
            "sniffer",
            "CONFIG\t: Mode is Sniffer\r\n",
            "hears no anchors",
        ),
        ("other", "Hello\r\n", "so the speed is right"),
        ("garbled", "\u{80}\u{fe}\0\u{f8}\n", "Check --baud"),
        ("mute", "", "--format pans"),
    ];
    let _boards = outputs.map(|(name, output, _)| {
        let board = plug_in(&service, name);
        board.write(output.as_bytes(), PATIENCE).unwrap();
        board
    });
    let _bridge = start(&service, "--port listener sniffer other garbled mute");
    let health = health_when(&service, |health| {
        (0..5).all(|port| health["ports"][port]["problem"].is_string())
    });
    for (port, (_, _, cause)) in outputs.into_iter().enumerate() {
        let problem = health["ports"][port]["problem"].as_str().unwrap();
        assert!(problem.contains(cause), "{problem}");
    }
}

#[test]
fn a_linktrack_is_found_at_its_own_speed() {
    for flags in ["--port board", "--port board --format linktrack"] {
        let service = Service::start(&[]);
        let (board, _bridge) = (plug_in(&service, "board"), start(&service, flags));
        wait_until("the speed", || {
            board
                .write(&[0xF8, 0x80, 0, 0xFE].repeat(8), PATIENCE)
                .unwrap();
            board.baud().unwrap() == 921_600
        });
        // A false start in the garbage may hold back the first frames.
        (0..200).for_each(|number| {
            board
                .write(&record(Kit::Linktrack, number), PATIENCE)
                .unwrap()
        });
        assert_eq!(first_link(&service), "T0 A0");
        assert_eq!(board.take_received().unwrap(), b"");
    }
}

#[test]
fn boards_that_print_no_id_are_named_by_their_ports() {
    let service = Service::start(&[]);
    let boards = ["first", "second"].map(|name| plug_in(&service, name));
    let _bridge = start(&service, "--port first second");
    for (board, kit) in boards.iter().zip([Kit::Pans, Kit::ArduinoDw1000]) {
        board.write(&record(kit, 0), PATIENCE).unwrap();
    }
    let health = health_when(&service, |health| health["rounds"] == 2);
    assert_eq!(
        health["nodes"],
        serde_json::json!(["0A90", "1781", "tag", "tag-2"])
    );
}
