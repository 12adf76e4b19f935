//! The range model, `length = |antenna − peer| + biases`, and what is known of a height.

use nalgebra::Matrix3;

use super::{Kernel, Loss, Penalty, Point};
use crate::{params::HEIGHT_BOUND_SIGMA_M, stats::Gaussian};

/// The line of sight from a peer to an antenna.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ray {
    pub distance_m: f64,
    /// The distance's Jacobian with respect to the antenna. For the peer it is the opposite.
    pub direction: Point,
}

impl Ray {
    #[inline]
    pub fn between(antenna: Point, peer: Point) -> Self {
        let span = antenna - peer;
        let distance_m = span.norm();
        // Where the two coincide, any direction will do.
        let is_apart = distance_m > 1e-9;
        Self {
            distance_m,
            direction: if is_apart {
                span / distance_m
            } else {
                Point::x()
            },
        }
    }

    /// The Jacobian with respect to a body's heading, given the lever arm in the map's axes.
    pub fn by_heading(&self, arm: Point) -> f64 {
        arm.x * self.direction.y - arm.y * self.direction.x
    }

    /// What linearising leaves out where the antenna has this covariance. An error δ across the
    /// ray lengthens it by δ²/2d, which has variance 2·(σ²/2d)².
    pub fn linearisation_variance(&self, covariance: &Matrix3<f64>) -> f64 {
        let along = self.direction.dot(&(covariance * self.direction));
        let across = (covariance.trace() - along).max(0.0);
        0.5 * across * across / (self.distance_m * self.distance_m + across).max(1e-9)
    }
}

/// A lever arm of an upright body, in the map's axes.
pub(crate) fn turned(arm: Point, heading: f64) -> Point {
    let (sin, cos) = heading.sin_cos();
    Point::new(cos * arm.x - sin * arm.y, sin * arm.x + cos * arm.y, arm.z)
}

/// What is known of a z that is not stated outright.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Height {
    #[default]
    Unknown,
    Between([f64; 2]),
    Near(Gaussian),
}

impl Height {
    /// The negative log prior, where it is not flat.
    pub fn penalty(self, z: f64, kernel: Kernel) -> Option<Penalty> {
        match self {
            Height::Unknown => None,
            Height::Between([low, high]) => {
                let (excess_m, kernel) =
                    (z - z.clamp(low, high), Kernel::Squares(kernel.slack_m()));
                (excess_m != 0.0).then(|| Loss::gaussian(HEIGHT_BOUND_SIGMA_M).at(excess_m, kernel))
            }
            Height::Near(prior) => Some(Penalty::quadratic(z - prior.mean, prior.variance)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn jacobians_match_finite_differences() {
        let origin = Point::new(1.0, 2.0, 0.5);
        let arm = Point::new(0.3, -0.2, 0.1);
        let peer = Point::new(-3.0, 4.0, 2.0);
        let distance =
            |origin: Point, heading| Ray::between(origin + turned(arm, heading), peer).distance_m;
        let ray = Ray::between(origin + turned(arm, 0.7), peer);
        for axis in 0..3 {
            let step = Point::ith(axis, 1e-6);
            let slope = (distance(origin + step, 0.7) - distance(origin - step, 0.7)) / 2e-6;
            assert!((ray.direction[axis] - slope).abs() < 1e-8);
        }
        let slope = (distance(origin, 0.7 + 1e-6) - distance(origin, 0.7 - 1e-6)) / 2e-6;
        assert!((ray.by_heading(turned(arm, 0.7)) - slope).abs() < 1e-8);
    }
}
