//! Solves the window's normal equations by preconditioned conjugate gradients.
//!
//! No matrix is formed: a step costs one pass over the receptions. The preconditioner solves each
//! node's own chain exactly, and adds one chain for what connected clocks do in common, which no
//! reception sees. What is left is the graph's Laplacian, so the steps needed grow with the
//! number of hops across the network, and not with its history.

use super::{
    chain::{Chains, Prior, add},
    window::{Transition, Transmission, Window},
};
use crate::{
    groups::Groups,
    model::{ClockState, Sym2, advance},
    params::SLIP_RATE,
};

/// What a slip may add to a state. The offset's 100 km is as good as unbounded.
const SLIP: Sym2 = Sym2::diagonal(1e10, SLIP_RATE * SLIP_RATE);
/// The tie between a link's two lengths is at least this share of their weight. Offsets rest on it
/// alone, so a weaker one would take many more steps.
const LEAST_TIE: f64 = 0.002;
const MAX_STEPS: usize = 600;
/// It stops when χ² can fall by about this for every 200 states.
const TOLERANCE: f64 = 2e-2;

/// A value for each unknown.
#[derive(Clone, Debug, Default)]
struct Vector {
    states: Vec<ClockState>,
    /// Each slot's two lengths.
    lengths: Vec<[f64; 2]>,
}

impl Vector {
    fn zero(&mut self, like: &Vector) {
        self.states.clear();
        self.states.resize(like.states.len(), [0.0; 2]);
        self.lengths.clear();
        self.lengths.resize(like.lengths.len(), [0.0; 2]);
    }

    fn dot(&self, other: &Vector) -> f64 {
        let mut sums = [0.0; 2];
        for (own, other) in [
            (&self.states, &other.states),
            (&self.lengths, &other.lengths),
        ] {
            for (a, b) in own.iter().zip(other) {
                sums = add(sums, [a[0] * b[0], a[1] * b[1]]);
            }
        }
        sums[0] + sums[1]
    }

    /// self = keep·self + add·other
    fn blend(&mut self, keep: f64, add: f64, other: &Vector) {
        for (own, other) in [
            (&mut self.states, &other.states),
            (&mut self.lengths, &other.lengths),
        ] {
            for (a, b) in own.as_flattened_mut().iter_mut().zip(other.as_flattened()) {
                *a = keep * *a + add * b;
            }
        }
    }
}

/// What is known of one slot's two lengths.
#[derive(Clone, Copy, Debug)]
struct LengthPrior {
    information: Sym2,
    mean_m: f64,
    /// The inverse of the prior's and the window's information together.
    covariance: Sym2,
}

/// The parts of the equations that stay fixed during a solve, and its working vectors.
#[derive(Clone, Debug, Default)]
pub(super) struct Normal {
    pub chains: Chains,
    steps_s: Vec<f64>,
    priors: Vec<Prior>,
    /// Each state's information from its receptions, were the other clocks known.
    measured: Vec<Sym2>,
    lengths: Vec<LengthPrior>,
    common: Chains,
    common_priors: Vec<Prior>,
    /// Each column's chain in `common`.
    component: Vec<usize>,
    components: usize,
    vectors: [Vector; 5],
}

impl Window {
    /// `leniency` multiplies the tolerance.
    pub fn solve(&mut self, leniency: f64) {
        self.prepare();
        let [mut x, mut gradient, mut z, mut direction, mut image] =
            std::mem::take(&mut self.normal.vectors);
        x.states.clone_from(&self.states);
        x.lengths.clear();
        x.lengths
            .extend(self.slots.iter().map(|slot| slot.lengths_m));
        let tolerance = leniency * TOLERANCE * (x.states.len() as f64 / 200.0).max(1.0);
        self.apply::<true>(&x, &mut gradient);
        direction.zero(&x);
        let (mut previous, mut shared) = (f64::INFINITY, Vec::new());
        for _ in 0..MAX_STEPS {
            self.normal.precondition(&gradient, &mut z, &mut shared);
            let gain = gradient.dot(&z);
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
            gradient.blend(1.0, -step, &image);
            previous = gain;
            self.iterations += 1;
        }
        self.states.clone_from(&x.states);
        for (slot, &lengths_m) in self.slots.iter_mut().zip(&x.lengths) {
            slot.lengths_m = lengths_m;
        }
        self.normal.vectors = [x, gradient, z, direction, image];
    }

    /// With `DATA` the cost's gradient at `x`, and without it the normal matrix times `x`.
    fn apply<const DATA: bool>(&self, x: &Vector, out: &mut Vector) {
        let (width, data) = (self.columns.len(), f64::from(DATA));
        out.zero(x);
        let (lengths, length_sums) = (x.lengths.as_flattened(), out.lengths.as_flattened_mut());
        for message in &self.messages {
            let epoch = message.epoch * width..(message.epoch + 1) * width;
            let (states, sums) = (&x.states[epoch.clone()], &mut out.states[epoch]);
            let sent_m = self.sent_at::<DATA>(message, states, |at| lengths[at]);
            let (dt_s, mut total) = (message.dt_s, 0.0);
            for reception in &self.receptions[message.receptions.clone()] {
                let (column, length) = (usize::from(reception.column), reception.length());
                let clocks_m = advance(states[column], dt_s)[0] - sent_m;
                let rest_m = if DATA {
                    clocks_m - reception.gain_m
                } else {
                    clocks_m
                };
                let pull = f64::from(reception.weight) * (lengths[length] + rest_m);
                sums[column] = add(sums[column], [pull, pull * dt_s]);
                length_sums[length] += pull;
                total += pull;
            }
            if let Some(sender) = message.sender {
                sums[sender] = add(sums[sender], [-total, -total * dt_s]);
            }
        }
        for ((sum, &[a, b]), prior) in out
            .lengths
            .iter_mut()
            .zip(&x.lengths)
            .zip(&self.normal.lengths)
        {
            let mean_m = data * prior.mean_m;
            *sum = add(*sum, prior.information.times([a - mean_m, b - mean_m]));
        }
        self.apply_walks::<DATA>(&x.states, &mut out.states);
    }

    fn apply_walks<const DATA: bool>(&self, states: &[ClockState], sums: &mut [ClockState]) {
        let width = self.columns.len();
        for (epoch, &dt_s) in self.normal.steps_s.iter().enumerate() {
            for at in epoch * width..(epoch + 1) * width {
                let prior = self.normal.priors[at];
                let expected = match (prior.chained, DATA) {
                    (true, _) => advance(states[at - width], dt_s),
                    (false, true) if let Transition::Start(start) = self.knots[at].transition => {
                        start.state
                    }
                    _ => [0.0; 2],
                };
                let pull = prior
                    .information
                    .times(add(states[at], [-expected[0], -expected[1]]));
                sums[at] = add(sums[at], pull);
                if prior.chained {
                    sums[at - width] = add(sums[at - width], [-pull[0], -pull[1] - dt_s * pull[0]]);
                }
            }
        }
    }

    /// The sender's x(t). Without a `tx` it is eliminated: it takes the value that fits best.
    pub fn sent_at<const DATA: bool>(
        &self,
        message: &Transmission,
        states: &[ClockState],
        length_m: impl Fn(usize) -> f64,
    ) -> f64 {
        if let Some(sender) = message.sender {
            return advance(states[sender], message.dt_s)[0];
        }
        let (mut sum, mut weights) = (0.0, 0.0);
        for reception in &self.receptions[message.receptions.clone()] {
            // The floor lets a message whose receptions are all rejected be judged again.
            let weight = f64::from(reception.weight).max(1e-12);
            let clock_m = advance(states[usize::from(reception.column)], message.dt_s)[0];
            let rest_m = if DATA {
                clock_m - reception.gain_m
            } else {
                clock_m
            };
            sum += weight * (length_m(reception.length()) + rest_m);
            weights += weight;
        }
        sum / weights.max(1e-12)
    }

    /// How the state at `at` may differ from its prediction, or from its prior mean.
    pub fn transition_covariance(&self, at: usize, column: usize, dt_s: f64) -> Sym2 {
        let walk = Sym2::random_walk(self.columns[column].wander, dt_s);
        match self.knots[at].transition {
            Transition::Walk => walk,
            Transition::Slip => walk.plus(SLIP),
            Transition::Start(prior) => prior.covariance,
        }
    }

    /// The degrees of freedom that each column's states absorb in the latest solve.
    pub fn absorbed(&self) -> Vec<f64> {
        let Normal {
            chains,
            steps_s,
            priors,
            measured,
            ..
        } = &self.normal;
        // Of the clocks heard in an epoch, one is not measured, since all may shift together.
        let heard = self
            .knots
            .iter()
            .filter(|knot| knot.segment.is_some())
            .count();
        let share = (1.0 - self.epochs.len() as f64 / heard.max(1) as f64).max(0.5);
        let counts = chains.absorbed(steps_s, priors, measured).into_iter();
        counts.map(|count| count * share).collect()
    }

    /// The χ² of the walk's step into the state at `at`, if it walked there.
    pub fn step_chi_squared(&self, at: usize) -> Option<f64> {
        let Transition::Walk = self.knots[at].transition else {
            return None;
        };
        let width = self.columns.len();
        let expected = advance(self.states[at - width], self.normal.steps_s[at / width]);
        let step = add(self.states[at], [-expected[0], -expected[1]]);
        let pull = self.normal.priors[at].information.times(step);
        Some(step[0] * pull[0] + step[1] * pull[1])
    }

    fn prepare(&mut self) {
        let (mut normal, width) = (std::mem::take(&mut self.normal), self.columns.len());
        normal.steps_s.clear();
        normal.priors.clear();
        for (number, epoch) in self.epochs.iter().enumerate() {
            let dt_s = epoch.clock_s - self.epochs[number.saturating_sub(1)].clock_s;
            normal.steps_s.push(dt_s);
            for (column, at) in (number * width..(number + 1) * width).enumerate() {
                normal.priors.push(Prior {
                    chained: !matches!(self.knots[at].transition, Transition::Start(_)),
                    information: self.transition_covariance(at, column, dt_s).inverse(),
                });
            }
        }
        let mut length_weights = vec![[0.0; 2]; self.slots.len()];
        normal.measured.clear();
        normal.measured.resize(self.states.len(), Sym2::default());
        for message in &self.messages {
            let unit = Sym2::new(1.0, message.dt_s, message.dt_s * message.dt_s);
            let (measured, mut total) = (&mut normal.measured[message.epoch * width..], 0.0);
            for reception in &self.receptions[message.receptions.clone()] {
                let (column, weight) = (usize::from(reception.column), f64::from(reception.weight));
                measured[column] = measured[column].plus(unit.scaled(weight));
                length_weights.as_flattened_mut()[reception.length()] += weight;
                total += weight;
            }
            if let Some(sender) = message.sender {
                measured[sender] = measured[sender].plus(unit.scaled(total));
            }
        }
        normal
            .chains
            .factor(width, &normal.steps_s, &normal.priors, &normal.measured);
        let connected = self.prepare_lengths(&mut normal, &length_weights);
        let roots = self
            .columns
            .iter()
            .map(|column| connected.root(column.node));
        normal.factor_common(roots, self.column_of.len());
        self.normal = normal;
    }

    /// Takes the window's weight on each way. Returns the groups of nodes that links connect.
    fn prepare_lengths(&self, normal: &mut Normal, weights: &[[f64; 2]]) -> Groups {
        let mut connected = Groups::new(self.column_of.len());
        normal.lengths.clear();
        for (number, (slot, &[there, back])) in self.slots.iter().zip(weights).enumerate() {
            let link = &self.links.all[slot.link];
            let is_current = link.slot == Some(number as u32);
            let (past, mean_m) = if is_current {
                link.prior()
            } else {
                Default::default()
            };
            let tie = (0.25 / self.asymmetry_m.powi(2)).max(LEAST_TIE * (there + back));
            let information = past.plus(Sym2::new(tie, -tie, tie));
            let mut covariance = Sym2::default();
            if there + back + past.offset + past.rate > 0.0 {
                covariance = information.plus(Sym2::diagonal(there, back)).inverse();
                connected.join(link.ends[0], link.ends[1]);
            }
            normal.lengths.push(LengthPrior {
                information,
                mean_m,
                covariance,
            });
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
        for root in roots {
            let number = *numbers[root].get_or_insert(self.components);
            self.components = self.components.max(number + 1);
            self.component.push(number);
        }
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

    fn precondition(&self, gradient: &Vector, z: &mut Vector, shared: &mut Vec<ClockState>) {
        let width = self.component.len();
        z.states.clone_from(&gradient.states);
        self.chains
            .solve(&self.steps_s, &self.priors, &mut z.states);
        shared.clear();
        shared.resize(self.steps_s.len() * self.components, [0.0; 2]);
        for (own, sums) in gradient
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
        let pairs = gradient.lengths.iter().zip(&self.lengths);
        z.lengths.clear();
        z.lengths
            .extend(pairs.map(|(&pair, prior)| prior.covariance.times(pair)));
    }
}
