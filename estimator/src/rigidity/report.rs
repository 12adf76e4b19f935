//! The whole report on one graph.

use chronoloc_api::{Flip, Rank, Rigidity, RigidityRequest};

use super::{
    advice,
    anchors::{self, Pinning},
    augmentation::{self, Mending},
    connectivity, global,
    graph::{Dimensions, clock_needed, members},
    joint::Joint,
    request::Plan,
    structure::Structure,
};
use crate::Error;

/// About a second, for the trimming of the suggested links.
const MOST_WORK: usize = 1_000_000_000;

/// What the tests found, by node number.
pub(super) struct Findings {
    pub structure: Structure,
    pub joint: Rank,
    /// Outside the largest rigid component, and not held by one-way links.
    pub loose: Vec<usize>,
    pub held_one_way: Vec<usize>,
    /// Nodes with one-way links only, but enough of them to be located over several rounds.
    pub passive: Vec<usize>,
    /// Whether all other nodes have one layout.
    pub is_rest_unique: bool,
    /// Each part that might fold, and its hinge.
    pub flips: Vec<(Vec<usize>, Vec<usize>)>,
    pub mending: Mending,
    pub pinning: Pinning,
    /// Whether every height is known and the links fix the plan, which is all that is then left.
    pub has_unique_plan: bool,
}

/// Says whether a graph can be solved, what is loose or can flip, and what would mend it.
///
/// # Errors
/// A self-link, an anchor that is in no link, or a graph past the limits.
pub fn analyse(request: &RigidityRequest) -> Result<Rigidity, Error> {
    analyse_within(request, MOST_WORK)
}

/// `most_work` bounds the trimming of the suggested links, in roughly nanoseconds.
pub(crate) fn analyse_within(
    request: &RigidityRequest,
    most_work: usize,
) -> Result<Rigidity, Error> {
    let plan = Plan::new(request)?;
    let (graph, n) = (&plan.graph, plan.ids.len());
    let structure = Structure::of(graph, plan.dimensions)?;
    let distance = Rank::new(structure.rank, plan.dimensions.least_links(n));
    // A graph that is rigid in 3D is so in 2D with links to spare, and that makes its clocks rigid.
    let laman_plus_one = match plan.dimensions {
        Dimensions::Two => distance.rigid && graph.link_count() > distance.needed,
        Dimensions::Three => (distance.rigid && n >= 4) || graph.is_laman_plus_one(),
    };
    let clock = if laman_plus_one {
        Rank::new(clock_needed(n), clock_needed(n))
    } else {
        graph.clock_rank()
    };
    let findings = Findings::new(&plan, structure, clock.rank, most_work)?;

    let mut report = Rigidity::default();
    (report.clock, report.distance, report.joint) = (clock, distance, findings.joint);
    (report.laman_plus_one, report.two_spanning_trees) = (laman_plus_one, clock.rigid);
    report.globally_rigid = findings.structure.is_globally_rigid;
    report.loose_nodes = plan.names(&findings.loose);
    report.passive_nodes = plan.names(&findings.passive);
    for (nodes, hinge) in &findings.flips {
        let mut flip = Flip::default();
        (flip.nodes, flip.hinge) = (plan.names(nodes), plan.names(hinge));
        report.flips.push(flip);
    }
    report.critical_links = plan.named_links(&findings.structure.critical);
    let components = findings
        .structure
        .components
        .iter()
        .filter(|nodes| (3..n).contains(&nodes.len()));
    report.rigid_components = components.map(|nodes| plan.names(nodes)).collect();
    report.anchoring.freedom = findings.pinning.freedom;
    report.anchoring.pinned_nodes = plan.names(&findings.pinning.pinned);
    report.anchoring.survey_next = plan.names(&findings.pinning.survey_next);
    report.suggested_links = plan.named_links(&findings.mending.links);
    report.advice = advice::sentences(&plan, &findings);
    Ok(report)
}

impl Findings {
    fn new(
        plan: &Plan,
        structure: Structure,
        clock_rank: usize,
        most_work: usize,
    ) -> Result<Self, Error> {
        let (graph, dimensions) = (&plan.graph, plan.dimensions);
        let joint = Joint::of(graph, dimensions, &structure, clock_rank)?;
        let core = structure
            .components
            .first()
            .cloned()
            .unwrap_or_else(|| (0..graph.nodes().min(1)).collect());
        let (unique, mending) = if structure.is_globally_rigid {
            (core.clone(), Mending::default())
        } else {
            let unique = global::unique_part(graph, dimensions, &core)?;
            let mending =
                augmentation::mend(graph, dimensions, &unique, &plan.positions, most_work)?;
            (unique, mending)
        };
        let (is_core, is_held) = (graph.mask(&core), graph.mask(&joint.held));
        let holds_core = core.iter().all(|&node| is_held[node]);
        let (held_one_way, loose) = (0..graph.nodes())
            .filter(|&node| !is_core[node])
            .partition(|&node| holds_core && is_held[node]);
        let flips = flips(plan, &core, &unique);
        let pinning = anchors::pinning(plan, &structure, &unique)?;
        let is_level =
            plan.anchors.len() + plan.heights.len() == graph.nodes() && !plan.heights.is_empty();
        let has_unique_plan = is_level
            && (structure.is_globally_rigid || graph.is_globally_rigid(Dimensions::Two)?);
        let passive = passive_nodes(plan, &unique);
        Ok(Self {
            is_rest_unique: unique.len() + passive.len() == graph.nodes(),
            passive,
            has_unique_plan,
            structure,
            joint: joint.rank,
            loose,
            held_one_way,
            flips,
            mending,
            pinning,
        })
    }
}

/// The parts of the rigid `core` that are not proved `unique`, each with its hinge.
fn flips(plan: &Plan, core: &[usize], unique: &[usize]) -> Vec<(Vec<usize>, Vec<usize>)> {
    if core.len() <= plan.dimensions.count() + 1 {
        return Vec::new();
    }
    let (graph, is_core) = (&plan.graph, plan.graph.mask(core));
    let mut can_flip = is_core.clone();
    unique.iter().for_each(|&node| can_flip[node] = false);
    let with_hinge = |mut nodes: Vec<usize>| {
        let mut is_hinge = vec![false; graph.nodes()];
        for &other in nodes.iter().flat_map(|&node| &graph.neighbours[node]) {
            is_hinge[other] = is_core[other] && !can_flip[other];
        }
        nodes.sort_unstable();
        (nodes, members(&is_hinge))
    };
    let parts = connectivity::parts(graph, can_flip.clone());
    parts.into_iter().map(with_hinge).collect()
}

/// Such as a sniffer or a blinking tag. Differences of d + 2 ranges allow one position.
fn passive_nodes(plan: &Plan, unique: &[usize]) -> Vec<usize> {
    let (graph, is_unique) = (&plan.graph, plan.graph.mask(unique));
    let mut peers = vec![0; graph.nodes()];
    for [node, peer] in graph.one_way.iter().flat_map(|&[a, b]| [[a, b], [b, a]]) {
        peers[node] += usize::from(is_unique[peer]);
    }
    (0..graph.nodes())
        .filter(|&node| {
            graph.neighbours[node].is_empty() && peers[node] >= plan.dimensions.count() + 2
        })
        .collect()
}
