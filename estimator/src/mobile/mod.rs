//! Follows moving nodes through the layout of the still ones.

mod filter;
mod snapshot;

use std::collections::{BTreeMap, VecDeque};

use chronoloc_api::Network;
use fastrand::Rng;
use nalgebra::{Matrix3, Matrix4};

use crate::{
    clocks::{ClockState, Role, Sighting},
    layout::{Layout, Loss, Placing, Plane, Point, Site, Sphere, Stage, Vertex, is_distinct},
    roster::Roster,
    stats::median,
};
use filter::{Filter, Measurement};

/// Sightings that wait for a layout; older ones would no longer matter to the newest position.
const MOST_WAITING: usize = 1500;
const REVIEW_EVERY_S: f64 = 0.4;
/// A snapshot reaches back at least this far, and at least this many sightings.
const SNAPSHOT_S: f64 = 0.25;
const SNAPSHOT_SIGHTINGS: usize = 24;
const LONGEST_SNAPSHOT_S: f64 = 12.0;
/// A moving body blocks its own links often.
const BLOCKED: f64 = 0.2;
/// Costs by which another place is a rival, and by which it takes over.
const RIVAL_COST: f64 = 3.0;
const TAKEOVER_COST: f64 = 6.0;
const LARGEST_SIGMA_M: f64 = 5.0;

/// What passed between a moving node and one still node.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Contact {
    /// The latest length that each way gave, less the stated delays: heard, then sent.
    pub lengths_m: [Option<f64>; 2],
    pub residual_m: f64,
    /// The running share of measurements that were discounted as too long.
    pub blocked: f64,
    pub receptions: u64,
    pub time_s: f64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Fix {
    pub point: Point,
    pub velocity: Point,
    pub covariance: Matrix3<f64>,
    pub rival: Option<Point>,
}

/// Why a moving node has no position.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lost {
    TooFewPeers { placed: usize, needed: usize },
    Starting,
    NothingFits,
    TooUncertain(f64),
}

#[derive(Clone, Debug)]
pub(crate) struct Mover {
    vertex: Vertex,
    waiting: VecDeque<Sighting>,
    recent: VecDeque<(usize, Measurement)>,
    filter: Result<Filter, Lost>,
    segment: Option<u32>,
    reviewed_s: f64,
    /// The running mean of the weights that measurements got.
    trust: f64,
    /// What the links' lasting errors and the still nodes' own add to the filter's covariance.
    lasting: Matrix3<f64>,
    /// Where the rival was at the last review, and the mirror that the two move in.
    rival: Option<(Point, Point, Plane)>,
    random: Rng,
    pub contacts: BTreeMap<usize, Contact>,
    pub used: u64,
    pub rejected: u64,
}

impl Mover {
    pub fn new(node: usize, network: &Network, roster: &Roster) -> Self {
        Self {
            vertex: Vertex::new(node, network.dimensions, roster.description(node), false),
            waiting: VecDeque::new(),
            recent: VecDeque::new(),
            filter: Err(Lost::Starting),
            segment: None,
            reviewed_s: f64::MIN,
            trust: 1.0,
            lasting: Matrix3::zeros(),
            rival: None,
            random: Rng::with_seed(1),
            contacts: BTreeMap::new(),
            used: 0,
            rejected: 0,
        }
    }

    pub fn queue(&mut self, sighting: Sighting) {
        if self.waiting.len() == MOST_WAITING {
            self.waiting.pop_front();
        }
        self.waiting.push_back(sighting);
    }

    /// Works through the waiting sightings.
    pub fn follow(&mut self, site: Site, layout: &Layout) {
        let mut waiting = std::mem::take(&mut self.waiting);
        let mut burst = Vec::new();
        // The sightings of one message, or of a few within a millisecond, share one prediction.
        for sightings in waiting
            .make_contiguous()
            .chunk_by(|a, b| (a.time_s, a.role) == (b.time_s, b.role))
        {
            let first = sightings[0];
            if first.role != Role::Blinked
                && self.segment.replace(first.segment) != Some(first.segment)
            {
                self.restart(Lost::Starting);
            }
            burst.clear();
            burst.extend(
                sightings
                    .iter()
                    .filter_map(|s| Some((s.peer, self.measurement(s, site, layout)?))),
            );
            if first.time_s - self.reviewed_s
                > REVIEW_EVERY_S.min(if self.filter.is_ok() { 1.0 } else { 0.05 })
            {
                self.review(site, layout);
                self.reviewed_s = first.time_s;
            }
            self.absorb(&burst);
        }
        if self.filter.is_err() && !waiting.is_empty() {
            self.review(site, layout);
        }
        waiting.clear();
        self.waiting = waiting;
    }

    fn restart(&mut self, why: Lost) {
        self.recent.clear();
        self.filter = Err(why);
    }

    /// What the layout estimated of a link's antenna delays, beyond the stated ones.
    fn estimated_delay_m(&self, peer: usize, layout: &Layout, site: Site) -> f64 {
        let unstated = site
            .roster
            .description(self.vertex.node)
            .antenna_delay_ns
            .is_none();
        let own_m = layout
            .shared_delay_m
            .filter(|_| unstated)
            .map_or(0.0, |delay| delay.0);
        0.5 * (own_m + layout.placements[peer].delay_m.map_or(0.0, |delay| delay.0))
    }

    fn measurement(&self, sighting: &Sighting, site: Site, layout: &Layout) -> Option<Measurement> {
        let place = layout.place(sighting.peer)?;
        let [offset, rate] = layout.placements[sighting.peer].clock.unwrap_or_default();
        let clock_m = offset.0 + rate.0 * (sighting.time_s - layout.time_s);
        let stated_m =
            0.5 * (site.stated_delay_m(sighting.peer) + site.stated_delay_m(self.vertex.node));
        let delay_m = stated_m + self.estimated_delay_m(sighting.peer, layout, site);
        let value_m = sighting.value_m - delay_m
            + if sighting.role == Role::Heard {
                clock_m
            } else {
                -clock_m
            };
        let lasting = site.network.link_bias_m.powi(2)
            + place.covariance.trace() / site.network.dimensions as f64;
        let variance = site.clocks.noise_m().powi(2) + sighting.variance + lasting;
        let loss = Loss {
            sigma_m: variance.sqrt(),
            blocked: BLOCKED,
        };
        let measurement = Measurement {
            time_s: sighting.time_s,
            role: sighting.role,
            centre: place.point,
            value_m,
            loss,
        };
        (sighting.variance < 1.0).then_some(measurement)
    }

    fn absorb(&mut self, burst: &[(usize, Measurement)]) {
        let Some(&(_, first)) = burst.first() else {
            return;
        };
        self.recent.extend(burst);
        while self.recent.front().is_some_and(|(_, oldest)| {
            let age_s = first.time_s - oldest.time_s;
            age_s > LONGEST_SNAPSHOT_S
                || (age_s > SNAPSHOT_S
                    && self.recent.len() > SNAPSHOT_SIGHTINGS.max(2 * burst.len()))
        }) {
            self.recent.pop_front();
        }
        let Ok(filter) = &mut self.filter else { return };
        if first.time_s - filter.time_s > 0.01 {
            filter.predict(&self.vertex, first.time_s);
        }
        if first.role == Role::Blinked {
            let gaps = burst
                .iter()
                .map(|(_, m)| m.value_m - filter.delay_m() - (filter.point() - m.centre).norm());
            filter.begin_blink(median(&mut gaps.collect::<Vec<_>>()).unwrap_or_default());
        }
        for (peer, measurement) in burst {
            let (residual_m, weight) = filter.update(measurement);
            self.trust += 0.05 * (weight - self.trust);
            *if weight > 0.1 {
                &mut self.used
            } else {
                &mut self.rejected
            } += 1;
            let contact = self.contacts.entry(*peer).or_default();
            let length_m =
                (filter.point() - measurement.centre).norm() + filter.delay_m() + residual_m;
            contact.lengths_m[usize::from(measurement.role != Role::Heard)] = Some(length_m);
            contact.residual_m += 0.3 * (residual_m - contact.residual_m);
            contact.blocked +=
                0.2 * (f64::from(weight < 0.2 && residual_m > 0.25) - contact.blocked);
            contact.receptions += 1;
            contact.time_s = measurement.time_s;
        }
        filter.keep_height(&self.vertex);
    }

    /// Solves the latest measurements afresh, to start the filter, to catch it when it has gone
    /// astray, and to look for a rival place.
    fn review(&mut self, site: Site, layout: &Layout) {
        let Some(mut snapshot) = snapshot::snapshot(self.recent.make_contiguous()) else {
            if self.filter.is_err() && self.recent.is_empty() {
                self.filter = Err(Lost::TooFewPeers {
                    placed: 0,
                    needed: self.vertex.freedom(),
                });
            }
            return;
        };
        let delay_m = self.filter.as_ref().map_or(0.0, Filter::delay_m);
        snapshot
            .spheres
            .iter_mut()
            .for_each(|sphere| sphere.radius_m -= delay_m);
        let placing = Placing {
            vertex: &self.vertex,
            spheres: &snapshot.spheres,
            stage: Stage::Mixture(0.1),
        };
        if placing.spare() < 0 {
            let placed = snapshot.spheres.len();
            self.filter = Err(Lost::TooFewPeers {
                placed,
                needed: placed + placing.spare().unsigned_abs(),
            });
            return;
        }
        let following = self
            .filter
            .as_ref()
            .ok()
            .filter(|_| self.trust > 0.3)
            .map(|filter| placing.settle(filter.point(), 4));
        let tries = if following.is_some() {
            usize::from(snapshot.spheres.len() < 12)
        } else {
            6
        };
        let spots = placing.spots(tries, &mut self.random);
        let Some(&best) = spots.first() else { return };
        let here = following.filter(|here| here.cost < best.cost + TAKEOVER_COST);
        let spot = here.unwrap_or(best);
        let (_, _, information) = placing.linearise(spot.point.push(spot.constant_m));
        if here.is_none() {
            let residual_m =
                |s: &Sphere| s.radius_m - (spot.point - s.centre).norm() - s.sign * spot.constant_m;
            let clear = snapshot
                .spheres
                .iter()
                .filter(|s| residual_m(s).abs() < 0.3 + 3.0 * s.loss.sigma_m)
                .count();
            if 2 * clear <= snapshot.spheres.len()
                || (clear as isize) < snapshot.spheres.len() as isize - placing.spare()
            {
                self.filter = Err(Lost::NothingFits);
                return;
            }
            let clock = [snapshot.clock[0] + spot.constant_m, snapshot.clock[1]];
            self.filter = Ok(Filter::new(
                &self.vertex,
                snapshot.time_s,
                spot.point,
                clock,
                self.delay_variance(site, layout),
            ));
            self.trust = 1.0;
        }
        // Across the plane of its peers a node is held only to second order; see the layout's floor.
        let floor = Matrix4::from_diagonal(&nalgebra::Vector4::new(0.3, 0.3, 0.3, 1e-6));
        let covariance = (information
            + floor * f64::from(information.trace() > 0.0 && spot.point.norm().is_finite()))
        .try_inverse();
        let free = Matrix3::from_diagonal(&Point::from_fn(|axis, _| {
            f64::from(self.vertex.fixed[axis].is_none())
        }));
        let basin = covariance.map_or(free * 1e6, |c| free * c.fixed_view::<3, 3>(0, 0) * free);
        let whole: f64 = snapshot
            .spheres
            .iter()
            .map(|sphere| sphere.loss.sigma_m.powi(2))
            .sum::<f64>()
            / snapshot.spheres.len() as f64;
        self.lasting = basin * ((whole - site.clocks.noise_m().powi(2)).max(0.0) / (whole + 0.01));
        let rival = spots.iter().find(|other| {
            other.cost < spot.cost + RIVAL_COST
                && is_distinct(other.point - spot.point, &(basin * 0.5))
        });
        self.rival = rival.map(|rival| (spot.point, rival.point, placing.plane(&snapshot.spheres)));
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
        let unknown = if site.network.antenna_delay_ns.is_none() && layout.shared_delay_m.is_none()
        {
            0.25
        } else {
            0.0
        };
        (0.5 * site.network.link_bias_m).powi(2) + unknown
    }

    /// The filter carried on to `time_s`, but no further than its velocity can be trusted.
    fn filter_at(&self, time_s: f64) -> Result<Filter, Lost> {
        let mut filter = self.filter.clone()?;
        filter.predict(&self.vertex, time_s.min(filter.time_s + 1.0));
        filter.keep_height(&self.vertex);
        Ok(filter)
    }

    pub fn fix(&self, time_s: f64) -> Result<Fix, Lost> {
        let filter = self.filter_at(time_s)?;
        let (point, mut covariance) = (filter.point(), filter.point_covariance() + self.lasting);
        let sigma_m = covariance.trace().sqrt();
        if !(sigma_m < LARGEST_SIGMA_M && point.norm().is_finite()) {
            return Err(if sigma_m.is_finite() {
                Lost::TooUncertain(sigma_m)
            } else {
                Lost::NothingFits
            });
        }
        let rival = self
            .rival
            .map(|(then, rival, plane)| rival + plane.mirror(point) - plane.mirror(then));
        if let Some(gap) = rival.map(|rival| rival - point) {
            covariance += 0.5 * gap * gap.transpose();
        }
        Ok(Fix {
            point,
            velocity: filter.velocity(),
            covariance,
            rival,
        })
    }

    pub fn clock(&self, time_s: f64) -> Option<ClockState> {
        let filter = self.filter.as_ref().ok()?;
        let ((state, covariance), dt_s) = (filter.clock(), time_s - filter.time_s);
        let walk = crate::clocks::Sym2::random_walk(crate::clocks::WANDER_FLOOR, dt_s.abs());
        let covariance = covariance.advanced(dt_s).plus(walk);
        self.segment.map(|segment| ClockState {
            state: crate::clocks::advance(state, dt_s),
            covariance,
            segment: Some(segment),
        })
    }

    /// A contact's two-way range, less only the stated delays.
    pub fn range_m(
        &self,
        peer: usize,
        contact: &Contact,
        site: Site,
        layout: &Layout,
    ) -> Option<f64> {
        let [heard, sent] = contact.lengths_m;
        Some(0.5 * (heard? + sent?) + self.estimated_delay_m(peer, layout, site))
    }
}
