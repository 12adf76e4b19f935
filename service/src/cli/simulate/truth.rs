//! The file that `--truth` writes.

use std::collections::BTreeMap;

use chronoloc_api::NodeId;
use chronoloc_simulator::Scene;
use serde_json::{Value, json};

/// Rows that each start with a round's time, by node or body.
type Rows<'a> = BTreeMap<&'a NodeId, Vec<Vec<f64>>>;

/// Positions and clocks after `count` rounds, and what moves at the end of each round.
pub fn of(scene: &Scene, count: usize) -> Value {
    let (mut simulation, dimensions) = (scene.run(), scene.description.dimensions);
    let (mut tracks, mut headings) = (Rows::new(), Rows::new());
    for _ in 0..count {
        let time = simulation.next().and_then(|round| round.time);
        let time_s = time.map_or(simulation.time_s(), |t| t.as_millisecond() as f64 / 1e3);
        let row = |values: &[f64]| [&[time_s], values].concat();
        for (board, position) in scene.boards.iter().zip(simulation.positions()) {
            if board.moves() {
                let track = tracks.entry(&board.id).or_default();
                track.push(row(&position[..dimensions]));
            }
        }
        for (body, pose) in scene.bodies.iter().zip(simulation.poses()) {
            let track = tracks.entry(&body.id).or_default();
            track.push(row(&pose.position[..dimensions]));
            let turns = headings.entry(&body.id).or_default();
            turns.push(row(&[pose.heading_deg]));
        }
    }
    let ids = || scene.boards.iter().map(|board| &board.id);
    let positions = simulation.positions();
    let positions: BTreeMap<_, _> = ids()
        .zip(positions.iter().map(|p| &p[..dimensions]))
        .collect();
    let clock = |(ticks, skew_ppm)| json!({"ticks": ticks, "skew_ppm": skew_ppm});
    let clocks: BTreeMap<_, _> = ids()
        .zip(simulation.clocks().into_iter().map(clock))
        .collect();
    json!({"positions": positions, "clocks": clocks, "tracks": tracks, "headings": headings})
}
