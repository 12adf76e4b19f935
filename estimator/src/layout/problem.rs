//! The layout problem: still nodes, and one or two equations for each link.
//!
//! ```text
//! length_ij = |p_i − p_j| + (delay_i + delay_j)/2 + clock terms + lasting bias
//! ```
//!
//! Clock terms remain only where the clocks alone could not settle them: the offset of a node that
//! no two-way link ties in, and the rate of one that was heard in a single round.

use chronoloc_api::NodeDescription;
use nalgebra::Vector3;

use super::loss::{Loss, Penalty, Stage, shared_delay_penalty};

/// In 2D, z is held at zero.
pub(crate) type Point = Vector3<f64>;

/// How sharply a height range is kept.
const RANGE_SIGMA_M: f64 = 0.01;

#[derive(Clone, Debug)]
pub(crate) struct Vertex {
    pub node: usize,
    pub fixed: [Option<f64>; 3],
    pub height_range: Option<[f64; 2]>,
    /// Among the extras, the offset that its rows share, if it has one.
    pub offset: Option<usize>,
}

impl Vertex {
    /// A `released` node's stated position is ignored.
    pub fn new(
        node: usize,
        dimensions: usize,
        description: &NodeDescription,
        released: bool,
    ) -> Self {
        let surveyed = description
            .position
            .as_deref()
            .filter(|_| !released)
            .unwrap_or(&[]);
        let mut fixed = [0, 1, 2].map(|axis| surveyed.get(axis).copied());
        fixed[2] = if dimensions == 2 {
            Some(0.0)
        } else {
            fixed[2].or(description.height)
        };
        Self {
            node,
            fixed,
            height_range: description.height_range.filter(|_| fixed[2].is_none()),
            offset: None,
        }
    }

    pub fn is_anchor(&self) -> bool {
        self.fixed[0].is_some()
    }

    pub fn freedom(&self) -> usize {
        self.fixed.iter().filter(|axis| axis.is_none()).count()
    }

    /// `point` with the known coordinates put in.
    pub fn pinned(&self, point: Point) -> Point {
        Point::from_fn(|axis, _| self.fixed[axis].unwrap_or(point[axis]))
    }

    pub fn height_penalty(&self, z: f64, stage: Stage) -> Option<Penalty> {
        let [low, high] = self.height_range?;
        let (Stage::Squares(slack_m) | Stage::Mixture(slack_m)) = stage;
        let loss = Loss {
            sigma_m: RANGE_SIGMA_M,
            blocked: 0.0,
        };
        (z < low || z > high).then(|| loss.at(z - z.clamp(low, high), Stage::Squares(slack_m)))
    }
}

/// An unknown that is not a coordinate, in metres or metres a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Extra {
    SharedDelay,
    /// What one board adds to the shared delay, and its prior sigma.
    BoardDelay(f64),
    Offset,
    Rate,
}

impl Extra {
    pub fn penalty(self, value: f64, stage: Stage) -> Penalty {
        let sigma_m = match (self, stage) {
            (Extra::SharedDelay, _) => return shared_delay_penalty(value),
            (Extra::BoardDelay(sigma_m), _) => sigma_m,
            (Extra::Offset, _) => 1e5,
            // 20 ppm.
            (Extra::Rate, _) => 6e3,
        };
        Loss {
            sigma_m,
            blocked: 0.0,
        }
        .at(value, Stage::Squares(0.0))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// The length of this link of the clocks' table.
    Link(usize),
    /// Half the difference of a link's two directions, which holds no distance.
    Difference,
    Tape,
    /// A leg of a moving node's waypoint.
    Waypoint,
}

#[derive(Clone, Debug)]
pub(super) struct Row {
    pub ends: [usize; 2],
    pub source: Source,
    pub value_m: f64,
    pub loss: Loss,
    /// Extras and their coefficients.
    pub terms: Vec<(usize, f64)>,
}

impl Row {
    pub fn has_distance(&self) -> bool {
        self.source != Source::Difference
    }

    pub fn other_end(&self, vertex: usize) -> usize {
        self.ends[0] + self.ends[1] - vertex
    }

    /// What is left for the distance.
    pub fn range_m(&self, extras: &[f64]) -> f64 {
        self.terms
            .iter()
            .fold(self.value_m, |range_m, &(extra, factor)| {
                range_m - factor * extras[extra]
            })
    }

    /// From the second end to the first; any will do where they coincide.
    pub fn direction(&self, guess: &Guess) -> Point {
        (guess.points[self.ends[0]] - guess.points[self.ends[1]])
            .try_normalize(1e-9)
            .unwrap_or_else(Point::x)
    }

    /// Measured less fitted.
    pub fn residual_m(&self, guess: &Guess) -> f64 {
        let distance_m = (guess.points[self.ends[0]] - guess.points[self.ends[1]]).norm();
        self.range_m(&guess.extras) - if self.has_distance() { distance_m } else { 0.0 }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Guess {
    pub points: Vec<Point>,
    pub extras: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(super) struct Problem {
    pub dimensions: usize,
    /// The still nodes, `nodes` of them, and then any waypoints.
    pub vertices: Vec<Vertex>,
    pub nodes: usize,
    pub extras: Vec<Extra>,
    pub rows: Vec<Row>,
    /// Each vertex's rows that hold a distance.
    pub incident: Vec<Vec<usize>>,
}

impl Problem {
    pub fn new(
        dimensions: usize,
        vertices: Vec<Vertex>,
        extras: Vec<Extra>,
        rows: Vec<Row>,
    ) -> Self {
        let mut incident = vec![Vec::new(); vertices.len()];
        for (number, row) in rows
            .iter()
            .enumerate()
            .filter(|(_, row)| row.has_distance())
        {
            row.ends.iter().for_each(|&end| incident[end].push(number));
        }
        Self {
            dimensions,
            nodes: vertices.len(),
            vertices,
            extras,
            rows,
            incident,
        }
    }

    pub fn neighbours(&self, vertex: usize) -> impl Iterator<Item = usize> {
        self.incident[vertex]
            .iter()
            .map(move |&row| self.rows[row].other_end(vertex))
    }

    pub fn shared_delay(&self) -> Option<usize> {
        self.extras
            .first()
            .filter(|&&extra| extra == Extra::SharedDelay)
            .map(|_| 0)
    }

    /// Whether most clocks' rates are open, as after a single round.
    pub fn is_one_round(&self) -> bool {
        2 * self
            .extras
            .iter()
            .filter(|&&extra| extra == Extra::Rate)
            .count()
            >= self.nodes
    }

    pub fn has_rates(&self) -> bool {
        self.extras.contains(&Extra::Rate)
    }

    /// How a row serves to place `vertex` while the offsets are unknown: the sign with which the
    /// vertex's own offset enters, zero for a plain range, and `None` if another's offset does.
    pub fn offset_sign(&self, row: &Row, vertex: usize) -> Option<f64> {
        let mut offsets = row
            .terms
            .iter()
            .filter(|&&(extra, _)| self.extras[extra] == Extra::Offset);
        offsets.try_fold(0.0, |_, &(extra, sign)| {
            (self.vertices[vertex].offset == Some(extra)).then_some(sign)
        })
    }
}
