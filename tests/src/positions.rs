//! Comparing positions.

use std::{collections::BTreeMap, path::Path};

use chronoloc_api::{Estimate, NodeId, Status};
use chronoloc_simulator::{Board, Scene};

/// Metres, by node.
pub type Positions = BTreeMap<NodeId, Vec<f64>>;

/// Where a scene's boards start.
pub fn of_scene(scene: &Scene) -> Positions {
    let dimensions = scene.description.dimensions;
    let place = |board: &Board| (board.id.clone(), board.position[..dimensions].to_vec());
    scene.boards.iter().map(place).collect()
}

/// Those in a file of truth, such as `simulate --truth` writes.
pub fn of_file(path: &Path) -> Positions {
    let truth = serde_json::from_slice::<serde_json::Value>(&std::fs::read(path).unwrap());
    serde_json::from_value(truth.unwrap()["positions"].take()).unwrap()
}

/// The positions of the located nodes.
pub fn located(estimate: &Estimate) -> Positions {
    let nodes = estimate.nodes.iter();
    nodes
        .filter(|node| node.status == Status::Located)
        .map(|node| (node.id.clone(), node.position.clone().unwrap()))
        .collect()
}

/// Says what is wrong, unless the nodes of `truth` are located, the right distances apart.
pub fn shape_fault(estimate: &Estimate, truth: &Positions, within_m: f64) -> Option<String> {
    let found = located(estimate);
    if let Some(id) = truth.keys().find(|id| !found.contains_key(*id)) {
        return Some(format!("{id} is not located: {:#?}", estimate.nodes));
    }
    let mut pairs = truth.keys().flat_map(|a| truth.keys().map(move |b| (a, b)));
    pairs.find_map(|(a, b)| {
        let error_m = distance(&found[a], &found[b]) - distance(&truth[a], &truth[b]);
        let is_right = error_m.abs() < within_m;
        (!is_right).then(|| format!("{a} to {b} is off by {error_m} m"))
    })
}

/// Asserts that there is no [`shape_fault`].
#[track_caller]
pub fn assert_shape(estimate: &Estimate, truth: &Positions, within_m: f64) {
    if let Some(fault) = shape_fault(estimate, truth, within_m) {
        panic!("{fault}");
    }
}

/// Asserts that the nodes of `expected` are located there, with no alignment.
#[track_caller]
pub fn assert_near(estimate: &Estimate, expected: &Positions, within_m: f64) {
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

fn distance(a: &[f64], b: &[f64]) -> f64 {
    let squares = a.iter().zip(b).map(|(a, b)| (a - b).powi(2));
    squares.sum::<f64>().sqrt()
}
