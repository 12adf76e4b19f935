//! The factor graph: points, bias parameters, and one or two factors for each link.
//!
//! ```text
//! length_ij = |p_i − p_j| + (delay_i + delay_j)/2 + clock terms + lasting bias
//! ```
//!
//! A point is a still node, or a keyframe on a moving node's track. Clock terms remain only where
//! synchronisation could not settle them: the offset of a node that no two-way link ties in, and
//! the rate of one that was heard in a single round.

mod gauge;

pub(crate) use gauge::{Gauge, Isometry, Match};

use crate::{
    model::{Height, Kernel, Loss, Penalty, Point, Ray, shared_delay_penalty},
    params::CRYSTAL_RATE,
};

/// An uninformative prior on a clock offset: 100 km.
const OFFSET_VARIANCE: f64 = 1e10;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Vertex {
    pub node: usize,
    pub fixed: [Option<f64>; 3],
    pub height: Height,
    /// Among the biases, the clock offset that its factors share, if it has one.
    pub offset: Option<usize>,
}

impl Vertex {
    pub fn is_anchor(&self) -> bool {
        self.fixed[0].is_some()
    }

    pub fn has_height(&self) -> bool {
        self.fixed[2].is_some()
    }

    pub fn freedom(&self) -> usize {
        self.fixed.iter().filter(|axis| axis.is_none()).count()
    }

    /// 1 for each unknown coordinate, and 0 for each known one.
    pub fn mask(&self) -> Point {
        self.fixed.map(|axis| f64::from(axis.is_none())).into()
    }

    /// `point` with the known coordinates put in.
    pub fn pinned(&self, point: Point) -> Point {
        Point::from_fn(|axis, _| self.fixed[axis].unwrap_or(point[axis]))
    }
}

/// An unknown that is not a coordinate, in metres or metres a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Bias {
    SharedDelay,
    /// What one board adds to the shared delay, or a moving node's link to both. It holds its
    /// prior sigma.
    Lasting(f64),
    Offset,
    Rate,
}

impl Bias {
    pub fn prior(self, value: f64) -> Penalty {
        match self {
            Bias::SharedDelay => shared_delay_penalty(value),
            Bias::Lasting(sigma_m) => Penalty::quadratic(value, sigma_m * sigma_m),
            Bias::Offset => Penalty::quadratic(value, OFFSET_VARIANCE),
            Bias::Rate => Penalty::quadratic(value, CRYSTAL_RATE * CRYSTAL_RATE),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FactorKind {
    /// The length of the observed link with this number.
    Link(usize),
    /// Half the difference of a link's two directions, which holds no distance.
    Asymmetry,
    Tape,
    /// A range or pseudorange of a keyframe.
    Keyframe,
}

/// A bias parameter's share in a factor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Term {
    pub bias: usize,
    pub coefficient: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Factor {
    pub ends: [usize; 2],
    pub kind: FactorKind,
    pub value_m: f64,
    pub loss: Loss,
    pub terms: Vec<Term>,
}

impl Factor {
    pub fn new(ends: [usize; 2], kind: FactorKind, value_m: f64, loss: Loss) -> Self {
        Self {
            ends,
            kind,
            value_m,
            loss,
            terms: Vec::new(),
        }
    }

    /// Adds to the coefficient of `bias`, if there is one.
    pub fn add_term(&mut self, bias: Option<usize>, coefficient: f64) {
        let Some(bias) = bias else { return };
        match self.terms.iter_mut().find(|term| term.bias == bias) {
            Some(term) => term.coefficient += coefficient,
            None => self.terms.push(Term { bias, coefficient }),
        }
        self.terms.retain(|term| term.coefficient.abs() > 1e-12);
    }

    pub fn has_distance(&self) -> bool {
        self.kind != FactorKind::Asymmetry
    }

    pub fn other_end(&self, vertex: usize) -> usize {
        self.ends[0] + self.ends[1] - vertex
    }

    /// What the biases leave for the distance.
    pub fn range_m(&self, biases: &[f64]) -> f64 {
        let terms = self
            .terms
            .iter()
            .map(|term| term.coefficient * biases[term.bias]);
        self.value_m - terms.sum::<f64>()
    }

    pub fn ray(&self, values: &Values) -> Ray {
        Ray::between(values.points[self.ends[0]], values.points[self.ends[1]])
    }

    /// Measured less fitted.
    pub fn residual_m(&self, values: &Values) -> f64 {
        self.range_m(&values.biases) - f64::from(self.has_distance()) * self.ray(values).distance_m
    }

    pub fn residual_sigmas(&self, values: &Values) -> f64 {
        self.residual_m(values) / self.loss.sigma_m
    }

    /// The posterior probability that it is not in line of sight.
    pub fn nlos(&self, values: &Values) -> f64 {
        self.loss.at(self.residual_m(values), Kernel::EXACT).nlos
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Values {
    pub points: Vec<Point>,
    pub biases: Vec<f64>,
}

#[derive(Clone, Debug)]
pub(crate) struct Graph {
    pub dimensions: usize,
    /// The still nodes, `still` of them, and then any keyframes.
    pub vertices: Vec<Vertex>,
    pub still: usize,
    /// The shared delay is the first, if it is unknown.
    pub biases: Vec<Bias>,
    pub factors: Vec<Factor>,
    /// Each vertex's factors that hold a distance.
    incident: Vec<Vec<usize>>,
    /// For each bias, whether it is in a factor between anchors, and so is known before the rest.
    is_datum: Vec<bool>,
}

impl Graph {
    pub fn new(
        dimensions: usize,
        vertices: Vec<Vertex>,
        still: usize,
        biases: Vec<Bias>,
        factors: Vec<Factor>,
    ) -> Self {
        let (mut incident, mut is_datum) =
            (vec![Vec::new(); vertices.len()], vec![false; biases.len()]);
        for (number, factor) in factors.iter().enumerate().filter(|(_, f)| f.has_distance()) {
            factor
                .ends
                .iter()
                .for_each(|&end| incident[end].push(number));
            if factor.ends.iter().all(|&end| vertices[end].is_anchor()) {
                factor
                    .terms
                    .iter()
                    .for_each(|term| is_datum[term.bias] = true);
            }
        }
        Self {
            dimensions,
            vertices,
            still,
            biases,
            factors,
            incident,
            is_datum,
        }
    }

    /// The known coordinates, and zero for everything else.
    pub fn zero_values(&self) -> Values {
        Values {
            points: self
                .vertices
                .iter()
                .map(|v| v.pinned(Point::zeros()))
                .collect(),
            biases: vec![0.0; self.biases.len()],
        }
    }

    pub fn factors_of(&self, vertex: usize) -> impl Iterator<Item = &Factor> + Clone {
        self.incident[vertex]
            .iter()
            .map(|&factor| &self.factors[factor])
    }

    pub fn degree(&self, vertex: usize) -> usize {
        self.incident[vertex].len()
    }

    pub fn neighbours(&self, vertex: usize) -> impl Iterator<Item = usize> + Clone {
        self.factors_of(vertex)
            .map(move |factor| factor.other_end(vertex))
    }

    /// Whether it is a still node to be placed that has links with keyframes alone.
    pub fn is_walked(&self, vertex: usize) -> bool {
        vertex < self.still
            && !self.vertices[vertex].is_anchor()
            && self.neighbours(vertex).all(|other| other >= self.still)
    }

    pub fn are_linked(&self, a: usize, b: usize) -> bool {
        self.neighbours(a).any(|other| other == b)
    }

    /// The numbers of the vertices that pass `test`.
    pub fn select(&self, test: impl Fn(&Vertex) -> bool) -> Vec<usize> {
        (0..self.vertices.len())
            .filter(|&v| test(&self.vertices[v]))
            .collect()
    }

    pub fn joins_anchors(&self, factor: &Factor) -> bool {
        factor
            .ends
            .iter()
            .all(|&end| self.vertices[end].is_anchor())
    }

    pub fn shared_delay(&self) -> Option<usize> {
        (self.biases.first() == Some(&Bias::SharedDelay)).then_some(0)
    }

    /// Whether the site is taken to be flat, by a prior on every height.
    pub fn is_flat(&self) -> bool {
        self.vertices
            .iter()
            .any(|vertex| matches!(vertex.height, Height::Near(_)))
    }

    pub fn has_rates(&self) -> bool {
        self.biases.contains(&Bias::Rate)
    }

    /// Whether most clocks' rates are open, as after a single round.
    pub fn is_one_round(&self) -> bool {
        2 * self
            .biases
            .iter()
            .filter(|&&bias| bias == Bias::Rate)
            .count()
            >= self.still
    }

    /// How a factor serves to place `vertex` while the offsets are unknown: the sign with which the
    /// vertex's own offset enters, zero for a plain range, and `None` if another's offset does.
    pub fn offset_sign(&self, factor: &Factor, vertex: usize) -> Option<f64> {
        let mut sign = 0.0;
        for term in &factor.terms {
            if self.vertices[vertex].offset == Some(term.bias) {
                sign = term.coefficient;
            } else if self.biases[term.bias] == Bias::Offset && !self.is_datum[term.bias] {
                return None;
            }
        }
        Some(sign)
    }
}
