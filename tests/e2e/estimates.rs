//! Live and batch estimates, and the frame that they share.

use chronoloc_api::{Frame, Method};
use chronoloc_tests::{
    Room, Service,
    positions::{assert_near, located},
    wait_for,
};
use serde_json::json;

use crate::lab;

const ESTIMATES: &str = "/v1/networks/lab/estimates";

#[test]
fn the_service_estimates_by_itself_even_from_a_shuffled_file() {
    let (service, mut room) = (Service::start(&[]), Room::new(1, 8));
    service.put("/v1/networks/lab", Room::description()).ok();
    service
        .get(&format!("{ESTIMATES}/latest"))
        .refused(404, "no estimate");
    let mut rounds = room.rounds(50);
    let newest = rounds[49].time;
    fastrand::Rng::with_seed(1).shuffle(&mut rounds);
    service.upload("lab", &rounds).ok();

    let estimate = service.latest("lab");
    room.assert_shape(&estimate);
    assert_eq!((estimate.last_round, estimate.time), (50, newest));
    let location = &service.get("/v1/networks/lab/locations").json()["locations"][0];
    assert_eq!(
        location["position"]["coordinates"],
        json!(estimate.nodes[0].position)
    );
}

#[test]
fn a_change_of_description_re_estimates_from_the_stored_rounds() {
    let (service, room) = lab(&[], 50);
    let mut stream = service.stream("lab", "").unwrap();
    assert_eq!(stream.estimate_at(50).frame, Frame::AnchorFree);
    let mut description = Room::description();
    for (id, position) in room.truth.iter().take(6) {
        description["nodes"][id.as_str()] = json!({"position": position});
    }
    service.put("/v1/networks/lab", description).ok();
    let estimate = stream.estimate();
    assert_eq!((estimate.frame, estimate.last_round), (Frame::Anchored, 50));
    assert_near(&estimate, &room.truth, 0.15);
}

#[test]
fn the_frame_holds_across_a_change_a_batch_a_kill_and_a_restart() {
    // Anchors that are then taken away leave a frame that a fresh start would never choose.
    let (mut service, mut room) = lab(&[], 50);
    let mut anchored = Room::description();
    for (id, position) in &room.truth {
        anchored["nodes"][id.as_str()] = json!({"position": position});
    }
    let mut stream = service.stream("lab", "").unwrap();
    stream.estimate_at(50);
    service.put("/v1/networks/lab", anchored).ok();
    assert_eq!(stream.estimate().frame, Frame::Anchored);
    service.put("/v1/networks/lab", Room::description()).ok();
    let free = stream.estimate();
    assert_eq!(free.frame, Frame::AnchorFree);
    assert_near(&free, &room.truth, 0.15);

    let batch = service.post(ESTIMATES, json!({})).ok().estimate();
    assert_near(&batch, &located(&free), 0.1);
    for is_kill in [true, false] {
        service.upload("lab", &room.rounds(5)).ok();
        if !is_kill {
            service.stop();
        }
        service.restart(&[]);
        service.upload("lab", &room.rounds(5)).ok();
        let after = service.latest("lab");
        assert_near(&after, &located(&free), 0.1);
        assert_eq!(after.reference_node, free.reference_node);
    }
}

#[test]
fn a_batch_covers_its_span_and_is_stored() {
    let (service, room) = lab(&[], 60);
    let (rounds, live) = (service.rounds("lab"), service.latest("lab"));
    let span = json!({"from": rounds[10].time, "to": rounds[39].time});
    let batch = service.post(ESTIMATES, span).ok().estimate();
    room.assert_shape(&batch);
    assert_eq!((batch.last_round, batch.time), (40, rounds[39].time));
    assert_eq!(
        batch.solver.receptions_used + batch.solver.receptions_rejected,
        30 * 56
    );
    assert_eq!(service.latest("lab"), live);
    assert_eq!(
        service.get(&format!("{ESTIMATES}?kind=batch")).json()["estimates"],
        json!([batch])
    );

    let whole = service.send("POST", ESTIMATES, "", "").ok().estimate();
    assert_eq!(service.latest("lab"), whole);
    let request = json!({"to": rounds[1].time, "method": "clock-gradient"});
    assert_eq!(
        service
            .post(ESTIMATES, request)
            .ok()
            .estimate()
            .solver
            .method,
        Method::ClockGradient
    );

    service
        .post(ESTIMATES, json!({"method": "guess"}))
        .refused(422, "joint-gradient");
    service
        .post(ESTIMATES, json!({"from": "noon"}))
        .refused(422, "from");
    service
        .post(ESTIMATES, json!({"to": "1999-01-01T00:00:00Z"}))
        .refused(422, "no stored round");
}

#[test]
fn stored_live_estimates_are_thinned_and_the_last_is_kept() {
    let (mut service, mut room) = lab(&["--estimate-interval", "1h"], 1);
    let history = |service: &Service| {
        let page = service.get(ESTIMATES).json();
        let estimates = page["estimates"].as_array().unwrap().iter();
        estimates
            .map(|estimate| estimate["last_round"].as_u64().unwrap())
            .collect::<Vec<_>>()
    };
    wait_for("the first estimate", || history(&service).pop());
    for round in room.rounds(19) {
        service.upload("lab", &[round]).ok();
    }
    service.latest("lab");
    assert_eq!(history(&service), [1]);
    service.stop();
    assert_eq!(service.sql("SELECT '' || count(*) FROM estimates"), "2");
    service.restart(&[]);
    assert_eq!(history(&service), [1, 20]);
    let kept = service.get(ESTIMATES).json()["estimates"][1].take();
    assert_eq!(json!(service.latest("lab")), kept);
}

#[test]
fn an_upload_too_large_to_queue_is_estimated_from_the_database() {
    let (service, room) = lab(&[], 3500);
    let estimate = service.latest("lab");
    assert_eq!(estimate.last_round, 3500);
    room.assert_shape(&estimate);
}
