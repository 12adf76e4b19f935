//! The real programs, used as a user would use them.

mod access;
mod boards;
mod bridge;
mod broker;
mod commands;
mod delivery;
mod durability;
mod estimates;
mod fences;
mod history;
mod imports;
mod kills;
mod limits;
mod mqtt;
mod networks;
mod operation;
mod pipeline;
mod postgres;
mod ranges;
mod recovery;
mod replicas;
mod robots;
mod rounds;
mod settings;
mod sites;
mod storm;
mod stream;
mod tracks;

use std::path::{Path, PathBuf};

use chronoloc_tests::{Room, Service};

/// A service whose network `lab` holds the first `rounds` of an eight-board room.
fn lab(flags: &[&str], rounds: usize) -> (Service, Room) {
    furnish(Service::start(flags), rounds)
}

/// The same, for a test of what only SQLite does.
fn sqlite_lab(rounds: usize) -> (Service, Room) {
    furnish(
        Service::on_sqlite(tempfile::tempdir().unwrap(), |command| command),
        rounds,
    )
}

fn furnish(service: Service, rounds: usize) -> (Service, Room) {
    let mut room = Room::new(1, 8);
    service.put("/v1/networks/lab", Room::description()).ok();
    service.upload("lab", &room.rounds(rounds)).ok();
    (service, room)
}

/// A path from the root of the repository.
fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The folders of `tests/fixtures` that hold `file`.
fn releases_with(file: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(repository("tests/fixtures")).unwrap();
    let folders = entries.map(|entry| entry.unwrap().path());
    let releases: Vec<_> = folders
        .filter(|folder| folder.join(file).exists())
        .collect();
    assert!(!releases.is_empty());
    releases
}
