//! The gauge: the motions of a whole layout that nothing known rules out, and a choice among them.

use chronoloc_api::Frame;
use nalgebra::{Matrix3, Rotation3, Unit};

use super::Graph;
use crate::{
    model::{Plane, Point, centroid},
    params::{DISTINCT_M, SAME_MINIMUM_M, TAPE_SIGMA_M},
};

/// Anchors that stray less than this from a point or a line do not hold a turn about it.
const DEGENERATE_M: f64 = 2.0 * TAPE_SIGMA_M;

/// Turns and mirrors within a subspace, about a pivot or with shifts as well.
#[derive(Clone, Debug)]
pub(crate) struct Gauge {
    /// An orthonormal basis of the subspace. It is empty when the anchors fix the frame.
    axes: Vec<Point>,
    pivot: Option<Point>,
}

/// A turn or mirror, then a shift.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Isometry {
    pub turn: Matrix3<f64>,
    pub shift: Point,
}

impl Isometry {
    pub fn apply(&self, point: Point) -> Point {
        self.turn * point + self.shift
    }
}

/// A point, and where an alignment should take it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Match {
    pub from: Point,
    pub to: Point,
}

impl Match {
    /// For each of `points` that has a target.
    pub fn all(points: &[Point], targets: impl IntoIterator<Item = Option<Point>>) -> Vec<Match> {
        let pairs = points.iter().zip(targets);
        pairs
            .filter_map(|(&from, to)| Some(Match { from, to: to? }))
            .collect()
    }

    pub fn gap(&self, motion: &Isometry) -> Point {
        motion.apply(self.from) - self.to
    }

    /// A Cauchy weight, from 1 where they coincide down to 0.
    fn closeness(&self, motion: &Isometry) -> f64 {
        (1.0 + self.gap(motion).norm_squared() / DISTINCT_M.powi(2)).recip()
    }

    /// The same for the change in its distance from `other`, which no alignment alters.
    fn rigidity(&self, other: &Match) -> f64 {
        let stretch_m = (self.from - other.from).norm() - (self.to - other.to).norm();
        (1.0 + (stretch_m / SAME_MINIMUM_M).powi(2)).recip()
    }
}

impl Gauge {
    /// Every motion within the first `dimensions` axes.
    pub fn free(dimensions: usize) -> Self {
        let axes = (0..dimensions).map(|axis| Point::ith(axis, 1.0)).collect();
        Self { axes, pivot: None }
    }

    pub fn of(graph: &Graph) -> Self {
        let anchors = graph.vertices.iter().filter(|vertex| vertex.is_anchor());
        let is_level = graph.dimensions == 2
            || graph
                .vertices
                .iter()
                .any(|v| !v.is_anchor() && v.has_height());
        if anchors.clone().next().is_none() {
            return Self::free(if is_level { 2 } else { 3 });
        }
        let plane = Plane::fit(
            anchors.map(|v| v.pinned(Point::zeros())),
            [false, false, is_level],
        );
        let thin = plane
            .axes
            .iter()
            .filter(|axis| axis.extent < DEGENERATE_M.powi(2));
        let mut axes: Vec<Point> = thin.map(|axis| axis.direction).collect();
        match axes.len() {
            // A mirror across the anchors is not a choice, but a rival.
            1 => axes.clear(),
            2 if !is_level => {}
            count => axes = Self::free(count).axes,
        }
        Self {
            axes,
            pivot: Some(plane.centre),
        }
    }

    pub fn frame(&self) -> Frame {
        match (self.pivot, self.axes.is_empty()) {
            (None, _) => Frame::AnchorFree,
            (Some(_), false) => Frame::PartlyAnchored,
            (Some(_), true) => Frame::Anchored,
        }
    }

    fn projector(&self) -> Matrix3<f64> {
        self.axes.iter().map(|axis| axis * axis.transpose()).sum()
    }

    /// The velocity of each point under each motion.
    pub fn motions(&self, points: &[Point]) -> Vec<Vec<Point>> {
        let centre = self.pivot.unwrap_or_else(|| centroid(points));
        let mut motions = Vec::new();
        for (k, axis) in self.axes.iter().enumerate() {
            motions.extend(self.pivot.is_none().then(|| vec![*axis; points.len()]));
            for normal in self.axes[..k].iter().map(|other| axis.cross(other)) {
                motions.push(
                    points
                        .iter()
                        .map(|point| normal.cross(&(point - centre)))
                        .collect(),
                );
            }
        }
        motions
    }

    /// The best motion by weighted Procrustes. `mirrored` asks for the best of the other handedness.
    pub fn align(
        &self,
        matches: &[Match],
        weight: impl Fn(&Match) -> f64,
        mirrored: bool,
    ) -> Isometry {
        let (mut total, mut from, mut to) = (1e-300, Point::zeros(), Point::zeros());
        for pair in matches {
            let weight = weight(pair);
            (total, from, to) = (
                total + weight,
                from + weight * pair.from,
                to + weight * pair.to,
            );
        }
        let from = self.pivot.unwrap_or(from / total);
        let to = self.pivot.unwrap_or(to / total);
        let products = matches
            .iter()
            .map(|m| weight(m) * (m.to - to) * (m.from - from).transpose());
        let (inside, spread) = (self.projector(), products.sum::<Matrix3<f64>>());
        // A large weight holds the other axes still, and a tiny one breaks ties towards no turn.
        let held = (10.0 * (Matrix3::identity() - inside) + 1e-9 * inside) * (spread.norm() + 1e-6);
        let svd = (inside * spread * inside + held).try_svd(true, true, f64::EPSILON, 200);
        let flip = Matrix3::from_diagonal(&Point::new(1.0, 1.0, if mirrored { -1.0 } else { 1.0 }));
        let turn = svd
            .filter(|_| !self.axes.is_empty())
            .and_then(|svd| Some(svd.u? * flip * svd.v_t?));
        let turn = turn.unwrap_or_else(Matrix3::identity);
        Isometry {
            turn,
            shift: inside * (to - turn * from),
        }
    }

    /// The motion under which most of the matches coincide, so that a node that has moved or
    /// flipped does not drag the rest.
    pub fn align_most(&self, matches: &[Match]) -> Isometry {
        let plain = self.align(matches, |_| 1.0, false);
        if self.axes.is_empty() || matches.iter().all(|pair| pair.closeness(&plain) > 0.5) {
            return plain;
        }
        // Points that keep their distance from a seed are likely of its rigid part.
        let mut starts = vec![plain];
        for seed in matches.iter().step_by(matches.len().div_ceil(8)) {
            starts.push(self.align(matches, |pair| pair.rigidity(seed), false));
        }
        let (mut best, mut best_score) = (plain, 0.0);
        for mut motion in starts {
            for _ in 0..3 {
                motion = self.align(matches, |pair| pair.closeness(&motion).powi(2), false);
            }
            let score: f64 = matches.iter().map(|pair| pair.closeness(&motion)).sum();
            if score > best_score {
                (best, best_score) = (motion, score);
            }
        }
        best
    }

    /// The motion into the standard frame, given the points in order of id. The first is at the
    /// origin, the next lies along +x, and the next off that line at +y. Where z is free as well,
    /// it is the layout's thinnest direction, so that a flat site lies flat.
    pub fn standard(&self, points: &[Point]) -> Isometry {
        let inside = self.projector();
        let origin = self.pivot.or(points.first().copied()).unwrap_or_default();
        let (mut found, mut rest) = (Vec::new(), inside);
        let plane = (self.axes.len() == 3 && points.len() > 3)
            .then(|| Plane::fit(points.iter().copied(), [false; 3]));
        let up = plane.map(|plane| {
            let across = plane.normal() * plane.normal().transpose();
            rest -= across;
            let side = first_large(points.iter().map(|point| across * (point - plane.centre)));
            plane.normal() * side.dot(&plane.normal()).signum()
        });
        while found.len() + usize::from(up.is_some()) < self.axes.len() {
            let spans = points.iter().map(|point| rest * (point - origin));
            let axis = first_large(spans.chain(self.axes.iter().map(|axis| rest * axis * 1e-6)))
                .normalize();
            rest -= axis * axis.transpose();
            found.push(axis);
        }
        found.extend(up);
        let within = self
            .axes
            .iter()
            .zip(&found)
            .map(|(to, from)| to * from.transpose());
        let turn = within.sum::<Matrix3<f64>>() + Matrix3::identity() - inside;
        Isometry {
            turn,
            shift: inside * (self.pivot.unwrap_or_default() - turn * origin),
        }
    }

    /// Shifts and tilts points that are free in 3D onto the z of one or two matches, which is all
    /// that so few stated heights can do.
    pub fn onto_heights(&self, heights: &[Match]) -> Option<Isometry> {
        let (first, last) = heights
            .first()
            .zip(heights.last())
            .filter(|_| self.axes.len() == 3)?;
        let (base, base_z) = self
            .pivot
            .map_or((first.from, first.to.z), |pivot| (pivot, pivot.z));
        let (span, mut turn) = (last.from - base, Matrix3::identity());
        if let Some(axis) = Unit::try_new(span.cross(&Point::z()), 1e-9) {
            let [wanted, now] =
                [last.to.z - base_z, span.z].map(|z| (z / span.norm()).clamp(-1.0, 1.0).asin());
            turn = Rotation3::from_axis_angle(&axis, wanted - now).into();
        }
        Some(Isometry {
            turn,
            shift: Point::new(base.x, base.y, base_z) - turn * base,
        })
    }
}

/// The first vector that is not small beside the largest.
fn first_large(mut vectors: impl Iterator<Item = Point> + Clone) -> Point {
    let largest = vectors
        .clone()
        .map(|vector| vector.norm())
        .fold(0.0, f64::max);
    vectors
        .find(|vector| vector.norm() >= 0.15 * largest)
        .unwrap_or_else(Point::x)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Vertex;

    fn points() -> Vec<Point> {
        let mut random = fastrand::Rng::with_seed(2);
        (0..8)
            .map(|_| Point::from_fn(|_, _| 10.0 * random.f64()))
            .collect()
    }

    #[test]
    fn each_anchor_takes_its_motions_away_and_the_rest_keep_every_distance() {
        let points = points();
        for (anchors, count) in [(0, 6), (1, 3), (2, 1), (3, 0)] {
            let mut vertices = vec![Vertex::default(); points.len()];
            for (vertex, point) in vertices.iter_mut().zip(&points).take(anchors) {
                vertex.fixed = [point.x, point.y, point.z].map(Some);
            }
            let graph = Graph::new(3, vertices, points.len(), Vec::new(), Vec::new());
            let motions = Gauge::of(&graph).motions(&points);
            assert_eq!(motions.len(), count, "{anchors} anchors");
            for motion in motions {
                assert!(motion[..anchors].iter().all(|speed| speed.norm() < 1e-9));
                assert!((motion[5] - motion[6]).dot(&(points[5] - points[6])).abs() < 1e-9);
            }
        }
    }

    #[test]
    fn an_alignment_undoes_a_turn_and_a_mirror_though_one_node_has_moved() {
        let turn = Rotation3::from_euler_angles(0.3, -1.0, 2.0);
        let image = |point: &Point| Some(-(turn * point) + Point::new(4.0, 5.0, 6.0));
        let mut matches = Match::all(&points(), points().iter().map(image));
        matches[0].to.x += 5.0;
        let motion = Gauge::free(3).align_most(&matches);
        assert!(
            matches[1..]
                .iter()
                .all(|pair| pair.gap(&motion).norm() < 0.01)
        );
    }
}
