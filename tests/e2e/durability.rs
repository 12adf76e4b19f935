//! Nothing acknowledged is lost: stopping, a full disk, a second service, backups and old files.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    process::Command,
};

use chronoloc_tests::{Process, Room, Service, block_on, chronoloc, jsonl, wait_until};
use rustix::process::Signal;
use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};

use crate::{lab, sqlite_lab};

#[test]
fn sigterm_lets_a_request_in_hand_finish() {
    let (mut service, mut room) = lab(&[], 1);
    let body = jsonl(&room.rounds(9));
    let mut socket = TcpStream::connect(service.address).unwrap();
    let head = format!(
        "host: localhost\r\nexpect: 100-continue\r\ncontent-length: {}",
        body.len()
    );
    write!(
        socket,
        "POST /v1/networks/lab/rounds HTTP/1.1\r\n{head}\r\n\r\n"
    )
    .unwrap();
    socket
        .read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()])
        .unwrap();

    service.process.signal(Signal::TERM);
    wait_until("the port to close", || {
        TcpStream::connect(service.address).is_err()
    });
    socket.write_all(&body).unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).unwrap();
    assert!(
        answer.ends_with(r#"{"stored":9,"duplicates":0}"#),
        "{answer}"
    );
    assert!(service.process.wait().success());
    assert!(!service.folder.path().join("chronoloc.db-wal").exists());
    service.restart(&[]);
    assert_eq!(service.latest("lab").last_round, 10);
}

/// A limit on the size of its files is a full disk that needs no privilege to make.
#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_a_507_and_the_service_recovers_when_there_is_room() {
    use rustix::process::{Resource, getrlimit, prlimit};
    let (service, mut room) = sqlite_lab(10);
    let usual = getrlimit(Resource::Fsize);
    let mut full = usual;
    full.current = Some(400_000);
    prlimit(Some(service.process.pid()), Resource::Fsize, full).unwrap();

    let mut acknowledged = service.rounds("lab");
    let refused = chronoloc_tests::wait_for("the disk to fill", || {
        let rounds = room.rounds(100);
        if service.upload("lab", &rounds).status != 200 {
            return Some(rounds);
        }
        acknowledged.extend(rounds);
        None
    });
    service
        .upload("lab", &refused)
        .refused(507, "disk is full")
        .by_limit("disk");
    assert!(service.rounds("lab") == acknowledged);
    room.assert_shape(&service.latest("lab"));

    prlimit(Some(service.process.pid()), Resource::Fsize, usual).unwrap();
    assert_eq!(service.upload("lab", &refused).ok().json()["stored"], 100);
    assert!(service.rounds("lab") == [acknowledged, refused].concat());
    assert_eq!(service.sql("PRAGMA integrity_check"), "ok");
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

fn refused_start(database: &std::path::Path) -> String {
    let mut command = chronoloc();
    let mut process = Process::start(
        command
            .args(["serve", "--listen", "127.0.0.1:0", "--database"])
            .arg(database),
    );
    assert_eq!(process.wait().code(), Some(1));
    process.output()
}

#[test]
fn a_second_service_is_refused_under_any_name_of_the_database() {
    let (service, mut room) = sqlite_lab(1);
    let link = service.folder.path().join("link.db");
    std::os::unix::fs::symlink(service.database(), &link).unwrap();
    for path in [service.database(), link] {
        assert!(refused_start(&path).contains("another service is using it"));
    }
    service.upload("lab", &room.rounds(1)).ok();
}

#[test]
fn files_that_are_not_ours_to_change_are_refused_and_left_alone() {
    let (mut service, _) = sqlite_lab(1);
    service.stop();
    let refused_with = |words: &str| {
        let before = fs::read(service.database()).unwrap();
        let said = refused_start(&service.database());
        assert!(said.contains(words), "{said}");
        assert!(fs::read(service.database()).unwrap() == before);
    };
    service.sql(
        "INSERT INTO _sqlx_migrations SELECT 9999, 'later', 0, 1, x'', 0 RETURNING description",
    );
    refused_with("a later release");
    service.sql("DROP TABLE _sqlx_migrations; SELECT ''");
    refused_with("another program's database");
    fs::write(service.database(), "round,time,sender\n".repeat(100)).unwrap();
    refused_with("not a database");
}

#[test]
fn a_backup_taken_during_ingest_restores() {
    let (service, mut room) = sqlite_lab(200);
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("chronoloc.db");
    let backup = || {
        chronoloc()
            .arg("backup")
            .arg(&copy)
            .current_dir(&service.folder)
            .output()
            .unwrap()
    };
    std::thread::scope(|scope| {
        let running = scope.spawn(backup);
        while !running.is_finished() {
            service.upload("lab", &room.rounds(1)).ok();
        }
        let output = running.join().unwrap();
        assert!(output.status.success(), "{output:?}");
    });
    assert!(
        String::from_utf8(backup().stderr)
            .unwrap()
            .contains("exists already")
    );
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);

    let restored = Service::on_sqlite(folder, |command| command);
    let rounds = restored.rounds("lab");
    assert!(rounds.len() >= 200 && service.rounds("lab").starts_with(&rounds));
    room.assert_shape(&restored.latest("lab"));
    restored.upload("lab", &room.rounds(1)).ok();
    assert_eq!(restored.sql("PRAGMA journal_mode"), "wal");
}

/// As root it plays the package's part, where the service is another user.
#[test]
fn a_backup_belongs_to_the_service_and_one_that_does_not_is_explained() {
    const NOBODY: u32 = 65534;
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

/// Each folder of `tests/fixtures` holds a release's database, and what that release served of it.
#[test]
fn the_database_of_every_release_opens_whole() {
    for release in crate::releases_with("database.sqlite") {
        let folder = tempfile::tempdir().unwrap();
        fs::copy(
            release.join("database.sqlite"),
            folder.path().join("chronoloc.db"),
        )
        .unwrap();
        let service = Service::start_with(folder, |command| command);
        let text = |name| fs::read_to_string(release.join(name)).unwrap();
        let mut files = vec![("", "network.json"), ("/estimates", "estimates.json")];
        if !release.ends_with("0.1.0") {
            files.push(("/tracks?kind=smoothed", "smoothed.json"));
            files.push(("/tracks?kind=live", "live.json"));
        }
        for (path, file) in files {
            let served = service.get(&format!("/v1/networks/lab{path}")).json();
            assert_holds(&served, &serde_json::from_str(&text(file)).unwrap());
        }
        let rounds = chronoloc_api::read_rounds(text("rounds.jsonl").as_bytes()).unwrap();
        assert_eq!(service.rounds("lab"), rounds);
        let csv = service.get("/v1/networks/lab/rounds?format=csv").ok().text;
        assert_eq!(chronoloc_api::read_rounds(csv.as_bytes()).unwrap(), rounds);
        let history = service.get("/v1/networks/lab/estimates?order=desc").json();
        assert_eq!(
            serde_json::json!(service.latest("lab").time),
            history["estimates"][0]["time"]
        );
        assert_eq!(service.upload("lab", &rounds).json()["stored"], 0);
        service.upload("lab", &Room::new(1, 3).rounds(1)).ok();
        assert_eq!(service.latest("lab").last_round, rounds.len() as u64 + 1);
    }
}

/// Asserts that `now` holds all of `then`. Later releases may add fields.
fn assert_holds(now: &serde_json::Value, then: &serde_json::Value) {
    use serde_json::Value::{Array, Object};
    match (now, then) {
        (Object(now), Object(then)) => then
            .iter()
            .for_each(|(key, then)| assert_holds(&now[key], then)),
        (Array(now), Array(then)) if now.len() == then.len() => {
            now.iter()
                .zip(then)
                .for_each(|(now, then)| assert_holds(now, then));
        }
        _ => assert_eq!(now, then),
    }
}
