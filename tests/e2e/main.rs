//! The real programs, used as a user would use them.

mod access;
mod boards;
mod bridge;
mod commands;
mod delivery;
mod durability;
mod estimates;
mod history;
mod kills;
mod limits;
mod mqtt;
mod networks;
mod operation;
mod pipeline;
mod ranges;
mod rounds;
mod settings;
mod stream;
mod tracks;

use std::path::{Path, PathBuf};

use chronoloc_tests::{Room, Service};

/// A service whose network `lab` holds the first `rounds` of an eight-board room.
fn lab(flags: &[&str], rounds: usize) -> (Service, Room) {
    let (service, mut room) = (Service::start(flags), Room::new(1, 8));
    service.put("/v1/networks/lab", Room::description()).ok();
    service.upload("lab", &room.rounds(rounds)).ok();
    (service, room)
}

/// A path from the root of the repository.
fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
