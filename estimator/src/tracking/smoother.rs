//! Whole tracks, by a two-filter smoother: the tracker runs once forwards and once backwards in
//! time, and at each epoch the forward estimate is fused with the backward prediction.
//!
//! So a manoeuvre or a blocked link is seen from both sides, and where the two passes contradict
//! each other the track says so.

use nalgebra::{Matrix3, Matrix4, Vector4};

use super::{
    Setting, Tracking, add_track, empty_tracks,
    pose::{KinematicCovariance, Kinematics, Pose, wrapped},
    target::{Tag, Target},
};
use crate::{
    groups::Groups,
    model::{Height, Kernel, Loss, Point, Ray, is_distinct},
    observations::{Measurement, Scheme},
    params::{
        MOST_COASTING_M, MOST_TRACK_SIGMA_M, NLOS_PRIOR, TRACKING_EPOCH_S, USUAL_NOISE_M,
        WALKER_AGILITY,
    },
    site::Site,
    stats::median,
    tracks::{Lost, Tracks},
};

/// One pass's estimate at one epoch.
#[derive(Clone, Copy, Debug)]
struct Partial {
    round: u32,
    time_s: f64,
    mean: Kinematics,
    covariance: KinematicCovariance,
    /// The part of the covariance that the other pass shares, since it meets the same biases.
    lasting: Matrix4<f32>,
    rival_gap: Option<Point>,
    is_verified: bool,
    has_height_prior: bool,
    agility: f64,
}

/// The smoothed pose at one epoch. An hour of them is kept, so it is small.
#[derive(Clone, Copy, Debug)]
struct Sample {
    time_s: f64,
    place: Vector4<f64>,
    rates: Vector4<f32>,
    covariance: Matrix4<f32>,
    rival_gap: Option<nalgebra::Vector3<f32>>,
    agility: f32,
}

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
        let lone = |node| {
            (
                Target::new(
                    vec![Tag {
                        node,
                        arm: Point::zeros(),
                    }],
                    None,
                ),
                Vec::new(),
            )
        };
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
            add_track(&mut tracks, target, pose_at(samples, time_s), false);
        }
        tracks
    }
}

/// The forward pass's tracker, and each of its targets' samples.
fn smooth_group(
    measurements: &[Measurement],
    setting: Setting,
) -> (Tracking, Vec<(Target, Vec<Sample>)>) {
    let ((tracking, forward), (reversed, mut backward)) = std::thread::scope(|scope| {
        let thread =
            std::thread::Builder::new().spawn_scoped(scope, || pass(measurements, setting, true));
        let (forward, backward) = (
            pass(measurements, setting, false),
            thread.ok().and_then(|thread| thread.join().ok()),
        );
        (
            forward,
            backward.unwrap_or_else(|| pass(measurements, setting, true)),
        )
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
        let excess_m = residual_m.map_or(0.0, |m| m - centre_m);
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

/// Runs the tracker one way. For each target it keeps the forward estimates after each round, or
/// the backward ones before it, at the time of the round's last measurement.
fn pass(
    measurements: &[Measurement],
    setting: Setting,
    is_backward: bool,
) -> (Tracking, Vec<Vec<Partial>>) {
    let (mut tracking, mut partials, mut mirrored) =
        (Tracking::default(), Vec::<Vec<Partial>>::new(), Vec::new());
    let mut rounds = measurements.chunk_by(|a, b| a.round == b.round);
    while let Some(mut round) = if is_backward {
        rounds.next_back()
    } else {
        rounds.next()
    } {
        if is_backward {
            mirrored.clear();
            mirrored.extend(round.iter().map(|m| Measurement {
                time_s: -m.time_s,
                clock_s: -m.clock_s,
                ..*m
            }));
            round = &mirrored;
        }
        tracking.advance_round(round, setting, |number, target, span_s, is_after| {
            partials.resize(partials.len().max(number + 1), Vec::new());
            if is_after != is_backward {
                partials[number].extend(Partial::of(
                    target,
                    round[0].round,
                    span_s[usize::from(is_after)],
                    is_backward,
                ));
            }
        });
    }
    partials.resize(tracking.targets.len(), Vec::new());
    (tracking, partials)
}

impl Partial {
    fn of(target: &Target, round: u32, time_s: f64, is_backward: bool) -> Option<Self> {
        let (filter, (mut mean, mut covariance)) = (
            target.filter.as_ref().ok()?,
            target.kinematics(time_s).ok()?,
        );
        let sign = if is_backward { -1.0 } else { 1.0 };
        mean.fixed_rows_mut::<4>(4).scale_mut(sign);
        covariance.fixed_view_mut::<4, 4>(0, 4).scale_mut(sign);
        covariance.fixed_view_mut::<4, 4>(4, 0).scale_mut(sign);
        Some(Self {
            round,
            time_s: sign * time_s,
            lasting: if is_backward {
                Matrix4::zeros()
            } else {
                filter.lasting_covariance().cast()
            },
            rival_gap: target.standing.rival_gap(mean.fixed_rows::<3>(0).into()),
            is_verified: target.standing.is_verified(time_s),
            has_height_prior: filter.vertex.height != Height::Unknown,
            agility: filter.agility(),
            mean,
            covariance,
        })
    }

    fn pose(&self) -> Pose {
        Pose {
            mean: self.mean,
            covariance: self.covariance.fixed_view::<4, 4>(0, 0).into(),
            rival_gap: self.rival_gap,
        }
    }

    fn is_sure(&self) -> bool {
        self.is_verified && self.rival_gap.is_none()
    }
}

fn fuse_passes(forward: Vec<Partial>, mut backward: Vec<Partial>) -> Vec<Sample> {
    let mut samples = Vec::with_capacity(forward.len());
    for own in &forward {
        while let Some(alone) = backward.pop_if(|other| other.round < own.round) {
            samples.push(Sample::new(alone.time_s, &alone.pose(), alone.agility));
        }
        samples.push(match backward.pop_if(|other| other.round == own.round) {
            Some(other) => Sample::new(
                own.time_s,
                &fuse(own, &other),
                own.agility.max(other.agility),
            ),
            None => Sample::new(own.time_s, &own.pose(), own.agility),
        });
    }
    samples.extend(
        backward
            .iter()
            .rev()
            .map(|alone| Sample::new(alone.time_s, &alone.pose(), alone.agility)),
    );
    samples.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
    samples
}

fn fuse(forward: &Partial, backward: &Partial) -> Pose {
    let mut gap = backward.mean - forward.mean;
    gap[3] = wrapped(gap[3]);
    let sum = forward.covariance + backward.covariance + KinematicCovariance::identity() * 1e-9;
    let (point_gap, of_points): (Point, Matrix3<f64>) = (
        gap.fixed_rows::<3>(0).into(),
        sum.fixed_view::<3, 3>(0, 0).into(),
    );
    let Some(factor) = sum
        .cholesky()
        .filter(|_| !is_distinct(point_gap, &of_points))
    else {
        return match (forward.is_sure(), backward.is_sure()) {
            (true, false) => forward.pose(),
            (false, true) => backward.pose(),
            _ if forward.has_height_prior
                && !is_distinct(Point::new(gap[0], gap[1], 0.0), &of_points) =>
            {
                let mut pose = forward.pose();
                pose.covariance[(2, 2)] += 0.5 * gap[2] * gap[2];
                pose
            }
            _ => Pose {
                rival_gap: Some(point_gap),
                ..forward.pose()
            },
        };
    };
    let gain = factor.solve(&forward.covariance).transpose();
    let fused: Matrix4<f64> = (gain * backward.covariance).fixed_view::<4, 4>(0, 0).into();
    // Fusing halves the error that both passes share, so that half is put back.
    let covariance = 0.5 * (fused + fused.transpose()) + 0.5 * forward.lasting.cast();
    let is_settled =
        |rival: &Point| backward.is_sure() && is_distinct(rival - point_gap, &of_points);
    Pose {
        mean: forward.mean + gain * gap,
        covariance,
        rival_gap: forward.rival_gap.filter(|rival| !is_settled(rival)),
    }
}

impl Sample {
    fn new(time_s: f64, pose: &Pose, agility: f64) -> Self {
        Self {
            time_s,
            place: pose.mean.fixed_rows::<4>(0).into(),
            rates: pose.mean.fixed_rows::<4>(4).into_owned().cast(),
            covariance: pose.covariance.cast(),
            rival_gap: pose.rival_gap.map(|gap| gap.cast()),
            agility: agility as f32,
        }
    }

    fn pose(&self) -> Pose {
        let mean = Kinematics::from_iterator(
            self.place
                .iter()
                .copied()
                .chain(self.rates.iter().map(|&rate| rate.into())),
        );
        Pose {
            mean,
            covariance: self.covariance.cast(),
            rival_gap: self.rival_gap.map(|gap| gap.cast()),
        }
    }
}

/// The pose at `time_s`, and whether it is only the last one known.
fn pose_at(samples: &[Sample], time_s: f64) -> Result<(Pose, bool), Lost> {
    let next = samples.partition_point(|sample| sample.time_s <= time_s);
    let (before, after) = (
        next.checked_sub(1).map(|at| &samples[at]),
        samples.get(next),
    );
    let nearest = before.or(after).ok_or(Lost::Starting)?;
    let (mut pose, strayed) = match before.zip(after) {
        Some((before, after)) => between(before, after, time_s),
        None => beyond(nearest, time_s),
    };
    let is_stale = strayed > MOST_COASTING_M.powi(2);
    for axis in (0..4)
        .filter(|&axis| pose.covariance[(axis, axis)] > 1e-8)
        .collect::<Vec<_>>()
    {
        pose.covariance[(axis, axis)] += strayed;
    }
    pose = if is_stale {
        before.ok_or(Lost::Starting)?.pose()
    } else {
        pose
    };
    if pose.sigma_m() > MOST_TRACK_SIGMA_M {
        Err(Lost::TooUncertain(pose.sigma_m()))
    } else {
        Ok((pose, is_stale))
    }
}

/// By cubic Hermite interpolation, with the variance of the motion model's bridge on each axis.
fn between(before: &Sample, after: &Sample, time_s: f64) -> (Pose, f64) {
    let (a, b, span_s) = (before.pose(), after.pose(), after.time_s - before.time_s);
    let (s, mut step) = (
        (time_s - before.time_s) / span_s,
        after.place - before.place,
    );
    step[3] = wrapped(step[3]);
    let mut pose = if s < 0.5 { a } else { b };
    let rates = (1.0 - s) * a.mean.fixed_rows::<4>(4) - s * b.mean.fixed_rows::<4>(4);
    let place = before.place + s * s * (3.0 - 2.0 * s) * step + s * (1.0 - s) * span_s * rates;
    pose.mean.fixed_rows_mut::<4>(0).copy_from(&place);
    pose.covariance = (1.0 - s) * a.covariance + s * b.covariance;
    let agility = f64::from(before.agility.max(after.agility));
    (
        pose,
        (agility * s * (1.0 - s)).powi(2) * span_s.powi(3) / 3.0,
    )
}

fn beyond(sample: &Sample, time_s: f64) -> (Pose, f64) {
    let (mut pose, dt_s) = (sample.pose(), time_s - sample.time_s);
    pose.mean
        .fixed_rows_mut::<4>(0)
        .copy_from(&(sample.place + dt_s * sample.rates.cast()));
    let agility = f64::from(sample.agility).max(WALKER_AGILITY);
    (pose, agility * agility * dt_s * dt_s * (dt_s.abs() + 0.2))
}
