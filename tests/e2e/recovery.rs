//! Coming back from trouble with the broker.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    thread::spawn,
};

use chronoloc_tests::{Room, Service, tiny_round, wait_until};
use rustix::process::Signal;

use crate::broker::Broker;

/// A frozen service holds its connection open, as one that lost its power does. Its death then
/// brings the will that a broker would send when its patience ends.
#[test]
#[ignore = "needs mosquitto"]
fn a_last_will_that_comes_after_the_return_is_corrected() {
    let mut broker = Broker::new();
    broker.restart();
    let mut status = broker.subscribe("chronoloc/status");
    let mut before = Service::start(&["--mqtt", &broker.login()]);
    assert_eq!(status.next().payload, "online");
    before.process.signal(Signal::STOP);
    let _after = Service::start(&["--mqtt", &broker.login()]);
    assert_eq!(status.next().payload, "online");
    before.process.kill();
    assert_eq!(status.next().payload, "offline");
    assert_eq!(status.next().payload, "online");
    assert_eq!(
        broker.subscribe("chronoloc/status").next().payload,
        "online"
    );
}

/// Feeds a large network and a small one. Returns once the broker has all that fits.
fn publish_past_the_limit(broker: &Broker, url: &str) -> Service {
    let mut service = Service::start(&["--mqtt", url]);
    service.upload("large", &Room::new(1, 48).rounds(2)).ok();
    service.upload("small", &Room::new(1, 4).rounds(2)).ok();
    let line = service
        .process
        .wait_for_line("over the MQTT broker's packet limit");
    assert!(line.contains("chronoloc/large/estimate"), "{line}");
    wait_until("the other topics", || {
        broker.retained("chronoloc/large/nodes/+").len() == 48
            && broker.retained("chronoloc/+/estimate") == ["chronoloc/small/estimate".into()].into()
    });
    assert!(service.metric("mqtt_oversized_total") >= Some(1.0));
    service
}

#[test]
#[ignore = "needs mosquitto"]
fn an_estimate_over_the_brokers_limit_is_left_out_and_the_log_says_why() {
    let mut broker = Broker::new();
    broker.set("max_packet_size 100000");
    broker.restart();
    let log = publish_past_the_limit(&broker, &broker.login())
        .process
        .output();
    assert!(
        log.contains("limit=100000") && !log.contains("no MQTT connection"),
        "{log}"
    );
}

#[test]
#[ignore = "needs mosquitto"]
fn the_limit_of_a_broker_without_mqtt_5_is_learnt() {
    let mut broker = Broker::new();
    broker.set("max_packet_size 100000");
    broker.restart();
    let (login, listener) = (broker.login(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (user, address) = login.rsplit_once('@').unwrap();
    let url = format!("{user}@{}", listener.local_addr().unwrap());
    let address = address.to_owned();
    spawn(move || {
        listener
            .incoming()
            .for_each(|client| pass_mqtt_3(client.unwrap(), &address))
    });
    let log = publish_past_the_limit(&broker, &url).process.output();
    assert!(
        log.contains("may have been over the broker's limit"),
        "{log}"
    );
}

/// Passes `client` on to the broker, unless it speaks MQTT 5.
fn pass_mqtt_3(mut client: TcpStream, broker: &str) {
    let mut opening = [0; 9];
    if client.read_exact(&mut opening).is_err() || opening.ends_with(b"MQTT\x05") {
        return;
    }
    let mut broker = TcpStream::connect(broker).unwrap();
    broker.write_all(&opening).unwrap();
    for (from, to) in [(&client, &broker), (&broker, &client)] {
        let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
        spawn(move || {
            let _ = std::io::copy(&mut from, &mut to);
            let _ = to.shutdown(Shutdown::Both);
        });
    }
}

#[test]
#[ignore = "needs mosquitto"]
fn networks_deleted_while_the_broker_is_away_are_cleared_and_new_ones_are_not() {
    for restarts in [false, true] {
        let mut broker = Broker::new();
        broker.set("persistence true");
        broker.restart();
        let mut service = Service::start(&["--mqtt", &broker.login()]);
        for name in ["gone", "again"] {
            service.upload(name, &[tiny_round("A", "old", 1)]).ok();
        }
        wait_until("both", || broker.retained("chronoloc/+/#").len() == 7);
        broker.stop();
        for name in ["gone", "again"] {
            service.delete(&format!("/v1/networks/{name}")).ok();
        }
        service.upload("again", &[tiny_round("A", "new", 1)]).ok();
        service.latest("again");
        if restarts {
            service.restart(&[]);
        }
        broker.restart();
        let expected = [
            "again/estimate",
            "again/nodes/A",
            "again/nodes/new",
            "status",
        ];
        let expected = expected.map(|topic| format!("chronoloc/{topic}")).into();
        wait_until("the clearing", || {
            service.sql("SELECT '' || count(*) FROM topics WHERE network_name = 'gone'") == "0"
                && broker.retained("chronoloc/#") == expected
        });
        service.stop();
        assert_eq!(broker.retained("chronoloc/#"), expected);
    }
}
