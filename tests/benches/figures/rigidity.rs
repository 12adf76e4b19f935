//! The full rigidity report.

use std::time::Instant;

use chronoloc_api::{NodeId, RigidityRequest};
use chronoloc_estimator::rigidity::analyse;

use crate::measure::{Sample, own_peak_mb};

/// Nodes at random in a square, with the shortest links; or with any links, which leaves no cliques.
fn graph(nodes: usize, degree: usize, is_local: bool) -> RigidityRequest {
    let mut rng = fastrand::Rng::with_seed(1);
    let points: Vec<_> = (0..nodes).map(|_| [rng.f64(), rng.f64()]).collect();
    let length =
        |a: usize, b: usize| (points[a][0] - points[b][0]).hypot(points[a][1] - points[b][1]);
    let mut pairs: Vec<_> = (0..nodes)
        .flat_map(|b| (0..b).map(move |a| (a, b)))
        .map(|(a, b)| (if is_local { length(a, b) } else { rng.f64() }, [a, b]))
        .collect();
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut request = RigidityRequest::default();
    request.nodes = (0..nodes as u64).map(NodeId::from).collect();
    request.links = pairs[..nodes * degree / 2]
        .iter()
        .map(|pair| pair.1.map(|node| NodeId::from(node as u64)))
        .collect();
    request
}

pub fn run() {
    for (nodes, degree, is_local, weak) in [
        (16, 8, true, 0),
        (16, 4, true, 0),
        (1000, 20, true, 0),
        (1000, 20, true, 20),
        (1000, 20, false, 0),
    ] {
        let mut request = graph(nodes, degree, is_local);
        request
            .links
            .extend((0..weak).map(|k| [NodeId::from(k), NodeId::from(5000 + k)]));
        print!(
            "  {nodes} nodes of degree {degree}, {}, and {weak} loose:",
            if is_local { "by reach" } else { "at random" }
        );
        for dimensions in [2, 3] {
            request.dimensions = dimensions;
            let mut suggested = 0;
            let run = |_| {
                let start = Instant::now();
                suggested = analyse(&request).unwrap().suggested_links.len();
                start.elapsed()
            };
            let sample: Sample = (0..if nodes < 100 { 101 } else { 3 }).map(run).collect();
            print!(
                "  {dimensions}D {:.3} ms ({suggested} links suggested)",
                sample.quantile_ms(0.5)
            );
        }
        println!();
    }
    println!("  this process so far: {:.0} MB at most", own_peak_mb());
}
