//! Levenberg–Marquardt, for any problem that can be linearised.

pub(crate) trait LeastSquares {
    type Values;
    /// The cost, gradient and Gauss–Newton matrix at some values.
    type System;
    type Step;

    fn linearise(&self, values: &Self::Values) -> Self::System;
    fn cost(system: &Self::System) -> f64;
    /// The damped Gauss–Newton step, and the fall in cost that it promises.
    fn step(&self, system: &Self::System, damping: f64) -> Option<(Self::Step, f64)>;
    fn moved(&self, values: &Self::Values, step: &Self::Step, scale: f64) -> Self::Values;
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub steps: usize,
    /// It stops when a step would gain less than this in cost.
    pub tolerance: f64,
    /// The first step's.
    pub damping: f64,
}

pub(crate) struct Descent<System> {
    /// At the values reached.
    pub system: System,
    pub converged: bool,
}

pub(crate) fn minimise<P: LeastSquares>(
    problem: &P,
    values: &mut P::Values,
    limits: Limits,
) -> Descent<P::System> {
    let (mut system, mut damping) = (problem.linearise(values), limits.damping);
    for _ in 0..limits.steps {
        let Some((step, promised)) = problem.step(&system, damping) else {
            damping *= 100.0;
            continue;
        };
        if promised < limits.tolerance {
            return Descent {
                system,
                converged: true,
            };
        }
        // A shorter step needs no new factorisation, so it is tried before more damping.
        let better = [1.0, 0.3].into_iter().find_map(|scale| {
            let tried = problem.moved(values, &step, scale);
            let there = problem.linearise(&tried);
            (P::cost(&there) < P::cost(&system)).then_some((tried, there, scale == 1.0))
        });
        let Some((tried, there, is_whole)) = better else {
            damping = (damping * 30.0).max(1e-3);
            continue;
        };
        let gained = P::cost(&system) - P::cost(&there);
        (*values, system) = (tried, there);
        if is_whole && gained < 3.0 * limits.tolerance {
            return Descent {
                system,
                converged: true,
            };
        }
        damping = if is_whole {
            (damping / 8.0).max(1e-9)
        } else {
            (damping * 4.0).max(1e-5)
        };
    }
    Descent {
        system,
        converged: false,
    }
}
