//! Looks for folds: layouts with a part mirrored, which may explain every link too.

use super::{GRADUATIONS, Search};
use crate::{
    init::cold_start,
    params::{CROWDING_SHARE, WORK_PER_WEAK_NODE},
};

const MOST_UNFOLDINGS: usize = 60;
/// Where more nodes than one in this many have a link that reads wrong, obstacles are the cause.
const SUSPECT_ONE_IN: usize = 16;
/// The end of an unexplained link gets the work of this many weak nodes, since it shows a fold and
/// they only allow one.
const SUSPECT_WORTH: usize = 8;

impl Search<'_> {
    /// Nodes with few links to spare, in a network where not all hear all.
    pub(super) fn weak_vertices(&self) -> Vec<usize> {
        let graph = self.graph;
        let is_weak = |&vertex: &usize| {
            let (links, freedom) = (graph.degree(vertex), graph.vertices[vertex].freedom());
            freedom > 0 && links <= 2 * freedom + 1 && links + 1 < graph.still
        };
        (0..graph.still).filter(is_weak).collect()
    }

    /// The ends of the few links that a large layout leaves unexplained, where no second start has
    /// confirmed it. A fold that all other links allow shows as just that.
    pub(super) fn suspect_vertices(&self) -> Vec<usize> {
        let troubled = self.troubled(&self.best().values);
        let is_few = SUSPECT_ONE_IN * troubled.len() <= self.graph.still;
        if is_few && self.confirmations < 2 {
            troubled
        } else {
            Vec::new()
        }
    }

    pub(super) fn explore(&mut self, budget: usize) {
        let was_solved = self.is_solved();
        let (doubtful, worth) = match was_solved {
            true => (self.weak_vertices(), 1),
            false => (self.suspect_vertices(), SUSPECT_WORTH),
        };
        // Many weak nodes get more work each, since they can fold together.
        let count = worth * doubtful.len();
        let allowed = (2 * budget).min(WORK_PER_WEAK_NODE * count * count.max(4) / 4);
        let end = self.solver.work.get() + allowed;
        for turn in (0..count * count.clamp(8, 24)).take_while(|_| self.solver.work.get() < end) {
            self.try_around(doubtful[turn % doubtful.len()], turn, 6);
            if !was_solved && self.is_solved() {
                return self.explore(budget / 2);
            }
        }
        // Crowding is what a fold looks like. Walls cause it too, so it only says where to search.
        let end = self.solver.work.get() + if self.is_solved() { budget } else { budget / 4 };
        for turn in (0..MOST_UNFOLDINGS).take_while(|_| self.solver.work.get() < end) {
            let crowded = self.crowded_vertices();
            let Some(vertex) = self.random.choice(crowded) else {
                break;
            };
            self.try_around(vertex, turn, 3);
        }
    }

    /// Nodes that the best layout puts well within reach of others that they do not hear.
    pub(super) fn crowded_vertices(&self) -> Vec<usize> {
        let (graph, values) = (self.graph, &self.best().values);
        let mut reaches_m = vec![0.0f64; graph.still];
        for factor in graph
            .factors
            .iter()
            .filter(|f| f.ends.iter().all(|&end| end < graph.still))
        {
            let length_m = CROWDING_SHARE * factor.ray(values).distance_m;
            factor
                .ends
                .iter()
                .for_each(|&end| reaches_m[end] = reaches_m[end].max(length_m));
        }
        let mut crowded = Vec::new();
        for vertex in (0..graph.still).filter(|&vertex| !graph.vertices[vertex].is_anchor()) {
            let is_near = |&other: &usize| {
                let span = values.points[other] - values.points[vertex];
                other != vertex
                    && span.norm_squared() < reaches_m[vertex].min(reaches_m[other]).powi(2)
            };
            let mut near = (0..graph.still).filter(is_near);
            crowded.extend(
                near.any(|other| !graph.are_linked(vertex, other))
                    .then_some(vertex),
            );
        }
        crowded
    }

    /// Regrows or folds around `vertex`, and every `period` turns starts all anew.
    fn try_around(&mut self, vertex: usize, turn: usize, period: usize) {
        if turn.is_multiple_of(period) {
            let (values, _) = cold_start(self.solver, 4 + turn, &mut self.random);
            self.polish(values, GRADUATIONS[0]);
        } else if self.random.bool() {
            self.regrow_patch(Some(vertex));
        } else {
            self.fold(vertex);
        }
    }
}
