//! Reaching PostgreSQL, and moving to it.

use std::fs;

use chronoloc_tests::{
    Process, Room, Service, block_on, chronoloc,
    postgres::{PASSWORD, Postgres, query},
    wait_for, wait_until,
};
use serde_json::json;
use sqlx::{Connection, PgConnection};

use crate::sqlite_lab;

/// Runs the program, which has to fail, and gives what it said.
fn failure(arguments: &[&str]) -> String {
    let mut process = Process::start(chronoloc().args(arguments));
    assert!(!process.wait().success());
    assert!(!process.output().contains(PASSWORD));
    process.output()
}

fn refused_start(url: &str) -> String {
    failure(&["serve", "--listen", "127.0.0.1:0", "--database", url])
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_password_is_never_shown_and_each_refusal_has_its_cause() {
    let url = Postgres::shared().database();
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("a.toml");
    fs::write(&config, format!("database = '{url}'\nlog_level = 'trace'")).unwrap();
    let mut service = Service::on_sqlite(folder, |command| command.arg("--config").arg(&config));
    service.upload("lab", &Room::new(1, 4).rounds(3)).ok();
    service.latest("lab");
    service.stop();
    let log = service.process.output();
    assert!(
        log.contains("postgres://chronoloc@127.0.0.1") && !log.contains(PASSWORD),
        "{log}"
    );
    for command in ["serve", "backup"] {
        let help = chronoloc()
            .args([command, "--help"])
            .env("CHRONOLOC_DATABASE", &url)
            .output();
        assert!(
            !String::from_utf8(help.unwrap().stdout)
                .unwrap()
                .contains(PASSWORD)
        );
    }

    assert!(refused_start(&url.replace('@', "x@")).contains("password authentication failed"));
    assert!(refused_start(&format!("{url}x")).contains("does not exist"));
    assert!(refused_start(&format!("{url}?sslmod=require")).contains("takes only sslmode"));
    assert!(failure(&["backup", "copy.db", "--database", &url]).contains("pg_dump"));
    query(
        &url,
        "INSERT INTO _sqlx_migrations VALUES (9999, 'later', now(), true, '', 0)",
    );
    assert!(refused_start(&url).contains("a later release"));
    query(&url, "DROP TABLE _sqlx_migrations");
    assert!(refused_start(&url).contains("another program's database"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tls_is_used_and_the_server_is_verified() {
    let server = Postgres::start();
    let url = server.database();
    assert!(refused_start(&format!("{url}?sslmode=require")).contains("TLS"));

    let folder = tempfile::tempdir().unwrap();
    let [right, wrong] = ["right", "wrong"].map(|name| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let path = folder.path().join(name);
        fs::write(&path, made.cert.pem()).unwrap();
        (
            made,
            format!("{url}?sslmode=verify-full&sslrootcert={}", path.display()),
        )
    });
    server.write("server.crt", &right.0.cert.pem());
    server.write("server.key", &right.0.signing_key.serialize_pem());
    server.write(
        "pg_hba.conf",
        "hostssl all all 127.0.0.1/32 scram-sha-256\n",
    );
    server.configure("ssl = on");
    let (service, mut room) = (Service::replica(&right.1, &[]), Room::new(1, 4));
    service.upload("lab", &room.rounds(3)).ok();
    assert_eq!(service.latest("lab").last_round, 3);
    assert!(refused_start(&wrong.1).contains("certificate"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_outage_is_a_503_and_all_goes_on_after_it() {
    let server = Postgres::start();
    let (service, mut room) = crate::furnish(Service::replica(&server.database(), &[]), 20);
    let mut stream = service.stream("lab", "").unwrap();
    server.crash();
    let rounds = room.rounds(1);
    service
        .upload("lab", &rounds)
        .refused(503, "out of reach")
        .by_limit("database");
    service.get("/healthz").refused(503, "out of reach");
    server.resume();
    wait_until("the upload", || {
        service.upload("lab", &rounds).status == 200
    });
    room.assert_shape(&stream.estimate_at(21));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_move_that_is_cut_short_resumes_and_the_service_goes_on_where_it_was() {
    let (mut old, mut room) = sqlite_lab(30);
    let tiny: Vec<_> = (0..12_000)
        .map(|n| chronoloc_tests::tiny_round("\0", "é", n))
        .collect();
    old.upload("many", &tiny).ok();
    old.upload("gone", &tiny[..5]).ok();
    old.delete("/v1/networks/gone").ok();
    old.post("/v1/networks/lab/estimates", json!({})).ok();
    let (latest, _) = (old.latest("lab"), old.latest("many"));
    let (url, file) = (Postgres::shared().database(), old.database());
    let arguments = ["move", file.to_str().unwrap(), &url];
    assert!(failure(&arguments).contains("another service is using it"));
    let networks = old.get("/v1/networks").json();
    old.stop();

    // An open insert of round 7000 holds the move up in the middle of the rounds.
    Service::replica(&url, &[]).stop();
    block_on(async {
        let mut other = PgConnection::connect(&url).await.unwrap();
        let hold = "BEGIN; INSERT INTO rounds VALUES ((2::bigint << 40) + 7000, 0, 0, 0, '', '')";
        sqlx::raw_sql(hold).execute(&mut other).await.unwrap();
        assert!(failure(&arguments).contains("lock timeout"));
        other.close().await.unwrap();
    });
    assert_eq!(query(&url, "SELECT count(*) FROM rounds"), "5000");
    assert!(refused_start(&url).contains("run `chronoloc move` again"));
    let (mut another, _) = sqlite_lab(1);
    another.stop();
    assert!(
        failure(&["move", another.database().to_str().unwrap(), &url]).contains("another database")
    );

    let flip =
        "UPDATE rounds SET body = set_byte(body, 3, get_byte(body, 3) # 1) WHERE id % 65536 = 99";
    query(&url, flip);
    assert!(failure(&arguments).contains("the table rounds differs"));
    query(&url, flip);
    let mut moved = Process::start(chronoloc().args(arguments));
    assert!(moved.wait().success() && moved.output().contains("equals the original"));
    assert!(failure(&arguments).contains("holds networks already"));

    let new = Service::replica(&url, &[]);
    assert_eq!(new.get("/v1/networks").json(), networks);
    assert_eq!(new.latest("lab"), latest);
    assert!(new.rounds("many") == tiny);
    assert_eq!(new.upload("many", &tiny).json()["duplicates"], 12_000);
    new.upload("lab", &room.rounds(1)).ok();
    new.upload("fresh", &room.rounds(1)).ok();
    new.post("/v1/networks/lab/estimates", json!({})).ok();
    assert_eq!(new.latest("lab").last_round, 31);
    new.assert_sound();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_floor_plan_and_who_is_in_a_fence_move_and_reach_every_replica() {
    let (mut old, mut room) = sqlite_lab(30);
    crate::sites::add_plan(&old);
    let path = |route: &str| format!("/v1/networks/lab/{route}");
    let node = room.truth.keys().next().unwrap().clone();
    let fence = json!({"center": [0, 0], "radius_m": 500, "nodes": [node]});
    old.put(&path("fences/all"), fence).ok();
    old.latest("lab");
    old.upload("lab", &room.rounds(1)).ok();
    let events = |service: &Service| service.get(&path("fence-events")).json()["events"].take();
    wait_until("the entry", || events(&old) != json!([]));
    let held = |service: &Service| {
        let picture = service.send("HEAD", &path("floor-plan/image"), "", "").ok();
        let texts = ["floor-plan", "fences", "fence-events"];
        let texts = texts.map(|route| service.get(&path(route)).ok().text);
        (texts, picture.header("content-length").to_owned())
    };
    let before = held(&old);
    old.stop();

    let url = Postgres::shared().database();
    let moved = chronoloc()
        .arg("move")
        .arg(old.database())
        .arg(&url)
        .output();
    assert!(moved.unwrap().status.success());
    let [one, two] = [(); 2].map(|()| Service::replica(&url, &[]));
    assert_eq!([held(&one), held(&two)], [before.clone(), before]);

    // The node is known to be inside, so it does not enter again.
    two.upload("lab", &room.rounds(1)).ok();
    assert_eq!(one.latest("lab").last_round, 32);
    two.delete(&path("fences/all")).ok();
    let exit = wait_for("the exit", || events(&one).get(1).cloned());
    assert!(exit["id"] == 2 && exit["cause"] == "removed", "{exit}");
    two.delete(&path("floor-plan")).ok();
    one.get(&path("floor-plan")).refused(404, "no floor plan");
}
