//! One tag, or one body with its tags: its contacts, its filter, and what it has learnt of its noise.

use super::{
    contact::{Contact, Peer, Sighted},
    filter::{Filter, LinkState},
    pose::{KinematicCovariance, Kinematics, Pose},
    standing::Standing,
    update::{Outcome, Sighting, update},
};
use crate::{
    graph::Vertex,
    model::{Height, Point},
    observations::Scheme,
    params::{
        BOARD_DELAY_SHARE, CALIBRATED_DELAY, DISTINCT_M, EVENT_MEMORY_S, FLAT_SIGMA_M,
        FOLLOWED_BIAS_SHARE, LAG_INFLATION, LEARNING_MEMORY, LEAST_DELAY_MISTAKE_M,
        LEAST_NLOS_SHARE, MOST_BODY_LINKS, MOST_COASTING_M, MOST_TAG_LINKS, MOST_TRACK_SIGMA_M,
        NLOS_PRIOR, TAG_BELOW_PLANE_M, TRACKING_EPOCH_S, TRACKING_NOISE_M, USUAL_NOISE_M,
    },
    site::Site,
    solution::Solution,
    stats::Gaussian,
    tracks::Lost,
};

/// What is learnt starts with the weight of this many measurements.
const FIRST_WEIGHT: f64 = 10.0;
/// A peer that is this much nearer than the farthest in the filter takes its place.
const NEARER_SHARE: f64 = 0.7;

#[derive(Clone, Copy, Debug)]
pub(super) struct Tag {
    pub node: usize,
    pub arm: Point,
}

impl Tag {
    /// A tag that is on no body.
    pub fn alone(node: usize) -> Self {
        let arm = Point::zeros();
        Self { node, arm }
    }
}

/// A running estimate, and the weight behind it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Learnt {
    pub value: f64,
    weight: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Target {
    pub tags: Vec<Tag>,
    pub body: Option<usize>,
    /// In order of their ends.
    pub contacts: Vec<Contact>,
    pub filter: Result<Filter, Lost>,
    pub standing: Standing,
    pub noise_m: Learnt,
    pub nlos_share: Learnt,
    /// The shared delay that the filter started from.
    started_delay_m: f64,
    pub used: u64,
}

impl Target {
    pub fn new(tags: Vec<Tag>, body: Option<usize>) -> Self {
        Self {
            tags,
            body,
            contacts: Vec::new(),
            filter: Err(Lost::Starting),
            standing: Standing::default(),
            noise_m: Learnt {
                value: USUAL_NOISE_M,
                weight: FIRST_WEIGHT,
            },
            nlos_share: Learnt {
                value: NLOS_PRIOR,
                weight: FIRST_WEIGHT,
            },
            started_delay_m: 0.0,
            used: 0,
        }
    }

    pub fn arm(&self, node: usize) -> Point {
        self.tags
            .iter()
            .find(|tag| tag.node == node)
            .map_or_else(Point::zeros, |tag| tag.arm)
    }

    pub fn contact(&self, ends: [usize; 2]) -> Result<usize, usize> {
        self.contacts.binary_search_by_key(&ends, Contact::ends)
    }

    /// What is known of the height of its origin, from that of any tag.
    fn vertex(&self, site: &Site, solution: &Solution) -> Vertex {
        let mut own = Vertex::default();
        if solution.is_flat {
            let below_m = if solution.walk.keyframes > 0 {
                solution.walk.centre.z
            } else {
                -TAG_BELOW_PLANE_M
            };
            own.height = Height::Near(Gaussian::new(below_m, FLAT_SIGMA_M * FLAT_SIGMA_M));
        }
        for tag in self
            .tags
            .iter()
            .filter(|_| solution.has_vertical || site.network.dimensions == 2)
        {
            let stated = solution.amendments.vertex(site, tag.node);
            own.fixed[2] = own.fixed[2].or(stated.fixed[2].map(|z| z - tag.arm.z));
            if let Height::Between(bounds) = stated.height {
                own.height = Height::Between(bounds.map(|z| z - tag.arm.z));
            }
        }
        if own.has_height() {
            own.height = Height::Unknown;
        }
        own
    }

    /// What the shared delay adds to a link of this tag, and the variance of its board's own part.
    pub fn delay_prior(node: usize, site: &Site, solution: &Solution) -> (Gaussian, f64) {
        let unknown = Gaussian::new(CALIBRATED_DELAY.mean_m, CALIBRATED_DELAY.sigma_m.powi(2));
        let shared =
            solution
                .shared_delay_m
                .or(site.network.antenna_delay_ns.is_none().then_some(unknown));
        match site.node(node).description.antenna_delay_ns {
            Some(_) => (shared.unwrap_or_default().scaled(0.5), 0.0),
            None => (
                shared.unwrap_or_default(),
                (0.5 * BOARD_DELAY_SHARE * site.network.link_bias_m).powi(2),
            ),
        }
    }

    /// Takes one round's measurements, in order of time.
    pub fn advance(&mut self, round: &[Sighted], site: &Site, solution: &Solution) {
        let mut rest = round;
        while let Some(&(first, _)) = rest.first() {
            let mut clock = None;
            let belongs = |(own, _): &&Sighted| {
                let key = (
                    own.node,
                    own.segment,
                    (own.scheme == Scheme::Blinked).then_some(own.clock_s),
                );
                own.time_s - first.time_s <= TRACKING_EPOCH_S
                    && (own.scheme == Scheme::Range || *clock.get_or_insert(key) == key)
            };
            let epoch;
            (epoch, rest) = rest.split_at(rest.iter().take_while(belongs).count().max(1));
            self.advance_epoch(epoch, site, solution);
        }
    }

    fn advance_epoch(&mut self, epoch: &[Sighted], site: &Site, solution: &Solution) {
        let time_s = epoch[epoch.len() - 1].0.time_s;
        for &(measurement, peer) in epoch {
            match self.contact(measurement.ends()) {
                Ok(at) => self.contacts[at].push(measurement, peer),
                Err(at) => self.contacts.insert(at, Contact::new(measurement, peer)),
            }
        }
        self.contacts
            .retain(|contact| time_s - contact.series.latest.time_s < 2.0 * EVENT_MEMORY_S);
        let vertex = self.vertex(site, solution);
        if self.is_outdated(epoch, &vertex, site, solution) {
            self.filter = Err(Lost::Starting);
        }
        if let Ok(filter) = &mut self.filter {
            filter.vertex = vertex;
            let used = self.absorb(epoch, time_s);
            if !self.review(vertex, site, solution, time_s) {
                self.used += used;
                return;
            }
        } else if !self.review(vertex, site, solution, time_s) {
            return;
        }
        // A new filter starts wide, so it takes the epoch that it was started from.
        self.started_delay_m = Self::delay_prior(self.tags[0].node, site, solution).0.mean;
        self.used += self.absorb(epoch, time_s);
    }

    /// Whether the filter rests on a layout that has since changed, or is too vague to go on from.
    fn is_outdated(
        &self,
        epoch: &[Sighted],
        vertex: &Vertex,
        site: &Site,
        solution: &Solution,
    ) -> bool {
        let Ok(filter) = &self.filter else {
            return false;
        };
        let delay_m = Self::delay_prior(self.tags[0].node, site, solution).0.mean;
        let has_moved = |(own, peer): &Sighted| match (filter.link(own.ends()), peer) {
            (Some(link), Some(peer)) => {
                !peer.is_moving && (link.peer - peer.point).norm() > DISTINCT_M
            }
            _ => false,
        };
        let dt_s = epoch[0].0.time_s - filter.time_s;
        let is_vague = || {
            self.pose(epoch[0].0.time_s)
                .is_ok_and(|pose| pose.sigma_m() > 2.0 * MOST_TRACK_SIGMA_M)
        };
        filter.vertex.fixed != vertex.fixed
            || (delay_m - self.started_delay_m).abs() > 0.5 * LEAST_DELAY_MISTAKE_M
            || epoch.iter().any(has_moved)
            || (epoch.len() <= vertex.freedom() && dt_s > TRACKING_EPOCH_S && is_vague())
    }

    /// Updates the filter. Returns the receptions used.
    fn absorb(&mut self, epoch: &[Sighted], time_s: f64) -> u64 {
        let most = if self.body.is_some() {
            MOST_BODY_LINKS
        } else {
            MOST_TAG_LINKS
        };
        let mut sightings = Vec::with_capacity(epoch.len());
        for &(mut measurement, peer) in epoch {
            let (Some(peer), Ok(at)) = (peer, self.contact(measurement.ends())) else {
                continue;
            };
            let (contact, arm) = (&self.contacts[at], self.arm(measurement.node.into()));
            let Ok(filter) = &mut self.filter else {
                return 0;
            };
            if let Some(link) = link_state(filter, contact, &peer, most) {
                measurement.variance += peer.jitter as f32;
                let nlos = contact.nlos_prior(time_s, self.nlos_share.value.max(LEAST_NLOS_SHARE));
                sightings.push(Sighting {
                    measurement,
                    contact: at,
                    peer: peer.point,
                    arm,
                    link,
                    nlos,
                });
            }
        }
        let (Ok(filter), false) = (&mut self.filter, sightings.is_empty()) else {
            return 0;
        };
        filter.predict(time_s);
        let Some(outcome) = update(filter, &sightings, self.noise_m.value) else {
            self.filter = Err(Lost::NothingFits);
            return 0;
        };
        self.standing.note_prediction(outcome.prior_sigma_m);
        self.learn(&sightings, &outcome, time_s);
        let used = sightings
            .iter()
            .zip(&outcome.verdicts)
            .filter(|(_, verdict)| verdict.is_used());
        used.map(|(sighting, _)| u64::from(sighting.measurement.receptions))
            .sum()
    }

    /// Learns the noise by Fisher scoring, and the share of NLOS as the mean of its posteriors.
    fn learn(&mut self, sightings: &[Sighting], outcome: &Outcome, time_s: f64) {
        let noise = &mut self.noise_m;
        noise.weight = (noise.weight + outcome.score.information).min(LEARNING_MEMORY);
        noise.value *= (0.5 * outcome.score.gradient / noise.weight)
            .clamp(-0.2, 0.2)
            .exp();
        noise.value = noise.value.clamp(TRACKING_NOISE_M[0], TRACKING_NOISE_M[1]);
        for (sighting, verdict) in sightings.iter().zip(&outcome.verdicts) {
            let share = &mut self.nlos_share;
            share.weight = (share.weight + 1.0).min(LEARNING_MEMORY);
            share.value = (share.value + (verdict.nlos - share.value) / share.weight).min(0.5);
            self.contacts[sighting.contact].note(*verdict, time_s);
        }
    }

    pub fn kinematics(&self, time_s: f64) -> Result<(Kinematics, KinematicCovariance), Lost> {
        let (mean, mut covariance) = self
            .filter
            .as_ref()
            .map_err(|lost| *lost)?
            .kinematics(time_s);
        covariance *= LAG_INFLATION;
        let mut of_point = covariance.fixed_view_mut::<3, 3>(0, 0);
        of_point += self.standing.doubt;
        if (mean.sum() + covariance.sum()).is_finite() {
            Ok((mean, covariance))
        } else {
            Err(Lost::NothingFits)
        }
    }

    pub fn pose(&self, time_s: f64) -> Result<Pose, Lost> {
        let (mean, covariance) = self.kinematics(time_s)?;
        let point = mean.fixed_rows::<3>(0).into();
        Ok(Pose {
            mean,
            covariance: covariance.fixed_view::<4, 4>(0, 0).into(),
            rival_gap: self.standing.rival_gap(point),
        })
    }

    /// The pose at `time_s`, or the last one known and `true` if it is stale.
    pub fn reported_pose(&self, time_s: f64, is_silent: bool) -> Result<(Pose, bool), Lost> {
        let now = self.pose(time_s)?;
        if is_silent || now.sigma_m() > MOST_COASTING_M {
            let last = self.pose(self.filter.as_ref().map_or(time_s, |filter| filter.time_s))?;
            if is_silent || now.sigma_m() > last.sigma_m() + MOST_COASTING_M {
                return last.reported(true);
            }
        }
        now.reported(false)
    }
}

/// The link's state in the filter, which holds at most `most` links.
fn link_state(
    filter: &mut Filter,
    contact: &Contact,
    peer: &Peer,
    most: usize,
) -> Option<LinkState> {
    let (ends, time_s) = (contact.ends(), contact.series.latest.time_s);
    let mut state = LinkState {
        ends,
        at: 0,
        varying_at: None,
        prior: Gaussian::new(
            peer.bias_m.mean,
            peer.bias_m.variance - peer.varying_variance,
        ),
        varying_variance: FOLLOWED_BIAS_SHARE * peer.varying_variance,
        peer: peer.point,
        used_s: time_s,
    };
    if let Some(link) = filter.links.iter_mut().find(|link| link.ends == ends) {
        // What was learnt of the bias held the error of the peer's earlier position.
        let shift = if peer.is_moving {
            0.0
        } else {
            (link.peer - peer.point).norm_squared()
        };
        let added = shift + (state.prior.variance - link.prior.variance).max(0.0);
        *link = LinkState {
            at: link.at,
            varying_at: link.varying_at,
            ..state
        };
        for model in filter.imm.models.iter_mut().filter(|_| added > 0.0) {
            model.add_covariance(link.at, link.at, added);
        }
        return Some(*link);
    }
    let varying = Gaussian::new(0.0, state.varying_variance);
    let slot = if filter.links.len() < most {
        state.at = filter.imm.push(state.prior);
        filter.links.push(state);
        filter.links.len() - 1
    } else {
        let slot = link_to_drop(filter, &state, contact.series.period_s())?;
        (state.at, state.varying_at) = (filter.links[slot].at, filter.links[slot].varying_at);
        filter.imm.reset(state.at, state.prior);
        slot
    };
    match state.varying_at {
        Some(at) => filter.imm.reset(at, varying),
        None => state.varying_at = (varying.variance > 0.0).then(|| filter.imm.push(varying)),
    }
    filter.links[slot] = state;
    Some(state)
}

/// The link that makes room for a `new` one: one that has fallen silent, or is much longer.
fn link_to_drop(filter: &Filter, new: &LinkState, period_s: f64) -> Option<usize> {
    let (here, links) = (filter.point(), &filter.links);
    let idle_s = |link: &LinkState| new.used_s - link.used_s;
    let length_m = |link: &LinkState| {
        if idle_s(link) > 3.0 * period_s.max(TRACKING_EPOCH_S) {
            f64::MAX
        } else {
            (link.peer - here).norm()
        }
    };
    let longest = (0..links.len())
        .filter(|&at| idle_s(&links[at]) > 0.5 * period_s.min(TRACKING_EPOCH_S) + 1e-9)
        .max_by(|&a, &b| length_m(&links[a]).total_cmp(&length_m(&links[b])))?;
    let is_too_long = length_m(new) > NEARER_SHARE * length_m(&links[longest]);
    (!is_too_long).then_some(longest)
}
