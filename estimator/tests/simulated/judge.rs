//! Compares an estimate with the truth.

use chronoloc_api::{Estimate, Frame, NodeEstimate, NodeId, Status, WarningCode};
use chronoloc_simulator::{Scene, Simulation};
use nalgebra::{Matrix3, Vector3};

pub fn point(coordinates: &[f64]) -> Vector3<f64> {
    Vector3::from_fn(|axis, _| coordinates.get(axis).copied().unwrap_or(0.0))
}

pub fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    let squares: Vec<f64> = values.into_iter().map(|value| value * value).collect();
    (squares.iter().sum::<f64>() / squares.len() as f64).sqrt()
}

pub fn find<'a>(estimate: &'a Estimate, name: &str) -> Option<&'a NodeEstimate> {
    estimate.nodes.iter().find(|node| node.id.as_str() == name)
}

pub fn node<'a>(estimate: &'a Estimate, name: &str) -> &'a NodeEstimate {
    find(estimate, name).unwrap()
}

/// The board's number in the scene.
pub fn board_number(scene: &Scene, id: &NodeId) -> usize {
    scene.boards.iter().position(|own| own.id == *id).unwrap()
}

/// Our worst bug: an error that is large, and far beyond the stated sigma.
pub fn is_wrong(error_m: f64, sigma_m: f64) -> bool {
    error_m > 0.3f64.max(4.0 * sigma_m)
}

pub fn sigma_m(node: &NodeEstimate) -> f64 {
    node.sigma_m().unwrap()
}

pub fn warns(estimate: &Estimate, code: WarningCode) -> bool {
    estimate.warnings.iter().any(|warning| warning.code == code)
}

/// The simulation after `rounds`.
pub fn after(scene: &Scene, rounds: usize) -> Simulation {
    let mut simulation = scene.run();
    simulation.nth(rounds - 1);
    simulation
}

/// One node that has a position.
pub struct Miss<'a> {
    pub node: &'a NodeEstimate,
    pub error_m: f64,
    /// To the nearer of its position and its rival.
    pub nearest_m: f64,
}

impl Miss<'_> {
    pub fn is_located(&self) -> bool {
        self.node.status == Status::Located
    }

    pub fn is_confidently_wrong(&self) -> bool {
        self.is_located() && is_wrong(self.error_m, sigma_m(self.node))
    }
}

/// The shift, turn and mirror that best take the first of each pair to the second.
pub fn best_fit(
    pairs: &[(Vector3<f64>, Vector3<f64>)],
) -> impl Fn(Vector3<f64>) -> Vector3<f64> + use<> {
    let count = pairs.len().max(1) as f64;
    let from = pairs.iter().map(|pair| pair.0).sum::<Vector3<f64>>() / count;
    let to = pairs.iter().map(|pair| pair.1).sum::<Vector3<f64>>() / count;
    let mut turn = Matrix3::identity();
    if !pairs.is_empty() {
        let products = pairs.iter().map(|(a, b)| (b - to) * (a - from).transpose());
        let svd = products.sum::<Matrix3<f64>>().svd(true, true);
        turn = svd.u.unwrap() * svd.v_t.unwrap();
    }
    move |point| turn * (point - from) + to
}

/// Unless the frame is anchored, the located still nodes are first shifted, turned and mirrored.
pub fn misses<'a>(estimate: &'a Estimate, scene: &Scene, truth: &Simulation) -> Vec<Miss<'a>> {
    let positions = truth.positions();
    let true_point = |node: &NodeEstimate| point(&positions[board_number(scene, &node.id)]);
    let placed = || estimate.nodes.iter().filter(|node| node.position.is_some());
    let pairs: Vec<_> = placed()
        .filter(|node| node.status == Status::Located && !node.mobile)
        .map(|node| (point(node.position.as_ref().unwrap()), true_point(node)))
        .collect();
    let fit = best_fit(if estimate.frame == Frame::Anchored {
        &[]
    } else {
        &pairs
    });
    let miss = |node: &'a NodeEstimate| {
        let error = |position: &Vec<f64>| (fit(point(position)) - true_point(node)).norm();
        let error_m = error(node.position.as_ref().unwrap());
        Miss {
            node,
            error_m,
            nearest_m: node
                .rival_position
                .iter()
                .map(error)
                .fold(error_m, f64::min),
        }
    };
    placed().map(miss).collect()
}

/// The errors, in nanoseconds, of carrying each node's true reading to each other node's clock.
pub fn carry_errors_ns(estimate: &Estimate, scene: &Scene, truth: &Simulation) -> Vec<f64> {
    let wrap = 2f64.powi(scene.counter_bits as i32);
    let elapsed = |(board, (ticks, _)): (&chronoloc_simulator::Board, (f64, f64))| {
        let clock = node(estimate, board.id.as_str()).clock.unwrap();
        ((ticks - clock.ticks + 1.5 * wrap) % wrap - 0.5 * wrap)
            / (1.0 + 1e-6 * clock.skew_ppm)
            / 63.8976
    };
    let elapsed_ns: Vec<f64> = scene
        .boards
        .iter()
        .zip(truth.clocks())
        .map(elapsed)
        .collect();
    (0..elapsed_ns.len())
        .flat_map(|b| (0..b).map(move |a| (a, b)))
        .map(|(a, b)| elapsed_ns[a] - elapsed_ns[b])
        .collect()
}
