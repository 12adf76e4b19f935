//! Whole tracks, by a two-filter smoother: the tracker runs once forwards and once backwards in
//! time, and at each epoch the forward estimate is fused with the backward prediction.
//!
//! So a manoeuvre or a blocked link is seen from both sides, and where the two passes contradict
//! each other the track says so.

mod fusion;
mod samples;

use fusion::{Partial, fuse_passes};
use samples::{Sample, pose_at};

use super::{
    Setting, Tracking, add_track, empty_tracks,
    target::{Tag, Target},
};
use crate::{
    groups::Groups,
    model::{Kernel, Loss, Ray},
    observations::{Measurement, Scheme},
    params::{LONE_LEVERAGE, NLOS_PRIOR, TRACKING_EPOCH_S, USUAL_NOISE_M, WALKER_AGILITY},
    site::Site,
    stats::median,
    tracks::Tracks,
};

/// A tracker at the end of one pass, and what it estimated of each of its targets on the way.
type Pass = (Tracking, Vec<Vec<Partial>>);

#[derive(Clone, Debug, Default)]
pub(crate) struct SmoothedTracks {
    /// Each with nothing but its tags, and its samples in order of time.
    targets: Vec<(Target, Vec<Sample>)>,
}

impl SmoothedTracks {
    /// Also returns the tracks at the newest round, as the forward pass leaves them.
    pub fn new(measurements: &[Measurement], setting: Setting) -> (Self, Tracks) {
        if setting.is_swarm(measurements) {
            return Self::of_swarm(measurements, setting);
        }
        let (mut smoothed, mut newest) = (Self::default(), Tracking::default());
        for group in independent_groups(measurements, setting.site) {
            let mut own: Vec<Measurement> = group
                .into_iter()
                .map(|at| measurements[at as usize])
                .collect();
            let (tracking, mut tracks) = smooth_group(&own, setting);
            if is_sparse(&own) {
                reweight(&mut own, &tracking, &tracks, setting);
                tracks = smooth_group(&own, setting).1;
            }
            smoothed.targets.extend(tracks);
            newest.targets.extend(tracking.targets);
        }
        (smoothed, newest.tracks(setting))
    }

    /// Each round's shape stands alone, since the axes are chosen anew for each.
    fn of_swarm(measurements: &[Measurement], setting: Setting) -> (Self, Tracks) {
        let (mut tracking, site) = (Tracking::default(), setting.site);
        let lone = |node| (Target::new(vec![Tag::alone(node)], None), Vec::new());
        let mut targets: Vec<(Target, Vec<Sample>)> = (0..site.len())
            .filter(|&node| site.is_mobile(node))
            .map(lone)
            .collect();
        for round in measurements.chunk_by(|a, b| a.round == b.round) {
            tracking.swarm.observe(round);
            tracking
                .swarm
                .lay_out(site, setting.observations, setting.solution);
            let time_s = round.iter().map(|m| m.time_s).fold(f64::MIN, f64::max);
            for (target, samples) in &mut targets {
                samples.extend(
                    tracking
                        .swarm
                        .pose(target.tags[0].node)
                        .map(|pose| Sample::new(time_s, &pose, WALKER_AGILITY)),
                );
            }
        }
        (Self { targets }, tracking.tracks(setting))
    }

    pub fn at(&self, site: &Site, time_s: f64) -> Tracks {
        let mut tracks = empty_tracks(site);
        for (target, samples) in &self.targets {
            add_track(&mut tracks, target, pose_at(samples, time_s));
        }
        tracks
    }
}

/// The forward pass's tracker, and each of its targets' samples.
fn smooth_group(
    measurements: &[Measurement],
    setting: Setting,
) -> (Tracking, Vec<(Target, Vec<Sample>)>) {
    let run_backward = || backward_pass(measurements, setting);
    let ((tracking, forward), (reversed, mut backward)) = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().spawn_scoped(scope, run_backward);
        let forward = forward_pass(measurements, setting);
        let joined = thread.ok().and_then(|thread| thread.join().ok());
        (forward, joined.unwrap_or_else(run_backward))
    });
    let mut tracks = Vec::new();
    for (target, forward) in tracking.targets.iter().zip(forward) {
        let twin = reversed.target_of[target.tags[0].node];
        let backward = twin
            .map(|twin| std::mem::take(&mut backward[twin]))
            .unwrap_or_default();
        tracks.push((
            Target::new(target.tags.clone(), target.body),
            fuse_passes(forward, backward),
        ));
    }
    (tracking, tracks)
}

/// Whether ranges mostly come alone, so that a filter cannot check them by each other.
fn is_sparse(measurements: &[Measurement]) -> bool {
    let span_s = measurements[measurements.len() - 1].time_s - measurements[0].time_s;
    let epochs = measurements
        .chunk_by(|a, b| a.round == b.round)
        .count()
        .min((span_s / TRACKING_EPOCH_S) as usize);
    2 * measurements.len() < 3 * epochs
}

/// One step of iteratively reweighted least squares: a range that is off the smoothed track gets the
/// variance that the NLOS loss gives it.
fn reweight(
    measurements: &mut [Measurement],
    tracking: &Tracking,
    tracks: &[(Target, Vec<Sample>)],
    Setting { site, solution, .. }: Setting,
) {
    let residual_m = |measurement: &Measurement| {
        let ([node, peer], is_range) = (measurement.ends(), measurement.scheme == Scheme::Range);
        let (target, samples) = &tracks[tracking.target_of[node].filter(|_| is_range)?];
        let antenna = pose_at(samples, measurement.time_s)
            .ok()?
            .0
            .antenna(target.arm(node), false);
        let distance_m = Ray::between(antenna.point, solution.place(peer)?.point).distance_m;
        Some(measurement.value_m - site.stated_link_delay_m([node, peer]) - distance_m)
    };
    let residuals_m: Vec<Option<f64>> = measurements.iter().map(residual_m).collect();
    // The median holds the delay. Short ranges are never NLOS, so they give the scale.
    let centre_m = median(residuals_m.iter().flatten().copied()).unwrap_or(0.0);
    let short_m = residuals_m
        .iter()
        .flatten()
        .filter(|&&m| m <= centre_m)
        .map(|m| centre_m - m);
    let loss = Loss::new(
        (1.48 * median(short_m).unwrap_or(0.0)).hypot(USUAL_NOISE_M),
        NLOS_PRIOR,
    );
    for (measurement, residual_m) in measurements.iter_mut().zip(residuals_m) {
        let excess_m = residual_m.map_or(0.0, |m| m - centre_m) / (1.0 - LONE_LEVERAGE);
        measurement.variance +=
            (loss.at(excess_m, Kernel::EXACT).nlos * excess_m * excess_m) as f32;
    }
}

/// The numbers of the measurements of each set of nodes that links or a body join.
fn independent_groups(measurements: &[Measurement], site: &Site) -> Vec<Vec<u32>> {
    let mut joined = Groups::new(site.len() + site.network.bodies.len());
    for node in 0..site.len() {
        if let Some(mount) = site.node(node).mount {
            joined.join(node, site.len() + mount.body);
        }
    }
    for [node, peer] in measurements
        .iter()
        .map(Measurement::ends)
        .filter(|ends| site.is_mobile(ends[1]))
    {
        joined.join(node, peer);
    }
    let mut groups = vec![Vec::new(); site.len() + site.network.bodies.len()];
    for (at, measurement) in measurements.iter().enumerate() {
        groups[joined.root(measurement.node.into())].push(at as u32);
    }
    groups.retain(|group| !group.is_empty());
    groups
}

/// Keeps each target's estimate after each round, at the time of its last measurement.
fn forward_pass(measurements: &[Measurement], setting: Setting) -> Pass {
    let (mut tracking, mut partials) = Pass::default();
    for round in measurements.chunk_by(|a, b| a.round == b.round) {
        tracking.advance_round(round, setting, |number, target, [_, time_s], is_after| {
            partials.resize(partials.len().max(number + 1), Vec::new());
            if is_after {
                let own = &mut partials[number];
                let partial = Partial::forward(target, round[0].round, time_s, own.last());
                own.extend(partial);
            }
        });
    }
    partials.resize(tracking.targets.len(), Vec::new());
    (tracking, partials)
}

/// Runs the tracker with time mirrored, and keeps its predictions for those same instants.
fn backward_pass(measurements: &[Measurement], setting: Setting) -> Pass {
    let ((mut tracking, mut partials), mut mirrored) = (Pass::default(), Vec::new());
    for round in measurements.chunk_by(|a, b| a.round == b.round).rev() {
        mirrored.clear();
        mirrored.extend(round.iter().map(|m| Measurement {
            time_s: -m.time_s,
            clock_s: -m.clock_s,
            ..*m
        }));
        let round = round[0].round;
        tracking.advance_round(
            &mirrored,
            setting,
            |number, target, [time_s, _], is_after| {
                partials.resize(partials.len().max(number + 1), Vec::new());
                let own = &mut partials[number];
                if !is_after {
                    own.extend(Partial::backward(target, round, time_s));
                } else if let Some(last) = own.last_mut().filter(|last| last.round == round) {
                    last.updated = target.pose(time_s).ok().map(|pose| pose.point().cast());
                }
            },
        );
    }
    partials.resize(tracking.targets.len(), Vec::new());
    (tracking, partials)
}
