//! Simulated rounds with known truth.

use chronoloc_api::{Estimate, Message, Reception, Round};
use chronoloc_simulator::{Scene, Simulation};
use serde_json::{Value, json};

use crate::positions::{self, Positions};

/// Still boards with ideal radios that all hear each other, ten rounds a second, without end.
pub struct Room {
    /// Where the boards are.
    pub truth: Positions,
    rounds: Simulation,
}

impl Room {
    /// A room of `nodes` boards in 3D.
    pub fn new(seed: u64, nodes: usize) -> Self {
        let scene = Scene::room(seed, nodes, 3);
        Self {
            truth: positions::of_scene(&scene),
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
