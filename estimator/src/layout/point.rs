//! Places one node among neighbours whose places are known.

use fastrand::Rng;
use nalgebra::{Matrix3, Matrix4, Vector4};

use super::{
    loss::{Loss, Stage},
    problem::{Point, Vertex},
};

/// A range from a known place. With a `sign`, it also holds that times a constant common to all.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sphere {
    pub centre: Point,
    pub radius_m: f64,
    pub sign: f64,
    pub loss: Loss,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Spot {
    pub point: Point,
    pub constant_m: f64,
    pub cost: f64,
}

/// The plane that fits some points best, or the line in 2D.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plane {
    pub centre: Point,
    /// Unit vectors from the thinnest direction to the widest, with the scatter along each. Known
    /// axes come last, with infinite scatter.
    pub axes: [(f64, Point); 3],
}

impl Plane {
    pub fn fit(points: impl Iterator<Item = Point> + Clone, known: [bool; 3]) -> Self {
        let centre = points.clone().sum::<Point>() / points.clone().count().max(1) as f64;
        let free =
            |point: Point| Point::from_fn(|axis, _| if known[axis] { 0.0 } else { point[axis] });
        let mut scatter: Matrix3<f64> = points
            .map(|point| free(point - centre))
            .map(|d| d * d.transpose())
            .sum();
        (0..3)
            .filter(|&axis| known[axis])
            .for_each(|axis| scatter[(axis, axis)] = -1.0);
        let mut axes = principal_axes(scatter);
        axes.iter_mut()
            .filter(|axis| axis.0 < -0.5)
            .for_each(|axis| axis.0 = f64::INFINITY);
        axes.sort_by(|a, b| a.0.total_cmp(&b.0));
        Self { centre, axes }
    }

    pub fn mirror(&self, point: Point) -> Point {
        let normal = self.axes[0].1;
        point - 2.0 * normal * normal.dot(&(point - self.centre))
    }
}

/// Eigenvalues and eigenvectors, smallest first.
pub(crate) fn principal_axes(matrix: Matrix3<f64>) -> [(f64, Point); 3] {
    let Some(eigen) = matrix.try_symmetric_eigen(f64::EPSILON, 200) else {
        return [0, 1, 2].map(|axis| (0.0, Point::ith(axis, 1.0)));
    };
    let mut axes = [0, 1, 2].map(|k| {
        (
            eigen.eigenvalues[k],
            eigen.eigenvectors.column(k).into_owned(),
        )
    });
    axes.sort_by(|a, b| a.0.total_cmp(&b.0));
    axes
}

pub(crate) fn normal(random: &mut Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (std::f64::consts::TAU * random.f64()).cos()
}

/// One node and its ranges.
pub(crate) struct Placing<'a> {
    pub vertex: &'a Vertex,
    pub spheres: &'a [Sphere],
    pub stage: Stage,
}

impl Placing<'_> {
    pub fn plane(&self, spheres: &[Sphere]) -> Plane {
        Plane::fit(
            spheres.iter().map(|sphere| sphere.centre),
            self.vertex.fixed.map(|axis| axis.is_some()),
        )
    }

    /// Ranges beyond those needed to fix the node up to a mirror image; negative if it is loose.
    pub fn spare(&self) -> isize {
        let constant = self.spheres.iter().any(|sphere| sphere.sign != 0.0);
        self.spheres.len() as isize - (self.vertex.freedom() + usize::from(constant)) as isize
    }

    /// The distinct minima found, best first. `tries` more starts come from random subsets of the
    /// ranges, so that some leave out the blocked ones.
    pub fn spots(&self, tries: usize, random: &mut Rng) -> Vec<Spot> {
        let mut ranges: Vec<Sphere> = self
            .spheres
            .iter()
            .filter(|sphere| sphere.sign == 0.0)
            .copied()
            .collect();
        let (needed, mut starts) = (self.vertex.freedom(), Vec::new());
        if !ranges.is_empty() {
            starts.extend(self.intersections(&ranges, random));
        }
        for _ in 0..if ranges.len() > needed { tries } else { 0 } {
            random.shuffle(&mut ranges);
            starts.extend(self.intersections(&ranges[..needed], random));
        }
        if ranges.len() < needed.min(self.spheres.len()) {
            let plane = self.plane(self.spheres);
            let reach_m = self
                .spheres
                .iter()
                .map(|s| (s.centre - plane.centre).norm())
                .fold(1.0, f64::max);
            for k in 0..2 + tries {
                let start = plane.centre
                    + Point::from_fn(|_, _| normal(random))
                        * reach_m
                        * if k == 0 { 0.2 } else { 0.7 };
                let rough = Placing {
                    stage: Stage::Squares(0.3),
                    ..*self
                };
                let start = rough.settle(self.vertex.pinned(start), 12).point;
                starts.extend([start, plane.mirror(start)]);
            }
        }
        let mut spots: Vec<Spot> = starts
            .into_iter()
            .map(|start| self.settle(self.vertex.pinned(start), 12))
            .collect();
        spots.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let mut distinct: Vec<Spot> = Vec::new();
        for spot in spots {
            if distinct
                .iter()
                .all(|other| (other.point - spot.point).norm() > 0.25)
            {
                distinct.push(spot);
            }
        }
        distinct
    }

    /// Where the spheres meet, on each side of their centres' plane. Differences of squared ranges
    /// are linear in the position along the plane, and their mean gives the height above it.
    fn intersections(&self, spheres: &[Sphere], random: &mut Rng) -> [Point; 2] {
        let plane = self.plane(spheres);
        let origin = self.vertex.pinned(plane.centre);
        let power = |sphere: &Sphere| {
            (sphere.centre - origin).norm_squared() - sphere.radius_m.max(0.0).powi(2)
        };
        let moment: Point = spheres
            .iter()
            .map(|sphere| (sphere.centre - plane.centre) * power(sphere))
            .sum();
        let (mut along, mut across) = (Point::zeros(), plane.axes[0].1 * normal(random));
        for &(scatter, axis) in plane.axes[1..].iter().filter(|axis| axis.0.is_finite()) {
            if scatter > 1e-4 {
                along += axis * axis.dot(&moment) / (2.0 * scatter);
            } else {
                across += axis * normal(random);
            }
        }
        let height_squared =
            -spheres.iter().map(power).sum::<f64>() / spheres.len() as f64 - along.norm_squared();
        // Exactly in the plane, no slope would lead out of it.
        let across =
            across.try_normalize(0.0).unwrap_or(plane.axes[0].1) * height_squared.max(0.01).sqrt();
        [origin + along + across, origin + along - across]
    }

    /// Descends from `start`, by damped Gauss–Newton.
    pub fn settle(&self, start: Point, steps: usize) -> Spot {
        let gaps = self.spheres.iter().filter(|sphere| sphere.sign != 0.0);
        let mut gaps: Vec<f64> = gaps
            .map(|s| s.sign * (s.radius_m - (start - s.centre).norm()))
            .collect();
        let mut at = start.push(crate::stats::median(&mut gaps).unwrap_or(0.0));
        let (mut here, mut damping) = (self.linearise(at), 1e-3);
        for _ in 0..steps {
            let mut matrix = here.2;
            let scale = damping * matrix.trace() + 1e-12;
            (0..4).for_each(|k| matrix[(k, k)] += scale);
            let Some(step) = matrix.cholesky().map(|factor| factor.solve(&here.1)) else {
                break;
            };
            if step.dot(&here.1) < 0.02 {
                break;
            }
            let there = self.linearise(at - step);
            if there.0 < here.0 {
                (at, here, damping) = (at - step, there, damping / 5.0);
            } else {
                damping = damping.max(2e-3) * 10.0;
            }
        }
        Spot {
            point: at.xyz(),
            constant_m: at.w,
            cost: here.0,
        }
    }

    /// Cost, gradient and normal matrix over the position and the constant.
    pub fn linearise(&self, at: Vector4<f64>) -> (f64, Vector4<f64>, Matrix4<f64>) {
        let free = Point::from_fn(|axis, _| f64::from(self.vertex.fixed[axis].is_none()));
        let (mut cost, mut gradient, mut matrix) = (0.0, Vector4::zeros(), Matrix4::zeros());
        for sphere in self.spheres {
            let span = at.xyz() - sphere.centre;
            let distance_m = span.norm();
            let derivative = (span.component_mul(&free) / distance_m.max(1e-9)).push(sphere.sign);
            let penalty = sphere.loss.at(
                sphere.radius_m - distance_m - sphere.sign * at.w,
                self.stage,
            );
            cost += penalty.cost;
            gradient -= penalty.slope * derivative;
            matrix += penalty.weight * derivative * derivative.transpose();
        }
        if let Some(penalty) = self.vertex.height_penalty(at.z, self.stage) {
            cost += penalty.cost;
            gradient.z += penalty.slope * free.z;
            matrix[(2, 2)] += penalty.weight;
        }
        (cost, gradient, matrix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spheres(truth: Point, sign: f64) -> Vec<Sphere> {
        let centres = [
            [0.0, 0.0, 2.0],
            [8.0, 0.0, 2.0],
            [8.0, 6.0, 2.0],
            [0.0, 6.0, 2.0],
            [3.0, -2.0, 2.0],
        ];
        let loss = Loss {
            sigma_m: 0.05,
            blocked: 0.1,
        };
        let sphere = |centre: Point| Sphere {
            centre,
            radius_m: (centre - truth).norm() + 40.0 * sign,
            sign,
            loss,
        };
        centres.map(|centre| sphere(centre.into())).to_vec()
    }

    #[test]
    fn both_sides_of_a_ceiling_are_found_from_ranges_and_from_differences() {
        let vertex = Vertex {
            node: 0,
            fixed: [None; 3],
            height_range: None,
            offset: None,
        };
        for sign in [0.0, 1.0, -1.0] {
            let spheres = spheres(Point::new(2.0, 1.0, 0.0), sign);
            let spots = Placing {
                vertex: &vertex,
                spheres: &spheres,
                stage: Stage::FINAL,
            }
            .spots(2, &mut Rng::with_seed(1));
            for z in [0.0, 4.0] {
                assert!(
                    spots[..2]
                        .iter()
                        .any(|spot| (spot.point - Point::new(2.0, 1.0, z)).norm() < 0.1),
                    "{spots:?}"
                );
            }
        }
    }

    #[test]
    fn the_gradient_matches_finite_differences() {
        let vertex = Vertex {
            node: 0,
            fixed: [None; 3],
            height_range: Some([0.5, 1.0]),
            offset: None,
        };
        let spheres = spheres(Point::new(2.0, 1.0, 0.0), -1.0);
        let placing = Placing {
            vertex: &vertex,
            spheres: &spheres,
            stage: Stage::FINAL,
        };
        let at = Vector4::new(2.1, 0.9, 0.3, 40.1);
        for k in 0..4 {
            let step = Vector4::ith(k, 1e-6);
            let measured = (placing.linearise(at + step).0 - placing.linearise(at - step).0) / 2e-6;
            assert!((placing.linearise(at).1[k] - measured).abs() < 1e-3);
        }
    }
}
