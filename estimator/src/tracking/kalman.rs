//! A linear Kalman filter whose state grows as links are met. A value that has a rate is followed
//! by it.
//!
//! Most of tracking's time goes to [`Update`] and [`Mixing`], so they use vector instructions. They
//! fuse no multiplication with an addition, so that every processor gives the same result.

use pulp::{Simd, WithSimd};

use crate::{model::Transition, stats::Gaussian};

/// Rows are padded with zeros to a multiple of this, which is the length of a vector.
const LANES: usize = 4;
/// A part of a mixture that weighs less than this is left out of its covariance.
const NEGLIGIBLE_WEIGHT: f64 = 1e-7;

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
    fn stride(&self) -> usize {
        self.mean.len().next_multiple_of(LANES)
    }

    fn row(&self, at: usize) -> &[f64] {
        &self.covariance[at * self.stride()..][..self.stride()]
    }

    pub fn covariance(&self, a: usize, b: usize) -> f64 {
        self.covariance[a * self.stride() + b]
    }

    /// Adds to the entry and to its mirror image.
    pub fn add_covariance(&mut self, a: usize, b: usize, amount: f64) {
        let stride = self.stride();
        self.covariance[a * stride + b] += amount;
        self.covariance[b * stride + a] += if a == b { 0.0 } else { amount };
    }

    fn scale(&mut self, at: usize, factor: f64) {
        let stride = self.stride();
        self.covariance[at * stride..][..stride]
            .iter_mut()
            .for_each(|entry| *entry *= factor);
        self.covariance[at..]
            .iter_mut()
            .step_by(stride)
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
        let (stride, rate) = (self.stride(), at + 1);
        self.mean[at] += step.carry_s * self.mean[rate];
        self.mean[rate] *= step.decay;
        let (values, rates) = self.covariance[at * stride..][..2 * stride].split_at_mut(stride);
        for (value, rate) in values.iter_mut().zip(rates) {
            (*value, *rate) = (*value + step.carry_s * *rate, step.decay * *rate);
        }
        for row in self.covariance.chunks_exact_mut(stride) {
            (row[at], row[rate]) = (row[at] + step.carry_s * row[rate], step.decay * row[rate]);
        }
        self.add_covariance(at, at, step.noise.offset);
        self.add_covariance(at, rate, step.noise.cross);
        self.add_covariance(rate, rate, step.noise.rate);
    }

    /// Moves a state into its bounds, and the others with it.
    pub fn clamp(&mut self, at: usize, [low, high]: [f64; 2]) {
        let excess = self.mean[at].clamp(low, high) - self.mean[at];
        let pull = excess / self.covariance(at, at).max(1e-9);
        for other in 0..self.mean.len() {
            self.mean[other] += pull * self.covariance(at, other);
        }
    }

    /// Adds a state that is known to be zero.
    pub fn grow(&mut self) {
        let (size, stride) = (self.mean.len(), self.stride());
        self.mean.push(0.0);
        let mut covariance = vec![0.0; (size + 1) * self.stride()];
        for row in 0..size {
            covariance[row * self.stride()..][..stride]
                .copy_from_slice(&self.covariance[row * stride..][..stride]);
        }
        self.covariance = covariance;
    }
}

/// Runs `work` with AVX2 where there is that. Wider vectors would not divide the rows.
#[inline(always)]
pub(super) fn vectorised<W: WithSimd>(work: W) -> W::Output {
    #[cfg(target_arch = "x86_64")]
    if let Some(avx2) = pulp::x86::V3::try_new() {
        return Simd::vectorize(avx2, work);
    }
    work.with_simd(pulp::Scalar::new())
}

/// Takes a measurement into a filter. It gives the innovation and its variance.
pub(super) struct Update<'a> {
    pub filter: &'a mut Kalman,
    pub measurement: Linear<'a>,
    /// Scratch space.
    pub gain: &'a mut Vec<f64>,
}

impl WithSimd for Update<'_> {
    type Output = Gaussian;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Gaussian {
        let (filter, gain, row) = (self.filter, self.gain, self.measurement.row);
        let (stride, mut innovation) = (filter.stride(), self.measurement.value);
        gain.clear();
        gain.resize(stride, 0.0);
        for entry in row {
            innovation -= entry.slope * filter.mean[entry.at];
            add_scaled(simd, gain, entry.slope, filter.row(entry.at));
        }
        let own: f64 = row.iter().map(|entry| entry.slope * gain[entry.at]).sum();
        let variance = own.max(0.0) + self.measurement.variance;
        // With the gain scaled by 1/σ, the update is symmetric to the last bit.
        let precision = variance.sqrt().recip();
        gain.iter_mut().for_each(|entry| *entry *= precision);
        for (at, mean) in filter.mean.iter_mut().enumerate() {
            *mean += innovation * precision * gain[at];
            let row = &mut filter.covariance[at * stride..][..stride];
            add_scaled(simd, row, -gain[at], gain);
        }
        Gaussian::new(innovation, variance)
    }
}

/// Both are whole rows.
#[inline(always)]
fn add_scaled<S: Simd>(simd: S, sum: &mut [f64], factor: f64, other: &[f64]) {
    let (sum, other) = (S::as_mut_simd_f64s(sum).0, S::as_simd_f64s(other).0);
    for (sum, &other) in sum.iter_mut().zip(other) {
        *sum = simd.add_f64s(*sum, simd.mul_f64s(simd.splat_f64s(factor), other));
    }
}

/// Makes each of `N` filters of one size the Gaussian with the moments of a mixture of them all:
/// `P = Σ w·P + Σ g·gᵀ`, where a part's gap g is √w times its mean less the mixture's.
pub(super) struct Mixing<'a, const N: usize> {
    pub filters: &'a mut [Kalman; N],
    /// For each mixture, the weight of each part.
    pub weights: [[f64; N]; N],
    /// Scratch space.
    pub gaps: &'a mut Vec<f64>,
}

impl<const N: usize> WithSimd for Mixing<'_, N> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (filters, gaps) = (self.filters, self.gaps);
        let (size, stride) = (filters[0].mean.len(), filters[0].stride());
        let kept = (self.weights).map(|own| own.map(|w| f64::from(w > NEGLIGIBLE_WEIGHT) * w));
        let roots = kept.map(|own| own.map(f64::sqrt));
        let start = |to: usize, from: usize| (to * N + from) * stride;
        gaps.clear();
        gaps.resize(N * N * stride, 0.0);
        for at in 0..size {
            let parts = filters.each_ref().map(|filter| filter.mean[at]);
            for (to, filter) in filters.iter_mut().enumerate() {
                filter.mean[at] = (0..N)
                    .map(|from| self.weights[to][from] * parts[from])
                    .sum();
                for from in 0..N {
                    gaps[start(to, from) + at] = roots[to][from] * (parts[from] - filter.mean[at]);
                }
            }
        }
        let (width, gap_vectors) = (stride / S::F64_LANES, S::as_simd_f64s(gaps).0);
        let mut covariances =
            (filters.each_mut()).map(|filter| S::as_mut_simd_f64s(&mut filter.covariance).0);
        for row in 0..size {
            for column in 0..width {
                let at = row * width + column;
                let parts: [S::f64s; N] = std::array::from_fn(|from| covariances[from][at]);
                for (to, covariance) in covariances.iter_mut().enumerate() {
                    let mut sum = simd.splat_f64s(0.0);
                    for (from, &part) in parts.iter().enumerate() {
                        let own = simd.splat_f64s(gaps[start(to, from) + row]);
                        let others = gap_vectors[(to * N + from) * width + column];
                        let weighed = simd.mul_f64s(simd.splat_f64s(kept[to][from]), part);
                        let spread = simd.mul_f64s(own, others);
                        sum = simd.add_f64s(sum, simd.add_f64s(weighed, spread));
                    }
                    covariance[at] = sum;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};

    use super::*;
    use crate::model::Motion;

    /// Not a multiple of `LANES`, and more than one vector.
    const SIZE: usize = 7;

    fn random_filter(random: &mut fastrand::Rng) -> Kalman {
        let root = DMatrix::from_fn(SIZE, SIZE, |_, _| random.f64() - 0.5);
        let (covariance, mut filter) = (&root * root.transpose(), Kalman::default());
        for a in 0..SIZE {
            filter.grow();
            filter.mean[a] = random.f64();
            (0..=a).for_each(|b| filter.add_covariance(a, b, covariance[(a, b)]));
        }
        filter
    }

    fn moments(filter: &Kalman) -> (DVector<f64>, DMatrix<f64>) {
        let covariance = DMatrix::from_fn(SIZE, SIZE, |a, b| filter.covariance(a, b));
        (DVector::from_column_slice(&filter.mean), covariance)
    }

    fn assert_has(filter: &Kalman, mean: DVector<f64>, covariance: DMatrix<f64>) {
        let found = moments(filter);
        assert!((found.0 - mean).norm() < 1e-12 && (found.1 - covariance).norm() < 1e-12);
    }

    #[test]
    fn a_step_and_an_update_match_the_textbook_filter() {
        let mut filter = random_filter(&mut fastrand::Rng::with_seed(1));
        let motion = Motion {
            agility: 0.8,
            persistence_s: 2.0,
        };
        let (step, (x, p)) = (motion.over(0.7), moments(&filter));
        filter.propagate(3, step);
        vectorised(Update {
            filter: &mut filter,
            measurement: Linear {
                row: &[Entry { at: 3, slope: 0.8 }, Entry { at: 6, slope: 1.0 }],
                value: 2.0,
                variance: 0.04,
            },
            gain: &mut Vec::new(),
        });

        let (mut f, mut q) = (DMatrix::identity(SIZE, SIZE), DMatrix::zeros(SIZE, SIZE));
        (f[(3, 4)], f[(4, 4)]) = (step.carry_s, step.decay);
        (q[(3, 3)], q[(4, 4)]) = (step.noise.offset, step.noise.rate);
        (q[(3, 4)], q[(4, 3)]) = (step.noise.cross, step.noise.cross);
        let (x, p) = (&f * x, &f * p * f.transpose() + q);
        let h = DVector::from_vec(vec![0.0, 0.0, 0.0, 0.8, 0.0, 0.0, 1.0]);
        let gain = &p * &h / (h.dot(&(&p * &h)) + 0.04);
        let mean = &x + &gain * (2.0 - h.dot(&x));
        assert_has(&filter, mean, &p - gain * h.transpose() * &p);
    }

    #[test]
    fn mixing_gives_the_moments_of_each_mixture() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut filters = [(); 3].map(|()| random_filter(&mut random));
        let parts = filters.each_ref().map(moments);
        let weights = [[0.7, 0.2, 0.1], [0.0, 1.0, 0.0], [0.3, 0.3, 0.4]];
        vectorised(Mixing {
            filters: &mut filters,
            weights,
            gaps: &mut Vec::new(),
        });
        for (filter, weights) in filters.iter().zip(weights) {
            let weighed = || parts.iter().zip(weights);
            let mean: DVector<f64> = weighed().map(|((x, _), w)| w * x).sum();
            let square: DMatrix<f64> = weighed()
                .map(|((x, p), w)| w * (p + x * x.transpose()))
                .sum();
            assert_has(filter, mean.clone(), square - &mean * mean.transpose());
        }
    }
}
