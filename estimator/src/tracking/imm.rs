//! An interacting multiple model (IMM) filter: one Kalman filter for each level of agility, which
//! are mixed before each step by how well each has predicted.
//!
//! The state grows as links are met, so it is kept in plain vectors. A value that has a rate is
//! followed by it.

use crate::{
    model::{Motion, Transition},
    params::{
        CART_AGILITY, DRONE_AGILITY, MODEL_DWELL_S, MODEL_SKIP_ODDS, PARKED_AGILITY,
        PARKED_PERSISTENCE_S, PERSISTENCE_S, WALKER_AGILITY,
    },
    stats::Gaussian,
};

pub(super) const MODELS: usize = 4;
/// The likelihood is Student's t with this many degrees of freedom, so that one stray range does
/// not decide the model.
const LIKELIHOOD_FREEDOM: f64 = 6.0;

pub(super) fn motions() -> [Motion; MODELS] {
    let moving = |agility| Motion {
        agility,
        persistence_s: PERSISTENCE_S,
    };
    let parked = Motion {
        agility: PARKED_AGILITY,
        persistence_s: PARKED_PERSISTENCE_S,
    };
    [
        parked,
        moving(CART_AGILITY),
        moving(WALKER_AGILITY),
        moving(DRONE_AGILITY),
    ]
}

/// The probability of each model after `dt_s`, for each model before.
pub(super) fn switching(dt_s: f64) -> [[f64; MODELS]; MODELS] {
    // What a tag is like lasts longer than what it is doing, so half is never forgotten.
    let leaving = -0.5 * (-2.0 * dt_s.abs() / MODEL_DWELL_S).exp_m1();
    std::array::from_fn(|from| {
        let odds: [f64; MODELS] = std::array::from_fn(|to| {
            f64::from(from != to) * MODEL_SKIP_ODDS.powi(from.abs_diff(to) as i32)
        });
        let total: f64 = odds.iter().sum();
        std::array::from_fn(|to| {
            if from == to {
                1.0 - leaving
            } else {
                leaving * odds[to] / total
            }
        })
    })
}

/// One entry of a measurement's Jacobian.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub at: usize,
    pub slope: f64,
}

/// A linear measurement: `value = Σ slope·state[at] + noise`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Linear<'a> {
    pub row: &'a [Entry],
    pub value: f64,
    pub variance: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Kalman {
    pub mean: Vec<f64>,
    /// Symmetric, row after row.
    covariance: Vec<f64>,
}

impl Kalman {
    pub fn covariance(&self, a: usize, b: usize) -> f64 {
        self.covariance[a * self.mean.len() + b]
    }

    /// Adds to the entry and to its mirror image.
    pub fn add_covariance(&mut self, a: usize, b: usize, amount: f64) {
        let size = self.mean.len();
        self.covariance[a * size + b] += amount;
        self.covariance[b * size + a] += if a == b { 0.0 } else { amount };
    }

    fn scale(&mut self, at: usize, factor: f64) {
        let size = self.mean.len();
        self.covariance[at * size..][..size]
            .iter_mut()
            .for_each(|entry| *entry *= factor);
        self.covariance[at..]
            .iter_mut()
            .step_by(size)
            .for_each(|entry| *entry *= factor);
    }

    /// Lets a state forget all but `kept` of its departure from `prior`, as a Gauss–Markov process.
    pub fn relax(&mut self, at: usize, prior: Gaussian, kept: f64) {
        self.mean[at] = prior.mean + kept * (self.mean[at] - prior.mean);
        self.scale(at, kept);
        self.add_covariance(at, at, (1.0 - kept * kept) * prior.variance);
    }

    /// Adds this sigma to a state's, and then scales that down to `most`.
    pub fn blur(&mut self, at: usize, sigma: f64, most: f64) {
        self.add_covariance(at, at, sigma * sigma);
        self.scale(at, (most / self.covariance(at, at).sqrt()).min(1.0));
    }

    /// Steps the value at `at` and its rate.
    pub fn propagate(&mut self, at: usize, step: Transition) {
        let (size, rate) = (self.mean.len(), at + 1);
        self.mean[at] += step.carry_s * self.mean[rate];
        self.mean[rate] *= step.decay;
        let (values, rates) = self.covariance[at * size..][..2 * size].split_at_mut(size);
        for (value, rate) in values.iter_mut().zip(rates) {
            (*value, *rate) = (*value + step.carry_s * *rate, step.decay * *rate);
        }
        for row in self.covariance.chunks_exact_mut(size) {
            (row[at], row[rate]) = (row[at] + step.carry_s * row[rate], step.decay * row[rate]);
        }
        self.add_covariance(at, at, step.noise.offset);
        self.add_covariance(at, rate, step.noise.cross);
        self.add_covariance(rate, rate, step.noise.rate);
    }

    /// Returns the innovation and its variance. `gain` is scratch space.
    #[inline(always)]
    fn update(&mut self, measurement: Linear, gain: &mut Vec<f64>) -> Gaussian {
        let (size, mut innovation) = (self.mean.len(), Gaussian::new(measurement.value, 0.0));
        gain.clear();
        gain.resize(size, 0.0);
        for entry in measurement.row {
            innovation.mean -= entry.slope * self.mean[entry.at];
            add_scaled(
                gain,
                entry.slope,
                &self.covariance[entry.at * size..][..size],
            );
        }
        let own: f64 = measurement
            .row
            .iter()
            .map(|entry| entry.slope * gain[entry.at])
            .sum();
        innovation.variance = own.max(0.0) + measurement.variance;
        // With the gain scaled by 1/σ, the update is symmetric to the last bit.
        let precision = innovation.variance.sqrt().recip();
        gain.iter_mut().for_each(|entry| *entry *= precision);
        add_scaled(&mut self.mean, innovation.mean * precision, gain);
        for (row, &own) in self.covariance.chunks_exact_mut(size).zip(gain.iter()) {
            add_scaled(row, -own, gain);
        }
        innovation
    }

    /// Moves a state into its bounds, and the others with it.
    pub fn clamp(&mut self, at: usize, [low, high]: [f64; 2]) {
        let (size, excess) = (
            self.mean.len(),
            self.mean[at].clamp(low, high) - self.mean[at],
        );
        let pull = excess / self.covariance(at, at).max(1e-9);
        add_scaled(&mut self.mean, pull, &self.covariance[at * size..][..size]);
    }

    fn grow(&mut self) {
        let size = self.mean.len();
        for row in (1..=size).rev() {
            self.covariance.insert(row * size, 0.0);
        }
        self.mean.push(0.0);
        self.covariance.resize((size + 1) * (size + 1), 0.0);
    }

    /// Becomes the Gaussian with the moments of a mixture.
    #[inline(always)]
    fn merge(&mut self, parts: &[Kalman; MODELS], weights: [f64; MODELS], gap: &mut Vec<f64>) {
        let size = parts[0].mean.len();
        self.mean.clear();
        self.mean.resize(size, 0.0);
        self.covariance.clear();
        self.covariance.resize(size * size, 0.0);
        for (part, weight) in parts.iter().zip(weights) {
            add_scaled(&mut self.mean, weight, &part.mean);
        }
        for (part, weight) in parts
            .iter()
            .zip(weights)
            .filter(|(_, weight)| *weight > 1e-7)
        {
            gap.clear();
            gap.extend(
                part.mean
                    .iter()
                    .zip(&self.mean)
                    .map(|(own, mean)| own - mean),
            );
            let rows = self
                .covariance
                .chunks_exact_mut(size)
                .zip(part.covariance.chunks_exact(size));
            for ((row, source), &own) in rows.zip(gap.iter()) {
                for ((entry, source), other) in row.iter_mut().zip(source).zip(gap.iter()) {
                    *entry += weight * (source + own * other);
                }
            }
        }
    }
}

/// Runs `work` with the widest vector instructions that this processor has. It must be inlined.
#[inline(always)]
fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

#[inline(always)]
fn add_scaled(sum: &mut [f64], factor: f64, other: &[f64]) {
    sum.iter_mut()
        .zip(other)
        .for_each(|(sum, other)| *sum += factor * other);
}

#[derive(Clone, Debug)]
pub(super) struct Imm {
    pub models: [Kalman; MODELS],
    pub probabilities: [f64; MODELS],
    spare: [Kalman; MODELS],
    scratch: Vec<f64>,
}

impl Imm {
    pub fn new() -> Self {
        let probabilities = [1.0 / MODELS as f64; MODELS];
        Self {
            models: Default::default(),
            probabilities,
            spare: Default::default(),
            scratch: Vec::new(),
        }
    }

    /// Adds an independent state, and returns its place.
    pub fn push(&mut self, prior: Gaussian) -> usize {
        let at = self.models[0].mean.len();
        self.models.iter_mut().for_each(Kalman::grow);
        self.reset(at, prior);
        at
    }

    pub fn reset(&mut self, at: usize, prior: Gaussian) {
        self.models
            .iter_mut()
            .for_each(|model| model.relax(at, prior, 0.0));
    }

    pub fn mean(&self, at: usize) -> f64 {
        self.models
            .iter()
            .zip(self.probabilities)
            .map(|(model, p)| p * model.mean[at])
            .sum()
    }

    pub fn likeliest(&self) -> &Kalman {
        let order =
            |&a: &usize, &b: &usize| self.probabilities[a].total_cmp(&self.probabilities[b]);
        &self.models[(0..MODELS).max_by(order).unwrap_or(0)]
    }

    /// Starts each model from the mixture of those that it may have been in `dt_s` ago.
    pub fn mix(&mut self, dt_s: f64) {
        let (switching, before) = (switching(dt_s), self.probabilities);
        for (to, mixed) in self.spare.iter_mut().enumerate() {
            let joint: [f64; MODELS] =
                std::array::from_fn(|from| before[from] * switching[from][to] + 1e-300);
            self.probabilities[to] = joint.iter().sum();
            let weights = joint.map(|p| p / self.probabilities[to]);
            vectorised(
                #[inline(always)]
                || mixed.merge(&self.models, weights, &mut self.scratch),
            );
        }
        std::mem::swap(&mut self.models, &mut self.spare);
    }

    /// Updates every model, but not their probabilities. Returns each model's innovation.
    pub fn update_models(&mut self, measurement: Linear) -> [Gaussian; MODELS] {
        self.models.each_mut().map(|model| {
            vectorised(
                #[inline(always)]
                || model.update(measurement, &mut self.scratch),
            )
        })
    }

    /// The same, and weighs each model by how well it predicted.
    pub fn update(&mut self, measurement: Linear) -> [Gaussian; MODELS] {
        let innovations = self.update_models(measurement);
        for (probability, innovation) in self.probabilities.iter_mut().zip(innovations) {
            // (1 + z²/ν)^(−(ν + 1)/2) / σ
            let base = 1.0 + innovation.mean.powi(2) / (LIKELIHOOD_FREEDOM * innovation.variance);
            *probability = (*probability
                / (base.powi(LIKELIHOOD_FREEDOM as i32 + 1) * innovation.variance).sqrt())
            .max(1e-200);
        }
        let total: f64 = self.probabilities.iter().sum();
        self.probabilities.iter_mut().for_each(|p| *p /= total);
        innovations
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{Matrix3, RowVector3, Vector3};

    use super::*;

    #[test]
    fn a_step_and_an_update_match_the_textbook_filter() {
        let mut imm = Imm::new();
        for (mean, variance) in [(1.0, 4.0), (0.5, 2.0), (0.1, 0.01)] {
            imm.push(Gaussian::new(mean, variance));
        }
        let (step, mut filter) = (motions()[2].over(0.7), imm.models[0].clone());
        filter.propagate(0, step);
        let row = [Entry { at: 0, slope: 0.8 }, Entry { at: 2, slope: 1.0 }];
        filter.update(
            Linear {
                row: &row,
                value: 2.0,
                variance: 0.04,
            },
            &mut Vec::new(),
        );

        let f = Matrix3::new(1.0, step.carry_s, 0.0, 0.0, step.decay, 0.0, 0.0, 0.0, 1.0);
        let q = Matrix3::new(
            step.noise.offset,
            step.noise.cross,
            0.0,
            step.noise.cross,
            step.noise.rate,
            0.0,
            0.0,
            0.0,
            0.0,
        );
        let (x, h) = (
            f * Vector3::new(1.0, 0.5, 0.1),
            RowVector3::new(0.8, 0.0, 1.0),
        );
        let p = f * Matrix3::from_diagonal(&Vector3::new(4.0, 2.0, 0.01)) * f.transpose() + q;
        let gain = p * h.transpose() / ((h * p * h.transpose())[0] + 0.04);
        assert!(
            (Vector3::from_column_slice(&filter.mean) - x - gain * (2.0 - (h * x)[0])).norm()
                < 1e-12
        );
        assert!(
            (Matrix3::from_column_slice(&filter.covariance) - (p - gain * h * p)).norm() < 1e-12
        );
    }
}
