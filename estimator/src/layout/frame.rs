//! The motions of a whole layout that nothing known rules out, and a fixed choice among them.

use chronoloc_api::Frame;
use nalgebra::{Matrix3, Rotation3, Unit};

use super::{
    point::Plane,
    problem::{Point, Problem},
};

/// Anchors that stray less than this from a point or a line do not hold a turn about it.
const DEGENERATE_M: f64 = 0.02;

/// Turns and mirrors within a subspace, about a point or with shifts as well.
#[derive(Clone, Debug)]
pub(super) struct Gauge {
    /// An orthonormal basis of the subspace; empty when the anchors fix the frame.
    axes: Vec<Point>,
    pivot: Option<Point>,
}

/// A turn or mirror, then a shift.
#[derive(Clone, Copy, Debug)]
pub(super) struct Motion {
    pub turn: Matrix3<f64>,
    pub shift: Point,
}

impl Motion {
    pub fn apply(&self, point: Point) -> Point {
        self.turn * point + self.shift
    }
}

impl Gauge {
    /// Every motion within the first `dimensions` axes.
    pub fn free(dimensions: usize) -> Self {
        Self {
            axes: (0..dimensions).map(|axis| Point::ith(axis, 1.0)).collect(),
            pivot: None,
        }
    }

    pub fn of(problem: &Problem) -> Self {
        let anchors = problem
            .vertices
            .iter()
            .filter(|v| v.is_anchor())
            .map(|v| v.pinned(Point::zeros()));
        let level = problem.vertices[..problem.nodes]
            .iter()
            .any(|v| !v.is_anchor() && v.fixed[2].is_some())
            || problem.dimensions == 2;
        if anchors.clone().next().is_none() {
            return Self::free(if level { 2 } else { 3 });
        }
        let plane = Plane::fit(anchors, [false, false, level]);
        let thin = plane
            .axes
            .iter()
            .filter(|axis| axis.0 < DEGENERATE_M * DEGENERATE_M);
        let mut axes: Vec<Point> = thin.map(|axis| axis.1).collect();
        match axes.len() {
            // A mirror across the anchors is not a choice, but a rival.
            1 => axes.clear(),
            2 if !level => {}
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
        let centre = self
            .pivot
            .unwrap_or_else(|| points.iter().sum::<Point>() / points.len() as f64);
        let shifts = self
            .axes
            .iter()
            .filter(|_| self.pivot.is_none())
            .map(|&axis| vec![axis; points.len()]);
        let planes = self
            .axes
            .iter()
            .enumerate()
            .flat_map(|(k, a)| self.axes[..k].iter().map(move |b| a.cross(b)));
        shifts
            .chain(planes.map(|normal| {
                points
                    .iter()
                    .map(|point| normal.cross(&(point - centre)))
                    .collect()
            }))
            .collect()
    }

    /// The motion that best takes each first point to its second, by weighted Procrustes.
    /// `mirrored` asks for the best of the other handedness.
    pub fn fit(&self, pairs: &[(Point, Point, f64)], mirrored: bool) -> Motion {
        let total: f64 = pairs.iter().map(|pair| pair.2).sum::<f64>().max(1e-300);
        let mean = |side: fn(&(Point, Point, f64)) -> Point| {
            pairs.iter().map(|p| side(p) * p.2).sum::<Point>() / total
        };
        let (from, to) = self
            .pivot
            .map_or_else(|| (mean(|p| p.0), mean(|p| p.1)), |pivot| (pivot, pivot));
        let inside = self.projector();
        let spread: Matrix3<f64> = pairs
            .iter()
            .map(|(a, b, weight)| *weight * (b - to) * (a - from).transpose())
            .sum();
        // A large weight holds the other axes still, and a tiny one breaks ties towards no turn.
        let scale = spread.norm() + 1e-6;
        let spread = inside * spread * inside
            + (Matrix3::identity() - inside) * 10.0 * scale
            + inside * 1e-9 * scale;
        let turn = spread
            .try_svd(true, true, f64::EPSILON, 200)
            .and_then(|svd| {
                let flip = Matrix3::from_diagonal(&Point::new(
                    1.0,
                    1.0,
                    if mirrored { -1.0 } else { 1.0 },
                ));
                Some(svd.u? * flip * svd.v_t?)
            });
        let turn = turn
            .filter(|_| !self.axes.is_empty())
            .unwrap_or_else(Matrix3::identity);
        Motion {
            turn,
            shift: inside * (to - turn * from),
        }
    }

    /// The motion under which most of the pairs coincide, so that a node that has moved or flipped
    /// does not drag the rest.
    pub fn fit_most(&self, pairs: &[(Point, Point)]) -> Motion {
        let weighted = |weight: &dyn Fn(&(Point, Point)) -> f64| {
            self.fit(
                &pairs
                    .iter()
                    .map(|pair| (pair.0, pair.1, weight(pair)))
                    .collect::<Vec<_>>(),
                false,
            )
        };
        let closeness = |motion: &Motion, pair: &(Point, Point)| {
            1.0 / (1.0 + (motion.apply(pair.0) - pair.1).norm_squared() / 0.09)
        };
        let plain = weighted(&|_| 1.0);
        if self.axes.is_empty() || pairs.iter().all(|pair| closeness(&plain, pair) > 0.5) {
            return plain;
        }
        // Pairs that keep their distance from one pair are likely of its rigid part.
        let seeds = pairs.iter().step_by(pairs.len().div_ceil(8)).map(|seed| {
            weighted(&|pair| {
                (1.0 + ((pair.0 - seed.0).norm() - (pair.1 - seed.1).norm()).powi(2) / 0.01).recip()
            })
        });
        let polished = seeds.chain([plain]).map(|motion| {
            let motion = (0..3).fold(motion, |motion, _| {
                weighted(&|pair| closeness(&motion, pair).powi(2))
            });
            (
                pairs
                    .iter()
                    .map(|pair| closeness(&motion, pair))
                    .sum::<f64>(),
                motion,
            )
        });
        polished
            .max_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(plain, |best| best.1)
    }

    /// The motion into the standard frame, given the points in order of id. The first is at the
    /// origin, the next lies along +x, and the next off that line at +y. Where z is free as well,
    /// it is the layout's thinnest direction, so that a flat site lies flat.
    pub fn standard(&self, points: &[Point]) -> Motion {
        let inside = self.projector();
        let origin = self.pivot.or(points.first().copied()).unwrap_or_default();
        let mut found: Vec<Point> = Vec::new();
        if self.axes.len() == 3 && points.len() > 3 {
            found.push(Plane::fit(points.iter().copied(), [false; 3]).axes[0].1);
        }
        let thin = found.len();
        while found.len() < self.axes.len() {
            let rest = |point: Point| {
                found
                    .iter()
                    .fold(inside * point, |rest, axis| rest - axis * axis.dot(&rest))
            };
            let spans = points.iter().map(|point| rest(point - origin));
            let fallback = self.axes.iter().map(|&axis| rest(axis) * 1e-6);
            found.push(first_large(spans.chain(fallback)).normalize());
        }
        found.rotate_left(thin);
        if thin == 1 {
            let centre = points.iter().sum::<Point>() / points.len() as f64;
            let side = first_large(
                points
                    .iter()
                    .map(|point| found[2] * found[2].dot(&(point - centre))),
            );
            found[2] = found[2] * side.dot(&found[2]).signum();
        }
        let within: Matrix3<f64> = self
            .axes
            .iter()
            .zip(&found)
            .map(|(to, from)| to * from.transpose())
            .sum();
        let turn = within + Matrix3::identity() - inside;
        Motion {
            turn,
            shift: inside * (self.pivot.unwrap_or_default() - turn * origin),
        }
    }

    /// Shifts and tilts points that are free in 3D onto one or two stated heights, which is all
    /// that so few can do.
    pub fn onto_heights(&self, heights: &[(Point, f64)]) -> Motion {
        let mut motion = Motion {
            turn: Matrix3::identity(),
            shift: Point::zeros(),
        };
        let (Some(&first), Some(&(point, height))) = (heights.first(), heights.last()) else {
            return motion;
        };
        if self.axes.len() < 3 {
            return motion;
        }
        let (base, base_height) = self.pivot.map_or(first, |pivot| (pivot, pivot.z));
        let span = point - base;
        if let Some(axis) = Unit::try_new(span.cross(&Point::z()), 1e-9) {
            let rise = |z: f64| (z / span.norm()).clamp(-1.0, 1.0).asin();
            motion.turn =
                Rotation3::from_axis_angle(&axis, rise(height - base_height) - rise(span.z)).into();
        }
        motion.shift = Point::new(base.x, base.y, base_height) - motion.turn * base;
        motion
    }
}

/// The first vector that is not small beside the largest.
fn first_large(vectors: impl Iterator<Item = Point> + Clone) -> Point {
    let largest = vectors
        .clone()
        .map(|vector| vector.norm())
        .fold(0.0, f64::max);
    vectors
        .into_iter()
        .find(|vector| vector.norm() >= 0.15 * largest)
        .unwrap_or_else(Point::x)
}
