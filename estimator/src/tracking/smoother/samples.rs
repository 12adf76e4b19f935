//! A smoothed track as samples, and the pose at any time between them.

use nalgebra::{Matrix4, Vector4};

use crate::{
    params::{MOST_COASTING_M, WALKER_AGILITY},
    tracking::pose::{Kinematics, Pose, wrapped},
    tracks::Lost,
};

/// The smoothed pose at one epoch. An hour of them is kept, so it is small.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub time_s: f64,
    place: Vector4<f64>,
    rates: Vector4<f32>,
    covariance: Matrix4<f32>,
    rival_gap: Option<nalgebra::Vector3<f32>>,
    agility: f32,
}

impl Sample {
    pub fn new(time_s: f64, pose: &Pose, agility: f64) -> Self {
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
pub(super) fn pose_at(samples: &[Sample], time_s: f64) -> Result<(Pose, bool), Lost> {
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
    if strayed > MOST_COASTING_M.powi(2) {
        return before.ok_or(Lost::Starting)?.pose().reported(true);
    }
    for axis in 0..4 {
        // An axis that is known has no variance, and does not stray.
        if pose.covariance[(axis, axis)] > 1e-8 {
            pose.covariance[(axis, axis)] += strayed;
        }
    }
    pose.reported(false)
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
