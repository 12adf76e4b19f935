//! Geodetic coordinates and the exported files, as independent libraries read them.

use std::{fs, io::Read, path::Path};

use chronoloc_api::{Estimate, Geodetic};
use chronoloc_tests::{Process, chronoloc, jsonl};
use nalgebra::Vector3;
use serde_json::json;

use super::{
    flight::{
        CART, CART_TOPIC, Flight, ORIGIN, TAG, TAG_TOPIC, TOKEN, scene, scene_with_cart, turn,
    },
    of_kind, pyproj, read_with, vector,
};

const BITCRAZE: &str = "/v1/networks/lab/exports/bitcraze";

/// Runs `chronoloc solve` on the rounds so far, in the service's folder.
fn solve(flight: &Flight, flags: &[&str]) -> (bool, String) {
    let folder = flight.service.folder.path();
    fs::write(folder.join("rounds.jsonl"), jsonl(&flight.rounds)).unwrap();
    fs::write(
        folder.join("lab.json"),
        json!(flight.scene.description).to_string(),
    )
    .unwrap();
    let mut command = chronoloc();
    command.args(["solve", "rounds.jsonl", "--network", "lab.json"]);
    let mut process = Process::start(command.args(flags).current_dir(folder));
    (process.wait().success(), process.output())
}

fn download(flight: &Flight, query: &str, to: &Path) {
    let url = format!(
        "http://{}/v1/networks/lab/exports/mcap{query}",
        flight.service.address
    );
    let request = ureq::get(url).header("authorization", format!("Bearer {TOKEN}"));
    let reply = request.config().proxy(None).build().call().unwrap();
    let mut bytes = Vec::new();
    reply
        .into_body()
        .into_reader()
        .read_to_end(&mut bytes)
        .unwrap();
    fs::write(to, bytes).unwrap();
}

#[test]
#[ignore = "needs pyproj"]
fn every_geodetic_position_agrees_with_pyproj() {
    let mut flight = Flight::new(scene());
    let (mut pairs, mut expected) = (Vec::new(), Vec::new());
    for origin in [
        [48.1, 11.5, -20.0],
        [-16.8, 179.99999, 3.0],
        [-89.9, 0.0, 2835.0],
        ORIGIN,
    ] {
        let geo = flight.scene.description.geo.as_mut().unwrap();
        [geo.latitude_deg, geo.longitude_deg, geo.altitude_m] = origin.map(Some);
        flight.describe();
        let client = flight.client();
        let mut add = |place: Geodetic, position: &[f64]| {
            let place = [
                place.latitude_deg,
                place.longitude_deg,
                place.altitude_m.unwrap(),
            ];
            pairs.push((origin, place));
            expected.push(turn() * Vector3::from_column_slice(position));
        };
        for location in client.get("/v1/networks/lab/locations").json()["locations"]
            .as_array()
            .unwrap()
        {
            let place = serde_json::from_value(location["geodetic"].clone()).unwrap();
            add(
                place,
                vector(&location["position"]["coordinates"]).as_slice(),
            );
        }
        let mut estimates = vec![client.latest("lab")];
        if origin == ORIGIN {
            estimates.push(
                client
                    .post("/v1/networks/lab/estimates", json!({}))
                    .estimate(),
            );
            for flags in [
                &["--json"][..],
                &["--json", "--track"],
                &["--json", "--smooth"],
            ] {
                let (_, printed) = solve(&flight, flags);
                estimates.push(
                    serde_json::from_str::<Estimate>(printed.lines().last().unwrap()).unwrap(),
                );
            }
        }
        for estimate in estimates {
            let nodes = estimate.nodes.iter().map(|n| (n.geodetic, &n.position));
            for (place, position) in
                nodes.chain(estimate.bodies.iter().map(|b| (b.geodetic, &b.position)))
            {
                add(place.unwrap(), position.as_ref().unwrap());
            }
        }
    }
    let found = pyproj(&pairs);
    let errors_m = found
        .iter()
        .zip(expected)
        .map(|(found, expected)| (found - expected).norm());
    let worst_m = errors_m.fold(0.0, f64::max);
    println!("{} places, the worst off by {worst_m:e} m", pairs.len());
    assert!(worst_m < 1e-4, "{worst_m}");
}

/// Asserts that the service's recording and that of `solve` show `id` truly, in two readers.
fn assert_recorded(mut flight: Flight, id: &str, topic: &str) {
    flight.fly(30);
    let file = |name| flight.service.folder.path().join(name);
    let from = flight.rounds[10].time.unwrap();
    download(&flight, &format!("?from={from}"), &file("live.mcap"));
    assert!(solve(&flight, &["--mcap", "solved.mcap"]).0);
    for name in ["live.mcap", "solved.mcap"] {
        let [messages, again] =
            ["mcap", "rosbags"].map(|reader| read_with(reader, file(name).to_str().unwrap()));
        assert_eq!(of_kind(&messages, topic), of_kind(&again, topic));
        for messages in [&messages, &again] {
            flight.assert_anchors(&of_kind(messages, "/tf_static")[0]);
        }
        let poses = flight.ros_poses(id, &of_kind(&messages, topic));
        flight.assert_true(id, &poses);
        assert!(name != "live.mcap" || poses.len() == 40);
    }
}

#[test]
#[ignore = "needs mcap-ros2-support and rosbags"]
fn a_tag_is_recorded() {
    assert_recorded(Flight::new(scene()), TAG, TAG_TOPIC);
}

#[test]
#[ignore = "needs mcap-ros2-support and rosbags"]
fn a_body_is_recorded_with_its_heading() {
    assert_recorded(Flight::new(scene_with_cart()), CART, CART_TOPIC);
}

#[test]
#[ignore = "needs PyYAML"]
fn bitcraze_gets_the_anchors_that_were_measured_too() {
    let mut scene = scene();
    scene.add_board("sniffer", [7.0, 2.0, 1.0]);
    scene
        .description
        .nodes
        .retain(|id, _| !["3", "6"].contains(&id.as_str()));
    let flight = Flight::new(scene);
    let file = |name| flight.service.folder.path().join(name);
    fs::write(file("served.yaml"), flight.client().get(BITCRAZE).ok().text).unwrap();
    assert!(solve(&flight, &["--bitcraze", "solved.yaml"]).0);
    for name in ["served.yaml", "solved.yaml"] {
        let anchors = read_with("yaml", file(name).to_str().unwrap());
        assert_eq!(anchors.len(), 8);
        for (index, (anchor, board)) in anchors.iter().zip(&flight.scene.boards).enumerate() {
            let off_m = (vector(&anchor["position"]) - Vector3::from(board.position)).norm();
            assert!(anchor["id"] == index && off_m < 0.1, "{anchor}");
        }
    }
}

#[test]
fn doubtful_anchors_and_untimed_rounds_are_not_exported() {
    let mut scene = scene();
    scene.start = None;
    scene.description.nodes.insert(9.into(), Default::default());
    let mut flight = Flight::new(scene);
    let client = flight.client();
    client.get(BITCRAZE).refused(409, "anchor 9 is not located");
    client
        .get("/v1/networks/lab/exports/mcap")
        .refused(409, "no time");
    client
        .get("/v1/networks/lab/exports/mcap?limit=1")
        .refused(400, "limit");
    flight.scene.description.nodes.retain(|_, node| node.mobile);
    flight.describe();
    client.get(BITCRAZE).refused(409, "not anchored");
    for (flag, words) in [("--bitcraze", "not anchored"), ("--mcap", "no time")] {
        let (is_done, printed) = solve(&flight, &[flag, "out"]);
        assert!(!is_done && printed.contains(words), "{printed}");
        assert!(!flight.service.folder.path().join("out").exists());
    }
}
