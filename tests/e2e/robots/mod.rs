//! The relay and the exports, from the real service to each real peer, against simulated truth.

mod exports;
mod flight;
mod mavlink;
mod nmea;
mod refusals;
mod ros2;

use std::{env, fs, process::Command};

use chronoloc_tests::{Process, wait_for};
use nalgebra::Vector3;
use serde_json::{Value, json};

use crate::repository;

/// Whether this is the run of the test inside a network namespace with only loopback. If it is
/// not, that run is made. DDS discovers on every interface, and gpsd makes shared memory.
fn is_confined() -> bool {
    const MARK: &str = "CONFINED_TEST";
    if env::var_os(MARK).is_some() {
        let routes = fs::read_to_string("/proc/net/route").unwrap();
        assert!(
            routes
                .lines()
                .skip(1)
                .all(|route| route.starts_with("lo\t"))
        );
        return true;
    }
    let flags = if rustix::process::geteuid().is_root() {
        "-ni"
    } else {
        "-rni"
    };
    let test = std::thread::current();
    let output = Command::new("unshare")
        .args([flags, "sh", "-c", r#"ip link set lo up && exec "$@""#, "sh"])
        .arg(env::current_exe().unwrap())
        .args(["--exact", "--ignored", "--nocapture", test.name().unwrap()])
        .env(MARK, "1")
        .output()
        .unwrap();
    let [out, errors] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(out.contains(" 1 passed"), "{out}{errors}");
    print!("{out}");
    false
}

/// A script of `tests/peers`. `.ci/run` installs what they import.
fn peer(script: &str) -> Command {
    // rclpy restarts Python with library paths of its own.
    let mut command = match script {
        "ros_listener.py" => Command::new(repository("target/ros-venv/bin/python")),
        _ => Command::new("python3"),
    };
    command.arg(repository("tests/peers").join(script));
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command
}

/// What a peer has printed.
fn lines(peer: &Process) -> Vec<Value> {
    let output = peer.output();
    let lines = output.lines().filter(|line| line.starts_with('{'));
    lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn of_kind(lines: &[Value], kind: &str) -> Vec<Value> {
    let wanted = lines.iter().filter(|line| line["kind"] == kind);
    wanted.cloned().collect()
}

/// Waits for a message of `kind` after the first `skipped` lines.
#[track_caller]
fn expect(peer: &Process, skipped: usize, kind: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(kind, || {
        of_kind(&lines(peer)[skipped..], kind)
            .into_iter()
            .find(&holds)
    })
}

fn read_with(library: &str, argument: &str) -> Vec<Value> {
    let mut reader = Process::start(peer("read_files.py").args([library, argument]));
    assert!(reader.wait().success());
    lines(&reader)
}

/// East, north and up from each origin to its place, by pyproj.
fn pyproj(pairs: &[([f64; 3], [f64; 3])]) -> Vec<Vector3<f64>> {
    let lines = read_with("pyproj", &json!(pairs).to_string());
    assert_eq!(lines.len(), pairs.len());
    lines.iter().map(|line| vector(&line["enu"])).collect()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value}"))
}

fn vector(value: &Value) -> Vector3<f64> {
    Vector3::from_fn(|axis, _| number(&value[axis]))
}
