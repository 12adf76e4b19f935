//! Follows moving nodes through the solution for the still ones.
//!
//! Each tag, and each body, is a [`Target`] with a small filter of its own. A tag that is short of
//! still peers also ranges to the moving nodes that are better placed than itself.

mod contact;
mod filter;
mod fresh_fix;
mod imm;
mod kalman;
mod pose;
mod review;
mod smoother;
mod standing;
mod swarm;
mod target;
mod update;

use std::{
    sync::{LazyLock, Mutex},
    thread,
};

use contact::{Peer, Sighted, sight};
use pose::Pose;
pub(crate) use smoother::SmoothedTracks;
use swarm::Swarm;
use target::{Tag, Target};

use crate::{
    model::Point,
    observations::{Measurement, Observations},
    params::{AMPLE_PEERS, SHORTEST_PATIENCE_S},
    site::Site,
    solution::Solution,
    tracks::{Lost, Track, Tracks},
};

/// Hops to still nodes, for a target that has no way to them.
const ADRIFT: u32 = u32::MAX;
/// A link is reported for this long after it was last heard, or for two of its periods.
const LISTED_S: f64 = 5.0 * SHORTEST_PATIENCE_S;
/// This many measurements take some milliseconds, which repays starting a thread.
const MANY_MEASUREMENTS: usize = 512;
const MOST_THREADS: usize = 4;
/// Asking for the number of cores reads several files, so it is done once.
static CORES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

/// All that tracking takes from the earlier stages.
#[derive(Clone, Copy)]
pub(crate) struct Setting<'a> {
    pub site: &'a Site,
    pub observations: &'a Observations,
    pub solution: &'a Solution,
}

impl Setting<'_> {
    /// Whether moving nodes range to each other, and too few still ones are placed to follow them by.
    fn is_swarm(&self, measurements: &[Measurement]) -> bool {
        let placed = (0..self.site.len())
            .filter(|&node| self.solution.place(node).is_some() && !self.site.is_mobile(node));
        placed.take(3).count() < self.site.network.dimensions
            && measurements
                .iter()
                .any(|m| self.site.is_mobile(m.peer.into()))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tracking {
    targets: Vec<Target>,
    /// By node number.
    target_of: Vec<Option<usize>>,
    /// By target: 0 if still peers alone fix it, and otherwise one more than its best moving peer.
    hops: Vec<u32>,
    swarm: Swarm,
}

impl Tracking {
    /// `measurements` come round by round.
    pub fn advance(&mut self, measurements: &[Measurement], setting: Setting) {
        if setting.is_swarm(measurements) {
            self.swarm.observe(measurements);
            self.swarm
                .lay_out(setting.site, setting.observations, setting.solution);
            return;
        }
        if !measurements.is_empty() {
            self.swarm.shape = None;
        }
        let is_apart =
            |m: &Measurement| m.ends().map(|end| setting.site.is_mobile(end)) == [true, false];
        if measurements.len() >= MANY_MEASUREMENTS && measurements.iter().all(is_apart) {
            return self.advance_apart(measurements, setting);
        }
        for round in measurements.chunk_by(|a, b| a.round == b.round) {
            self.advance_round(round, setting, |_, _, _, _| {});
        }
    }

    /// Targets whose peers are all still know nothing of each other, so threads can share them out.
    fn advance_apart(&mut self, measurements: &[Measurement], setting: Setting) {
        let Setting { site, solution, .. } = setting;
        let mut own: Vec<Vec<Measurement>> = Vec::new();
        for measurement in measurements {
            let target = self.target(measurement.node.into(), site);
            own.resize(self.targets.len(), Vec::new());
            own[target].push(*measurement);
        }
        let busy = own.iter().filter(|own| !own.is_empty()).count();
        let queue = Mutex::new(
            self.targets
                .iter_mut()
                .zip(&mut own)
                .filter(|(_, own)| !own.is_empty()),
        );
        let next = || queue.lock().ok()?.next();
        let work = || {
            let mut sighted: Vec<Sighted> = Vec::new();
            while let Some((target, measurements)) = next() {
                for round in measurements.chunk_by_mut(|a, b| a.round == b.round) {
                    round.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
                    sighted.clear();
                    sighted.extend(round.iter().map(|&m| sight(m, site, solution)));
                    target.advance(&sighted, site, solution);
                }
            }
        };
        thread::scope(|scope| {
            for _ in 1..busy.min(*CORES).min(MOST_THREADS) {
                // If none can be had, this thread does all the work.
                let _ = thread::Builder::new().spawn_scoped(scope, work);
            }
            work();
        });
        for (target, own) in own.iter().enumerate() {
            if let Some(last) = own.last() {
                self.hops[target] = self.count_hops(target, last.time_s);
            }
        }
    }

    /// `watch` sees each target that the round measures, before its update and after it. It is given
    /// the target's number, the times of its first and last measurement, and whether it is updated.
    fn advance_round(
        &mut self,
        round: &[Measurement],
        setting: Setting,
        mut watch: impl FnMut(usize, &Target, [f64; 2], bool),
    ) {
        let Setting { site, solution, .. } = setting;
        let mut own: Vec<(usize, Measurement)> = Vec::with_capacity(round.len());
        for measurement in round.iter().filter(|m| site.is_mobile(m.node.into())) {
            self.direct(measurement, site, &mut own);
        }
        own.sort_by(|a, b| {
            (self.hops[a.0], a.0)
                .cmp(&(self.hops[b.0], b.0))
                .then(a.1.time_s.total_cmp(&b.1.time_s))
        });
        let mut sighted = Vec::new();
        for measurements in own.chunk_by(|a, b| a.0 == b.0) {
            let target = measurements[0].0;
            sighted.clear();
            for &(_, measurement) in measurements {
                let (measurement, still) = sight(measurement, site, solution);
                let peer = still.or_else(|| self.moving_peer(target, &measurement, setting));
                sighted.push((measurement, peer));
            }
            let span_s = [0, measurements.len() - 1].map(|at| measurements[at].1.time_s);
            watch(target, &self.targets[target], span_s, false);
            self.targets[target].advance(&sighted, site, solution);
            self.hops[target] = self.count_hops(target, span_s[1]);
            watch(target, &self.targets[target], span_s, true);
        }
    }

    /// Hands a measurement to the targets that have a use for it. Its receptions count once.
    fn direct(
        &mut self,
        measurement: &Measurement,
        site: &Site,
        out: &mut Vec<(usize, Measurement)>,
    ) {
        let [node, peer] = measurement.ends();
        let own = self.target(node, site);
        if !site.is_mobile(peer) {
            out.push((own, *measurement));
            return;
        }
        let other = self.target(peer, site);
        let reverse = Measurement {
            node: measurement.peer,
            peer: measurement.node,
            ..*measurement
        };
        let mut both = [(own, *measurement), (other, reverse)];
        both.sort_by_key(|&(target, _)| self.targets[target].standing.still_peers);
        both[1].1.receptions = 0;
        let is_needy = |&(target, _): &(usize, Measurement)| {
            own != other && self.targets[target].standing.still_peers < AMPLE_PEERS
        };
        out.extend(both.into_iter().filter(is_needy));
    }

    fn target(&mut self, node: usize, site: &Site) -> usize {
        self.target_of.resize(site.len(), None);
        if let Some(target) = self.target_of[node] {
            return target;
        }
        let body = site.node(node).mount.map(|mount| mount.body);
        let on_body = |node| {
            let mount = site
                .node(node)
                .mount
                .filter(|mount| Some(mount.body) == body)?;
            Some(Tag {
                node,
                arm: mount.lever_arm,
            })
        };
        let tags = match body {
            Some(_) => (0..site.len()).filter_map(on_body).collect(),
            None => vec![Tag::alone(node)],
        };
        tags.iter()
            .for_each(|tag| self.target_of[tag.node] = Some(self.targets.len()));
        self.targets.push(Target::new(tags, body));
        self.hops.push(ADRIFT);
        self.targets.len() - 1
    }

    /// A moving peer counts only if it does not itself rest on this target.
    fn moving_peer(
        &self,
        target: usize,
        measurement: &Measurement,
        Setting { site, solution, .. }: Setting,
    ) -> Option<Peer> {
        let node = usize::from(measurement.peer);
        let other = self.target_of[node]
            .filter(|_| site.is_mobile(node))
            .filter(|&other| self.hops[other] == 0 || self.hops[other] < self.hops[target])?;
        let other = &self.targets[other];
        let (pose, is_stale) = other.reported_pose(measurement.time_s, false).ok()?;
        (!is_stale)
            .then(|| Peer::moving(&pose.antenna(other.arm(node), false), node, site, solution))
    }

    fn count_hops(&self, target: usize, time_s: f64) -> u32 {
        let own = &self.targets[target];
        let Ok(filter) = &own.filter else {
            return ADRIFT;
        };
        if own.standing.still_peers > filter.vertex.freedom() {
            return 0;
        }
        let current = own
            .contacts
            .iter()
            .filter(|contact| contact.series.is_current(time_s));
        let peers = current.filter_map(|contact| {
            self.target_of[contact.ends()[1]].filter(|_| contact.peer.is_some())
        });
        peers
            .map(|other| self.hops[other].saturating_add(1))
            .max()
            .unwrap_or(1)
    }

    /// The tracks at the newest round.
    pub fn tracks(&self, setting: Setting) -> Tracks {
        let Setting {
            site, observations, ..
        } = setting;
        let (now_s, mut tracks) = (observations.now_s, empty_tracks(site));
        let is_silent = |node: usize| observations.nodes[node].is_stale(now_s);
        tracks.used = self.swarm.used + self.targets.iter().map(|target| target.used).sum::<u64>();
        if let Some(shape) = &self.swarm.shape {
            for node in (0..site.len()).filter(|&node| site.is_mobile(node)) {
                tracks.nodes[node] = self
                    .swarm
                    .pose(node)
                    .map(|pose| Track::new(Ok(pose.antenna(Point::zeros(), is_silent(node)))));
            }
            tracks.links = self.swarm.links(site);
            tracks.swarm = Some(shape.clone());
            return tracks;
        }
        for target in self
            .targets
            .iter()
            .filter(|target| site.is_mobile(target.tags[0].node))
        {
            let reported =
                target.reported_pose(now_s, target.tags.iter().all(|tag| is_silent(tag.node)));
            add_track(&mut tracks, target, reported);
            for tag in &target.tags {
                if let (Some(track), Ok(filter)) = (&mut tracks.nodes[tag.node], &target.filter) {
                    track.clock = filter.clock(tag.node, observations.clock_s);
                }
            }
            let recent = target.contacts.iter().filter(|c| {
                now_s - c.series.latest.time_s < LISTED_S.max(2.0 * c.series.period_s())
            });
            tracks.links.extend(recent.map(|contact| contact.link()));
        }
        tracks
    }
}

fn empty_tracks(site: &Site) -> Tracks {
    Tracks {
        nodes: vec![None; site.len()],
        bodies: vec![None; site.network.bodies.len()],
        ..Tracks::default()
    }
}

/// Enters a target's tags and its body, given its pose and whether that is stale.
fn add_track(tracks: &mut Tracks, target: &Target, pose: Result<(Pose, bool), Lost>) {
    let track = |arm: Point| {
        Some(Track {
            has_weak_geometry: target.standing.has_weak_geometry,
            ..Track::new(pose.map(|(pose, is_stale)| pose.antenna(arm, is_stale)))
        })
    };
    for tag in &target.tags {
        tracks.nodes[tag.node] = track(tag.arm);
    }
    if let Some(body) = target.body {
        tracks.bodies[body] = track(Point::zeros());
    }
}
