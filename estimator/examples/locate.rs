//! The estimator as a library: one estimate from a recording, and then one for each round.
//!
//! `cargo run -p chronoloc-estimator --example locate -- rounds.jsonl`; with no file it simulates.

use chronoloc_api::{Network, read_rounds};
use chronoloc_estimator::{Tracker, solve};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let rounds = match std::env::args().nth(1) {
        Some(path) => read_rounds(&std::fs::read(path)?)?,
        None => chronoloc_simulator::Scene::room(1, 8, 3).rounds(20),
    };
    let network = Network::default();

    for node in solve(&network, &rounds)?.nodes {
        println!(
            "{} {:?} {:.2?}",
            node.id,
            node.status,
            node.position.unwrap_or_default()
        );
    }

    let mut tracker = Tracker::new(&network)?;
    for round in rounds.iter().take(3) {
        tracker.push(round)?;
        let estimate = tracker.estimate();
        println!(
            "round {}: {} warnings",
            estimate.last_round,
            estimate.warnings.len()
        );
    }
    Ok(())
}
