//! Coming back from trouble: with the broker, with a bridge, with the database and with a client.

use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    process::Command,
    thread::spawn,
};

use chronoloc_tests::{Process, Room, Service, block_on, chronoloc, tiny_round, wait_until};
use rustix::process::Signal;
use serde_json::json;
use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};
use tungstenite::Message;

use crate::{lab, mqtt::Broker, sqlite_lab};

const NOBODY: u32 = 65534;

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
            service
                .send("DELETE", &format!("/v1/networks/{name}"), "", "")
                .ok();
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

#[test]
fn a_dead_bridge_is_still_missed_after_a_restart_until_it_is_deleted() {
    let (mut service, _) = lab(&[], 1);
    let (path, series) = (
        "/v1/networks/lab/bridges/pi",
        r#"bridge_online{network="lab",bridge="pi"}"#,
    );
    service
        .put(path, json!({"report_interval_s": 1, "backlog_rounds": 7}))
        .ok();
    service.restart(&[]);
    wait_until("the alert", || service.metric(series) == Some(0.0));
    let bridges = service.get("/v1/networks/lab/bridges").json();
    assert_eq!(bridges["bridges"][0]["health"]["backlog_rounds"], 7);

    service.send("DELETE", path, "", "").ok();
    assert_eq!(service.metric(series), None);
    service
        .send("DELETE", path, "", "")
        .refused(404, "no bridge");
}

#[test]
fn a_busy_database_is_a_503() {
    let (service, mut room) = lab(&[], 1);
    let rounds = room.rounds(1);
    let refused = || {
        let reply = service.upload("lab", &rounds);
        reply.refused(503, "busy").by_limit("database");
        assert_eq!(reply.header("retry-after"), "1");
    };
    block_on(async {
        if let Some(url) = &service.url {
            let mut other = sqlx::PgConnection::connect(url).await.unwrap();
            sqlx::raw_sql("BEGIN; LOCK rounds")
                .execute(&mut other)
                .await
                .unwrap();
            refused();
            other.close().await.unwrap();
        } else {
            let options = SqliteConnectOptions::new().filename(service.database());
            let mut other = options.connect().await.unwrap();
            sqlx::raw_sql("BEGIN IMMEDIATE")
                .execute(&mut other)
                .await
                .unwrap();
            refused();
            other.close().await.unwrap();
        }
    });
    assert_eq!(service.upload("lab", &rounds).ok().json()["stored"], 1);
}

#[test]
fn a_request_for_the_stream_is_told_how_to_upgrade() {
    let (service, _) = lab(&[], 1);
    let reply = service.get("/v1/networks/lab/stream");
    let headers = ["upgrade", "connection", "sec-websocket-version"].map(|name| reply.header(name));
    assert_eq!(
        (reply.status, headers),
        (426, ["websocket", "upgrade", "13"])
    );
}

#[test]
fn a_clients_bad_message_closes_the_stream_with_its_code() {
    let (service, _) = lab(&[], 1);
    let large = |bytes| Ok(Message::text("x".repeat(bytes)));
    let (not_utf8, unmasked) = ([0x81, 0x81, 0, 0, 0, 0, 0xff], [0x81, 0x05, 1, 2, 3, 4, 5]);
    for (message, code) in [
        (large(1025), 1009),
        (large(50_000), 1009),
        (Err(not_utf8), 1007),
        (Err(unmasked), 1002),
    ] {
        let mut stream = service.stream("lab", "").unwrap();
        match message {
            Ok(message) => stream.0.send(message).unwrap(),
            Err(bytes) => stream.0.get_mut().write_all(&bytes).unwrap(),
        }
        let frame = std::iter::repeat_with(|| stream.0.read().unwrap()).find(Message::is_close);
        assert!(
            matches!(frame, Some(Message::Close(Some(frame))) if u16::from(frame.code) == code)
        );
    }
}

/// As root it plays the package's part, where the service is another user.
#[test]
fn a_backup_belongs_to_the_service_and_one_that_does_not_is_explained() {
    let (mut service, _) = sqlite_lab(5);
    service.stop();
    let user = rustix::process::geteuid().is_root().then_some(NOBODY);
    let folder = tempfile::tempdir().unwrap();
    let (copy, program) = (
        folder.path().join("copy.db"),
        folder.path().join("chronoloc"),
    );
    for path in [folder.path(), &service.database()] {
        chown(path, user, user).unwrap();
    }
    let mut backup = chronoloc();
    backup.arg("backup").arg(&copy).current_dir(&service.folder);
    assert!(backup.output().unwrap().status.success());
    assert_eq!(
        copy.metadata().unwrap().uid(),
        service.database().metadata().unwrap().uid()
    );

    // The other user may have no way into the build's folder.
    let copied = Command::new("cp")
        .arg(chronoloc().get_program())
        .arg(&program)
        .status();
    assert!(copied.unwrap().success());
    let mut serve = Command::new(program);
    serve
        .args(["serve", "--listen", "127.0.0.1:0", "--database"])
        .arg(&copy)
        .env_clear();
    if let Some(user) = user {
        serve.uid(user).gid(user);
    }
    Process::start(&mut serve).wait_for_line("listening");
    fs::set_permissions(&copy, PermissionsExt::from_mode(0o400)).unwrap();
    let said = Process::start(&mut serve).wait_for_line("cannot open the database");
    assert!(
        said.contains("has mode 400") && said.contains("sudo chown"),
        "{said}"
    );
}
