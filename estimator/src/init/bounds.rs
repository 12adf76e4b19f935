//! Stand-in links between still nodes that hear only a moving one.
//!
//! Still nodes and keyframes form a bipartite graph, with no triangle to grow from. But each
//! keyframe bounds the distance of two of its peers: `|a − b| ≤ distance ≤ a + b`. The upper bound
//! is tight if the walk passed between them, and the lower one if it passed behind one of them.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::{
    graph::{Factor, FactorKind, Graph},
    model::Loss,
    params::LEAST_SHORT_M,
};

/// The graph of the still nodes alone, with a stand-in for each missing link that keyframes bound.
/// `None` if there is no such link. `attempt` varies where between its bounds each is taken.
pub(super) fn bounded_graph(
    graph: &Graph,
    biases: &[f64],
    attempt: usize,
    random: &mut Rng,
) -> Option<Graph> {
    let mut samples: BTreeMap<[usize; 2], [Vec<f64>; 2]> = BTreeMap::new();
    for keyframe in graph.still..graph.vertices.len() {
        let plain = graph
            .factors_of(keyframe)
            .filter(|f| graph.offset_sign(f, keyframe) == Some(0.0));
        let ranges: Vec<(usize, f64)> = plain
            .map(|f| (f.other_end(keyframe), f.range_m(biases)))
            .collect();
        for (k, &(a, a_m)) in ranges.iter().enumerate() {
            for &(b, b_m) in &ranges[..k] {
                let [lower, upper] = samples.entry([a.min(b), a.max(b)]).or_default();
                lower.push((a_m - b_m).abs());
                upper.push(a_m + b_m);
            }
        }
    }
    let mut factors: Vec<Factor> = graph
        .factors
        .iter()
        .filter(|f| f.kind != FactorKind::Keyframe)
        .cloned()
        .collect();
    for &Factor { ends: [a, b], .. } in &factors {
        samples.remove(&[a.min(b), a.max(b)]);
    }
    let (links, common) = (factors.len(), [0.85, 0.5, 1.0, 0.15][attempt % 4]);
    for (ends, [mut lower, upper]) in samples {
        // NLOS only lengthens, so it can spoil the lower bound and not the upper.
        lower.sort_by(f64::total_cmp);
        let upper_m = upper.into_iter().fold(f64::INFINITY, f64::min);
        let lower_m = lower[(lower.len() - 1) * 9 / 10].min(upper_m);
        let share = if attempt < 4 {
            common
        } else {
            0.5 * (common + random.f64())
        };
        let loss = Loss::gaussian(LEAST_SHORT_M + 0.25 * (upper_m - lower_m));
        factors.push(Factor::new(
            ends,
            FactorKind::Tape,
            lower_m + share * (upper_m - lower_m),
            loss,
        ));
    }
    let vertices = graph.vertices[..graph.still].to_vec();
    (factors.len() > links).then(|| {
        Graph::new(
            graph.dimensions,
            vertices,
            graph.still,
            graph.biases.clone(),
            factors,
        )
    })
}
