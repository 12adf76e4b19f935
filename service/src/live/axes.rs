//! Turning and mirroring a network's map.

use std::sync::Arc;

use chronoloc_api::{Estimate, Network};

use super::{Hub, Published, Refusal, Site};
use crate::lock;

/// Coordinates are kept to a micrometre, so that a quarter turn gives round figures back.
const STEPS_PER_M: f64 = 1e6;

/// Mirrors x or not, and then turns about the origin.
#[derive(Clone, Copy)]
pub struct Turn {
    x_sign: f64,
    radians: f64,
}

impl Turn {
    pub fn new(mirror: bool, degrees: f64) -> Self {
        Self {
            x_sign: if mirror { -1.0 } else { 1.0 },
            radians: (degrees % 360.0).to_radians(),
        }
    }

    fn apply(self, point: &mut [f64]) {
        if let [x, y, ..] = point {
            let ((sin, cos), right) = (self.radians.sin_cos(), self.x_sign * *x);
            // Adding zero takes the sign off a negative zero.
            let rounded = |m: f64| (m * STEPS_PER_M).round() / STEPS_PER_M + 0.0;
            (*x, *y) = (
                rounded(cos * right - sin * *y),
                rounded(sin * right + cos * *y),
            );
        }
    }

    /// Positions that the boards report would turn the map back, so they are stated too.
    fn describe(self, description: &mut Network, estimate: &Estimate) {
        for node in estimate.nodes.iter().filter(|node| node.anchor) {
            let stated = description.nodes.entry(node.id.clone()).or_default();
            if stated.position.is_none() {
                (stated.position, stated.height, stated.height_range) =
                    (node.position.clone(), None, None);
            }
        }
        let positions = description
            .nodes
            .values_mut()
            .flat_map(|node| &mut node.position);
        let fences = description.fences.values_mut();
        let corners =
            fences.flat_map(|fence| fence.polygon.iter_mut().flatten().chain(&mut fence.center));
        positions.chain(corners).for_each(|point| self.apply(point));
    }
}

impl Site {
    /// The estimate whose axes the next one keeps: the latest, or its turned copy until one follows.
    pub fn axes(&self) -> Option<Arc<Published>> {
        let (latest, turned) = (self.latest(), lock(&self.turned).clone());
        let revision = self.stored().version.revision;
        let is_due = |turned: &Arc<Published>| {
            turned.revision <= revision
                && latest
                    .as_ref()
                    .is_none_or(|latest| latest.revision < turned.revision)
        };
        turned.filter(is_due).or(latest)
    }
}

impl Hub {
    /// Makes a new revision even of an unchanged description, since that starts the estimator again.
    pub async fn turn_axes(&self, site: &Site, turn: Turn) -> Result<(), Refusal> {
        let _changing = self.changing.lock().await;
        loop {
            let (mut description, revision) = self.store.description(site.id).await?;
            let mut estimate = site
                .axes()
                .map(|axes| axes.estimate.clone())
                .unwrap_or_default();
            turn.describe(&mut description, &estimate);
            description.validate()?;
            let positions = estimate
                .nodes
                .iter_mut()
                .flat_map(|node| &mut node.position);
            positions.for_each(|point| turn.apply(point));
            // It is in place before anything can hear of the new revision.
            let turned = Arc::new(Published::new(estimate, revision + 1, false));
            let before = lock(&site.turned).replace(turned);
            let stored = self
                .store
                .describe_network(site.id, &description, revision)
                .await;
            if let Ok(true) = stored {
                site.redescribe(description, revision + 1);
                self.tell_of_change(site).await;
                return Ok(());
            }
            *lock(&site.turned) = before;
            stored?;
        }
    }
}
