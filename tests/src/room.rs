//! Simulated rounds with known truth.

use std::collections::BTreeMap;

use chronoloc_api::{Estimate, Message, NodeId, Reception, Round, Status};
use chronoloc_simulator::{Scene, Simulation};
use serde_json::{Value, json};

/// Still boards with ideal radios that all hear each other, ten rounds a second, without end.
pub struct Room {
    /// Where the boards are.
    pub truth: BTreeMap<NodeId, Vec<f64>>,
    rounds: Simulation,
}

impl Room {
    /// A room of `nodes` boards in 3D.
    pub fn new(seed: u64, nodes: usize) -> Self {
        let scene = Scene::room(seed, nodes, 3);
        let truth = scene
            .boards
            .iter()
            .map(|board| (board.id.clone(), board.position.to_vec()))
            .collect();
        Self {
            truth,
            rounds: scene.run(),
        }
    }

    /// A description that states only that the radios are ideal.
    pub fn description() -> Value {
        json!({"antenna_delay_ns": 0, "link_bias_m": 0})
    }

    /// The next `count` rounds.
    pub fn rounds(&mut self, count: usize) -> Vec<Round> {
        self.rounds.by_ref().take(count).collect()
    }

    /// Asserts that every board is located, and every distance between two is right to 10 cm.
    #[track_caller]
    pub fn assert_shape(&self, estimate: &Estimate) {
        positions::assert_shape(estimate, &self.truth, 0.1);
    }
}

/// Comparing positions.
pub mod positions {
    use super::{BTreeMap, Estimate, NodeId, Status, distance};

    /// The positions of the located nodes.
    pub fn located(estimate: &Estimate) -> BTreeMap<NodeId, Vec<f64>> {
        let nodes = estimate
            .nodes
            .iter()
            .filter(|node| node.status == Status::Located);
        nodes
            .map(|node| (node.id.clone(), node.position.clone().unwrap()))
            .collect()
    }

    /// Asserts that the nodes of `truth` are located, the right distances apart.
    #[track_caller]
    pub fn assert_shape(estimate: &Estimate, truth: &BTreeMap<NodeId, Vec<f64>>, within_m: f64) {
        let found = located(estimate);
        assert!(
            truth.keys().all(|id| found.contains_key(id)),
            "{:#?}",
            estimate.nodes
        );
        for (a, true_a) in truth {
            for (b, true_b) in truth {
                let error_m = distance(&found[a], &found[b]) - distance(true_a, true_b);
                assert!(error_m.abs() < within_m, "{a} to {b} is off by {error_m} m");
            }
        }
    }

    /// Asserts that the nodes of `expected` are located there, with no alignment.
    #[track_caller]
    pub fn assert_near(estimate: &Estimate, expected: &BTreeMap<NodeId, Vec<f64>>, within_m: f64) {
        let found = located(estimate);
        assert!(!expected.is_empty());
        for (id, position) in expected {
            let error_m = found.get(id).map(|found| distance(found, position));
            assert!(
                error_m.is_some_and(|m| m < within_m),
                "{id} is off by {error_m:?} m"
            );
        }
    }
}

fn distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter()
        .zip(b)
        .map(|(a, b)| (a - b).powi(2))
        .sum::<f64>()
        .sqrt()
}

/// The least round there is, told from others by `number`.
pub fn tiny_round(sender: &str, receiver: &str, number: u64) -> Round {
    let reception = Reception::new(receiver.parse().unwrap(), number + 1000);
    Round::new(
        None,
        vec![Message::new(
            sender.parse().unwrap(),
            Some(number),
            vec![reception],
        )],
    )
}

/// Rounds as JSON Lines.
pub fn jsonl(rounds: &[Round]) -> Vec<u8> {
    let mut bytes = Vec::new();
    chronoloc_api::write_rounds(chronoloc_api::RoundFormat::JsonLines, rounds, &mut bytes).unwrap();
    bytes
}
