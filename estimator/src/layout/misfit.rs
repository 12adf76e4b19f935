//! Whether a layout explains its links.

use super::{
    frame::Gauge,
    problem::{Extra, Guess, Problem, Row},
    refine::Refiner,
};

/// One wild link counts for no more than this.
const MOST_CHI_SQUARED: f64 = 36.0;

/// How many sigmas a clear link may be off, which grows with the number of links.
pub(super) fn outlier_sigmas(problem: &Problem) -> f64 {
    3.0 + 0.2 * (problem.rows.len().max(1) as f64).ln()
}

/// The χ² of all links as if clear, and its degrees of freedom.
pub(super) fn misfit(
    refiner: &Refiner,
    gauge: &Gauge,
    guess: &Guess,
    counts: impl Fn(&Row) -> bool,
) -> (f64, f64) {
    let rows = refiner.problem.rows.iter().filter(|row| counts(row));
    let chi_squared = rows
        .clone()
        .map(|row| {
            (row.residual_m(guess) / row.loss.sigma_m)
                .powi(2)
                .min(MOST_CHI_SQUARED)
        })
        .sum();
    let priors = refiner
        .problem
        .extras
        .iter()
        .filter(|extra| matches!(extra, Extra::BoardDelay(_)))
        .count();
    let equations = rows.count() + priors + gauge.motions(&guess.points[..1]).len();
    (
        chi_squared,
        equations.saturating_sub(refiner.pattern.size) as f64,
    )
}

/// Whether clear links and noise alone explain the data.
pub(super) fn explains_all(refiner: &Refiner, gauge: &Gauge, guess: &Guess) -> bool {
    let (problem, limit) = (refiner.problem, outlier_sigmas(refiner.problem));
    let (chi_squared, freedom) = misfit(refiner, gauge, guess, |_| true);
    problem
        .rows
        .iter()
        .all(|row| row.residual_m(guess).abs() < limit * row.loss.sigma_m)
        && chi_squared < 1.3 * freedom + 4.0 * (2.0 * freedom).sqrt() + 4.0
}
