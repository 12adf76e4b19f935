//! Fixes a target afresh from its latest measurements alone: to start its filter, to restart one
//! that has gone astray, and to look for a rival position.

use fastrand::Rng;
use nalgebra::{Matrix3, Matrix4, Matrix6, Vector6};

use super::{
    contact::varying_variance,
    filter::Filter,
    fresh_fix::{Review, STEPS, agrees},
    target::Target,
};
use crate::{
    init::{Fix, HEADING, Multilateration, Prior, Pseudorange},
    model::{Height, Loss, Plane, Point, is_distinct},
    params::{
        CLOSE_CALL_COST, CONTINUITY_COST, CONTINUITY_S, DISTINCT_M, DOUBTFUL_EXCESS_M,
        HIDDEN_EXCESS_M, LEARNT_DOUBT_SHARE, LEAST_NLOS_SHARE, LEAST_RIVAL_SHARE, LONE_DISSENT_S,
        LONGEST_BLOCKING_S, MOST_TRACK_SIGMA_M, REMOTE_COST, REVIEW_INTERVAL_S, RIVAL_COST,
        ROUGH_PREDICTION_M, TAKEOVER_COST, UNCHECKED_SHARE, USUAL_NOISE_M, VERIFYING_SPARE,
        WALKING_SPEED, WEAK_M,
    },
    site::Site,
    snapshot::Snapshot,
    solution::Solution,
    tracks::Lost,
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
    reviewed_s: Option<f64>,
    /// When it last had peers enough for a fix.
    fixed_s: f64,
    /// When it last had a range to spare and no rival, if it has been followed closely since.
    verified_s: Option<f64>,
    /// Whether its latest prediction was too rough to say anything against a fresh fix.
    is_unpredicted: bool,
    rival: Option<Rival>,
    /// What the review adds to the filter's covariance.
    pub doubt: Matrix3<f64>,
    /// The running mean of what the agreeing ranges' squared residuals exceed their variances by.
    excess_variance: f64,
    pub has_weak_geometry: bool,
    /// The still peers that it had.
    pub still_peers: usize,
}

impl Standing {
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
}

/// The links whose measurements the filter rejects, and for how long it has rejected one.
#[derive(Clone, Copy)]
struct Dissent {
    links: usize,
    longest_s: f64,
}

impl Target {
    /// Returns whether it started a new filter.
    pub(super) fn review(&mut self, site: &Site, solution: &Solution, time_s: f64) -> bool {
        let dissents = self
            .contacts
            .iter()
            .filter(|c| c.series.is_current(time_s))
            .filter_map(|c| c.dissent_s);
        let (dissenters, longest_s) = (
            dissents.clone().count(),
            dissents
                .clone()
                .map(|since_s| time_s - since_s)
                .fold(0.0, f64::max),
        );
        // Among ample links, one or two outliers that do not repeat are no reason to look again.
        let lasting = dissents.filter(|&since_s| since_s < time_s).count();
        let troubled = if dissenters <= 2 && self.standing.still_peers >= 3 * dissenters {
            lasting
        } else {
            dissenters
        };
        let is_calm = self.filter.is_ok() && self.standing.is_verified(time_s) && troubled < 2;
        let interval_s = if is_calm {
            REVIEW_INTERVAL_S / (1 + 3 * troubled) as f64
        } else {
            0.05 * REVIEW_INTERVAL_S
        };
        if self.filter.is_ok()
            && self
                .standing
                .reviewed_s
                .is_some_and(|then_s| time_s - then_s < interval_s)
        {
            return false;
        }
        // Tags that start together would all be reviewed in one round, so a range's noise dithers it.
        let dither = self
            .contacts
            .first()
            .map_or(0.0, |own| (1e3 * own.series.latest.value_m).fract().abs());
        let early_s = f64::from(is_calm && troubled == 0) * 0.5 * dither * interval_s;
        self.standing.reviewed_s = Some(time_s - early_s);
        let mut review = self.prepare(site, solution, time_s);
        let spare = review.problem().spare();
        if spare < 0 {
            self.note_too_few(review.ranges.len(), spare.unsigned_abs(), time_s);
            return false;
        }
        self.standing.fixed_s = time_s;
        let fixes = review.minima(if is_calm && troubled == 0 { 0 } else { 8 });
        let Some(best) = fixes.first() else {
            return false;
        };
        let dissent = Dissent {
            links: dissenters,
            longest_s,
        };
        let followed = self.follow(&review, time_s).filter(|(here, covariance)| {
            !self.is_overruled(&review, [here, best], covariance, dissent, time_s)
        });
        let is_new = followed.is_none();
        let (here, covariance) = followed.unwrap_or((
            *best,
            review.covariance(best).fixed_view::<3, 3>(0, 0).into(),
        ));
        if is_new {
            self.start(&review, best, site, solution, time_s);
        }
        self.weigh_rivals(&mut review, &fixes, &here, &covariance, time_s);
        is_new && self.filter.is_ok()
    }

    /// Whether the `best` fresh fix should replace the track, which is `here`.
    fn is_overruled(
        &self,
        review: &Review,
        [here, best]: [&Fix<6>; 2],
        covariance: &Matrix3<f64>,
        dissent: Dissent,
        time_s: f64,
    ) -> bool {
        let (standing, agreeing) = (&self.standing, review.agreeing_spare(best));
        let is_verified = standing.is_verified(time_s);
        let explains_more = agreeing > review.agreeing_spare(here).max(0);
        let is_outvoted = dissent.links >= 2
            || dissent.longest_s > LONE_DISSENT_S
            || (!is_verified && explains_more);
        // Obstacles explain ranges that read long, so only a short one tells against an unbroken track.
        let may_be_blocked = standing
            .verified_s
            .is_some_and(|then_s| time_s - then_s < LONGEST_BLOCKING_S)
            && review
                .ranges
                .iter()
                .all(|range| agrees(range, here) || range.linearise(&here.state).0 > 0.0);
        let margin = if is_verified || may_be_blocked || agreeing < 1 {
            TAKEOVER_COST
        } else if standing.is_unpredicted {
            CLOSE_CALL_COST
        } else {
            0.5 * TAKEOVER_COST
        };
        let is_apart =
            is_distinct(best.point() - here.point(), &(0.25 * covariance)) || review.is_body;
        is_outvoted && is_apart && here.cost > best.cost + margin
    }

    /// A filter that goes on with too few peers drifts along their circles, and would not know it.
    fn note_too_few(&mut self, placed: usize, lacking: usize, time_s: f64) {
        let located = self
            .contacts
            .iter()
            .filter(|c| c.peer.is_some() && c.series.is_current(time_s));
        let is_starting = located.clone().count() >= placed + lacking
            || located.clone().any(|c| c.series.period_s() == 0.0);
        let lost = if is_starting {
            Lost::Starting
        } else {
            Lost::TooFewPeers {
                placed,
                needed: placed + lacking,
            }
        };
        self.standing.has_weak_geometry = !is_starting;
        let unfixed_m = self.filter.as_ref().map_or(f64::MAX, |filter| {
            filter.speed().max(WALKING_SPEED) * (time_s - self.standing.fixed_s)
        });
        self.standing.doubt =
            Matrix3::identity() * (0.25 * unfixed_m.min(MOST_TRACK_SIGMA_M)).powi(2);
        if unfixed_m > MOST_TRACK_SIGMA_M {
            self.filter = Err(lost);
        }
    }

    fn prepare(&mut self, site: &Site, solution: &Solution, time_s: f64) -> Review {
        let (filter, located) = (
            self.filter.as_ref().ok(),
            self.contacts
                .iter()
                .filter(|contact| contact.peer.is_some()),
        );
        let speed = filter.map_or(0.0, Filter::speed).max(0.5 * WALKING_SPEED)
            + f64::from(filter.is_none()) * WALKING_SPEED;
        let snapshot = Snapshot::newest(located.map(|contact| &contact.series), speed);
        let (mut ranges, mut rivals, mut still_peers) = (Vec::new(), Vec::new(), 0);
        for leg in &snapshot.legs {
            let Some(peer) = self
                .contact([leg.node, leg.peer])
                .ok()
                .and_then(|at| self.contacts[at].peer)
            else {
                continue;
            };
            let (mut delay_m, own_variance) = Self::delay_prior(leg.node, site, solution);
            delay_m.variance = (delay_m.variance + own_variance) * (1.0 - leg.sign.abs());
            let bias_m = peer.bias_m.plus(delay_m);
            let sharp_m = (self.noise_m.value.powi(2) + bias_m.variance + peer.jitter).sqrt();
            let loss = Loss::new(
                sharp_m.hypot(leg.blur_m),
                self.nlos_share.value.max(LEAST_NLOS_SHARE),
            );
            ranges.push(Pseudorange {
                arm: self.arm(leg.node),
                ..Pseudorange::new(peer.point, leg.length_m - bias_m.mean, leg.sign, loss)
            });
            rivals.push(peer.rival);
            still_peers += usize::from(!peer.is_moving);
        }
        self.standing.still_peers = still_peers;
        let at_rivals = ranges
            .iter()
            .zip(&rivals)
            .map(|(range, rival)| Pseudorange {
                peer: rival.unwrap_or(range.peer),
                ..*range
            });
        let rival_ranges = rivals
            .iter()
            .any(Option::is_some)
            .then(|| at_rivals.collect());
        let (vertex, is_body) = (self.vertex(site, solution), self.body.is_some());
        Review {
            vertex,
            is_body,
            ranges,
            rival_ranges,
            usual_sigma_m: USUAL_NOISE_M.hypot(site.network.link_bias_m),
            varying_variance: varying_variance(site),
            random: Rng::with_seed(time_s.to_bits()),
        }
    }

    /// The best fix near the filter's position, and the filter's covariance.
    fn follow(&self, review: &Review, time_s: f64) -> Option<(Fix<6>, Matrix3<f64>)> {
        let (mean, covariance) = self.filter.as_ref().ok()?.kinematics(time_s);
        let slack = Matrix4::identity() * (0.1 * DISTINCT_M).powi(2);
        let near = (covariance.fixed_view::<4, 4>(0, 0) + slack).try_inverse()?;
        let (places, mut prior) = (
            [0, 1, 2, HEADING],
            Prior {
                mean: Vector6::zeros(),
                information: Matrix6::zeros(),
            },
        );
        for (a, &row) in places.iter().enumerate() {
            prior.mean[row] = mean[a];
            places
                .iter()
                .enumerate()
                .for_each(|(b, &column)| prior.information[(row, column)] = near[(a, b)]);
        }
        let problem = Multilateration {
            prior: Some(&prior),
            ..review.problem()
        };
        let mut here = problem.descend_from(mean.fixed_rows::<3>(0).into(), STEPS / 2);
        here.cost += review.height_cost(&here);
        Some((here, covariance.fixed_view::<3, 3>(0, 0).into()))
    }

    fn start(
        &mut self,
        review: &Review,
        fix: &Fix<6>,
        site: &Site,
        solution: &Solution,
        time_s: f64,
    ) {
        let covariance = review.covariance(fix);
        let (sigma_m, agreeing) = (
            covariance.fixed_view::<3, 3>(0, 0).trace().sqrt(),
            review.agreeing_spare(fix),
        );
        (self.standing.verified_s, self.standing.rival) = (None, None);
        self.contacts
            .iter_mut()
            .for_each(|contact| contact.dissent_s = None);
        self.filter = if agreeing < 0 {
            Err(Lost::NothingFits)
        } else if sigma_m.is_nan() || sigma_m > 2.0 * MOST_TRACK_SIGMA_M {
            Err(Lost::TooUncertain(sigma_m))
        } else {
            let start = [0, 1, 2, HEADING].map(|unknown| fix.state[unknown]);
            let mut filter = Filter::new(
                review.vertex,
                review.is_body,
                time_s,
                start,
                4.0 * covariance,
            );
            for tag in &self.tags {
                let (shared, own_variance) = Self::delay_prior(tag.node, site, solution);
                filter.add_tag(tag.node, shared, own_variance);
            }
            Ok(filter)
        };
    }

    /// Widens the covariance by the other positions that fit. One is a rival only if it fits every
    /// range too, or is about as likely and far away.
    fn weigh_rivals(
        &mut self,
        review: &mut Review,
        fixes: &[Fix<6>],
        here: &Fix<6>,
        covariance: &Matrix3<f64>,
        time_s: f64,
    ) {
        let (standing, spare) = (
            &mut self.standing,
            review.problem().spare() - isize::from(review.is_body),
        );
        let continuity = f64::from(standing.is_verified(time_s)) * CONTINUITY_COST;
        // Where a prediction ties the fixes together, the remote positions of one say little.
        let doubted_cost = if standing.is_unpredicted {
            REMOTE_COST
        } else {
            RIVAL_COST
        };
        let (mirrored, has_height_prior) = (
            review.mirrored_minima(),
            review.vertex.height != Height::Unknown,
        );
        let (mut is_alone, mut has_mirror) = (true, false);
        (standing.rival, standing.doubt) = (None, Matrix3::zeros());
        let others = fixes
            .iter()
            .map(|fix| (fix, continuity))
            .chain(mirrored.iter().map(|fix| (fix, 0.0)));
        for (other, continuity) in others.filter(|(other, _)| other.cost < here.cost + doubted_cost)
        {
            let (gap, excess) = (
                other.point() - here.point(),
                other.cost + continuity - here.cost,
            );
            // Within what is known of its height, a mirror image is only an error in z.
            let plain_gap = Point::new(gap.x, gap.y, if has_height_prior { 0.0 } else { gap.z });
            let basin: Matrix3<f64> = review.covariance(other).fixed_view::<3, 3>(0, 0).into();
            let is_apart = |gap: Point| {
                is_distinct(gap, &(0.25 * covariance)) && is_distinct(gap, &(0.25 * basin))
            };
            is_alone &= !is_apart(plain_gap) || other.cost > here.cost + RIVAL_COST;
            let is_mirror =
                review.agreeing_spare(other) >= spare || continuity == 0.0 && !mirrored.is_empty();
            let is_close_call = excess < CLOSE_CALL_COST && plain_gap.norm() > DOUBTFUL_EXCESS_M;
            if excess < RIVAL_COST
                && is_apart(plain_gap)
                && plain_gap.norm() > WEAK_M
                && (is_mirror || is_close_call)
                && standing.rival.is_none()
            {
                let plane = review.problem().plane(&review.ranges);
                (standing.rival, has_mirror) = (
                    Some(Rival {
                        point: other.point(),
                        then: here.point(),
                        plane,
                    }),
                    is_mirror,
                );
            } else if excess < doubted_cost
                && gap.norm() > DISTINCT_M
                && is_distinct(gap, &(0.06 * basin))
            {
                standing.doubt +=
                    (1.0 + excess.exp()).recip().max(LEAST_RIVAL_SHARE) * gap * gap.transpose();
            }
        }
        // What the filter has learnt of the biases moves it off the fresh fix, and may be wrong.
        let gaps = fixes.iter().map(|fix| fix.point() - here.point());
        let learnt = gaps.min_by(|a, b| a.norm().total_cmp(&b.norm()));
        if let Some(gap) = learnt.filter(|gap| {
            review.varying_variance > 0.0 && review.is_sharp() && gap.norm() < DOUBTFUL_EXCESS_M
        }) {
            standing.doubt += LEARNT_DOUBT_SHARE * gap * gap.transpose();
        }
        let agreeing = review.agreeing_spare(here);
        let agreeing_ranges = review.ranges.iter().filter(|range| agrees(range, here));
        let excesses = agreeing_ranges
            .map(|range| range.linearise(&here.state).0.powi(2) - range.loss.sigma_m.powi(2));
        standing.excess_variance += EXCESS_SHARE
            * (excesses.sum::<f64>() / review.ranges.len() as f64 - standing.excess_variance);
        let hidden =
            self.nlos_share.value * HIDDEN_EXCESS_M.powi(2) / (agreeing.max(1) as f64).powi(2);
        standing.doubt += review.spread_of(
            here,
            review.varying_variance
                + f64::from(review.varying_variance > 0.0)
                    * (hidden + standing.excess_variance.max(0.0)),
        );
        if is_alone && agreeing >= spare.clamp(1, VERIFYING_SPARE as isize) {
            standing.verified_s = Some(time_s);
        } else if !standing.is_verified(time_s) && agreeing < 1 && agreeing < spare {
            // Some range is wrong, and none is left over to say which.
            standing.doubt += Matrix3::from_diagonal(&review.vertex.mask())
                * (UNCHECKED_SHARE * DOUBTFUL_EXCESS_M).powi(2);
        }
        // Rough ranges leave too little of a position to judge its geometry by.
        let is_sharp = agreeing >= spare && review.is_sharp();
        standing.has_weak_geometry =
            is_sharp && (has_mirror || review.geometric_sigma_m(here) > WEAK_M);
    }
}
