//! Points, planes and principal axes.

use nalgebra::{Matrix3, Vector3};

use crate::params::{DISTINCT_M, DISTINCT_SIGMAS};

/// Metres. In 2D, z is held at zero.
pub(crate) type Point = Vector3<f64>;

/// Missing coordinates are zero.
pub(crate) fn point_of(coordinates: &[f64]) -> Point {
    Point::from_fn(|axis, _| coordinates.get(axis).copied().unwrap_or(0.0))
}

/// An eigenvector of a scatter or covariance matrix, and its eigenvalue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Axis {
    pub direction: Point,
    pub extent: f64,
}

/// Smallest first.
pub(crate) fn principal_axes(matrix: Matrix3<f64>) -> [Axis; 3] {
    let (directions, extents) = match matrix.try_symmetric_eigen(f64::EPSILON, 200) {
        Some(eigen) => (eigen.eigenvectors, eigen.eigenvalues),
        None => (Matrix3::identity(), Point::zeros()),
    };
    let mut axes = [0, 1, 2].map(|k| Axis {
        direction: directions.column(k).into(),
        extent: extents[k],
    });
    axes.sort_by(|a, b| a.extent.total_cmp(&b.extent));
    axes
}

/// The plane that fits some points best, or the line in 2D.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plane {
    pub centre: Point,
    /// From the thinnest direction to the widest. Known axes come last, with infinite extent.
    pub axes: [Axis; 3],
}

impl Plane {
    pub fn fit(points: impl Iterator<Item = Point> + Clone, known: [bool; 3]) -> Self {
        let centre = points.clone().sum::<Point>() / points.clone().count().max(1) as f64;
        let known = Point::from(known.map(f64::from));
        // The known axes get eigenvalue −1, by which they are told apart afterwards.
        let mut scatter = Matrix3::from_diagonal(&-known);
        for point in points {
            let span = (point - centre).component_mul(&(-known).add_scalar(1.0));
            scatter += span * span.transpose();
        }
        let mut axes = principal_axes(scatter);
        for axis in axes.iter_mut().filter(|axis| axis.extent < -0.5) {
            axis.extent = f64::INFINITY;
        }
        axes.sort_by(|a, b| a.extent.total_cmp(&b.extent));
        Self { centre, axes }
    }

    pub fn normal(&self) -> Point {
        self.axes[0].direction
    }

    pub fn mirror(&self, point: Point) -> Point {
        point - 2.0 * self.normal() * self.normal().dot(&(point - self.centre))
    }
}

/// The origin if there are no points.
pub(crate) fn centroid(points: &[Point]) -> Point {
    points.iter().sum::<Point>() / points.len().max(1) as f64
}

/// The sum of squared distances from the centroid.
pub(crate) fn scatter(points: &[Point]) -> f64 {
    let centre = centroid(points);
    points.iter().map(|p| (p - centre).norm_squared()).sum()
}

/// Whether a position `gap` away from an estimate is another position, and no part of its error.
pub(crate) fn is_distinct(gap: Point, covariance: &Matrix3<f64>) -> bool {
    let variance_along_gap = gap.dot(&(covariance * gap)) / gap.norm_squared();
    gap.norm() > DISTINCT_M.max(DISTINCT_SIGMAS * variance_along_gap.max(0.0).sqrt())
}
