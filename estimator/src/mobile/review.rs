//! Solves a moving node's latest snapshot afresh: to start its filter, to catch one that has gone
//! astray, and to look for a rival place.

use fastrand::Rng;
use nalgebra::{Matrix3, Matrix4, Vector4};

use super::{Lost, Mover, filter::Filter};
use crate::layout::{Layout, Placing, Point, Site, Sphere, Spot, Stage, is_distinct};

/// Costs by which another place is a rival, and by which it takes over.
const RIVAL_COST: f64 = 3.0;
const TAKEOVER_COST: f64 = 6.0;
/// A filter that gives its measurements less weight than this has lost the node.
const LEAST_TRUST: f64 = 0.3;
/// What the node moves within a snapshot.
const BLUR_M: f64 = 0.1;

/// With this many peers a node is hardly ever led astray.
const MANY_PEERS: usize = 12;

impl Mover {
    pub(super) fn review_interval_s(&self) -> f64 {
        let is_safe =
            self.contacts.len() >= MANY_PEERS && self.trust > LEAST_TRUST && self.rival.is_none();
        match self.filter {
            Err(_) => 0.05,
            // Nodes differ, so that their reviews do not all fall in one round.
            Ok(_) if is_safe => 1.0 + 0.1 * (self.vertex.node % 10) as f64,
            Ok(_) => 0.4,
        }
    }

    pub(super) fn review(&mut self, site: Site, layout: &Layout) {
        let Some(snapshot) = self.recent.snapshot() else {
            if self.recent.is_empty() {
                self.filter = Err(Lost::TooFewPeers {
                    placed: 0,
                    needed: self.vertex.freedom(),
                });
            }
            return;
        };
        let own_delay_m = self.filter.as_ref().map_or(0.0, Filter::delay_m);
        let spheres: Vec<Sphere> = snapshot
            .legs
            .iter()
            .filter_map(|leg| {
                let peer = self.peer(leg.peer, site, layout)?;
                let radius_m = leg.length_m - peer.stated_m - peer.estimated_m - own_delay_m;
                Some(Sphere {
                    centre: peer.centre,
                    radius_m,
                    sign: leg.sign,
                    loss: peer.loss,
                })
            })
            .collect();
        let placing = Placing {
            vertex: &self.vertex,
            spheres: &spheres,
            stage: Stage::Mixture(BLUR_M),
        };
        if placing.spare() < 0 {
            let needed = spheres.len() + placing.spare().unsigned_abs();
            self.filter = Err(Lost::TooFewPeers {
                placed: spheres.len(),
                needed,
            });
            return;
        }
        let trusted = self
            .filter
            .as_ref()
            .ok()
            .filter(|_| self.trust > LEAST_TRUST);
        let followed = trusted.map(|filter| placing.settle(filter.point(), 4));
        let tries = if followed.is_some() {
            usize::from(spheres.len() < MANY_PEERS)
        } else {
            6
        };
        let spots = placing.spots(tries, &mut Rng::with_seed(self.used));
        let Some(&best) = spots.first() else { return };
        let followed = followed.filter(|spot| spot.cost < best.cost + TAKEOVER_COST);
        if followed.is_none() {
            let clock = [snapshot.clock[0] + best.constant_m, snapshot.clock[1]];
            let filter = Filter::new(
                &self.vertex,
                snapshot.time_s,
                best.point,
                clock,
                self.delay_variance(site, layout),
            );
            self.filter = if fits(&placing, &best) {
                Ok(filter)
            } else {
                Err(Lost::NothingFits)
            };
            self.trust = 1.0;
        }
        let spot = followed.unwrap_or(best);
        let basin = basin(&placing, &spot);
        let whole = spheres
            .iter()
            .map(|sphere| sphere.loss.sigma_m.powi(2))
            .sum::<f64>()
            / spheres.len() as f64;
        self.lasting =
            basin * ((whole - site.clocks.noise_m().powi(2)).max(0.0) / (whole + BLUR_M * BLUR_M));
        let is_rival = |other: &&Spot| {
            other.cost < spot.cost + RIVAL_COST
                && is_distinct(other.point - spot.point, &(0.5 * basin))
        };
        self.rival = spots
            .iter()
            .find(is_rival)
            .map(|rival| (spot.point, rival.point, placing.plane(&spheres)));
    }

    fn delay_variance(&self, site: Site, layout: &Layout) -> f64 {
        if site
            .roster
            .description(self.vertex.node)
            .antenna_delay_ns
            .is_some()
        {
            return 0.0;
        }
        let shared_is_unknown =
            site.network.antenna_delay_ns.is_none() && layout.shared_delay_m.is_none();
        (0.5 * site.network.link_bias_m).powi(2) + if shared_is_unknown { 0.25 } else { 0.0 }
    }
}

/// Whether most of the legs agree with the spot, and enough of them to fix it.
fn fits(placing: &Placing, spot: &Spot) -> bool {
    let residual_m =
        |s: &Sphere| s.radius_m - (spot.point - s.centre).norm() - s.sign * spot.constant_m;
    let off = placing
        .spheres
        .iter()
        .filter(|s| residual_m(s).abs() > 3.0 * (BLUR_M + s.loss.sigma_m))
        .count();
    2 * off < placing.spheres.len() && off as isize <= placing.spare()
}

/// The spot's covariance. In the plane of its peers a node is held across it to second order only,
/// to a couple of metres; far outside them, differences of ranges hardly hold it at all.
fn basin(placing: &Placing, spot: &Spot) -> Matrix3<f64> {
    let (_, _, information) = placing.linearise(spot.point.push(spot.constant_m));
    let across = placing.plane(placing.spheres).axes[0].1.push(0.0);
    let floor = 0.5 * across * across.transpose() + Matrix4::from_diagonal(&Vector4::repeat(1e-4));
    let free = Matrix3::from_diagonal(&Point::from_fn(|axis, _| {
        f64::from(placing.vertex.fixed[axis].is_none())
    }));
    (information + floor)
        .try_inverse()
        .map_or(free * 1e4, |covariance| {
            free * covariance.fixed_view::<3, 3>(0, 0) * free
        })
}
