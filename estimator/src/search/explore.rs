//! Looks for folds: layouts with a part mirrored, which may explain every link too.

use super::{GRADUATIONS, Search};
use crate::{
    init::cold_start,
    params::{CROWDING_SHARE, MOST_SEARCH_WORK, WORK_PER_WEAK_NODE},
};

const MOST_UNFOLDINGS: usize = 60;
/// Below this, a new start is cheap and often right as a whole. Policy.
const LARGE_SITE_NODES: usize = 40;
/// Up to one node in this many counts as few. Policy.
const FEW_ONE_IN: usize = 16;
/// The end of an unexplained link gets the work of this many weak nodes, since it shows a fold and
/// they only allow one.
const SUSPECT_WORTH: usize = 8;
/// The most work for folds, in budgets of the search before it. Measured: on sparse 3D sites some
/// took more than 8. Elsewhere an unexplained link is more often a blocked one, and gets less.
const BUDGETS_FOR_FOLDS: usize = 16;
const BUDGETS_FOR_SUSPECTS: usize = 2;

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

    /// Whether it is a large site in 3D with many weak nodes, where few starts are free of folds.
    fn folds_easily(&self) -> bool {
        let (graph, mut weak) = (self.graph, self.weak_vertices());
        weak.retain(|&vertex| graph.vertices[vertex].freedom() == 3);
        graph.still >= LARGE_SITE_NODES && !graph.is_flat() && FEW_ONE_IN * weak.len() > graph.still
    }

    /// The ends of the links that a layout leaves unexplained, where no second start has confirmed
    /// it. If those are many, and the site does not fold easily, obstacles are the cause.
    fn suspect_vertices(&self) -> Vec<usize> {
        let troubled = self.troubled(&self.best().values);
        let is_few = FEW_ONE_IN * troubled.len() <= self.graph.still;
        if self.confirmations < 2 && (is_few || self.folds_easily()) {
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
        let budgets = match was_solved || self.folds_easily() {
            true => BUDGETS_FOR_FOLDS,
            false => BUDGETS_FOR_SUSPECTS,
        };
        // Many weak nodes get more work each, since they can fold together.
        let count = worth * doubtful.len();
        let (least_turns, most_turns) = (count * count / 4, count * count.clamp(8, 24));
        let wanted = WORK_PER_WEAK_NODE * count * count.max(4) / 4;
        let allowed = (budgets * budget).min(2 * MOST_SEARCH_WORK);
        let start = self.solver.work.get();
        for turn in 0..most_turns {
            let spent = self.solver.work.get() - start;
            if spent >= wanted && turn >= least_turns {
                break;
            }
            if spent >= allowed {
                let untried = doubtful.into_iter().skip(turn);
                self.untried = untried.filter(|_| was_solved && budget > 0).collect();
                break;
            }
            self.try_around(doubtful[turn % doubtful.len()], turn, 6);
            if !was_solved && self.is_solved() {
                return self.explore(budget / 2);
            }
        }
        self.unfold(budget);
    }

    /// The nodes around which the budget ran out while a fold was still to be looked for.
    pub(super) fn unsettled_vertices(&self) -> Vec<usize> {
        if self.is_solved() || self.weak_vertices().is_empty() {
            self.untried.clone()
        } else {
            self.suspect_vertices()
        }
    }

    /// Crowding is what a fold looks like. Walls cause it too, so it only says where to search.
    fn unfold(&mut self, budget: usize) {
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
    fn crowded_vertices(&self) -> Vec<usize> {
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
            let (mut values, _) = cold_start(self.solver, 4 + turn, &mut self.random);
            self.polish(&mut values, GRADUATIONS[0]);
            if self.folds_easily() {
                self.borrow_folds(&values.points);
            }
        } else if self.random.bool() {
            self.regrow_patch(Some(vertex));
        } else {
            self.fold(vertex);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        graph::{Factor, FactorKind, Graph, Vertex},
        model::{Loss, Point},
        search::Posterior,
        solver::Solver,
    };

    /// Two rows of boards along a corridor, each with a few exact distances to the next ones.
    fn search_corridor(budget: usize) -> Posterior {
        let (count, mut random) = (12, fastrand::Rng::with_seed(1));
        let place = |k: usize| Point::new(2.0 * k as f64, 4.0 * (k % 2) as f64 + random.f64(), 0.0);
        let points: Vec<Point> = (0..count).map(place).collect();
        let tape = |[a, b]: [usize; 2]| {
            let length_m = (points[a] - points[b]).norm();
            Factor::new([a, b], FactorKind::Tape, length_m, Loss::gaussian(0.01))
        };
        let ends = (0..count).flat_map(|b| (b.saturating_sub(3)..b).map(move |a| [a, b]));
        let vertex = Vertex {
            fixed: [None, None, Some(0.0)],
            ..Vertex::default()
        };
        let graph = Graph::new(
            2,
            vec![vertex; count],
            count,
            Vec::new(),
            ends.map(tape).collect(),
        );
        let solver = Solver::new(&graph);
        let posterior = Search::run(&solver, &[], budget).posterior(&[]);
        posterior.unwrap()
    }

    #[test]
    fn a_search_that_had_no_time_for_its_weak_nodes_is_unsure() {
        let sigma_m = |found: &Posterior| found.marginals.points[6].trace().sqrt();
        let [hurried, ample] = [1, crate::params::SEARCH_WORK].map(search_corridor);
        assert!(hurried.is_solved && !hurried.unsettled.is_empty() && sigma_m(&hurried) > 1.0);
        assert!(ample.is_solved && ample.unsettled.is_empty() && sigma_m(&ample) < 0.1);
    }
}
