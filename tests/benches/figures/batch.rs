//! The whole `chronoloc solve` process, beside Ceres' `Solve` alone, and as the input grows.

use std::{
    fmt::Write,
    fs::{self, File},
    path::Path,
    process::Command,
    time::Instant,
};

use chronoloc_api::{Estimate, Round};
use chronoloc_simulator::Scene;
use chronoloc_tests::{Process, chronoloc, jsonl};
use nalgebra::{Matrix3, Vector3};

use crate::measure::{Sample, peak_mb};

const SEEDS: u64 = 3;

fn scene(seed: u64, nodes: usize) -> Scene {
    if nodes <= 32 {
        Scene::room(seed, nodes, 3)
    } else {
        Scene::grid(seed, nodes, 3)
    }
}

fn solve_command(scene: &Scene, rounds: &[Round], folder: &Path) -> Command {
    fs::write(folder.join("rounds"), jsonl(rounds)).unwrap();
    fs::write(
        folder.join("network"),
        serde_json::to_vec(&scene.description).unwrap(),
    )
    .unwrap();
    let mut command = chronoloc();
    command
        .args(["solve", "rounds", "--network", "network", "--json"])
        .current_dir(folder);
    command
}

/// The median milliseconds of `runs`, and the error.
fn ours(scene: &Scene, rounds: &[Round], runs: usize) -> (f64, f64) {
    let folder = tempfile::tempdir().unwrap();
    let mut command = solve_command(scene, rounds, folder.path());
    let run = |_| {
        command.stdout(File::create(folder.path().join("estimate")).unwrap());
        let start = Instant::now();
        assert!(command.status().unwrap().success());
        start.elapsed()
    };
    let median_ms = (0..runs).map(run).collect::<Sample>().quantile_ms(0.5);
    let estimate: Estimate =
        serde_json::from_slice(&fs::read(folder.path().join("estimate")).unwrap()).unwrap();
    (
        median_ms,
        error_m(
            scene,
            &estimate
                .nodes
                .into_iter()
                .flat_map(|node| node.position.unwrap())
                .collect::<Vec<_>>(),
        ),
    )
}

/// The milliseconds in `Solve`, the error, and the iterations.
fn theirs(peer: &Path, scene: &Scene, rounds: &[Round]) -> [f64; 3] {
    let mut rng = fastrand::Rng::with_seed(scene.seed);
    let mut input = format!(
        "{} {} {} {}\n",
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
    [1e3 * numbers[0], error_m(scene, &numbers[2..]), numbers[1]]
}

/// The RMS error after the best shift, turn and mirror.
fn error_m(scene: &Scene, coordinates: &[f64]) -> f64 {
    let centred = |coordinates: &[f64]| {
        let points: Vec<Vector3<f64>> = coordinates
            .chunks(3)
            .map(Vector3::from_column_slice)
            .collect();
        let centre = points.iter().sum::<Vector3<f64>>() / points.len() as f64;
        points
            .into_iter()
            .map(move |point| point - centre)
            .collect::<Vec<_>>()
    };
    let (found, truth) = (
        centred(coordinates),
        centred(
            &scene
                .boards
                .iter()
                .flat_map(|board| board.position)
                .collect::<Vec<_>>(),
        ),
    );
    let svd = truth
        .iter()
        .zip(&found)
        .map(|(a, b)| a * b.transpose())
        .sum::<Matrix3<f64>>()
        .svd(true, true);
    let turn = svd.u.unwrap() * svd.v_t.unwrap();
    (truth
        .iter()
        .zip(&found)
        .map(|(a, b)| (turn * b - a).norm_squared())
        .sum::<f64>()
        / truth.len() as f64)
        .sqrt()
}

pub fn against_ceres() {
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
    for (nodes, count) in [(8, 1000), (32, 100), (200, 10), (1000, 5)] {
        let mut sums = [0.0; 5];
        for seed in 1..=SEEDS {
            let scene = scene(seed, nodes);
            let rounds = scene.rounds(count);
            let ((our_ms, our_m), [their_ms, their_m, steps]) =
                (ours(&scene, &rounds, 5), theirs(&peer, &scene, &rounds));
            sums.iter_mut()
                .zip([our_ms, our_m, their_ms, their_m, steps])
                .for_each(|(sum, value)| *sum += value / SEEDS as f64);
        }
        let [our_ms, our_m, their_ms, their_m, steps] = sums;
        println!(
            "  {nodes} × {count}: ours {our_ms:.0} ms, Ceres {their_ms:.0} ms in {steps:.0} steps, {:.1} times faster; error {:.1} mm against {:.1} mm, {:.2} times",
            their_ms / our_ms,
            1e3 * our_m,
            1e3 * their_m,
            our_m / their_m
        );
    }
}

pub fn growth() {
    let time_ms = |(nodes, count)| ours(&scene(1, nodes), &scene(1, nodes).rounds(count), 5).0;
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
    let mut command = solve_command(&hour, &hour.rounds(36_000), folder.path());
    let start = Instant::now();
    let peak_mb = peak_mb(&Process::start(&mut command));
    println!(
        "  an hour of 8 nodes: {:.2} s, {peak_mb:.0} MB at most",
        start.elapsed().as_secs_f64()
    );
}
