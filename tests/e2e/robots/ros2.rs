//! ROS 2, as rclpy on Fast DDS and as Cyclone DDS receive it.

use std::process::Command;

use chronoloc_tests::Process;
use serde_json::json;

use super::{
    expect,
    flight::{CART, CART_TOPIC, Flight, TAG, TAG_TOPIC, scene, scene_with_cart},
    is_confined, lines, of_kind, peer,
};

fn start(command: &mut Command) -> Process {
    let command = command.env("ROS_DOMAIN_ID", "42");
    Process::start(command.env("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4"))
}

#[test]
#[ignore = "needs rclpy, Cyclone DDS and a network namespace"]
fn ros_gets_poses_anchors_and_each_loss() {
    if !is_confined() {
        return;
    }
    let mut flight = Flight::new(scene());
    let listener = start(peer("ros_listener.py").args([TAG_TOPIC]));
    let mut relay = start(&mut flight.relay("ros2"));
    let count = |topic| of_kind(&lines(&listener), topic).len();
    flight.fly_until("poses", || count(TAG_TOPIC) >= 40);
    let poses = flight.ros_poses(TAG, &of_kind(&lines(&listener), TAG_TOPIC));
    flight.assert_true(TAG, &poses);
    flight.assert_faithful(TAG, &poses);
    relay.wait_for_line(&format!("sending {TAG:?} on {TAG_TOPIC}"));
    let node = json!(["relay", "/chronoloc/lab"]);
    expect(&listener, 0, "nodes", |line| {
        line["names"].as_array().unwrap().contains(&node)
    });
    let late = start(&mut peer("tf_listener.py"));
    flight.assert_anchors(&expect(&late, 0, "/tf_static", |_| true));

    let health = |skipped, level: u8, resets: &str| {
        expect(&listener, skipped, "health", |line| {
            line["id"] == TAG && line["level"] == level && line["resets"] == resets
        });
    };
    health(0, 0, "0");
    let before = lines(&listener).len();
    flight.service.process.kill();
    health(before, 3, "0");
    flight.service.restart(&[]);
    let sent = count(TAG_TOPIC);
    flight.fly_until("poses again", || count(TAG_TOPIC) > sent + 5);
    health(before, 0, "1");
    flight.assert_true(
        TAG,
        &flight.ros_poses(TAG, &of_kind(&lines(&listener), TAG_TOPIC)),
    );
}

#[test]
#[ignore = "needs rclpy and a network namespace"]
fn a_body_has_its_heading_in_ros_also_with_best_effort() {
    if !is_confined() {
        return;
    }
    let mut flight = Flight::new(scene_with_cart());
    let listener = start(peer("ros_listener.py").args([TAG_TOPIC, CART_TOPIC]));
    let _relay = start(flight.relay("ros2").args(["--node", CART]));
    let of_topic = |topic| of_kind(&lines(&listener), topic);
    flight.fly_until("poses", || of_topic(CART_TOPIC).len() >= 40);
    let poses = flight.ros_poses(CART, &of_topic(CART_TOPIC));
    flight.assert_true(CART, &poses);
    flight.assert_faithful(CART, &poses);
    assert!(of_topic(TAG_TOPIC).is_empty());
}
