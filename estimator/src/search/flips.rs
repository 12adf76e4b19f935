//! Tries the best layout with each node, each hinged part and the whole mirrored.

use chronoloc_api::Frame;

use super::{GRADUATIONS, Search};
use crate::{
    graph::{Graph, Values, Vertex},
    groups::Groups,
    init::Hinge,
    model::{Plane, Point},
    params::{DISTINCT_M, DOUBTFUL_COST, HOPELESS_COST, SEARCH_KEYFRAMES},
};

impl Search<'_> {
    /// Goes on while that finds a clearly better layout.
    pub(super) fn try_flips(&mut self, hinges: &[Hinge]) {
        for _ in 0..3 {
            let best = self.best().clone();
            let mut flips = self.flipped_nodes(&best.values);
            flips.extend(self.flipped_parts(&best.values, hinges));
            for mut values in flips {
                let minimum = self.descend(&mut values, &[]);
                self.keep(minimum);
            }
            if self.best().cost > best.cost - 1.0 {
                return;
            }
        }
    }

    /// Mirrors the nodes nearest to `centre`, a random number of them, in the plane of the nodes
    /// that hold them. Wide flat layouts fold that way with little change to any length.
    pub(super) fn fold(&mut self, centre: usize) {
        let (graph, values) = (self.graph, &self.minima[0].values);
        let mut part: Vec<usize> = (0..graph.still)
            .filter(|&v| !graph.vertices[v].is_anchor())
            .collect();
        let distance = |&v: &usize| (values.points[v] - values.points[centre]).norm_squared();
        part.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        part.truncate((part.len() as f64 / 2.0).powf(self.random.f64()).round() as usize);
        self.mirror_part(&part);
    }

    /// A new start seldom gets all of a large site right, yet it may have one part the right way
    /// round where the best layout has not. So each part that `other` has folded is tried alone.
    pub(super) fn borrow_folds(&mut self, other: &[Point]) {
        for part in folded_parts(self.graph, &self.best().values.points, other) {
            if !self.borrowed.contains(&part) {
                self.borrowed.push(part.clone());
                self.mirror_part(&part);
            }
        }
    }

    fn mirror_part(&mut self, part: &[usize]) {
        let graph = self.graph;
        let mut hinge: Vec<usize> = part.iter().flat_map(|&v| graph.neighbours(v)).collect();
        hinge.retain(|vertex| !part.contains(vertex));
        let is_upright = graph.is_flat() || part.iter().any(|&v| graph.vertices[v].has_height());
        let mut values = mirrored(graph, &self.best().values, part, &hinge, is_upright);
        self.polish(&mut values, GRADUATIONS[0]);
    }

    fn flipped_nodes(&mut self, best: &Values) -> Vec<Values> {
        let (graph, mut fixes) = (self.graph, Vec::new());
        let count = graph.vertices.len();
        for vertex in
            (0..graph.still).filter(|&v| !graph.vertices[v].is_anchor() && count > graph.dimensions)
        {
            let others = self
                .other_fixes(best, vertex, usize::from(graph.still <= 16), 0.02)
                .into_iter();
            fixes.extend(
                others
                    .filter(|fix| fix.cost < HOPELESS_COST)
                    .take(2)
                    .map(|fix| (vertex, fix)),
            );
        }
        // A weak node's neighbours are loosely held too, and may give way to its mirror image.
        for vertex in self.weak_vertices() {
            let other = self.other_fixes(best, vertex, 0, 0.1).into_iter().next();
            fixes.extend(
                other
                    .filter(|fix| fix.cost < 0.5 * DOUBTFUL_COST)
                    .map(|fix| (vertex, fix)),
            );
        }
        let mut flips = vec![best.clone(); fixes.len()];
        for (values, (vertex, fix)) in flips.iter_mut().zip(&fixes) {
            self.put(values, *vertex, fix);
        }
        flips
    }

    fn flipped_parts(&self, best: &Values, hinges: &[Hinge]) -> Vec<Values> {
        let graph = self.graph;
        let (anchors, unknown) = (
            graph.select(Vertex::is_anchor),
            graph.select(|v| !v.is_anchor()),
        );
        let levelled = graph.select(Vertex::has_height);
        // A known height that is not an anchor's would be lost in any but an upright mirror.
        let is_upright = levelled.len() > anchors.len();
        let mut flips = Vec::new();
        for hinge in hinges {
            let part = hanging_part(graph, hinge).filter(|part| part.len() > 1);
            flips.extend(part.map(|part| {
                mirrored(
                    graph,
                    best,
                    &part,
                    &hinge.supports,
                    is_upright || graph.is_flat(),
                )
            }));
        }
        // A short walk is nearly a line, in which each node that rests on it can be mirrored.
        for &vertex in unknown.iter().filter(|&&v| {
            graph.is_walked(v) && graph.vertices.len() <= graph.still + SEARCH_KEYFRAMES
        }) {
            let walk: Vec<usize> = graph.neighbours(vertex).collect();
            flips.push(mirrored(
                graph,
                best,
                &[vertex],
                &walk,
                is_upright || graph.is_flat(),
            ));
        }
        // A walk is nearly level, so each node that rests on it may hang as far below as above.
        for &vertex in unknown
            .iter()
            .filter(|&&v| graph.is_walked(v) && !graph.vertices[v].has_height())
        {
            let walk: Vec<usize> = graph.neighbours(vertex).collect();
            flips.push(mirrored(graph, best, &[vertex], &walk, false));
        }
        if self.gauge.frame() == Frame::Anchored && unknown.len() > 1 && unknown[0] < graph.still {
            flips.push(mirrored(graph, best, &unknown, &anchors, is_upright));
        }
        if is_upright && graph.vertices.len() > levelled.len() + 1 {
            flips.push(mirrored(graph, best, &unknown, &levelled, false));
        }
        flips
    }
}

/// The parts of several nodes that two layouts may have folded against each other. Pieces that have
/// one shape in both meet at hinges: nodes whose neighbours lie differently to each other. The
/// parts are each piece but the largest, and all that hangs on that one by each of its hinges.
fn folded_parts(graph: &Graph, one: &[Point], other: &[Point]) -> Vec<Vec<usize>> {
    let differs = |a: usize, b: usize| {
        ((one[a] - one[b]).norm() - (other[a] - other[b]).norm()).abs() > DISTINCT_M
    };
    let is_hinge = |vertex: usize| {
        let around = graph.neighbours(vertex);
        (around.clone()).any(|a| around.clone().any(|b| a < b && differs(a, b)))
    };
    let mut parts = components(graph, (0..graph.still).map(|v| !is_hinge(v)).collect());
    let Some(largest) = parts.pop() else {
        return parts;
    };
    let mut is_beyond = vec![true; graph.still];
    let held = largest.iter().flat_map(|&vertex| graph.neighbours(vertex));
    for vertex in held.filter(|&vertex| vertex < graph.still) {
        is_beyond[vertex] = false;
    }
    parts.extend(components(graph, is_beyond));
    parts.retain(|part| part.iter().all(|&v| !graph.vertices[v].is_anchor()));
    parts.sort();
    parts.dedup();
    parts
}

/// The connected sets of two or more among the still nodes that count, smallest first.
fn components(graph: &Graph, counts: Vec<bool>) -> Vec<Vec<usize>> {
    let (mut groups, mut sets) = (Groups::new(graph.still), vec![Vec::new(); graph.still]);
    for factor in &graph.factors {
        if factor
            .ends
            .iter()
            .all(|&end| counts.get(end) == Some(&true))
        {
            groups.join(factor.ends[0], factor.ends[1]);
        }
    }
    (0..graph.still).for_each(|vertex| sets[groups.root(vertex)].push(vertex));
    sets.retain(|set| set.len() > 1);
    sets.sort_by_key(Vec::len);
    sets
}

/// `values` with `part` mirrored in the plane of the vertices `through`.
fn mirrored(
    graph: &Graph,
    values: &Values,
    part: &[usize],
    through: &[usize],
    is_upright: bool,
) -> Values {
    let plane = Plane::fit(
        through.iter().map(|&v| values.points[v]),
        [false, false, is_upright],
    );
    let mut flipped = values.clone();
    for &vertex in part {
        flipped.points[vertex] = graph.vertices[vertex].pinned(plane.mirror(values.points[vertex]));
    }
    flipped
}

/// What is joined to the hinge's vertex other than through its supports, if that is not everything.
fn hanging_part(graph: &Graph, hinge: &Hinge) -> Option<Vec<usize>> {
    let mut is_seen = vec![false; graph.vertices.len()];
    for &vertex in hinge.supports.iter().chain([&hinge.vertex]) {
        is_seen[vertex] = true;
    }
    let (mut part, mut next) = (vec![hinge.vertex], 0);
    while let Some(&vertex) = part.get(next) {
        part.extend(
            graph
                .neighbours(vertex)
                .filter(|&other| !std::mem::replace(&mut is_seen[other], true)),
        );
        next += 1;
    }
    is_seen.contains(&false).then_some(part)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        graph::{Factor, FactorKind},
        model::Loss,
    };

    #[test]
    fn a_folded_part_is_told_from_its_hinge_and_from_the_rest() {
        // A zigzag strip, in which each node is linked to the next two.
        let place = |k: usize| Point::new(k as f64, 3.0 * (k % 2) as f64, 0.0);
        let strip: Vec<Point> = (0..12).map(place).collect();
        let ends = (0..12usize).flat_map(|b| (b.saturating_sub(2)..b).map(move |a| [a, b]));
        let link = |ends| Factor::new(ends, FactorKind::Tape, 0.0, Loss::gaussian(1.0));
        let vertices = vec![Vertex::default(); 12];
        let graph = Graph::new(2, vertices, 12, Vec::new(), ends.map(link).collect());
        let hinge = Plane::fit(strip[7..=8].iter().copied(), [false, false, true]);
        let mut folded = strip.clone();
        folded[9..].iter_mut().for_each(|p| *p = hinge.mirror(*p));
        assert_eq!(folded_parts(&graph, &strip, &folded), [[9, 10, 11]]);
        assert!(folded_parts(&graph, &strip, &strip).is_empty());
    }
}
