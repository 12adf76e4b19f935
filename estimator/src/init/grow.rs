//! Builds a first layout with no guess, by multilaterating one vertex after another.
//!
//! The next vertex is the one with the most placed neighbours. One whose mirror image fits as well
//! waits for more of them, and is guessed at only when no other can go on.

use std::collections::BinaryHeap;

use fastrand::Rng;

use super::{Fix, Multilateration, Pseudorange};
use crate::{
    graph::{Factor, Graph, Values, Vertex},
    model::{Kernel, Point},
    params::DOUBTFUL_COST,
    stats::normal,
};

/// The slack allows for the errors of the vertices placed so far.
const KERNEL: Kernel = Kernel::Mixture(0.05);
/// Roughly the nanoseconds for each range of a multilateration, and of a single step of one.
const RANGE_WORK: usize = 1000;
const STEP_WORK: usize = 100;

/// A vertex that was placed by a guess, and the neighbours that it hung on.
#[derive(Clone, Debug)]
pub(crate) struct Hinge {
    pub vertex: usize,
    pub supports: Vec<usize>,
}

/// A vertex's place in the queue. The greatest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    /// Whether it has a range to spare, and has not been put off.
    is_eager: bool,
    spare: isize,
    luck: u32,
    vertex: usize,
}

pub(crate) struct Growth<'a> {
    graph: &'a Graph,
    /// The vertices with only the coordinates that the growth should keep to.
    pub vertices: &'a [Vertex],
    values: &'a mut Values,
    is_placed: Vec<bool>,
    /// How many random subsets of its ranges each vertex tries.
    pub tries: usize,
    /// The probability that a guess is left to chance.
    pub exploration: f64,
    pub hinges: Vec<Hinge>,
    pub work: usize,
}

impl<'a> Growth<'a> {
    pub fn new(graph: &'a Graph, values: &'a mut Values, is_placed: Vec<bool>) -> Self {
        let vertices = &graph.vertices;
        Self {
            graph,
            vertices,
            values,
            is_placed,
            tries: 1,
            exploration: 0.0,
            hinges: Vec::new(),
            work: 0,
        }
    }

    /// Places every vertex not yet placed.
    pub fn run(&mut self, random: &mut Rng) {
        let count = self.vertices.len();
        let mut turns: Vec<Turn> = (0..count)
            .map(|vertex| self.turn(vertex, random.u32(..)))
            .collect();
        let mut queue: BinaryHeap<Turn> = turns
            .iter()
            .filter(|t| !self.is_placed[t.vertex])
            .copied()
            .collect();
        let (mut placed, mut ranges) = (count - queue.len(), Vec::new());
        while let Some(turn) = queue.pop() {
            let vertex = turn.vertex;
            if self.is_placed[vertex] || turn.spare != turns[vertex].spare {
                continue;
            }
            self.ranges(vertex, &mut ranges);
            let problem = Multilateration::new(&self.vertices[vertex], &ranges, KERNEL);
            let mut fixes = problem.minima(self.tries, random);
            fixes.truncate(fixes.partition_point(|fix| fix.cost < fixes[0].cost + DOUBTFUL_COST));
            self.work += RANGE_WORK * ranges.len() * (1 + self.tries);
            if turn.is_eager && fixes.len() > 1 {
                queue.push(Turn {
                    is_eager: false,
                    ..turn
                });
                continue;
            }
            // The first few choices only pick the frame.
            if (fixes.len() != 1 || problem.spare() < 0) && placed > self.vertices[vertex].freedom()
            {
                let supports = self
                    .graph
                    .neighbours(vertex)
                    .filter(|&v| self.is_placed[v])
                    .collect();
                self.hinges.push(Hinge { vertex, supports });
            }
            self.values.points[vertex] = self.choose(vertex, &problem, &fixes, random);
            (self.is_placed[vertex], placed) = (true, placed + 1);
            for other in self
                .graph
                .neighbours(vertex)
                .filter(|&v| !self.is_placed[v])
            {
                turns[other] = self.turn(other, turns[other].luck);
                queue.push(turns[other]);
            }
            self.relax_around(vertex, &mut ranges);
        }
    }

    fn usable_factors(&self, vertex: usize) -> impl Iterator<Item = (&Factor, f64)> {
        let placed = self
            .graph
            .factors_of(vertex)
            .filter(move |f| self.is_placed[f.other_end(vertex)]);
        placed.filter_map(move |factor| Some((factor, self.graph.offset_sign(factor, vertex)?)))
    }

    fn turn(&self, vertex: usize, luck: u32) -> Turn {
        let (mut count, mut has_clock) = (0, false);
        for (_, sign) in self.usable_factors(vertex) {
            (count, has_clock) = (count + 1, has_clock || sign != 0.0);
        }
        let needed = self.vertices[vertex].freedom() as isize + isize::from(has_clock);
        let spare = if count == 0 {
            isize::MIN
        } else {
            count - needed
        };
        Turn {
            is_eager: spare > 0,
            spare,
            luck,
            vertex,
        }
    }

    fn ranges(&self, vertex: usize, out: &mut Vec<Pseudorange>) {
        let usable = self.usable_factors(vertex);
        out.clear();
        out.extend(
            usable.map(|(factor, _)| Pseudorange::of(self.graph, factor, vertex, self.values)),
        );
    }

    /// Of positions that fit alike, takes the one least near to vertices that it does not hear.
    fn choose(
        &self,
        vertex: usize,
        problem: &Multilateration<4>,
        fixes: &[Fix<4>],
        random: &mut Rng,
    ) -> Point {
        if problem.ranges.is_empty() {
            return self.vertices[vertex].pinned(Point::from_fn(|_, _| 5.0 * normal(random)));
        }
        let mut points: Vec<Point> = fixes.iter().map(Fix::point).collect();
        for _ in (0..4).filter(|_| problem.spare() < 0) {
            points.extend(problem.minima(0, random).iter().map(Fix::point));
        }
        if points.len() < 2 || vertex >= self.graph.still || random.f64() < self.exploration {
            let is_best = vertex >= self.graph.still && self.exploration == 0.0;
            return if is_best {
                points.first().copied()
            } else {
                random.choice(points)
            }
            .unwrap_or_default();
        }
        let mut is_stranger = self.is_placed[..self.graph.still].to_vec();
        for other in self
            .graph
            .neighbours(vertex)
            .filter(|&other| other < self.graph.still)
        {
            is_stranger[other] = false;
        }
        let plain = problem.ranges.iter().filter(|range| range.clock[0] == 0.0);
        let reach_m = 1.5 * plain.map(|range| range.range_m).fold(0.0, f64::max);
        let mut best = (f64::INFINITY, points[0]);
        for point in points {
            let strangers = self
                .values
                .points
                .iter()
                .zip(&is_stranger)
                .filter(|(_, is)| **is);
            let crowding = strangers
                .map(|(other, _)| (reach_m - (other - point).norm()).max(0.0).powi(2))
                .sum();
            best = if crowding < best.0 {
                (crowding, point)
            } else {
                best
            };
        }
        best.1
    }

    /// Lets a dozen of the new vertex's neighbours give a little, so that errors do not pile up.
    fn relax_around(&mut self, vertex: usize, ranges: &mut Vec<Pseudorange>) {
        let (graph, vertices) = (self.graph, self.vertices);
        for other in graph
            .neighbours(vertex)
            .step_by(graph.degree(vertex).div_ceil(12).max(1))
        {
            if self.is_placed[other] && vertices[other].freedom() > 0 && vertex < graph.still {
                self.ranges(other, ranges);
                let problem = Multilateration::<4>::new(&vertices[other], ranges, KERNEL);
                self.values.points[other] =
                    problem.descend_from(self.values.points[other], 1).point();
                self.work += STEP_WORK * ranges.len();
            }
        }
    }
}
