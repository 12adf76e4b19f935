//! What surveyed positions and heights settle, which the paper leaves open.

use nalgebra::{Matrix3, Vector3};

use super::{
    connectivity,
    generic::Generic,
    graph::{Graph, members},
    growth,
    request::{Plan, Position},
    structure::Structure,
};
use crate::Error;

/// Anchors that are thinner than this share of their extent do not tell their two sides apart.
const FLAT_SHARE: f64 = 0.02;
const MOST_SUGGESTED: usize = 3;
/// One more than it takes to fix a frame in 3D, so further nodes of a kind change nothing.
const STAND_INS: usize = 5;

pub(super) struct Pinning {
    pub freedom: usize,
    pub pinned: Vec<usize>,
    pub survey_next: Vec<usize>,
    /// Enough anchors, but on one line in 2D or in one plane in 3D.
    pub is_flat: bool,
}

pub(super) fn pinning(
    plan: &Plan,
    structure: &Structure,
    unique: &[usize],
) -> Result<Pinning, Error> {
    let (graph, d) = (&plan.graph, plan.dimensions.count());
    let is_flat = plan.anchors.len() > d && plan.heights.is_empty() && is_flat(plan);
    let (freedom, mut pinned) = if plan.anchors.is_empty() && plan.heights.is_empty() {
        (d * graph.nodes() - structure.rank, Vec::new())
    } else if structure.is_globally_rigid {
        pin_rigid_body(plan)?
    } else {
        let is_fixed = unique
            .iter()
            .filter(|node| plan.anchors.binary_search(node).is_ok())
            .count()
            > d;
        let mut held = graph.mask(if is_fixed { unique } else { &[] });
        plan.anchors.iter().for_each(|&node| held[node] = true);
        pin(
            plan,
            graph,
            &growth::grow(graph, plan.dimensions, &members(&held)),
            &plan.heights,
        )?
    };
    if is_flat {
        pinned.clone_from(&plan.anchors);
    }
    let survey_next = survey_next(plan, unique, &pinned);
    Ok(Pinning {
        freedom,
        pinned,
        survey_next,
        is_flat,
    })
}

/// The motions left, and the nodes that no other layout moves.
fn pin(
    plan: &Plan,
    graph: &Graph,
    held: &[usize],
    levelled: &[usize],
) -> Result<(usize, Vec<usize>), Error> {
    let mut generic = Generic::new(graph, plan.dimensions, held, levelled)?;
    let stress = generic.stress();
    let mut differs = generic.slack(&stress, 0)?.differs;
    if !levelled.is_empty() {
        let in_height = generic.slack(&stress, 2)?.differs;
        differs
            .iter_mut()
            .zip(in_height)
            .for_each(|(any, z)| *any |= z);
    }
    Ok((
        generic.matrix.nullity(),
        (0..graph.nodes()).filter(|&node| !differs[node]).collect(),
    ))
}

/// A globally rigid graph acts as a complete one, of which a few nodes of each kind stand for all.
fn pin_rigid_body(plan: &Plan) -> Result<(usize, Vec<usize>), Error> {
    let n = plan.graph.nodes();
    let [anchors, heights, others] = [
        plan.anchors.len(),
        plan.heights.len(),
        n - plan.anchors.len() - plan.heights.len(),
    ]
    .map(|count| count.min(STAND_INS));
    let all: Vec<usize> = (0..anchors + heights + others).collect();
    let (freedom, pinned) = pin(
        plan,
        &Graph::complete(all.len())?,
        &all[..anchors],
        &all[anchors..anchors + heights],
    )?;
    Ok((
        freedom,
        if pinned == all {
            (0..n).collect()
        } else {
            plan.anchors.clone()
        },
    ))
}

fn is_flat(plan: &Plan) -> bool {
    let Some(points) = plan
        .anchors
        .iter()
        .map(|&node| plan.positions[node])
        .collect::<Option<Vec<_>>>()
    else {
        return false;
    };
    let centre = points.iter().sum::<Vector3<f64>>() / points.len() as f64;
    let scatter: Matrix3<f64> = points
        .iter()
        .map(|point| (point - centre) * (point - centre).transpose())
        .sum();
    let mut spreads: [f64; 3] = scatter.symmetric_eigenvalues().into();
    spreads.sort_by(|a, b| b.total_cmp(a));
    spreads[plan.dimensions.count() - 1] <= FLAT_SHARE.powi(2) * spreads[0]
}

/// First, well spread nodes that fix the frame. Then the best linked of each group left unpinned.
fn survey_next(plan: &Plan, unique: &[usize], pinned: &[usize]) -> Vec<usize> {
    let graph = &plan.graph;
    let is_open = graph.mask_except(pinned);
    let (mut chosen, mut candidates): (Vec<usize>, Vec<usize>) = unique
        .iter()
        .partition(|node| plan.anchors.binary_search(node).is_ok());
    candidates.retain(|&node| is_open[node]);
    if unique.is_empty() && plan.anchors.is_empty() {
        return Vec::new();
    }
    if candidates.is_empty() {
        let best = |group: Vec<usize>| {
            group.into_iter().max_by_key(|&node| {
                graph.neighbours[node]
                    .iter()
                    .filter(|&&other| is_open[other])
                    .count()
            })
        };
        return connectivity::parts(graph, is_open.clone())
            .into_iter()
            .filter_map(best)
            .take(MOST_SUGGESTED)
            .collect();
    }
    // A height off the anchors' plane does the work of a fourth anchor.
    let levelled = |chosen: &[usize]| {
        unique
            .iter()
            .any(|node| plan.heights.binary_search(node).is_ok() && !chosen.contains(node))
    };
    let known = chosen.len();
    while chosen.len() == known
        || chosen.len() + usize::from(levelled(&chosen)) <= plan.dimensions.count()
    {
        let hops = connectivity::hops(graph, &chosen);
        let reach = distance_off(
            chosen
                .iter()
                .filter_map(|&node| plan.positions[node])
                .collect(),
            &plan.positions,
        );
        let score = |node: usize| (reach(node), hops[node], graph.neighbours[node].len());
        let left = candidates
            .iter()
            .rev()
            .copied()
            .filter(|node| !chosen.contains(node));
        let Some(best) = left.max_by(|&a, &b| {
            score(a)
                .partial_cmp(&score(b))
                .unwrap_or(std::cmp::Ordering::Equal)
        }) else {
            break;
        };
        chosen.push(best);
    }
    chosen.split_off(known)
}

/// Each node's distance from the point, line or plane through `chosen`; from the centre if none is.
fn distance_off(chosen: Vec<Vector3<f64>>, positions: &[Position]) -> impl Fn(usize) -> f64 {
    let centre = positions.iter().flatten().sum::<Vector3<f64>>()
        / positions.iter().flatten().count().max(1) as f64;
    let origin = chosen.first().copied().unwrap_or(centre);
    let off = move |axes: &[Vector3<f64>], point: Vector3<f64>| {
        axes.iter()
            .fold(point - origin, |rest, axis| rest - axis * axis.dot(&rest))
    };
    let mut axes = Vec::new();
    for point in chosen {
        axes.extend(
            off(&axes, point)
                .try_normalize(0.1)
                .filter(|_| axes.len() < 2),
        );
    }
    move |node| positions[node].map_or(0.0, |point| off(&axes, point).norm())
}
