//! Follows moving nodes through the layout of the still ones.

mod filter;
mod review;
mod snapshot;
mod waypoints;

use std::collections::VecDeque;

use chronoloc_api::Network;
use nalgebra::Matrix3;
use rustc_hash::FxHashMap;

use crate::{
    clocks::{ClockState, Role, Sighting, Sym2, WANDER_FLOOR, advance},
    layout::{Layout, Loss, Plane, Point, Site, Vertex},
    roster::Roster,
    stats::median,
};
use filter::{Filter, Measurement};
use snapshot::Recent;
pub(crate) use snapshot::{Leg, Snapshot};
use waypoints::Waypoints;

/// Sightings that wait for a layout; older ones would no longer matter to the newest position.
const MOST_WAITING: usize = 1500;

/// The filter steps no more finely; a measurement carries its own time.
const STEP_S: f64 = 0.01;
/// A moving body blocks its own links often.
const BLOCKED: f64 = 0.2;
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

/// A located still node, as a moving one sees it.
struct Peer {
    centre: Point,
    loss: Loss,
    /// The link's antenna delay: what is stated, and what the layout estimated beyond that.
    stated_m: f64,
    estimated_m: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Mover {
    vertex: Vertex,
    waiting: VecDeque<Sighting>,
    /// With their peers' clock corrections applied.
    recent: Recent,
    filter: Result<Filter, Lost>,
    segment: Option<u32>,
    reviewed_s: f64,
    /// The running mean of the weights that measurements got.
    trust: f64,
    /// What the links' lasting errors and the still nodes' own add to the filter's covariance.
    lasting: Matrix3<f64>,
    /// The node and its rival at the last review, and the mirror that the two move in.
    rival: Option<(Point, Point, Plane)>,
    pub waypoints: Waypoints,
    pub contacts: FxHashMap<usize, Contact>,
    pub used: u64,
    pub rejected: u64,
}

impl Mover {
    pub fn new(node: usize, network: &Network, roster: &Roster) -> Self {
        Self {
            vertex: Vertex::new(node, network.dimensions, roster.description(node), false),
            waiting: VecDeque::new(),
            recent: Recent::default(),
            filter: Err(Lost::Starting),
            segment: None,
            reviewed_s: f64::MIN,
            trust: 1.0,
            lasting: Matrix3::zeros(),
            rival: None,
            waypoints: Waypoints::default(),
            contacts: FxHashMap::default(),
            used: 0,
            rejected: 0,
        }
    }

    pub fn queue(&mut self, sighting: Sighting) {
        self.waypoints.observe(sighting);
        if self.waiting.len() == MOST_WAITING {
            self.waiting.pop_front();
        }
        self.waiting.push_back(sighting);
    }

    /// Works through the waiting sightings, message by message.
    pub fn follow(&mut self, site: Site, layout: &Layout) {
        let mut waiting = std::mem::take(&mut self.waiting);
        let mut measured = Vec::new();
        for message in waiting
            .make_contiguous()
            .chunk_by(|a, b| (a.time_s, a.role) == (b.time_s, b.role))
        {
            let first = message[0];
            if first.role != Role::Blinked
                && self.segment.replace(first.segment) != Some(first.segment)
            {
                self.recent.clear();
                self.filter = Err(Lost::Starting);
            }
            if first.time_s - self.reviewed_s > self.review_interval_s() {
                self.review(site, layout);
                self.reviewed_s = first.time_s;
            }
            measured.clear();
            measured.extend(
                message
                    .iter()
                    .filter_map(|&sighting| self.measure(sighting, site, layout)),
            );
            self.absorb(&measured);
        }
        if self.filter.is_err() && !waiting.is_empty() {
            self.review(site, layout);
        }
        waiting.clear();
        self.waiting = waiting;
    }

    fn peer(&self, peer: usize, site: Site, layout: &Layout) -> Option<Peer> {
        let (place, node) = (layout.place(peer)?, self.vertex.node);
        let unstated = site.roster.description(node).antenna_delay_ns.is_none();
        let delays_m = [
            layout.shared_delay_m.filter(|_| unstated),
            layout.placements[peer].delay_m,
        ];
        let lasting = site.network.link_bias_m.powi(2)
            + place.covariance.trace() / site.network.dimensions as f64;
        Some(Peer {
            centre: place.point,
            loss: Loss {
                sigma_m: (site.clocks.noise_m().powi(2) + lasting).sqrt(),
                blocked: BLOCKED,
            },
            stated_m: 0.5 * (site.stated_delay_m(peer) + site.stated_delay_m(node)),
            estimated_m: 0.5 * delays_m.iter().flatten().map(|delay| delay.0).sum::<f64>(),
        })
    }

    /// Notes a sighting among the recent ones, if its peer has a place and a usable clock.
    fn measure(
        &mut self,
        mut sighting: Sighting,
        site: Site,
        layout: &Layout,
    ) -> Option<(usize, f64, Measurement)> {
        let peer = self
            .peer(sighting.peer, site, layout)
            .filter(|_| sighting.variance < 1.0)?;
        let [offset, rate] = layout.placements[sighting.peer].clock.unwrap_or_default();
        let clock_m = offset.0 + rate.0 * (sighting.time_s - layout.time_s);
        sighting.value_m += if sighting.role == Role::Heard {
            clock_m
        } else {
            -clock_m
        };
        self.recent.push(sighting);
        let measurement = Measurement {
            time_s: sighting.time_s,
            role: sighting.role,
            centre: peer.centre,
            value_m: sighting.value_m - peer.stated_m - peer.estimated_m,
            loss: Loss {
                sigma_m: (peer.loss.sigma_m.powi(2) + sighting.variance).sqrt(),
                ..peer.loss
            },
        };
        Some((sighting.peer, peer.estimated_m, measurement))
    }

    /// Takes one message's measurements, each with its peer and the delay estimated for that link.
    fn absorb(&mut self, measured: &[(usize, f64, Measurement)]) {
        let (Some(&(_, _, first)), Ok(filter)) = (measured.first(), &mut self.filter) else {
            return;
        };
        if first.time_s - filter.time_s > STEP_S {
            filter.predict(&self.vertex, first.time_s);
        }
        if first.role == Role::Blinked {
            let gaps_m = measured
                .iter()
                .map(|(_, _, m)| m.value_m - filter.length_m(m.centre));
            filter.begin_blink(median(&mut gaps_m.collect::<Vec<_>>()).unwrap_or_default());
        }
        for (peer, estimated_m, measurement) in measured {
            let (residual_m, weight) = filter.update(measurement);
            self.trust += 0.05 * (weight - self.trust);
            *if weight > 0.1 {
                &mut self.used
            } else {
                &mut self.rejected
            } += 1;
            let contact = self.contacts.entry(*peer).or_default();
            let length_m = filter.length_m(measurement.centre) + estimated_m + residual_m;
            contact.lengths_m[usize::from(measurement.role != Role::Heard)] = Some(length_m);
            contact.residual_m += 0.3 * (residual_m - contact.residual_m);
            contact.blocked +=
                0.2 * (f64::from(weight < 0.2 && residual_m > 0.25) - contact.blocked);
            contact.receptions += 1;
            contact.time_s = measurement.time_s;
        }
        filter.keep_height(&self.vertex);
    }

    /// Where the node is at `time_s`. Its velocity carries it on for a second at most.
    pub fn fix(&self, time_s: f64) -> Result<Fix, Lost> {
        let mut filter = self.filter.clone()?;
        filter.predict(&self.vertex, time_s.min(filter.time_s + 1.0));
        filter.keep_height(&self.vertex);
        let (point, mut covariance) = (filter.point(), filter.point_covariance() + self.lasting);
        let sigma_m = covariance.trace().sqrt();
        if !(sigma_m + point.norm() + filter.velocity().norm()).is_finite() {
            return Err(Lost::NothingFits);
        }
        if sigma_m > LARGEST_SIGMA_M {
            return Err(Lost::TooUncertain(sigma_m));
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
        let covariance = covariance
            .advanced(dt_s)
            .plus(Sym2::random_walk(WANDER_FLOOR, dt_s.abs()));
        Some(ClockState {
            state: advance(state, dt_s),
            covariance,
            segment: Some(self.segment?),
        })
    }
}
