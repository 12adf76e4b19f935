//! Fences, with a tag that walks through one and back.

use std::f64::consts::PI;

use chronoloc_api::{Crossing, CrossingCause, Estimate, FenceEvent};
use chronoloc_simulator::{Path, Scene, Simulation};
use chronoloc_tests::{Service, Stream, wait_for};
use serde_json::{Value, json};

const DOCK: &str = "/v1/networks/lab/fences/dock%2F1";

/// A tag that goes to and fro between x = 1 and 9 m, through a circle from 3.5 to 6.5 m.
pub struct Patrol {
    pub service: Service,
    simulation: Simulation,
    /// The tag's true x at each round.
    xs_m: Vec<f64>,
}

impl Patrol {
    pub fn new(flags: &[&str]) -> Self {
        let around = |k| f64::from(k) * PI / 3.0;
        let anchors =
            [0, 1, 2, 3, 4, 5].map(|k| [5.0 + 7.0 * around(k).cos(), 7.0 * around(k).sin(), 0.0]);
        let mut scene = Scene::new(1, 2, &anchors);
        (0..6).for_each(|board| scene.survey(board));
        let stops = [1.0, 9.0]
            .repeat(4)
            .into_iter()
            .map(|x| ([x, 0.0, 0.0], 0.5));
        scene.add_on_path("T", Path::through(&stops.collect::<Vec<_>>(), 2.0, 2.0));
        let service = Service::start(flags);
        service
            .put("/v1/networks/lab", json!(scene.description))
            .ok();
        let added = service.put(DOCK, json!({"center": [5, 0], "radius_m": 1.5}));
        assert_eq!(added.status, 201);
        Self {
            service,
            simulation: scene.run(),
            xs_m: Vec::new(),
        }
    }

    /// Sends round by round until the tag's true x passes `is_there`.
    pub fn until(&mut self, is_there: impl Fn(f64) -> bool) {
        while !self.xs_m.last().is_some_and(|&x| is_there(x)) {
            self.step();
            assert!(self.xs_m.len() < 1000);
        }
    }

    /// Sends one round, and gives its estimate.
    fn step(&mut self) -> Estimate {
        let round = self.simulation.next().unwrap();
        self.xs_m.push(self.simulation.positions()[6][0]);
        self.service.upload("lab", &[round]).ok();
        self.service.latest("lab")
    }

    pub fn events(&self) -> Vec<FenceEvent> {
        let page = self.service.get("/v1/networks/lab/fence-events").ok();
        serde_json::from_value(page.json()["events"].clone()).unwrap()
    }

    fn inside(&self) -> Value {
        self.service.get("/v1/networks/lab/fences").ok().json()["fences"][0]["inside"].clone()
    }
}

fn next_event(stream: &mut Stream) -> FenceEvent {
    serde_json::from_value(stream.next_of("fence_event")["event"].take()).unwrap()
}

#[test]
fn each_crossing_is_told_once_where_it_happened_through_kills() {
    let mut patrol = Patrol::new(&[]);
    let mut stream = patrol.service.stream("lab", "?max_hz=0.01").unwrap();
    patrol.until(|x| x > 5.0);
    assert_eq!(next_event(&mut stream), patrol.events()[0]);
    assert_eq!(patrol.inside(), json!(["T"]));

    patrol.service.restart(&[]);
    assert_eq!(patrol.inside(), json!(["T"]));
    let mut stream = patrol.service.stream("lab", "?max_hz=0.01").unwrap();
    patrol.until(|x| x > 8.0);
    assert_eq!(next_event(&mut stream).id, 2);
    patrol.service.restart(&[]);
    patrol.until(|x| x < 2.0);
    assert_eq!(patrol.inside(), json!([]));

    let events = patrol.events();
    let expected = [(3.5, 4.1), (6.75, 7.4), (5.9, 6.5), (2.6, 3.25)];
    assert_eq!(events.len(), expected.len(), "{events:#?}");
    for ((event, (least_m, most_m)), id) in events.iter().zip(expected).zip(1..) {
        let true_m = patrol.xs_m[event.last_round as usize - 1];
        assert!((least_m..most_m).contains(&true_m), "{true_m} {event:?}");
        assert!((event.position.as_ref().unwrap()[0] - true_m).abs() < 0.2);
        assert_eq!(event.event_type == Crossing::RegionEntry, id % 2 == 1);
        assert_eq!((event.id, event.fence_id.as_str()), (id, "dock/1"));
    }
    let mut resumed = patrol.service.stream("lab", "?events_after=1").unwrap();
    events[1..]
        .iter()
        .for_each(|event| assert_eq!(next_event(&mut resumed), *event));

    let page = |query: &str| {
        patrol
            .service
            .get(&format!("/v1/networks/lab/fence-events?{query}"))
            .json()
    };
    let cursor = page("limit=3")["next_cursor"].clone();
    assert_eq!(
        page(&format!("cursor={}", cursor.as_str().unwrap()))["events"],
        json!(events[3..])
    );
    assert_eq!(
        page(&format!("to={}", events[1].time.unwrap()))["events"],
        json!(events[..2])
    );
    assert_eq!(page("fence=dock/1&nodes=T")["events"], json!(events));
    for query in ["fence=other", "nodes=U"] {
        assert_eq!(page(query)["events"], json!([]));
    }
}

#[test]
fn changing_a_fence_does_not_disturb_the_estimate() {
    let mut patrol = Patrol::new(&[]);
    patrol.until(|x| x > 4.5);
    // A search that ends at the same moment does revise it, but one does not end at every round.
    assert!((1..=10).any(|radius_m| {
        let before = patrol.step();
        let fence = json!({"center": [5, 0], "radius_m": radius_m});
        patrol.service.put(DOCK, fence).ok();
        patrol.service.latest("lab").nodes == before.nodes
    }));
}

#[test]
fn silence_and_deletion_end_a_stay() {
    let mut patrol = Patrol::new(&[]);
    patrol.until(|x| x > 4.5);
    let impatient = json!({"center": [5, 0], "radius_m": 1.5, "timeout_s": 1});
    assert_eq!(patrol.service.put(DOCK, impatient).status, 200);
    let exit = wait_for("the timeout", || patrol.events().get(1).cloned());
    assert_eq!(exit.cause, CrossingCause::Timeout);

    patrol.service.restart(&[]);
    patrol
        .service
        .put(DOCK, json!({"polygon": [[3, -1], [7, -1], [7, 1], [3, 1]]}))
        .ok();
    assert_eq!(patrol.events().len(), 2);
    patrol.until(|x| x > 5.5);
    assert_eq!(patrol.service.delete(DOCK).status, 204);
    let causes: Vec<_> = patrol.events().iter().map(|event| event.cause).collect();
    assert_eq!(
        causes[2..],
        [CrossingCause::Position, CrossingCause::Removed]
    );
    patrol.service.delete(DOCK).refused(404, "no fence");
}

#[test]
fn a_bad_fence_changes_nothing_and_a_deleted_network_leaves_no_rows() {
    let mut patrol = Patrol::new(&[]);
    let described = patrol.service.get("/v1/networks/lab").json();
    assert_eq!(described["fences"]["dock/1"]["radius_m"], 1.5);
    let crossed = json!({"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]});
    patrol
        .service
        .put(DOCK, crossed)
        .refused(422, "round the outline");
    patrol
        .service
        .put(DOCK, json!({"radius": 1}))
        .refused(422, "radius");
    assert_eq!(patrol.service.get("/v1/networks/lab").json(), described);

    patrol.until(|x| x > 5.0);
    let rows = "SELECT concat((SELECT count(*) FROM fence_events),
        (SELECT count(*) FROM fence_presence), (SELECT count(*) FROM fence_progress))";
    assert_eq!(patrol.service.sql(rows), "111");
    patrol.service.delete("/v1/networks/lab").ok();
    chronoloc_tests::wait_until("the sweep", || patrol.service.sql(rows) == "000");
}
