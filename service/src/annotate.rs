//! What the description adds to an estimate once the estimator has made it.

use chronoloc_api::{Estimate, Network};

/// Gives each body the silence of its tags, and each position its place on Earth.
pub fn annotate(estimate: &mut Estimate, network: &Network) {
    for body in &mut estimate.bodies {
        let Some(described) = network.bodies.get(&body.id) else {
            continue;
        };
        let nodes = estimate.nodes.iter();
        let tags = nodes.filter(|node| described.tags.contains_key(&node.id));
        body.silent_s = tags.filter_map(|tag| tag.silent_s).reduce(f64::min);
    }
    estimate.place_on_earth(network);
}
