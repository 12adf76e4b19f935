//! Goes on searching after a layout that explains every link, where another might too.

use super::Search;
use crate::layout::{loss::Stage, start::cold_start};

/// In nominal nanoseconds. Many weak nodes get more each, since they can fold together.
const WORK_PER_WEAK_NODE: usize = 15_000_000;
const MOST_UNFOLDINGS: usize = 60;

impl Search<'_> {
    /// Nodes with few links to spare, in a network where not all hear all.
    pub(super) fn weak_vertices(&self) -> Vec<usize> {
        let problem = self.problem;
        let is_weak = |&vertex: &usize| {
            let (links, freedom) = (
                problem.incident[vertex].len(),
                problem.vertices[vertex].freedom(),
            );
            freedom > 0 && links <= 2 * freedom + 1 && links + 1 < problem.nodes
        };
        (0..problem.nodes).filter(is_weak).collect()
    }

    /// Where links are few, a fold can explain them all too, so one good fit proves little.
    pub(super) fn explore(&mut self, budget: usize) {
        let weak = self.weak_vertices();
        let end = self.refiner.work.get()
            + budget.min(WORK_PER_WEAK_NODE * weak.len() * weak.len().max(4) / 4);
        for turn in
            (0..weak.len() * weak.len().clamp(8, 24)).take_while(|_| self.refiner.work.get() < end)
        {
            self.regrow(turn, 6, weak[turn % weak.len()]);
        }
    }

    /// Nodes that the best layout puts well within reach of others that they do not hear.
    fn crowded_vertices(&self) -> Vec<usize> {
        let (problem, points) = (self.problem, &self.minima[0].guess.points);
        let reach_m = |v: usize| {
            problem
                .neighbours(v)
                .map(|other| (points[other] - points[v]).norm())
                .fold(0.0, f64::max)
        };
        let reaches_m: Vec<f64> = (0..problem.nodes).map(reach_m).collect();
        let is_crowded = |&v: &usize| {
            let is_near = |&other: &usize| {
                other != v
                    && (points[other] - points[v]).norm_squared()
                        < (0.7 * reaches_m[v].min(reaches_m[other])).powi(2)
            };
            !problem.vertices[v].is_anchor()
                && (0..problem.nodes)
                    .filter(is_near)
                    .any(|near| problem.neighbours(v).all(|other| other != near))
        };
        (0..problem.nodes).filter(is_crowded).collect()
    }

    /// Crowding is what a fold looks like. Walls cause it too, so it only says where to search.
    pub(super) fn unfold(&mut self, budget: usize) {
        let end = self.refiner.work.get() + budget;
        for turn in 0..MOST_UNFOLDINGS {
            let crowded = self.crowded_vertices();
            let Some(vertex) = self
                .random
                .choice(crowded)
                .filter(|_| self.refiner.work.get() < end)
            else {
                return;
            };
            self.regrow(turn, 3, vertex);
        }
    }

    /// Around `vertex`, and every `period` turns all from a new start.
    fn regrow(&mut self, turn: usize, period: usize, vertex: usize) {
        if turn.is_multiple_of(period) {
            let (guess, _) = cold_start(self.refiner, 4 + turn, &mut self.random);
            self.polish(guess, &[Stage::Squares(0.05)]);
        } else if self.random.bool() {
            self.disturb(Some(vertex));
        } else {
            self.fold(vertex);
        }
    }
}
