//! `solve`, `check` and `simulate`, and the files for packages.

use std::{fs, process::Output};

use chronoloc_api::{Estimate, Round, read_network};
use chronoloc_tests::{Room, Service, chronoloc, jsonl, positions, tiny_round};
use tempfile::TempDir;

/// A folder that holds `rounds.jsonl` and `ideal.toml`.
pub fn recording(rounds: &[Round]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("rounds.jsonl"), jsonl(rounds)).unwrap();
    fs::write(
        folder.path().join("ideal.toml"),
        "antenna_delay_ns = 0\nlink_bias_m = 0",
    )
    .unwrap();
    folder
}

pub fn run(folder: &TempDir, arguments: &str) -> Output {
    chronoloc()
        .args(arguments.split(' '))
        .current_dir(folder)
        .output()
        .unwrap()
}

/// What a command prints. Away from a terminal it has nothing else to say.
pub fn printed(folder: &TempDir, arguments: &str) -> String {
    let output = run(folder, arguments);
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_table_and_the_json_give_the_same_right_positions() {
    let mut room = Room::new(1, 8);
    let folder = recording(&room.rounds(30));
    let json = printed(&folder, "solve rounds.jsonl --network ideal.toml --json");
    let estimate: Estimate = serde_json::from_str(&json).unwrap();
    room.assert_shape(&estimate);
    assert!(estimate.last_round == 30 && estimate.solver.seconds > 0.0);

    let table = printed(&folder, "solve rounds.jsonl --network ideal.toml");
    let rows = table
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    let rows = rows.filter(|row| row.len() == 8 && row[1] == "located");
    let shown = rows.map(|row| {
        (
            row[0].parse().unwrap(),
            row[2..5].iter().map(|x| x.parse().unwrap()).collect(),
        )
    });
    let shown: std::collections::BTreeMap<_, _> = shown.collect();
    assert_eq!(shown.len(), 8, "{table}");
    positions::assert_near(&estimate, &shown, 0.001);
}

#[test]
fn the_printed_delays_are_a_network_file() {
    let folder = recording(&Room::new(1, 10).rounds(30));
    let estimate: Estimate =
        serde_json::from_str(&printed(&folder, "solve rounds.jsonl --json")).unwrap();
    assert!(!printed(&folder, "solve rounds.jsonl").contains("antenna_delay_ns ="));
    let table = printed(&folder, "solve rounds.jsonl --details");
    let block = table
        .split("\n\n")
        .find(|block| block.starts_with('#'))
        .unwrap();
    let network = read_network(format!("{block}\ndimensions = 3").as_bytes()).unwrap();
    for node in estimate.nodes {
        let pasted = network.nodes[&node.id].antenna_delay_ns.unwrap();
        assert!((pasted - node.antenna_delay.unwrap().antenna_delay_ns).abs() < 0.001);
    }
}

#[test]
fn track_prints_what_the_stream_sends() {
    let rounds = Room::new(1, 6).rounds(15);
    let lines = printed(
        &recording(&rounds),
        "solve rounds.jsonl --network ideal.toml --track --json",
    );
    assert_eq!(lines.lines().count(), 15);
    let service = Service::start(&[]);
    service.put("/v1/networks/lab", Room::description()).ok();
    let mut stream = service.stream("lab", "").unwrap();
    for (round, line) in rounds.into_iter().zip(lines.lines()) {
        service.upload("lab", &[round]).ok();
        let tracked: Estimate = serde_json::from_str(line).unwrap();
        let mut estimates = std::iter::repeat_with(|| stream.estimate());
        let live = estimates.find(|live| live.last_round == tracked.last_round);
        // The service's layout may be some rounds older, since no round waits for a search.
        for (tracked, live) in tracked.nodes.iter().zip(&live.unwrap().nodes) {
            assert_eq!((&tracked.id, tracked.clock), (&live.id, live.clock));
            assert_eq!(tracked.position.is_some(), live.position.is_some());
            let both = tracked.position.iter().zip(&live.position);
            for (a, b) in both.flat_map(|(a, b)| a.iter().zip(b)) {
                assert!((a - b).abs() < 3.0 * live.sigma_m().unwrap() + 0.01);
            }
        }
    }
}

#[test]
fn names_stay_text_in_the_plot_and_the_table() {
    let mut room = Room::new(1, 6);
    let first = format!("\"{}\"", room.truth.keys().next().unwrap());
    let text = String::from_utf8(jsonl(&room.rounds(20)))
        .unwrap()
        .replace(&first, r#""<b>&\u001b[2J""#);
    let folder = recording(&chronoloc_api::read_rounds(text.as_bytes()).unwrap());
    let table = printed(
        &folder,
        "solve rounds.jsonl --network ideal.toml --plot a.svg",
    );
    assert!(table.contains("<b>&") && !table.contains('\x1b'));

    let svg = fs::read_to_string(folder.path().join("a.svg")).unwrap();
    let svg = roxmltree::Document::parse(&svg).unwrap();
    assert!(
        svg.descendants()
            .any(|node| node.text() == Some(r"<b>&\u{1b}[2J"))
    );
    let count = |class| {
        svg.descendants()
            .filter(|node| node.attribute("class") == Some(class))
            .count()
    };
    assert_eq!(count("link"), 2 * 15);
}

#[test]
fn exit_codes_tell_an_answer_from_a_failure_from_a_wrong_flag() {
    let folder = recording(&[tiny_round("A", "B", 1)]);
    assert!(printed(&folder, "solve rounds.jsonl --plot a.svg").contains("unlocatable"));
    fs::write(folder.path().join("cut.jsonl"), "{\"messages\": [").unwrap();
    fs::write(folder.path().join("bad.toml"), "dimensions = 5").unwrap();
    for (arguments, code, words) in [
        ("solve missing.csv", 1, "missing.csv"),
        ("solve cut.jsonl", 1, "cut.jsonl: line 1"),
        ("solve rounds.jsonl --network bad.toml", 1, "dimensions"),
        ("solve rounds.jsonl --plot no/a.svg", 1, "no/a.svg"),
        ("solve rounds.jsonl --method guess", 2, "joint-gradient"),
        ("backup copy.db", 1, "--database"),
    ] {
        let output = run(&folder, arguments);
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
        assert_eq!(output.status.code(), Some(code));
    }
}

#[test]
fn man_pages_and_completions_are_written() {
    let folder = tempfile::tempdir().unwrap();
    printed(&folder, "generate man man1");
    assert!(
        fs::read_to_string(folder.path().join("man1/chronoloc-serve.1"))
            .unwrap()
            .contains("CHRONOLOC_TOKEN")
    );
    assert!(printed(&folder, "generate completions bash").contains("--retain-age"));
}

#[test]
fn check_advises_on_a_plan_and_on_a_recording() {
    let folder = recording(&Room::new(1, 5).rounds(2));
    fs::write(
        folder.path().join("plan.csv"),
        "A,B\nA,C\nA,D\nB,C\nB,D\nC,D\nE,A\nE,D\nD,E\n",
    )
    .unwrap();
    let advice = printed(&folder, "check plan.csv --dimensions 2");
    assert!(
        advice.contains(
            "E hears only A and D, so it could be on either side of them. A link from E to "
        ),
        "{advice}"
    );
    let report: chronoloc_api::Rigidity =
        serde_json::from_str(&printed(&folder, "check rounds.jsonl --json")).unwrap();
    assert!(report.globally_rigid && report.joint.rank == 17);
    fs::write(
        folder.path().join("site.toml"),
        "nodes.Z.position = [0, 0, 0]",
    )
    .unwrap();
    let refused = run(&folder, "check plan.csv --network site.toml");
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("Z is in no link")
    );
}

#[test]
fn what_simulate_prints_solves_to_the_truth_that_it_writes() {
    let folder = tempfile::tempdir().unwrap();
    let rounds = printed(
        &folder,
        "simulate --seed 3 --rounds 30 --fault restart --format csv --network site.toml --truth truth.json",
    );
    fs::write(folder.path().join("rounds.csv"), rounds).unwrap();
    let truth = positions::of_file(&folder.path().join("truth.json"));
    for (method, within_m) in [("robust", 0.03), ("joint-gradient", 0.15)] {
        let json = printed(
            &folder,
            &format!("solve rounds.csv --network site.toml --json --method {method}"),
        );
        positions::assert_shape(&serde_json::from_str(&json).unwrap(), &truth, within_m);
    }
}

#[test]
fn simulate_writes_the_tracks_and_headings_that_its_ranges_measure() {
    let folder = tempfile::tempdir().unwrap();
    let rounds = printed(
        &folder,
        "simulate --layout hall --anchors 8 --dimensions 2 --bodies 1 --motion sharp-turns --scheme ranges --noise-m 0 --stored-positions --truth truth.json",
    );
    let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    let truth = json(&fs::read_to_string(folder.path().join("truth.json")).unwrap());
    assert_eq!(rounds.lines().count(), 100);
    for (number, round) in rounds.lines().map(json).enumerate() {
        let [tag, anchor, cart, heading] = [
            &truth["tracks"]["cart1c"][number],
            &round["positions"]["A"],
            &truth["tracks"]["cart1"][number],
            &truth["headings"]["cart1"][number],
        ]
        .map(|row| serde_json::from_value::<Vec<f64>>(row.clone()).unwrap());
        let range = &round["ranges"][16];
        assert!(range["a"] == "cart1c" && range["b"] == "A");
        let distance_m = (tag[1] - anchor[0]).hypot(tag[2] - anchor[1]);
        assert!((range["m"].as_f64().unwrap() - distance_m).abs() < 1e-6);
        // That tag is 0.4 m behind the cart's origin.
        assert!((cart[1] - tag[1] - 0.4 * heading[1].to_radians().cos()).abs() < 1e-6);
    }
}

#[test]
fn simulate_takes_every_name_that_its_help_lists() {
    let folder = tempfile::tempdir().unwrap();
    let help = printed(&folder, "simulate -h");
    for flag in ["--fault", "--mistake", "--scheme", "--motion"] {
        let (_, entry) = help.split_once(&format!("{flag} <NAME>")).unwrap();
        let (_, names) = entry.split_once("values:").unwrap();
        for name in names.split(']').next().unwrap().split(',').map(str::trim) {
            let flags =
                format!("simulate --anchors 4 --tags 1 --reach-m 40 --rounds 4 {flag} {name}");
            assert!(printed(&folder, &flags).lines().count() >= 4, "{flags}");
        }
    }
}
