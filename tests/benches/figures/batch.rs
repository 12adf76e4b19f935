//! The whole `chronoloc solve` process, beside Ceres' `Solve` alone, and as the input grows.

use std::{
    fmt::Write,
    fs::{self, File},
    io::{BufWriter, Write as _},
    path::Path,
    process::Command,
    time::Instant,
};

use chronoloc_api::{Estimate, LIGHT_M_PER_S, Round};
use chronoloc_simulator::Scene;
use chronoloc_tests::{Process, chronoloc, jsonl};

use crate::measure::{Sample, peak_mb, shape_error_m};

const SEEDS: u64 = 3;
/// The antenna delay that real radios share. The peer is told it, and we are not.
const SHARED_DELAY_NS: f64 = 1.5;
/// The scale of the peer's Cauchy loss, which is about two sigmas of real radios' lasting errors.
const LOSS_M: f64 = 0.2;

fn scene(seed: u64, nodes: usize) -> Scene {
    if nodes <= 32 {
        Scene::room(seed, nodes, 3)
    } else {
        Scene::grid(seed, nodes, 3)
    }
}

/// Writes the files of a `chronoloc solve` into `folder`. The caller adds the flags for its output.
pub fn solve_command(scene: &Scene, rounds: impl Iterator<Item = Round>, folder: &Path) -> Command {
    let mut file = BufWriter::new(File::create(folder.join("rounds")).unwrap());
    rounds.for_each(|round| file.write_all(&jsonl(&[round])).unwrap());
    file.flush().unwrap();
    let description = serde_json::to_vec(&scene.description).unwrap();
    fs::write(folder.join("network"), description).unwrap();
    let mut command = chronoloc();
    command
        .args(["solve", "rounds", "--network", "network"])
        .current_dir(folder);
    command
}

/// The median milliseconds of `runs`, and what the last one printed.
pub fn median_ms(command: &mut Command, folder: &Path, runs: usize) -> (f64, String) {
    let run = |_| {
        command.stdout(File::create(folder.join("output")).unwrap());
        let start = Instant::now();
        assert!(command.status().unwrap().success());
        start.elapsed()
    };
    let median_ms = (0..runs).map(run).collect::<Sample>().quantile_ms(0.5);
    (
        median_ms,
        fs::read_to_string(folder.join("output")).unwrap(),
    )
}

/// The median milliseconds of `runs`, the error, and the nodes with no position.
fn ours(scene: &Scene, rounds: &[Round], runs: usize) -> [f64; 3] {
    let folder = tempfile::tempdir().unwrap();
    let mut command = solve_command(scene, rounds.iter().cloned(), folder.path());
    let (ms, json) = median_ms(command.arg("--json"), folder.path(), runs);
    let estimate: Estimate = serde_json::from_str(&json).unwrap();
    let pairs: Vec<_> = (estimate.nodes.into_iter().zip(&scene.boards))
        .filter_map(|(node, board)| Some((node.position?.try_into().unwrap(), board.position)))
        .collect();
    [
        ms,
        shape_error_m(&pairs),
        (scene.boards.len() - pairs.len()) as f64,
    ]
}

/// The milliseconds in `Solve`, the error, and the iterations.
fn theirs(peer: &Path, scene: &Scene, rounds: &[Round], is_real: bool) -> [f64; 3] {
    let [delay_m, loss_m] = match is_real {
        true => [1e-9 * SHARED_DELAY_NS * LIGHT_M_PER_S, LOSS_M],
        false => [0.0; 2],
    };
    let mut rng = fastrand::Rng::with_seed(scene.seed);
    let mut input = format!(
        "{} {} {} {} {delay_m} {loss_m}\n",
        scene.boards.len(),
        rounds.len(),
        scene.noise_m,
        scene.wander_ppb
    );
    // Even on ±0.2 m in each of three axes is 0.2 m away, in the root mean square.
    scene
        .boards
        .iter()
        .flat_map(|board| board.position)
        .for_each(|m| write!(input, "{} ", m + 0.4 * rng.f64() - 0.2).unwrap());
    let number = |id| {
        scene
            .boards
            .binary_search_by_key(&id, |board| &board.id)
            .unwrap()
    };
    for (round, message) in rounds
        .iter()
        .enumerate()
        .flat_map(|(k, round)| round.messages.iter().map(move |message| (k, message)))
    {
        for reception in &message.receptions {
            writeln!(
                input,
                "{round} {} {} {} {}",
                number(&message.sender),
                number(&reception.receiver),
                message.tx.unwrap(),
                reception.rx
            )
            .unwrap();
        }
    }
    let path = peer.with_extension("txt");
    fs::write(&path, input).unwrap();
    let output = Command::new(peer)
        .stdin(File::open(path).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let numbers: Vec<f64> = String::from_utf8(output.stdout)
        .unwrap()
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect();
    let found = numbers[2..]
        .chunks(3)
        .map(|point| point.try_into().unwrap());
    let pairs: Vec<_> = found
        .zip(scene.boards.iter().map(|board| board.position))
        .collect();
    [1e3 * numbers[0], shape_error_m(&pairs), numbers[1]]
}

pub fn against_ceres() {
    compare(false);
}

pub fn against_robust_ceres() {
    compare(true);
}

fn compare(is_real: bool) {
    let folder = tempfile::tempdir().unwrap();
    let peer = folder.path().join("peer");
    let mut compile = Command::new("c++");
    compile.args([
        "-std=c++17",
        "-O3",
        "-march=native",
        "-DNDEBUG",
        "-DEIGEN_MAX_ALIGN_BYTES=16",
        "-I/usr/include/eigen3",
    ]);
    compile
        .arg(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/benches/figures/peer.cc"
        ))
        .args(["-lceres", "-lglog", "-o"])
        .arg(&peer);
    if !compile.status().is_ok_and(|status| status.success()) {
        println!("  not measured: the peer needs g++ and libceres-dev");
        return;
    }
    for (nodes, count, runs) in [(8, 1000, 5), (32, 100, 5), (200, 10, 3), (1000, 5, 1)] {
        let mut sums = [0.0; 6];
        for seed in 1..=SEEDS {
            let mut scene = scene(seed, nodes);
            if is_real {
                scene.make_realistic(SHARED_DELAY_NS);
            }
            let rounds = scene.rounds(count);
            // A shared machine's speed drifts, so the two take turns and the middle ratio counts.
            let turn = |_| {
                (
                    ours(&scene, &rounds, runs),
                    theirs(&peer, &scene, &rounds, is_real),
                )
            };
            let mut pairs: Vec<_> = (0..runs).map(turn).collect();
            pairs.sort_by(|a, b| (a.1[0] / a.0[0]).total_cmp(&(b.1[0] / b.0[0])));
            let ([our_ms, our_m, unplaced], [their_ms, their_m, steps]) = pairs[runs / 2];
            sums.iter_mut()
                .zip([our_ms, our_m, their_ms, their_m, steps, unplaced])
                .for_each(|(sum, value)| *sum += value / SEEDS as f64);
        }
        let [our_ms, our_m, their_ms, their_m, steps, unplaced] = sums;
        println!(
            "  {nodes} × {count}: ours {our_ms:.0} ms, Ceres {their_ms:.0} ms in {steps:.0} steps, {:.1} times faster; error {:.1} mm against {:.1} mm, {:.2} times; {unplaced:.1} nodes unplaced",
            their_ms / our_ms,
            1e3 * our_m,
            1e3 * their_m,
            our_m / their_m
        );
    }
}

pub fn growth() {
    let time_ms = |(nodes, count)| ours(&scene(1, nodes), &scene(1, nodes).rounds(count), 5)[0];
    for cases in [
        [(8, 100), (8, 1000)],
        [(8, 1000), (8, 10_000)],
        [(100, 5), (1000, 5)],
        [(200, 5), (2000, 5)],
    ] {
        let [small_ms, large_ms] = cases.map(time_ms);
        println!(
            "  nodes and rounds {:?} take {small_ms:.1} ms, and {:?} take {large_ms:.0} ms: {:.1} times",
            cases[0],
            cases[1],
            large_ms / small_ms
        );
    }
    let (hour, folder) = (scene(1, 8), tempfile::tempdir().unwrap());
    let mut command = solve_command(&hour, hour.run().take(36_000), folder.path());
    let start = Instant::now();
    let peak_mb = peak_mb(&Process::start(command.arg("--json")));
    println!(
        "  an hour of 8 nodes: {:.2} s, {peak_mb:.0} MB at most",
        start.elapsed().as_secs_f64()
    );
}
