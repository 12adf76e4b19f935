//! A simulated site south and west on Earth, turned from north, with a tag that walks.

use std::{collections::BTreeMap, process::Command, time::Duration};

use chronoloc_api::{Estimate, Geo, Round};
use chronoloc_simulator::{Motion, Scene, Simulation};
use chronoloc_tests::{Process, Service, relay, wait_until};
use jiff::Timestamp;
use nalgebra::{Matrix3, Rotation3, Vector3};
use serde_json::{Value, json};

use super::{number, vector};

pub const ORIGIN: [f64; 3] = [-33.4, -70.6, 550.0];
pub const GEOID_M: f64 = 27.5;
pub const BEARING_DEG: f64 = 30.0;
pub const TAG: &str = "tag-1";
pub const TAG_TOPIC: &str = "/chronoloc/lab/id_tagx2D1/pose";
pub const CART: &str = "cart";
pub const CART_TOPIC: &str = "/chronoloc/lab/cart/pose";
pub const TOKEN: &str = "r-secret";
const ANCHORS: usize = 8;

/// Eight anchors named 0 to 7 in a long hall, so that a fix's errors differ by axis.
pub fn scene() -> Scene {
    let mut scene = Scene::new(1, 3, &[]);
    for index in 0..ANCHORS {
        let corner =
            [(1, 14.0), (2, 5.0), (4, 3.5)].map(|(bit, m)| if index & bit > 0 { m } else { 0.2 });
        scene.add_board(&index.to_string(), corner);
        scene.survey(index);
    }
    scene.add_mover(TAG, Motion::WALK);
    let mut geo = Geo::default();
    [geo.latitude_deg, geo.longitude_deg, geo.altitude_m] = ORIGIN.map(Some);
    (geo.geoid_m, geo.bearing_deg) = (Some(GEOID_M), Some(BEARING_DEG));
    scene.description.geo = Some(geo);
    scene.start = Timestamp::from_second(Timestamp::now().as_second()).ok();
    scene
}

/// The same, with a body of two tags.
pub fn scene_with_cart() -> Scene {
    let mut scene = scene();
    let tags = [("U", [0.5, 0.2, 1.0]), ("V", [-0.5, 0.2, 1.0])];
    scene.add_body(CART, &tags, Motion::CART);
    scene
}

/// From the map to east, north and up. A bearing is clockwise.
pub fn turn() -> Matrix3<f64> {
    Rotation3::from_axis_angle(&Vector3::z_axis(), -BEARING_DEG.to_radians()).into()
}

/// A pose along east, north and up.
#[derive(Debug)]
pub struct Heard {
    pub time_us: i64,
    pub position: Vector3<f64>,
    pub covariance: Matrix3<f64>,
}

/// What was true at one round, and the service's first estimate of it. The relay passes that one
/// on, and not its revision by a search.
pub struct Moment {
    tag: Vector3<f64>,
    bodies: Vec<chronoloc_simulator::Pose>,
    pub estimate: Estimate,
}

pub struct Flight {
    pub service: Service,
    pub scene: Scene,
    pub rounds: Vec<Round>,
    /// By Unix microseconds.
    pub moments: BTreeMap<i64, Moment>,
    simulation: Simulation,
}

impl Flight {
    /// With two seconds flown.
    pub fn new(scene: Scene) -> Self {
        let address = chronoloc_tests::lasting_address().to_string();
        let tokens = ["--token", "w-secret", "--read-token", TOKEN];
        let mut flight = Self {
            service: Service::start(&[&["--listen", &address], &tokens[..]].concat()),
            simulation: scene.run(),
            scene,
            rounds: Vec::new(),
            moments: BTreeMap::new(),
        };
        flight.describe();
        flight.fly(20);
        flight
    }

    pub fn client(&self) -> chronoloc_tests::Client {
        self.service.bearing("w-secret")
    }

    pub fn describe(&self) {
        self.client()
            .put("/v1/networks/lab", json!(self.scene.description))
            .ok();
    }

    /// The relay, for which no fix is too old however slow the machine is.
    pub fn relay(&self, output: &str) -> Command {
        let mut command = self.strict_relay(output);
        command.args(["--max-age", "3600"]);
        command
    }

    pub fn strict_relay(&self, output: &str) -> Command {
        let (mut command, url) = (relay(), format!("http://{}", self.service.address));
        command.args([
            output,
            "--service",
            &url,
            "--network",
            "lab",
            "--token",
            TOKEN,
        ]);
        command
    }

    /// Sends `rounds` more, and has each estimated.
    pub fn fly(&mut self, rounds: usize) {
        let client = self.client();
        let mut stream = client.stream("lab", "").unwrap();
        for _ in 0..rounds {
            let round = self.simulation.next().unwrap();
            self.rounds.push(round.clone());
            client.upload("lab", &[round]).ok();
            let moment = Moment {
                tag: self.simulation.positions()[ANCHORS].into(),
                bodies: self.simulation.poses(),
                estimate: stream.estimate_at(self.rounds.len() as u64),
            };
            let time = moment.estimate.time.unwrap_or_default();
            self.moments.insert(time.as_microsecond(), moment);
        }
    }

    /// Flies at no more than twice the true pace until `is_done`.
    #[track_caller]
    pub fn fly_until(&mut self, what: &str, mut is_done: impl FnMut() -> bool) {
        wait_until(what, || {
            self.fly(1);
            std::thread::sleep(Duration::from_millis(50));
            is_done()
        });
    }

    pub fn fly_until_logged(&mut self, relay: &Process, words: &str) {
        self.fly_until(words, || relay.output().contains(words));
    }

    /// Asserts that the poses are where `id` truly was when they are stamped, each at a later time
    /// than the last, and that their covariances cover their errors.
    pub fn assert_true(&self, id: &str, poses: &[Heard]) {
        assert!(poses.len() >= 20, "{poses:?}");
        assert!(poses.is_sorted_by(|a, b| a.time_us < b.time_us));
        let (mut squares_m2, mut normalised) = (0.0, 0.0);
        for pose in poses {
            let moment = &self.moments[&pose.time_us];
            let truth = if id == CART {
                moment.bodies[0].position.into()
            } else {
                moment.tag
            };
            let error = pose.position - turn() * truth;
            assert!(
                error.xy().norm() < 0.3 && error.z.abs() < 0.6,
                "{error} {pose:?}"
            );
            squares_m2 += error.norm_squared();
            normalised += error.dot(&(pose.covariance.try_inverse().unwrap() * error));
        }
        let [rms_m, nees] = [
            (squares_m2 / poses.len() as f64).sqrt(),
            normalised / poses.len() as f64,
        ];
        println!(
            "{id}: {} poses, {rms_m:.3} m rms, mean NEES {nees:.1}",
            poses.len()
        );
        // It is 3 for a covariance that is exactly right.
        assert!((0.1..9.0).contains(&nees), "{nees}");
    }

    /// The service's own position and covariance of `id` at that time, turned to east and north.
    pub fn estimated(&self, id: &str, time_us: i64) -> Heard {
        let estimate = json!(self.moments[&time_us].estimate);
        let list = estimate[if id == CART { "bodies" } else { "nodes" }].as_array();
        let found = list.unwrap().iter().find(|each| each["id"] == id).unwrap();
        let covariance = Matrix3::from_fn(|i, j| number(&found["covariance"][i][j]));
        Heard {
            time_us,
            position: turn() * vector(&found["position"]),
            covariance: turn() * covariance * turn().transpose(),
        }
    }

    /// Asserts that the poses are the service's own, to the precision of an `f32`.
    pub fn assert_faithful(&self, id: &str, poses: &[Heard]) {
        // The first may be a revision of a round from before the relay came.
        for pose in &poses[1..] {
            let own = self.estimated(id, pose.time_us);
            assert!(
                (pose.position - own.position).norm() < 1e-5,
                "{pose:?} {own:?}"
            );
            let off = (pose.covariance - own.covariance).norm() / own.covariance.norm();
            assert!(off < 1e-6, "{pose:?} {own:?}");
        }
    }

    /// The positions of ROS's poses, after asserting their frame and their attitude.
    pub fn ros_poses(&self, id: &str, messages: &[Value]) -> Vec<Heard> {
        let read = |message: &Value| {
            let entry = |i: usize, j: usize| number(&message["covariance"][6 * i + j]);
            let time_us = message["time_us"].as_i64().unwrap();
            assert!(message["frame"] == "map" && [entry(3, 3), entry(4, 4)] == [100.0; 2]);
            let [x, y, z, w] = [0, 1, 2, 3].map(|index| number(&message["orientation"][index]));
            if id == CART {
                let true_deg = self.moments[&time_us].bodies[0].heading_deg - BEARING_DEG;
                let off = 2.0 * z.atan2(w) - true_deg.to_radians();
                let (off, sigma) = (off.sin().atan2(off.cos()), entry(5, 5).sqrt());
                assert!(off.abs() < 5.0 * sigma && sigma < 0.3, "{off} {message}");
                assert!([x, y] == [0.0; 2] && (z.hypot(w) - 1.0).abs() < 1e-12);
            } else {
                assert_eq!([x, y, z, w, entry(5, 5)], [0.0, 0.0, 0.0, 1.0, 100.0]);
            }
            Heard {
                time_us,
                position: vector(&message["position"]),
                covariance: Matrix3::from_fn(entry),
            }
        };
        messages.iter().map(read).collect()
    }

    /// Asserts that `/tf_static` has every anchor where it truly is, and nothing else.
    pub fn assert_anchors(&self, message: &Value) {
        assert_eq!(message["frames"].as_object().unwrap().len(), ANCHORS);
        for board in &self.scene.boards[..ANCHORS] {
            let frame = &message["frames"][format!("chronoloc/lab/id_{}", board.id)];
            let off_m = vector(&frame["position"]) - turn() * Vector3::from(board.position);
            assert!(off_m.norm() < 1e-9 && frame["parent"] == "map" && frame["w"] == 1.0);
        }
    }
}
