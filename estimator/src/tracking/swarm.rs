//! Where too few nodes are still to give a frame, lays all out anew at each round, as if they stood
//! still for that instant. Each shape is aligned with the one before, so the axes do not jump.

use std::collections::BTreeMap;

use nalgebra::Matrix4;

use super::pose::{Kinematics, Pose};
use crate::{
    calibration::{Earlier, Inputs, calibrate},
    model::Point,
    observations::{LinkKind, LinkObservation, Measurement, Observations, Scheme, WayObservation},
    params::{MOST_BLUR_M, SWARM_EFFORT, USUAL_NOISE_M, WALKING_SPEED},
    site::{Mobility, Site},
    snapshot::Series,
    solution::Solution,
    stats::Gaussian,
    tracks::MovingLink,
};

/// The weight of the newest step in a node's velocity.
const VELOCITY_SHARE: f64 = 0.3;

#[derive(Clone, Debug, Default)]
pub(super) struct Swarm {
    links: BTreeMap<[usize; 2], Series>,
    earlier: Earlier,
    pub shape: Option<Solution>,
    velocities: Vec<Point>,
    time_s: f64,
    pub used: u64,
}

impl Swarm {
    pub fn observe(&mut self, measurements: &[Measurement]) {
        for &measurement in measurements.iter().filter(|m| m.scheme == Scheme::Range) {
            let [a, b] = measurement.ends();
            let link = self.links.entry([a.min(b), a.max(b)]);
            link.and_modify(|series| series.push(measurement))
                .or_insert(Series::new(measurement));
            self.used += u64::from(measurement.receptions);
        }
    }

    /// Lays out the shape as of the newest measurement.
    pub fn lay_out(&mut self, site: &Site, observations: &Observations, still: &Solution) {
        let time_s = self
            .links
            .values()
            .map(|link| link.latest.time_s)
            .fold(f64::MIN, f64::max);
        let (mut frozen, mut instant) = (site.clone(), observations.clone());
        (0..site.len()).for_each(|node| frozen.set_mobility(node, Mobility::Still));
        self.links.retain(|_, link| link.is_current(time_s));
        instant.links.extend(
            self.links
                .iter()
                .filter_map(|(&ends, link)| link_at(ends, link, time_s)),
        );
        let has_shape = self.shape.as_ref().is_some_and(|shape| {
            (0..site.len()).any(|node| site.is_mobile(node) && shape.place(node).is_some())
        });
        if self.shape.is_none() {
            self.earlier.update(still);
        }
        let mut inputs = Inputs::new(&frozen, &instant, &[], &self.earlier);
        inputs.effort = if has_shape {
            SWARM_EFFORT
        } else {
            10.0 * SWARM_EFFORT
        };
        let shape = calibrate(&inputs);
        self.velocities.resize(site.len(), Point::zeros());
        for (node, velocity) in self
            .velocities
            .iter_mut()
            .enumerate()
            .filter(|_| time_s > self.time_s)
        {
            if let Some((now, then)) = shape.place(node).zip(self.earlier.point(node)) {
                *velocity +=
                    VELOCITY_SHARE * ((now.point - then) / (time_s - self.time_s) - *velocity);
            }
        }
        self.earlier.update(&shape);
        (self.shape, self.time_s) = (Some(shape), time_s);
    }

    pub fn links(&self, site: &Site) -> Vec<MovingLink> {
        let link = |(&ends, series): (&[usize; 2], &Series)| MovingLink {
            ends,
            range_m: Some(series.latest.value_m - site.stated_link_delay_m(ends)),
            residual_m: None,
            is_suspect: false,
            receptions: series.latest.receptions.into(),
        };
        self.links.iter().map(link).collect()
    }

    pub fn pose(&self, node: usize) -> Option<Pose> {
        let place = self.shape.as_ref()?.place(node)?;
        let (mut mean, mut covariance) = (Kinematics::zeros(), Matrix4::zeros());
        mean.fixed_rows_mut::<3>(0).copy_from(&place.point);
        mean.fixed_rows_mut::<3>(4)
            .copy_from(self.velocities.get(node)?);
        covariance
            .fixed_view_mut::<3, 3>(0, 0)
            .copy_from(&place.covariance);
        Some(Pose {
            mean,
            covariance,
            rival_gap: place.rival.map(|rival| rival - place.point),
        })
    }
}

/// The link's latest range as a still link, blurred by its age.
fn link_at(ends: [usize; 2], link: &Series, time_s: f64) -> Option<LinkObservation> {
    let speed = link.slope().map_or(0.0, f64::abs).max(WALKING_SPEED);
    let blur_m = speed * (time_s - link.latest.time_s);
    let (mean_m, variance) = (
        link.latest.value_m,
        USUAL_NOISE_M.powi(2) + f64::from(link.latest.variance) + blur_m * blur_m,
    );
    let way = WayObservation {
        count: 1.0,
        mean_m,
        age_s: 0.0,
        heard: 2,
        last_heard_s: Some(time_s),
    };
    (blur_m < MOST_BLUR_M).then_some(LinkObservation {
        ends,
        kind: LinkKind::Ranged,
        ways: [way, WayObservation::default()],
        length_m: Gaussian::new(mean_m, variance),
        noise_m: USUAL_NOISE_M,
        is_nlos_now: false,
        resets: 0,
    })
}
