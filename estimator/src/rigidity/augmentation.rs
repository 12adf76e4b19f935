//! A short list of links that makes a graph globally rigid, and from four nodes on jointly rigid.

use super::{
    connectivity, global,
    graph::{Dimensions, Graph, Link},
    request::Position,
};
use crate::Error;

#[derive(Default)]
pub(super) struct Mending {
    pub links: Vec<Link>,
    /// Whether the trimming was cut short, so that some of the links may not be needed.
    pub has_spares: bool,
}

/// `unique` is a set of more than d nodes whose shape is fixed already, or none. Trimming the
/// list stops at `most_work`.
pub(super) fn mend(
    graph: &Graph,
    dimensions: Dimensions,
    unique: &[usize],
    positions: &[Position],
    most_work: usize,
) -> Result<Mending, Error> {
    let mut mended = graph.clone();
    let mut added = attach_all(&mut mended, dimensions, unique, positions);
    added.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap_or(std::cmp::Ordering::Equal));
    // More links never hurt, so a link that is needed now stays needed as others go.
    let (mut mending, mut work) = (Mending::default(), 0);
    for (_, link) in added {
        mended.set_link(link, false);
        let is_evident = global::by_counts(&mended, dimensions) == Some(false);
        mending.has_spares |= !is_evident && work > most_work;
        if is_evident
            || mending.has_spares
            || !global::is_globally_rigid(&mended, dimensions, unique, &mut work)?
        {
            mended.set_link(link, true);
            mending.links.push(link);
        }
    }
    mending.links.sort_unstable();
    Ok(mending)
}

/// How hard a link is to get: whether neither end hears the other, then its metres, then its hops.
type Cost = (bool, f64, usize);

/// Trilaterates every node, best linked first, adding the cheapest links that it lacks.
fn attach_all(
    graph: &mut Graph,
    dimensions: Dimensions,
    unique: &[usize],
    positions: &[Position],
) -> Vec<(Cost, Link)> {
    let heard = graph.undirected();
    let (mut body, mut is_in) = (unique.to_vec(), graph.mask(unique));
    let mut links_in: Vec<usize> = graph
        .neighbours
        .iter()
        .map(|own| own.iter().filter(|&&other| is_in[other]).count())
        .collect();
    let mut added = Vec::new();
    while let Some(node) = (0..graph.nodes())
        .rev()
        .filter(|&node| !is_in[node])
        .max_by_key(|&node| (links_in[node], graph.neighbours[node].len()))
    {
        let lacking = body
            .len()
            .min(dimensions.count() + 1)
            .saturating_sub(links_in[node]);
        if lacking > 0 {
            let hops = connectivity::hops(&heard, &[node]);
            let metres = |other: usize| {
                positions[node]
                    .zip(positions[other])
                    .map_or(f64::MAX, |(a, b)| (a - b).norm())
            };
            let strangers = body
                .iter()
                .rev()
                .copied()
                .filter(|&other| !graph.has_link([node, other]));
            let mut choices: Vec<(Cost, Link)> = strangers
                .map(|other| ((hops[other] > 1, metres(other), hops[other]), [node, other]))
                .collect();
            choices.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(std::cmp::Ordering::Equal));
            for &(cost, link) in &choices[..lacking] {
                graph.set_link(link, true);
                added.push((cost, link));
            }
        }
        graph.neighbours[node]
            .iter()
            .for_each(|&other| links_in[other] += 1);
        is_in[node] = true;
        body.push(node);
    }
    added
}
