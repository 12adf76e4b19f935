//! What the relay adds to a fix's age, and its memory. `relay.py` plays the stream and the peers.

use std::process::Command;

use chronoloc_tests::{chronoloc, relay};

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/figures/relay.py");

pub fn run() {
    let mut script = Command::new("python3");
    script.arg(SCRIPT).arg(chronoloc().get_program());
    let status = script.arg(relay().get_program()).status().unwrap();
    assert!(
        status.success(),
        "it needs `pip install cyclonedds websockets`, and `unshare`"
    );
}
