//! Publishing to a broker. `recovery` has the broker in trouble.

use std::net::TcpListener;

use chronoloc_tests::{Room, Service, tiny_round, wait_until};
use serde_json::{Value, json};

use crate::{
    broker::{Broker, PASSWORD},
    lab,
};

#[test]
#[ignore = "needs mosquitto"]
fn estimates_are_retained_also_after_the_broker_comes_late_or_restarts() {
    let mut broker = Broker::new();
    let (service, mut room) = lab(&["--mqtt", &broker.login()], 20);
    for _ in 0..2 {
        // A search that ends meanwhile may revise a live estimate, but never a batch one.
        service.post("/v1/networks/lab/estimates", json!({})).ok();
        let latest = service.latest("lab");
        broker.restart();
        assert_eq!(
            broker.subscribe("chronoloc/lab/estimate").json(),
            json!(latest)
        );
        let mut estimates = broker.subscribe("chronoloc/lab/estimate");
        assert!(estimates.next().retain);

        let node = &latest.nodes[0];
        let own = broker
            .subscribe(&format!("chronoloc/lab/nodes/{}", node.id))
            .json();
        assert_eq!(
            (&own["position"], &own["time"]),
            (&json!(node.position), &json!(latest.time))
        );
        let location = broker
            .subscribe(&format!("chronoloc/lab/locations/{}", node.id))
            .json();
        assert_eq!(
            location["position"],
            json!({"type": "Point", "coordinates": node.position})
        );

        service.upload("lab", &room.rounds(1)).ok();
        assert_eq!(estimates.json()["last_round"], latest.last_round + 1);
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn the_status_topic_tells_of_a_kill_and_of_a_stop() {
    let mut broker = Broker::new();
    broker.restart();
    let mut service = Service::start(&["--mqtt", &broker.url(""), "--mqtt-password", PASSWORD]);
    let mut status = broker.subscribe("chronoloc/status");
    assert_eq!(status.next().payload, "online");
    service.process.kill();
    assert_eq!(status.next().payload, "offline");
    service.restart(&[]);
    assert_eq!(status.next().payload, "online");
    service.stop();
    assert_eq!(status.next().payload, "offline");

    Service::start(&["--mqtt", &broker.url("wrong")])
        .process
        .wait_for_line("NotAuthorized");
}

#[test]
#[ignore = "needs mosquitto"]
fn names_stay_one_level_and_a_deleted_network_is_cleared() {
    let mut broker = Broker::new();
    broker.restart();
    let service = Service::start(&["--mqtt", &broker.url(""), "--mqtt-password", PASSWORD]);
    service
        .upload("a%2F%23", &[tiny_round("+", "x/\0", 1)])
        .ok();
    let mut nodes = broker.subscribe("chronoloc/+/nodes/+");
    let mut two = |is_empty| {
        let mut messages = [nodes.next(), nodes.next()];
        messages.sort_by_key(|message| message.topic.clone());
        assert!(
            messages
                .iter()
                .all(|message| message.payload.is_empty() == is_empty)
        );
        messages.map(|message| message.topic)
    };
    let topics = [
        "chronoloc/a%2F%23/nodes/%2B",
        "chronoloc/a%2F%23/nodes/x%2F%00",
    ];
    assert_eq!(two(false), topics);
    service.delete("/v1/networks/a%2F%23").ok();
    assert_eq!(two(true), topics);
}

#[test]
fn a_broker_that_stops_reading_holds_up_nothing() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut service = Service::start(&[
        "--mqtt",
        &format!("mqtt://{}", listener.local_addr().unwrap()),
    ]);
    let (mut socket, _) = listener.accept().unwrap();
    let accepted = [0x20, 2, 0, 0];
    std::io::Write::write_all(&mut socket, &accepted).unwrap();
    wait_until("the connection", || {
        service.metric("mqtt_connected") == Some(1.0)
    });

    service.put("/v1/networks/lab", Room::description()).ok();
    let mut stream = service.stream("lab", "").unwrap();
    // About 11 MB, more than the socket holds.
    for (round, number) in Room::new(1, 24).rounds(150).into_iter().zip(1..) {
        service.upload("lab", &[round]).ok();
        assert_eq!(stream.estimate_at(number).last_round, number);
    }
    service.stop();
}

#[test]
#[ignore = "needs mosquitto"]
fn fence_events_are_not_retained_and_a_restart_repeats_none() {
    let mut broker = Broker::new();
    broker.restart();
    let mut patrol = crate::fences::Patrol::new(&["--mqtt", &broker.login()]);
    let mut everything = broker.subscribe("chronoloc/#");
    everything.next();
    let mut next_event = || loop {
        let message = everything.next();
        if message.topic == "chronoloc/lab/fences/dock%2F1" {
            break serde_json::from_slice::<Value>(&message.payload).unwrap();
        }
    };
    patrol.until(|x| x > 5.0);
    assert_eq!(next_event(), json!(patrol.events()[0]));

    patrol.service.restart(&[]);
    let mut late = broker.subscribe("chronoloc/lab/fences/+").confirmed();
    patrol.until(|x| x > 8.0);
    assert_eq!(
        [next_event(), late.json()],
        [0; 2].map(|_| json!(patrol.events()[1]))
    );
}
