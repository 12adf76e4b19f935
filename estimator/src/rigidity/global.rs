//! Global rigidity: whether the ranges allow one layout only, and if not, which part they fix.

use super::{
    connectivity,
    generic::{Generic, Slack},
    graph::{Dimensions, Graph, members},
    growth,
    pebble::Game,
};
use crate::Error;

/// The links are thinned only where this many nodes lie outside the grown body.
const LEAST_THINNED: usize = 300;
/// The links that each node then keeps.
const KEPT_LINKS: usize = 6;

/// The verdict for small graphs, which must be complete, and for those with a node of too few links.
pub(super) fn by_counts(graph: &Graph, dimensions: Dimensions) -> Option<bool> {
    let (n, d) = (graph.nodes(), dimensions.count());
    let fewest = graph.neighbours.iter().map(Vec::len).min().unwrap_or(0);
    if n <= d + 1 {
        return Some(fewest + 1 >= n);
    }
    (fewest <= d || graph.link_count() <= dimensions.least_links(n)).then_some(false)
}

/// Redundantly rigid and 3-connected (Hendrickson; Jackson and Jordán).
pub(super) fn in_plane(graph: &Graph, game: &Game) -> bool {
    game.rank == Dimensions::Two.least_links(graph.nodes())
        && game.critical_links().is_empty()
        && connectivity::is_three_connected(graph)
}

/// The kernel may hold affine maps of the layout, and those only if no body is held.
pub(super) fn by_stress(slack: &Slack, dimensions: Dimensions, held: &[usize]) -> bool {
    slack.nullity
        == if held.is_empty() {
            dimensions.count() + 1
        } else {
            0
        }
}

/// `known` is a set of more than d nodes whose shape is fixed, or none. The cost is added to `work`.
pub(super) fn is_globally_rigid(
    graph: &Graph,
    dimensions: Dimensions,
    known: &[usize],
    work: &mut usize,
) -> Result<bool, Error> {
    if let Some(verdict) = by_counts(graph, dimensions) {
        return Ok(verdict);
    }
    let n = graph.nodes();
    *work += 20 * graph.link_count();
    let body = if known.is_empty() {
        growth::largest_body(graph, dimensions)
    } else {
        growth::grow(graph, dimensions, known)
    };
    if body.len() == n {
        return Ok(true);
    }
    if dimensions == Dimensions::Two && (n <= 32 || 4 * body.len() < 3 * n) {
        *work += 20 * n * n;
        return Ok(in_plane(graph, &Game::play(graph, 3)));
    }
    let mut generic = Generic::new(graph, dimensions, &body, &[])?;
    *work += generic.matrix.work;
    if !body.is_empty() && generic.matrix.nullity() > 0 {
        return Ok(false);
    }
    let stress = generic.stress();
    let slack = generic.slack(&stress, 0)?;
    *work += slack.work;
    Ok(by_stress(&slack, dimensions, &body))
}

/// A large globally rigid set, found cheaply, or none.
///
/// A graph with many links and few cliques does not grow, and its matrix is dense. But a few links
/// of each node, to those nearest in number, make a narrow one and are usually proof enough.
pub(super) fn body(graph: &Graph, dimensions: Dimensions) -> Result<Vec<usize>, Error> {
    let body = growth::largest_body(graph, dimensions);
    if dimensions == Dimensions::Two
        || graph.nodes() < body.len() + LEAST_THINNED
        || graph.link_count() < KEPT_LINKS * graph.nodes()
    {
        return Ok(body);
    }
    let core = members(&connectivity::core(graph, dimensions.count() + 1));
    let nearest = |(node, mut own): (usize, Vec<usize>)| {
        own.sort_by_key(|other| other.abs_diff(node));
        own.into_iter()
            .take(KEPT_LINKS)
            .map(move |other| [node, other])
    };
    let thinned = Graph::two_way(
        core.len(),
        graph
            .among(&core)
            .neighbours
            .into_iter()
            .enumerate()
            .flat_map(nearest),
    );
    let is_proved = core.len() >= body.len() + LEAST_THINNED
        && is_globally_rigid(&thinned, dimensions, &[], &mut 0)?;
    Ok(if is_proved { core } else { body })
}

/// Nodes of a rigid `component` whose shape is proved unique. It may leave out some that are.
pub(super) fn unique_part(
    graph: &Graph,
    dimensions: Dimensions,
    component: &[usize],
) -> Result<Vec<usize>, Error> {
    let inside = graph.among(component);
    let mut unique = body(&inside, dimensions)?;
    let core = members(&connectivity::core(&inside, dimensions.count() + 1));
    if core.len() > unique.len() {
        if is_globally_rigid(&inside.among(&core), dimensions, &[], &mut 0)? {
            unique = core;
        } else if !unique.is_empty() {
            let mut generic = Generic::new(&inside, dimensions, &unique, &[])?;
            let stress = generic.stress();
            let differs = generic.slack(&stress, 0)?.differs;
            unique = (0..component.len())
                .filter(|&node| !differs[node])
                .collect();
        }
    }
    Ok(unique.into_iter().map(|node| component[node]).collect())
}
