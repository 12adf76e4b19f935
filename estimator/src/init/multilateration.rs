//! Places one antenna, or one body, among peers whose positions are known.
//!
//! The unknowns are x, y, z and a clock offset, and with `N = 6` also a clock rate and a heading.

use fastrand::Rng;
use nalgebra::{SMatrix, SVector};

use crate::{
    graph::{Factor, Graph, Values, Vertex},
    model::{Kernel, Loss, Plane, Point, Ray, turned},
    params::DISTINCT_M,
    solver::{LeastSquares, Limits, minimise},
    stats::{median, normal},
};

pub(crate) const OFFSET: usize = 3;
pub(crate) const RATE: usize = 4;
pub(crate) const HEADING: usize = 5;

const STEPS: usize = 12;
const TOLERANCE: f64 = 0.01;

/// `range_m = |position + turned(arm) − peer| + clock[0]·offset + clock[1]·rate`
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pseudorange {
    pub peer: Point,
    pub range_m: f64,
    pub clock: [f64; 2],
    pub arm: Point,
    pub loss: Loss,
}

impl Pseudorange {
    /// `sign` is zero for a plain range.
    pub fn new(peer: Point, range_m: f64, sign: f64, loss: Loss) -> Self {
        Self {
            peer,
            range_m,
            clock: [sign, 0.0],
            arm: Point::zeros(),
            loss,
        }
    }

    /// A factor as its end `vertex` sees it, with everything else held.
    pub fn of(graph: &Graph, factor: &Factor, vertex: usize, values: &Values) -> Self {
        let sign = graph.offset_sign(factor, vertex).unwrap_or(0.0);
        Self::new(
            values.points[factor.other_end(vertex)],
            factor.range_m(&values.biases),
            sign,
            factor.loss,
        )
    }

    fn has_clock(&self) -> bool {
        self.clock[0] != 0.0
    }

    /// The residual, the ray, and the Jacobian of the fitted length.
    #[inline]
    pub fn linearise<const N: usize>(&self, at: &SVector<f64, N>) -> (f64, Ray, SVector<f64, N>) {
        let mut jacobian = SVector::<f64, N>::zeros();
        let has_arm = N > HEADING && self.arm != Point::zeros();
        let arm = if has_arm {
            turned(self.arm, at[HEADING])
        } else {
            self.arm
        };
        let ray = Ray::between(Point::new(at[0], at[1], at[2]) + arm, self.peer);
        jacobian[OFFSET] = self.clock[0];
        if N > HEADING {
            jacobian[RATE] = self.clock[1];
        }
        let residual_m = self.range_m - ray.distance_m - jacobian.dot(at);
        jacobian.fixed_rows_mut::<3>(0).copy_from(&ray.direction);
        if has_arm {
            jacobian[HEADING] = ray.by_heading(arm);
        }
        (residual_m, ray, jacobian)
    }
}

/// A Gaussian prior on the unknowns.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prior<const N: usize> {
    pub mean: SVector<f64, N>,
    pub information: SMatrix<f64, N, N>,
}

/// Some values of the unknowns, with the cost and its derivatives there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Fix<const N: usize> {
    pub state: SVector<f64, N>,
    pub cost: f64,
    gradient: SVector<f64, N>,
    pub information: SMatrix<f64, N, N>,
}

impl<const N: usize> Fix<N> {
    pub fn point(&self) -> Point {
        self.state.fixed_rows::<3>(0).into()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Multilateration<'a, const N: usize> {
    pub vertex: &'a Vertex,
    pub ranges: &'a [Pseudorange],
    pub kernel: Kernel,
    pub prior: Option<&'a Prior<N>>,
}

impl<'a, const N: usize> Multilateration<'a, N> {
    pub fn new(vertex: &'a Vertex, ranges: &'a [Pseudorange], kernel: Kernel) -> Self {
        Self {
            vertex,
            ranges,
            kernel,
            prior: None,
        }
    }

    /// The plane of the peers of `ranges`.
    pub fn plane(&self, ranges: &[Pseudorange]) -> Plane {
        Plane::fit(
            ranges.iter().map(|range| range.peer),
            self.vertex.fixed.map(|axis| axis.is_some()),
        )
    }

    /// Ranges beyond those needed to fix the position up to a mirror image. It may be negative.
    pub fn spare(&self) -> isize {
        let has_clock = self.ranges.iter().any(Pseudorange::has_clock);
        self.ranges.len() as isize - (self.vertex.freedom() + usize::from(has_clock)) as isize
    }

    /// The distinct minima found, best first. `tries` more starts come from random subsets of the
    /// ranges, so that some leave out the NLOS ones.
    pub fn minima(&self, tries: usize, random: &mut Rng) -> Vec<Fix<N>> {
        let starts = self.starts(tries, random).into_iter();
        Self::distinct(
            starts
                .map(|start| self.descend_from(start, STEPS))
                .collect(),
        )
    }

    /// Best first.
    pub fn distinct(mut fixes: Vec<Fix<N>>) -> Vec<Fix<N>> {
        fixes.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let mut distinct: Vec<Fix<N>> = Vec::new();
        for fix in fixes {
            if distinct
                .iter()
                .all(|other| (other.point() - fix.point()).norm() > DISTINCT_M)
            {
                distinct.push(fix);
            }
        }
        distinct
    }

    pub fn starts(&self, tries: usize, random: &mut Rng) -> Vec<Point> {
        let mut plain: Vec<Pseudorange> = self
            .ranges
            .iter()
            .filter(|r| !r.has_clock())
            .copied()
            .collect();
        let (needed, mut starts) = (self.vertex.freedom(), Vec::new());
        if !plain.is_empty() {
            starts.extend(self.intersections(&plain, random));
        }
        for _ in (0..tries).filter(|_| self.spare() > 0) {
            random.shuffle(&mut plain);
            starts.extend(
                plain
                    .get(..needed)
                    .into_iter()
                    .flat_map(|few| self.intersections(few, random)),
            );
        }
        if plain.len() < needed.min(self.ranges.len()) {
            let plane = self.plane(self.ranges);
            let reach_m = self
                .ranges
                .iter()
                .map(|r| (r.peer - plane.centre).norm())
                .fold(1.0, f64::max);
            let rough = Multilateration::<4>::new(self.vertex, self.ranges, Kernel::Squares(0.3));
            // The first start is near the middle, where the hyperbolas are best behaved.
            for spread in std::iter::once(0.2).chain(std::iter::repeat_n(0.7, 1 + tries)) {
                let start = plane.centre + Point::from_fn(|_, _| normal(random)) * reach_m * spread;
                let point = rough.descend_from(start, STEPS).point();
                starts.extend([point, plane.mirror(point)]);
            }
        }
        starts
    }

    /// Random sample consensus: the `count` best of the states that `samples` smallest subsets of
    /// the ranges give. Pseudoranges have no closed form here, so theirs descend from `near`.
    pub fn consensus_starts(
        &self,
        near: &Fix<N>,
        [samples, count]: [usize; 2],
        random: &mut Rng,
    ) -> Vec<SVector<f64, N>> {
        let (mut ranges, mut fixes) = (self.ranges.to_vec(), Vec::new());
        let needed = ranges.len().saturating_sub(self.spare().max(0) as usize);
        let judge = Self {
            kernel: Kernel::Mixture(0.05),
            ..*self
        };
        for _ in 0..samples {
            random.shuffle(&mut ranges);
            let few =
                Multilateration::<4>::new(self.vertex, &ranges[..needed], Kernel::Squares(0.1));
            let points = match few.ranges.iter().any(Pseudorange::has_clock) {
                true => vec![few.descend_from(near.point(), STEPS / 2).point()],
                false => few.intersections(few.ranges, random).to_vec(),
            };
            for point in points {
                let mut state = self.state_at(point, near.state);
                if let Some(timed) = few.ranges.iter().find(|range| range.has_clock()) {
                    state[OFFSET] += timed.clock[0] * timed.linearise(&state).0;
                }
                fixes.push(judge.linearise(&state));
            }
        }
        Self::distinct(fixes)
            .iter()
            .take(count)
            .map(|fix| fix.state)
            .collect()
    }

    /// Where the spheres meet, on each side of their centres' plane. Differences of squared ranges
    /// are linear in the position along the plane, and their mean gives the height above it.
    fn intersections(&self, ranges: &[Pseudorange], random: &mut Rng) -> [Point; 2] {
        let plane = self.plane(ranges);
        let origin = self.vertex.pinned(plane.centre);
        let (mut moment, mut mean_power) = (Point::zeros(), 0.0);
        for range in ranges {
            let power = (range.peer - origin).norm_squared() - range.range_m.max(0.0).powi(2);
            moment += (range.peer - plane.centre) * power;
            mean_power += power / ranges.len() as f64;
        }
        let (mut along, mut across) = (Point::zeros(), plane.normal() * normal(random));
        for axis in plane.axes[1..]
            .iter()
            .filter(|axis| axis.extent.is_finite())
        {
            if axis.extent > 1e-4 {
                along += axis.direction * axis.direction.dot(&moment) / (2.0 * axis.extent);
            } else {
                across += axis.direction * normal(random);
            }
        }
        // Exactly in the plane, no slope would lead out of it.
        let height_m = (-mean_power - along.norm_squared()).max(0.01).sqrt();
        let across = across.try_normalize(0.0).unwrap_or(plane.normal()) * height_m;
        [origin + along + across, origin + along - across]
    }

    /// The state at `point`, with the clock offset that fits best there. The rest is as in `like`.
    pub fn state_at(&self, point: Point, mut like: SVector<f64, N>) -> SVector<f64, N> {
        like.fixed_rows_mut::<3>(0)
            .copy_from(&self.vertex.pinned(point));
        let timed = self.ranges.iter().filter(|range| range.has_clock());
        like[OFFSET] +=
            median(timed.map(|range| range.clock[0] * range.linearise(&like).0)).unwrap_or(0.0);
        like
    }

    pub fn descend_from(&self, point: Point, steps: usize) -> Fix<N> {
        let like = self.prior.map_or_else(SVector::zeros, |prior| prior.mean);
        self.descend(self.state_at(point, like), steps)
    }

    pub fn descend(&self, mut state: SVector<f64, N>, steps: usize) -> Fix<N> {
        let damping = if self.prior.is_some() { 1e-9 } else { 1e-3 };
        minimise(
            self,
            &mut state,
            Limits {
                steps,
                tolerance: TOLERANCE,
                damping,
            },
        )
        .system
    }
}

impl<const N: usize> LeastSquares for Multilateration<'_, N> {
    type Values = SVector<f64, N>;
    type System = Fix<N>;
    type Step = SVector<f64, N>;

    fn linearise(&self, state: &SVector<f64, N>) -> Fix<N> {
        let mut fix = Fix {
            state: *state,
            cost: 0.0,
            gradient: SVector::zeros(),
            information: SMatrix::zeros(),
        };
        if let Some(prior) = self.prior {
            (fix.gradient, fix.information) =
                (prior.information * (state - prior.mean), prior.information);
            fix.cost = 0.5 * fix.gradient.dot(&(state - prior.mean));
        }
        let mask = self.vertex.mask();
        for range in self.ranges {
            let (residual_m, _, mut jacobian) = range.linearise(state);
            (0..3).for_each(|axis| jacobian[axis] *= mask[axis]);
            let penalty = range.loss.at(residual_m, self.kernel);
            fix.cost += penalty.cost;
            fix.gradient -= penalty.slope * jacobian;
            fix.information += (penalty.weight * jacobian) * jacobian.transpose();
        }
        if let Some(penalty) = self.vertex.height.penalty(state[2], self.kernel) {
            fix.cost += penalty.cost;
            fix.gradient[2] += penalty.slope * mask.z;
            fix.information[(2, 2)] += penalty.weight;
        }
        fix
    }

    fn cost(fix: &Fix<N>) -> f64 {
        fix.cost
    }

    fn step(&self, fix: &Fix<N>, damping: f64) -> Option<(SVector<f64, N>, f64)> {
        let mut matrix = fix.information;
        let typical: f64 = (0..3).map(|axis| matrix[(axis, axis)]).sum();
        for k in 0..N {
            matrix[(k, k)] += damping * if k < 3 { typical } else { matrix[(k, k)] } + 1e-12;
        }
        let step = matrix.cholesky()?.solve(&fix.gradient);
        Some((step, 0.5 * step.dot(&fix.gradient)))
    }

    fn moved(
        &self,
        state: &SVector<f64, N>,
        step: &SVector<f64, N>,
        scale: f64,
    ) -> SVector<f64, N> {
        state - scale * step
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Height;

    fn ceiling(truth: Point, sign: f64) -> Vec<Pseudorange> {
        let peers = [[0.0, 0.0], [8.0, 0.0], [8.0, 6.0], [0.0, 6.0], [3.0, -2.0]]
            .map(|[x, y]| Point::new(x, y, 2.0));
        let range = |peer: Point| {
            Pseudorange::new(
                peer,
                (peer - truth).norm() + 40.0 * sign,
                sign,
                Loss::new(0.05, 0.1),
            )
        };
        peers.map(range).to_vec()
    }

    #[test]
    fn both_sides_of_a_ceiling_are_found_from_ranges_and_from_differences() {
        for sign in [0.0, 1.0, -1.0] {
            let (vertex, ranges) = (Vertex::default(), ceiling(Point::new(2.0, 1.0, 0.0), sign));
            let fixes = Multilateration::<4>::new(&vertex, &ranges, Kernel::EXACT)
                .minima(2, &mut Rng::with_seed(1));
            for z in [0.0, 4.0] {
                let is_there = |fix: &Fix<4>| (fix.point() - Point::new(2.0, 1.0, z)).norm() < 0.1;
                assert!(fixes[..2].iter().any(is_there), "{fixes:?}");
            }
        }
    }

    #[test]
    fn the_gradient_matches_finite_differences() {
        let vertex = Vertex {
            height: Height::Between([0.5, 1.0]),
            ..Vertex::default()
        };
        let mut ranges = ceiling(Point::new(2.0, 1.0, 0.0), -1.0);
        for (k, range) in ranges.iter_mut().enumerate() {
            (range.clock[1], range.arm) = (0.01 * k as f64, Point::new(0.1 * k as f64, -0.2, 0.0));
        }
        let prior = Prior {
            mean: SVector::repeat(1.0),
            information: SMatrix::identity() * 0.1,
        };
        let problem = Multilateration::<6> {
            prior: Some(&prior),
            ..Multilateration::new(&vertex, &ranges, Kernel::EXACT)
        };
        let at = SVector::from([2.1, 0.9, 0.3, 40.1, 2.0, 0.4]);
        for k in 0..6 {
            let step = SVector::ith(k, 1e-6);
            let measured = (problem.linearise(&(at + step)).cost
                - problem.linearise(&(at - step)).cost)
                / 2e-6;
            assert!((problem.linearise(&at).gradient[k] - measured).abs() < 1e-3);
        }
    }
}
