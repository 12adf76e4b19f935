//! One moving node's Kalman filter: position, velocity, clock and antenna delay.
//!
//! Its measurement is the still nodes' own, `value = distance + delay ± x(t)`, with their clocks
//! and places taken as known. So a node may listen, blink or exchange, in any mixture.

use nalgebra::{Matrix3, SMatrix, SVector};

use crate::{
    clocks::{Role, State, Sym2, WANDER_FLOOR},
    layout::{Loss, Point, Stage, Vertex},
};

const VELOCITY: usize = 3;
const OFFSET: usize = 6;
const RATE: usize = 7;
const DELAY: usize = 8;
/// The unknown send time of the latest blink.
const BLINK: usize = 9;
type Vector = SVector<f64, 10>;

/// How fast velocity walks, in m/s per √s: brisk walking or a calm drone, and less upwards.
const AGILITY: [f64; 3] = [0.7, 0.7, 0.35];
/// A carried board is warmed and shaken, and the still clocks' common drift comes on top.
const WANDER: f64 = 3.0 * WANDER_FLOOR;

/// A sighting, less the still node's clock correction and the delays that are known.
#[derive(Clone, Copy, Debug)]
pub(super) struct Measurement {
    pub time_s: f64,
    pub role: Role,
    pub centre: Point,
    pub value_m: f64,
    pub loss: Loss,
}

#[derive(Clone, Debug)]
pub(super) struct Filter {
    state: Vector,
    covariance: SMatrix<f64, 10, 10>,
    pub time_s: f64,
}

impl Filter {
    pub fn new(
        vertex: &Vertex,
        time_s: f64,
        point: Point,
        clock: State,
        delay_variance: f64,
    ) -> Self {
        let (mut state, mut variances) = (Vector::zeros(), Vector::zeros());
        for axis in 0..3 {
            let free = f64::from(vertex.fixed[axis].is_none());
            (state[axis], variances[axis], variances[VELOCITY + axis]) =
                (point[axis], 0.25 * free, free);
        }
        (state[OFFSET], state[RATE]) = (clock[0], clock[1]);
        (variances[OFFSET], variances[RATE], variances[DELAY]) = (1.0, 100.0, delay_variance);
        Self {
            state,
            covariance: SMatrix::from_diagonal(&variances),
            time_s,
        }
    }

    pub fn point(&self) -> Point {
        self.state.fixed_rows::<3>(0).into()
    }

    pub fn velocity(&self) -> Point {
        self.state.fixed_rows::<3>(VELOCITY).into()
    }

    pub fn point_covariance(&self) -> Matrix3<f64> {
        self.covariance.fixed_view::<3, 3>(0, 0).into()
    }

    pub fn clock(&self) -> (State, Sym2) {
        let c = &self.covariance;
        let covariance = Sym2 {
            offset: c[(OFFSET, OFFSET)],
            cross: c[(OFFSET, RATE)],
            rate: c[(RATE, RATE)],
        };
        ([self.state[OFFSET], self.state[RATE]], covariance)
    }

    /// What the node's own antenna adds to a link, beyond what is known.
    pub fn delay_m(&self) -> f64 {
        self.state[DELAY]
    }

    /// The length of its link with a node at `centre`, less the delays that are known.
    pub fn length_m(&self, centre: Point) -> f64 {
        (self.point() - centre).norm() + self.delay_m()
    }

    /// Moves on to `time_s`, if that is later.
    pub fn predict(&mut self, vertex: &Vertex, time_s: f64) {
        let dt_s = time_s - self.time_s;
        if dt_s <= 0.0 {
            return;
        }
        self.time_s = time_s;
        let moving = (0..3)
            .filter(|&axis| vertex.fixed[axis].is_none())
            .map(|axis| (axis, VELOCITY + axis, AGILITY[axis]));
        for (value, rate, wander) in moving.chain([(OFFSET, RATE, WANDER)]) {
            self.state[value] += dt_s * self.state[rate];
            let c = &mut self.covariance;
            (0..10).for_each(|k| c[(k, value)] += dt_s * c[(k, rate)]);
            (0..10).for_each(|k| c[(value, k)] += dt_s * c[(rate, k)]);
            let walk = Sym2::random_walk(wander, dt_s);
            c[(value, value)] += walk.offset;
            c[(value, rate)] += walk.cross;
            c[(rate, value)] += walk.cross;
            c[(rate, rate)] += walk.rate;
        }
    }

    /// Starts a blink whose send time is about `constant_m`.
    pub fn begin_blink(&mut self, constant_m: f64) {
        self.covariance.row_mut(BLINK).fill(0.0);
        self.covariance.column_mut(BLINK).fill(0.0);
        let variance = 0.1 + self.point_covariance().trace();
        (self.state[BLINK], self.covariance[(BLINK, BLINK)]) = (constant_m, variance);
    }

    /// The value expected, and its derivatives. A measurement may be a little off the filter's time.
    fn expect(&self, measurement: &Measurement) -> (f64, Vector) {
        let dt_s = measurement.time_s - self.time_s;
        let span = self.point() + dt_s * self.velocity() - measurement.centre;
        let direction = span / span.norm().max(1e-9);
        let mut derivatives = Vector::zeros();
        derivatives[DELAY] = 1.0;
        match measurement.role {
            Role::Heard => (derivatives[OFFSET], derivatives[RATE]) = (1.0, dt_s),
            Role::Sent => (derivatives[OFFSET], derivatives[RATE]) = (-1.0, -dt_s),
            Role::Blinked => derivatives[BLINK] = 1.0,
        }
        let value_m = span.norm() + derivatives.dot(&self.state);
        derivatives.fixed_rows_mut::<3>(0).copy_from(&direction);
        derivatives
            .fixed_rows_mut::<3>(VELOCITY)
            .copy_from(&(dt_s * direction));
        (value_m, derivatives)
    }

    /// Returns the residual that is left, and the weight from 0 to 1 that the measurement got.
    pub fn update(&mut self, measurement: &Measurement) -> (f64, f64) {
        let (expected_m, derivatives) = self.expect(measurement);
        let (surprise_m, gain) = (
            measurement.value_m - expected_m,
            self.covariance * derivatives,
        );
        let own = gain.dot(&derivatives).max(0.0);
        let variance = own + measurement.loss.sigma_m.powi(2);
        let loss = Loss {
            sigma_m: variance.sqrt(),
            ..measurement.loss
        };
        let penalty = loss.at(surprise_m, Stage::FINAL);
        let weight = ((1.0 - penalty.blocked) * penalty.weight * variance / 0.85).clamp(0.0, 1.0);
        self.correct(&gain, surprise_m, weight / variance);
        (surprise_m * (1.0 - weight * own / variance), weight)
    }

    fn correct(&mut self, gain: &Vector, surprise_m: f64, precision: f64) {
        self.state += gain * (surprise_m * precision);
        self.covariance.ger(-precision, gain, gain, 1.0);
    }

    /// Pulls the height back into its range, and the rest with it.
    pub fn keep_height(&mut self, vertex: &Vertex) {
        if let Some([low, high]) = vertex.height_range {
            let gain: Vector = self.covariance.column(2).into();
            let excess_m = self.state[2].clamp(low, high) - self.state[2];
            self.state += gain * (excess_m / gain[2].max(1e-9));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_match_finite_differences() {
        let vertex = Vertex {
            node: 0,
            fixed: [None; 3],
            height_range: None,
            offset: None,
        };
        let mut filter = Filter::new(&vertex, 1.0, Point::zeros(), [0.0; 2], 0.01);
        filter.state = Vector::from_fn(|k, _| (k as f64).cos());
        for role in [Role::Heard, Role::Sent, Role::Blinked] {
            let loss = Loss {
                sigma_m: 0.1,
                blocked: 0.1,
            };
            let measurement = Measurement {
                time_s: 1.2,
                role,
                centre: Point::new(3.0, -2.0, 2.0),
                value_m: 0.0,
                loss,
            };
            for k in 0..10 {
                let at = |step: f64| {
                    Filter {
                        state: filter.state + Vector::ith(k, step),
                        ..filter.clone()
                    }
                    .expect(&measurement)
                    .0
                };
                assert!(
                    (filter.expect(&measurement).1[k] - (at(1e-6) - at(-1e-6)) / 2e-6).abs() < 1e-6
                );
            }
        }
    }
}
