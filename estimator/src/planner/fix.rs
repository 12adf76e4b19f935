//! The error of a tag's fix at one place.

use chronoloc_api::Plan;
use nalgebra::{DMatrix, DVector, Matrix2};

use super::survey::{BoardErrors, link_sigma_m, row};
use crate::{
    model::{Plane, Point, Ray, is_distinct},
    params::{BOARD_DELAY_SHARE, RIVAL_COST, USUAL_NOISE_M},
};

/// A fix counts only the nearest boards. Policy: it bounds the time, and errs on the safe side.
const MOST_PEERS: usize = 16;
/// A tag's unknown clock, as an offset common to its ranges. Any length far above the errors will do.
const UNKNOWN_CLOCK_M: f64 = 1e3;
/// A larger error is no position, and too large for a linear analysis. Policy.
const MOST_SIGMA_M: f64 = 3.0;

/// The boards in reach of `place`, by number.
pub(super) fn peers(plan: &Plan, points: &[Point], place: Point) -> Vec<usize> {
    let distance_m = |board: usize| (points[board] - place).norm();
    let mut near: Vec<usize> = (0..points.len())
        .filter(|&board| distance_m(board) <= plan.reach_m)
        .collect();
    if near.len() > MOST_PEERS {
        near.select_nth_unstable_by(MOST_PEERS, |&a, &b| distance_m(a).total_cmp(&distance_m(b)));
        near.truncate(MOST_PEERS);
    }
    near
}

/// A tag's ranges to some boards.
pub(super) struct Fix<'a> {
    plan: &'a Plan,
    points: &'a [Point],
    peers: &'a [usize],
    errors: &'a BoardErrors,
}

/// The ranges linearised at one place, and whitened.
struct Linearised {
    /// The lower Cholesky factor of the ranges' covariance.
    root: DMatrix<f64>,
    jacobian: DMatrix<f64>,
    covariance: Matrix2<f64>,
}

impl<'a> Fix<'a> {
    pub fn new(
        plan: &'a Plan,
        points: &'a [Point],
        peers: &'a [usize],
        errors: &'a BoardErrors,
    ) -> Self {
        Self {
            plan,
            points,
            peers,
            errors,
        }
    }

    /// The root mean square error in x and y, unless a distinct position fits as well.
    pub fn sigma_m(&self, place: Point) -> Option<f64> {
        let covariance = self.covariance(place)?;
        let peers = self.peers.iter().map(|&peer| self.points[peer]);
        let image = Plane::fit(peers, [false, false, true]).mirror(place);
        let is_rival = is_distinct(image - place, &covariance.fixed_resize(0.0))
            && self
                .cost_near(image, place)
                .is_none_or(|cost| cost < RIVAL_COST);
        (!is_rival).then(|| covariance.trace().sqrt())
    }

    pub fn covariance(&self, place: Point) -> Option<Matrix2<f64>> {
        let covariance = self.linearise(place)?.covariance;
        (covariance.trace() <= MOST_SIGMA_M * MOST_SIGMA_M).then_some(covariance)
    }

    /// `P = (Hᵀ·R⁻¹·H)⁻¹`, where R holds each link's own error, the tag's delay and the boards' errors.
    fn linearise(&self, place: Point) -> Option<Linearised> {
        let count = self.peers.len();
        if count < 2 + usize::from(self.plan.one_way) {
            return None;
        }
        let rays: Vec<Ray> = self
            .peers
            .iter()
            .map(|&peer| Ray::between(place, self.points[peer]))
            .collect();
        let rows: Vec<_> = self
            .peers
            .iter()
            .zip(&rays)
            .map(|(&peer, ray)| row(peer, ray, 1.0))
            .collect();
        let bias_m = link_sigma_m(self.plan);
        let common_m = match self.plan.one_way {
            true => UNKNOWN_CLOCK_M,
            false => BOARD_DELAY_SHARE * bias_m / 2.0,
        };
        let own = bias_m * bias_m + USUAL_NOISE_M * USUAL_NOISE_M;
        let ranges = DMatrix::from_fn(count, count, |i, j| {
            let diagonal = if i == j { own } else { 0.0 };
            diagonal + common_m * common_m + self.errors.between(&rows[i], &rows[j])
        });
        let root = ranges.cholesky()?.unpack();
        let jacobian = root.solve_lower_triangular(&DMatrix::from_fn(count, 2, |i, axis| {
            rays[i].direction[axis]
        }))?;
        let information = Matrix2::from_fn(|a, b| jacobian.column(a).dot(&jacobian.column(b)));
        let covariance = information.cholesky()?.inverse();
        Some(Linearised {
            root,
            jacobian,
            covariance,
        })
    }

    /// How badly the best position near `image` explains ranges that were measured at `place`.
    fn cost_near(&self, image: Point, place: Point) -> Option<f64> {
        let at = self.linearise(image)?;
        let excess_m = self
            .peers
            .iter()
            .map(|&peer| (place - self.points[peer]).norm() - (image - self.points[peer]).norm());
        let residuals = at
            .root
            .solve_lower_triangular(&DVector::from_iterator(self.peers.len(), excess_m))?;
        let pull = nalgebra::Vector2::from_fn(|axis, _| at.jacobian.column(axis).dot(&residuals));
        let step = at.covariance * pull;
        // A step that leads back to `place` has found the same minimum, and no rival.
        let leads_back = (image.xy() + step - place.xy()).norm() < (image - place).norm() / 2.0;
        let explained = if leads_back { 0.0 } else { pull.dot(&step) };
        Some(0.5 * (residuals.norm_squared() - explained))
    }
}
