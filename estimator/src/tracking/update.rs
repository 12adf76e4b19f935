//! The robust, iterated update of a filter with one epoch's measurements.
//!
//! First the position that fits the prediction and the whole epoch best is found, under the NLOS
//! loss. Each measurement is then judged against what all the others say, and goes into the Kalman
//! filters linearised at that position, with a variance that reflects the doubt about it.

use fastrand::Rng;
use nalgebra::{Matrix3, SMatrix, SVector};

use super::{
    filter::{Filter, LinkState, marginal},
    imm::MODELS,
    kalman::{Entry, Linear},
};
use crate::{
    init::{Fix, Multilateration, OFFSET, Prior, Pseudorange, RATE},
    model::{Kernel, Loss, Point},
    observations::{Measurement, Scheme},
    params::{DOUBTFUL_EXCESS_M, ROUGH_PREDICTION_M},
    stats::median,
};

const STEPS: usize = 8;
/// A measurement that is less likely than this to be clear is left out.
const NEGLIGIBLE: f64 = 0.01;
/// One innovation counts for no more than this χ² when the noise is learnt.
const MOST_CHI_SQUARED: f64 = 9.0;

/// A measurement with all that the update needs to know of it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sighting {
    pub measurement: Measurement,
    /// Its place among the target's contacts.
    pub contact: usize,
    pub peer: Point,
    pub arm: Point,
    pub link: LinkState,
    /// The prior probability of NLOS.
    pub nlos: f64,
}

/// What the update makes of a measurement.
#[derive(Clone, Copy, Debug)]
pub(super) struct Verdict {
    pub residual_m: f64,
    /// The probabilities that it is in line of sight, and that it is not. The rest is for an outlier.
    pub clear: f64,
    pub nlos: f64,
    /// The variance with which it enters the filters.
    variance: f64,
}

impl Verdict {
    pub fn is_used(&self) -> bool {
        self.clear > NEGLIGIBLE
    }
}

/// The gradient of the log likelihood with respect to the logarithm of the noise's variance, and the
/// Fisher information on it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NoiseScore {
    pub gradient: f64,
    pub information: f64,
}

pub(super) struct Outcome {
    pub verdicts: Vec<Verdict>,
    pub score: NoiseScore,
    /// The sigma of the prediction.
    pub prior_sigma_m: f64,
}

/// A fix, and its negative log evidence up to a constant.
struct Candidate<const N: usize> {
    fix: Fix<N>,
    cost: f64,
}

/// `None` if the filter's covariance has broken down.
pub(super) fn update(filter: &mut Filter, sightings: &[Sighting], noise_m: f64) -> Option<Outcome> {
    let timed = sightings
        .iter()
        .filter(|s| s.measurement.scheme != Scheme::Range);
    let Some(lead) = timed.clone().next_back().map(|s| s.measurement) else {
        return match filter.axes[3] {
            None => Epoch::<4>::new(filter, sightings, noise_m, None).update(filter),
            Some(_) => Epoch::<6>::new(filter, sightings, noise_m, None).update(filter),
        };
    };
    let here = filter.point();
    let offsets_m = timed
        .filter(|s| s.measurement.clock_s == lead.clock_s)
        .map(|s| lead.scheme.clock_sign() * (s.measurement.value_m - (here - s.peer).norm()));
    filter.advance_clock(&lead, median(offsets_m).unwrap_or(0.0));
    Epoch::<6>::new(filter, sightings, noise_m, Some(lead)).update(filter)
}

struct Epoch<'a, const N: usize> {
    sightings: &'a [Sighting],
    ranges: Vec<Pseudorange>,
    /// The filter's places of the multilateration's unknowns.
    places: [Option<usize>; N],
    velocity: Point,
    noise_m: f64,
}

impl<'a, const N: usize> Epoch<'a, N> {
    fn new(
        filter: &Filter,
        sightings: &'a [Sighting],
        noise_m: f64,
        lead: Option<Measurement>,
    ) -> Self {
        let clock = lead
            .and_then(|lead| filter.tag(lead.node.into()).clock)
            .map(|clock| clock.at);
        let [x, y, z, heading] = filter.axes;
        let places = [x, y, z, clock, clock.map(|at| at + 1), heading];
        let (velocity, velocity_covariance) =
            filter.moments([x, y, z].map(|at| at.map(|at| at + 1)));
        let (model, mut ranges) = (filter.imm.likeliest(), Vec::with_capacity(sightings.len()));
        for sighting in sightings {
            let (own, bias) = (&sighting.measurement, sighting.link.places());
            let (delay, dt_s, sign) = (
                filter.tag(own.node.into()).delay,
                own.time_s - filter.time_s,
                own.scheme.clock_sign(),
            );
            // A delay that is common to pseudoranges goes into their clock.
            let parts = bias.clone().chain((sign == 0.0).then_some(delay));
            let lasting = parts
                .clone()
                .flat_map(|a| parts.clone().map(move |b| model.covariance(a, b)))
                .sum::<f64>()
                .max(0.0);
            let variance = noise_m * noise_m
                + f64::from(own.variance)
                + lasting
                + 0.5 * velocity_covariance.trace() * dt_s * dt_s;
            ranges.push(Pseudorange {
                peer: sighting.peer - velocity * dt_s,
                range_m: own.value_m
                    - model.mean[delay]
                    - bias.map(|at| model.mean[at]).sum::<f64>(),
                clock: [
                    sign,
                    sign * lead.map_or(0.0, |lead| own.clock_s - lead.clock_s),
                ],
                arm: sighting.arm,
                loss: Loss::new(variance.sqrt(), sighting.nlos),
            });
        }
        Self {
            sightings,
            ranges,
            places: std::array::from_fn(|k| places[k]),
            velocity,
            noise_m,
        }
    }

    fn update(&self, filter: &mut Filter) -> Option<Outcome> {
        let (mean, covariance) = filter.moments(self.places);
        let prior_sigma_m = (0..3)
            .map(|axis| covariance[(axis, axis)])
            .sum::<f64>()
            .sqrt();
        let mut best = self.solve(filter, mean, covariance, prior_sigma_m > ROUGH_PREDICTION_M)?;
        let mut verdicts = self.judge(&best.fix)?;
        // A manoeuvre lies in the tail of the prediction, which the agile models stand for.
        let outliers = verdicts.iter().filter(|own| own.clear < 0.5).count();
        let is_alone = self.ranges.len() <= filter.vertex.freedom();
        let first = if outliers >= 2 {
            MODELS - 1
        } else if outliers == 1 && is_alone {
            1
        } else {
            MODELS
        };
        for model in first..MODELS {
            let (mean, covariance) = marginal(&filter.imm.models[model], self.places);
            let mut agile = self.solve(filter, mean, covariance, outliers >= 2)?;
            agile.cost -= filter.imm.probabilities[model].ln();
            if agile.cost < best.cost {
                (verdicts, best) = (self.judge(&agile.fix)?, agile);
            }
        }
        let score = self.apply(filter, &best.fix, &verdicts);
        filter.clamp_height();
        (filter.imm.mean(0) + score.gradient)
            .is_finite()
            .then_some(Outcome {
                verdicts,
                score,
                prior_sigma_m,
            })
    }

    /// Puts the measurements that are used into the filters, linearised at `fix`.
    fn apply(&self, filter: &mut Filter, fix: &Fix<N>, verdicts: &[Verdict]) -> NoiseScore {
        let (mut score, mut row) = (NoiseScore::default(), Vec::with_capacity(2 * N + 3));
        for (k, verdict) in verdicts.iter().enumerate().filter(|(_, own)| own.is_used()) {
            let value = self.linearise(filter, k, &fix.state, &mut row);
            let innovations = filter.imm.update(Linear {
                row: &row,
                value,
                variance: verdict.variance,
            });
            for (innovation, probability) in innovations.into_iter().zip(filter.imm.probabilities) {
                let share = self.noise_m * self.noise_m / innovation.variance;
                score.gradient += probability
                    * share
                    * ((innovation.mean.powi(2) / innovation.variance).min(MOST_CHI_SQUARED) - 1.0);
                score.information += probability * share * share;
            }
        }
        score
    }

    /// The best fix under this prior. With `is_rough` it starts from the measurements alone too.
    fn solve(
        &self,
        filter: &Filter,
        mut mean: SVector<f64, N>,
        mut covariance: SMatrix<f64, N, N>,
        is_rough: bool,
    ) -> Option<Candidate<N>> {
        for k in 0..N {
            covariance[(k, k)] += if self.places[k].is_none() {
                1.0
            } else {
                1e-9 + 1e-12 * covariance[(k, k)]
            };
        }
        mean[2] = filter.vertex.fixed[2].unwrap_or(mean[2]);
        let factor = covariance.cholesky()?;
        let prior = Prior {
            mean,
            information: factor.inverse(),
        };
        let problem = Multilateration {
            prior: Some(&prior),
            ..Multilateration::new(&filter.vertex, &self.ranges, Kernel::EXACT)
        };
        let mut start = mean;
        // A clock that is not yet known would put every measurement into the loss's flat tails.
        if self.places[OFFSET].is_some()
            && covariance[(OFFSET, OFFSET)] > ROUGH_PREDICTION_M.powi(2)
            || is_rough
        {
            start = Multilateration {
                kernel: Kernel::Squares(0.1),
                ..problem
            }
            .descend(mean, STEPS)
            .state;
        }
        let mut fix = problem.descend(start, STEPS);
        let mut try_from = |point: Point| {
            let other = problem.descend(problem.state_at(point, start), STEPS);
            if other.cost < fix.cost {
                fix = other;
            }
        };
        if start != mean {
            try_from(mean.fixed_rows::<3>(0).into());
        }
        if is_rough && problem.spare() >= 0 {
            let starts = problem.starts(4, &mut Rng::with_seed(filter.time_s.to_bits()));
            starts.into_iter().for_each(try_from);
        }
        // By Laplace, the evidence also holds the posterior's volume over the prior's.
        let ln_volumes = factor.ln_determinant() + fix.information.cholesky()?.ln_determinant();
        Some(Candidate {
            cost: fix.cost + 0.5 * ln_volumes,
            fix,
        })
    }

    /// Judges each measurement against what the prior and all the others say.
    fn judge(&self, fix: &Fix<N>) -> Option<Vec<Verdict>> {
        let covariance = fix.information.cholesky()?.inverse();
        let mut point_covariance: Matrix3<f64> = covariance.fixed_view::<3, 3>(0, 0).into();
        point_covariance[(2, 2)] *= f64::from(self.places[2].is_some());
        let mut judged = Vec::with_capacity(self.ranges.len());
        for (range, sighting) in self.ranges.iter().zip(self.sightings) {
            let (residual_m, ray, mut jacobian) = range.linearise(&fix.state);
            jacobian[2] *= f64::from(self.places[2].is_some());
            // Taking the measurement out of the fit scales its residual and its variance alike.
            let fitted_variance = jacobian.dot(&(covariance * jacobian));
            let left =
                (1.0 - range.loss.at(residual_m, Kernel::EXACT).weight * fitted_variance).max(1e-3);
            let predictive = Loss::new(
                (range.loss.sigma_m.powi(2) + fitted_variance / left).sqrt(),
                sighting.nlos,
            );
            let penalty = predictive.at(residual_m / left, Kernel::EXACT);
            let clear = (predictive.clear_density(residual_m / left) * penalty.cost.exp()).min(1.0);
            // With this much more variance, its gain is that of a clear one times `clear`.
            let doubt = predictive.sigma_m.min(DOUBTFUL_EXCESS_M).powi(2)
                * (1.0 / clear.max(NEGLIGIBLE) - 1.0);
            let variance = self.noise_m.powi(2)
                + f64::from(sighting.measurement.variance)
                + ray.linearisation_variance(&point_covariance);
            judged.push(Verdict {
                residual_m,
                clear,
                nlos: penalty.nlos,
                variance: variance + doubt,
            });
        }
        Some(judged)
    }

    /// Fills `row` with measurement `k`'s Jacobian at `state`. Returns what that row times the
    /// filter's state should be.
    fn linearise(
        &self,
        filter: &Filter,
        k: usize,
        state: &SVector<f64, N>,
        row: &mut Vec<Entry>,
    ) -> f64 {
        let (sighting, range) = (&self.sightings[k], &self.ranges[k]);
        let (_, ray, jacobian) = range.linearise(state);
        let dt_s = sighting.measurement.time_s - filter.time_s;
        let mut value = sighting.measurement.value_m - ray.distance_m
            + dt_s * ray.direction.dot(&self.velocity);
        row.clear();
        for (unknown, &place) in self.places.iter().enumerate() {
            let Some(at) = place else { continue };
            row.push(Entry {
                at,
                slope: jacobian[unknown],
            });
            if unknown != OFFSET && unknown != RATE {
                row.push(Entry {
                    at: at + 1,
                    slope: dt_s * jacobian[unknown],
                });
                value += jacobian[unknown] * state[unknown];
            }
        }
        let delay = filter.tag(sighting.measurement.node.into()).delay;
        row.extend(
            sighting
                .link
                .places()
                .chain([delay])
                .map(|at| Entry { at, slope: 1.0 }),
        );
        value
    }
}
