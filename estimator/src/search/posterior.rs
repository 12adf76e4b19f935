//! Weighs the minima against each other by Laplace's approximation, into one position, covariance
//! and rival for each still node.

use nalgebra::Matrix3;

use super::{Minimum, Search, Start, is_short, misfit::misfit};
use crate::{
    graph::{Factor, FactorKind, Gauge, Graph, Isometry, Match},
    model::{Point, is_distinct, scatter},
    params::{
        CLEAR_SITE_COST, DOUBTFUL_COST, LEAST_RIVAL_SHARE, LEAST_SUSPECT_M, NEGLIGIBLE_WEIGHT,
        SEARCH_KEYFRAMES, TAG_BELOW_PLANE_M, WEAK_M,
    },
    solver::{Information, Marginals},
};

/// The cheapest minima that are kept as starts for another search.
const KEPT_STARTS: usize = 24;

pub(crate) struct Posterior {
    pub gauge: Gauge,
    pub best: Minimum,
    pub points: Vec<Point>,
    /// They hold the spread of the rival minima too.
    pub marginals: Marginals,
    /// The covariances about the best minimum alone.
    pub basins: Vec<Matrix3<f64>>,
    pub rivals: Vec<Option<Point>>,
    pub starts: Vec<Start>,
    /// Whether line-of-sight errors explain all the data.
    pub is_solved: bool,
    /// The nodes around which the search was still looking for a fold when its budget ran out.
    pub unsettled: Vec<usize>,
    /// Links beyond those needed to fix the layout, by which a bad one can be noticed.
    pub spare_links: usize,
}

struct Weighed<'a> {
    minimum: &'a Minimum,
    information: Information<'a>,
    ln_weight: f64,
}

impl Search<'_> {
    /// Of minima that weigh about alike, the nearest to `earlier` leads.
    pub fn posterior(&mut self, earlier: &[Option<Point>]) -> Option<Posterior> {
        let (graph, is_solved) = (self.graph, self.is_solved());
        let mut weighed = self.weigh(is_solved);
        let lead = self.leader(&weighed, earlier)?;
        weighed.swap(0, lead);
        let (best, mut marginals) = (
            weighed[0].minimum.clone(),
            weighed[0].information.marginals(),
        );
        if !is_solved || graph.vertices.len() > graph.still {
            // The clear links' own scatter says how far their sigmas are to be believed.
            let clear = misfit(self.solver, &self.gauge, &best.values, |f| {
                f.nlos(&best.values) < 0.5
            });
            let factor = ((clear.chi_squared + 2.0) / (clear.freedom + 2.0)).max(1.0);
            marginals
                .points
                .iter_mut()
                .for_each(|covariance| *covariance *= factor);
        }
        let mut posterior = Posterior {
            gauge: self.gauge.clone(),
            points: best.values.points[..graph.still].to_vec(),
            basins: marginals.points.clone(),
            marginals,
            rivals: vec![None; graph.still],
            starts: self
                .minima
                .iter()
                .take(KEPT_STARTS)
                .map(|minimum| minimum.start(graph))
                .collect(),
            is_solved,
            unsettled: self.unsettled_vertices(),
            spare_links: misfit(self.solver, &self.gauge, &best.values, |_| true).freedom as usize,
            best,
        };
        let total: f64 = weighed.iter().map(|entry| entry.ln_weight.exp()).sum();
        for entry in &weighed[1..] {
            posterior.add_rival(entry.minimum, entry.ln_weight.exp() / total, graph);
        }
        drop(weighed);
        self.widen(&mut posterior);
        Some(posterior)
    }

    /// Heaviest first, with weights counted from the heaviest.
    fn weigh(&self, is_solved: bool) -> Vec<Weighed<'_>> {
        let mut weighed = Vec::new();
        for minimum in &self.minima {
            let Some(information) = Information::at(self.solver, &self.gauge, &minimum.values)
            else {
                continue;
            };
            let nlos: f64 = self
                .graph
                .factors
                .iter()
                .map(|factor| factor.nlos(&minimum.values))
                .sum();
            let ln_weight = information.ln_volume
                - minimum.cost
                - f64::from(is_solved) * CLEAR_SITE_COST * nlos;
            weighed.push(Weighed {
                minimum,
                information,
                ln_weight,
            });
        }
        weighed.sort_by(|a, b| b.ln_weight.total_cmp(&a.ln_weight));
        let top = weighed.first().map_or(0.0, |entry| entry.ln_weight);
        weighed.iter_mut().for_each(|entry| entry.ln_weight -= top);
        weighed.retain(|entry| entry.ln_weight > NEGLIGIBLE_WEIGHT.ln());
        weighed
    }

    /// Where nothing earlier decides a near tie, the wider layout leads: a fold puts nodes near to
    /// others that do not hear them.
    fn leader(&self, weighed: &[Weighed], earlier: &[Option<Point>]) -> Option<usize> {
        let margin = if earlier.iter().all(Option::is_none) {
            0.3
        } else {
            1.0
        };
        let mut scores = Vec::new();
        for entry in weighed.iter().take_while(|entry| entry.ln_weight > -margin) {
            let points = &entry.minimum.values.points[..self.graph.still];
            let matches = Match::all(points, earlier.iter().copied());
            let motion = self.gauge.align_most(&matches);
            let moved_m: f64 = matches.iter().map(|pair| pair.gap(&motion).norm()).sum();
            scores.push(moved_m - 2e-3 * scatter(points));
        }
        (0..scores.len()).min_by(|&a, &b| scores[a].total_cmp(&scores[b]))
    }

    /// Adds the errors that no kept minimum shows.
    fn widen(&mut self, posterior: &mut Posterior) {
        let (graph, values) = (self.graph, &posterior.best.values);
        // A link cannot be shorter than the distance, so one of its ends is off by about that much.
        for factor in graph
            .factors
            .iter()
            .filter(|f| matches!(f.kind, FactorKind::Link(_)) && is_short(f, values))
        {
            let ray = factor.ray(values);
            let error = 0.5 * ray.direction * factor.residual_m(values).max(-ray.distance_m);
            for end in factor
                .ends
                .into_iter()
                .filter(|&end| !graph.vertices[end].is_anchor())
            {
                posterior.marginals.points[end] += error * error.transpose();
            }
        }
        // An unfound fold moves nodes by about a link's length, and through the frame it moves all.
        if !posterior.unsettled.is_empty() {
            let reach_m2 = graph
                .factors
                .iter()
                .map(|f| f.ray(values).distance_m.powi(2))
                .sum::<f64>()
                / graph.factors.len() as f64;
            for vertex in (0..graph.still).filter(|&vertex| !graph.vertices[vertex].is_anchor()) {
                let axes = graph.vertices[vertex].mask();
                posterior.marginals.points[vertex] +=
                    Matrix3::from_diagonal(&axes) * (LEAST_RIVAL_SHARE * reach_m2 / axes.sum());
            }
        }
        // A short walk holds its nodes along curved valleys, which a Gaussian understates.
        let shortness =
            (SEARCH_KEYFRAMES as f64 / (graph.vertices.len() - graph.still).max(1) as f64).max(1.0);
        for vertex in (0..graph.still).filter(|&vertex| graph.is_walked(vertex)) {
            posterior.marginals.points[vertex] +=
                (shortness * shortness - 1.0) * posterior.basins[vertex];
        }
        // On a flat site a mirrored height changes the distances too little to count as a minimum.
        for vertex in (0..graph.still).filter(|_| graph.is_flat()) {
            // A level walk cannot tell above from below at all, and only the prior chose.
            if graph.is_walked(vertex) {
                let above_m = values.points[vertex].z + TAG_BELOW_PLANE_M;
                posterior.marginals.points[vertex][(2, 2)] +=
                    LEAST_RIVAL_SHARE * (2.0 * above_m).powi(2);
            }
            let mirror = self.other_fixes(values, vertex, 0, 0.1).into_iter().next();
            if let Some(fix) = mirror.filter(|fix| fix.cost < 0.5 * DOUBTFUL_COST) {
                let (gap_m, share) = (
                    fix.point().z - values.points[vertex].z,
                    (1.0 + fix.cost.exp()).recip(),
                );
                posterior.marginals.points[vertex][(2, 2)] += share * gap_m * gap_m;
            }
        }
    }
}

impl Posterior {
    /// On a flat site, only a rival's plan position counts as distinct.
    fn add_rival(&mut self, rival: &Minimum, share: f64, graph: &Graph) {
        let is_long = |factor: &Factor| factor.residual_m(&self.best.values) > LEAST_SUSPECT_M;
        let (is_flat, is_blocked) = (graph.is_flat(), graph.factors.iter().any(is_long));
        let matches = Match::all(&rival.values.points, self.points.iter().copied().map(Some));
        let motion = self.gauge.align_most(&matches);
        for (vertex, pair) in matches.iter().enumerate() {
            let gap = pair.gap(&motion);
            let plain_gap = Point::new(gap.x, gap.y, if is_flat { 0.0 } else { gap.z });
            let is_apart = is_distinct(plain_gap, &self.basins[vertex]);
            // Blocked links leave many near rivals, which cost the user less as a wider covariance
            // than as second answers.
            let is_near = is_apart && is_blocked && plain_gap.norm() < WEAK_M;
            let share = if is_near {
                share.max(LEAST_RIVAL_SHARE)
            } else {
                share
            };
            self.marginals.points[vertex] += share * gap * gap.transpose();
            if is_apart && !is_near {
                self.rivals[vertex].get_or_insert(pair.to + gap);
            }
        }
        let biases = rival.values.biases.iter().zip(&self.best.values.biases);
        for (variance, (value, leading)) in self.marginals.biases.iter_mut().zip(biases) {
            *variance += share * (value - leading).powi(2);
        }
    }

    pub fn apply(&mut self, motion: Isometry) {
        let keyframes = &mut self.best.values.points;
        for point in self
            .points
            .iter_mut()
            .chain(self.rivals.iter_mut().flatten())
            .chain(keyframes)
        {
            *point = motion.apply(*point);
        }
        for covariance in &mut self.marginals.points {
            *covariance = motion.turn * *covariance * motion.turn.transpose();
        }
    }
}
