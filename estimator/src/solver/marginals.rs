//! Marginal covariances at one minimum, with the gauge taken out.

use nalgebra::{DMatrix, DVector, Matrix3};

use super::{Solver, matrix::Factorised};
use crate::{
    graph::{Gauge, Values},
    model::{Kernel, Point, principal_axes},
};

/// What nothing holds gets a sigma of 3 km, rather than none.
const LEAST_INFORMATION: f64 = 1e-7;

#[derive(Clone, Debug)]
pub(crate) struct Marginals {
    /// Of the still nodes.
    pub points: Vec<Matrix3<f64>>,
    pub biases: Vec<f64>,
    /// The share of the positions' variance that comes from the shared antenna delay.
    pub delay_share: f64,
}

/// The information matrix at a minimum, made definite by pinning one coordinate for each motion of
/// the gauge.
pub(crate) struct Information<'a> {
    solver: &'a Solver<'a>,
    factorised: Factorised<'a>,
    /// The gauge's motions, orthonormal.
    motions: Vec<DVector<f64>>,
    /// The logarithm of the volume of the minimum's basin, up to a constant.
    pub ln_volume: f64,
}

impl<'a> Information<'a> {
    pub fn at(solver: &'a Solver<'a>, gauge: &Gauge, values: &Values) -> Option<Self> {
        let mut matrix = solver.linearise(values, Kernel::EXACT).matrix;
        // Open clock rates can make up for any second-order lengthening.
        for vertex in (0..solver.columns.len()).filter(|_| !solver.graph.is_one_round()) {
            floor_flat_directions(solver, values, vertex, &mut matrix);
        }
        let motions = orthonormal_motions(solver, gauge, &values.points);
        // The prior on a flat site's heights already holds its tilt.
        let mut unpinned = match solver.graph.is_flat() {
            true => orthonormal_motions(solver, &Gauge::free(2), &values.points),
            false => motions.clone(),
        };
        let mut ln_pins = 0.0;
        while let Some(motion) = unpinned.pop() {
            let pin = motion.iamax();
            let stiffness = matrix[solver.diagonal[pin]].max(1.0);
            matrix[solver.diagonal[pin]] += stiffness;
            ln_pins += (stiffness * motion[pin] * motion[pin]).ln();
            for other in &mut unpinned {
                *other -= &motion * (other[pin] / motion[pin]);
            }
        }
        for &at in &solver.diagonal[solver.graph.biases.len()..] {
            matrix[at] += LEAST_INFORMATION;
        }
        solver.spend(solver.pattern.work());
        let factorised = solver.pattern.factor(matrix)?;
        let ln_volume = 0.5 * (ln_pins - factorised.ln_determinant());
        ln_volume.is_finite().then_some(Self {
            solver,
            factorised,
            motions,
            ln_volume,
        })
    }

    fn solve(&self, mut vector: DVector<f64>) -> DVector<f64> {
        self.factorised.solve(vector.as_mut_slice());
        vector
    }

    /// With N the gauge's motions and C the pinned inverse, what is left after the best alignment
    /// is (I − N·Nᵀ)·C·(I − N·Nᵀ).
    pub fn marginals(&self) -> Marginals {
        let (solver, inverse, count) = (self.solver, self.factorised.inverse(), self.motions.len());
        solver.spend(2 * solver.pattern.work());
        let pulled: Vec<DVector<f64>> =
            self.motions.iter().map(|n| self.solve(n.clone())).collect();
        let inner = DMatrix::from_fn(count, count, |a, b| self.motions[a].dot(&pulled[b]));
        let mut points = Vec::with_capacity(solver.graph.still);
        for (vertex, own) in solver.columns[..solver.graph.still].iter().enumerate() {
            let mut block =
                Matrix3::from_fn(|a, b| own[a].zip(own[b]).map_or(0.0, |(a, b)| inverse(a, b)));
            let parts: Vec<Point> = self
                .motions
                .iter()
                .map(|n| solver.part(vertex, n.as_slice()))
                .collect();
            for (k, part) in parts.iter().enumerate() {
                let mixed: Point = (0..count)
                    .map(|other| parts[other] * inner[(k, other)])
                    .sum();
                let cross =
                    part * (solver.part(vertex, pulled[k].as_slice()) - 0.5 * mixed).transpose();
                block -= cross + cross.transpose();
            }
            points.push(without_negative_axes(block));
        }
        let biases: Vec<f64> = (0..solver.graph.biases.len())
            .map(|bias| inverse(bias, bias))
            .collect();
        let total = points.iter().map(Matrix3::trace).sum::<f64>().max(1e-12);
        let shared = solver.graph.shared_delay();
        let delay_share =
            shared.map_or(0.0, |bias| self.squared_effect(bias) / biases[bias] / total);
        Marginals {
            points,
            biases,
            delay_share,
        }
    }

    /// The sum of the squares of a bias's covariances with the still nodes' coordinates.
    fn squared_effect(&self, bias: usize) -> f64 {
        let mut effect = self.solve(DVector::from_fn(self.solver.pattern.size, |k, _| {
            f64::from(k == bias)
        }));
        for motion in &self.motions {
            effect -= motion * motion.dot(&effect);
        }
        let parts =
            (0..self.solver.graph.still).map(|vertex| self.solver.part(vertex, effect.as_slice()));
        parts.map(|part| part.norm_squared()).sum()
    }
}

fn without_negative_axes(block: Matrix3<f64>) -> Matrix3<f64> {
    if block.cholesky().is_some() {
        return block;
    }
    let axes = principal_axes(block).into_iter();
    axes.map(|axis| axis.extent.max(0.0) * axis.direction * axis.direction.transpose())
        .sum()
}

/// Keyframes take no part, since the frame is fitted to the still nodes alone.
fn orthonormal_motions(solver: &Solver, gauge: &Gauge, points: &[Point]) -> Vec<DVector<f64>> {
    let mut basis: Vec<DVector<f64>> = Vec::new();
    for velocities in gauge.motions(&points[..solver.graph.still]) {
        let mut motion = DVector::zeros(solver.pattern.size);
        let entries = solver
            .columns
            .iter()
            .flatten()
            .zip(velocities.iter().flatten());
        for (column, &speed) in entries {
            column.iter().for_each(|&at| motion[at] = speed);
        }
        for other in &basis {
            motion -= other * other.dot(&motion);
        }
        basis.extend(motion.try_normalize(1e-6));
    }
    basis
}

/// A node in the plane of its neighbours has no first-order hold across it, yet it cannot go far:
/// moving δ lengthens a link d by δ²/2d, which reaches σ at δ² = 2dσ. That bounds its variance.
fn floor_flat_directions(solver: &Solver, values: &Values, vertex: usize, matrix: &mut [f64]) {
    let (graph, own, mut sum, mut count) = (solver.graph, solver.columns[vertex], 0.0, 0.0);
    for factor in graph.factors_of(vertex) {
        if vertex >= graph.still || graph.offset_sign(factor, vertex) == Some(0.0) {
            let (sigma_m, length_m) = (
                factor.loss.sigma_m,
                factor.ray(values).distance_m.min(100.0),
            );
            (sum, count) = (sum + 2.0 * sigma_m * (length_m + sigma_m), count + 1.0);
        }
    }
    let floor = if count > 0.0 { count / sum } else { return };
    let place = |a: usize, b: usize| Some(solver.pattern.place(own[a]?, own[b]?));
    let known = Matrix3::identity() * 2.0 * floor;
    let block = Matrix3::from_fn(|a, b| place(a, b).map_or(known[(a, b)], |at| matrix[at]));
    if (block - Matrix3::identity() * floor).cholesky().is_some() {
        return;
    }
    let axes = principal_axes(block).into_iter();
    let lack: Matrix3<f64> = axes
        .map(|axis| (floor - axis.extent).max(0.0) * axis.direction * axis.direction.transpose())
        .sum();
    for (a, b) in [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)] {
        if let Some(at) = place(a, b) {
            matrix[at] += lack[(a, b)];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        graph::{Factor, FactorKind, Graph, Vertex},
        model::Loss,
    };

    #[test]
    fn with_no_anchor_they_are_the_blocks_of_the_pseudo_inverse() {
        let (mut random, count) = (fastrand::Rng::with_seed(4), 7);
        let point = |_| Point::from_fn(|_, _| 10.0 * random.f64());
        let points: Vec<Point> = (0..count).map(point).collect();
        let (loss, mut factors) = (Loss::gaussian(0.01), Vec::new());
        let mut information = DMatrix::zeros(3 * count, 3 * count);
        for (a, b) in (0..count).flat_map(|b| (0..b).map(move |a| (a, b))) {
            let (span, mut row) = (points[a] - points[b], DVector::zeros(3 * count));
            factors.push(Factor::new([a, b], FactorKind::Tape, span.norm(), loss));
            row.rows_mut(3 * a, 3).copy_from(&span.normalize());
            row.rows_mut(3 * b, 3).copy_from(&-span.normalize());
            information += loss.at(0.0, Kernel::EXACT).weight * &row * row.transpose();
        }
        let graph = Graph::new(
            3,
            vec![Vertex::default(); count],
            count,
            Vec::new(),
            factors,
        );
        let (solver, values) = (
            Solver::new(&graph),
            Values {
                points,
                biases: Vec::new(),
            },
        );
        let found = Information::at(&solver, &Gauge::of(&graph), &values).unwrap();
        let truth = information.pseudo_inverse(1e-6).unwrap();
        for (vertex, block) in found.marginals().points.iter().enumerate() {
            let expected = truth.fixed_view::<3, 3>(3 * vertex, 3 * vertex);
            assert!(
                (block - expected).norm() < 1e-4 * expected.norm(),
                "{vertex}"
            );
        }
    }
}
