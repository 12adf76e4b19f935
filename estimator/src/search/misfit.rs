//! Whether a layout explains its links.

use crate::{
    graph::{Bias, Factor, Gauge, Graph, Values},
    params::{GATE_SIGMAS, LEAST_SHORT_M},
    solver::Solver,
};

/// One wild link counts for no more than 6 sigmas.
const MOST_CHI_SQUARED: f64 = 36.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Misfit {
    pub chi_squared: f64,
    pub freedom: f64,
}

/// How many sigmas the worst of a graph's clear links may be off. It follows the expected greatest
/// of that many Gaussians, plus one sigma.
pub(super) fn outlier_sigmas(graph: &Graph) -> f64 {
    3.0 + 0.2 * (graph.factors.len().max(1) as f64).ln()
}

/// No wall explains a link that is shorter than the layout allows.
pub(crate) fn is_short(factor: &Factor, values: &Values) -> bool {
    factor.residual_m(values) < -LEAST_SHORT_M.max(GATE_SIGMAS * factor.loss.sigma_m)
}

/// Of the factors that pass `counts`, as if all were in line of sight.
pub(super) fn misfit(
    solver: &Solver,
    gauge: &Gauge,
    values: &Values,
    counts: impl Fn(&Factor) -> bool,
) -> Misfit {
    let priors = solver
        .graph
        .biases
        .iter()
        .filter(|bias| matches!(bias, Bias::Lasting(_)));
    let (mut chi_squared, mut equations) = (0.0, priors.count());
    equations += match solver.graph.is_flat() {
        true => solver.graph.vertices.len() / 2 + 3,
        false => gauge.motions(&values.points[..1]).len(),
    };
    for factor in solver.graph.factors.iter().filter(|factor| counts(factor)) {
        chi_squared += factor.residual_sigmas(values).powi(2).min(MOST_CHI_SQUARED);
        equations += 1;
    }
    Misfit {
        chi_squared,
        freedom: equations.saturating_sub(solver.pattern.size) as f64,
    }
}

/// Whether line-of-sight errors alone explain the data: the χ² is within 4 of its sigmas, with 30 %
/// of room for the sigmas being estimates.
pub(super) fn explains_all(solver: &Solver, gauge: &Gauge, values: &Values) -> bool {
    let (
        Misfit {
            chi_squared,
            freedom,
        },
        limit,
    ) = (
        misfit(solver, gauge, values, |_| true),
        outlier_sigmas(solver.graph),
    );
    chi_squared < 1.3 * freedom + 4.0 * (2.0 * freedom).sqrt() + 4.0
        && solver
            .graph
            .factors
            .iter()
            .all(|factor| factor.residual_sigmas(values).abs() < limit)
}
