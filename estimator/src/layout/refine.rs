//! Descends to the nearest minimum, by Levenberg–Marquardt.

use std::cell::Cell;

use super::{
    loss::{Penalty, Stage},
    matrix::Pattern,
    problem::{Guess, Point, Problem, Row},
};

const MAX_STEPS: usize = 60;
/// Roughly the nanoseconds that one row takes to evaluate and add.
const ROW_WORK: usize = 120;

/// The numbering of the unknowns, and the pattern of their normal equations.
pub(super) struct Refiner<'a> {
    pub problem: &'a Problem,
    pub pattern: Pattern,
    /// Each vertex's unknown for each axis. The extras come first.
    pub columns: Vec<[Option<usize>; 3]>,
    /// Where each product of a row's derivatives goes, row after row.
    places: Vec<u32>,
    diagonal: Vec<usize>,
    /// Work done so far, in nominal nanoseconds. It bounds the search without a clock.
    pub work: Cell<usize>,
    pub steps: Cell<u64>,
}

pub(super) struct Linearised {
    pub cost: f64,
    pub gradient: Vec<f64>,
    pub matrix: Vec<f64>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Descent {
    pub cost: f64,
    pub converged: bool,
}

/// The derivatives of a row's fitted length, given the direction from its second end to its first.
fn derivatives(
    columns: &[[Option<usize>; 3]],
    row: &Row,
    direction: Point,
    out: &mut Vec<(usize, f64)>,
) {
    out.clear();
    for (end, sign) in row
        .ends
        .into_iter()
        .zip([1.0, -1.0])
        .filter(|_| row.has_distance())
    {
        out.extend((0..3).filter_map(|axis| Some((columns[end][axis]?, sign * direction[axis]))));
    }
    out.extend_from_slice(&row.terms);
}

impl<'a> Refiner<'a> {
    pub fn new(problem: &'a Problem) -> Self {
        let mut size = problem.extras.len();
        let columns: Vec<[Option<usize>; 3]> = problem
            .vertices
            .iter()
            .map(|vertex| {
                vertex.fixed.map(|known| {
                    known.is_none().then(|| {
                        size += 1;
                        size - 1
                    })
                })
            })
            .collect();
        let (mut entries, mut own) = (Vec::new(), Vec::new());
        for row in &problem.rows {
            derivatives(&columns, row, Point::zeros(), &mut own);
            for (k, a) in own.iter().enumerate() {
                entries.extend(own[..=k].iter().map(|b| (a.0 as u32, b.0 as u32)));
            }
        }
        let products = entries.iter().map(|&(a, b)| (a as usize, b as usize));
        let blocks = columns
            .iter()
            .flat_map(|own| [(0, 1), (0, 2), (1, 2)].map(|(a, b)| own[a].zip(own[b])))
            .flatten();
        let pattern = Pattern::new(
            size,
            products
                .clone()
                .chain(blocks)
                .chain((0..size).map(|k| (k, k))),
        );
        let places = products.map(|(a, b)| pattern.place(a, b) as u32).collect();
        let diagonal = (0..size).map(|k| pattern.place(k, k)).collect();
        Self {
            problem,
            pattern,
            columns,
            places,
            diagonal,
            work: Cell::new(0),
            steps: Cell::new(0),
        }
    }

    pub fn spend(&self, work: usize) {
        self.work.set(self.work.get() + work);
    }

    pub fn linearise(&self, guess: &Guess, stage: Stage) -> Linearised {
        self.linearise_with(guess, stage, |row, residual_m| {
            row.loss.at(residual_m, stage)
        })
    }

    /// As `linearise`, with the caller's choice of each row's penalty.
    pub fn linearise_with(
        &self,
        guess: &Guess,
        stage: Stage,
        penalty: impl Fn(&Row, f64) -> Penalty,
    ) -> Linearised {
        let problem = self.problem;
        let mut out = Linearised {
            cost: 0.0,
            gradient: vec![0.0; self.pattern.size],
            matrix: vec![0.0; self.pattern.len()],
        };
        let (mut places, mut own) = (self.places.iter(), Vec::new());
        for row in &problem.rows {
            let penalty = penalty(row, row.residual_m(guess));
            derivatives(&self.columns, row, row.direction(guess), &mut own);
            out.cost += penalty.cost;
            for (k, &(column, derivative)) in own.iter().enumerate() {
                out.gradient[column] -= penalty.slope * derivative;
                for (other, &place) in own[..=k].iter().zip(&mut places) {
                    out.matrix[place as usize] += penalty.weight * derivative * other.1;
                }
            }
        }
        let extras = problem
            .extras
            .iter()
            .zip(&guess.extras)
            .map(|(extra, &value)| extra.penalty(value, stage));
        let heights = problem
            .vertices
            .iter()
            .zip(&guess.points)
            .zip(&self.columns);
        let heights = heights
            .filter_map(|((vertex, point), own)| own[2].zip(vertex.height_penalty(point.z, stage)));
        for (column, penalty) in extras.enumerate().chain(heights) {
            out.cost += penalty.cost;
            out.gradient[column] += penalty.slope;
            out.matrix[self.diagonal[column]] += penalty.weight;
        }
        self.spend(ROW_WORK * problem.rows.len());
        out
    }

    /// `guess` moved by `scale` times `step`.
    pub fn moved(&self, guess: &Guess, step: &[f64], scale: f64) -> Guess {
        let points = guess.points.iter().zip(&self.columns);
        Guess {
            points: points
                .map(|(point, own)| point + scale * self.part(own, step))
                .collect(),
            extras: guess
                .extras
                .iter()
                .zip(step)
                .map(|(value, step)| value + scale * step)
                .collect(),
        }
    }

    /// One vertex's share of a vector over the unknowns.
    pub fn part(&self, columns: &[Option<usize>; 3], vector: &[f64]) -> Point {
        Point::from_fn(|axis, _| columns[axis].map_or(0.0, |column| vector[column]))
    }

    /// Stops when a step would gain less than `tolerance` in cost.
    pub fn descend(&self, guess: &mut Guess, stage: Stage, tolerance: f64) -> Descent {
        let mut here = self.linearise(guess, stage);
        let mut damping = 1e-7;
        for _ in 0..MAX_STEPS {
            self.steps.set(self.steps.get() + 1);
            self.spend(self.pattern.work());
            let Some(step) = self.step(&here, damping) else {
                damping *= 100.0;
                continue;
            };
            let promised = 0.5
                * step
                    .iter()
                    .zip(&here.gradient)
                    .map(|(a, b)| a * b)
                    .sum::<f64>();
            if promised < tolerance {
                return Descent {
                    cost: here.cost,
                    converged: true,
                };
            }
            // A shorter step costs no new factorisation, so it is tried before more damping.
            let better = [1.0, 0.3].into_iter().find_map(|scale| {
                let tried = self.moved(guess, &step, -scale);
                let there = self.linearise(&tried, stage);
                (there.cost < here.cost).then_some((tried, there, scale))
            });
            let Some((tried, there, scale)) = better else {
                damping = (damping * 30.0).max(1e-3);
                continue;
            };
            let gained = here.cost - there.cost;
            (*guess, here) = (tried, there);
            if scale == 1.0 && gained < 3.0 * tolerance {
                return Descent {
                    cost: here.cost,
                    converged: true,
                };
            }
            damping = if scale < 1.0 {
                (damping * 4.0).max(1e-5)
            } else {
                (damping / 8.0).max(1e-9)
            };
        }
        Descent {
            cost: here.cost,
            converged: false,
        }
    }

    /// Coordinates are damped alike, so that a step does not depend on the axes. That also holds
    /// the motions that change no length.
    fn step(&self, here: &Linearised, damping: f64) -> Option<Vec<f64>> {
        let (extras, coordinates) = self.diagonal.split_at(self.problem.extras.len());
        let typical = coordinates.iter().map(|&at| here.matrix[at]).sum::<f64>()
            / coordinates.len().max(1) as f64;
        let mut matrix = here.matrix.clone();
        extras.iter().for_each(|&at| matrix[at] *= 1.0 + damping);
        coordinates
            .iter()
            .for_each(|&at| matrix[at] += damping * typical + 1e-12);
        let mut step = here.gradient.clone();
        self.pattern.factor(matrix)?.solve(&mut step);
        step.iter().all(|value| value.is_finite()).then_some(step)
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{
            loss::Loss,
            problem::{Extra, Source, Vertex},
        },
        *,
    };

    /// Every kind of row and unknown, at a guess that fits nothing.
    fn example() -> (Problem, Guess) {
        let mut random = fastrand::Rng::with_seed(3);
        let fixed = [
            [Some(1.0); 3],
            [None, None, Some(2.0)],
            [None; 3],
            [None; 3],
        ];
        let vertex = |node: usize| Vertex {
            node,
            fixed: fixed[node],
            height_range: Some([-2.0, -1.0]),
            offset: None,
        };
        let extras = vec![
            Extra::SharedDelay,
            Extra::BoardDelay(0.1),
            Extra::Offset,
            Extra::Rate,
        ];
        let sources = [Source::Link(0), Source::Tape, Source::Difference];
        let rows = [[0, 1], [0, 2], [1, 2], [1, 3], [2, 3], [0, 3]]
            .into_iter()
            .enumerate()
            .map(|(k, ends)| Row {
                ends,
                source: sources[k % 3],
                value_m: 3.0 * random.f64(),
                loss: Loss {
                    sigma_m: 0.3,
                    blocked: 0.2,
                },
                terms: (0..4).map(|extra| (extra, random.f64() - 0.5)).collect(),
            });
        let problem = Problem::new(3, (0..4).map(vertex).collect(), extras, rows.collect());
        let points = problem
            .vertices
            .iter()
            .map(|v| v.pinned(Point::from_fn(|_, _| 3.0 * random.f64())))
            .collect();
        (
            problem,
            Guess {
                points,
                extras: vec![0.2, 0.05, 0.4, -0.3],
            },
        )
    }

    #[test]
    fn the_gradient_matches_finite_differences() {
        let (problem, guess) = example();
        let refiner = Refiner::new(&problem);
        for stage in [Stage::FINAL, Stage::Squares(0.1)] {
            let gradient = refiner.linearise(&guess, stage).gradient;
            for (column, analytic) in gradient.iter().enumerate() {
                let mut step = vec![0.0; gradient.len()];
                step[column] = 1e-5;
                let cost = |scale| {
                    refiner
                        .linearise(&refiner.moved(&guess, &step, scale), stage)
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
        let (mut problem, guess) = example();
        problem.extras[0] = Extra::Offset;
        problem
            .rows
            .iter_mut()
            .for_each(|row| row.value_m -= row.residual_m(&guess));
        let (refiner, stage) = (Refiner::new(&problem), Stage::Squares(0.0));
        let (size, matrix) = (
            refiner.pattern.size,
            refiner.linearise(&guess, stage).matrix,
        );
        for a in 0..size {
            let step: Vec<f64> = (0..size).map(|k| if k == a { 1e-6 } else { 0.0 }).collect();
            let [ahead, behind] = [1.0, -1.0].map(|s| {
                refiner
                    .linearise(&refiner.moved(&guess, &step, s), stage)
                    .gradient
            });
            for b in 0..size {
                assert!(
                    (matrix[refiner.pattern.place(a, b)] - (ahead[b] - behind[b]) / 2e-6).abs()
                        < 1e-3
                );
            }
        }
    }
}
