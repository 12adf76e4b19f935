//! Distance rigidity: the rank, the rigid components and the critical links.

use super::{
    field::{Field, Residue},
    generic::{Generic, Point, difference},
    global,
    graph::{Dimensions, Graph, Link},
    pebble::Game,
};
use crate::Error;

pub(super) struct Structure {
    pub rank: usize,
    /// Each sorted, and the largest first.
    pub components: Vec<Vec<usize>>,
    /// Sorted.
    pub critical: Vec<Link>,
    /// A globally rigid set of d + 1 nodes or more, or none.
    pub body: Vec<usize>,
    pub is_globally_rigid: bool,
}

impl Structure {
    pub fn of(graph: &Graph, dimensions: Dimensions) -> Result<Self, Error> {
        let (n, body) = (graph.nodes(), global::body(graph, dimensions)?);
        let needed = dimensions.least_links(n);
        // In a bare clique of d + 1 nodes every link is critical, so that one is not held.
        let held = if body.len() > dimensions.count() + 1 {
            &body[..]
        } else {
            &[]
        };
        let whole = || vec![(0..n).collect()];
        let (rank, critical, mut components, is_globally_rigid): (_, _, Vec<Vec<usize>>, _);
        if held.len() == n {
            (rank, critical, components, is_globally_rigid) = (needed, Vec::new(), whole(), true);
        } else if dimensions == Dimensions::Two {
            let mut game = Game::play(graph, 3);
            (rank, critical) = (game.rank, game.critical_links());
            components = if rank == needed {
                whole()
            } else {
                game.components(graph)
            };
            is_globally_rigid = global::by_counts(graph, dimensions)
                .unwrap_or_else(|| global::in_plane(graph, &game));
        } else {
            let mut generic = Generic::new(graph, dimensions, held, &[])?;
            rank = dimensions.least_links(held.len()) + generic.matrix.rank();
            let stress = generic.stress();
            critical = generic
                .links
                .iter()
                .zip(&stress)
                .filter(|link| link.1.is_zero())
                .map(|link| *link.0)
                .collect();
            components = if rank == needed {
                whole()
            } else {
                components_in_space(graph, &generic.motion(), &generic.points)
            };
            is_globally_rigid = match global::by_counts(graph, dimensions) {
                Some(verdict) => verdict,
                None => {
                    rank == needed
                        && critical.is_empty()
                        && global::by_stress(&generic.slack(&stress, 0)?, dimensions, held)
                }
            };
        }
        let holds_body =
            |nodes: &Vec<usize>| body.iter().all(|node| nodes.binary_search(node).is_ok());
        components.retain(|nodes| nodes.len() > 1);
        components.sort_by_cached_key(|nodes| std::cmp::Reverse((nodes.len(), holds_body(nodes))));
        Ok(Self {
            rank,
            components,
            critical,
            body,
            is_globally_rigid,
        })
    }
}

/// Two nodes are tied if a random motion keeps their distance. Components are the largest sets of
/// tied nodes, and three tied nodes lie in exactly one.
fn components_in_space(graph: &Graph, motion: &[Point], points: &[Point]) -> Vec<Vec<usize>> {
    let is_tied =
        |pair: Link| Residue::dot(&difference(points, pair), &difference(motion, pair)).is_zero();
    let mut components: Vec<Vec<usize>> = Vec::new();
    let mut homes: Vec<Vec<usize>> = vec![Vec::new(); graph.nodes()];
    for a in 0..graph.nodes() {
        let tied: Vec<usize> = (0..graph.nodes())
            .filter(|&node| is_tied([a, node]))
            .collect();
        for &b in graph.neighbours[a].iter().filter(|&&b| a < b) {
            let shared: Vec<usize> = homes[a]
                .iter()
                .copied()
                .filter(|home| homes[b].binary_search(home).is_ok())
                .collect();
            if shared
                .iter()
                .any(|&home| components[home].len() == tied.len())
            {
                continue;
            }
            let common: Vec<usize> = tied
                .iter()
                .copied()
                .filter(|&node| is_tied([b, node]))
                .collect();
            let mut thirds = common.clone();
            thirds.retain(|&node| common.len() == 2 || (node != a && node != b));
            thirds.retain(|&node| {
                !shared
                    .iter()
                    .any(|home| homes[node].binary_search(home).is_ok())
            });
            while let Some(&third) = thirds.first() {
                let component: Vec<usize> = common
                    .iter()
                    .copied()
                    .filter(|&node| is_tied([third, node]))
                    .collect();
                thirds.retain(|node| component.binary_search(node).is_err());
                component
                    .iter()
                    .for_each(|&node| homes[node].push(components.len()));
                components.push(component);
            }
        }
    }
    components
}
