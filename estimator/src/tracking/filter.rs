//! The state of one tag or body: its motion, its tags' delays and clocks, and its links' biases.

use std::f64::consts::PI;

use nalgebra::{DMatrix, Matrix2, Matrix4, SMatrix, SVector, Vector2};

use super::{
    imm::{Imm, MODELS, motions, switching},
    kalman::{Entry, Kalman, Linear},
    pose::{KinematicCovariance, Kinematics},
};
use crate::{
    graph::Vertex,
    model::{ClockEstimate, Height, Point, Sym2, Transition, advance},
    observations::{Measurement, Scheme},
    params::{
        BIAS_LENGTH_M, CRYSTAL_RATE, HEIGHT_MEMORY_S, LONG_GAP_S, MOBILE_WANDER, PARKED_AGILITY,
        SITE_SIGMA_M, START_SPEED, TURN_PER_M, VERTICAL_SHARE,
    },
    stats::Gaussian,
};

/// A clock offset that was set from one message is this uncertain: as good as unknown.
const FRESH_OFFSET_VARIANCE: f64 = 1e4;
/// Ageing the biases in steps of a few percent costs far less than at each epoch, and is as good.
const AGEING_STEP_M: f64 = 0.02 * BIAS_LENGTH_M;
/// Each axis's agility, as a share of the model's.
const AGILITY_SHARES: [f64; 4] = [1.0, 1.0, VERTICAL_SHARE, TURN_PER_M];

/// The mean and the covariance of some states.
type Marginal<const N: usize> = (SVector<f64, N>, SMatrix<f64, N, N>);

#[derive(Clone, Copy, Debug)]
pub(super) struct ClockStates {
    /// The offset's place. The rate follows it.
    pub at: usize,
    pub clock_s: f64,
    /// `None` for a blink, whose offset holds for one message.
    pub segment: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct TagStates {
    pub node: usize,
    /// What the delays add to each of its links, apart from the peer's own part.
    pub delay: usize,
    pub clock: Option<ClockStates>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct LinkState {
    pub ends: [usize; 2],
    /// The places of its constant bias, and of the part that varies with the tag's place. Ideal
    /// radios have no such part.
    pub at: usize,
    pub varying_at: Option<usize>,
    pub prior: Gaussian,
    pub varying_variance: f64,
    /// Where the peer was taken to be, and when the link was last used.
    pub peer: Point,
    pub used_s: f64,
}

impl LinkState {
    pub fn places(&self) -> impl Iterator<Item = usize> + Clone + use<> {
        std::iter::once(self.at).chain(self.varying_at)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Filter {
    pub imm: Imm,
    pub time_s: f64,
    pub vertex: Vertex,
    /// The places of x, y, z and the heading, where they are unknown.
    pub axes: [Option<usize>; 4],
    pub tags: Vec<TagStates>,
    pub links: Vec<LinkState>,
    /// The way travelled that the links' biases have not yet been aged by.
    travelled_m: f64,
}

impl Filter {
    /// `start` and `covariance` are of the position and the heading.
    pub fn new(
        vertex: Vertex,
        is_body: bool,
        time_s: f64,
        start: [f64; 4],
        covariance: Matrix4<f64>,
    ) -> Self {
        let (mut imm, mut axes) = (Imm::new(), [None; 4]);
        for axis in (0..4).filter(|&axis| [true, true, !vertex.has_height(), is_body][axis]) {
            let at = imm.push(Gaussian::new(start[axis], 0.0));
            imm.push(Gaussian::default());
            axes[axis] = Some(at);
            for (model, motion) in imm.models.iter_mut().zip(motions()) {
                let variance = motion.stationary_variance().min(START_SPEED * START_SPEED);
                model.add_covariance(at + 1, at + 1, variance * AGILITY_SHARES[axis].powi(2));
                for other in 0..=axis {
                    axes[other].iter().for_each(|&place| {
                        model.add_covariance(at, place, covariance[(axis, other)])
                    });
                }
            }
        }
        Self {
            imm,
            time_s,
            vertex,
            axes,
            tags: Vec::new(),
            links: Vec::new(),
            travelled_m: 0.0,
        }
    }

    /// Each tag's delay is `shared` plus a part of its own with this variance.
    pub fn add_tag(&mut self, node: usize, shared: Gaussian, own_variance: f64) {
        let delay = self.imm.push(shared.plus(Gaussian::new(0.0, own_variance)));
        for model in &mut self.imm.models {
            self.tags
                .iter()
                .for_each(|tag| model.add_covariance(delay, tag.delay, shared.variance));
        }
        self.tags.push(TagStates {
            node,
            delay,
            clock: None,
        });
    }

    pub fn tag(&self, node: usize) -> TagStates {
        self.tags
            .iter()
            .find(|tag| tag.node == node)
            .copied()
            .unwrap_or(self.tags[0])
    }

    pub fn link(&self, ends: [usize; 2]) -> Option<&LinkState> {
        self.links.iter().find(|link| link.ends == ends)
    }

    pub fn point(&self) -> Point {
        let mean = |axis: usize| self.axes[axis].map_or(0.0, |at| self.imm.mean(at));
        Point::new(mean(0), mean(1), self.vertex.fixed[2].unwrap_or(mean(2)))
    }

    fn rate(&self, axis: usize) -> f64 {
        self.axes[axis].map_or(0.0, |at| self.imm.mean(at + 1))
    }

    pub fn speed(&self) -> f64 {
        Point::new(self.rate(0), self.rate(1), self.rate(2)).norm()
    }

    /// Moves on to `time_s`, if that is later.
    pub fn predict(&mut self, time_s: f64) {
        let dt_s = time_s - self.time_s;
        if dt_s <= 0.0 {
            return;
        }
        // A turn on the spot moves the antennas, and whatever blocks them, too.
        self.travelled_m += dt_s * (self.speed() + self.rate(3).abs() / TURN_PER_M);
        let kept = (self.travelled_m > AGEING_STEP_M)
            .then(|| (-std::mem::take(&mut self.travelled_m) / BIAS_LENGTH_M).exp());
        self.time_s = time_s;
        self.imm.mix(dt_s);
        for (model, motion) in self.imm.models.iter_mut().zip(motions()) {
            let step = motion.over(dt_s);
            for (at, share) in self.axes.into_iter().zip(AGILITY_SHARES) {
                at.iter()
                    .for_each(|&at| model.propagate(at, step.scaled(share)));
            }
            if motion.agility > PARKED_AGILITY && dt_s > LONG_GAP_S {
                for (at, share) in self.axes.into_iter().zip(AGILITY_SHARES).take(3) {
                    let Some(at) = at else { continue };
                    let strayed_m = share * START_SPEED * (dt_s - LONG_GAP_S);
                    model.blur(at, strayed_m, share * SITE_SIGMA_M);
                }
            }
            for link in &self.links {
                if let Some((at, kept)) = link.varying_at.zip(kept) {
                    model.relax(at, Gaussian::new(0.0, link.varying_variance), kept);
                }
            }
        }
        self.hold_height(dt_s);
    }

    /// A height prior is a weak measurement, repeated so that it adds up to itself over its memory.
    fn hold_height(&mut self, dt_s: f64) {
        let (prior, Some(at)) = (self.vertex.height, self.axes[2]) else {
            return;
        };
        let prior = match prior {
            Height::Unknown => return,
            Height::Between([low, high]) => {
                Gaussian::new(0.5 * (low + high), (high - low).powi(2) / 12.0 + 1e-4)
            }
            Height::Near(prior) => prior,
        };
        self.imm.update_models(Linear {
            row: &[Entry { at, slope: 1.0 }],
            value: prior.mean,
            variance: prior.variance * (HEIGHT_MEMORY_S / dt_s).max(1.0),
        });
    }

    pub fn clamp_height(&mut self) {
        if let (Height::Between(bounds), Some(at)) = (self.vertex.height, self.axes[2]) {
            self.imm
                .models
                .iter_mut()
                .for_each(|model| model.clamp(at, bounds));
        }
    }

    /// Brings a tag's clock to the instant of `lead`. A clock that is new starts at `offset_m`.
    pub fn advance_clock(&mut self, lead: &Measurement, offset_m: f64) {
        let Some(tag) = self
            .tags
            .iter_mut()
            .find(|tag| tag.node == usize::from(lead.node))
        else {
            return;
        };
        let segment = (lead.scheme != Scheme::Blinked).then_some(lead.segment);
        let at = tag.clock.map(|clock| clock.at).unwrap_or_else(|| {
            let offset = self.imm.push(Gaussian::default());
            self.imm.push(Gaussian::default());
            offset
        });
        match tag
            .clock
            .filter(|clock| segment.is_some() && clock.segment == segment)
        {
            Some(clock) => {
                let step = Transition::of_random_walk(MOBILE_WANDER, lead.clock_s - clock.clock_s);
                self.imm
                    .models
                    .iter_mut()
                    .for_each(|model| model.propagate(at, step));
            }
            None => {
                self.imm
                    .reset(at, Gaussian::new(offset_m, FRESH_OFFSET_VARIANCE));
                self.imm
                    .reset(at + 1, Gaussian::new(0.0, CRYSTAL_RATE * CRYSTAL_RATE));
            }
        }
        tag.clock = Some(ClockStates {
            at,
            clock_s: lead.clock_s,
            segment,
        });
    }

    pub fn clock(&self, node: usize, clock_s: f64) -> Option<(ClockEstimate, u16)> {
        let clock = self.tag(node).clock?;
        let (mean, covariance) = self.moments([Some(clock.at), Some(clock.at + 1)]);
        let (dt_s, covariance) = (
            clock_s - clock.clock_s,
            Sym2::new(covariance[(0, 0)], covariance[(0, 1)], covariance[(1, 1)]),
        );
        let covariance = covariance
            .advanced(dt_s)
            .plus(Transition::of_random_walk(MOBILE_WANDER, dt_s).noise);
        Some((
            ClockEstimate {
                state: advance(mean.into(), dt_s),
                covariance,
            },
            clock.segment?,
        ))
    }

    /// Over all models. Missing states are zero.
    pub fn moments<const N: usize>(&self, places: [Option<usize>; N]) -> Marginal<N> {
        let parts = (self.imm.models.each_ref()).map(|model| marginal(model, places));
        merged(parts, self.imm.probabilities)
    }

    /// The motion predicted for `time_s`.
    pub fn kinematics(&self, time_s: f64) -> (Kinematics, KinematicCovariance) {
        let dt_s = time_s - self.time_s;
        let mut weights = self.imm.probabilities;
        if dt_s > 0.0 {
            let switching = switching(dt_s);
            weights = std::array::from_fn(|to| {
                (0..MODELS)
                    .map(|from| weights[from] * switching[from][to])
                    .sum()
            });
        }
        let (models, steps) = (&self.imm.models, motions().map(|motion| motion.over(dt_s)));
        let (mut mean, mut covariance) = (Kinematics::zeros(), KinematicCovariance::zeros());
        // Each model's value and rate of each axis, less their mean over the models.
        let mut gaps = [[Vector2::zeros(); MODELS]; 4];
        let axes = (0..4).filter_map(|axis| Some((axis, self.axes[axis]?)));
        for (axis, at) in axes.clone() {
            let parts: [_; MODELS] = std::array::from_fn(|k| {
                steps[k].matrix() * Vector2::new(models[k].mean[at], models[k].mean[at + 1])
            });
            let own: Vector2<f64> = (0..MODELS).map(|k| weights[k] * parts[k]).sum();
            (mean[axis], mean[axis + 4], gaps[axis]) = (own.x, own.y, parts.map(|part| part - own));
            for (other, other_at) in axes.clone().take_while(|&(other, _)| other <= axis) {
                let mut block = Matrix2::zeros();
                for (k, step) in steps.iter().enumerate() {
                    let then = Matrix2::from_fn(|a, b| models[k].covariance(at + a, other_at + b));
                    let mut now = step.matrix() * then * step.matrix().transpose();
                    if other == axis {
                        let noise = step.scaled(AGILITY_SHARES[axis]).noise;
                        now += Matrix2::new(noise.offset, noise.cross, noise.cross, noise.rate);
                    }
                    block += weights[k] * (now + gaps[axis][k] * gaps[other][k].transpose());
                }
                for (a, b) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
                    covariance[(axis + 4 * a, other + 4 * b)] = block[(a, b)];
                    covariance[(other + 4 * b, axis + 4 * a)] = block[(a, b)];
                }
            }
        }
        mean[2] = self.vertex.fixed[2].unwrap_or(mean[2]);
        if let Height::Between([low, high]) = self.vertex.height {
            mean[2] = mean[2].clamp(low, high);
            shrink(&mut covariance, 2, 0.25 * (high - low).powi(2));
        }
        shrink(&mut covariance, 3, PI * PI);
        (mean, covariance)
    }

    /// The models' mean agility, by which the motion between two fixes may stray.
    pub fn agility(&self) -> f64 {
        let squares = motions()
            .into_iter()
            .zip(self.imm.probabilities)
            .map(|(motion, p)| p * motion.agility.powi(2));
        squares.sum::<f64>().sqrt()
    }

    /// The part of the position's and the heading's covariance that the delays and biases cause.
    pub fn lasting_covariance(&self) -> Matrix4<f64> {
        let model = self.imm.likeliest();
        let places: Vec<usize> = self
            .tags
            .iter()
            .map(|tag| tag.delay)
            .chain(self.links.iter().flat_map(LinkState::places))
            .collect();
        let own = DMatrix::from_fn(places.len(), places.len(), |a, b| {
            model.covariance(places[a], places[b]) + f64::from(a == b) * 1e-9
        });
        let mut cross = DMatrix::from_fn(places.len(), 4, |a, axis| {
            self.axes[axis].map_or(0.0, |at| model.covariance(places[a], at))
        });
        let Some(factor) = own.cholesky() else {
            return Matrix4::zeros();
        };
        factor
            .l_dirty()
            .solve_lower_triangular_unchecked_mut(&mut cross);
        Matrix4::from_fn(|a, b| cross.column(a).dot(&cross.column(b)))
    }
}

pub(super) fn marginal<const N: usize>(model: &Kalman, places: [Option<usize>; N]) -> Marginal<N> {
    let mean = places.map(|at| at.map_or(0.0, |at| model.mean[at]));
    (
        mean.into(),
        SMatrix::from_fn(|a, b| {
            places[a]
                .zip(places[b])
                .map_or(0.0, |(a, b)| model.covariance(a, b))
        }),
    )
}

fn merged<const N: usize>(parts: [Marginal<N>; MODELS], weights: [f64; MODELS]) -> Marginal<N> {
    let mean: SVector<f64, N> = parts
        .iter()
        .zip(weights)
        .map(|(part, weight)| weight * part.0)
        .sum();
    let mut sum = SMatrix::zeros();
    for ((own, covariance), weight) in parts.iter().zip(weights) {
        sum += weight * (covariance + (own - mean) * (own - mean).transpose());
    }
    (mean, sum)
}

/// Scales one axis down to at most this variance.
fn shrink(covariance: &mut KinematicCovariance, axis: usize, variance: f64) {
    if covariance[(axis, axis)] > variance {
        let factor = (variance / covariance[(axis, axis)]).sqrt();
        covariance.row_mut(axis).scale_mut(factor);
        covariance.column_mut(axis).scale_mut(factor);
    }
}
