//! Several services on one PostgreSQL database.

use chronoloc_tests::{
    Room, Service, positions,
    postgres::{Postgres, query},
    tiny_round, wait_until,
};
use rustix::process::Signal;
use serde_json::json;

use crate::{broker::Broker, furnish};

/// The owner of `lab`, another replica, and the room.
fn pair(flags: &[&str]) -> (Service, Service, Room) {
    let url = Postgres::shared().database();
    let (owner, room) = furnish(Service::replica(&url, flags), 30);
    owner.latest("lab");
    (owner, Service::replica(&url, flags), room)
}

fn owned(service: &Service) -> usize {
    service.metric("owned_networks").unwrap() as usize
}

#[test]
#[ignore = "needs PostgreSQL"]
fn any_replica_takes_any_request() {
    let (owner, other, mut room) = pair(&[]);
    let mut streams = [&owner, &other, &other].map(|service| service.stream("lab", "").unwrap());
    for number in 30..40 {
        for stream in &mut streams {
            // The end of a search may revise the estimate of a round.
            wait_until("the latest estimate", || {
                let sent = stream.estimate_at(number);
                assert_eq!(sent.last_round, number);
                sent == other.latest("lab")
            });
        }
        [&owner, &other][number as usize % 2]
            .upload("lab", &room.rounds(1))
            .ok();
    }
    // The other's two subscribers share one.
    assert_eq!(owner.metric(r#"subscribers{network="lab"}"#), Some(2.0));
    room.assert_shape(
        &other
            .post("/v1/networks/lab/estimates", json!({}))
            .ok()
            .estimate(),
    );
    other
        .post("/v1/networks/lab/estimates", json!({"x": 1}))
        .refused(422, "x");
    for route in [
        "",
        "/locations",
        "/rigidity",
        "/tracks?format=csv",
        "/fences",
        "/rounds",
        "/estimates?kind=batch",
    ] {
        let path = format!("/v1/networks/lab{route}");
        assert_eq!(
            owner.get(&path).ok().text,
            other.get(&path).ok().text,
            "{route}"
        );
    }
    drop(streams);
    wait_until("the relay to end", || {
        owner.metric(r#"subscribers{network="lab"}"#) == Some(0.0)
    });
    assert_eq!(
        owner.get("/v1/networks").json(),
        other.get("/v1/networks").json()
    );

    other
        .put(
            "/v1/networks/lab/bridges/pi",
            json!({"report_interval_s": 600}),
        )
        .ok();
    let series = r#"bridge_online{network="lab",bridge="pi"}"#;
    assert_eq!(
        [owner.metric(series), other.metric(series)],
        [Some(1.0), None]
    );
    other.put("/v1/networks/lab", json!({"dimensions": 2})).ok();
    assert_eq!(owner.get("/v1/networks/lab").json()["dimensions"], 2);

    let mut stream = owner.stream("lab", "").unwrap();
    other.delete("/v1/networks/lab").ok();
    owner.upload("lab", &room.rounds(2)).ok();
    assert_eq!(other.latest("lab").last_round, 2);
    wait_until("the old network's stream to end", || {
        stream.message().is_none()
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn changes_through_two_replicas_at_once_are_all_kept() {
    let (one, two, _) = pair(&[]);
    let rounds: Vec<_> = (0..50).map(|number| tiny_round("A", "B", number)).collect();
    let change = |service: &Service, name: &str| {
        let mut stored = 0;
        for (index, round) in rounds.chunks(1).enumerate() {
            stored += service.upload("new", round).ok().json()["stored"]
                .as_u64()
                .unwrap();
            let fence = json!({"center": [0, 0], "radius_m": 1});
            service
                .put(&format!("/v1/networks/new/fences/{name}{index}"), fence)
                .ok();
        }
        stored
    };
    let stored = std::thread::scope(|scope| {
        let first = scope.spawn(|| change(&one, "a"));
        change(&two, "b") + first.join().unwrap()
    });
    assert_eq!((stored, one.rounds("new")), (50, rounds));
    assert_eq!(
        two.get("/v1/networks/new/fences").json()["fences"]
            .as_array()
            .unwrap()
            .len(),
        100
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dead_frozen_or_stopped_owner_is_replaced_with_the_same_axes() {
    for signal in [Signal::KILL, Signal::STOP, Signal::TERM] {
        let (owner, other, mut room) = pair(&[]);
        let mut stream = other.stream("lab", "").unwrap();
        let before = positions::located(&stream.estimate_at(30));
        owner.process.signal(signal);
        wait_until("the upload", || {
            other.upload("lab", &room.rounds(5)).status == 200
        });
        assert_eq!(stream.next_of("gap")["cause"], "new_owner");
        positions::assert_near(&stream.estimate_at(35), &before, 0.1);
        positions::assert_near(&other.latest("lab"), &before, 0.1);
    }
}

/// The owner is deposed behind its back while a write of its waits for the network's lock.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_deposed_owner_stores_nothing() {
    let (owner, _) = furnish(Service::replica(&Postgres::shared().database(), &[]), 30);
    owner.latest("lab");
    let url = owner.url.as_ref().unwrap();
    wait_until("the live estimate", || {
        owner.sql("SELECT count(*) FROM estimates") == "1"
    });
    let successor = crate::sqlite_lab(1).0;
    let depose = format!("BEGIN; SELECT '' FROM heads FOR UPDATE;
        DO $$ BEGIN
            PERFORM pg_advisory_lock(1);
            WHILE NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted
                AND pg_backend_pid() = ANY(pg_blocking_pids(pid))) LOOP PERFORM pg_sleep(0.01); END LOOP;
        END $$;
        INSERT INTO replicas VALUES (99, '{}', '', '', 'infinity');
        UPDATE networks SET epoch = epoch + 1, owner = 99; COMMIT", successor.address);
    let is_held = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
    std::thread::scope(|scope| {
        scope.spawn(|| query(url, &depose));
        wait_until("the lock", || owner.sql(is_held) == "1");
        let reply = owner.post("/v1/networks/lab/estimates", json!({}));
        // The refused batch is passed on to the new owner, which here is no replica.
        reply.refused(503, "another program answers");
    });
    assert_eq!(owner.sql("SELECT count(*) FROM estimates"), "1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn networks_spread_as_replicas_join_and_a_rolling_restart_loses_nothing() {
    let url = Postgres::shared().database();
    // So that only a handover stores the latest estimate.
    let flags = ["--estimate-interval", "1h"];
    let mut replicas = vec![Service::replica(&url, &flags)];
    let names: Vec<_> = (0..12).map(|index| format!("n{index}")).collect();
    let mut count = 0;
    let mut feed = |service: &Service| {
        count += 1;
        for name in &names {
            service.upload(name, &[tiny_round("A", "B", count)]).ok();
            assert_eq!(service.latest(name).last_round, count);
        }
        names
            .iter()
            .map(|name| service.latest(name))
            .collect::<Vec<_>>()
    };
    feed(&replicas[0]);
    for share in [6, 4] {
        replicas.push(Service::replica(&url, &flags));
        wait_until("a fair share", || {
            replicas.iter().all(|one| owned(one) == share)
        });
    }
    for index in 0..3 {
        let before = feed(&replicas[index]);
        replicas[index].stop();
        assert_eq!(query(&url, "SELECT count(*) FROM replicas"), "2");
        for (name, estimate) in names.iter().zip(before) {
            assert_eq!(replicas[(index + 1) % 3].latest(name), estimate);
        }
        replicas[index].restart(&[]);
        wait_until("a fair share", || {
            replicas.iter().all(|one| owned(one) == 4)
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn replicas_know_each_other_by_the_database_and_nobody_else_passes() {
    let url = Postgres::shared().database();
    let [owner, other] = ["one", "two"].map(|token| Service::replica(&url, &["--token", token]));
    owner
        .bearing("one")
        .upload("lab", &[tiny_round("A", "B", 1)])
        .ok();
    assert_eq!(other.bearing("two").latest("lab").last_round, 1);
    assert_eq!(
        other
            .bearing("two")
            .stream("lab", "")
            .unwrap()
            .estimate()
            .last_round,
        1
    );
    let path = "/v1/networks/lab/estimates/latest";
    other.get(path).refused(401, "token");
    assert_eq!(
        other.bearing("two").get(path).header("chronoloc-replica"),
        ""
    );
    for key in ["", "wrong"] {
        owner
            .with("chronoloc-replica", key)
            .get(path)
            .refused(401, "not this replica's");
    }

    // A service that is no replica of this database is not believed, though it answers.
    let (stranger, _) = crate::sqlite_lab(1);
    query(
        &url,
        &format!(
            "UPDATE replicas SET address = '{}' WHERE id = 1",
            stranger.address
        ),
    );
    wait_until("the new address", || {
        other.bearing("two").get(path).status != 200
    });
    other
        .bearing("two")
        .get(path)
        .refused(503, "another program answers");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn fence_events_reach_every_replica_once_across_a_takeover() {
    let (mut owner, other, mut room) = pair(&[]);
    let mut stream = other.stream("lab", "").unwrap();
    let node = room.truth.keys().next().unwrap().clone();
    let fence = json!({"center": [0, 0], "radius_m": 500, "nodes": [node]});
    other.put("/v1/networks/lab/fences/all", fence).ok();
    other.latest("lab");
    other.upload("lab", &room.rounds(1)).ok();
    let entry = stream.next_of("fence_event")["event"].take();
    assert_eq!(
        (&entry["id"], &entry["provider_id"]),
        (&json!(1), &json!(node))
    );

    owner.process.kill();
    wait_until("the upload", || {
        other.upload("lab", &room.rounds(1)).status == 200
    });
    stream.estimate_at(32);
    other.delete("/v1/networks/lab/fences/all").ok();
    let exit = stream.next_of("fence_event")["event"].take();
    assert_eq!(
        (&exit["id"], &exit["cause"]),
        (&json!(2), &json!("removed"))
    );
    assert_eq!(
        other.get("/v1/networks/lab/fence-events").json()["events"],
        json!([entry, exit])
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn retention_goes_on_when_the_replica_that_did_it_dies() {
    let (mut owner, other, mut room) = pair(&["--retain-age", "1s"]);
    wait_until("the rounds to go", || other.round_count("lab") == 0);
    owner.process.kill();
    wait_until("the upload", || {
        other.upload("lab", &room.rounds(5)).status == 200
    });
    wait_until("the rounds to go", || other.round_count("lab") == 0);
    other.assert_sound();
}

#[test]
#[ignore = "needs PostgreSQL and mosquitto"]
fn the_owner_alone_publishes_and_the_status_holds_while_any_replica_lives() {
    let mut broker = Broker::new();
    broker.restart();
    let (mut owner, mut other, mut room) = pair(&["--mqtt", &broker.login()]);
    let mut estimates = broker.subscribe("chronoloc/lab/estimate");
    let mut stream = other.stream("lab", "").unwrap();
    let mut published = Vec::new();
    for number in 30..35 {
        // The end of a search may revise an estimate, but none may come twice.
        wait_until("the round's estimate", || {
            let estimate = estimates.json();
            assert!(!published.contains(&estimate));
            published.push(estimate.clone());
            estimate["last_round"] == number
        });
        stream.estimate_at(number);
        other.upload("lab", &room.rounds(1)).ok();
    }
    wait_until("the connection", || {
        other.metric("mqtt_connected") == Some(1.0)
    });
    let mut status = broker.subscribe("chronoloc/status");
    status.next();
    owner.process.kill();
    wait_until("the will", || status.next().payload == "offline");
    assert_eq!(status.next().payload, "online");
    wait_until("the upload", || {
        other.upload("lab", &room.rounds(1)).status == 200
    });
    wait_until("the new owner", || {
        estimates.json()["last_round"].as_u64() >= Some(36)
    });

    other.delete("/v1/networks/lab").ok();
    wait_until("the clearing", || {
        broker.retained("chronoloc/lab/#").is_empty()
    });
    other.stop();
    wait_until("the farewell", || {
        broker.subscribe("chronoloc/status").next().payload == "offline"
    });
}
