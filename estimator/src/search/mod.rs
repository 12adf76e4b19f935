//! Looks for the graph's best minimum, and for others that fit about as well.
//!
//! Where links are many, a layout that explains them all is the only one, and the search ends
//! there. Otherwise it goes on, by new starts and by regrowing parts of the minima found, until its
//! budget of work is spent. It is seeded, so the same graph gives the same answer. The slacks and
//! shares here only steer it: the cost of a minimum does not depend on them.

mod explore;
mod flips;
mod misfit;
mod posterior;

use chronoloc_api::Frame;
use fastrand::Rng;

use crate::{
    graph::{Gauge, Graph, Values},
    init::{
        Fix, Growth, Multilateration, OFFSET, Pseudorange, cold_start, fit_offsets, warm_start,
    },
    model::{Kernel, Point},
    params::{DISTINCT_M, HOPELESS_COST, SAME_MINIMUM_M},
    solver::Solver,
};
pub(crate) use misfit::is_short;
use misfit::{explains_all, outlier_sigmas};
pub(crate) use posterior::Posterior;

const MOST_MINIMA: usize = 48;
/// Descents that end within this cost of each other found the same minimum, or equally good ones.
const SAME_COST: f64 = 1.0;
/// Once this many cold starts have reached one minimum, and none a rival, a minimum that draws as
/// many starts has been missed with odds of 1 in 2⁶.
const AMPLE_CONFIRMATIONS: usize = 6;
/// A descent stops when it would gain less than this for every ten vertices.
const TOLERANCE: f64 = 2e-3;
/// Least squares reaches far but is led by NLOS links, so starts take turns with these stages.
const GRADUATIONS: [&[Kernel]; 3] = [
    &[Kernel::Squares(0.05)],
    &[Kernel::Mixture(0.15)],
    &[
        Kernel::Squares(0.3),
        Kernel::Mixture(0.4),
        Kernel::Mixture(0.15),
    ],
];

#[derive(Clone, Debug)]
pub(crate) struct Minimum {
    pub values: Values,
    pub cost: f64,
    pub converged: bool,
}

/// Positions of a graph's still nodes, and the shared delay, to search from.
#[derive(Clone, Debug, Default)]
pub(crate) struct Start {
    pub points: Vec<Option<Point>>,
    pub delay_m: Option<f64>,
}

impl Minimum {
    pub fn start(&self, graph: &Graph) -> Start {
        Start {
            points: self.values.points[..graph.still]
                .iter()
                .copied()
                .map(Some)
                .collect(),
            delay_m: graph
                .shared_delay()
                .map(|shared| self.values.biases[shared]),
        }
    }
}

pub(crate) struct Search<'a> {
    solver: &'a Solver<'a>,
    graph: &'a Graph,
    gauge: Gauge,
    random: Rng,
    /// Best first.
    minima: Vec<Minimum>,
    /// The cold starts that have reached the best minimum.
    confirmations: usize,
    /// Weak vertices that the budget did not reach.
    untried: Vec<usize>,
    /// The parts that were mirrored because another layout had them so.
    borrowed: Vec<Vec<usize>>,
}

impl<'a> Search<'a> {
    /// `budget` is in the solver's units of work. With none, it only refines the `starts`.
    pub fn run(solver: &'a Solver<'a>, starts: &[Start], budget: usize) -> Self {
        let (graph, random) = (solver.graph, Rng::with_seed(1));
        let mut search = Self {
            solver,
            graph,
            gauge: Gauge::of(graph),
            random,
            minima: Vec::new(),
            confirmations: 0,
            untried: Vec::new(),
            borrowed: Vec::new(),
        };
        let end = solver.work.get() + budget;
        for start in starts {
            if let Some(mut values) =
                warm_start(solver, &start.points, start.delay_m, &mut search.random)
            {
                search.polish(&mut values, &[Kernel::Mixture(0.05)]);
            }
        }
        let mut hinges = Vec::new();
        for attempt in 0.. {
            if budget == 0 && !search.minima.is_empty() {
                break;
            }
            let (mut values, guessed) = cold_start(solver, attempt, &mut search.random);
            let cost = search.polish(&mut values, search.graduation(attempt));
            search.confirmations += usize::from(cost < search.best().cost + SAME_COST);
            if attempt == 0 || guessed.len() < hinges.len() {
                hinges = guessed;
            }
            let is_solved = search.is_solved();
            let is_alone = search.minima.len() == 1 && search.confirmations >= AMPLE_CONFIRMATIONS;
            if ((is_solved || is_alone) && attempt + 1 >= search.least_starts())
                || (solver.work.get() > end && attempt >= 1)
            {
                break;
            }
            (0..3)
                .filter(|_| !is_solved && attempt >= 3)
                .for_each(|_| search.regrow_patch(None));
        }
        search.explore(budget);
        search.try_flips(&hinges);
        search
    }

    pub fn best(&self) -> &Minimum {
        &self.minima[0]
    }

    pub fn is_solved(&self) -> bool {
        explains_all(self.solver, &self.gauge, &self.best().values)
    }

    /// With clock rates open, a delay that may be raw, or a walk alone to go by, a layout that
    /// explains everything may be one of several.
    fn least_starts(&self) -> usize {
        let graph = self.graph;
        let may_be_raw =
            graph.shared_delay().is_some() && graph.factors.iter().all(|f| f.value_m > 100.0);
        match graph.has_rates() {
            true if graph.is_one_round() => 96,
            true => 24,
            false if (0..graph.still).any(|vertex| graph.is_walked(vertex)) => 8,
            false => 1 + usize::from(may_be_raw),
        }
    }

    fn graduation(&self, attempt: usize) -> &'static [Kernel] {
        match attempt % 3 {
            1 | 2 if self.graph.has_rates() => &[Kernel::Squares(3.0), Kernel::Squares(0.05)],
            turn => GRADUATIONS[turn],
        }
    }

    /// Descends through `stages`, moves any vertex that fits better elsewhere, and keeps the result.
    /// Returns its cost.
    fn polish(&mut self, values: &mut Values, stages: &[Kernel]) -> f64 {
        let mut minimum = self.descend(values, stages);
        for _ in 0..4 {
            if !self.relocate(values) {
                break;
            }
            minimum = self.descend(values, &[Kernel::Mixture(0.05)]);
        }
        let cost = minimum.cost;
        self.keep(minimum);
        cost
    }

    fn descend(&self, values: &mut Values, stages: &[Kernel]) -> Minimum {
        let tolerance = TOLERANCE * (self.graph.vertices.len() as f64 / 10.0).max(1.0);
        for &kernel in stages {
            self.solver.descend(values, kernel, 20.0 * tolerance);
        }
        let descent = self.solver.descend(values, Kernel::EXACT, tolerance);
        Minimum {
            values: values.clone(),
            cost: descent.system.cost,
            converged: descent.converged,
        }
    }

    fn keep(&mut self, minimum: Minimum) {
        if self
            .minima
            .first()
            .is_some_and(|best| minimum.cost < best.cost - SAME_COST)
        {
            self.confirmations = 0;
            self.borrowed.clear();
        }
        match self
            .minima
            .iter()
            .position(|other| self.are_same(&minimum.values.points, &other.values.points))
        {
            Some(twin) if self.minima[twin].cost <= minimum.cost => return,
            Some(twin) => self.minima[twin] = minimum,
            None => self.minima.push(minimum),
        }
        self.minima.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let hopeful = self
            .minima
            .partition_point(|other| other.cost < self.best().cost + HOPELESS_COST);
        self.minima.truncate(hopeful.clamp(1, MOST_MINIMA));
    }

    /// Distances to a few nodes do not depend on the frame. With anchors, positions do not either.
    fn are_same(&self, a: &[Point], b: &[Point]) -> bool {
        let count = self.graph.still;
        if self.gauge.frame() == Frame::Anchored {
            return (0..count).all(|v| (a[v] - b[v]).norm() < SAME_MINIMUM_M);
        }
        let mut pairs = (0..count)
            .step_by(count.div_ceil(8))
            .flat_map(|w| (0..count).map(move |v| (v, w)));
        pairs.all(|(v, w)| ((a[v] - a[w]).norm() - (b[v] - b[w]).norm()).abs() < SAME_MINIMUM_M)
    }

    /// Where else one vertex could be with the others held, best first. Their costs are counted
    /// from that of its present position.
    fn other_fixes(
        &mut self,
        values: &Values,
        vertex: usize,
        tries: usize,
        slack_m: f64,
    ) -> Vec<Fix<4>> {
        let graph = self.graph;
        let ranges: Vec<Pseudorange> = graph
            .factors_of(vertex)
            .map(|f| Pseudorange::of(graph, f, vertex, values))
            .collect();
        let problem =
            Multilateration::new(&graph.vertices[vertex], &ranges, Kernel::Mixture(slack_m));
        let here = problem.descend_from(values.points[vertex], 2);
        let mut others = problem.minima(tries, &mut self.random);
        others.retain(|fix| (fix.point() - here.point()).norm() > DISTINCT_M);
        others.iter_mut().for_each(|fix| fix.cost -= here.cost);
        self.solver.spend(1000 * ranges.len() * (1 + tries));
        others
    }

    fn put(&self, values: &mut Values, vertex: usize, fix: &Fix<4>) {
        values.points[vertex] = fix.point();
        if let Some(offset) = self.graph.vertices[vertex].offset {
            values.biases[offset] += fix.state[OFFSET];
        }
    }

    /// The unknown ends of the factors that are outliers.
    fn troubled(&self, values: &Values) -> Vec<usize> {
        let limit = outlier_sigmas(self.graph);
        let outliers = self
            .graph
            .factors
            .iter()
            .filter(|f| f.residual_sigmas(values).abs() > limit);
        let mut vertices: Vec<usize> = outliers.flat_map(|factor| factor.ends).collect();
        vertices.retain(|&vertex| !self.graph.vertices[vertex].is_anchor());
        vertices.sort_unstable();
        vertices.dedup();
        vertices
    }

    fn relocate(&mut self, values: &mut Values) -> bool {
        let mut moved = false;
        for vertex in self.troubled(values) {
            if let Some(fix) = self
                .other_fixes(values, vertex, 1, 0.02)
                .first()
                .filter(|fix| fix.cost < -0.5)
            {
                self.put(values, vertex, fix);
                moved = true;
            }
        }
        moved
    }

    /// Takes up a patch of a good minimum and grows it anew: mostly around an outlier, and
    /// otherwise around `weak`. Small patches and the best minima are tried most.
    fn regrow_patch(&mut self, weak: Option<usize>) {
        let (graph, count) = (self.graph, self.graph.vertices.len());
        let pick = (self.random.f64().powi(3) * self.minima.len() as f64) as usize;
        let mut values = self.minima[pick].values.clone();
        let troubled = self.troubled(&values);
        let centre = self
            .random
            .choice(troubled)
            .filter(|_| self.random.f64() < 0.8)
            .or(weak);
        let (mut is_placed, mut patch) = (
            vec![true; count],
            vec![centre.unwrap_or(self.random.usize(..count))],
        );
        for next in 0..(count as f64).powf(self.random.f64()) as usize {
            let Some(&vertex) = patch.get(next) else {
                break;
            };
            is_placed[vertex] = graph.vertices[vertex].is_anchor();
            let mut around: Vec<usize> = graph
                .neighbours(vertex)
                .filter(|other| !patch.contains(other))
                .collect();
            self.random.shuffle(&mut around);
            patch.extend(around);
        }
        let mut growth = Growth::new(graph, &mut values, is_placed);
        (growth.tries, growth.exploration) = (self.random.usize(..3), self.random.f64());
        growth.run(&mut self.random);
        self.solver.spend(growth.work);
        fit_offsets(graph, &mut values, |_| true);
        let stages = if self.random.bool() {
            GRADUATIONS[1]
        } else {
            &[]
        };
        self.polish(&mut values, stages);
    }
}
