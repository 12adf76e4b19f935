//! MAVLink, as pymavlink receives it.

use chronoloc_tests::Process;
use jiff::Timestamp;
use nalgebra::{Matrix3, Vector3};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{
    expect,
    flight::{Flight, Heard, TAG, scene},
    lines, number, of_kind, peer,
};

const POSE: &str = "VISION_POSITION_ESTIMATE";
const ACTIVE: u8 = 4;
const CRITICAL: u8 = 5;

/// The autopilot and the relay, after 30 poses.
fn link(flight: &mut Flight, wire: &str, kind: &str, origin_error: &str) -> (Process, Process) {
    let mut autopilot = Process::start(peer("autopilot.py").args([wire, kind, origin_error]));
    let to = autopilot.wait_for_line("ready at ");
    let mut relay = flight.relay("mavlink");
    relay.args([
        "--node",
        TAG,
        "--to",
        &to,
        "--autopilot",
        kind,
        "--system-id",
        "7",
    ]);
    let relay = Process::start(&mut relay);
    flight.fly_until("poses", || poses(&autopilot).len() >= 30);
    (autopilot, relay)
}

fn poses(autopilot: &Process) -> Vec<Value> {
    of_kind(&lines(autopilot), POSE)
}

/// Asserts each pose's position and covariance, and that its attitude is `angle` and `variance`.
fn assert_poses(flight: &Flight, messages: &[Value], angle: Value, variance: Value) {
    let from_ned = Matrix3::new(0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, -1.0);
    let read = |message: &Value| {
        assert_eq!(message["from"], json!([7, 197]));
        assert!(
            ["roll", "pitch", "yaw"]
                .iter()
                .all(|key| message[key] == angle)
        );
        assert!(
            [15, 18, 20]
                .iter()
                .all(|&index| message["covariance"][index] == variance)
        );
        let triangle = [[0, 1, 2], [1, 6, 7], [2, 7, 11]];
        let ned = Matrix3::from_fn(|i, j| number(&message["covariance"][triangle[i][j]]));
        Heard {
            time_us: message["usec"].as_i64().unwrap(),
            position: from_ned * Vector3::from(["x", "y", "z"].map(|key| number(&message[key]))),
            covariance: from_ned * ned * from_ned.transpose(),
        }
    };
    let poses: Vec<_> = messages.iter().map(read).collect();
    flight.assert_true(TAG, &poses);
    flight.assert_faithful(TAG, &poses);
}

#[test]
#[ignore = "needs pymavlink"]
fn px4_gets_poses_time_the_origin_and_each_reset_over_udp() {
    let started_ns = Timestamp::now().as_nanosecond() as f64;
    let mut flight = Flight::new(scene());
    let (autopilot, mut relay) = link(&mut flight, "udp", "px4", "0");
    assert_poses(&flight, &poses(&autopilot), Value::Null, Value::Null);

    let answer = expect(&autopilot, 0, "TIMESYNC", |line| line["ts1"] == 1);
    assert!(
        (started_ns..Timestamp::now().as_nanosecond() as f64).contains(&number(&answer["tc1"]))
    );
    relay.wait_for_line("the autopilot has the map's origin");
    let origin = expect(&autopilot, 0, "SET_GPS_GLOBAL_ORIGIN", |_| true);
    let fields = ["latitude", "longitude", "altitude", "target_system"].map(|key| &origin[key]);
    assert_eq!(fields, [-334_000_000, -706_000_000, 522_500, 7]);

    // Each break gives one reset, and nothing else gives any.
    let first = number(&poses(&autopilot)[0]["reset_counter"]) as u8;
    let assert_resets = |flight: &mut Flight, resets: u8| {
        let sent = poses(&autopilot).len();
        flight.fly_until("more poses", || poses(&autopilot).len() > sent + 5);
        let last = poses(&autopilot).pop().unwrap();
        assert_eq!(last["reset_counter"], first.wrapping_add(resets));
    };
    let fence = json!({"center": [0, 0], "radius_m": 1});
    flight
        .client()
        .put("/v1/networks/lab/fences/pad", fence)
        .ok();
    assert_resets(&mut flight, 0);
    flight.scene.description.geo.as_mut().unwrap().bearing_deg = Some(32.0);
    flight.describe();
    assert_resets(&mut flight, 1);

    let state = |skipped, state| {
        expect(&autopilot, skipped, "HEARTBEAT", |line| {
            line["system_status"] == state
        })
    };
    let before = lines(&autopilot).len();
    flight.service.process.kill();
    state(before, CRITICAL);
    expect(&autopilot, before, "STATUSTEXT", |line| {
        line["text"] == "UWB: no fix, no link to the service"
    });
    flight.service.restart(&[]);
    assert_resets(&mut flight, 2);
    let before = lines(&autopilot).len();
    state(before, ACTIVE);
    relay.signal(Signal::TERM);
    assert!(relay.wait().success());
    state(before, CRITICAL);

    assert!(poses(&autopilot).is_sorted_by(|a, b| number(&a["usec"]) < number(&b["usec"])));
    assert!(
        of_kind(&lines(&autopilot), "TIMESYNC")
            .iter()
            .all(|line| line["ts1"] != -1)
    );
}

#[test]
#[ignore = "needs pymavlink"]
fn ardupilot_gets_poses_over_a_noisy_serial_port_and_its_wrong_origin_is_named() {
    let mut flight = Flight::new(scene());
    let (autopilot, mut relay) = link(&mut flight, "serial", "ardupilot", "1000");
    assert_poses(&flight, &poses(&autopilot), json!(0.0), json!(1.0));
    relay.wait_for_line("keeps an origin 11.1 m from the map's");
    drop(autopilot);
    relay.wait_for_line("still trying");
}
