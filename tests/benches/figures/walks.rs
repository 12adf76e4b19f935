//! Smoothing and survey by walking: beside GTSAM, and as the walk grows.

use std::{
    fmt::Write,
    fs::{self, File},
    path::Path,
    process::Command,
    time::Instant,
};

use chronoloc_simulator::{Blocking, Exchange, Motion, Scene};
use chronoloc_tests::Process;

use crate::{
    batch::{median_ms, solve_command},
    measure::{peak_mb, shape_error_m},
};

const ANCHORS: usize = 8;
/// Ten minutes at 10 Hz.
const ROUNDS: usize = 6000;
const SMOOTH: [&str; 2] = ["--smooth", "--csv"];

/// Ranges with 5 cm of noise, of which 5 % are 0.5 to 2 m long, each by itself.
fn with_ranges(mut scene: Scene) -> Scene {
    let mut blocking = Blocking::new(0.05);
    (blocking.spell_s, blocking.excess_m) = (scene.round_s / 2.0, [0.5, 2.0]);
    (scene.polling.exchange, scene.noise_m) = (Exchange::Range, 0.05);
    scene.blocking = Some(blocking);
    scene
}

fn walk(seed: u64) -> Scene {
    with_ranges(Scene::walk(seed, ANCHORS, 2))
}

fn true_path(scene: &Scene, count: usize) -> Vec<[f64; 3]> {
    let mut simulation = scene.run();
    let step = |_| {
        simulation.next();
        simulation.positions()[ANCHORS]
    };
    (0..count).map(step).collect()
}

/// The median milliseconds of the whole process, the path's error, and the rounds with no fix.
fn ours(scene: &Scene, count: usize, runs: usize) -> (f64, f64, usize) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = solve_command(scene, scene.run().take(count), folder.path());
    let (ms, csv) = median_ms(command.args(SMOOTH), folder.path(), runs);
    let rows = csv.lines().map(|row| row.split(',').collect::<Vec<_>>());
    let pairs: Vec<_> = rows
        .filter(|row| row[1] == "T")
        .zip(true_path(scene, count))
        .filter(|(row, _)| row[2] == "located")
        .map(|(row, truth)| {
            (
                [row[3].parse().unwrap(), row[4].parse().unwrap(), 0.0],
                truth,
            )
        })
        .collect();
    (ms, shape_error_m(&pairs), count - pairs.len())
}

/// What `peer.py` reads. Even on ±0.245 m in two axes is 0.2 m away, in the root mean square.
fn peer_input(scene: &Scene, path: &[[f64; 3]]) -> String {
    let mut rng = fastrand::Rng::with_seed(scene.seed);
    let step_m = Motion::WALK.speed_m_s * scene.round_s / 2f64.sqrt();
    let mut input = format!("{ANCHORS} {} {} {step_m}\n", path.len(), scene.noise_m);
    let anchors = scene.boards[..ANCHORS].iter().map(|board| &board.position);
    for point in anchors.chain(path) {
        let [x, y, _] = point.map(|m| m + 0.49 * (rng.f64() - 0.5));
        writeln!(input, "{x} {y}").unwrap();
    }
    for (number, round) in scene.run().take(path.len()).enumerate() {
        for range in round.ranges {
            let anchor = scene.boards.iter().position(|board| board.id == range.b);
            writeln!(input, "{number} {} {}", anchor.unwrap(), range.m).unwrap();
        }
    }
    input
}

/// The milliseconds in `optimize`, its iterations, and the path's error.
fn theirs(scene: &Scene, folder: &Path) -> [f64; 3] {
    let path = true_path(scene, ROUNDS);
    fs::write(folder.join("peer"), peer_input(scene, &path)).unwrap();
    let output = Command::new("python3")
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/benches/figures/peer.py"
        ))
        .stdin(File::open(folder.join("peer")).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    let numbers: Vec<f64> = text
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect();
    let found = numbers[2..]
        .chunks(2)
        .map(|point| [point[0], point[1], 0.0]);
    [
        1e3 * numbers[0],
        numbers[1],
        shape_error_m(&found.zip(path).collect::<Vec<_>>()),
    ]
}

pub fn against_gtsam() {
    let import = Command::new("python3")
        .args(["-c", "import gtsam"])
        .output();
    if !import.is_ok_and(|output| output.status.success()) {
        println!("  not measured: the peer needs a python3 on the PATH that has gtsam, from pip");
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    for seed in 1..=3 {
        let [their_ms, steps, their_m] = theirs(&walk(seed), folder.path());
        println!("  seed {seed}: GTSAM {their_ms:.0} ms in {steps} steps, error {their_m:.4} m");
        let (our_ms, our_m, missing) = ours(&walk(seed), ROUNDS, 5);
        println!(
            "    ours {our_ms:.0} ms, {:.1} times faster; error {our_m:.4} m; {missing} rounds with no fix",
            their_ms / our_ms
        );
    }
}

pub fn growth() {
    let times_ms = [ROUNDS, 10 * ROUNDS].map(|count| {
        let (ms, error_m, missing) = ours(&walk(1), count, 3);
        println!("  {count} rounds: {ms:.0} ms; error {error_m:.4} m; {missing} with no fix");
        ms
    });
    println!(
        "  ten times the walk takes {:.1} times the time",
        times_ms[1] / times_ms[0]
    );
}

pub fn memory() {
    let mut tags = with_ranges(Scene::hall(1, ANCHORS, 2));
    for tag in 0..10 {
        tags.add_mover(&format!("T{tag}"), Motion::WALK);
    }
    for count in [1000, 10_000] {
        peak(
            "8 still nodes",
            &Scene::room(1, 8, 3),
            count,
            &["--track", "--json"],
        );
        peak("10 tags", &tags, count, &["--track", "--csv"]);
    }
    peak("an hour of 10 tags", &tags, 36_000, &SMOOTH);
}

fn peak(case: &str, scene: &Scene, count: usize, flags: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = solve_command(scene, scene.run().take(count), folder.path());
    let start = Instant::now();
    let mut process = Process::start(command.args(flags));
    let (peak_mb, seconds) = (peak_mb(&process), start.elapsed().as_secs_f64());
    assert!(process.wait().success());
    println!(
        "  {case}, {count} rounds, {}: {seconds:.2} s, {peak_mb:.0} MB at most",
        flags.join(" ")
    );
}
