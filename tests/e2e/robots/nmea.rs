//! NMEA, as gpsd reports it.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    process::Command,
    sync::{Arc, Mutex},
};

use chronoloc_tests::{Process, wait_for, wait_until};
use jiff::Timestamp;
use nalgebra::Vector3;
use serde_json::Value;

use super::{
    flight::{Flight, GEOID_M, Heard, ORIGIN, TAG, scene, turn},
    is_confined, number, pyproj,
};

/// gpsd, and all that it reports to a watcher.
struct Gpsd(
    #[expect(dead_code, reason = "it runs until dropped")] Process,
    Arc<Mutex<Vec<Value>>>,
);

impl Gpsd {
    fn follow(relay: &str) -> Self {
        let address = chronoloc_tests::lasting_address();
        let (port, source) = (address.port().to_string(), format!("tcp://{relay}"));
        let process = Process::start(Command::new("gpsd").args(["-N", "-n", "-S", &port, &source]));
        let mut socket = wait_for("gpsd", || TcpStream::connect(address).ok());
        socket
            .write_all(br#"?WATCH={"enable":true,"json":true};"#)
            .unwrap();
        let reports = Arc::<Mutex<Vec<Value>>>::default();
        let list = reports.clone();
        std::thread::spawn(move || {
            for line in BufReader::new(socket).lines().map_while(Result::ok) {
                list.lock()
                    .unwrap()
                    .push(serde_json::from_str(&line).unwrap());
            }
        });
        Self(process, reports)
    }

    fn reports(&self, class: &str) -> Vec<Value> {
        let reports = self.1.lock().unwrap();
        reports
            .iter()
            .filter(|report| report["class"] == class)
            .cloned()
            .collect()
    }

    fn mode(&self) -> Value {
        self.reports("TPV").pop().unwrap_or_default()["mode"].clone()
    }
}

fn time_us(report: &Value) -> i64 {
    let time: Timestamp = report["time"].as_str().unwrap().parse().unwrap();
    time.as_microsecond()
}

#[test]
#[ignore = "needs gpsd, pyproj and a network namespace"]
fn gpsd_follows_a_tag_and_learns_of_a_jump_and_a_loss() {
    if !is_confined() {
        return;
    }
    let mut flight = Flight::new(scene());
    let mut relay =
        Process::start(
            flight
                .relay("nmea")
                .args(["--node", TAG, "--listen", "127.0.0.1:0"]),
        );
    let gpsd = Gpsd::follow(&relay.wait_for_line("listening on "));
    flight.fly_until("fixes", || gpsd.reports("GST").len() >= 45);

    // Until gpsd has learnt which sentence ends a cycle, it reports parts of fixes.
    let fixes = gpsd.reports("TPV");
    let fixes = &fixes[fixes.len() - 30..];
    let place = |fix: &Value| {
        (
            ORIGIN,
            ["lat", "lon", "altHAE"].map(|key| number(&fix[key])),
        )
    };
    let positions = pyproj(&fixes.iter().map(place).collect::<Vec<_>>());
    let mut poses = Vec::new();
    for (fix, position) in fixes.iter().zip(positions) {
        let own = flight.estimated(TAG, time_us(fix));
        assert!(
            fix["mode"] == 3 && (position - own.position).norm() < 2e-3,
            "{fix}"
        );
        assert!((number(&fix["altHAE"]) - number(&fix["altMSL"]) - GEOID_M).abs() < 2e-3);
        let tag = flight.moments[&own.time_us].estimate.nodes.last().unwrap();
        let velocity = turn() * Vector3::from_column_slice(tag.velocity.as_ref().unwrap());
        let (east, north) = number(&fix["track"]).to_radians().sin_cos();
        let reported = Vector3::new(east, north, 0.0) * number(&fix["speed"]);
        assert!((reported - velocity).xy().norm() < 0.01, "{fix}");
        poses.push(Heard { position, ..own });
    }
    flight.assert_true(TAG, &poses);
    for errors in &gpsd.reports("GST")[5..] {
        let covariance = flight.estimated(TAG, time_us(errors)).covariance;
        let along = |way: Vector3<f64>| way.dot(&(covariance * way)).sqrt();
        let (sin, cos) = number(&errors["orient"]).to_radians().sin_cos();
        let ways = [
            ("lon", [1.0, 0.0, 0.0]),
            ("lat", [0.0, 1.0, 0.0]),
            ("alt", [0.0, 0.0, 1.0]),
            ("major", [sin, cos, 0.0]),
            ("minor", [cos, -sin, 0.0]),
        ];
        for (key, way) in ways {
            assert!(
                (number(&errors[key]) - along(way.into())).abs() < 6e-4,
                "{key} {errors}"
            );
        }
    }

    let before = gpsd.reports("TPV").len();
    flight.scene.description.geo.as_mut().unwrap().bearing_deg = Some(40.0);
    flight.describe();
    let has_gap = || {
        gpsd.reports("TPV")[before..]
            .iter()
            .any(|fix| fix["mode"] == 1)
    };
    flight.fly_until("a gap, and then a fix", || has_gap() && gpsd.mode() == 3);
    flight.service.process.kill();
    wait_until("no fix", || gpsd.mode() == 1);
}
