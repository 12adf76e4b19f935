//! Chooses the axes that the description leaves free: the earlier ones if there are any.

use chronoloc_api::Estimate;

use super::{Inputs, fit::Fit};
use crate::{
    graph::{Gauge, Match},
    model::{Point, point_of},
    site::Site,
    solution::Solution,
};

/// Axes that a turn tilts by less than this, about 18°, count as level.
const LEVEL_COSINE: f64 = 0.95;

/// The positions last reported, which the axes keep to and a search starts from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Earlier {
    /// By node number.
    points: Vec<Option<Point>>,
    pub delay_m: Option<f64>,
}

impl Earlier {
    pub fn point(&self, node: usize) -> Option<Point> {
        *self.points.get(node)?
    }

    /// Takes the positions of an estimate from elsewhere, for the nodes that have none yet.
    pub fn fill_from(&mut self, estimate: &Estimate, site: &Site) {
        self.points.resize(site.len(), None);
        for node in estimate.nodes.iter().filter(|node| !node.mobile) {
            let point = node
                .position
                .as_deref()
                .map(point_of)
                .filter(|point| point.norm() < 1e9);
            if let Some(number) = site.find(&node.id) {
                self.points[number] = self.points[number].or(point);
            }
        }
    }

    pub fn update(&mut self, solution: &Solution) {
        self.points
            .resize(self.points.len().max(solution.placements.len()), None);
        for (node, point) in self.points.iter_mut().enumerate() {
            *point = solution.place(node).map(|place| place.point).or(*point);
        }
        self.delay_m = solution.shared_delay_m.map(|delay| delay.mean);
    }
}

/// `unit_m` is the description's unit.
pub(super) fn choose_frame(inputs: &Inputs, fit: &mut Fit, unit_m: f64) {
    let (graph, posterior) = (&fit.graph, &mut fit.posterior);
    // A flat site is level already.
    let gauge = if graph.is_flat() {
        Gauge::free(2)
    } else {
        posterior.gauge.clone()
    };
    let mut leading: Vec<usize> = (0..graph.still).collect();
    leading.sort_by_key(|&vertex| posterior.rivals[vertex].is_some());
    let points: Vec<Point> = leading
        .into_iter()
        .map(|vertex| posterior.points[vertex])
        .collect();
    posterior.apply(gauge.standard(&points));
    let targets = graph.vertices.iter().map(|v| inputs.earlier.point(v.node));
    let earlier = Match::all(&posterior.points, targets);
    if !earlier.is_empty() {
        let mut upright = gauge.align_most(&earlier);
        let any = posterior.gauge.align_most(&earlier);
        // With no carried tag to say which side is below, up stays the side that it was.
        let agreement: f64 = earlier.iter().map(|pair| pair.from.z * pair.to.z).sum();
        if graph.is_flat() && graph.vertices.len() == graph.still && agreement < 0.0 {
            upright.turn[(2, 2)] = -1.0;
        }
        // Uncertain heights must not tilt a flat site, unless the earlier axes were tilted.
        let is_tilted = any.turn[(2, 2)].abs() < LEVEL_COSINE;
        posterior.apply(if is_tilted { any } else { upright });
    }
    let unmet = graph.vertices.iter().map(|vertex| {
        let height = inputs.site.node(vertex.node).description.height;
        height
            .filter(|_| !vertex.has_height() && inputs.site.surveyed(vertex.node).is_none())
            .map(|z| Point::z() * z * unit_m)
    });
    if let Some(motion) = gauge.onto_heights(&Match::all(&posterior.points, unmet)) {
        posterior.apply(motion);
    }
}
