//! The real bridge, on pseudo-terminals.

use std::{collections::BTreeSet, fs};

use chronoloc_api::{Round, read_rounds};
use chronoloc_bridge::VirtualBoard;
use chronoloc_simulator::print_lines;
use chronoloc_tests::{
    Client, Gateway, PATIENCE, Process, Room, Service, bridge, jsonl, tiny_round, wait_for,
    wait_until,
};
use rustix::process::Signal;
use serde_json::Value;

/// A bridge in the service's folder that feeds `lab`.
pub fn start(service: &Service, flags: &str) -> Process {
    start_with(service, flags, &[])
}

/// The same, with these variables set.
pub fn start_with(service: &Service, flags: &str, variables: &[(&str, &str)]) -> Process {
    let mut command = bridge();
    command.envs(variables.iter().copied());
    command.current_dir(&service.folder).env(
        "CHRONOLOC_BRIDGE_SERVICE",
        format!("http://{}", service.address),
    );
    Process::start(
        command
            .args(["run", "--network", "lab", "--spool", "spool"])
            .args(flags.split(' ')),
    )
}

pub fn plug_in(service: &Service, name: &str) -> VirtualBoard {
    VirtualBoard::open_at(service.folder.path().join(name)).unwrap()
}

pub fn health_when(client: &Client, test: impl Fn(&Value) -> bool) -> Value {
    wait_for("the bridge's health", || {
        Some(client.get("/v1/networks/lab/bridges").json()["bridges"][0]["health"].clone())
            .filter(&test)
    })
}

pub fn numbers(rounds: &[Round]) -> Vec<u64> {
    rounds
        .iter()
        .map(|round| round.messages[0].tx.unwrap())
        .collect()
}

pub fn print(board: &VirtualBoard, numbers: std::ops::Range<u64>) {
    board
        .write(
            &jsonl(
                &numbers
                    .map(|number| tiny_round("A", "B", number))
                    .collect::<Vec<_>>(),
            ),
            PATIENCE,
        )
        .unwrap();
}

#[test]
fn it_waits_for_its_port_and_survives_unplugging() {
    let service = Service::start(&[]);
    let mut process = start(&service, "--port board");
    process.wait_for_line("board is not there; waiting");
    for plugged in 1..=3 {
        let board = plug_in(&service, "board");
        board.write(b"junk\n", PATIENCE).unwrap();
        print(&board, plugged..plugged + 1);
        wait_until("the round", || service.round_count("lab") == plugged);
        assert_eq!(board.take_received().unwrap(), b"");
    }
    let health = health_when(&service, |health| {
        health["rounds"] == 3 && health["ports"][0]["state"] == "waiting"
    });
    assert_eq!(
        (&health["ports"][0]["connections"], &health["bad_frames"]),
        (&3.into(), &3.into())
    );
    assert_eq!(health["nodes"], serde_json::json!(["A", "B"]));
    process.wait_for_line("2 nodes, 3 bad frames, backlog 0");
}

#[test]
fn a_sniffer_in_text_mode_is_sent_b_and_nothing_else() {
    let service = Service::start(&[]);
    let (board, _process) = (plug_in(&service, "board"), start(&service, "--port board"));
    board
        .write(
            b"CONFIG\t: Mode is Sniffer\r\nFrom 02 to ff @0000001000: 30010010000000\r\n",
            PATIENCE,
        )
        .unwrap();
    let received = wait_for("a command", || {
        Some(board.take_received().unwrap()).filter(|bytes| !bytes.is_empty())
    });
    wait_until("the round", || service.round_count("lab") == 1);
    assert_eq!([received, board.take_received().unwrap()].concat(), b"b");
}

/// The stamp of every reception.
fn receptions(rounds: Vec<Round>) -> BTreeSet<u64> {
    let messages = rounds.into_iter().flat_map(|round| round.messages);
    messages.flat_map(|m| m.receptions).map(|r| r.rx).collect()
}

#[test]
fn ports_are_joined_without_a_silent_one_and_a_recording_gives_the_same_rounds() {
    let (service, mut room) = (Service::start(&[]), Room::new(1, 5));
    service.put("/v1/networks/lab", Room::description()).ok();
    let boards = ["A", "B", "C", "D", "E", "silent"].map(|name| plug_in(&service, name));
    let mut process = start(
        &service,
        "--port A B C D E --port silent --record bytes.rec",
    );
    health_when(&service, |health| {
        (0..6).all(|port| health["ports"][port]["connections"] == 1)
    });
    for (number, round) in (0..).zip(room.rounds(15)) {
        for line in print_lines(&round, 5 * number).split_inclusive('\n') {
            boards[usize::from(line.as_bytes()[3] - b'A')]
                .write(line.as_bytes(), PATIENCE)
                .unwrap();
        }
        boards
            .iter()
            .for_each(|board| board.wait_until_read(PATIENCE).unwrap());
    }
    health_when(&service, |health| health["ports"][4]["frames"] == 75);
    // A bridge that is stopping has only two seconds to deliver.
    wait_until("the rounds", || {
        receptions(service.rounds("lab")).len() == 15 * 20
    });
    process.signal(Signal::TERM);
    assert!(process.wait().success());
    room.assert_shape(
        &service
            .post("/v1/networks/lab/estimates", serde_json::json!({}))
            .estimate(),
    );

    let decode = bridge()
        .args(["decode", "bytes.rec"])
        .current_dir(&service.folder)
        .output()
        .unwrap();
    let stored = receptions(service.rounds("lab"));
    assert_eq!(receptions(read_rounds(&decode.stdout).unwrap()), stored);

    let other = Service::start(&[]);
    let mut replay = Process::start(
        bridge()
            .args(["replay", "--link", "port"])
            .arg(service.folder.path().join("bytes.rec"))
            .current_dir(&other.folder),
    );
    replay.wait_for_line("--port port-6");
    let _process = start(&other, "--port port port-2 port-3 port-4 port-5 port-6");
    assert!(replay.wait().success());
    wait_until("the replayed rounds", || {
        other.round_count("lab") > 0 && receptions(other.rounds("lab")) == stored
    });
}

#[test]
fn a_refused_round_is_set_aside_and_blocks_nothing() {
    let service = Service::start(&["--max-body", "4KiB"]);
    let board = plug_in(&service, "board");
    let mut process = start(&service, "--port board");
    let mut large = tiny_round("A", "B", 999);
    large.messages = vec![large.messages[0].clone(); 100];
    print(&board, 0..30);
    board.write(&jsonl(&[large]), PATIENCE).unwrap();
    print(&board, 30..60);
    process.wait_for_line("1 are set aside in spool/refused.jsonl");
    health_when(&service, |health| {
        health["refused_rounds"] == 1 && health["rounds"] == 61 && health["backlog_rounds"] == 0
    });
    assert!(numbers(&service.rounds("lab")).into_iter().eq(0..60));
    assert_eq!(
        numbers(
            &read_rounds(&fs::read(service.folder.path().join("spool/refused.jsonl")).unwrap())
                .unwrap()
        ),
        [999]
    );
}

#[test]
fn a_wrong_token_loses_nothing_and_is_not_logged() {
    let service = Service::start(&["--token", "right-secret"]);
    let board = plug_in(&service, "board");
    let mut process = start(&service, "--port board --token wrong-secret");
    print(&board, 0..5);
    process.wait_for_line("backlog 5");
    process.signal(Signal::TERM);
    assert!(process.wait().success());
    assert!(process.output().contains("wants its token") && !process.output().contains("secret"));

    // The flag wins over the file's network, and the file gives the rest.
    fs::write(service.folder.path().join("token"), "right-secret\n").unwrap();
    fs::write(
        service.folder.path().join("bridge.toml"),
        "port = ['board']\ntoken_file = 'token'\nnetwork = 'other'",
    )
    .unwrap();
    let _process = start(&service, "--config bridge.toml");
    print(&board, 5..6);
    wait_until("the rounds", || {
        service.bearing("right-secret").round_count("lab") == 6
    });
}

#[test]
fn the_spools_of_past_releases_are_delivered() {
    for release in crate::releases_with("spool") {
        let service = Service::start(&[]);
        let spool = service.folder.path().join("spool");
        fs::create_dir(&spool).unwrap();
        for file in fs::read_dir(release.join("spool"))
            .unwrap()
            .map(Result::unwrap)
        {
            fs::copy(file.path(), spool.join(file.file_name())).unwrap();
        }
        let rounds = read_rounds(&fs::read(release.join("rounds.jsonl")).unwrap()).unwrap();
        let _gateway = Gateway::start(service.address, "jsonl", &spool);
        wait_until("the spool", || {
            service.round_count("lab") == rounds.len() as u64
        });
        // The bridge dated the rounds that had no time.
        let messages = |rounds: Vec<Round>| {
            rounds
                .into_iter()
                .map(|round| round.messages)
                .collect::<Vec<_>>()
        };
        assert_eq!(messages(service.rounds("lab")), messages(rounds));
        let decode = bridge()
            .arg("decode")
            .arg(release.join("recording.rec"))
            .output()
            .unwrap();
        assert_eq!(read_rounds(&decode.stdout).unwrap(), service.rounds("lab"));
    }
}

#[test]
fn wrong_settings_and_unusable_captures_are_named() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("pans.log"), "dwm> lec\r\n").unwrap();
    for (arguments, code, words) in [
        ("run --spool spool", 2, "--port"),
        (
            "run --port board --spool spool --service gateway:8080",
            2,
            "http://",
        ),
        (
            "run --port board --spool pans.log",
            1,
            "cannot use pans.log",
        ),
        ("decode pans.log", 1, "answers, but prints no ranges"),
        ("decode pans.log --rate-hz 0", 2, "from 0.001"),
        ("run --port board --spool spool --peers 0", 2, "--peers"),
        (
            "run --port board --spool spool --board-id a,b",
            2,
            "--board-id",
        ),
        ("replay missing.bin", 1, "cannot read missing.bin"),
    ] {
        let output = bridge()
            .args(arguments.split(' '))
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(
            output.status.code() == Some(code)
                && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
}
