//! Fixes a target afresh from its latest measurements alone: to start its filter, to restart one
//! that has gone astray, and to look for a rival position.

use fastrand::Rng;
use nalgebra::Matrix3;

use super::{
    contact::{Contact, varying_variance},
    filter::Filter,
    fresh_fix::{POSE, Review, agrees},
    target::Target,
};
use crate::{
    graph::Vertex,
    init::{Fix, Pseudorange},
    model::{Loss, Plane, is_distinct},
    params::{
        CLOSE_CALL_COST, LEAST_NLOS_SHARE, LONE_DISSENT_S, LONGEST_BLOCKING_S, MOST_TRACK_SIGMA_M,
        REVIEW_INTERVAL_S, TAKEOVER_COST, USUAL_NOISE_M, WALKING_SPEED,
    },
    site::Site,
    snapshot::Snapshot,
    solution::Solution,
    tracks::Lost,
};

/// Random subsets of the ranges to start from, where a track is new or troubled.
const TRIES: usize = 8;

/// What the filter rejects.
#[derive(Clone, Copy, Default)]
struct Dissent {
    /// The links whose latest measurement it rejected, and those of them that it rejected before too.
    links: usize,
    lasting: usize,
    longest_s: f64,
}

impl Dissent {
    fn of(contacts: &[Contact], time_s: f64) -> Self {
        let mut dissent = Self::default();
        let current = contacts.iter().filter(|c| c.series.is_current(time_s));
        for since_s in current.filter_map(|c| c.dissent_s) {
            dissent.links += 1;
            dissent.lasting += usize::from(since_s < time_s);
            dissent.longest_s = dissent.longest_s.max(time_s - since_s);
        }
        dissent
    }
}

impl Target {
    /// Returns whether it started a new filter.
    pub(super) fn review(
        &mut self,
        vertex: Vertex,
        site: &Site,
        solution: &Solution,
        time_s: f64,
    ) -> bool {
        let dissent = Dissent::of(&self.contacts, time_s);
        let Some(tries) = self.begin_review(dissent, time_s) else {
            return false;
        };
        let mut review = self.prepare(vertex, site, solution, time_s);
        let spare = review.problem().spare();
        if spare < 0 {
            self.note_too_few(review.ranges.len(), spare.unsigned_abs(), time_s);
            return false;
        }
        self.standing.fixed_s = time_s;
        let fixes = review.minima(tries);
        let Some(best) = fixes.first() else {
            return false;
        };
        let filter = self.filter.as_ref().ok();
        let followed = filter
            .and_then(|filter| review.follow(filter, time_s))
            .filter(|(here, covariance)| {
                !self.is_overruled(&review, [here, best], covariance, dissent, time_s)
            });
        let is_new = followed.is_none();
        let (here, covariance) = followed.unwrap_or_else(|| (*best, review.point_covariance(best)));
        if is_new {
            self.start(&review, best, site, solution, time_s);
        }
        let (standing, nlos_share) = (&mut self.standing, self.nlos_share.value);
        let rivalry = standing.weigh_rivals(&mut review, &fixes, &here, &covariance, time_s);
        standing.doubt_biases(&review, &fixes, &here, nlos_share);
        standing.conclude(&review, &here, rivalry, time_s);
        is_new && self.filter.is_ok()
    }

    /// If a review is due, notes its time and returns how many random starts it should try.
    fn begin_review(&mut self, dissent: Dissent, time_s: f64) -> Option<usize> {
        // Among ample links, one or two outliers that do not repeat are no reason to look again.
        let troubled = if dissent.links <= 2 && self.standing.still_peers >= 3 * dissent.links {
            dissent.lasting
        } else {
            dissent.links
        };
        let is_calm = self.filter.is_ok() && self.standing.is_verified(time_s) && troubled < 2;
        let interval_s = if is_calm {
            REVIEW_INTERVAL_S / (1 + 3 * troubled) as f64
        } else {
            0.05 * REVIEW_INTERVAL_S
        };
        let is_recent = |then_s: f64| time_s - then_s < interval_s;
        if self.filter.is_ok() && self.standing.reviewed_s.is_some_and(is_recent) {
            return None;
        }
        // Tags that start together would all be reviewed in one round, so a range's noise dithers it.
        let dither = self
            .contacts
            .first()
            .map_or(0.0, |own| (1e3 * own.series.latest.value_m).fract().abs());
        let is_routine = is_calm && troubled == 0;
        let early_s = f64::from(is_routine) * 0.5 * dither * interval_s;
        self.standing.reviewed_s = Some(time_s - early_s);
        Some(if is_routine { 0 } else { TRIES })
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

    fn prepare(&mut self, vertex: Vertex, site: &Site, solution: &Solution, time_s: f64) -> Review {
        let filter = self.filter.as_ref().ok();
        let located = self.contacts.iter().filter(|c| c.peer.is_some());
        let speed = filter.map_or(0.0, Filter::speed).max(0.5 * WALKING_SPEED)
            + f64::from(filter.is_none()) * WALKING_SPEED;
        let snapshot = Snapshot::newest(located.map(|contact| &contact.series), speed);
        let (mut ranges, mut rivals, mut still_peers) =
            (Vec::with_capacity(snapshot.legs.len()), Vec::new(), 0);
        for leg in &snapshot.legs {
            let contact = self.contact([leg.node, leg.peer]).ok();
            let Some(peer) = contact.and_then(|at| self.contacts[at].peer) else {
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
            rivals.extend(peer.rival.map(|rival| (ranges.len(), rival)));
            ranges.push(Pseudorange {
                arm: self.arm(leg.node),
                ..Pseudorange::new(peer.point, leg.length_m - bias_m.mean, leg.sign, loss)
            });
            still_peers += usize::from(!peer.is_moving);
        }
        self.standing.still_peers = still_peers;
        let rival_ranges = (!rivals.is_empty()).then(|| {
            let mut others = ranges.clone();
            rivals
                .iter()
                .for_each(|&(at, rival)| others[at].peer = rival);
            others
        });
        let known = vertex.fixed.map(|axis| axis.is_some());
        Review {
            vertex,
            is_body: self.body.is_some(),
            plane: Plane::fit(ranges.iter().map(|range| range.peer), known),
            ranges,
            rival_ranges,
            usual_sigma_m: USUAL_NOISE_M.hypot(site.network.link_bias_m),
            varying_variance: varying_variance(site),
            random: Rng::with_seed(time_s.to_bits()),
        }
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
        self.standing.restart();
        self.contacts
            .iter_mut()
            .for_each(|contact| contact.dissent_s = None);
        self.filter = if agreeing < 0 {
            Err(Lost::NothingFits)
        } else if sigma_m.is_nan() || sigma_m > 2.0 * MOST_TRACK_SIGMA_M {
            Err(Lost::TooUncertain(sigma_m))
        } else {
            let start = POSE.map(|unknown| fix.state[unknown]);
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
}
