//! Closed paths of straight legs, whose corners are rounded at constant acceleration.

use std::{
    f64::consts::{PI, TAU},
    sync::Arc,
};

use crate::distance_m;

/// A body turns about as fast as a small wheeled robot, unless its path turns faster.
const TURN_RAD_PER_S: f64 = 1.5;
/// Below this, a speed or an acceleration would make a leg last for ever.
const LEAST_RATE: f64 = 1e-3;

/// Where something is at every time. It repeats once it is back at its first point.
#[derive(Clone, Debug)]
pub struct Path {
    legs: Arc<[Leg]>,
    acceleration_m_s2: f64,
    lap_s: f64,
}

/// Where a body is, and which way it faces.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Pose {
    /// The origin of its own frame.
    pub position: [f64; 3],
    /// From the map's x axis to its own, anticlockwise, from −180 to 180.
    pub heading_deg: f64,
}

#[derive(Clone, Copy, Debug)]
struct Leg {
    from: [f64; 3],
    to: [f64; 3],
    start_s: f64,
    duration_s: f64,
    heading_rad: f64,
}

impl Leg {
    fn velocity(&self) -> [f64; 3] {
        [0, 1, 2].map(|axis| (self.to[axis] - self.from[axis]) / self.duration_s)
    }
}

impl Path {
    /// Visits `stops` in turn: each is a point, and the seconds to wait there.
    ///
    /// It cuts the corners where it does not wait, and slows on a leg too short for its turns.
    pub fn through(stops: &[([f64; 3], f64)], speed_m_s: f64, acceleration_m_s2: f64) -> Self {
        let acceleration_m_s2 = acceleration_m_s2.max(LEAST_RATE);
        let mut legs = legs(stops, speed_m_s.max(LEAST_RATE));
        make_room_for_turns(&mut legs, acceleration_m_s2);
        let mut lap_s = 0.0;
        for leg in &mut legs {
            leg.start_s = lap_s;
            lap_s += leg.duration_s;
        }
        Self {
            legs: legs.into(),
            acceleration_m_s2,
            lap_s,
        }
    }

    /// Stands at `position` for ever.
    pub(crate) fn parked(position: [f64; 3], heading_rad: f64) -> Self {
        Self {
            legs: Arc::new([Leg {
                heading_rad,
                ..leg(position, position, 1.0)
            }]),
            acceleration_m_s2: 1.0,
            lap_s: 1.0,
        }
    }

    /// The pose at `time_s`. It faces the way that it goes, and turns on the spot where it waits.
    pub fn pose(&self, time_s: f64) -> Pose {
        let (time_s, count) = (time_s.rem_euclid(self.lap_s), self.legs.len());
        let index = self.legs.partition_point(|leg| leg.start_s <= time_s);
        let index = index.saturating_sub(1);
        let leg = &self.legs[index];
        let (since_s, velocity) = (time_s - leg.start_s, leg.velocity());
        let mut position = [0, 1, 2].map(|axis| leg.from[axis] + velocity[axis] * since_s);
        let mut heading_rad = leg.heading_rad;
        let corners = [
            (&self.legs[(index + count - 1) % count], since_s, -1.0),
            (
                &self.legs[(index + 1) % count],
                leg.duration_s - since_s,
                1.0,
            ),
        ];
        for (other, away_s, sign) in corners {
            // A blend of length T adds Δv·(T/2 − |t − corner|)²/2T to the two straight lines.
            let blend_s = blend_s(leg, other, self.acceleration_m_s2);
            let inside_s = blend_s / 2.0 - away_s;
            if inside_s > 0.0 && blend_s > 0.0 {
                let weight_s = sign * inside_s.powi(2) / (2.0 * blend_s);
                let other = other.velocity();
                position = [0, 1, 2].map(|k| position[k] + (other[k] - velocity[k]) * weight_s);
            }
            heading_rad += turned_rad(leg, other, blend_s, away_s, sign);
        }
        Pose {
            position,
            heading_deg: wrapped_rad(heading_rad).to_degrees(),
        }
    }
}

impl Pose {
    /// Where a point of the body's own frame is on the map.
    pub fn carry(&self, [x, y, z]: [f64; 3]) -> [f64; 3] {
        let (sin, cos) = self.heading_deg.to_radians().sin_cos();
        let [east, north, up] = self.position;
        [east + cos * x - sin * y, north + sin * x + cos * y, up + z]
    }
}

fn leg(from: [f64; 3], to: [f64; 3], duration_s: f64) -> Leg {
    Leg {
        from,
        to,
        start_s: 0.0,
        duration_s,
        heading_rad: (to[1] - from[1]).atan2(to[0] - from[0]),
    }
}

/// A wait is two legs of no length: one faces the way it came, and the other the way it will go.
fn legs(stops: &[([f64; 3], f64)], speed_m_s: f64) -> Vec<Leg> {
    let mut legs = Vec::new();
    for (index, &(here, wait_s)) in stops.iter().enumerate() {
        let before = stops[(index + stops.len() - 1) % stops.len()].0;
        let next = stops[(index + 1) % stops.len()].0;
        let onward = leg(here, next, distance_m(here, next) / speed_m_s);
        for way in [leg(before, here, 0.0), onward] {
            legs.push(Leg {
                heading_rad: way.heading_rad,
                ..leg(here, here, wait_s / 2.0)
            });
        }
        legs.push(onward);
    }
    legs.retain(|leg| leg.duration_s > 0.0 && leg.duration_s.is_finite());
    if legs.is_empty() {
        let here = stops.first().map_or([0.0; 3], |stop| stop.0);
        legs.push(leg(here, here, 1.0));
    }
    legs
}

fn blend_s(a: &Leg, b: &Leg, acceleration_m_s2: f64) -> f64 {
    distance_m(a.velocity(), b.velocity()) / acceleration_m_s2
}

/// Lengthens each leg's time until it holds half of the blend at each end.
fn make_room_for_turns(legs: &mut [Leg], acceleration_m_s2: f64) {
    let (count, mut is_settled) = (legs.len(), false);
    while !is_settled {
        is_settled = true;
        for index in 0..count {
            let needed_s: f64 = [index + count - 1, index + 1]
                .map(|other| blend_s(&legs[index], &legs[other % count], acceleration_m_s2) / 2.0)
                .iter()
                .sum();
            if needed_s > legs[index].duration_s {
                legs[index].duration_s *= 1.03;
                is_settled = false;
            }
        }
    }
}

/// How far the heading has turned towards `other`'s, `away_s` from their corner: half at the corner.
fn turned_rad(leg: &Leg, other: &Leg, blend_s: f64, away_s: f64, sign: f64) -> f64 {
    // Taken in the direction of travel, so that both sides agree on which way a U-turn goes.
    let turn_rad = sign * wrapped_rad(sign * (other.heading_rad - leg.heading_rad));
    let turn_s = blend_s
        .max(turn_rad.abs() / TURN_RAD_PER_S)
        .min(leg.duration_s.min(other.duration_s));
    if away_s >= turn_s / 2.0 {
        return 0.0;
    }
    turn_rad * (1.0 - (PI * away_s / turn_s).sin()) / 2.0
}

fn wrapped_rad(angle_rad: f64) -> f64 {
    (angle_rad + PI).rem_euclid(TAU) - PI
}
