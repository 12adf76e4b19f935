//! Checks the surveyed positions against the ranges.
//!
//! A blocked link reads long, so a long link between anchors proves nothing. A short one does, and
//! so does an anchor whose links all come right once it is let go.

use super::{
    frame::Gauge,
    problem::{Guess, Problem, Row},
    refine::Refiner,
    search::{Minimum, Search},
};

/// What letting an anchor go must gain: about the logarithm of the room's size over a link's
/// sigma, for each coordinate.
const RELEASE_COST: f64 = 11.0;
const MOST_RELEASED: usize = 4;
const LEAST_MISMATCH_M: f64 = 0.3;

pub(super) fn is_short(row: &Row, guess: &Guess) -> bool {
    row.residual_m(guess) < -(5.0 * row.loss.sigma_m).max(LEAST_MISMATCH_M)
}

/// The vertices of the anchors that are evidently not where the description says.
pub(super) fn misplaced_anchors(problem: &Problem, fit: &Minimum, budget: usize) -> Vec<usize> {
    let (mut loosened, mut latest) = (problem.clone(), fit.clone());
    let (mut released, mut best) = (Vec::new(), (fit.cost, 0));
    while released.len() < MOST_RELEASED {
        let tries = suspects(&loosened, &latest.guess)
            .into_iter()
            .take(3)
            .map(|vertex| {
                let mut tried = loosened.clone();
                tried.vertices[vertex].fixed =
                    [None, None, Some(0.0).filter(|_| problem.dimensions == 2)];
                let (refiner, gauge) = (Refiner::new(&tried), Gauge::of(&tried));
                let mut search = Search::new(&refiner, &gauge);
                search.run(&[latest.start(problem)], budget / 16);
                (
                    vertex,
                    search.minima.swap_remove(0),
                    tried.vertices[vertex].fixed,
                )
            });
        let Some((vertex, minimum, fixed)) = tries.min_by(|a, b| a.1.cost.total_cmp(&b.1.cost))
        else {
            break;
        };
        if minimum.cost > latest.cost - 0.5 * RELEASE_COST {
            break;
        }
        (loosened.vertices[vertex].fixed, latest) = (fixed, minimum);
        released.push(vertex);
        let cost = latest.cost + RELEASE_COST * released.len() as f64;
        if cost < best.0 {
            best = (cost, released.len());
        }
    }
    released.truncate(best.1);
    released
}

/// Anchors with a short link or with most links off, the worst first.
fn suspects(problem: &Problem, guess: &Guess) -> Vec<usize> {
    let anchors =
        (0..problem.vertices.len()).filter(|&vertex| problem.vertices[vertex].is_anchor());
    let mut suspects: Vec<(usize, usize)> = anchors
        .filter_map(|vertex| {
            let rows = || {
                problem.incident[vertex]
                    .iter()
                    .map(|&row| &problem.rows[row])
            };
            let short = rows().filter(|row| is_short(row, guess)).count();
            let off = rows()
                .filter(|row| row.residual_m(guess).abs() > 3.0 * row.loss.sigma_m)
                .count();
            (short > 0 || (off >= 2 && 2 * off > rows().count()))
                .then_some((2 * short + off, vertex))
        })
        .collect();
    suspects.sort_by_key(|&(badness, _)| std::cmp::Reverse(badness));
    suspects.into_iter().map(|(_, vertex)| vertex).collect()
}
