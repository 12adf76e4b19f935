//! Where a tag or a body is at one instant, and how it moves.

use std::f64::consts::{PI, TAU};

use nalgebra::{Matrix3, Matrix3x4, Matrix4, SMatrix, SVector, Vector4};

use crate::{
    model::{Point, turned},
    params::MOST_TRACK_SIGMA_M,
    tracks::{Lost, TrackFix},
};

/// x, y, z and the heading, then their rates.
pub(super) type Kinematics = SVector<f64, 8>;
pub(super) type KinematicCovariance = SMatrix<f64, 8, 8>;

#[derive(Clone, Copy, Debug)]
pub(super) struct Pose {
    pub mean: Kinematics,
    /// Of the position and the heading.
    pub covariance: Matrix4<f64>,
    /// From here to a distinct position that fits about as well.
    pub rival_gap: Option<Point>,
}

impl Pose {
    pub fn point(&self) -> Point {
        self.mean.fixed_rows::<3>(0).into()
    }

    pub fn point_covariance(&self) -> Matrix3<f64> {
        self.covariance.fixed_view::<3, 3>(0, 0).into()
    }

    pub fn sigma_m(&self) -> f64 {
        self.point_covariance().trace().sqrt()
    }

    /// Withholds a pose that is too uncertain.
    pub fn reported(self, is_stale: bool) -> Result<(Pose, bool), Lost> {
        if self.sigma_m() > MOST_TRACK_SIGMA_M {
            return Err(Lost::TooUncertain(self.sigma_m()));
        }
        Ok((self, is_stale))
    }

    /// The fix of the antenna at the end of this lever arm.
    pub fn antenna(&self, arm: Point, is_stale: bool) -> TrackFix {
        let arm = turned(arm, self.mean[3]);
        let mut jacobian = Matrix3x4::identity();
        jacobian.set_column(3, &Point::z().cross(&arm));
        let mut covariance = jacobian * self.covariance * jacobian.transpose();
        // A heading that is open leaves the antenna on a circle, not on its tangent.
        let bend =
            0.5 * self.covariance[(3, 3)].min(2.0) * arm.component_mul(&Point::new(1.0, 1.0, 0.0));
        covariance += bend * bend.transpose();
        if let Some(gap) = self.rival_gap {
            covariance += 0.5 * gap * gap.transpose();
        }
        let rates: Vector4<f64> = self.mean.fixed_rows::<4>(4).into();
        TrackFix {
            point: self.point() + arm,
            velocity: jacobian * rates,
            covariance,
            rival: self.rival_gap.map(|gap| self.point() + arm + gap),
            heading: wrapped(self.mean[3]),
            heading_sigma: self.covariance[(3, 3)].sqrt().min(PI),
            is_stale,
        }
    }
}

/// An angle from −π to π.
pub(super) fn wrapped(angle: f64) -> f64 {
    (angle + PI).rem_euclid(TAU) - PI
}
