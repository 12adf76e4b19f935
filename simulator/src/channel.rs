//! What the way between two boards adds to their distance.

use std::f64::consts::TAU;

use fastrand::Rng;

use crate::{gaussian, random};

/// Waves in the random field of [`PlaceBias`].
const WAVES: usize = 6;

/// Obstacles that block the links of moving boards for a while.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Blocking {
    /// The share of the time for which each link is blocked.
    pub share: f64,
    /// Each link is blocked or clear for spells of this length.
    pub spell_s: f64,
    /// The least and the most that a blocked link reads long. It holds through the spell.
    pub excess_m: [f64; 2],
}

/// A lasting error that varies with place, as antenna patterns and reflections cause.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct PlaceBias {
    /// Its standard deviation.
    pub sigma_m: f64,
    /// Errors at places `d` apart have the correlation `exp(−d²/2·scale²)`.
    pub scale_m: f64,
}

impl Blocking {
    /// Spells of 3 s, in which a link reads 0.5 to 2.5 m long.
    pub fn new(share: f64) -> Self {
        Self {
            share,
            spell_s: 3.0,
            excess_m: [0.5, 2.5],
        }
    }

    pub(crate) fn excess_at(&self, time_s: f64, link: &mut Rng) -> f64 {
        let spell = (time_s / self.spell_s + link.f64()) as u64;
        let mut rng = random(link.u64(..), spell);
        let [least_m, most_m] = self.excess_m;
        if rng.f64() < self.share {
            least_m + (most_m - least_m) * rng.f64()
        } else {
            0.0
        }
    }
}

impl PlaceBias {
    /// An error of `sigma_m` that changes over `scale_m`.
    pub fn new(sigma_m: f64, scale_m: f64) -> Self {
        Self { sigma_m, scale_m }
    }

    /// A sum of plane waves with normal wave vectors, over the vector between the link's ends.
    pub(crate) fn between(&self, [from, to]: [[f64; 3]; 2], link: &mut Rng) -> f64 {
        let mut sum = 0.0;
        for _ in 0..WAVES {
            let along_m: f64 = (0..3).map(|k| gaussian(link) * (to[k] - from[k])).sum();
            sum += (along_m / self.scale_m + TAU * link.f64()).cos();
        }
        self.sigma_m * (2.0 / WAVES as f64).sqrt() * sum
    }
}
