//! The graph tests against known graphs, the paper's matrices, and each other.

mod matrices;
mod report;

use chronoloc_api::{NodeId, Rigidity, RigidityRequest};
use chronoloc_estimator::rigidity::{
    Dimensions::{self, *},
    Link,
};
use fastrand::Rng;

fn clique(nodes: &[usize]) -> Vec<Link> {
    (0..nodes.len())
        .flat_map(|b| (0..b).map(move |a| [nodes[a], nodes[b]]))
        .collect()
}

fn letter(node: usize) -> NodeId {
    char::from(b'A' + node as u8).to_string().parse().unwrap()
}

fn request(n: usize, d: Dimensions, links: &[Link], one_way: &[Link]) -> RigidityRequest {
    let mut request = RigidityRequest::default();
    request.dimensions = d.count();
    request.nodes = (0..n).map(letter).collect();
    request.links = links.iter().map(|link| link.map(letter)).collect();
    request.one_way_links = one_way.iter().map(|link| link.map(letter)).collect();
    request
}

fn ranks(report: &Rigidity) -> [(usize, usize); 3] {
    [report.clock, report.distance, report.joint].map(|rank| (rank.rank, rank.needed))
}

fn random_links(rng: &mut Rng, n: usize) -> Vec<Link> {
    let density = 0.15 + 0.7 * rng.f64();
    clique(&(0..n).collect::<Vec<_>>())
        .into_iter()
        .filter(|_| rng.f64() < density)
        .collect()
}

/// Seeded graphs of up to `most` nodes, in both dimensions.
fn random_graphs(
    count: u64,
    most: usize,
) -> impl Iterator<Item = (usize, Dimensions, Vec<Link>, Rng)> {
    (0..count).map(move |seed| {
        let mut rng = Rng::with_seed(seed);
        let n = rng.usize(1..=most);
        (
            n,
            [Two, Three][seed as usize % 2],
            random_links(&mut rng, n),
            rng,
        )
    })
}
