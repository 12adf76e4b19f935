//! Solves the window's normal equations by preconditioned conjugate gradients.
//!
//! No matrix is formed: a step costs one pass over the receptions. The preconditioner solves each
//! node's own chain exactly, and adds one chain for what connected clocks do in common, which no
//! reception sees. What is left is the graph's Laplacian, so the steps needed grow with the
//! number of hops across the network, and not with its history.

use super::{
    Clocks, Entry, Sent, State, Sym2, advance,
    chain::{Chains, Prior, add},
};
use crate::groups::Groups;

/// What a slip may add to a state: 100 km, and 0.1 ppm.
pub(super) const SLIP: Sym2 = Sym2 {
    offset: 1e10,
    cross: 0.0,
    rate: 1e3,
};
/// The tie between a link's two lengths is at least this share of their weight. Offsets rest on it
/// alone, so a weaker one would take many more steps.
const LEAST_TIE: f64 = 0.002;
const MAX_STEPS: usize = 600;
/// It stops when χ² can fall by about this for every 200 states.
const TOLERANCE: f64 = 2e-3;

/// A value for each unknown.
#[derive(Clone, Debug, Default)]
struct Vector {
    states: Vec<State>,
    lengths: Vec<f64>,
}

impl Vector {
    fn zero(&mut self, like: &Vector) {
        self.states.clear();
        self.states.resize(like.states.len(), [0.0; 2]);
        self.lengths.clear();
        self.lengths.resize(like.lengths.len(), 0.0);
    }

    fn parts(&self) -> [&[f64]; 2] {
        [self.states.as_flattened(), &self.lengths]
    }

    fn dot(&self, other: &Vector) -> f64 {
        let states = self.states.iter().zip(&other.states);
        let sums = states.fold([0.0; 2], |sum, (a, b)| {
            [sum[0] + a[0] * b[0], sum[1] + a[1] * b[1]]
        });
        sums[0]
            + sums[1]
            + self
                .lengths
                .iter()
                .zip(&other.lengths)
                .map(|(a, b)| a * b)
                .sum::<f64>()
    }

    /// self = keep·self + add·other
    fn blend(&mut self, keep: f64, add: f64, other: &Vector) {
        let own = [self.states.as_flattened_mut(), &mut self.lengths[..]];
        for (own, other) in own.into_iter().zip(other.parts()) {
            own.iter_mut()
                .zip(other)
                .for_each(|(a, b)| *a = keep * *a + add * b);
        }
    }
}

/// The parts of the equations that stay fixed during a solve, and its working vectors.
#[derive(Clone, Debug, Default)]
pub(super) struct Normal {
    pub chains: Chains,
    steps_s: Vec<f64>,
    priors: Vec<Prior>,
    /// What each state's receptions say of it, were the other clocks known.
    measured: Vec<Sym2>,
    /// Each slot's prior information and mean, and the inverse of its whole information.
    length_priors: Vec<(Sym2, f64)>,
    length_variances: Vec<Sym2>,
    common: Chains,
    common_priors: Vec<Prior>,
    /// Each column's chain in `common`.
    component: Vec<usize>,
    components: usize,
    vectors: [Vector; 5],
}

impl Clocks {
    pub(super) fn solve(&mut self, leniency: f64) {
        self.prepare();
        let [mut x, mut residual, mut z, mut direction, mut image] =
            std::mem::take(&mut self.normal.vectors);
        x.states.clone_from(&self.states);
        x.lengths.clear();
        x.lengths
            .extend(self.slots.iter().flat_map(|slot| slot.lengths_m));
        let tolerance = leniency * TOLERANCE * (x.states.len() as f64 / 200.0).max(1.0);
        let mut shared = Vec::new();
        // `residual` is the gradient, so steps go against `direction`.
        self.apply::<true>(&x, &mut residual);
        direction.zero(&x);
        let mut previous = f64::INFINITY;
        self.converged = false;
        for _ in 0..MAX_STEPS {
            self.normal.precondition(&residual, &mut z, &mut shared);
            let gain = residual.dot(&z);
            self.converged = gain.abs() < tolerance;
            if self.converged {
                break;
            }
            direction.blend(gain / previous, 1.0, &z);
            self.apply::<false>(&direction, &mut image);
            let step = gain / direction.dot(&image);
            if !(step.is_finite() && step > 0.0) {
                break;
            }
            x.blend(1.0, -step, &direction);
            residual.blend(1.0, -step, &image);
            previous = gain;
            self.iterations += 1;
        }
        self.states.clone_from(&x.states);
        self.slots
            .iter_mut()
            .zip(x.lengths.as_chunks().0)
            .for_each(|(slot, &lengths_m)| slot.lengths_m = lengths_m);
        self.normal.vectors = [x, residual, z, direction, image];
    }

    /// With `DATA` the cost's gradient at `x`, and without it the normal matrix times `x`.
    fn apply<const DATA: bool>(&self, x: &Vector, out: &mut Vector) {
        let width = self.columns.len();
        out.zero(x);
        for message in &self.messages {
            let epoch = message.epoch * width..(message.epoch + 1) * width;
            let (states, sums) = (&x.states[epoch.clone()], &mut out.states[epoch]);
            let dt_s = message.dt_s;
            let sent_m = self.sent_at::<DATA>(message, states, |slot| x.lengths[slot]);
            let mut total = 0.0;
            for heard in &self.receptions[message.receptions.clone()] {
                let (column, slot) = (usize::from(heard.column), heard.length());
                let clocks_m = advance(states[column], dt_s)[0] - sent_m;
                let error_m = x.lengths[slot]
                    + if DATA {
                        clocks_m - heard.gain_m
                    } else {
                        clocks_m
                    };
                let pull = f64::from(heard.weight) * error_m;
                sums[column] = add(sums[column], [pull, pull * dt_s]);
                out.lengths[slot] += pull;
                total += pull;
            }
            if let Some(sender) = message.sender {
                sums[sender] = add(sums[sender], [-total, -total * dt_s]);
            }
        }
        let lengths = out
            .lengths
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(x.lengths.as_chunks().0);
        for ((sum, &lengths_m), &(information, mean_m)) in lengths.zip(&self.normal.length_priors) {
            *sum = add(
                *sum,
                information.times(if DATA {
                    lengths_m.map(|m| m - mean_m)
                } else {
                    lengths_m
                }),
            );
        }
        for (epoch, &dt_s) in self.normal.steps_s.iter().enumerate() {
            for at in epoch * width..(epoch + 1) * width {
                let prior = self.normal.priors[at];
                let expected = match (prior.chained, DATA) {
                    (true, _) => advance(x.states[at - width], dt_s),
                    (false, true) if let Entry::Start { mean, .. } = self.knots[at].entry => mean,
                    _ => [0.0; 2],
                };
                let pull = prior
                    .information
                    .times([x.states[at][0] - expected[0], x.states[at][1] - expected[1]]);
                out.states[at] = add(out.states[at], pull);
                if prior.chained {
                    let before = &mut out.states[at - width];
                    *before = [before[0] - pull[0], before[1] - pull[1] - dt_s * pull[0]];
                }
            }
        }
    }

    /// The sender's x(t). Without a `tx` it is eliminated: it takes the value that fits best.
    pub(super) fn sent_at<const DATA: bool>(
        &self,
        message: &Sent,
        states: &[State],
        length_m: impl Fn(usize) -> f64,
    ) -> f64 {
        if let Some(sender) = message.sender {
            return advance(states[sender], message.dt_s)[0];
        }
        let (mut sum, mut weights) = (0.0, 0.0);
        for heard in &self.receptions[message.receptions.clone()] {
            // The floor lets a message whose receptions are all rejected be judged again.
            let weight = f64::from(heard.weight).max(1e-12);
            let clock_m = advance(states[usize::from(heard.column)], message.dt_s)[0];
            sum += weight
                * (length_m(heard.length())
                    + if DATA {
                        clock_m - heard.gain_m
                    } else {
                        clock_m
                    });
            weights += weight;
        }
        sum / weights.max(1e-12)
    }

    /// How the state at `at` may differ from its prediction, or from its stated mean.
    pub(super) fn entry_covariance(&self, at: usize, column: usize, dt_s: f64) -> Sym2 {
        let walk = Sym2::random_walk(self.columns[column].wander, dt_s);
        match self.knots[at].entry {
            Entry::Walk => walk,
            Entry::Slip => walk.plus(SLIP),
            Entry::Start { covariance, .. } => covariance,
        }
    }

    /// How many receptions each column's states absorb in the latest solve.
    pub(super) fn absorbed(&self) -> Vec<f64> {
        let normal = &self.normal;
        let mut absorbed =
            normal
                .chains
                .absorbed(&normal.steps_s, &normal.priors, &normal.measured);
        // Of the clocks heard in an epoch, one is not measured, since all may shift together.
        let heard = self
            .knots
            .iter()
            .filter(|knot| knot.segment.is_some())
            .count()
            .max(1);
        let share = (1.0 - self.epochs.len() as f64 / heard as f64).max(0.5);
        absorbed.iter_mut().for_each(|count| *count *= share);
        absorbed
    }

    /// The χ² of a column's walk.
    pub(super) fn walked(&self, column: usize) -> f64 {
        let width = self.columns.len();
        let steps = self
            .normal
            .steps_s
            .iter()
            .enumerate()
            .map(|(epoch, &dt_s)| (epoch * width + column, dt_s));
        steps
            .filter(|&(at, _)| self.knots[at].entry == Entry::Walk)
            .map(|(at, dt_s)| {
                let expected = advance(self.states[at - width], dt_s);
                let step = [
                    self.states[at][0] - expected[0],
                    self.states[at][1] - expected[1],
                ];
                let pull = self.normal.priors[at].information.times(step);
                step[0] * pull[0] + step[1] * pull[1]
            })
            .sum()
    }

    fn prepare(&mut self) {
        let mut normal = std::mem::take(&mut self.normal);
        let width = self.columns.len();
        normal.steps_s.clear();
        normal.steps_s.push(0.0);
        normal.steps_s.extend(
            self.epochs
                .windows(2)
                .map(|pair| pair[1].time_s - pair[0].time_s),
        );
        normal.priors.clear();
        for (epoch, &dt_s) in normal.steps_s.iter().enumerate() {
            normal.priors.extend((0..width).map(|column| {
                Prior {
                    chained: !matches!(
                        self.knots[epoch * width + column].entry,
                        Entry::Start { .. }
                    ),
                    information: self
                        .entry_covariance(epoch * width + column, column, dt_s)
                        .inverse(),
                }
            }));
        }
        let mut length_weights = vec![0.0; 2 * self.slots.len()];
        let mut measured = vec![Sym2::default(); self.states.len()];
        for message in &self.messages {
            let unit = Sym2 {
                offset: 1.0,
                cross: message.dt_s,
                rate: message.dt_s * message.dt_s,
            };
            let (measured, mut total) = (&mut measured[message.epoch * width..], 0.0);
            for heard in &self.receptions[message.receptions.clone()] {
                let (column, weight) = (usize::from(heard.column), f64::from(heard.weight));
                measured[column] = measured[column].plus(unit.scaled(weight));
                length_weights[heard.length()] += weight;
                total += weight;
            }
            if let Some(sender) = message.sender {
                measured[sender] = measured[sender].plus(unit.scaled(total));
            }
        }
        normal
            .chains
            .factor(width, &normal.steps_s, &normal.priors, &measured);
        normal.measured = measured;
        let connected = self.prepare_lengths(&mut normal, length_weights.as_chunks().0);
        normal.factor_common(
            self.columns
                .iter()
                .map(|column| connected.root(column.node)),
            self.column_of.len(),
        );
        self.normal = normal;
    }

    /// Takes the window's weight on each way. Returns the groups of nodes that links connect.
    fn prepare_lengths(&self, normal: &mut Normal, weights: &[[f64; 2]]) -> Groups {
        let mut connected = Groups::new(self.column_of.len());
        normal.length_priors.clear();
        normal.length_variances.clear();
        for (number, (slot, &[there, back])) in self.slots.iter().zip(weights).enumerate() {
            let link = &self.links.all[slot.link];
            let (past, mean_m) = if link.slot == Some(number as u32) {
                link.prior()
            } else {
                Default::default()
            };
            let tie = (0.25 / self.asymmetry_m.powi(2)).max(LEAST_TIE * (there + back));
            let prior = past.plus(Sym2 {
                offset: tie,
                cross: -tie,
                rate: tie,
            });
            let is_measured = there + back + past.offset + past.rate > 0.0;
            normal.length_priors.push((prior, mean_m));
            normal.length_variances.push(if is_measured {
                prior.plus(Sym2::diagonal(there, back)).inverse()
            } else {
                Sym2::default()
            });
            if is_measured {
                connected.join(link.ends[0], link.ends[1]);
            }
        }
        connected
    }
}

impl Normal {
    /// Moving a component's clocks together changes only the priors, so those add up to its chain.
    fn factor_common(&mut self, roots: impl Iterator<Item = usize>, nodes: usize) {
        let mut numbers = vec![None; nodes];
        self.components = 0;
        self.component.clear();
        self.component.extend(roots.map(|root| {
            *numbers[root].get_or_insert_with(|| {
                self.components += 1;
                self.components - 1
            })
        }));
        let mut priors = vec![Prior::default(); self.steps_s.len() * self.components];
        // A drift common to all is of no interest, and solving for it would only amplify rounding.
        let mut starts = vec![Sym2::diagonal(1e-6, 1e-4); priors.len()];
        for (epoch, own) in self.priors.chunks(self.component.len()).enumerate() {
            for (prior, component) in own.iter().zip(&self.component) {
                let at = epoch * self.components + component;
                let sum = if prior.chained {
                    &mut priors[at].information
                } else {
                    &mut starts[at]
                };
                *sum = sum.plus(prior.information);
                priors[at].chained |= prior.chained;
            }
        }
        self.common
            .factor(self.components, &self.steps_s, &priors, &starts);
        self.common_priors = priors;
    }

    fn precondition(&self, residual: &Vector, z: &mut Vector, shared: &mut Vec<State>) {
        let width = self.component.len();
        z.states.clone_from(&residual.states);
        self.chains
            .solve(&self.steps_s, &self.priors, &mut z.states);
        shared.clear();
        shared.resize(self.steps_s.len() * self.components, [0.0; 2]);
        for (own, sums) in residual
            .states
            .chunks(width)
            .zip(shared.chunks_mut(self.components))
        {
            for (state, &component) in own.iter().zip(&self.component) {
                sums[component] = add(sums[component], *state);
            }
        }
        self.common
            .solve(&self.steps_s, &self.common_priors, shared);
        for (own, shifts) in z
            .states
            .chunks_mut(width)
            .zip(shared.chunks(self.components))
        {
            for (state, &component) in own.iter_mut().zip(&self.component) {
                *state = add(*state, shifts[component]);
            }
        }
        z.lengths.clear();
        let pairs = residual
            .lengths
            .as_chunks()
            .0
            .iter()
            .zip(&self.length_variances);
        z.lengths
            .extend(pairs.flat_map(|(&pair, variance)| variance.times(pair)));
    }
}
