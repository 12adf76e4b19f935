//! Writes what the stages found as an [`Estimate`].

mod clock;
mod faults;
mod finding;
mod geometry;
mod graph;
mod links;
mod mistakes;
mod reasons;
mod verdict;

use chronoloc_api::{
    AntennaDelay, BodyEstimate, Estimate, NodeEstimate, NodeId, SolverSummary, Status, StopReason,
};
use jiff::Timestamp;
use nalgebra::Matrix3;

use clock::choose_reference;
use graph::HeardGraph;

use crate::{
    model::{METRES_PER_NS, Point},
    observations::{NodeObservation, Observations},
    site::Site,
    solution::{Place, Solution},
    stats::Gaussian,
    tracking::Setting,
    tracks::{Lost, Track, TrackFix, Tracks},
};

/// What the reports of one network keep from one round to the next.
#[derive(Clone, Debug)]
pub(crate) struct Reporter {
    graph: HeardGraph,
    reference: Option<usize>,
    memory_s: f64,
}

impl Reporter {
    /// Events and silent links count for `memory_s`, which is infinite for a whole recording.
    pub fn new(memory_s: f64) -> Self {
        Self {
            graph: HeardGraph::default(),
            reference: None,
            memory_s,
        }
    }

    /// Until it has a reference clock of its own, it prefers that of `frame`.
    pub fn update(&mut self, setting: Setting, frame: Option<&Estimate>) {
        let (site, observations) = (setting.site, setting.observations);
        let given = frame.and_then(|estimate| site.find(estimate.reference_node.as_ref()?));
        self.reference = choose_reference(site, observations, self.reference.or(given));
        self.graph
            .update(site, observations, setting.solution, self.memory_s);
    }

    pub fn report<'a>(&'a self, setting: Setting<'a>, tracks: &'a Tracks) -> Report<'a> {
        Report {
            site: setting.site,
            observations: setting.observations,
            solution: setting.solution,
            tracks,
            graph: &self.graph,
            reference: self.reference,
            memory_s: self.memory_s,
        }
    }
}

pub(crate) struct Report<'a> {
    site: &'a Site,
    observations: &'a Observations,
    solution: &'a Solution,
    tracks: &'a Tracks,
    graph: &'a HeardGraph,
    /// The node against whose clock the others' are given.
    pub reference: Option<usize>,
    memory_s: f64,
}

impl Report<'_> {
    pub fn estimate(&self, time: Option<Timestamp>, last_round: u64) -> Estimate {
        let (mut estimate, clocks) = (Estimate::default(), self.clocks());
        (estimate.time, estimate.last_round) = (time, last_round);
        estimate.frame = self.layout().frame;
        estimate.assumed_flat = self.layout().is_flat;
        estimate.reference_node = self.reference.map(|node| self.site.id(node).clone());
        estimate.antenna_delay = self
            .layout()
            .shared_delay_m
            .map(|delay| antenna_delay(delay, self.site.stated_shared_delay_m()));
        for &node in self.site.by_id() {
            let mut described = self.node(node);
            described.clock = clocks[node];
            estimate.nodes.push(described);
        }
        estimate.bodies = self.bodies().collect();
        estimate.links = self.links();
        estimate.solver = self.solver();
        estimate.rigidity = self.graph.report.clone();
        self.conclude(&mut estimate);
        estimate
    }

    /// The layout that the nodes' positions are in.
    fn layout(&self) -> &Solution {
        self.tracks.swarm.as_ref().unwrap_or(self.solution)
    }

    fn heard(&self, node: usize) -> &NodeObservation {
        &self.observations.nodes[node]
    }

    fn shares_id(&self, node: usize) -> bool {
        self.heard(node).shares_id(self.observations.now_s)
    }

    fn track(&self, node: usize) -> Option<&Track> {
        self.tracks.nodes.get(node)?.as_ref()
    }

    fn vector(&self, point: Point) -> Vec<f64> {
        point.as_slice()[..self.site.network.dimensions].to_vec()
    }

    fn rows(&self, covariance: Matrix3<f64>) -> Vec<Vec<f64>> {
        let mut covariance = 0.5 * (covariance + covariance.transpose());
        // Rounding can leave an axis that the frame fixes a hair below zero.
        covariance.set_diagonal(&covariance.diagonal().map(|variance| variance.max(0.0)));
        let columns = covariance.column_iter().take(self.site.network.dimensions);
        columns.map(|column| self.vector(column.into())).collect()
    }

    pub fn node(&self, node: usize) -> NodeEstimate {
        let mut out = NodeEstimate::new(self.site.id(node).clone());
        let heard = self.heard(node);
        let now_s = self.observations.now_s;
        out.mobile = self.site.is_mobile(node);
        out.silent_s = heard.last_heard_s.map(|last_s| (now_s - last_s).max(0.0));
        out.stale = heard.is_stale(now_s);
        let found = if out.mobile {
            self.moving_place(node, &mut out)
        } else {
            self.still_place(node, &mut out)
        };
        match found {
            Ok(place) => {
                out.status = status(place.rival);
                out.anchor = place.is_surveyed;
                out.position = Some(self.vector(place.point));
                out.covariance = Some(self.rows(place.covariance));
                out.rival_position = place.rival.map(|rival| self.vector(rival));
                out.reason = place
                    .rival
                    .map(|rival| reasons::ambiguous(rival - place.point));
            }
            Err(reason) => out.reason = Some(reason),
        }
        out
    }

    fn moving_place(&self, node: usize, out: &mut NodeEstimate) -> Result<Place, String> {
        let TrackFix {
            point,
            velocity,
            covariance,
            rival,
            is_stale,
            ..
        } = match self.track(node) {
            _ if self.shares_id(node) => Err(reasons::SHARED_ID.to_owned()),
            Some(track) => track.fix.map_err(reasons::lost),
            None if out.silent_s.is_none() => Err(reasons::UNHEARD.to_owned()),
            None => Err(self.untracked(node)),
        }?;
        (out.velocity, out.stale) = (Some(self.vector(velocity)), is_stale);
        Ok(Place {
            point,
            covariance,
            rival,
            is_surveyed: false,
        })
    }

    fn still_place(&self, node: usize, out: &mut NodeEstimate) -> Result<Place, String> {
        let (heard, placement) = (self.heard(node), self.layout().placements.get(node));
        out.antenna_delay = placement
            .and_then(|own| own.delay_m)
            .map(|delay| antenna_delay(delay, self.site.stated_delay_m(node)));
        let mut place = match placement.map(|own| own.place) {
            Some(Ok(place)) if place.is_surveyed && heard.last_heard_s.is_none() => {
                Err(reasons::UNHEARD.to_owned())
            }
            Some(Ok(_)) if placement.is_some_and(|own| own.moved_s != heard.last_move_s) => {
                Err(reasons::JUST_MOVED.to_owned())
            }
            Some(Ok(place)) => Ok(place),
            Some(Err(why)) => Err(self.unplaced(node, why)),
            None => Err(self.unplaced(node, Default::default())),
        }?;
        // Its links have shifted, and it is too soon to say whether it moved.
        let shift_m = if place.is_surveyed {
            0.0
        } else {
            heard.shift_m
        };
        place.covariance += Matrix3::identity() * shift_m * shift_m;
        Ok(place)
    }

    pub fn bodies(&self) -> impl Iterator<Item = BodyEstimate> {
        let names = self.site.network.bodies.keys();
        names.zip(&self.tracks.bodies).map(|(name, track)| {
            self.body(name, track.map_or(Err(Lost::Starting), |track| track.fix))
        })
    }

    fn body(&self, name: &NodeId, fix: Result<TrackFix, Lost>) -> BodyEstimate {
        let mut out = BodyEstimate::new(name.clone());
        match fix {
            Ok(fix) => {
                (out.status, out.stale) = (status(fix.rival), fix.is_stale);
                (out.position, out.velocity) = (
                    Some(self.vector(fix.point)),
                    Some(self.vector(fix.velocity)),
                );
                out.covariance = Some(self.rows(fix.covariance));
                out.heading_deg = Some(fix.heading.to_degrees());
                out.heading_sigma_deg = Some(fix.heading_sigma.to_degrees());
                out.reason = fix.rival.map(|rival| reasons::ambiguous(rival - fix.point));
            }
            Err(why) => out.reason = Some(reasons::lost(why)),
        }
        out
    }

    fn solver(&self) -> SolverSummary {
        let (mut solver, tally) = (SolverSummary::default(), self.observations.tally);
        solver.iterations = self.observations.iterations + self.layout().steps;
        solver.cost = self.layout().cost;
        solver.receptions_used = (tally.used + self.tracks.used).min(tally.given);
        solver.receptions_rejected = tally.given - solver.receptions_used;
        solver.stop_reason = match solver.receptions_used {
            0 => StopReason::NoData,
            _ if self.observations.converged && !self.layout().is_cut_short => {
                StopReason::Converged
            }
            _ => StopReason::IterationLimit,
        };
        solver
    }
}

fn status(rival: Option<Point>) -> Status {
    if rival.is_some() {
        Status::Ambiguous
    } else {
        Status::Located
    }
}

fn antenna_delay(delay_m: Gaussian, stated_m: f64) -> AntennaDelay {
    AntennaDelay::new(
        (stated_m + delay_m.mean) / METRES_PER_NS,
        delay_m.variance.max(0.0).sqrt() / METRES_PER_NS,
    )
}
