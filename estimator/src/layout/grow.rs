//! Builds a first layout with no guess, by placing one node after another.
//!
//! The next node is the one with the most placed neighbours. One whose mirror image fits as well
//! waits for more of them, and is guessed at only when no other node can go on.

use std::collections::BinaryHeap;

use fastrand::Rng;

use super::{
    loss::Stage,
    point::{Placing, Sphere, Spot, normal},
    problem::{Guess, Point, Problem, Vertex},
};

/// A mirror image that costs less than this more is not ruled out.
const DOUBT: f64 = 6.0;
/// What is allowed for the errors of the nodes placed so far.
const STAGE: Stage = Stage::Mixture(0.05);

/// A node that was placed by a guess, and the neighbours that it hung on.
#[derive(Clone, Debug)]
pub(super) struct Hinge {
    pub vertex: usize,
    pub supports: Vec<usize>,
}

pub(super) struct Growth<'a> {
    pub problem: &'a Problem,
    /// The vertices with only the coordinates that the growth should keep to.
    pub vertices: &'a [Vertex],
    pub guess: &'a mut Guess,
    pub placed: Vec<bool>,
    /// How many random subsets of its ranges each node tries.
    pub tries: usize,
    /// The chance that a guess is left to luck.
    pub whim: f64,
}

impl Growth<'_> {
    /// Places every vertex not yet placed. Returns the guesses made, and the work done.
    pub fn run(mut self, random: &mut Rng) -> (Vec<Hinge>, usize) {
        let count = self.vertices.len();
        let order: Vec<u32> = (0..count).map(|_| random.u32(..)).collect();
        let (mut hinges, mut work, mut spheres) = (Vec::new(), 0, Vec::new());
        let mut support: Vec<isize> = (0..count).map(|vertex| self.support(vertex)).collect();
        // Keyed by: can be fixed and has not been put off, spare ranges, luck.
        let entry = |vertex: usize, spare: isize| (spare > 0, spare, order[vertex], vertex);
        let mut queue: BinaryHeap<_> = (0..count)
            .filter(|&v| !self.placed[v])
            .map(|v| entry(v, support[v]))
            .collect();
        let mut placed_count = count - queue.len();
        while let Some((eager, spare, _, vertex)) = queue.pop() {
            if self.placed[vertex] || spare != support[vertex] {
                continue;
            }
            self.spheres(vertex, &mut spheres);
            let placing = Placing {
                vertex: &self.vertices[vertex],
                spheres: &spheres,
                stage: STAGE,
            };
            let spots = placing.spots(self.tries, random);
            work += 1000 * spheres.len() * (1 + self.tries);
            let close = spots
                .iter()
                .take_while(|spot| spot.cost < spots[0].cost + DOUBT)
                .count();
            if eager && close > 1 {
                queue.push((false, spare, order[vertex], vertex));
                continue;
            }
            // The first few choices only pick the frame.
            if (close != 1 || placing.spare() < 0) && placed_count > self.vertices[vertex].freedom()
            {
                let supports = self
                    .problem
                    .neighbours(vertex)
                    .filter(|&other| self.placed[other])
                    .collect();
                hinges.push(Hinge { vertex, supports });
            }
            self.guess.points[vertex] = self.choose(vertex, &placing, &spots[..close], random);
            self.placed[vertex] = true;
            placed_count += 1;
            for other in self.problem.neighbours(vertex) {
                if !self.placed[other] {
                    support[other] = self.support(other);
                    queue.push(entry(other, support[other]));
                }
            }
            work += self.relax_around(vertex, &mut spheres);
        }
        (hinges, work)
    }

    fn usable_rows(&self, vertex: usize) -> impl Iterator<Item = (&super::problem::Row, f64)> {
        let rows = self.problem.incident[vertex]
            .iter()
            .map(|&row| &self.problem.rows[row]);
        rows.filter(move |row| self.placed[row.other_end(vertex)])
            .filter_map(move |row| Some((row, self.problem.offset_sign(row, vertex)?)))
    }

    fn support(&self, vertex: usize) -> isize {
        let (rows, constant) = self
            .usable_rows(vertex)
            .fold((0, false), |(n, any), (_, sign)| {
                (n + 1, any || sign != 0.0)
            });
        if rows == 0 {
            -9
        } else {
            rows - self.vertices[vertex].freedom() as isize - isize::from(constant)
        }
    }

    fn spheres(&self, vertex: usize, out: &mut Vec<Sphere>) {
        out.clear();
        out.extend(self.usable_rows(vertex).map(|(row, sign)| Sphere {
            centre: self.guess.points[row.other_end(vertex)],
            radius_m: row.range_m(&self.guess.extras),
            sign,
            loss: row.loss,
        }));
    }

    /// Of places that fit alike, takes the one least near to nodes that it does not hear.
    fn choose(&self, vertex: usize, placing: &Placing, spots: &[Spot], random: &mut Rng) -> Point {
        let mut points: Vec<Point> = spots.iter().map(|spot| spot.point).collect();
        if placing.spheres.is_empty() {
            return self.vertices[vertex].pinned(Point::from_fn(|_, _| 5.0 * normal(random)));
        }
        for _ in 0..if placing.spare() < 0 { 4 } else { 0 } {
            points.extend(placing.spots(0, random).iter().map(|spot| spot.point));
        }
        if points.len() < 2 || random.f64() < self.whim {
            return random.choice(points).unwrap_or_default();
        }
        let mut heard = vec![false; self.placed.len()];
        self.problem
            .neighbours(vertex)
            .for_each(|other| heard[other] = true);
        let reach_m = placing
            .spheres
            .iter()
            .filter(|s| s.sign == 0.0)
            .map(|s| s.radius_m)
            .fold(0.0, f64::max);
        let crowding = |point: &Point| -> f64 {
            let strangers = (0..heard.len()).filter(|&other| self.placed[other] && !heard[other]);
            strangers
                .map(|other| {
                    (1.5 * reach_m - (self.guess.points[other] - point).norm())
                        .max(0.0)
                        .powi(2)
                })
                .sum()
        };
        points
            .into_iter()
            .map(|point| (crowding(&point), point))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map_or_else(Point::zeros, |best| best.1)
    }

    /// Lets the new node's neighbours give a little, so that errors do not pile up along the way.
    fn relax_around(&mut self, vertex: usize, spheres: &mut Vec<Sphere>) -> usize {
        let (problem, mut work) = (self.problem, 0);
        let stride = problem.incident[vertex].len().div_ceil(12).max(1);
        for other in problem.neighbours(vertex).step_by(stride) {
            if self.placed[other] && self.vertices[other].freedom() > 0 {
                self.spheres(other, spheres);
                let placing = Placing {
                    vertex: &self.vertices[other],
                    spheres,
                    stage: STAGE,
                };
                self.guess.points[other] = placing.settle(self.guess.points[other], 1).point;
                work += 100 * spheres.len();
            }
        }
        work
    }
}
