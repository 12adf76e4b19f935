//! Fuses the forward pass's estimates with the backward pass's predictions.

use nalgebra::{Matrix3, Matrix4};

use super::samples::Sample;
use crate::{
    model::{Height, Point, is_distinct},
    params::{LAG_INFLATION, ROUGH_PREDICTION_M},
    tracking::{
        pose::{KinematicCovariance, Kinematics, Pose, wrapped},
        target::Target,
    },
};

/// A prediction with this many times a fix's sigma would carry 1 % of the weight.
const ROUGHER_TIMES: f64 = 10.0;
/// What the biases add to a covariance changes only with the geometry, and is dear to work out.
const LASTING_REFRESH_S: f64 = 0.5;

/// One pass's estimate at one epoch.
#[derive(Clone, Copy, Debug)]
pub(super) struct Partial {
    pub round: u32,
    time_s: f64,
    mean: Kinematics,
    covariance: KinematicCovariance,
    /// The part of the covariance that the other pass shares, since it meets the same biases.
    lasting: Matrix4<f32>,
    /// When that was worked out.
    lasting_s: f64,
    /// The part that its reviews added.
    doubt: Matrix3<f32>,
    rival_gap: Option<Point>,
    /// Of the backward pass, where the round's own measurements then put it.
    pub updated: Option<nalgebra::Vector3<f32>>,
    is_verified: bool,
    has_height_prior: bool,
    agility: f64,
}

impl Partial {
    /// The estimate after a round. `last` is that after the round before.
    pub fn forward(target: &Target, round: u32, time_s: f64, last: Option<&Self>) -> Option<Self> {
        let (mut own, filter) = (
            Self::of(target, round, time_s, 1.0)?,
            target.filter.as_ref().ok()?,
        );
        (own.lasting, own.lasting_s) = match last {
            Some(last) if time_s - last.lasting_s < LASTING_REFRESH_S => {
                (last.lasting, last.lasting_s)
            }
            _ => (filter.lasting_covariance().cast(), time_s),
        };
        Some(own)
    }

    /// The prediction before a round, by a filter whose time runs backwards.
    pub fn backward(target: &Target, round: u32, time_s: f64) -> Option<Self> {
        Self::of(target, round, time_s, -1.0)
    }

    fn of(target: &Target, round: u32, time_s: f64, sign: f64) -> Option<Self> {
        let (filter, (mut mean, mut covariance)) = (
            target.filter.as_ref().ok()?,
            target.kinematics(time_s).ok()?,
        );
        mean.fixed_rows_mut::<4>(4).scale_mut(sign);
        covariance.fixed_view_mut::<4, 4>(0, 4).scale_mut(sign);
        covariance.fixed_view_mut::<4, 4>(4, 0).scale_mut(sign);
        Some(Self {
            round,
            time_s: sign * time_s,
            lasting: Matrix4::zeros(),
            lasting_s: f64::MIN,
            rival_gap: target.standing.rival_gap(mean.fixed_rows::<3>(0).into()),
            updated: None,
            doubt: target.standing.doubt.cast(),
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

    fn sample(&self) -> Sample {
        Sample::new(self.time_s, &self.pose(), self.agility)
    }

    fn is_sure(&self) -> bool {
        self.is_verified && self.rival_gap.is_none()
    }
}

pub(super) fn fuse_passes(forward: Vec<Partial>, mut backward: Vec<Partial>) -> Vec<Sample> {
    let mut samples = Vec::with_capacity(forward.len());
    for own in &forward {
        while let Some(alone) = backward.pop_if(|other| other.round < own.round) {
            samples.push(alone.sample());
        }
        samples.push(match backward.pop_if(|other| other.round == own.round) {
            Some(other) => Sample::new(
                own.time_s,
                &fuse(own, &other),
                own.agility.max(other.agility),
            ),
            None => own.sample(),
        });
    }
    samples.extend(backward.iter().rev().map(Partial::sample));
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
    let mut own = forward.pose();
    let is_confirmed = backward.updated.is_some_and(|point| {
        let covariance = 2.0 * own.covariance.fixed_view::<3, 3>(0, 0);
        !is_distinct(point.cast() - own.mean.fixed_rows::<3>(0), &covariance)
    });
    let is_mirrored = |rival: Point| (point_gap + rival).norm() < point_gap.norm();
    if backward.rival_gap.is_some_and(is_mirrored) {
        return own;
    }
    // A rough prediction adds nothing to a fix that is confirmed, and knows little of the velocity.
    if is_confirmed
        && own.rival_gap.is_none()
        && backward.pose().sigma_m() > (ROUGHER_TIMES * own.sigma_m()).max(2.0 * ROUGH_PREDICTION_M)
    {
        return own;
    }
    let Some(factor) = sum
        .cholesky()
        .filter(|_| !is_distinct(point_gap, &of_points))
    else {
        // The passes contradict each other.
        if is_confirmed || forward.is_sure() && !backward.is_sure() {
            return own;
        } else if backward.is_sure() && !forward.is_sure() {
            return backward.pose();
        }
        if forward.has_height_prior && !is_distinct(Point::new(gap[0], gap[1], 0.0), &of_points) {
            own.covariance[(2, 2)] += 0.5 * gap[2] * gap[2];
        } else {
            own.rival_gap = Some(point_gap);
        }
        return own;
    };
    let gain = factor.solve(&forward.covariance).transpose();
    let fused: Matrix4<f64> = (gain * backward.covariance).fixed_view::<4, 4>(0, 0).into();
    // Fusing halves the errors that both passes share, so that half is put back. Their lags cancel.
    let mut covariance =
        0.5 * (fused + fused.transpose()) / LAG_INFLATION + 0.5 * forward.lasting.cast();
    // What the reviews doubt of one pass's fix, they doubt of the other's for the same reason.
    let doubts = [forward.doubt, backward.doubt];
    let shared = doubts[usize::from(doubts[1].trace() < doubts[0].trace())];
    covariance += shared.cast().fixed_resize::<4, 4>(0.0);
    let is_settled =
        |rival: &Point| backward.is_sure() && is_distinct(rival - point_gap, &of_points);
    Pose {
        mean: forward.mean + gain * gap,
        covariance,
        rival_gap: forward.rival_gap.filter(|rival| !is_settled(rival)),
    }
}
