//! The sparse normal equations of a factor graph.

use std::cell::Cell;

use super::{Descent, LeastSquares, Limits, matrix::Pattern, minimise};
use crate::{
    graph::{Factor, Graph, Values},
    model::{Kernel, Penalty, Point},
};

const MAX_STEPS: usize = 60;
/// Roughly the nanoseconds that one factor takes to evaluate and add.
const FACTOR_WORK: usize = 120;

/// The numbering of a graph's unknowns, and the pattern of their normal equations.
pub(crate) struct Solver<'a> {
    pub graph: &'a Graph,
    pub pattern: Pattern,
    /// Each vertex's column for each unknown axis. The biases come first.
    pub columns: Vec<[Option<usize>; 3]>,
    /// Where each product of a Jacobian row's entries goes, factor after factor.
    places: Vec<u32>,
    pub diagonal: Vec<usize>,
    /// Work done so far, in nominal nanoseconds. It bounds a search without a clock.
    pub work: Cell<usize>,
    pub steps: Cell<u64>,
}

pub(crate) struct System {
    pub cost: f64,
    pub gradient: Vec<f64>,
    pub matrix: Vec<f64>,
}

/// One entry of a factor's Jacobian row.
#[derive(Clone, Copy)]
struct Derivative {
    column: usize,
    value: f64,
}

/// The Jacobian of a factor's fitted length, given the direction from its second end to its first.
#[inline]
fn jacobian(
    columns: &[[Option<usize>; 3]],
    factor: &Factor,
    direction: Point,
    row: &mut Vec<Derivative>,
) {
    row.clear();
    for (end, direction) in factor.ends.into_iter().zip([direction, -direction]) {
        for (column, &value) in columns[end].iter().zip(&direction) {
            if let (Some(column), true) = (*column, factor.has_distance()) {
                row.push(Derivative { column, value });
            }
        }
    }
    row.extend(factor.terms.iter().map(|term| Derivative {
        column: term.bias,
        value: term.coefficient,
    }));
}

impl<'a> Solver<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let (mut numbers, mut columns) = (graph.biases.len().., Vec::new());
        for vertex in &graph.vertices {
            columns.push(vertex.fixed.map(|known| {
                if known.is_none() {
                    numbers.next()
                } else {
                    None
                }
            }));
        }
        let (size, mut products, mut row) = (numbers.start, Vec::new(), Vec::new());
        for factor in &graph.factors {
            jacobian(&columns, factor, Point::zeros(), &mut row);
            for (k, a) in row.iter().enumerate() {
                products.extend(row[..=k].iter().map(|b| [a.column as u32, b.column as u32]));
            }
        }
        let products = products.iter().map(|&[a, b]| (a as usize, b as usize));
        let blocks = columns
            .iter()
            .flat_map(|&[x, y, z]| [x.zip(y), x.zip(z), y.zip(z)])
            .flatten();
        let pattern = Pattern::new(
            size,
            products
                .clone()
                .chain(blocks)
                .chain((0..size).map(|k| (k, k))),
        );
        Self {
            graph,
            places: products.map(|(a, b)| pattern.place(a, b) as u32).collect(),
            diagonal: (0..size).map(|k| pattern.place(k, k)).collect(),
            pattern,
            columns,
            work: Cell::new(0),
            steps: Cell::new(0),
        }
    }

    pub fn spend(&self, work: usize) {
        self.work.set(self.work.get() + work);
    }

    pub fn linearise(&self, values: &Values, kernel: Kernel) -> System {
        self.linearise_with(values, kernel, |factor, residual_m| {
            factor.loss.at(residual_m, kernel)
        })
    }

    /// As `linearise`, with the caller's choice of each factor's penalty.
    pub fn linearise_with(
        &self,
        values: &Values,
        kernel: Kernel,
        penalty: impl Fn(&Factor, f64) -> Penalty,
    ) -> System {
        let mut system = System {
            cost: 0.0,
            gradient: vec![0.0; self.pattern.size],
            matrix: vec![0.0; self.pattern.len()],
        };
        let (mut places, mut row) = (self.places.iter(), Vec::new());
        for factor in &self.graph.factors {
            let penalty = penalty(factor, factor.residual_m(values));
            jacobian(
                &self.columns,
                factor,
                factor.ray(values).direction,
                &mut row,
            );
            system.cost += penalty.cost;
            for (k, own) in row.iter().enumerate() {
                system.gradient[own.column] -= penalty.slope * own.value;
                for (other, &place) in row[..=k].iter().zip(&mut places) {
                    system.matrix[place as usize] += penalty.weight * own.value * other.value;
                }
            }
        }
        let mut add_prior = |column: usize, prior: Penalty| {
            system.cost += prior.cost;
            system.gradient[column] += prior.slope;
            system.matrix[self.diagonal[column]] += prior.weight;
        };
        for (column, (bias, &value)) in self.graph.biases.iter().zip(&values.biases).enumerate() {
            add_prior(column, bias.prior(value));
        }
        for ((vertex, point), own) in self
            .graph
            .vertices
            .iter()
            .zip(&values.points)
            .zip(&self.columns)
        {
            if let Some((column, prior)) = own[2].zip(vertex.height.penalty(point.z, kernel)) {
                add_prior(column, prior);
            }
        }
        self.spend(FACTOR_WORK * self.graph.factors.len());
        system
    }

    /// `values` moved by `scale` times `step`.
    pub fn moved(&self, values: &Values, step: &[f64], scale: f64) -> Values {
        let points = values.points.iter().enumerate();
        Values {
            points: points
                .map(|(vertex, point)| point + scale * self.part(vertex, step))
                .collect(),
            biases: values
                .biases
                .iter()
                .zip(step)
                .map(|(value, step)| value + scale * step)
                .collect(),
        }
    }

    /// One vertex's share of a vector over the unknowns.
    pub fn part(&self, vertex: usize, vector: &[f64]) -> Point {
        self.columns[vertex]
            .map(|column| column.map_or(0.0, |at| vector[at]))
            .into()
    }

    /// Descends to the nearest minimum.
    pub fn descend(&self, values: &mut Values, kernel: Kernel, tolerance: f64) -> Descent<System> {
        let limits = Limits {
            steps: MAX_STEPS,
            tolerance,
            damping: 1e-7,
        };
        minimise(
            &Objective {
                solver: self,
                kernel,
            },
            values,
            limits,
        )
    }
}

struct Objective<'a> {
    solver: &'a Solver<'a>,
    kernel: Kernel,
}

impl LeastSquares for Objective<'_> {
    type Values = Values;
    type System = System;
    type Step = Vec<f64>;

    fn linearise(&self, values: &Values) -> System {
        self.solver.linearise(values, self.kernel)
    }

    fn cost(system: &System) -> f64 {
        system.cost
    }

    /// Coordinates are damped alike, so that a step does not depend on the axes. That also holds
    /// the gauge.
    fn step(&self, system: &System, damping: f64) -> Option<(Vec<f64>, f64)> {
        let solver = self.solver;
        solver.steps.set(solver.steps.get() + 1);
        solver.spend(solver.pattern.work());
        let (biases, coordinates) = solver.diagonal.split_at(solver.graph.biases.len());
        let mut matrix = system.matrix.clone();
        let typical =
            coordinates.iter().map(|&at| matrix[at]).sum::<f64>() / coordinates.len().max(1) as f64;
        biases.iter().for_each(|&at| matrix[at] *= 1.0 + damping);
        coordinates
            .iter()
            .for_each(|&at| matrix[at] += damping * typical + 1e-12);
        let mut step = system.gradient.clone();
        solver.pattern.factor(matrix)?.solve(&mut step);
        let promised = 0.5
            * step
                .iter()
                .zip(&system.gradient)
                .map(|(a, b)| a * b)
                .sum::<f64>();
        promised.is_finite().then_some((step, promised))
    }

    fn moved(&self, values: &Values, step: &Vec<f64>, scale: f64) -> Values {
        self.solver.moved(values, step, -scale)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        graph::{Bias, FactorKind, Vertex},
        model::{Height, Loss},
    };

    /// Every kind of factor and unknown, at values that fit nothing.
    fn example() -> (Graph, Values) {
        let mut random = fastrand::Rng::with_seed(3);
        let fixed = [
            [Some(1.0); 3],
            [None, None, Some(2.0)],
            [None; 3],
            [None; 3],
        ];
        let vertices = fixed.map(|fixed| Vertex {
            fixed,
            height: Height::Between([-2.0, -1.0]),
            ..Vertex::default()
        });
        let biases = vec![
            Bias::SharedDelay,
            Bias::Lasting(0.1),
            Bias::Offset,
            Bias::Rate,
        ];
        let kinds = [FactorKind::Link(0), FactorKind::Tape, FactorKind::Asymmetry];
        let mut factors = Vec::new();
        for (k, ends) in [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [0, 3]]
            .into_iter()
            .enumerate()
        {
            factors.push(Factor::new(
                ends,
                kinds[k % 3],
                3.0 * random.f64(),
                Loss::new(0.3, 0.2),
            ));
            (0..4).for_each(|bias| factors[k].add_term(Some(bias), random.f64() - 0.5));
        }
        let points = vertices
            .map(|v| v.pinned(Point::from_fn(|_, _| 3.0 * random.f64())))
            .to_vec();
        let values = Values {
            points,
            biases: vec![0.2, 0.05, 0.4, -0.3],
        };
        (Graph::new(3, vertices.to_vec(), 4, biases, factors), values)
    }

    #[test]
    fn the_gradient_matches_finite_differences() {
        let (graph, values) = example();
        let solver = Solver::new(&graph);
        for kernel in [Kernel::EXACT, Kernel::Squares(0.1)] {
            let gradient = solver.linearise(&values, kernel).gradient;
            for (column, analytic) in gradient.iter().enumerate() {
                let mut step = vec![0.0; gradient.len()];
                step[column] = 1e-5;
                let cost = |scale| {
                    solver
                        .linearise(&solver.moved(&values, &step, scale), kernel)
                        .cost
                };
                let measured = (cost(1.0) - cost(-1.0)) / 2e-5;
                assert!(
                    (analytic - measured).abs() < 1e-4 * measured.abs().max(1.0),
                    "{column}: {analytic} {measured}"
                );
            }
        }
    }

    #[test]
    fn the_matrix_is_the_curvature_at_an_exact_fit() {
        let (mut graph, values) = example();
        graph.biases[0] = Bias::Offset;
        graph
            .factors
            .iter_mut()
            .for_each(|factor| factor.value_m -= factor.residual_m(&values));
        let (solver, kernel) = (Solver::new(&graph), Kernel::Squares(0.0));
        let (size, matrix) = (
            solver.pattern.size,
            solver.linearise(&values, kernel).matrix,
        );
        for a in 0..size {
            let step: Vec<f64> = (0..size).map(|k| if k == a { 1e-6 } else { 0.0 }).collect();
            let [ahead, behind] = [1.0, -1.0].map(|s| {
                solver
                    .linearise(&solver.moved(&values, &step, s), kernel)
                    .gradient
            });
            for b in 0..size {
                assert!(
                    (matrix[solver.pattern.place(a, b)] - (ahead[b] - behind[b]) / 2e-6).abs()
                        < 1e-3
                );
            }
        }
    }
}
