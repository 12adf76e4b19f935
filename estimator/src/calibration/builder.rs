//! Builds the factor graph from the observed links, the keyframes and the description.

use rustc_hash::FxHashMap;

use super::{
    Inputs,
    biases::{Biases, NodeBiases},
};
use crate::{
    graph::{Bias, Factor, FactorKind, Graph, Vertex},
    model::{Height, Loss},
    observations::{LinkKind, LinkObservation},
    params::{
        ASYMMETRY_SHARE, CONSTANT_BIAS_SHARE, FLAT_SIGMA_M, MOST_EVIDENCE_RATIO, MOST_NLOS_PRIOR,
        MULTIPATH_BIAS_SHARE, NOISE_EVIDENCE, TAG_BELOW_PLANE_M, TAG_HEIGHT_SIGMA_M, TAPE_SIGMA_M,
        USUAL_NOISE_M,
    },
    snapshot::{Leg, Snapshot},
    solution::Amendments,
    stats::{Gaussian, median},
};

/// What goes into a graph.
#[derive(Clone, Debug, Default)]
pub(super) struct Recipe {
    /// By node number.
    pub is_included: Vec<bool>,
    pub amendments: Amendments,
    /// At most this many keyframes.
    pub keyframes: usize,
    /// Whether the moving nodes' stated heights may say which way is up.
    pub is_survey: bool,
    pub is_flat: bool,
}

impl Recipe {
    pub fn included(&self) -> usize {
        self.is_included.iter().filter(|&&is| is).count()
    }

    pub fn flat(&self) -> Self {
        Self {
            is_flat: true,
            ..self.clone()
        }
    }
}

/// An observed link between two vertices.
pub(super) struct Edge<'a> {
    number: usize,
    pub link: &'a LinkObservation,
    pub ends: [usize; 2],
}

struct Builder<'a> {
    inputs: &'a Inputs<'a>,
    recipe: &'a Recipe,
    vertex_of: Vec<Option<usize>>,
    vertices: Vec<Vertex>,
    biases: Biases,
    factors: Vec<Factor>,
    /// The bias of each link of a moving node.
    link_biases: FxHashMap<[usize; 2], Option<usize>>,
}

/// The graph, and each still vertex's biases.
pub(super) fn build(inputs: &Inputs, recipe: &Recipe) -> (Graph, Vec<NodeBiases>) {
    let site = inputs.site;
    let (mut vertices, mut vertex_of) = (Vec::new(), vec![None; site.len()]);
    for &node in site
        .by_id()
        .iter()
        .filter(|&&node| recipe.is_included[node])
    {
        vertex_of[node] = Some(vertices.len());
        vertices.push(recipe.amendments.vertex(site, node));
    }
    let (still, edges) = (vertices.len(), edges(inputs, &vertex_of));
    let biases = Biases::new(site, &vertices, &edges, recipe.amendments.ignores_delay);
    for (vertex, own) in vertices.iter_mut().zip(&biases.of_vertex) {
        vertex.offset = own.blink.or(own.offset);
    }
    let mut builder = Builder {
        inputs,
        recipe,
        vertex_of,
        vertices,
        biases,
        factors: Vec::new(),
        link_biases: FxHashMap::default(),
    };
    builder.add_links(&edges);
    builder.add_tapes();
    builder.add_keyframes();
    let (mut vertices, biases) = (builder.vertices, builder.biases);
    let dimensions = site.network.dimensions;
    if dimensions == 3 {
        set_heights(&mut vertices, still, recipe);
    }
    let graph = Graph::new(dimensions, vertices, still, biases.all, builder.factors);
    (graph, biases.of_vertex)
}

/// The links that have a length, in order of their ends' ids.
fn edges<'a>(inputs: &Inputs<'a>, vertex_of: &[Option<usize>]) -> Vec<Edge<'a>> {
    let mut edges = Vec::new();
    for (number, link) in inputs.observations.links.iter().enumerate() {
        if let ([Some(a), Some(b)], true) =
            (link.ends.map(|end| vertex_of[end]), link.receptions() > 0.0)
        {
            edges.push(Edge {
                number,
                link,
                ends: [a, b],
            });
        }
    }
    let pair = |&Edge { ends: [a, b], .. }: &Edge| [a.min(b), a.max(b)];
    edges.sort_unstable_by_key(|edge| {
        (
            pair(edge),
            !edge.link.is_two_way(),
            edge.link.kind == LinkKind::Ranged,
            edge.link.kind,
            edge.ends,
        )
    });
    // Two readings of one link share its bias, so they must not count twice.
    edges.dedup_by_key(|edge| pair(edge));
    edges
}

/// Heights say which way is up only from three on. Fewer are met by the choice of frame.
fn set_heights(vertices: &mut [Vertex], still: usize, recipe: &Recipe) {
    let witnesses = if recipe.is_survey {
        vertices.len()
    } else {
        still
    };
    let heights = vertices[..witnesses]
        .iter()
        .filter(|vertex| vertex.has_height())
        .count();
    if heights >= 3.min(witnesses) && !recipe.is_flat {
        return;
    }
    for (number, vertex) in vertices
        .iter_mut()
        .enumerate()
        .filter(|(_, v)| !v.is_anchor())
    {
        vertex.fixed[2] = None;
        vertex.height = match (recipe.is_flat, number < still) {
            (false, _) => Height::Unknown,
            (true, true) => Height::Near(Gaussian::new(0.0, FLAT_SIGMA_M.powi(2))),
            (true, false) => Height::Near(Gaussian::new(
                -TAG_BELOW_PLANE_M,
                TAG_HEIGHT_SIGMA_M.powi(2),
            )),
        };
    }
}

impl Builder<'_> {
    fn add_links(&mut self, edges: &[Edge]) {
        let usual_noise_m = median(edges.iter().map(|edge| edge.link.noise_m)).unwrap_or(1.0);
        for edge in edges {
            let (link, own) = (edge.link, edge.ends.map(|end| self.biases.of_vertex[end]));
            let stated_m = self.inputs.site.stated_link_delay_m(link.ends);
            let loss = self.link_loss(link, link.noise_m / usual_noise_m);
            let mut factor = Factor::new(
                edge.ends,
                FactorKind::Link(edge.number),
                link.length_m.mean - stated_m,
                loss,
            );
            own.iter().for_each(|end| end.add_delay_terms(&mut factor));
            let ways = link.ways.iter().filter(|way| way.count > 0.0).count();
            for way in
                (0..2).filter(|&way| link.ways[way].count > 0.0 && link.kind != LinkKind::Ranged)
            {
                add_clock_terms(&mut factor, link, own, way, 1.0 / ways as f64);
            }
            if ways == 2 && own[0].offset != own[1].offset {
                let [there, back] = link.ways.map(|way| way.mean_m);
                factor.value_m = 0.5 * (there + back) - stated_m;
                let sigma_m = link
                    .length_m
                    .variance
                    .sqrt()
                    .hypot(ASYMMETRY_SHARE * self.link_bias_m());
                let mut asymmetry = Factor::new(
                    edge.ends,
                    FactorKind::Asymmetry,
                    0.5 * (there - back),
                    Loss::gaussian(sigma_m),
                );
                add_clock_terms(&mut asymmetry, link, own, 0, 0.5);
                add_clock_terms(&mut asymmetry, link, own, 1, -0.5);
                self.factors.push(asymmetry);
            }
            self.factors.push(factor);
        }
    }

    fn link_bias_m(&self) -> f64 {
        self.inputs.site.network.link_bias_m
    }

    /// `noisier` compares the link with the network's median.
    fn link_loss(&self, link: &LinkObservation, noisier: f64) -> Loss {
        let (bias_m, prior) = (self.link_bias_m(), self.inputs.site.nlos_prior());
        let multipath_m = f64::from(bias_m > 0.0)
            * MULTIPATH_BIAS_SHARE
            * link.noise_m
            * (1.0 - 1.0 / noisier).max(0.0);
        let odds =
            prior / (1.0 - prior) * noisier.clamp(0.5, MOST_EVIDENCE_RATIO).powf(NOISE_EVIDENCE);
        let sigma_m = link
            .length_m
            .variance
            .sqrt()
            .hypot(bias_m)
            .hypot(multipath_m);
        Loss::new(
            sigma_m.max(1e-4),
            (odds / (1.0 + odds)).min(MOST_NLOS_PRIOR),
        )
    }

    fn add_tapes(&mut self) {
        let site = self.inputs.site;
        for tape in &site.network.distances {
            if let [Some(a), Some(b)] =
                [&tape.a, &tape.b].map(|id| self.vertex_of[site.find(id)?])
            {
                let value_m = tape.m * self.recipe.amendments.scale();
                self.factors.push(Factor::new(
                    [a, b],
                    FactorKind::Tape,
                    value_m,
                    Loss::gaussian(TAPE_SIGMA_M),
                ));
            }
        }
    }

    /// Adds an even sample of the keyframes that have a leg to spare.
    fn add_keyframes(&mut self) {
        if self.recipe.keyframes == 0 {
            return;
        }
        let mut usable = Vec::new();
        for keyframe in self.inputs.keyframes {
            let legs: Vec<Leg> = keyframe
                .legs
                .iter()
                .filter(|leg| self.is_usable(keyframe, leg))
                .copied()
                .collect();
            let Some(first) = legs.first() else { continue };
            let vertex = self.recipe.amendments.vertex(self.inputs.site, first.node);
            let needed =
                vertex.freedom() - usize::from(self.recipe.is_flat && !vertex.has_height());
            if legs.len() > needed + usize::from(legs.iter().any(|leg| leg.sign != 0.0)) {
                usable.push((vertex, legs));
            }
        }
        let count = usable.len().min(self.recipe.keyframes);
        for (vertex, legs) in (0..count).map(|k| &usable[k * usable.len() / count]) {
            self.add_keyframe(*vertex, legs);
        }
    }

    /// A keyframe says nothing of a peer that has moved since, and a pseudorange needs a peer whose
    /// clock two-way links tie.
    fn is_usable(&self, keyframe: &Snapshot, leg: &Leg) -> bool {
        let moved_s = self.inputs.observations.nodes[leg.peer].last_move_s;
        let peer = self.vertex_of[leg.peer].filter(|_| self.inputs.site.is_mobile(leg.node));
        moved_s.is_none_or(|moved_s| moved_s < keyframe.time_s)
            && peer.is_some_and(|peer| leg.sign == 0.0 || self.biases.of_vertex[peer].is_tied)
    }

    fn add_keyframe(&mut self, mut vertex: Vertex, legs: &[Leg]) {
        let (site, bias_m) = (self.inputs.site, self.link_bias_m());
        let timed = legs.iter().find(|leg| leg.sign != 0.0);
        let constant_m = timed.map_or(0.0, |leg| leg.sign * leg.length_m);
        vertex.offset = timed.map(|_| self.biases.add(Bias::Offset));
        let own = self.biases.of_mover(site, vertex.node);
        for leg in legs {
            let ends = [leg.node, leg.peer];
            let peer = self.vertex_of[leg.peer].unwrap_or_default();
            let value_m = leg.length_m - site.stated_link_delay_m(ends) - leg.sign * constant_m;
            let sigma_m = (bias_m * (1.0 - CONSTANT_BIAS_SHARE).sqrt())
                .hypot(USUAL_NOISE_M)
                .hypot(leg.blur_m);
            let mut factor = Factor::new(
                [self.vertices.len(), peer],
                FactorKind::Keyframe,
                value_m,
                Loss::new(sigma_m, site.nlos_prior()),
            );
            own.add_delay_terms(&mut factor);
            self.biases.of_vertex[peer].add_delay_terms(&mut factor);
            let link = self
                .link_biases
                .entry(ends)
                .or_insert_with(|| self.biases.add_lasting(bias_m * CONSTANT_BIAS_SHARE.sqrt()));
            factor.add_term(*link, 1.0);
            factor.add_term(vertex.offset, leg.sign);
            self.factors.push(factor);
        }
        self.vertices.push(vertex);
    }
}

/// What errors of the two ends' clocks add to one way's flights, times `scale`.
fn add_clock_terms(
    factor: &mut Factor,
    link: &LinkObservation,
    ends: [NodeBiases; 2],
    way: usize,
    scale: f64,
) {
    let (sender, receiver, age_s) = (ends[way], ends[1 - way], link.ways[way].age_s);
    factor.add_term(receiver.offset, scale);
    factor.add_term(receiver.rate, scale * age_s);
    if link.kind == LinkKind::Blink {
        factor.add_term(sender.blink, -scale);
    } else {
        factor.add_term(sender.offset, -scale);
        factor.add_term(sender.rate, -scale * age_s);
    }
}
