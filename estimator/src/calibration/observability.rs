//! Finds the vertices that the factors hold rigidly, so that a loose one costs the others nothing.
//!
//! The `rigidity` module cannot serve here: it knows no pseudoranges, stated heights or keyframes.

use fastrand::Rng;

use crate::{
    graph::{Bias, Graph, Vertex},
    model::{Kernel, Penalty, Point},
    solver::Solver,
    stats::normal,
};

/// Parts are grown from at least this many of the best linked factors.
const SEEDS: usize = 40;
/// A part that holds the anchors counts as this many times as large.
const ANCHORED_WORTH: usize = 4;

/// The largest rigid part. One that holds the anchors is preferred, unless it holds nothing else.
pub(super) fn rigid_core(graph: &Graph) -> Vec<bool> {
    let (count, anchors) = (graph.vertices.len(), graph.select(Vertex::is_anchor));
    let best_linked = (0..count).max_by_key(|&vertex| graph.degree(vertex));
    if is_laterable(graph, &anchors)
        || ((count > 2 || anchors.is_empty()) && is_laterable(graph, best_linked.as_slice()))
    {
        return vec![true; count];
    }
    let flex = Flex::new(graph);
    let mut seeds: Vec<[usize; 2]> = graph
        .factors
        .iter()
        .filter(|f| f.has_distance())
        .map(|f| f.ends)
        .collect();
    seeds.sort_by_key(|&[a, b]| std::cmp::Reverse(graph.degree(a).min(graph.degree(b))));
    let (mut best, mut best_worth, mut is_covered) = (anchors.clone(), 0, vec![false; count]);
    for (tried, seed) in seeds.into_iter().enumerate() {
        if tried >= SEEDS && (2 * best.len() > count || seed.iter().all(|&end| is_covered[end])) {
            continue;
        }
        for first in [&anchors[..], &[]]
            .into_iter()
            .skip(usize::from(anchors.is_empty()))
        {
            let part = flex.rigid_part(
                first
                    .iter()
                    .copied()
                    .chain(seed)
                    .chain(graph.neighbours(seed[0]))
                    .chain(0..count),
            );
            part.iter().for_each(|&vertex| is_covered[vertex] = true);
            let worth = worth(graph, &part, anchors.len(), !first.is_empty());
            if worth > best_worth {
                (best, best_worth) = (part, worth);
            }
        }
    }
    let mut core = vec![false; count];
    best.into_iter().for_each(|vertex| core[vertex] = true);
    core
}

fn worth(graph: &Graph, part: &[usize], anchors: usize, holds_anchors: bool) -> usize {
    let unknown = part
        .iter()
        .filter(|&&vertex| !graph.vertices[vertex].is_anchor())
        .count();
    // Two nodes alone are a distance. Beside anchors, or if one is a keyframe, that is no position.
    let is_mere_distance =
        part.len() <= 2 && (anchors > 0 || part.iter().any(|&v| v >= graph.still));
    match holds_anchors {
        _ if is_mere_distance => 0,
        true => ANCHORED_WORTH * unknown,
        false => unknown * usize::from(unknown > anchors),
    }
}

/// Whether, from `seeds` on, the vertices can be taken in an order in which each is held by those
/// before it. That proves rigidity with no algebra, and is true of most networks.
fn is_laterable(graph: &Graph, seeds: &[usize]) -> bool {
    let (count, mut held) = (graph.vertices.len(), seeds.len());
    if count <= 2 && graph.vertices.iter().any(Vertex::is_anchor) {
        return held == count;
    }
    let mut is_held = vec![false; count];
    seeds.iter().for_each(|&seed| is_held[seed] = true);
    let axes = if graph.is_flat() || graph.vertices.iter().all(Vertex::has_height) {
        2
    } else {
        3
    };
    loop {
        let before = held;
        for vertex in 0..count {
            if !is_held[vertex] && support(graph, vertex, &is_held) >= axes.min(held).max(1) {
                (is_held[vertex], held) = (true, held + 1);
            }
        }
        if held == before {
            return held == count;
        }
    }
}

/// Its distinct held neighbours, less one if its own clock offset is unknown.
fn support(graph: &Graph, vertex: usize, is_held: &[bool]) -> usize {
    let (mut neighbours, mut has_offset) = (Vec::new(), false);
    for factor in graph
        .factors_of(vertex)
        .filter(|factor| is_held[factor.other_end(vertex)])
    {
        if let Some(sign) = graph.offset_sign(factor, vertex) {
            neighbours.push(factor.other_end(vertex));
            has_offset |= sign != 0.0;
        }
    }
    neighbours.sort_unstable();
    neighbours.dedup();
    neighbours.len() - usize::from(has_offset)
}

/// A random infinitesimal motion that changes no length, at a generic configuration. Two vertices
/// belong to one rigid part just if it keeps their distance.
struct Flex {
    points: Vec<Point>,
    velocities: Vec<Point>,
}

impl Flex {
    fn new(graph: &Graph) -> Self {
        let (mut random, mut generic) = (Rng::with_seed(1), graph.clone());
        // Delays and rates have priors. Whether those hold well enough is for the marginals to say.
        for factor in &mut generic.factors {
            factor
                .terms
                .retain(|term| graph.biases[term.bias] == Bias::Offset);
        }
        let depth = f64::from(graph.dimensions == 3 && !graph.is_flat());
        for vertex in generic.vertices.iter_mut().filter(|_| graph.is_flat()) {
            vertex.fixed[2] = Some(0.0);
        }
        let (solver, mut values) = (Solver::new(&generic), generic.zero_values());
        values
            .points
            .fill_with(|| Point::new(random.f64(), random.f64(), depth * random.f64()));
        let stiff = Penalty {
            weight: 1e8,
            ..Penalty::default()
        };
        let leak = 1e-3;
        let mut matrix = solver
            .linearise_with(&values, Kernel::Squares(1e6), |_, _| stiff)
            .matrix;
        solver.diagonal.iter().for_each(|&at| matrix[at] += leak);
        // Each solve shrinks what the factors resist by leak/stiffness, and keeps the rest.
        let mut motion: Vec<f64> = solver
            .diagonal
            .iter()
            .map(|_| normal(&mut random))
            .collect();
        if let Some(factorised) = solver.pattern.factor(matrix) {
            for _ in 0..2 {
                factorised.solve(&mut motion);
                motion.iter_mut().for_each(|value| *value *= leak);
            }
        }
        let velocities = (0..graph.vertices.len())
            .map(|vertex| solver.part(vertex, &motion))
            .collect();
        Self {
            points: values.points,
            velocities,
        }
    }

    fn keeps_distance(&self, a: usize, b: usize) -> bool {
        (self.points[a] - self.points[b])
            .dot(&(self.velocities[a] - self.velocities[b]))
            .abs()
            < 1e-6
    }

    /// Takes each candidate that keeps its distance from the first few taken.
    fn rigid_part(&self, candidates: impl Iterator<Item = usize>) -> Vec<usize> {
        let (mut part, mut is_taken) = (Vec::new(), vec![false; self.points.len()]);
        for vertex in candidates {
            if !is_taken[vertex]
                && part
                    .iter()
                    .take(5)
                    .all(|&other| self.keeps_distance(vertex, other))
            {
                is_taken[vertex] = true;
                part.push(vertex);
            }
        }
        part
    }
}
