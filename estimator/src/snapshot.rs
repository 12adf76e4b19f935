//! Brings a moving node's latest measurements to one instant, with no guess at its position.

use crate::{
    observations::{Measurement, Scheme},
    params::{
        LEAST_CHANGE_M, LONG_GAP_S, MOBILE_WANDER, MOST_BLUR_M, SNAPSHOT_PERIODS, SNAPSHOT_S,
        WALKING_ACCELERATION, WALKING_SPEED,
    },
    stats::median,
};

/// Unless all links are slow, none is awaited for longer: a walk would blur the others beyond use.
const LONGEST_WAIT_S: f64 = MOST_BLUR_M / WALKING_SPEED;

/// The last two measurements of one link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Series {
    pub latest: Measurement,
    previous: Option<Measurement>,
}

/// A link's length at one instant. For a pseudorange it also holds `sign` times a constant that is
/// common to its node's legs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Leg {
    pub node: usize,
    pub peer: usize,
    pub length_m: f64,
    pub sign: f64,
    /// What motion and clock errors add to its noise.
    pub blur_m: f64,
}

impl Series {
    pub fn new(latest: Measurement) -> Self {
        Self {
            latest,
            previous: None,
        }
    }

    pub fn push(&mut self, measurement: Measurement) {
        let last = std::mem::replace(&mut self.latest, measurement);
        if (last.scheme, last.segment) != (measurement.scheme, measurement.segment) {
            self.previous = None;
        } else if self.previous.is_none()
            || measurement.time_s - last.time_s > 0.25 * self.period_s().min(SNAPSHOT_S)
        {
            // Two messages of one burst would give a poor slope.
            self.previous = Some(last);
        }
    }

    pub fn period_s(&self) -> f64 {
        self.previous
            .map_or(0.0, |previous| self.latest.time_s - previous.time_s)
    }

    /// How fast the value changes. For a pseudorange that holds the clock's rate.
    pub fn slope(&self) -> Option<f64> {
        let previous = self
            .previous
            .filter(|_| self.latest.scheme != Scheme::Blinked)?;
        let slope =
            (self.latest.value_m - previous.value_m) / (self.latest.clock_s - previous.clock_s);
        slope.is_finite().then_some(slope)
    }

    /// Whether it is as recent as its own rhythm leads one to expect.
    pub fn is_current(&self, now_s: f64) -> bool {
        let period_s = if self.previous.is_some() {
            self.period_s()
        } else {
            f64::INFINITY
        };
        now_s - self.latest.time_s <= SNAPSHOT_S.max(SNAPSHOT_PERIODS * period_s)
    }
}

/// The legs of one or more nodes at one instant.
#[derive(Clone, Debug, Default)]
pub(crate) struct Snapshot {
    pub time_s: f64,
    pub legs: Vec<Leg>,
}

impl Snapshot {
    /// At the newest measurement's instant. Older ones are blurred by `speed`. Ranges go before
    /// pseudoranges, and of those only one node's are taken, since they share one constant.
    pub fn newest<'a>(links: impl Iterator<Item = &'a Series> + Clone, speed: f64) -> Self {
        let Some(newest) = links
            .clone()
            .map(|link| link.latest)
            .max_by(|a, b| a.time_s.total_cmp(&b.time_s))
        else {
            return Self::default();
        };
        let links = links.filter(|link| link.is_current(newest.time_s));
        let speed = parked_speed(links.clone()).unwrap_or(speed);
        let timed = links
            .clone()
            .map(|link| link.latest)
            .filter(|latest| latest.scheme != Scheme::Range);
        let lead = timed
            .max_by(|a, b| a.time_s.total_cmp(&b.time_s))
            .unwrap_or(newest);
        let shares_clock = |own: &Measurement| match own.scheme {
            Scheme::Range => false,
            Scheme::Blinked => {
                (own.node, own.scheme, own.clock_s) == (lead.node, lead.scheme, lead.clock_s)
            }
            _ => {
                (own.node, own.segment) == (lead.node, lead.segment)
                    && lead.scheme != Scheme::Blinked
            }
        };
        let timed = links.clone().filter(|link| shares_clock(&link.latest));
        let rate = median(
            timed
                .clone()
                .filter_map(|link| Some(link.slope()? * link.latest.scheme.clock_sign())),
        );
        let period_s = median(timed.map(Series::period_s)).unwrap_or(0.0);
        let mut snapshot = Self {
            time_s: newest.time_s,
            legs: Vec::new(),
        };
        for own in links.map(|link| &link.latest) {
            let (age_s, mut leg) = (newest.time_s - own.time_s, Leg::of(own));
            leg.blur_m = leg.blur_m.hypot(speed * age_s);
            if own.scheme != Scheme::Range {
                let dt_s = lead.clock_s - own.clock_s;
                if !shares_clock(own) || (rate.is_none() && dt_s != 0.0) {
                    continue;
                }
                leg.length_m += leg.sign * rate.unwrap_or(0.0) * dt_s;
                leg.blur_m = leg
                    .blur_m
                    .hypot(MOBILE_WANDER * dt_s * (period_s / 3.0).sqrt());
            }
            snapshot
                .legs
                .extend((leg.blur_m < MOST_BLUR_M).then_some(leg));
        }
        snapshot
    }

    /// At the latest instant that every range has reached, each interpolated to it. That suits
    /// links that are polled in turn. Pseudoranges are taken as by [`Snapshot::newest`].
    pub fn interpolated(links: &[Series], speed: f64) -> Self {
        let mut snapshot = Self::newest(links.iter(), speed);
        // A peer at the edge of reach is seldom heard, and must not hold the instant back.
        let periods_s = links.iter().map(Series::period_s).filter(|&s| s > 0.0);
        let usual_s = median(periods_s).unwrap_or(f64::INFINITY);
        let patience_s = LONGEST_WAIT_S.max(SNAPSHOT_PERIODS * usual_s);
        let is_recent = |link: &Series| snapshot.time_s - link.latest.time_s <= patience_s;
        let current =
            (links.iter()).filter(|link| link.is_current(snapshot.time_s) && is_recent(link));
        if current
            .clone()
            .any(|link| link.latest.scheme != Scheme::Range)
        {
            return snapshot;
        }
        let time_s = current
            .clone()
            .map(|link| link.latest.time_s)
            .fold(f64::MAX, f64::min);
        let mut legs = Vec::new();
        for link in current {
            let (mut leg, ahead_s) = (Leg::of(&link.latest), link.latest.time_s - time_s);
            let mut blur_m = speed * ahead_s;
            if let Some(slope) = link
                .slope()
                .filter(|_| 0.5 * WALKING_ACCELERATION * link.period_s() < speed)
            {
                leg.length_m -= slope * ahead_s;
                blur_m = 0.5 * WALKING_ACCELERATION * ahead_s * (link.period_s() - ahead_s).abs();
            }
            leg.blur_m = leg.blur_m.hypot(blur_m);
            legs.extend((leg.blur_m < MOST_BLUR_M).then_some(leg));
        }
        (snapshot.legs, snapshot.time_s) = (legs, time_s);
        snapshot
    }
}

/// Ranges that have not changed in a long while show a parked tag, which can at most have crept.
fn parked_speed<'a>(links: impl Iterator<Item = &'a Series> + Clone) -> Option<f64> {
    let slow =
        links.filter(|link| link.latest.scheme == Scheme::Range && link.period_s() > LONG_GAP_S);
    let change_m = |link: &Series| Some((link.slope()? * link.period_s()).abs());
    let is_parked = median(slow.clone().filter_map(change_m)) < Some(LEAST_CHANGE_M);
    median(slow.map(|link| LEAST_CHANGE_M / link.period_s())).filter(|_| is_parked)
}

impl Leg {
    fn of(measurement: &Measurement) -> Self {
        let [node, peer] = measurement.ends();
        let sign = measurement.scheme.clock_sign();
        let blur_m = f64::from(measurement.variance).sqrt();
        Self {
            node,
            peer,
            length_m: measurement.value_m,
            sign,
            blur_m,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_was_heard_once_and_long_ago_holds_nothing_back() {
        let range = |peer, time_s| Measurement::range([0, peer], 0, time_s, 5.0);
        let mut links = [1, 2, 3, 4].map(|peer| Series::new(range(peer, 0.0)));
        for time_s in [59.8, 59.9, 60.0] {
            (1..=3).for_each(|peer| links[peer - 1].push(range(peer, time_s)));
        }
        let snapshot = Snapshot::interpolated(&links, 1.0);
        assert_eq!((snapshot.time_s, snapshot.legs.len()), (60.0, 3));
    }
}
