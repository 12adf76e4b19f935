//! Finds the nodes that the links hold rigidly, so that a loose one costs the others nothing.

use fastrand::Rng;

use super::{
    loss::{Penalty, Stage},
    point::normal,
    problem::{Extra, Guess, Point, Problem},
    refine::Refiner,
};

const MOST_SEEDS: usize = 40;

/// The largest rigid part. One that holds the anchors is preferred, unless it holds nothing else.
pub(super) fn rigid_core(problem: &Problem) -> Vec<bool> {
    let count = problem.vertices.len();
    if is_laterable(problem) {
        return vec![true; count];
    }
    let flex = Flex::new(problem);
    let anchors: Vec<usize> = (0..count)
        .filter(|&vertex| problem.vertices[vertex].is_anchor())
        .collect();
    let mut seeds: Vec<[usize; 2]> = problem
        .rows
        .iter()
        .filter(|row| row.has_distance())
        .map(|row| row.ends)
        .collect();
    seeds.sort_by_key(|ends| {
        std::cmp::Reverse(
            ends.map(|end| problem.incident[end].len())
                .into_iter()
                .min(),
        )
    });
    let (mut best, mut best_rank, mut covered) = (anchors.clone(), (false, 0), vec![false; count]);
    let mut tried = 0;
    for seed in seeds {
        if tried >= MOST_SEEDS && seed.iter().all(|&end| covered[end]) {
            continue;
        }
        tried += 1;
        for with_anchors in [true, false]
            .into_iter()
            .skip(usize::from(anchors.is_empty()))
        {
            let first = anchors.iter().copied().filter(|_| with_anchors).chain(seed);
            let part = flex.rigid_part(first.chain(problem.neighbours(seed[0])).chain(0..count));
            part.iter().for_each(|&vertex| covered[vertex] = true);
            let unknown = part
                .iter()
                .filter(|&&vertex| !problem.vertices[vertex].is_anchor())
                .count();
            // Two nodes alone are a distance: beside anchors, that is no position.
            let counts = unknown > 0
                && (anchors.is_empty()
                    || part.len() > 2 && (with_anchors || unknown > anchors.len()));
            let rank = (counts, if with_anchors { 4 * unknown } else { unknown });
            if counts && rank > best_rank {
                (best, best_rank) = (part, rank);
            }
        }
        if 2 * best.len() > count && tried >= MOST_SEEDS {
            break;
        }
    }
    let mut core = vec![false; count];
    best.into_iter().for_each(|vertex| core[vertex] = true);
    core
}

/// Whether the nodes can be taken in an order in which each is held by those before it. That
/// proves rigidity with no algebra, and is true of most networks.
fn is_laterable(problem: &Problem) -> bool {
    let (vertices, count) = (&problem.vertices, problem.vertices.len());
    let anchors = vertices.iter().filter(|vertex| vertex.is_anchor()).count();
    if count <= 2 && anchors > 0 {
        return anchors == count;
    }
    let seed = (0..count).max_by_key(|&vertex| problem.incident[vertex].len());
    [true, false].into_iter().any(|from_anchors| {
        let mut held: Vec<bool> = (0..count)
            .map(|v| {
                if from_anchors {
                    vertices[v].is_anchor()
                } else {
                    Some(v) == seed
                }
            })
            .collect();
        let mut total = held.iter().filter(|&&held| held).count();
        let flat = vertices.iter().all(|vertex| vertex.fixed[2].is_some());
        loop {
            let before = total;
            for vertex in 0..count {
                if held[vertex] {
                    continue;
                }
                let rows = problem.incident[vertex]
                    .iter()
                    .map(|&row| &problem.rows[row]);
                let mut supports: Vec<(usize, bool)> = rows
                    .filter(|row| held[row.other_end(vertex)])
                    .filter_map(|row| {
                        Some((
                            row.other_end(vertex),
                            problem.offset_sign(row, vertex)? != 0.0,
                        ))
                    })
                    .collect();
                let constant = usize::from(supports.iter().any(|support| support.1));
                supports.sort_unstable();
                supports.dedup_by_key(|support| support.0);
                let needed = if flat { 2 } else { 3 }.min(total).max(1) + constant;
                held[vertex] = supports.len() >= needed;
                total += usize::from(held[vertex]);
            }
            if total == before {
                return total == count;
            }
        }
    })
}

/// A random motion that changes no length, at a random configuration. Two nodes belong to one
/// rigid part just if it keeps their distance.
struct Flex {
    points: Vec<Point>,
    velocities: Vec<Point>,
}

impl Flex {
    fn new(problem: &Problem) -> Self {
        let mut random = Rng::with_seed(1);
        let mut generic = problem.clone();
        // Delays and rates have priors; whether those hold well enough is the covariance's to say.
        generic.rows.iter_mut().for_each(|row| {
            row.terms
                .retain(|term| problem.extras[term.0] == Extra::Offset)
        });
        let flat = if problem.dimensions == 2 { 0.0 } else { 1.0 };
        let points = problem
            .vertices
            .iter()
            .map(|_| Point::new(random.f64(), random.f64(), flat * random.f64()))
            .collect();
        let (refiner, guess) = (
            Refiner::new(&generic),
            Guess {
                points,
                extras: vec![0.0; problem.extras.len()],
            },
        );
        let unit = |_: &_, _| Penalty {
            cost: 0.0,
            slope: 0.0,
            weight: 1e8,
            blocked: 0.0,
        };
        let mut matrix = refiner
            .linearise_with(&guess, Stage::Squares(1e6), unit)
            .matrix;
        let (size, leak) = (refiner.pattern.size, 1e-3);
        (0..size).for_each(|k| matrix[refiner.pattern.place(k, k)] += leak);
        // Each solve shrinks what the links resist by leak/stiffness, and keeps the rest.
        let mut motion: Vec<f64> = (0..size).map(|_| normal(&mut random)).collect();
        if let Some(factor) = refiner.pattern.factor(matrix) {
            for _ in 0..2 {
                factor.solve(&mut motion);
                motion.iter_mut().for_each(|value| *value *= leak);
            }
        }
        let velocities = refiner
            .columns
            .iter()
            .map(|own| refiner.part(own, &motion))
            .collect();
        Self {
            points: guess.points,
            velocities,
        }
    }

    /// Takes each candidate that keeps its distance from the first few taken.
    fn rigid_part(&self, candidates: impl Iterator<Item = usize>) -> Vec<usize> {
        let (mut part, mut taken) = (Vec::<usize>::new(), vec![false; self.points.len()]);
        for vertex in candidates {
            let keeps = |&other: &usize| {
                (self.points[vertex] - self.points[other])
                    .dot(&(self.velocities[vertex] - self.velocities[other]))
                    .abs()
                    < 1e-6
            };
            if !taken[vertex] && part.iter().take(5).all(keeps) {
                taken[vertex] = true;
                part.push(vertex);
            }
        }
        part
    }
}
