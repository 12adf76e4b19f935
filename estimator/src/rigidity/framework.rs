//! The paper's frameworks: a graph with a position, a clock and one broadcast for each node.

use super::{Dimensions, Graph, Link, Matrix};
use crate::Error;

/// A straight-line clock: global time = `alpha` · local time + `beta`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct AffineClock {
    /// The skew α, above zero.
    pub alpha: f64,
    /// The offset β.
    pub beta: f64,
}

impl AffineClock {
    /// A clock that shows global time.
    pub(crate) const TRUE: Self = Self {
        alpha: 1.0,
        beta: 0.0,
    };
}

/// A position-clock framework, in units in which light travels at 1.
///
/// Position columns come node by node, and clock columns as α then β, node by node.
#[derive(Clone, Debug)]
pub struct Framework {
    graph: Graph,
    dimensions: Dimensions,
    positions: Vec<Vec<f64>>,
    clocks: Vec<AffineClock>,
    send_times: Vec<f64>,
}

fn flat(clocks: &[AffineClock]) -> Vec<f64> {
    clocks
        .iter()
        .flat_map(|clock| [clock.alpha, clock.beta])
        .collect()
}

impl Framework {
    /// Node i broadcasts once, at global time `send_times[i]`.
    ///
    /// # Errors
    /// Unless each node has a position, a clock and a send time, all within ±10⁵⁰, with α > 10⁻⁵⁰.
    pub fn new(
        graph: Graph,
        dimensions: Dimensions,
        positions: Vec<Vec<f64>>,
        clocks: Vec<AffineClock>,
        send_times: Vec<f64>,
    ) -> Result<Self, Error> {
        let is_whole = [positions.len(), clocks.len(), send_times.len()] == [graph.nodes(); 3]
            && positions.iter().all(|p| p.len() == dimensions.count());
        let is_bounded = positions
            .iter()
            .flatten()
            .chain(&send_times)
            .chain(&flat(&clocks))
            .all(|value| value.abs() <= 1e50);
        if !is_whole || !is_bounded || clocks.iter().any(|clock| clock.alpha <= 1e-50) {
            return Err(Error::Invalid(
                "each node needs a finite position, send time and clock, with α above zero".into(),
            ));
        }
        Ok(Self {
            graph,
            dimensions,
            positions,
            clocks,
            send_times,
        })
    }

    /// At a random configuration with all numbers near 1, where ranks are the generic ones.
    pub fn random(graph: Graph, dimensions: Dimensions, seed: u64) -> Self {
        let (mut rng, nodes) = (fastrand::Rng::with_seed(seed), 0..graph.nodes());
        let mut draw = || 2.0 * rng.f64() - 1.0;
        Self {
            positions: nodes
                .clone()
                .map(|_| (0..dimensions.count()).map(|_| draw()).collect())
                .collect(),
            clocks: nodes
                .clone()
                .map(|_| AffineClock {
                    alpha: 1.0 + 0.5 * draw(),
                    beta: draw(),
                })
                .collect(),
            send_times: nodes.map(|_| draw()).collect(),
            graph,
            dimensions,
        }
    }

    /// Each node's clock.
    pub fn clocks(&self) -> &[AffineClock] {
        &self.clocks
    }

    fn span(&self, [i, j]: Link) -> Vec<f64> {
        self.positions[i]
            .iter()
            .zip(&self.positions[j])
            .map(|(a, b)| a - b)
            .collect()
    }

    fn distance(&self, link: Link) -> f64 {
        self.span(link).iter().map(|x| x * x).sum::<f64>().sqrt()
    }

    fn local(&self, node: usize, time: f64) -> f64 {
        (time - self.clocks[node].beta) / self.clocks[node].alpha
    }

    /// γ: the global time midway between a link's two sendings and two arrivals.
    fn midpoint(&self, [i, j]: Link) -> f64 {
        (self.send_times[i] + self.send_times[j] + self.distance([i, j])) / 2.0
    }

    /// `values` at the first node's position columns, and their negatives at the second's.
    fn opposed(&self, [i, j]: Link, values: Vec<f64>) -> Vec<(usize, f64)> {
        let d = self.dimensions.count();
        values
            .into_iter()
            .enumerate()
            .flat_map(|(axis, value)| [(d * i + axis, value), (d * j + axis, -value)])
            .collect()
    }

    fn clock_rows(&self, links: impl Iterator<Item = Link>) -> Matrix {
        let row = |[i, j]: Link| {
            let time = self.midpoint([i, j]);
            vec![
                (2 * i, self.local(i, time)),
                (2 * i + 1, 1.0),
                (2 * j, -self.local(j, time)),
                (2 * j + 1, -1.0),
            ]
        };
        Matrix::from_rows(2 * self.graph.nodes(), links.map(row))
    }

    fn complete_clock_matrix(&self) -> Matrix {
        self.clock_rows((0..self.graph.nodes()).flat_map(|j| (0..j).map(move |i| [i, j])))
    }

    /// R_c. For each two-way link, both clocks must give the same global time for their mean stamp.
    pub fn clock_matrix(&self) -> Matrix {
        self.clock_rows(self.graph.links())
    }

    /// R_d, the Jacobian of ½‖pᵢ − pⱼ‖² over the two-way links.
    pub fn distance_matrix(&self) -> Matrix {
        Matrix::from_rows(
            self.dimensions.count() * self.graph.nodes(),
            self.graph
                .links()
                .map(|link| self.opposed(link, self.span(link))),
        )
    }

    /// R_b, the Jacobian of the unit vectors along the two-way links, with d rows for each.
    pub fn bearing_matrix(&self) -> Matrix {
        let d = self.dimensions.count();
        let row = |link: Link, axis: usize| {
            let (span, length) = (self.span(link), self.distance(link).max(1e-50));
            let projected = |k: usize| {
                (f64::from(k == axis) - span[axis] * span[k] / (length * length)) / length
            };
            self.opposed(link, (0..d).map(projected).collect())
        };
        Matrix::from_rows(
            d * self.graph.nodes(),
            self.graph
                .links()
                .flat_map(|link| (0..d).map(move |axis| row(link, axis))),
        )
    }

    /// R_cd, the Jacobian of ½(‖pᵢ − pⱼ‖² − flight²) over [`Graph::directed_links`]. All position
    /// columns come before the clock columns.
    pub fn joint_matrix(&self) -> Matrix {
        let (n, d) = (self.graph.nodes(), self.dimensions.count());
        let row = |[i, j]: Link| {
            let (flight, sent) = (self.distance([i, j]), self.send_times[i]);
            let mut row = self.opposed([i, j], self.span([i, j]));
            for (node, time, sign) in [(i, sent, flight), (j, sent + flight, -flight)] {
                row.extend([
                    (d * n + 2 * node, sign * self.local(node, time)),
                    (d * n + 2 * node + 1, sign),
                ]);
            }
            row
        };
        Matrix::from_rows((d + 2) * n, self.graph.directed_links().map(row))
    }

    fn shifts(&self) -> impl Iterator<Item = Vec<f64>> {
        let (n, d) = (self.graph.nodes(), self.dimensions.count());
        (0..d).map(move |axis| {
            (0..n * d)
                .map(|column| f64::from(column % d == axis))
                .collect()
        })
    }

    /// A common shift of the offsets, and a scaling of all clocks.
    pub fn trivial_clock_motions(&self) -> Vec<Vec<f64>> {
        vec![[0.0, 1.0].repeat(self.graph.nodes()), flat(&self.clocks)]
    }

    /// The shifts, then the turns.
    pub fn trivial_distance_motions(&self) -> Vec<Vec<f64>> {
        let d = self.dimensions.count();
        let turn = |(a, b): (usize, usize)| {
            let speed =
                move |p: &Vec<f64>, axis| f64::from(axis == b) * p[a] - f64::from(axis == a) * p[b];
            self.positions
                .iter()
                .flat_map(|p| (0..d).map(move |axis| speed(p, axis)))
                .collect()
        };
        self.shifts()
            .chain((0..d).flat_map(|b| (0..b).map(move |a| (a, b))).map(turn))
            .collect()
    }

    /// The shifts, then a scaling.
    pub fn trivial_bearing_motions(&self) -> Vec<Vec<f64>> {
        self.shifts().chain([self.positions.concat()]).collect()
    }

    /// The shifts and turns, a common shift of the offsets, and a scaling of everything.
    pub fn trivial_joint_motions(&self) -> Vec<Vec<f64>> {
        let (n, d) = (self.graph.nodes(), self.dimensions.count());
        let moves = self
            .trivial_distance_motions()
            .into_iter()
            .map(|motion| [motion, vec![0.0; 2 * n]].concat());
        let with_clocks = [vec![0.0; d * n], self.positions.concat()]
            .into_iter()
            .zip(self.trivial_clock_motions());
        moves
            .chain(with_clocks.map(|(positions, clocks)| [positions, clocks].concat()))
            .collect()
    }

    /// Whether `other` clocks explain the stamps of every link.
    pub fn is_clock_equivalent(&self, other: &[AffineClock]) -> bool {
        self.clock_matrix().annuls(&flat(other))
    }

    /// Whether `other` clocks would explain the stamps of every pair, linked or not.
    pub fn is_clock_congruent(&self, other: &[AffineClock]) -> bool {
        self.complete_clock_matrix().annuls(&flat(other))
    }

    /// Whether all equivalent clocks are congruent. The equations are linear, so this is also the
    /// paper's (local) clock rigidity. Unlike the infinitesimal kind, it holds for K2 and K3.
    pub fn is_globally_clock_rigid(&self) -> bool {
        self.clock_matrix().rank() == self.complete_clock_matrix().rank()
    }

    /// [`Graph::auxiliary`] in the plane, with each node at (α, β) and each link at (0, γ). It is
    /// infinitesimally bearing rigid just when this framework is infinitesimally clock rigid.
    pub fn auxiliary(&self) -> Self {
        let nodes = self
            .clocks
            .iter()
            .map(|clock| vec![clock.alpha, clock.beta]);
        let positions: Vec<_> = nodes
            .chain(
                self.graph
                    .links()
                    .map(|link| vec![0.0, self.midpoint(link)]),
            )
            .collect();
        Self {
            graph: self.graph.auxiliary(),
            dimensions: Dimensions::Two,
            clocks: vec![AffineClock::TRUE; positions.len()],
            send_times: vec![0.0; positions.len()],
            positions,
        }
    }
}
