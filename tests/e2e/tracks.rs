//! Tracks, from `solve` and through the API.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    process::Stdio,
};

use chronoloc_api::{Estimate, Network, Round, RoundFormat, Status, TrackPoint, write_rounds};
use chronoloc_simulator::{Role, Scene};
use chronoloc_tests::{Service, chronoloc, jsonl, wait_until};
use serde_json::json;
use tempfile::TempDir;

use crate::commands::{printed, recording, run};

const TAGS: [&str; 2] = ["T", "=U"];
const ROUNDS: usize = 60;
const HEADER: &str = "time,node,status,x,y,z,sigma_m,heading_deg,heading_sigma_deg,stale,body";

/// Two tags that walk among six surveyed boards in 2D.
struct Walk {
    description: Network,
    rounds: Vec<Round>,
    /// The true place of `T` at each round.
    truth: Vec<[f64; 3]>,
}

impl Walk {
    fn new() -> Self {
        let mut scene = Scene::room(1, 6, 2);
        (0..6).for_each(|board| scene.survey(board));
        TAGS.iter().for_each(|tag| scene.add_tag(tag, Role::Full));
        let mut simulation = scene.run();
        let step = |_| (simulation.next().unwrap(), simulation.positions()[6]);
        let (rounds, truth) = (0..ROUNDS).map(step).unzip();
        Self {
            description: scene.description,
            rounds,
            truth,
        }
    }

    fn files(&self) -> TempDir {
        let folder = recording(&self.rounds);
        fs::write(
            folder.path().join("site.json"),
            json!(self.description).to_string(),
        )
        .unwrap();
        folder
    }

    fn service(&self) -> Service {
        let service = Service::start(&[]);
        service
            .put("/v1/networks/lab", json!(self.description))
            .ok();
        service
    }

    /// Asserts a row for each tag and round, and that those of `T` follow the truth after 2 s.
    fn assert_followed(&self, csv: &str) {
        assert_eq!(csv.lines().next(), Some(HEADER));
        let rows: Vec<Vec<_>> = csv.lines().map(|row| row.split(',').collect()).collect();
        let of = |name| rows.iter().filter(move |row| row[1] == name);
        assert_eq!(
            [of("T").count(), of("'=U").count(), rows.len()],
            [ROUNDS, ROUNDS, 2 * ROUNDS + 1]
        );
        for (index, row) in of("T").enumerate().skip(20) {
            let off = |axis: usize| row[3 + axis].parse::<f64>().unwrap() - self.truth[index][axis];
            assert_eq!(row[0].parse().ok(), self.rounds[index].time);
            assert!(off(0).hypot(off(1)) < 0.3 && row[5].is_empty(), "{row:?}");
        }
    }
}

/// Every page's points.
fn points(service: &Service, query: &str, limit: usize) -> Vec<TrackPoint> {
    let (mut points, mut cursor) = (Vec::new(), String::new());
    loop {
        let path = format!("/v1/networks/lab/tracks?limit={limit}{query}{cursor}");
        let mut page = service.get(&path).ok().json();
        let more: Vec<TrackPoint> = serde_json::from_value(page["points"].take()).unwrap();
        assert!(more.len() <= limit);
        points.extend(more);
        match page["next_cursor"].as_str() {
            Some(next) => cursor = format!("&cursor={next}"),
            None => return points,
        }
    }
}

#[test]
fn solve_prints_tracks_as_csv_and_as_json() {
    let walk = Walk::new();
    let folder = walk.files();
    let solve = |flags: &str| {
        printed(
            &folder,
            &format!("solve rounds.jsonl --network site.json {flags}"),
        )
    };
    for mode in ["--track", "--smooth"] {
        walk.assert_followed(&solve(&format!("{mode} --csv")));
        let lines = solve(&format!("{mode} --json"));
        let times = lines
            .lines()
            .map(|line| serde_json::from_str::<Estimate>(line).unwrap().time);
        assert!(times.eq(walk.rounds.iter().map(|round| round.time)));
        assert_eq!(
            solve(mode)
                .lines()
                .filter(|line| line.starts_with("round "))
                .count(),
            ROUNDS
        );
    }
    assert_eq!(solve("--csv").matches(",located,").count(), 8);
    for flags in ["--csv --json", "--smooth --track", "--dimensions 4"] {
        assert_eq!(
            run(&folder, &format!("solve rounds.jsonl {flags}"))
                .status
                .code(),
            Some(2)
        );
    }
}

#[test]
fn the_dimensions_flag_flattens_a_description_and_says_so() {
    let mut walk = Walk::new();
    walk.description.dimensions = 3;
    let positions = walk
        .description
        .nodes
        .values_mut()
        .flat_map(|node| &mut node.position);
    (0..)
        .zip(positions)
        .for_each(|(z, position)| position.push(z.into()));
    let output = run(
        &walk.files(),
        "solve rounds.jsonl --network site.json --dimensions 2 --smooth --csv",
    );
    assert!(String::from_utf8_lossy(&output.stderr).contains("heights from 0 to 5 m"));
    walk.assert_followed(&String::from_utf8(output.stdout).unwrap());
}

#[test]
fn track_answers_each_round_of_a_pipe_before_the_next_comes() {
    let mut command = chronoloc();
    command
        .args(["solve", "-", "--track", "--json"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (sender, lines) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        BufReader::new(output)
            .lines()
            .try_for_each(|line| sender.send(line.unwrap()))
    });
    for round in &Walk::new().rounds[..3] {
        input
            .write_all(&jsonl(std::slice::from_ref(round)))
            .unwrap();
        let line = lines.recv_timeout(chronoloc_tests::PATIENCE).unwrap();
        assert_eq!(
            serde_json::from_str::<Estimate>(&line).unwrap().time,
            round.time
        );
    }
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn track_still_reads_a_file_whose_rows_are_sorted_by_sender() {
    let walk = Walk::new();
    let (folder, mut csv) = (walk.files(), Vec::new());
    write_rounds(RoundFormat::Csv, &walk.rounds, &mut csv).unwrap();
    let mut rows: Vec<_> = str::from_utf8(&csv).unwrap().lines().collect();
    rows[1..].sort_by_key(|row| row.split(',').nth(2));
    fs::write(folder.path().join("sorted.csv"), rows.join("\n")).unwrap();
    walk.assert_followed(&printed(
        &folder,
        "solve sorted.csv --network site.json --track --csv",
    ));
}

#[test]
fn live_tracks_hold_every_estimate_and_outlast_a_restart() {
    let walk = Walk::new();
    let mut service = walk.service();
    for round in walk.rounds.chunks(1) {
        service.upload("lab", round).ok();
        service.latest("lab");
    }
    service.stop();
    service.restart(&[]);
    assert_eq!(
        service.get("/v1/networks/lab/tracks").json()["kind"],
        "live"
    );
    service.post("/v1/networks/lab/estimates", json!({})).ok();
    assert_eq!(
        service.get("/v1/networks/lab/tracks").json()["kind"],
        "smoothed"
    );
    let live = service
        .get("/v1/networks/lab/tracks?kind=live&format=csv")
        .ok()
        .text;
    walk.assert_followed(&live);
}

#[test]
fn a_batch_stores_whole_tracks_that_the_next_replaces() {
    let walk = Walk::new();
    let service = walk.service();
    service.upload("lab", &walk.rounds).ok();
    assert_eq!(points(&service, "", 100).len(), 2);
    let time = |index: usize| walk.rounds[index].time.unwrap();
    for span in [
        json!({}),
        json!({"from": time(10), "to": time(40)}),
        json!({}),
    ] {
        service.post("/v1/networks/lab/estimates", span).ok();
        assert_eq!(points(&service, "", 10_000).len(), 2 * ROUNDS);
    }
    walk.assert_followed(
        &service
            .with("accept", "text/csv")
            .get("/v1/networks/lab/tracks")
            .text,
    );

    let all = points(&service, "", 10_000);
    assert_eq!(points(&service, "", 7), all);
    let mut wanted = all[2 * 20..2 * 31].to_vec();
    wanted.retain(|point| point.id.as_str() == "T" && point.status == Status::Located);
    let query = format!("&nodes=T&from={}&to={}", time(20), time(30));
    assert!(wanted.len() == 11 && points(&service, &query, 4) == wanted);
    wanted.reverse();
    assert_eq!(points(&service, &format!("{query}&order=desc"), 4), wanted);
    service
        .get("/v1/networks/lab/tracks?kind=best")
        .refused(400, "smoothed, live");
}

#[test]
fn tracks_without_times_are_paged_and_go_with_retention_and_deletion() {
    let mut walk = Walk::new();
    walk.rounds.iter_mut().for_each(|round| round.time = None);
    let mut service = walk.service();
    service.upload("lab", &walk.rounds).ok();
    for _ in 0..2 {
        service.post("/v1/networks/lab/estimates", json!({})).ok();
        assert_eq!(points(&service, "", 7).len(), 2 * ROUNDS);
    }
    service.stop();
    service.sql("UPDATE tracks SET stored_s = 0 RETURNING ''");
    service.restart(&["--retain-age", "1d"]);
    wait_until("the tracks to go", || points(&service, "", 1000).is_empty());

    service.post("/v1/networks/lab/estimates", json!({})).ok();
    service.delete("/v1/networks/lab").ok();
    wait_until("the rows to go", || {
        service.sql("SELECT '' || count(*) FROM tracks") == "0"
    });
}

#[test]
fn a_replay_gives_what_the_live_estimator_would_have() {
    let walk = Walk::new();
    let service = walk.service();
    service.upload("lab", &walk.rounds).ok();
    let path = "/v1/networks/lab/tracks/replay";
    walk.assert_followed(&service.get(&format!("{path}?format=csv")).ok().text);
    // Later rounds change nothing before them.
    let points = |query: &str| service.get(&format!("{path}{query}")).ok().json()["points"].take();
    let (all, early) = (
        points(""),
        points(&format!("?to={}", walk.rounds[19].time.unwrap())),
    );
    assert_eq!(early.as_array().unwrap()[..], all.as_array().unwrap()[..40]);
    service
        .get(&format!("{path}?to=1999-01-01T00:00:00Z"))
        .refused(422, "no stored round");
}
