//! The uncertainty about one minimum, with the frame's free motions taken out.

use nalgebra::{DMatrix, DVector, Matrix3};

use super::{
    frame::Gauge,
    loss::Stage,
    matrix::Factor,
    point::principal_axes,
    problem::{Guess, Point},
    refine::Refiner,
};

#[derive(Clone, Debug)]
pub(super) struct Spread {
    pub points: Vec<Matrix3<f64>>,
    pub extras: Vec<f64>,
    /// The share of the positions' variance that comes from the shared antenna delay.
    pub delay_share: f64,
}

/// The cost's curvature at a minimum, made definite by pinning one coordinate for each free motion.
pub(super) struct Curvature<'a> {
    refiner: &'a Refiner<'a>,
    factor: Factor<'a>,
    /// The free motions, orthonormal.
    motions: Vec<DVector<f64>>,
    /// The logarithm of the volume of the minimum's basin, up to a constant.
    pub ln_volume: f64,
}

impl<'a> Curvature<'a> {
    pub fn at(refiner: &'a Refiner<'a>, gauge: &Gauge, guess: &Guess) -> Option<Self> {
        let mut matrix = refiner.linearise(guess, Stage::FINAL).matrix;
        floor_flat_directions(refiner, guess, &mut matrix);
        let motions = orthonormal_motions(refiner, gauge, &guess.points);
        let (mut rest, mut ln_pins) = (motions.clone(), 0.0);
        while let Some(motion) = rest.pop() {
            let pin = motion.iamax();
            let stiffness = matrix[refiner.pattern.place(pin, pin)].max(1.0);
            matrix[refiner.pattern.place(pin, pin)] += stiffness;
            ln_pins += (stiffness * motion[pin] * motion[pin]).ln();
            rest.iter_mut()
                .for_each(|other| *other -= &motion * (other[pin] / motion[pin]));
        }
        // What nothing holds gets a sigma of a kilometre or so, rather than none.
        let coordinates = refiner.columns.iter().flatten().flatten();
        coordinates.for_each(|&column| matrix[refiner.pattern.place(column, column)] += 1e-7);
        refiner.spend(refiner.pattern.work());
        let factor = refiner.pattern.factor(matrix)?;
        let ln_volume = 0.5 * (ln_pins - factor.ln_determinant());
        ln_volume.is_finite().then_some(Self {
            refiner,
            factor,
            motions,
            ln_volume,
        })
    }

    fn solve(&self, mut vector: DVector<f64>) -> DVector<f64> {
        self.factor.solve(vector.as_mut_slice());
        vector
    }

    /// With N the free motions and C the pinned inverse, what is left after the best alignment is
    /// (I − N·Nᵀ)·C·(I − N·Nᵀ).
    pub fn spread(&self) -> Spread {
        let (refiner, inverse) = (self.refiner, self.factor.inverse());
        refiner.spend(2 * refiner.pattern.work());
        let pulled: Vec<DVector<f64>> = self
            .motions
            .iter()
            .map(|motion| self.solve(motion.clone()))
            .collect();
        let count = pulled.len();
        let inner = DMatrix::from_fn(count, count, |a, b| self.motions[a].dot(&pulled[b]));
        let points: Vec<Matrix3<f64>> = refiner.columns[..refiner.problem.nodes]
            .iter()
            .map(|own| {
                let mut block =
                    Matrix3::from_fn(|a, b| own[a].zip(own[b]).map_or(0.0, |(a, b)| inverse(a, b)));
                let parts: Vec<Point> = self
                    .motions
                    .iter()
                    .map(|motion| refiner.part(own, motion.as_slice()))
                    .collect();
                for (k, part) in parts.iter().enumerate() {
                    let mixed: Point = (0..count)
                        .map(|other| parts[other] * inner[(k, other)])
                        .sum();
                    let cross =
                        part * (refiner.part(own, pulled[k].as_slice()) - 0.5 * mixed).transpose();
                    block -= cross + cross.transpose();
                }
                without_negative_axes(block)
            })
            .collect();
        let extras: Vec<f64> = (0..refiner.problem.extras.len())
            .map(|extra| inverse(extra, extra))
            .collect();
        let delay_share = refiner.problem.shared_delay().map_or(0.0, |shared| {
            let mut effect = self.solve(DVector::from_fn(refiner.pattern.size, |k, _| {
                f64::from(k == shared)
            }));
            self.motions
                .iter()
                .for_each(|motion| effect -= motion * motion.dot(&effect));
            let still = &refiner.columns[..refiner.problem.nodes];
            let moved: f64 = still
                .iter()
                .map(|own| refiner.part(own, effect.as_slice()).norm_squared())
                .sum();
            moved / extras[shared] / points.iter().map(Matrix3::trace).sum::<f64>().max(1e-12)
        });
        Spread {
            points,
            extras,
            delay_share,
        }
    }
}

fn without_negative_axes(block: Matrix3<f64>) -> Matrix3<f64> {
    if block.cholesky().is_some() {
        return block;
    }
    let axes = principal_axes(block)
        .into_iter()
        .filter(|axis| axis.0 > 0.0);
    axes.map(|(variance, axis)| variance * axis * axis.transpose())
        .sum()
}

/// Waypoints take no part, since the frame is fitted to the still nodes alone.
fn orthonormal_motions(refiner: &Refiner, gauge: &Gauge, points: &[Point]) -> Vec<DVector<f64>> {
    let mut basis: Vec<DVector<f64>> = Vec::new();
    for velocities in gauge.motions(&points[..refiner.problem.nodes]) {
        let mut motion = DVector::zeros(refiner.pattern.size);
        for (own, velocity) in refiner.columns.iter().zip(velocities) {
            (0..3)
                .filter_map(|axis| Some((axis, own[axis]?)))
                .for_each(|(axis, column)| motion[column] = velocity[axis]);
        }
        basis
            .iter()
            .for_each(|other| motion -= other * other.dot(&motion));
        basis.extend(motion.try_normalize(1e-6));
    }
    basis
}

/// A node in the plane of its neighbours has no first-order hold across it, yet it cannot go far:
/// moving δ lengthens a link d by δ²/2d, which reaches σ at δ² = 2dσ. That bounds its variance.
fn floor_flat_directions(refiner: &Refiner, guess: &Guess, matrix: &mut [f64]) {
    let problem = refiner.problem;
    // Open clock rates can make up for any such lengthening.
    if problem.is_one_round() {
        return;
    }
    for (vertex, own) in refiner.columns.iter().enumerate() {
        let rows = problem.incident[vertex]
            .iter()
            .map(|&row| &problem.rows[row]);
        let bounds = rows
            .filter(|row| vertex >= problem.nodes || problem.offset_sign(row, vertex) == Some(0.0))
            .map(|row| {
                let length_m = (guess.points[row.ends[0]] - guess.points[row.ends[1]]).norm();
                2.0 * row.loss.sigma_m * (length_m.min(100.0) + row.loss.sigma_m)
            });
        let (sum, count) =
            bounds.fold((0.0, 0.0), |(sum, count), bound| (sum + bound, count + 1.0));
        let floor = if count > 0.0 { count / sum } else { continue };
        let place =
            |a: usize, b: usize| own[a].zip(own[b]).map(|(a, b)| refiner.pattern.place(a, b));
        let block = Matrix3::from_fn(|a, b| {
            place(a, b).map_or(if a == b { 2.0 * floor } else { 0.0 }, |at| matrix[at])
        });
        if (block - Matrix3::identity() * floor).cholesky().is_some() {
            continue;
        }
        for (information, axis) in principal_axes(block)
            .into_iter()
            .filter(|axis| axis.0 < floor)
        {
            for (a, b) in [(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)] {
                if let Some(at) = place(a, b) {
                    matrix[at] += (floor - information) * axis[a] * axis[b];
                }
            }
        }
    }
}
