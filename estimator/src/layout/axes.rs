//! Chooses the axes that the description leaves free: the earlier ones if there are any.

use super::{
    frame::Gauge,
    gather::Site,
    posterior::Posterior,
    problem::{Point, Problem},
};

pub(super) fn choose_frame(
    site: Site,
    problem: &Problem,
    gauge: &Gauge,
    posterior: &mut Posterior,
    earlier: &[Option<Point>],
) {
    let sure = |vertex: &usize| posterior.rivals[*vertex].is_none();
    let mut leading: Vec<usize> = (0..posterior.points.len()).collect();
    leading.sort_by_key(|vertex| !sure(vertex));
    posterior.apply(
        gauge.standard(
            &leading
                .iter()
                .map(|&vertex| posterior.points[vertex])
                .collect::<Vec<_>>(),
        ),
    );
    let pairs: Vec<_> = posterior
        .points
        .iter()
        .zip(earlier)
        .filter_map(|(&now, &then)| Some((now, then?)))
        .collect();
    if !pairs.is_empty() {
        posterior.apply(gauge.fit_most(&pairs));
    }
    let stated = problem
        .vertices
        .iter()
        .zip(&posterior.points)
        .filter(|(vertex, _)| vertex.fixed[2].is_none());
    let heights: Vec<_> = stated
        .filter_map(|(v, &point)| Some((point, site.roster.description(v.node).height?)))
        .collect();
    posterior.apply(gauge.onto_heights(&heights));
}
