//! Starts for the search: a grown shape, put into the frame of the anchors and heights.

use fastrand::Rng;
use nalgebra::Rotation3;

use super::{
    frame::Gauge,
    grow::{Growth, Hinge},
    loss::{SHARED_DELAYS_M, Stage},
    point::{Plane, normal},
    problem::{Extra, Guess, Point, Problem, Row, Vertex},
    refine::Refiner,
};
use crate::stats::median;

/// Start number `attempt`. The first is the most careful, and later ones leave more to luck.
pub(super) fn cold_start(
    refiner: &Refiner,
    attempt: usize,
    random: &mut Rng,
) -> (Guess, Vec<Hinge>) {
    let problem = refiner.problem;
    let count = problem.vertices.len();
    let points = problem
        .vertices
        .iter()
        .map(|vertex| vertex.pinned(Point::zeros()))
        .collect();
    let mut guess = Guess {
        points,
        extras: vec![0.0; problem.extras.len()],
    };
    if let Some(shared) = problem.shared_delay() {
        guess.extras[shared] = shared_delay_start(problem, &guess, attempt, random);
    }
    if problem.is_one_round() {
        draw_rates(refiner, &mut guess, random);
    }
    let is_anchor = |vertex: usize| problem.vertices[vertex].is_anchor();
    let hangs_on_anchors = |v: usize| {
        problem.neighbours(v).filter(|&o| is_anchor(o)).count() >= problem.vertices[v].freedom()
    };
    let unknown = || (0..count).filter(|&vertex| !is_anchor(vertex));
    let from_anchors = unknown().all(hangs_on_anchors)
        || (unknown().any(hangs_on_anchors) && attempt.is_multiple_of(2));
    let level = 2 * problem
        .vertices
        .iter()
        .filter(|vertex| vertex.fixed[2].is_some())
        .count()
        > count;
    let loosened = |vertex: &Vertex| Vertex {
        fixed: [None, None, vertex.fixed[2].filter(|_| level)],
        height_range: vertex.height_range.filter(|_| level),
        ..*vertex
    };
    let vertices: Vec<Vertex> = if from_anchors {
        problem.vertices.clone()
    } else {
        problem.vertices.iter().map(loosened).collect()
    };
    let mut placed: Vec<bool> = (0..count)
        .map(|vertex| from_anchors && is_anchor(vertex))
        .collect();
    if !placed.contains(&true) {
        let ranges = |v: usize| {
            problem.incident[v].len()
                * usize::from(
                    vertices[v].offset.is_none() && (!level || vertices[v].fixed[2].is_some()),
                )
        };
        let candidates: Vec<usize> = if attempt == 0 {
            (0..count).collect()
        } else {
            (0..3).map(|_| random.usize(..count)).collect()
        };
        placed[candidates
            .into_iter()
            .max_by_key(|&vertex| ranges(vertex))
            .unwrap_or(0)] = true;
    }
    let (tries, whim) = if attempt < 2 {
        (0, 0.0)
    } else {
        (random.usize(..3), 0.6 * random.f64().powi(2))
    };
    let (hinges, work) = Growth {
        problem,
        vertices: &vertices,
        guess: &mut guess,
        placed,
        tries,
        whim,
    }
    .run(random);
    refiner.spend(work);
    if !from_anchors {
        into_frame(problem, &mut guess.points, level, attempt % 4 >= 2);
    }
    fit_offsets(problem, &mut guess);
    (guess, hinges)
}

/// One round leaves the clocks a way to bend that changes every range by metres. Each start takes
/// another point along it, by fitting the clocks alone to a random draw from their prior.
fn draw_rates(refiner: &Refiner, guess: &mut Guess, random: &mut Rng) {
    let (problem, stage) = (refiner.problem, Stage::Squares(0.0));
    let mut clocks = refiner.linearise_with(guess, stage, |row, residual_m| {
        row.loss.at(
            residual_m,
            if row.has_distance() {
                Stage::Squares(1e9)
            } else {
                stage
            },
        )
    });
    for column in 0..refiner.pattern.size {
        match problem.extras.get(column) {
            Some(Extra::Rate) => {
                clocks.gradient[column] +=
                    normal(random) * Extra::Rate.penalty(0.0, stage).weight.sqrt()
            }
            Some(Extra::Offset) => {}
            _ => {
                (
                    clocks.gradient[column],
                    clocks.matrix[refiner.pattern.place(column, column)],
                ) = (0.0, 1.0)
            }
        }
    }
    if let Some(factor) = refiner.pattern.factor(clocks.matrix) {
        factor.solve(&mut clocks.gradient);
        guess
            .extras
            .iter_mut()
            .zip(clocks.gradient)
            .for_each(|(value, step)| *value -= step);
    }
}

/// The earlier positions, if there are enough, and the other nodes grown from them.
pub(super) fn warm_start(
    refiner: &Refiner,
    earlier: &[Option<Point>],
    random: &mut Rng,
) -> Option<Guess> {
    let problem = refiner.problem;
    let known = |vertex: usize| earlier.get(vertex).copied().flatten();
    let placed: Vec<bool> = (0..problem.vertices.len())
        .map(|v| known(v).is_some() || problem.vertices[v].is_anchor())
        .collect();
    if 2 * earlier.iter().flatten().count() <= problem.nodes {
        return None;
    }
    let points = problem
        .vertices
        .iter()
        .enumerate()
        .map(|(v, vertex)| vertex.pinned(known(v).unwrap_or_default()));
    let mut guess = Guess {
        points: points.collect(),
        extras: vec![0.0; problem.extras.len()],
    };
    if let Some(shared) = problem.shared_delay() {
        let rows = delayed_ranges(problem).filter(|row| row.ends.iter().all(|&end| placed[end]));
        guess.extras[shared] =
            median(&mut rows.map(|row| row.residual_m(&guess)).collect::<Vec<_>>()).unwrap_or(0.0);
    }
    refiner.spend(
        Growth {
            problem,
            vertices: &problem.vertices,
            guess: &mut guess,
            placed,
            tries: 1,
            whim: 0.0,
        }
        .run(random)
        .1,
    );
    fit_offsets(problem, &mut guess);
    Some(guess)
}

/// The rows that are a distance plus the shared delay.
fn delayed_ranges(problem: &Problem) -> impl Iterator<Item = &Row> {
    problem.rows.iter().filter(|row| {
        row.terms.contains(&(0, 1.0)) && problem.offset_sign(row, row.ends[0]) == Some(0.0)
    })
}

/// From anchors that hear each other if there are any, and otherwise the usual values in turn.
fn shared_delay_start(problem: &Problem, guess: &Guess, attempt: usize, random: &mut Rng) -> f64 {
    let surveyed = delayed_ranges(problem).filter(|row| {
        row.ends
            .iter()
            .all(|&end| problem.vertices[end].is_anchor())
    });
    if let Some(delay_m) = median(
        &mut surveyed
            .map(|row| row.residual_m(guess))
            .collect::<Vec<_>>(),
    ) {
        return delay_m;
    }
    let shortest_m = delayed_ranges(problem)
        .map(|row| row.value_m)
        .fold(f64::INFINITY, f64::min);
    let [(_, nominal_m, _), (_, raw_m, _), _] = SHARED_DELAYS_M;
    match attempt % 4 {
        _ if !shortest_m.is_finite() => nominal_m,
        0 | 2 if shortest_m > raw_m - 2.0 => raw_m,
        3 if shortest_m > 5.0 => shortest_m - 5.0 * random.f64(),
        _ => nominal_m,
    }
}

/// Moves a shape onto the known coordinates, as nearly as a rigid motion can.
fn into_frame(problem: &Problem, points: &mut [Point], level: bool, mirrored: bool) {
    let anchored = Gauge::of(problem).frame() == chronoloc_api::Frame::Anchored;
    let known = |test: fn(&Vertex) -> bool, points: &[Point]| -> Vec<(Point, Point, f64)> {
        let pairs = problem
            .vertices
            .iter()
            .zip(points)
            .filter(|(vertex, _)| test(vertex));
        pairs
            .map(|(vertex, &point)| (point, vertex.pinned(point), 1.0))
            .collect()
    };
    let anchors = known(Vertex::is_anchor, points).len();
    let heights = known(|vertex| vertex.fixed[2].is_some(), points);
    let tilts = !level && anchors < 3 && heights.len() >= 3;
    if tilts {
        tilt_onto_heights(&heights, points, mirrored);
    }
    if anchors > 0 {
        let gauge = Gauge::free(if level || tilts { 2 } else { 3 });
        let pairs = known(Vertex::is_anchor, points);
        let misfit = |motion: &super::frame::Motion| {
            pairs
                .iter()
                .map(|p| (motion.apply(p.0) - p.1).norm_squared())
                .sum::<f64>()
        };
        let [best, other] = [false, true].map(|mirrored| gauge.fit(&pairs, mirrored));
        let motion =
            if mirrored && anchored && misfit(&other) < 4.0 * misfit(&best) + pairs.len() as f64 {
                other
            } else {
                best
            };
        points
            .iter_mut()
            .for_each(|point| *point = motion.apply(*point));
    }
    problem
        .vertices
        .iter()
        .zip(points)
        .for_each(|(vertex, point)| *point = vertex.pinned(*point));
}

/// Finds the direction along which the shape's heights are the stated ones, and makes it vertical.
fn tilt_onto_heights(heights: &[(Point, Point, f64)], points: &mut [Point], mirrored: bool) {
    let plane = Plane::fit(heights.iter().map(|pair| pair.0), [false; 3]);
    let mean_m = heights.iter().map(|pair| pair.1.z).sum::<f64>() / heights.len() as f64;
    let moment: Point = heights
        .iter()
        .map(|pair| (pair.0 - plane.centre) * (pair.1.z - mean_m))
        .sum();
    let slope: Point = plane.axes[1..]
        .iter()
        .map(|&(scatter, axis)| axis * axis.dot(&moment) / scatter.max(1e-6))
        .sum();
    let side = plane.axes[0].1.dot(&moment).signum() * if mirrored { -1.0 } else { 1.0 };
    let up = slope + plane.axes[0].1 * side * (1.0 - slope.norm_squared()).max(0.0).sqrt();
    let turn = Rotation3::rotation_between(&up, &Point::z())
        .unwrap_or_else(|| Rotation3::from_axis_angle(&Point::x_axis(), std::f64::consts::PI));
    points
        .iter_mut()
        .for_each(|point| *point = turn * (*point - plane.centre) + Point::z() * mean_m);
}

/// Sets each offset to the median that its rows ask for.
pub(super) fn fit_offsets(problem: &Problem, guess: &mut Guess) {
    let mut rows = vec![Vec::new(); problem.extras.len()];
    for row in &problem.rows {
        let offsets = row
            .terms
            .iter()
            .filter(|&&(extra, _)| problem.extras[extra] == Extra::Offset);
        offsets.for_each(|&(extra, sign)| rows[extra].push((row, sign)));
    }
    for _ in 0..2 {
        for (extra, rows) in rows.iter().enumerate() {
            let mut gaps_m: Vec<f64> = rows
                .iter()
                .map(|(row, sign)| sign * row.residual_m(guess))
                .collect();
            guess.extras[extra] += median(&mut gaps_m).unwrap_or(0.0);
        }
    }
}
