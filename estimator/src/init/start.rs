//! Starts for the search: a grown shape, put into the frame of the anchors and heights.

use chronoloc_api::Frame;
use fastrand::Rng;
use nalgebra::Rotation3;

use super::{Growth, Hinge, bounds::bounded_graph};
use crate::{
    graph::{Bias, Factor, Gauge, Graph, Isometry, Match, Term, Values, Vertex},
    model::{Height, Kernel, Penalty, Plane, Point},
    params::{CALIBRATED_DELAY, FLAT_SIGMA_M, RAW_DELAY},
    solver::Solver,
    stats::{median, normal},
};

/// Start number `attempt`. The first is the most careful, and later ones leave more to chance.
pub(crate) fn cold_start(
    solver: &Solver,
    attempt: usize,
    random: &mut Rng,
) -> (Values, Vec<Hinge>) {
    let (graph, mut values) = (solver.graph, solver.graph.zero_values());
    if let Some(shared) = graph.shared_delay() {
        values.biases[shared] = shared_delay_start(graph, &values, attempt, random);
    }
    if graph.is_one_round() {
        draw_rates(solver, &mut values, random);
    }
    fit_offsets(graph, &mut values, |factor| graph.joins_anchors(factor));
    let has_unknowns = !graph.vertices[..graph.still].iter().all(Vertex::is_anchor);
    let bounded = has_unknowns
        .then(|| bounded_graph(graph, &values.biases, attempt, random))
        .flatten();
    let mut hinges = grow(
        solver,
        bounded.as_ref().unwrap_or(graph),
        &mut values,
        attempt,
        random,
    );
    if bounded.is_some() {
        let is_placed = (0..graph.vertices.len())
            .map(|vertex| vertex < graph.still)
            .collect();
        let mut growth = Growth::new(graph, &mut values, is_placed);
        growth.run(random);
        solver.spend(growth.work);
        hinges.clear();
    }
    fit_offsets(graph, &mut values, |_| true);
    (values, hinges)
}

/// Grows from the anchors, or else in a frame of its own that is then moved onto them.
fn grow(
    solver: &Solver,
    graph: &Graph,
    values: &mut Values,
    attempt: usize,
    random: &mut Rng,
) -> Vec<Hinge> {
    let unknown = graph.select(|vertex| !vertex.is_anchor());
    let hanging = unknown
        .iter()
        .filter(|&&vertex| hangs_on_anchors(graph, vertex))
        .count();
    let from_anchors = hanging == unknown.len() || (hanging > 0 && attempt.is_multiple_of(2));
    // A flat site is grown in its plane, where it cannot fold, but for one start in four.
    let in_plane = graph.is_flat() && attempt % 4 != 3;
    let is_level = in_plane || 2 * graph.select(Vertex::has_height).len() > graph.vertices.len();
    let mut vertices = graph.vertices.clone();
    let mut is_placed: Vec<bool> = vertices
        .iter()
        .map(|v| from_anchors && v.is_anchor())
        .collect();
    if !from_anchors {
        vertices
            .iter_mut()
            .for_each(|vertex| loosen(vertex, is_level));
        is_placed[seed(graph, &vertices, is_level, attempt, random)] = true;
    }
    let mut growth = Growth::new(graph, values, is_placed);
    (growth.vertices, growth.tries) = (&vertices, 0);
    if attempt >= 2 {
        (growth.tries, growth.exploration) = (random.usize(..3), 0.6 * random.f64().powi(2));
    }
    growth.run(random);
    solver.spend(growth.work);
    let (hinges, points) = (growth.hinges, &mut values.points[..graph.vertices.len()]);
    if in_plane {
        points
            .iter_mut()
            .for_each(|point| point.z += 0.5 * FLAT_SIGMA_M * normal(random));
    } else if graph.is_flat() {
        lay_flat(graph, points);
    } else if !from_anchors {
        into_frame(graph, points, is_level, attempt % 4 >= 2);
    }
    hinges
}

fn hangs_on_anchors(graph: &Graph, vertex: usize) -> bool {
    let anchors = graph
        .neighbours(vertex)
        .filter(|&other| graph.vertices[other].is_anchor());
    anchors.count() >= graph.vertices[vertex].freedom()
}

/// Frees a vertex of all but its height, or of that too.
fn loosen(vertex: &mut Vertex, is_level: bool) {
    (vertex.fixed[0], vertex.fixed[1]) = (None, None);
    match vertex.height {
        _ if !is_level => (vertex.fixed[2], vertex.height) = (None, Height::Unknown),
        Height::Near(prior) => vertex.fixed[2] = Some(prior.mean),
        _ => {}
    }
}

/// The best linked vertex that has plain ranges: of all at first, and later of three at random.
fn seed(
    graph: &Graph,
    vertices: &[Vertex],
    is_level: bool,
    attempt: usize,
    random: &mut Rng,
) -> usize {
    let count = vertices.len();
    let candidates: Vec<usize> = match attempt {
        0 => (0..count).collect(),
        _ => (0..3).map(|_| random.usize(..count)).collect(),
    };
    let suits = |vertex: &Vertex| vertex.offset.is_none() && (!is_level || vertex.has_height());
    let rank = |&vertex: &usize| graph.degree(vertex) * usize::from(suits(&vertices[vertex]));
    candidates.into_iter().max_by_key(rank).unwrap_or(0)
}

/// One round leaves the clocks a way to bend that changes every range by metres. Each start takes
/// another point along it, by fitting the clocks alone to a random draw from their prior.
fn draw_rates(solver: &Solver, values: &mut Values, random: &mut Rng) {
    let kernel = Kernel::Squares(0.0);
    let mut clocks = solver.linearise_with(values, kernel, |factor, residual_m| {
        match factor.has_distance() {
            true => Penalty::default(),
            false => factor.loss.at(residual_m, kernel),
        }
    });
    for (column, &at) in solver.diagonal.iter().enumerate() {
        match solver.graph.biases.get(column) {
            Some(Bias::Rate) => {
                clocks.gradient[column] += normal(random) * Bias::Rate.prior(0.0).weight.sqrt()
            }
            Some(Bias::Offset) => {}
            _ => (clocks.gradient[column], clocks.matrix[at]) = (0.0, 1.0),
        }
    }
    if let Some(factorised) = solver.pattern.factor(clocks.matrix) {
        factorised.solve(&mut clocks.gradient);
        *values = solver.moved(values, &clocks.gradient, -1.0);
    }
}

/// The earlier positions, if there are enough, and the other vertices grown from them.
pub(crate) fn warm_start(
    solver: &Solver,
    earlier: &[Option<Point>],
    delay_m: Option<f64>,
    random: &mut Rng,
) -> Option<Values> {
    let (graph, mut values) = (solver.graph, solver.graph.zero_values());
    if 2 * earlier.iter().flatten().count() <= graph.still {
        return None;
    }
    let mut is_placed: Vec<bool> = graph.vertices.iter().map(Vertex::is_anchor).collect();
    for (vertex, point) in earlier
        .iter()
        .enumerate()
        .filter_map(|(v, point)| Some((v, (*point)?)))
    {
        (values.points[vertex], is_placed[vertex]) = (graph.vertices[vertex].pinned(point), true);
    }
    if graph.is_flat() {
        let placed: Vec<Point> = earlier.iter().flatten().copied().collect();
        let motion = levelling(&placed);
        values
            .points
            .iter_mut()
            .for_each(|point| *point = motion.apply(*point));
    }
    if let Some(shared) = graph.shared_delay() {
        let placed =
            delayed_ranges(graph).filter(|factor| factor.ends.iter().all(|&end| is_placed[end]));
        let fitted_m = median(placed.map(|factor| factor.residual_m(&values)));
        values.biases[shared] = fitted_m.or(delay_m).unwrap_or(CALIBRATED_DELAY.mean_m);
    }
    fit_offsets(graph, &mut values, |factor| graph.joins_anchors(factor));
    let mut growth = Growth::new(graph, &mut values, is_placed);
    growth.run(random);
    solver.spend(growth.work);
    fit_offsets(graph, &mut values, |_| true);
    Some(values)
}

/// The factors that are a distance plus the shared delay.
fn delayed_ranges(graph: &Graph) -> impl Iterator<Item = &Factor> {
    let is_plain = |f: &&Factor| {
        f.terms
            .iter()
            .all(|term| graph.biases[term.bias] != Bias::Offset)
    };
    graph
        .factors
        .iter()
        .filter(|f| {
            f.terms.contains(&Term {
                bias: 0,
                coefficient: 1.0,
            })
        })
        .filter(is_plain)
}

/// From anchors that hear each other if there are any, and otherwise the usual values in turn.
fn shared_delay_start(graph: &Graph, values: &Values, attempt: usize, random: &mut Rng) -> f64 {
    let surveyed = delayed_ranges(graph).filter(|factor| graph.joins_anchors(factor));
    if let Some(delay_m) = median(surveyed.map(|factor| factor.residual_m(values))) {
        return delay_m;
    }
    let shortest_m = delayed_ranges(graph)
        .map(|factor| factor.value_m)
        .fold(f64::INFINITY, f64::min);
    match attempt % 4 {
        _ if !shortest_m.is_finite() => CALIBRATED_DELAY.mean_m,
        0 | 2 if shortest_m > RAW_DELAY.mean_m - 5.0 * RAW_DELAY.sigma_m => RAW_DELAY.mean_m,
        // Any other delay leaves the shortest link some metres.
        1 | 3 if shortest_m > 20.0 => shortest_m - 10.0 * random.f64(),
        3 if shortest_m > 5.0 => shortest_m - 5.0 * random.f64(),
        _ => CALIBRATED_DELAY.mean_m,
    }
}

/// The least turn and shift that put the plane of `points` at z = 0.
fn levelling(points: &[Point]) -> Isometry {
    let plane = Plane::fit(points.iter().copied(), [false; 3]);
    let up = plane.normal() * plane.normal().z.signum();
    let turn = Rotation3::rotation_between(&up, &Point::z())
        .unwrap_or_default()
        .into_inner();
    Isometry {
        turn,
        shift: -Point::z() * (turn * plane.centre).z,
    }
}

/// Levels the still nodes, with the keyframes below them.
fn lay_flat(graph: &Graph, points: &mut [Point]) {
    let motion = levelling(&points[..graph.still]);
    points
        .iter_mut()
        .for_each(|point| *point = motion.apply(*point));
    if points[graph.still..].iter().sum::<Point>().z > 0.0 {
        points.iter_mut().for_each(|point| point.z = -point.z);
    }
}

/// For the vertices that pass `test`, their points and those with the known coordinates put in.
fn known(graph: &Graph, points: &[Point], test: fn(&Vertex) -> bool) -> Vec<Match> {
    let targets = graph.vertices.iter().zip(points);
    Match::all(
        points,
        targets.map(|(vertex, &point)| test(vertex).then(|| vertex.pinned(point))),
    )
}

/// Moves a shape onto the known coordinates, as nearly as a rigid motion can.
fn into_frame(graph: &Graph, points: &mut [Point], is_level: bool, mirrored: bool) {
    let heights = known(graph, points, Vertex::has_height);
    let tilts = !is_level && graph.select(Vertex::is_anchor).len() < 3 && heights.len() >= 3;
    if tilts {
        let motion = tilt_onto_heights(&heights, mirrored);
        points
            .iter_mut()
            .for_each(|point| *point = motion.apply(*point));
    }
    let anchors = known(graph, points, Vertex::is_anchor);
    let gauge = Gauge::free(if is_level || tilts { 2 } else { 3 });
    let motions = [false, true].map(|mirrored| gauge.align(&anchors, |_| 1.0, mirrored));
    let [best, other] = motions.map(|motion| {
        anchors
            .iter()
            .map(|m| m.gap(&motion).norm_squared())
            .sum::<f64>()
    });
    let may_mirror =
        Gauge::of(graph).frame() == Frame::Anchored && other < 4.0 * best + anchors.len() as f64;
    let motion = motions[usize::from(mirrored && may_mirror)];
    for (vertex, point) in graph.vertices.iter().zip(points) {
        *point = vertex.pinned(motion.apply(*point));
    }
}

/// Finds the direction along which the shape's heights are the stated ones, and makes it vertical.
fn tilt_onto_heights(heights: &[Match], mirrored: bool) -> Isometry {
    let plane = Plane::fit(heights.iter().map(|pair| pair.from), [false; 3]);
    let mean_m = heights.iter().map(|pair| pair.to.z).sum::<f64>() / heights.len() as f64;
    let moment: Point = heights
        .iter()
        .map(|pair| (pair.from - plane.centre) * (pair.to.z - mean_m))
        .sum();
    let slopes = plane.axes[1..]
        .iter()
        .map(|axis| axis.direction * axis.direction.dot(&moment) / axis.extent.max(1e-6));
    let slope: Point = slopes.sum();
    let side = plane.normal().dot(&moment).signum() * if mirrored { -1.0 } else { 1.0 };
    let up = slope + plane.normal() * side * (1.0 - slope.norm_squared()).max(0.0).sqrt();
    let over = Rotation3::from_axis_angle(&Point::x_axis(), std::f64::consts::PI);
    let turn = Rotation3::rotation_between(&up, &Point::z())
        .unwrap_or(over)
        .into_inner();
    Isometry {
        turn,
        shift: Point::z() * mean_m - turn * plane.centre,
    }
}

/// Sets each clock offset to the median that the factors which pass `counts` ask for.
pub(crate) fn fit_offsets(graph: &Graph, values: &mut Values, counts: impl Fn(&Factor) -> bool) {
    let mut factors = vec![Vec::new(); graph.biases.len()];
    for factor in graph.factors.iter().filter(|factor| counts(factor)) {
        for term in factor
            .terms
            .iter()
            .filter(|term| graph.biases[term.bias] == Bias::Offset)
        {
            factors[term.bias].push((factor, term.coefficient));
        }
    }
    // Twice, since a factor may hold two offsets.
    for (bias, factors) in factors.iter().enumerate().cycle().take(2 * factors.len()) {
        let gaps_m = factors
            .iter()
            .map(|(factor, sign)| sign * factor.residual_m(values));
        values.biases[bias] += median(gaps_m).unwrap_or(0.0);
    }
}
