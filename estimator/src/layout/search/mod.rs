//! Looks for the best layout, and for others that fit about as well.
//!
//! Where links are many, a layout that explains them all is the only one, and the search
//! ends there. Otherwise it goes on, by new starts and by disturbing the minima found, until its
//! budget of work is spent. It is seeded, so the same links give the same answer.

mod explore;
mod flips;

use fastrand::Rng;

use super::{
    frame::Gauge,
    grow::Growth,
    loss::Stage,
    misfit::{explains_all, outlier_sigmas},
    point::{Placing, Sphere, Spot},
    problem::{Guess, Point, Problem},
    refine::{Descent, Refiner},
    start::{cold_start, fit_offsets, warm_start},
};

/// A minimum that costs this much more than the best is of no further interest.
const HOPELESS: f64 = 12.0;
const MOST_MINIMA: usize = 48;
const TOLERANCE: f64 = 2e-3;

#[derive(Clone, Debug)]
pub(super) struct Minimum {
    pub guess: Guess,
    pub cost: f64,
    pub converged: bool,
}

impl Minimum {
    /// Its still nodes, as a start for another search.
    pub fn start(&self, problem: &Problem) -> Vec<Option<Point>> {
        self.guess.points[..problem.nodes]
            .iter()
            .copied()
            .map(Some)
            .collect()
    }
}

pub(super) struct Search<'a> {
    refiner: &'a Refiner<'a>,
    problem: &'a Problem,
    gauge: &'a Gauge,
    random: Rng,
    /// Best first.
    pub minima: Vec<Minimum>,
}

impl<'a> Search<'a> {
    pub fn new(refiner: &'a Refiner<'a>, gauge: &'a Gauge) -> Self {
        Self {
            refiner,
            problem: refiner.problem,
            gauge,
            random: Rng::with_seed(1),
            minima: Vec::new(),
        }
    }

    /// `budget` is in the refiner's units of work.
    pub fn run(&mut self, starts: &[Vec<Option<Point>>], budget: usize) {
        // Among anchors alone there is nothing to search for.
        let has_unknowns = !self
            .problem
            .vertices
            .iter()
            .all(|vertex| vertex.is_anchor());
        let end = self.refiner.work.get() + if has_unknowns { budget } else { 0 };
        for start in starts {
            if let Some(guess) = warm_start(self.refiner, start, &mut self.random) {
                self.polish(guess, &[Stage::Mixture(0.05)]);
            }
        }
        // With clock rates unknown, or a delay that could be either, a fit may be one of several.
        let shared_may_be_raw = self.problem.shared_delay().is_some()
            && self.problem.rows.iter().all(|row| row.value_m > 100.0);
        let least_starts = if self.problem.has_rates() {
            if self.problem.is_one_round() { 96 } else { 24 }
        } else if shared_may_be_raw {
            2
        } else {
            1
        };
        let mut hinges = Vec::new();
        for attempt in 0.. {
            let (guess, guessed) = cold_start(self.refiner, attempt, &mut self.random);
            let stages = self.stages(attempt);
            self.polish(guess, stages);
            if attempt == 0 || guessed.len() < hinges.len() {
                hinges = guessed;
            }
            let solved = self.is_solved();
            if (solved && attempt + 1 >= least_starts)
                || (self.refiner.work.get() > end && attempt >= 1)
            {
                break;
            }
            for _ in 0..if solved || attempt < 3 { 0 } else { 3 } {
                self.disturb(None);
            }
        }
        if self.is_solved() {
            self.explore(2 * budget);
            self.unfold(budget);
        }
        for _ in 0..3 {
            let before = self.minima[0].cost;
            self.try_flips(&hinges);
            if self.minima[0].cost > before - 1.0 {
                break;
            }
        }
    }

    pub fn is_solved(&self) -> bool {
        explains_all(self.refiner, self.gauge, &self.minima[0].guess)
    }

    /// Least squares reaches far but is led by blocked links, so starts take turns.
    fn stages(&self, attempt: usize) -> &'static [Stage] {
        match attempt % 3 {
            1 | 2 if self.problem.has_rates() => &[Stage::Squares(3.0), Stage::Squares(0.05)],
            0 => &[Stage::Squares(0.05)],
            1 => &[Stage::Mixture(0.15)],
            _ => &[
                Stage::Squares(0.3),
                Stage::Mixture(0.4),
                Stage::Mixture(0.15),
            ],
        }
    }

    /// Descends through `stages`, moving any node that fits better elsewhere, and keeps the result.
    fn polish(&mut self, mut guess: Guess, stages: &[Stage]) {
        for &stage in stages {
            self.refiner
                .descend(&mut guess, stage, self.tolerance() * 20.0);
        }
        let mut descent = self
            .refiner
            .descend(&mut guess, Stage::FINAL, self.tolerance());
        for _ in 0..4 {
            if !self.relocate(&mut guess) {
                break;
            }
            self.refiner
                .descend(&mut guess, Stage::Mixture(0.05), self.tolerance() * 20.0);
            descent = self
                .refiner
                .descend(&mut guess, Stage::FINAL, self.tolerance());
        }
        self.keep(guess, descent);
    }

    fn tolerance(&self) -> f64 {
        TOLERANCE * (self.problem.vertices.len() as f64 / 10.0).max(1.0)
    }

    fn keep(&mut self, guess: Guess, Descent { cost, converged }: Descent) {
        let minimum = Minimum {
            guess,
            cost,
            converged,
        };
        // Distances to a few nodes do not depend on the frame. With anchors, positions do not either.
        let count = self.problem.nodes;
        let anchored = self.gauge.frame() == chronoloc_api::Frame::Anchored;
        let is_twin = |other: &Minimum| {
            let (a, b) = (&minimum.guess.points, &other.guess.points);
            let same =
                |v: usize, w: usize| ((a[v] - a[w]).norm() - (b[v] - b[w]).norm()).abs() < 0.1;
            (0..count).all(|v| {
                if anchored {
                    (a[v] - b[v]).norm() < 0.1
                } else {
                    (0..count).step_by(count.div_ceil(8)).all(|w| same(v, w))
                }
            })
        };
        match self.minima.iter().position(is_twin) {
            Some(twin) if self.minima[twin].cost <= minimum.cost => return,
            Some(twin) => self.minima[twin] = minimum,
            None => self.minima.push(minimum),
        }
        self.minima.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let kept = self
            .minima
            .partition_point(|other| other.cost < self.minima[0].cost + HOPELESS);
        self.minima.truncate(kept.clamp(1, MOST_MINIMA));
    }

    /// Where one node could be with the others held: where it is, then elsewhere.
    fn spots(
        &mut self,
        guess: &Guess,
        vertex: usize,
        tries: usize,
        slack_m: f64,
    ) -> (Spot, Vec<Spot>) {
        let problem = self.problem;
        let spheres: Vec<Sphere> = problem.incident[vertex]
            .iter()
            .map(|&row| &problem.rows[row])
            .map(|row| Sphere {
                centre: guess.points[row.other_end(vertex)],
                radius_m: row.range_m(&guess.extras),
                sign: problem.offset_sign(row, vertex).unwrap_or(0.0),
                loss: row.loss,
            })
            .collect();
        let placing = Placing {
            vertex: &problem.vertices[vertex],
            spheres: &spheres,
            stage: Stage::Mixture(slack_m),
        };
        let here = placing.settle(guess.points[vertex], 2);
        let mut others = placing.spots(tries, &mut self.random);
        others.retain(|spot| (spot.point - here.point).norm() > 0.25);
        self.refiner.spend(1000 * spheres.len() * (1 + tries));
        (here, others)
    }

    fn put(&self, guess: &mut Guess, vertex: usize, spot: &Spot) {
        guess.points[vertex] = spot.point;
        if let Some(offset) = self.problem.vertices[vertex].offset {
            guess.extras[offset] += spot.constant_m;
        }
    }

    fn troubled(&self, guess: &Guess) -> Vec<usize> {
        let limit = outlier_sigmas(self.problem);
        let rows = self
            .problem
            .rows
            .iter()
            .filter(|row| row.residual_m(guess).abs() > limit * row.loss.sigma_m);
        let mut vertices: Vec<usize> = rows
            .flat_map(|row| row.ends)
            .filter(|&v| !self.problem.vertices[v].is_anchor())
            .collect();
        vertices.sort_unstable();
        vertices.dedup();
        vertices
    }

    fn relocate(&mut self, guess: &mut Guess) -> bool {
        let mut moved = false;
        for vertex in self.troubled(guess) {
            let (here, others) = self.spots(guess, vertex, 1, 0.02);
            if let Some(spot) = others.first().filter(|spot| spot.cost < here.cost - 0.5) {
                self.put(guess, vertex, spot);
                moved = true;
            }
        }
        moved
    }

    /// Takes up a patch of a good minimum and grows it anew: around `weak`, or else around a link
    /// that it fails to explain.
    fn disturb(&mut self, weak: Option<usize>) {
        let problem = self.problem;
        let pick = (self.random.f64().powi(3) * self.minima.len() as f64) as usize;
        let mut guess = self.minima[pick].guess.clone();
        let count = guess.points.len();
        let troubled = self.troubled(&guess);
        let centre = self
            .random
            .choice(troubled)
            .filter(|_| self.random.f64() < 0.8)
            .or(weak)
            .unwrap_or_else(|| self.random.usize(..count));
        let size = (count as f64).powf(self.random.f64()) as usize;
        let (mut placed, mut patch) = (vec![true; count], vec![centre]);
        for next in 0..size {
            let Some(&vertex) = patch.get(next) else {
                break;
            };
            placed[vertex] = problem.vertices[vertex].is_anchor();
            let mut around: Vec<usize> = problem
                .neighbours(vertex)
                .filter(|other| !patch.contains(other))
                .collect();
            self.random.shuffle(&mut around);
            patch.extend(around);
        }
        let (tries, whim) = (self.random.usize(..3), self.random.f64());
        let (_, work) = Growth {
            problem,
            vertices: &problem.vertices,
            guess: &mut guess,
            placed,
            tries,
            whim,
        }
        .run(&mut self.random);
        self.refiner.spend(work);
        fit_offsets(problem, &mut guess);
        let stages: &[Stage] = if self.random.bool() {
            &[Stage::Mixture(0.15)]
        } else {
            &[]
        };
        self.polish(guess, stages);
    }
}
