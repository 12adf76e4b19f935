//! One graph and its posterior, and the choice between a flat site and a tall one.

use super::{
    Inputs,
    biases::NodeBiases,
    builder::{Recipe, build},
    observability::rigid_core,
};
use crate::{
    graph::{FactorKind, Graph, Vertex},
    model::{Height, Plane, Point, scatter},
    params::{
        FLAT_PRIOR_COST, FLAT_SIGMA_M, FLAT_THICKNESS_M, MOST_SEARCH_WORK, ONE_ROUND_SIGMA_M,
        SEARCH_WORK, SEARCH_WORK_PER_FACTOR, TALL_SIGMA_M, WITHHELD_SIGMA_M,
    },
    search::{Posterior, Search, Start},
    solver::Solver,
};

/// The nominal nanoseconds, for each factor, that finding the rigid core of a loose graph takes.
const CORE_WORK_PER_FACTOR: usize = 20_000;
/// A mere refinement starts from only this many of the best minima.
const REFINED_STARTS: usize = 6;
/// Nodes whose sigma is over this share of the worst one are withheld along with it.
const WITHHELD_SHARE: f64 = 0.6;

pub(super) struct Fit {
    pub graph: Graph,
    pub biases: Vec<NodeBiases>,
    pub posterior: Posterior,
}

/// Work for a full search. Among anchors alone, only the keyframes and the delay are sought.
pub(super) fn budget(graph: &Graph) -> usize {
    let full = (SEARCH_WORK + SEARCH_WORK_PER_FACTOR * graph.factors.len()).min(MOST_SEARCH_WORK);
    if graph.vertices[..graph.still].iter().all(Vertex::is_anchor) {
        1 + graph.shared_delay().map_or(0, |_| full / 256)
    } else {
        full
    }
}

/// Takes the nodes that are not rigidly held out of the recipe, and builds the graph of the rest.
pub(super) fn build_core(inputs: &Inputs, recipe: &mut Recipe) -> (Graph, Vec<NodeBiases>) {
    let (graph, biases) = build(inputs, recipe);
    let core = rigid_core(&graph);
    if !core[..graph.still].contains(&false) {
        return (graph, biases);
    }
    inputs.spend(CORE_WORK_PER_FACTOR * graph.factors.len(), 0);
    for (vertex, is_held) in graph.vertices[..graph.still].iter().zip(core) {
        recipe.is_included[vertex.node] = is_held;
    }
    build(inputs, recipe)
}

impl Fit {
    /// Searches from `like`'s minima too, with this share of a full budget.
    pub fn new(
        inputs: &Inputs,
        recipe: &mut Recipe,
        like: Option<&Fit>,
        share: f64,
    ) -> Option<Fit> {
        let (graph, biases) = build_core(inputs, recipe);
        // A lone node would only be put at the origin.
        if graph.still < 2 && !graph.vertices.iter().any(Vertex::is_anchor) {
            return None;
        }
        let still = &graph.vertices[..graph.still];
        let earlier: Vec<Option<Point>> = still
            .iter()
            .map(|vertex| inputs.earlier.point(vertex.node))
            .collect();
        let mut starts = like.map_or_else(Vec::new, |fit| fit.starts_for(still, share));
        if share > 0.0 || starts.is_empty() {
            starts.push(Start {
                points: earlier.clone(),
                delay_m: inputs.earlier.delay_m,
            });
        }
        let solver = Solver::new(&graph);
        let budget = (share * inputs.effort * budget(&graph) as f64).ceil() as usize;
        let posterior = Search::run(&solver, &starts, budget).posterior(&earlier);
        inputs.spend(solver.work.get(), solver.steps.get());
        Some(Fit {
            posterior: posterior?,
            graph,
            biases,
        })
    }

    /// Its minima, numbered for another graph. With no share of a budget, it is only refined.
    fn starts_for(&self, vertices: &[Vertex], share: f64) -> Vec<Start> {
        let own = &self.graph.vertices[..self.graph.still];
        let numbers: Vec<Option<usize>> = vertices
            .iter()
            .map(|v| own.iter().position(|other| other.node == v.node))
            .collect();
        let mut starts = self.posterior.starts.clone();
        starts.truncate(if share > 0.0 {
            usize::MAX
        } else {
            REFINED_STARTS
        });
        for start in &mut starts {
            start.points = numbers
                .iter()
                .map(|number| start.points[(*number)?])
                .collect();
        }
        starts
    }

    /// Whether it has rivals, or few links to check it beyond those that are blocked.
    pub fn is_in_doubt(&self) -> bool {
        let posterior = &self.posterior;
        let nlos: f64 = self
            .graph
            .factors
            .iter()
            .map(|factor| factor.nlos(&posterior.best.values))
            .sum();
        let is_unchecked =
            (posterior.spare_links as f64) < if posterior.is_solved { 1.0 } else { 4.0 * nlos };
        !self.graph.vertices.iter().all(Vertex::is_anchor) && (is_unchecked || self.rivals() > 0)
    }

    pub fn rivals(&self) -> usize {
        self.posterior.rivals.iter().flatten().count()
    }

    /// The root mean square distance of the still nodes from their plane. Where they have no links
    /// among them, it is the walk that is level or not.
    pub fn thickness_m(&self) -> f64 {
        let (still, walk) = self.posterior.best.values.points.split_at(self.graph.still);
        let is_walk_alone = self
            .graph
            .factors
            .iter()
            .all(|f| !matches!(f.kind, FactorKind::Link(_)));
        let points = if is_walk_alone && !walk.is_empty() {
            walk
        } else {
            still
        };
        let thinnest = Plane::fit(points.iter().copied(), [false; 3]).axes[0];
        (thinnest.extent.max(0.0) / points.len() as f64).sqrt()
    }

    /// Whether this flat fit is likelier than a free one. The free one is given the prior on its
    /// heights that suits it best, and both pay for the width of theirs.
    pub fn beats(&self, free: &Fit) -> bool {
        let (count, thickness_m) = (free.graph.still as f64, free.thickness_m());
        let sigma_m = thickness_m.max(TALL_SIGMA_M);
        let keyframes = (free.graph.vertices.len() - free.graph.still) as f64;
        let heights_cost = count * 0.5 * (thickness_m / sigma_m).powi(2)
            + (count + keyframes) * (sigma_m / FLAT_SIGMA_M).ln();
        let is_comparable = self.graph.factors.len() == free.graph.factors.len();
        let is_cheaper =
            self.posterior.best.cost < free.posterior.best.cost + heights_cost + FLAT_PRIOR_COST;
        let is_free_sure_of_height = free.posterior.is_solved
            && thickness_m > FLAT_THICKNESS_M
            && free.posterior.spare_links >= free.graph.still;
        self.thickness_m() < FLAT_THICKNESS_M
            && if is_comparable {
                is_cheaper
            } else {
                !is_free_sure_of_height
            }
    }

    /// Vertices whose own basin is wider than a position is worth, with their sigmas. Only the
    /// worst are named, since they widen the others' through the frame.
    pub fn too_uncertain(&self) -> Vec<(usize, f64)> {
        let points = &self.posterior.points;
        let radius_m = (scatter(points) / points.len() as f64).sqrt();
        let limit_m = if self.graph.has_rates() {
            ONE_ROUND_SIGMA_M
        } else {
            radius_m.clamp(WITHHELD_SIGMA_M[0], WITHHELD_SIGMA_M[1])
        };
        let basins = self.posterior.basins.iter();
        let sigmas_m = basins.map(|basin| basin.trace().sqrt());
        let worst_m = sigmas_m.clone().fold(0.0, f64::max);
        let is_withheld = |&(_, sigma_m): &(usize, f64)| {
            !sigma_m.is_finite() || (worst_m > limit_m && sigma_m > WITHHELD_SHARE * worst_m)
        };
        sigmas_m.enumerate().filter(is_withheld).collect()
    }
}

/// Whether nothing says which way is up, so that the site may be taken to be flat.
pub(super) fn may_be_flat(inputs: &Inputs, recipe: &Recipe) -> bool {
    let site = inputs.site;
    let counts =
        |&node: &usize| recipe.is_included[node] || (recipe.is_survey && site.is_mobile(node));
    let is_open = |vertex: Vertex| {
        !vertex.has_height() && (vertex.height == Height::Unknown || site.is_mobile(vertex.node))
    };
    recipe.included() >= 3
        && (0..site.len())
            .filter(counts)
            .all(|node| is_open(recipe.amendments.vertex(site, node)))
}
