//! The two descents, on stamps that are already unwrapped.

use nalgebra::Vector3;
use rustc_hash::FxHashMap;

use crate::{Error, model::point_of, rigidity::AffineClock};

/// One reception. Stamps are each node's local time, in metres of light travel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flight {
    /// The sender's number, then the receiver's.
    pub ends: [usize; 2],
    /// When it left and when it arrived.
    pub stamps_m: [f64; 2],
}

/// A gradient descent with fixed gains. A node's step uses only its own links' errors.
#[derive(Clone, Debug)]
pub struct Descent {
    /// For clocks alone, each is a link's two mean stamps. Stamps are in `unit_m` from `origins_m`.
    pub(super) terms: Vec<Flight>,
    /// Each node's α·`unit_m`, and the global time at its origin.
    clocks: Vec<[f64; 2]>,
    /// Empty for clocks alone.
    pub(super) points: Vec<Vector3<f64>>,
    dimensions: usize,
    /// Local time is counted from the middle of the data, in units of its spread. That is the
    /// same as giving α and β gains of their own.
    pub(super) origins_m: Vec<f64>,
    pub(super) unit_m: f64,
    /// For positions, and for clocks.
    gains: [f64; 2],
}

impl Descent {
    /// Descends P₁ = ½ Σ (αⱼT̄ⱼ + βⱼ − αᵢT̄ᵢ − βᵢ)², over the exchanges on two-way links.
    ///
    /// # Errors
    /// If a flight names a node that has no clock.
    pub fn on_clocks(flights: &[Flight], start: &[AffineClock]) -> Result<Self, Error> {
        let mut unanswered: FxHashMap<[usize; 2], Vec<[f64; 2]>> = FxHashMap::default();
        let mut exchanges = Vec::new();
        for &Flight {
            ends: [i, j],
            stamps_m: [tx, rx],
        } in flights
        {
            match unanswered.entry([j, i]).or_default().pop() {
                Some([sent, heard]) => exchanges.push(Flight {
                    ends: [i, j],
                    stamps_m: [(tx + heard) / 2.0, (rx + sent) / 2.0],
                }),
                None => unanswered.entry([i, j]).or_default().push([tx, rx]),
            }
        }
        Self::new(exchanges, start, &[])
    }

    /// Descends P₂ = ¼ Σ (‖pᵢ − pⱼ‖² − (αⱼTⱼ + βⱼ − αᵢTᵢ − βᵢ)²)², over all flights.
    ///
    /// # Errors
    /// Unless every node has a clock, and a position of the same 2 or 3 coordinates.
    pub fn joint(
        flights: &[Flight],
        clocks: &[AffineClock],
        positions: &[Vec<f64>],
    ) -> Result<Self, Error> {
        if positions.len() != clocks.len()
            || ![2, 3]
                .iter()
                .any(|&d| positions.iter().all(|p| p.len() == d))
        {
            return Err(Error::Invalid(
                "each node needs a position of the same 2 or 3 coordinates".into(),
            ));
        }
        Self::new(flights.to_vec(), clocks, positions)
    }

    fn new(
        mut terms: Vec<Flight>,
        start: &[AffineClock],
        positions: &[Vec<f64>],
    ) -> Result<Self, Error> {
        if terms
            .iter()
            .flat_map(|term| term.ends)
            .any(|node| node >= start.len())
        {
            return Err(Error::Invalid(
                "a flight names a node that has no clock".into(),
            ));
        }
        let stamps = || {
            terms
                .iter()
                .flat_map(|term| term.ends.into_iter().zip(term.stamps_m))
        };
        let global = |(node, stamp): (usize, f64)| start[node].alpha * stamp + start[node].beta;
        let count = stamps().count().max(1) as f64;
        let middle = stamps().map(global).sum::<f64>() / count;
        let unit_m = (stamps()
            .map(|stamp| (global(stamp) - middle).powi(2))
            .sum::<f64>()
            / count)
            .sqrt()
            .max(1e-9);
        let origins_m: Vec<f64> = start
            .iter()
            .map(|clock| (middle - clock.beta) / clock.alpha)
            .collect();
        for term in &mut terms {
            term.stamps_m =
                [0, 1].map(|end| (term.stamps_m[end] - origins_m[term.ends[end]]) / unit_m);
        }
        let mut descent = Self {
            terms,
            clocks: start
                .iter()
                .map(|clock| [clock.alpha * unit_m, middle])
                .collect(),
            points: positions.iter().map(|p| point_of(p)).collect(),
            dimensions: positions.first().map_or(0, Vec::len),
            origins_m,
            unit_m,
            gains: [0.0; 2],
        };
        descent.gains = descent.stable_gains();
        Ok(descent)
    }

    /// Just under 2 over a bound on the curvature, from the busiest node's links.
    fn stable_gains(&self) -> [f64; 2] {
        let mut loads = vec![[0.0f64; 2]; self.clocks.len()];
        for term in &self.terms {
            let weight = self.span(term).map_or(2.0, |span| {
                8.0 * span.norm_squared().max(self.flight_m(term).powi(2))
            });
            for (node, stamp) in term.ends.into_iter().zip(term.stamps_m) {
                loads[node] = [
                    loads[node][0] + weight,
                    loads[node][1] + weight * (1.0 + stamp * stamp),
                ];
            }
        }
        [0, 1].map(|kind| 1.9 / loads.iter().map(|load| load[kind]).fold(1e-12, f64::max))
    }

    pub(super) fn span(&self, term: &Flight) -> Option<Vector3<f64>> {
        Some(self.points.get(term.ends[0])? - self.points.get(term.ends[1])?)
    }

    fn flight_m(&self, term: &Flight) -> f64 {
        let [sent, heard] = [0, 1].map(|end| {
            self.clocks[term.ends[end]][0] * term.stamps_m[end] + self.clocks[term.ends[end]][1]
        });
        heard - sent
    }

    fn error(&self, term: &Flight) -> f64 {
        let flight_m = self.flight_m(term);
        self.span(term)
            .map_or(flight_m, |span| span.norm_squared() - flight_m * flight_m)
    }

    /// The objective, P₁ or P₂.
    pub fn cost(&self) -> f64 {
        let squares: f64 = self.terms.iter().map(|term| self.error(term).powi(2)).sum();
        squares / if self.points.is_empty() { 2.0 } else { 4.0 }
    }

    /// Each term's ends, and by how many metres it misses.
    pub fn misses_m(&self) -> impl Iterator<Item = ([usize; 2], f64)> + '_ {
        self.terms.iter().map(|term| {
            (
                term.ends,
                self.flight_m(term) - self.span(term).map_or(0.0, |span| span.norm()),
            )
        })
    }

    /// Rᵀe, for the positions and for the clocks.
    fn gradient(&self) -> (Vec<Vector3<f64>>, Vec<[f64; 2]>) {
        let (mut points, mut clocks) = (
            vec![Vector3::zeros(); self.points.len()],
            vec![[0.0; 2]; self.clocks.len()],
        );
        for term in &self.terms {
            let mut pull = self.error(term);
            if let Some(span) = self.span(term) {
                points[term.ends[0]] += pull * span;
                points[term.ends[1]] -= pull * span;
                pull *= -self.flight_m(term);
            }
            for (end, pull) in [(0, -pull), (1, pull)] {
                clocks[term.ends[end]][0] += pull * term.stamps_m[end];
                clocks[term.ends[end]][1] += pull;
            }
        }
        (points, clocks)
    }

    /// Takes one step, and returns its largest move in metres.
    pub fn step(&mut self) -> f64 {
        let (points, clocks) = self.gradient();
        let values = self
            .points
            .iter_mut()
            .flatten()
            .zip(points.iter().flatten().map(|slope| slope * self.gains[0]));
        let values = values.chain(
            self.clocks
                .iter_mut()
                .flatten()
                .zip(clocks.iter().flatten().map(|slope| slope * self.gains[1])),
        );
        values.fold(0.0, |largest, (value, step)| {
            *value -= step;
            // `f64::max` would drop a NaN, and a descent that has diverged would seem to be at rest.
            std::cmp::max_by(step.abs(), largest, f64::total_cmp)
        })
    }

    /// The clocks now. Their common scale and offset are whatever the start gave.
    pub fn clocks(&self) -> Vec<AffineClock> {
        let clock = |(&[rate, offset], origin): (&[f64; 2], &f64)| AffineClock {
            alpha: rate / self.unit_m,
            beta: offset - rate / self.unit_m * origin,
        };
        self.clocks.iter().zip(&self.origins_m).map(clock).collect()
    }

    /// The positions now. Empty for clocks alone.
    pub fn positions(&self) -> Vec<Vec<f64>> {
        self.points
            .iter()
            .map(|point| point.as_slice()[..self.dimensions].to_vec())
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn descents() -> [Descent; 2] {
        let mut rng = fastrand::Rng::with_seed(1);
        // A path, 0–1–2–3.
        let ends = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2]];
        let flights = ends.map(|ends| Flight {
            ends,
            stamps_m: [rng.f64(), rng.f64()],
        });
        let clocks = [(); 4].map(|()| AffineClock {
            alpha: 0.5 + rng.f64(),
            beta: rng.f64(),
        });
        let positions = [(); 4].map(|()| vec![rng.f64(), rng.f64(), rng.f64()]);
        [
            Descent::on_clocks(&flights, &clocks).unwrap(),
            Descent::joint(&flights, &clocks, &positions).unwrap(),
        ]
    }

    #[test]
    fn the_gradients_match_finite_differences() {
        for descent in descents() {
            let (points, clocks) = descent.gradient();
            for (k, analytic) in points
                .iter()
                .flatten()
                .chain(clocks.iter().flatten())
                .enumerate()
            {
                let cost = |step: f64| {
                    let mut moved = descent.clone();
                    *moved
                        .points
                        .iter_mut()
                        .flatten()
                        .chain(moved.clocks.iter_mut().flatten())
                        .nth(k)
                        .unwrap() += step;
                    moved.cost()
                };
                assert!(
                    (analytic - (cost(1e-6) - cost(-1e-6)) / 2e-6).abs() < 1e-6,
                    "unknown {k}"
                );
            }
        }
    }

    #[test]
    fn a_step_uses_neighbours_alone() {
        for mut descent in descents() {
            let mut other = descent.clone();
            other.clocks[2][1] += 1.0;
            descent.step();
            other.step();
            assert_eq!(
                (descent.clocks[0], descent.points.first()),
                (other.clocks[0], other.points.first())
            );
            assert_ne!(descent.clocks[1], other.clocks[1]);
        }
    }

    #[test]
    fn one_that_has_diverged_is_not_at_rest() {
        for mut descent in descents() {
            descent.gains = [1e9; 2];
            assert!((0..100).map(|_| descent.step()).last().unwrap().is_nan());
        }
    }
}
