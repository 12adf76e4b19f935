//! Trilateration: a node with d + 1 links into a globally rigid body joins it.
//!
//! Most real networks grow whole from one clique, which settles every test in linear time.

use super::graph::{Dimensions, Graph};

/// Cliques tried from each node. Missing one only leaves more for the exact tests.
const TRIES: usize = 4;

/// `seed` and all that joins it, sorted.
pub(super) fn grow(graph: &Graph, dimensions: Dimensions, seed: &[usize]) -> Vec<usize> {
    let needed = dimensions.count() + 1;
    let (mut body, mut links) = (seed.to_vec(), vec![0; graph.nodes()]);
    seed.iter().for_each(|&node| links[node] = needed);
    let mut next = 0;
    while let Some(&node) = body.get(next) {
        next += 1;
        for &other in &graph.neighbours[node] {
            links[other] += 1;
            body.extend((links[other] == needed).then_some(other));
        }
    }
    body.sort_unstable();
    body
}

/// The largest body found to grow from a clique of d + 1 nodes. Empty if none is.
pub(super) fn largest_body(graph: &Graph, dimensions: Dimensions) -> Vec<usize> {
    let mut starts: Vec<usize> = (0..graph.nodes()).collect();
    starts.sort_by_key(|&node| std::cmp::Reverse(graph.neighbours[node].len()));
    let (mut largest, mut is_taken) = (Vec::new(), vec![false; graph.nodes()]);
    for start in starts {
        if is_taken[start] {
            continue;
        }
        let Some(clique) = clique_at(graph, start, dimensions.count() + 1) else {
            continue;
        };
        let body = grow(graph, dimensions, &clique);
        // A clique that did not grow says little of what its other nodes can start.
        body.iter()
            .for_each(|&node| is_taken[node] |= body.len() > clique.len());
        if body.len() > largest.len() {
            largest = body;
        }
    }
    largest
}

/// Greedy: each next node is the one that keeps most candidates.
fn clique_at(graph: &Graph, start: usize, size: usize) -> Option<Vec<usize>> {
    let (mut clique, mut candidates) = (vec![start], graph.neighbours[start].clone());
    while clique.len() < size {
        let kept = |&node: &usize| -> Vec<usize> {
            candidates
                .iter()
                .copied()
                .filter(|&other| graph.has_link([node, other]))
                .collect()
        };
        let tried = candidates
            .iter()
            .step_by(candidates.len().div_ceil(TRIES).max(1));
        let (node, rest) = tried
            .map(|node| (*node, kept(node)))
            .min_by_key(|(_, rest)| std::cmp::Reverse(rest.len()))?;
        clique.push(node);
        candidates = rest;
    }
    Some(clique)
}
