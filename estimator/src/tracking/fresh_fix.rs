//! The positions that fit a target's latest measurements alone, and how well.

use std::f64::consts::{FRAC_PI_2, PI};

use fastrand::Rng;
use nalgebra::{Matrix3, Matrix4, Matrix6, Vector6};

use super::filter::Filter;
use crate::{
    graph::Vertex,
    init::{Fix, HEADING, Multilateration, Prior, Pseudorange},
    model::{Kernel, Loss, Plane},
    params::{BELOW_COST, DISTINCT_M, DOUBTFUL_EXCESS_M, WEAK_M},
};

/// The places of x, y, z and the heading among a fix's unknowns.
pub(super) const POSE: [usize; 4] = [0, 1, 2, HEADING];
const STEPS: usize = 12;
/// Subsets tried, and descents from the best of them. With half of 8 ranges blocked, 48 subsets
/// hold a clear one 97 times in 100.
const CONSENSUS: [usize; 2] = [48, 8];
/// With this many agreeing ranges to spare, no other subset can fit nearly as well.
const AMPLE_SPARE: isize = 5;
/// A range agrees with a fix within this many sigmas.
const AGREEMENT_SIGMAS: f64 = 3.0;

/// A snapshot as a multilateration.
pub(super) struct Review {
    pub vertex: Vertex,
    pub is_body: bool,
    pub ranges: Vec<Pseudorange>,
    /// The plane of their peers.
    pub plane: Plane,
    /// The ranges with each ambiguous peer at its rival position.
    pub rival_ranges: Option<Vec<Pseudorange>>,
    /// A good range's sigma, and the variance of its bias that varies with place.
    pub usual_sigma_m: f64,
    pub varying_variance: f64,
    pub random: Rng,
}

impl Review {
    pub fn problem(&self) -> Multilateration<'_, 6> {
        Multilateration::new(&self.vertex, &self.ranges, Kernel::EXACT)
    }

    pub fn minima(&mut self, tries: usize) -> Vec<Fix<6>> {
        let (mut random, problem, mut fixes) = (self.random.fork(), self.problem(), Vec::new());
        let descend = |start| self.with_height_cost(problem.descend(start, STEPS));
        for (k, point) in problem.starts(tries, &mut random).into_iter().enumerate() {
            // A body's first starts try every quarter turn, and the rest one each.
            let turns = if self.is_body && k < 2 {
                0..4
            } else {
                k..k + 1
            };
            for heading in turns.map(|turn| turn as f64 * FRAC_PI_2) {
                fixes.push(descend(
                    problem.state_at(point, Vector6::ith(HEADING, heading)),
                ));
            }
        }
        let mut fixes = Multilateration::distinct(fixes);
        // Where several ranges read long, the clear ones are hard to hit by chance.
        if let Some(best) = fixes
            .first()
            .filter(|best| tries > 0 && self.is_contested(best))
        {
            let starts = problem.consensus_starts(best, CONSENSUS, &mut random);
            fixes.extend(starts.into_iter().map(descend));
            fixes = Multilateration::distinct(fixes);
        }
        fixes
    }

    /// The best fix near the filter's position, and the filter's covariance.
    pub fn follow(&self, filter: &Filter, time_s: f64) -> Option<(Fix<6>, Matrix3<f64>)> {
        let (mean, covariance) = filter.kinematics(time_s);
        let slack = Matrix4::identity() * (0.1 * DISTINCT_M).powi(2);
        let near = (covariance.fixed_view::<4, 4>(0, 0) + slack).try_inverse()?;
        let mut prior = Prior {
            mean: Vector6::zeros(),
            information: Matrix6::zeros(),
        };
        for (a, row) in POSE.into_iter().enumerate() {
            prior.mean[row] = mean[a];
            for (b, column) in POSE.into_iter().enumerate() {
                prior.information[(row, column)] = near[(a, b)];
            }
        }
        let problem = Multilateration {
            prior: Some(&prior),
            ..self.problem()
        };
        let here = problem.descend_from(mean.fixed_rows::<3>(0).into(), STEPS / 2);
        let covariance = covariance.fixed_view::<3, 3>(0, 0).into();
        Some((self.with_height_cost(here), covariance))
    }

    /// Whether the ranges are of one instant, and their biases known, to well within `WEAK_M`.
    pub fn is_sharp(&self) -> bool {
        self.ranges
            .iter()
            .all(|range| range.loss.sigma_m < 0.5 * WEAK_M)
    }

    /// Whether some range disagrees with the fix, and few agree beyond those that make it.
    fn is_contested(&self, fix: &Fix<6>) -> bool {
        let spare = self.problem().spare();
        !self.is_body && spare > 2 && self.agreeing_spare(fix) < spare.min(AMPLE_SPARE)
    }

    /// Where peers are ambiguous, so is a target that fits their other positions as well.
    pub fn mirrored_minima(&mut self) -> Vec<Fix<6>> {
        let Some(mut other) = self.rival_ranges.take() else {
            return Vec::new();
        };
        std::mem::swap(&mut self.ranges, &mut other);
        let fixes = self.minima(0);
        self.ranges = other;
        fixes
    }

    /// A tag is likelier below its peers than above them.
    fn with_height_cost(&self, mut fix: Fix<6>) -> Fix<6> {
        let mean_m =
            self.ranges.iter().map(|range| range.peer.z).sum::<f64>() / self.ranges.len() as f64;
        let is_above = !self.vertex.has_height() && fix.point().z > mean_m + DISTINCT_M;
        fix.cost += f64::from(is_above) * BELOW_COST;
        fix
    }

    /// The ranges beyond those needed for a position, and for a body's heading.
    pub fn spare(&self) -> isize {
        self.problem().spare() - isize::from(self.is_body)
    }

    /// The ranges that agree with the fix, beyond those needed to make it.
    pub fn agreeing_spare(&self, fix: &Fix<6>) -> isize {
        let disagrees = |range: &&Pseudorange| !agrees(range, fix);
        let spare = self.problem().spare() - self.ranges.iter().filter(disagrees).count() as isize;
        if self.is_body && spare > 0 {
            spare - 1
        } else {
            spare
        }
    }

    /// Of the position and the heading. In the plane of its peers a node is held across it to second
    /// order only, to a metre or two.
    pub fn covariance(&self, fix: &Fix<6>) -> Matrix4<f64> {
        let across = self.plane.normal();
        let mut information = fix.information
            + Matrix6::from_diagonal(&Vector6::new(1e-4, 1e-4, 1e-4, 1e-6, 1.0, 1.0 / (PI * PI)));
        let mut of_point = information.fixed_view_mut::<3, 3>(0, 0);
        of_point += 0.5 * across * across.transpose();
        let covariance = information
            .try_inverse()
            .unwrap_or(Matrix6::identity() * 1e6);
        let mask = self.vertex.mask().push(f64::from(self.is_body));
        Matrix4::from_fn(|a, b| mask[a] * mask[b] * covariance[(POSE[a], POSE[b])])
    }

    pub fn point_covariance(&self, fix: &Fix<6>) -> Matrix3<f64> {
        self.covariance(fix).fixed_view::<3, 3>(0, 0).into()
    }

    /// What this variance in each agreeing range adds to the covariance of the fix.
    pub fn spread_of(&self, fix: &Fix<6>, variance: f64) -> Matrix3<f64> {
        if variance == 0.0 {
            return Matrix3::zeros();
        }
        let spread: Matrix3<f64> = self
            .covariance_with(fix, variance.sqrt(), true)
            .fixed_view::<3, 3>(0, 0)
            .into();
        spread * (DOUBTFUL_EXCESS_M.powi(2) / spread.trace()).min(1.0)
    }

    /// The covariance at `fix` if every range, or every one that agrees with it, had this sigma.
    fn covariance_with(&self, fix: &Fix<6>, sigma_m: f64, only_agreeing: bool) -> Matrix4<f64> {
        let counted = self
            .ranges
            .iter()
            .filter(|range| !only_agreeing || agrees(range, fix));
        let ranges: Vec<Pseudorange> = counted
            .map(|range| Pseudorange {
                loss: Loss::gaussian(sigma_m),
                ..*range
            })
            .collect();
        self.covariance(
            &Multilateration::new(&self.vertex, &ranges, Kernel::Squares(0.0))
                .descend(fix.state, 0),
        )
    }

    /// The horizontal sigma that the peers' positions allow, were every range good and of one instant.
    pub fn geometric_sigma_m(&self, fix: &Fix<6>) -> f64 {
        let covariance = self.covariance_with(fix, self.usual_sigma_m, false);
        (covariance[(0, 0)] + covariance[(1, 1)]).sqrt()
    }
}

pub(super) fn agrees(range: &Pseudorange, fix: &Fix<6>) -> bool {
    range.linearise(&fix.state).0.abs() <= AGREEMENT_SIGMAS * range.loss.sigma_m
}
