//! Writes a fit into the solution.

use super::{Inputs, fit::Fit};
use crate::{
    graph::{FactorKind, Vertex},
    model::centroid,
    params::{BROKEN_TAPE_SIGMAS, LEAST_SUSPECT_M, SUSPECT_PROBABILITY, WITHHELD_SIGMA_M},
    search::is_short,
    solution::{ClockCorrection, Contradiction, LinkFit, Place, Placement, Solution, Unplaced},
    stats::Gaussian,
};

pub(super) fn record(inputs: &Inputs, fit: &Fit, solution: &mut Solution) {
    let (graph, posterior) = (&fit.graph, &fit.posterior);
    let (means, variances) = (&posterior.best.values.biases, &posterior.marginals.biases);
    let bias = |number: Option<usize>| number.map(|at| Gaussian::new(means[at], variances[at]));
    for (number, (vertex, own)) in graph.vertices.iter().zip(&fit.biases).enumerate() {
        let mut placement = Placement::new(Ok(Place {
            point: vertex.pinned(posterior.points[number]),
            covariance: posterior.marginals.points[number],
            rival: posterior.rivals[number],
            is_surveyed: vertex.is_anchor(),
        }));
        // Early in a walk, most of the doubt comes from its shortness and not from the basin.
        let sigma_m = posterior.marginals.points[number]
            .fixed_view::<2, 2>(0, 0)
            .trace()
            .sqrt();
        if graph.is_walked(number)
            && posterior.rivals[number].is_none()
            && sigma_m > WITHHELD_SIGMA_M[0]
        {
            placement.place = Err(Unplaced::TooUncertain(sigma_m));
        } else if graph.degree(number) > 0 {
            let [offset_m, rate] =
                [own.offset, own.rate].map(|number| bias(number).unwrap_or_default());
            placement.board_delay_m = bias(own.board_delay);
            placement.delay_m = bias(own.shared_delay)
                .into_iter()
                .chain(bias(own.board_delay))
                .reduce(Gaussian::plus);
            placement.clock = own.has_clock.then_some(ClockCorrection { offset_m, rate });
        }
        solution.placements[vertex.node] = placement;
    }
    record_links(inputs, fit, solution);
    let keyframes = &posterior.best.values.points[graph.still..];
    solution.walk.keyframes = keyframes.len();
    solution.walk.centre = centroid(keyframes);
    solution.frame = posterior.gauge.frame();
    solution.is_flat = graph.is_flat();
    solution.has_vertical = graph.vertices.iter().any(Vertex::has_height);
    solution.shared_delay_m = bias(graph.shared_delay()).filter(|_| !graph.factors.is_empty());
    solution.delay_share = posterior.marginals.delay_share;
    solution.spare_links = posterior.spare_links;
    let unsettled = posterior.unsettled.iter();
    solution.unsettled = unsettled
        .map(|&vertex| graph.vertices[vertex].node)
        .collect();
    solution.is_cut_short = !posterior.best.converged || !solution.unsettled.is_empty();
    solution.cost = posterior.best.cost;
}

fn record_links(inputs: &Inputs, fit: &Fit, solution: &mut Solution) {
    let (graph, values) = (&fit.graph, &fit.posterior.best.values);
    solution.links = vec![None; inputs.observations.links.len()];
    for factor in &graph.factors {
        let residual_m = factor.residual_m(values);
        let ends = factor.ends.map(|end| graph.vertices[end].node);
        match factor.kind {
            FactorKind::Link(link) => {
                solution.links[link] = Some(LinkFit {
                    length_m: factor.value_m + inputs.site.stated_link_delay_m(ends) - residual_m,
                    is_suspect: residual_m > LEAST_SUSPECT_M
                        && factor.nlos(values) > SUSPECT_PROBABILITY,
                });
                solution
                    .short_links
                    .extend(is_short(factor, values).then_some(Contradiction { ends, residual_m }));
            }
            FactorKind::Tape if factor.residual_sigmas(values).abs() > BROKEN_TAPE_SIGMAS => {
                solution
                    .broken_tapes
                    .push(Contradiction { ends, residual_m });
            }
            FactorKind::Tape | FactorKind::Asymmetry | FactorKind::Keyframe => {}
        }
    }
}
