//! What the reviews have made of a track: its rival, what they add to its covariance, and whether
//! it is verified.

use nalgebra::Matrix3;

use super::fresh_fix::{Review, agrees};
use crate::{
    init::Fix,
    model::{Height, Plane, Point, is_distinct},
    params::{
        CLOSE_CALL_COST, CONTINUITY_COST, CONTINUITY_S, DISTINCT_M, DOUBTFUL_EXCESS_M,
        HIDDEN_EXCESS_M, LEARNT_DOUBT_SHARE, LEAST_RIVAL_SHARE, REMOTE_COST, RIVAL_COST,
        ROUGH_PREDICTION_M, UNCHECKED_SHARE, VERIFYING_SPARE, WEAK_M,
    },
};

/// The weight of the newest review in a running mean.
const EXCESS_SHARE: f64 = 0.1;

/// A distinct position that fitted about as well, and the mirror that the two move in.
#[derive(Clone, Copy, Debug)]
struct Rival {
    point: Point,
    then: Point,
    plane: Plane,
}

/// How a track stood at its latest review.
#[derive(Clone, Debug, Default)]
pub(super) struct Standing {
    pub reviewed_s: Option<f64>,
    /// When it last had peers enough for a fix.
    pub fixed_s: f64,
    /// When it last had a range to spare and no rival, if it has been followed closely since.
    pub verified_s: Option<f64>,
    /// Whether its latest prediction was too rough to say anything against a fresh fix.
    pub is_unpredicted: bool,
    rival: Option<Rival>,
    /// What the review adds to the filter's covariance.
    pub doubt: Matrix3<f64>,
    /// The running mean of what the agreeing ranges' squared residuals exceed their variances by.
    excess_variance: f64,
    pub has_weak_geometry: bool,
    /// The still peers that it had.
    pub still_peers: usize,
}

/// What the other positions that fit say of a track.
#[derive(Clone, Copy)]
pub(super) struct Rivalry {
    /// Whether no distinct position fits nearly as well.
    is_alone: bool,
    /// Whether its rival fits every range too.
    has_mirror: bool,
}

impl Standing {
    /// Drops what spoke for or against the track before a new filter.
    pub fn restart(&mut self) {
        (self.verified_s, self.rival) = (None, None);
    }

    pub fn note_prediction(&mut self, sigma_m: f64) {
        self.is_unpredicted = sigma_m > 2.0 * ROUGH_PREDICTION_M;
        self.verified_s.take_if(|_| self.is_unpredicted);
    }

    pub fn is_verified(&self, time_s: f64) -> bool {
        self.verified_s
            .is_some_and(|verified_s| time_s - verified_s < CONTINUITY_S)
    }

    pub fn rival_gap(&self, point: Point) -> Option<Point> {
        let Rival {
            point: rival,
            then,
            plane,
        } = self.rival?;
        Some(rival + plane.mirror(point) - plane.mirror(then) - point)
    }

    /// Widens the covariance by the other positions that fit. One is a rival only if it fits every
    /// range too, or is about as likely and far away.
    pub fn weigh_rivals(
        &mut self,
        review: &mut Review,
        fixes: &[Fix<6>],
        here: &Fix<6>,
        covariance: &Matrix3<f64>,
        time_s: f64,
    ) -> Rivalry {
        let continuity = f64::from(self.is_verified(time_s)) * CONTINUITY_COST;
        // Where a prediction ties the fixes together, the remote positions of one say little.
        let doubted_cost = if self.is_unpredicted {
            REMOTE_COST
        } else {
            RIVAL_COST
        };
        let mirrored = review.mirrored_minima();
        let has_height_prior = review.vertex.height != Height::Unknown;
        let (mut is_alone, mut has_mirror) = (true, false);
        (self.rival, self.doubt) = (None, Matrix3::zeros());
        let others = fixes
            .iter()
            .map(|fix| (fix, continuity))
            .chain(mirrored.iter().map(|fix| (fix, 0.0)));
        for (other, continuity) in others.filter(|(other, _)| other.cost < here.cost + doubted_cost)
        {
            let gap = other.point() - here.point();
            if gap.norm() <= DISTINCT_M {
                continue;
            }
            let excess = other.cost + continuity - here.cost;
            // Within what is known of its height, a mirror image is only an error in z.
            let plain_gap = Point::new(gap.x, gap.y, if has_height_prior { 0.0 } else { gap.z });
            let basin = review.point_covariance(other);
            let is_apart = is_distinct(plain_gap, &(0.25 * covariance))
                && is_distinct(plain_gap, &(0.25 * basin));
            is_alone &= !is_apart || other.cost > here.cost + RIVAL_COST;
            let is_mirror = review.agreeing_spare(other) >= review.spare()
                || continuity == 0.0 && !mirrored.is_empty();
            let is_close_call = excess < CLOSE_CALL_COST && plain_gap.norm() > DOUBTFUL_EXCESS_M;
            let is_rival = excess < RIVAL_COST
                && is_apart
                && plain_gap.norm() > WEAK_M
                && (is_mirror || is_close_call);
            if is_rival && self.rival.is_none() {
                let (point, then, plane) = (other.point(), here.point(), review.plane);
                (self.rival, has_mirror) = (Some(Rival { point, then, plane }), is_mirror);
            } else if excess < doubted_cost && is_distinct(gap, &(0.06 * basin)) {
                self.doubt +=
                    (1.0 + excess.exp()).recip().max(LEAST_RIVAL_SHARE) * gap * gap.transpose();
            }
        }
        Rivalry {
            is_alone,
            has_mirror,
        }
    }

    /// Widens the covariance by what the links' biases may hide.
    pub fn doubt_biases(
        &mut self,
        review: &Review,
        fixes: &[Fix<6>],
        here: &Fix<6>,
        nlos_share: f64,
    ) {
        // What the filter has learnt of the biases moves it off the fresh fix, and may be wrong.
        let gaps = fixes.iter().map(|fix| fix.point() - here.point());
        let learnt = gaps.min_by(|a, b| a.norm().total_cmp(&b.norm()));
        if let Some(gap) = learnt.filter(|gap| {
            review.varying_variance > 0.0 && review.is_sharp() && gap.norm() < DOUBTFUL_EXCESS_M
        }) {
            self.doubt += LEARNT_DOUBT_SHARE * gap * gap.transpose();
        }
        let agreeing = review.ranges.iter().filter(|range| agrees(range, here));
        let excesses = agreeing
            .map(|range| range.linearise(&here.state).0.powi(2) - range.loss.sigma_m.powi(2));
        self.excess_variance += EXCESS_SHARE
            * (excesses.sum::<f64>() / review.ranges.len() as f64 - self.excess_variance);
        let checks = review.agreeing_spare(here).max(1) as f64;
        let hidden = nlos_share * HIDDEN_EXCESS_M.powi(2) / checks.powi(2);
        let unseen =
            f64::from(review.varying_variance > 0.0) * (hidden + self.excess_variance.max(0.0));
        self.doubt += review.spread_of(here, review.varying_variance + unseen);
    }

    /// Notes whether the track is verified, and whether its peers' geometry is weak.
    pub fn conclude(&mut self, review: &Review, here: &Fix<6>, rivalry: Rivalry, time_s: f64) {
        let (spare, agreeing) = (review.spare(), review.agreeing_spare(here));
        if rivalry.is_alone && agreeing >= spare.clamp(1, VERIFYING_SPARE as isize) {
            self.verified_s = Some(time_s);
        } else if !self.is_verified(time_s) && agreeing < 1 && agreeing < spare {
            // Some range is wrong, and none is left over to say which.
            self.doubt += Matrix3::from_diagonal(&review.vertex.mask())
                * (UNCHECKED_SHARE * DOUBTFUL_EXCESS_M).powi(2);
        }
        // Rough ranges leave too little of a position to judge its geometry by.
        let is_sharp = agreeing >= spare && review.is_sharp();
        self.has_weak_geometry =
            is_sharp && (rivalry.has_mirror || review.geometric_sigma_m(here) > WEAK_M);
    }
}
