//! What the links between planned boards say of their positions and antenna delays.

use chronoloc_api::{NodeId, Plan, RigidityRequest};
use nalgebra::{DMatrix, DVector};

use super::fix;
use crate::{
    Error,
    model::{Point, Ray, centroid},
    params::{BOARD_DELAY_SHARE, CALIBRATED_DELAY, LEAST_NOISE_M},
    rigidity::analyse,
};

/// The state is the shared delay, and then each board's x, y and own delay.
const SHARED_DELAY: usize = 0;
const PER_BOARD: usize = 3;
/// Holds a stated coordinate, in 1/m². A millimetre is as good as exact here.
const STATED_WEIGHT: f64 = 1e6;

/// The non-zero entries of one row of a Jacobian.
pub(super) type Row = [(usize, f64); 4];

/// The covariance of the state. It has room for one more board, whose position is exact.
pub(super) struct BoardErrors(DMatrix<f64>);

pub(super) struct Survey {
    pub with_stated_positions: BoardErrors,
    /// `None` if the boards cannot survey themselves.
    pub unaided: Option<BoardErrors>,
    /// The boards to blame for that, by number.
    pub doubtful: Vec<usize>,
}

fn x_of(board: usize) -> usize {
    1 + PER_BOARD * board
}

/// What `board` adds to a range along `ray`, which starts at it. The shared delay counts `shared` times.
pub(super) fn row(board: usize, ray: &Ray, shared: f64) -> Row {
    let x = x_of(board);
    [
        (x, -ray.direction.x),
        (x + 1, -ray.direction.y),
        (x + 2, 0.5),
        (SHARED_DELAY, shared),
    ]
}

/// Ideal radios still have the resolution of their counters.
pub(super) fn link_sigma_m(plan: &Plan) -> f64 {
    plan.link_bias_m.max(LEAST_NOISE_M)
}

impl BoardErrors {
    pub fn between(&self, one: &Row, other: &Row) -> f64 {
        let mut sum = 0.0;
        for (i, a) in one {
            for (j, b) in other {
                sum += a * b * self.0[(*i, *j)];
            }
        }
        sum
    }

    pub fn position_sigma_m(&self, board: usize) -> f64 {
        let x = x_of(board);
        (self.0[(x, x)] + self.0[(x + 1, x + 1)]).max(0.0).sqrt()
    }
}

impl Survey {
    pub fn of(plan: &Plan, points: &[Point]) -> Result<Self, Error> {
        let pairs = (0..points.len()).flat_map(|a| (0..a).map(move |b| [a, b]));
        let links: Vec<[usize; 2]> = pairs
            .filter(|&[a, b]| (points[a] - points[b]).norm() <= plan.reach_m)
            .collect();
        let information = information(plan, points, &links);
        let mut stated = information.clone();
        (0..points.len()).for_each(|board| hold(&mut stated, board));
        let singular =
            || Error::Invalid("the plan's figures are too far apart to compute with".into());
        let with_stated_positions = BoardErrors(stated.cholesky().ok_or_else(singular)?.inverse());

        let (is_unique, mut doubtful) = is_globally_rigid(points.len(), &links)?;
        // The graph's answer is for boards in general position, which those along a wall are not.
        if is_unique {
            doubtful = mirrored_boards(plan, points, &with_stated_positions);
        }
        let is_possible = is_unique && doubtful.is_empty();
        Ok(Self {
            unaided: is_possible
                .then(|| anchor_free(information, points))
                .flatten(),
            with_stated_positions,
            doubtful,
        })
    }

    pub fn errors_in_use(&self, plan: &Plan) -> Option<&BoardErrors> {
        match plan.surveyed {
            true => Some(&self.with_stated_positions),
            false => self.unaided.as_ref(),
        }
    }
}

fn hold(information: &mut DMatrix<f64>, board: usize) {
    for axis in [x_of(board), x_of(board) + 1] {
        information[(axis, axis)] += STATED_WEIGHT;
    }
}

/// A still link's noise averages away, which leaves its bias.
fn information(plan: &Plan, points: &[Point], links: &[[usize; 2]]) -> DMatrix<f64> {
    let (size, sigma_m) = (x_of(points.len() + 1), link_sigma_m(plan));
    let mut information = DMatrix::zeros(size, size);
    information[(SHARED_DELAY, SHARED_DELAY)] = CALIBRATED_DELAY.sigma_m.powi(-2);
    for delay in (0..=points.len()).map(|board| x_of(board) + 2) {
        information[(delay, delay)] = (BOARD_DELAY_SHARE * sigma_m).powi(-2);
    }
    hold(&mut information, points.len());
    for &[a, b] in links {
        let end = |from: usize, to: usize| row(from, &Ray::between(points[to], points[from]), 0.5);
        let entries = [end(a, b), end(b, a)].concat();
        for (i, p) in &entries {
            for (j, q) in &entries {
                information[(*i, *j)] += p * q / (sigma_m * sigma_m);
            }
        }
    }
    information
}

/// The pseudo-inverse, `(Λ + N·Nᵀ)⁻¹ − N·Nᵀ`, where N spans the shifts and the turn of the whole.
fn anchor_free(information: DMatrix<f64>, points: &[Point]) -> Option<BoardErrors> {
    let size = information.nrows();
    let centre = centroid(points);
    let mut motions = [(); 3].map(|()| DVector::zeros(size));
    for (board, point) in points.iter().enumerate() {
        let (x, arm) = (x_of(board), point - centre);
        (motions[0][x], motions[1][x + 1]) = (1.0, 1.0);
        (motions[2][x], motions[2][x + 1]) = (-arm.y, arm.x);
    }
    let mut gauge = DMatrix::zeros(size, size);
    for motion in motions {
        let unit: DVector<f64> = motion.try_normalize(0.0)?;
        gauge.ger(1.0, &unit, &unit, 1.0);
    }
    Some(BoardErrors(
        (information + &gauge).cholesky()?.inverse() - gauge,
    ))
}

/// With heights stated the problem is flat. Also gives the boards that can swing or fold.
fn is_globally_rigid(count: usize, links: &[[usize; 2]]) -> Result<(bool, Vec<usize>), Error> {
    let id = |board: usize| NodeId::from(board as u64);
    let mut graph = RigidityRequest::default();
    (graph.dimensions, graph.nodes) = (2, (0..count).map(id).collect());
    graph.links = links.iter().map(|ends| ends.map(id)).collect();
    let report = analyse(&graph)?;
    let is_doubtful = |&board: &usize| {
        let id = id(board);
        report.loose_nodes.contains(&id) || report.flips.iter().any(|flip| flip.nodes.contains(&id))
    };
    Ok((
        count >= 3 && report.globally_rigid,
        (0..count).filter(is_doubtful).collect(),
    ))
}

/// The boards that the others would not locate. If all those others are in one line, though, the
/// mirror image is that of the whole, and only a choice of axes.
fn mirrored_boards(plan: &Plan, points: &[Point], errors: &BoardErrors) -> Vec<usize> {
    let mut ranging = plan.clone();
    ranging.one_way = false;
    let is_mirrored = |&board: &usize| {
        let mut peers = fix::peers(plan, points, points[board]);
        peers.retain(|&peer| peer != board);
        let fix = fix::Fix::new(&ranging, points, &peers, errors);
        match peers.len() + 1 == points.len() {
            true => fix.covariance(points[board]).is_none(),
            false => fix.sigma_m(points[board]).is_none(),
        }
    };
    (0..points.len()).filter(is_mirrored).collect()
}
