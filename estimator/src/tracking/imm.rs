//! An interacting multiple model (IMM) filter: one Kalman filter for each level of agility, which
//! are mixed before each step by how well each has predicted.

use super::kalman::{Kalman, Linear, Mixing, Update, vectorised};
use crate::{
    model::Motion,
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

#[derive(Clone, Debug)]
pub(super) struct Imm {
    pub models: [Kalman; MODELS],
    pub probabilities: [f64; MODELS],
    scratch: Vec<f64>,
}

impl Imm {
    pub fn new() -> Self {
        let probabilities = [1.0 / MODELS as f64; MODELS];
        Self {
            models: Default::default(),
            probabilities,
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
        let weights = std::array::from_fn(|to| {
            let joint: [f64; MODELS] =
                std::array::from_fn(|from| before[from] * switching[from][to] + 1e-300);
            self.probabilities[to] = joint.iter().sum();
            joint.map(|p| p / self.probabilities[to])
        });
        vectorised(Mixing {
            filters: &mut self.models,
            weights,
            gaps: &mut self.scratch,
        });
    }

    /// Updates every model, but not their probabilities. Returns each model's innovation.
    pub fn update_models(&mut self, measurement: Linear) -> [Gaussian; MODELS] {
        self.models.each_mut().map(|filter| {
            vectorised(Update {
                filter,
                measurement,
                gain: &mut self.scratch,
            })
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
