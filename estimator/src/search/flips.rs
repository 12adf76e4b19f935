//! Tries the best layout with each node, each hinged part and the whole mirrored.

use chronoloc_api::Frame;

use super::{GRADUATIONS, Search};
use crate::{
    graph::{Graph, Values, Vertex},
    init::Hinge,
    model::Plane,
    params::{DOUBTFUL_COST, HOPELESS_COST, SEARCH_KEYFRAMES},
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
        let mut hinge: Vec<usize> = part.iter().flat_map(|&v| graph.neighbours(v)).collect();
        hinge.retain(|vertex| !part.contains(vertex));
        let is_upright = graph.is_flat() || part.iter().any(|&v| graph.vertices[v].has_height());
        self.polish(
            mirrored(graph, values, &part, &hinge, is_upright),
            GRADUATIONS[0],
        );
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
