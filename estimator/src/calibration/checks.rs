//! Checks the description against the ranges, by trying the mistakes that people make.
//!
//! An NLOS link reads long, so a long link between anchors proves nothing. A short one does, and so
//! does a change to the description under which the links come right.

use super::{
    Inputs,
    builder::{Recipe, build},
    fit::{Fit, budget},
};
use crate::{
    graph::{Bias, Factor, FactorKind, Graph, Values},
    model::Point,
    params::{
        DISTINCT_M, LEAST_DELAY_MISTAKE_M, LEAST_SHORT_M, LEAST_WITNESSES, LONGEST_BLOCKING_S,
        MOST_RELEASED, NARROWING_SPARE, OFF_SIGMAS, RELEASE_COST, RELEASE_COST_PER_KEYFRAME,
        SUSPECT_STRAIN,
    },
    search::{Minimum, Search, is_short},
    solution::{Amendments, Unit},
    solver::Solver,
    stats::{Gaussian, median},
};

const UNITS: [Unit; 4] = [
    Unit {
        name: "millimetres",
        metres: 0.001,
    },
    Unit {
        name: "centimetres",
        metres: 0.01,
    },
    Unit {
        name: "inches",
        metres: 0.0254,
    },
    Unit {
        name: "feet",
        metres: 0.3048,
    },
];
/// This many trials together cost as much as one full search.
const TRIALS_PER_SEARCH: usize = 16;
/// The suspects that are tried for each release.
const TRIED_NODES: usize = 3;
/// Of a squared standard normal.
const MEDIAN_CHI_SQUARED: f64 = 0.455;

/// The description amended one way, and the best layout under it.
#[derive(Clone)]
struct Trial {
    amendments: Amendments,
    graph: Graph,
    minimum: Minimum,
    /// What its amendments must have gained.
    price: f64,
}

impl Trial {
    /// How much better it fits than `other`. The factors' gain is counted in the sigmas that its own
    /// residuals show, which are wider with a fast tag or noisy radios.
    fn gain_over(&self, other: &Trial) -> f64 {
        let (graph, values) = (&self.graph, &self.minimum.values);
        let unknowns: usize = graph
            .vertices
            .iter()
            .map(|v| v.freedom() + usize::from(v.offset.is_some()))
            .sum();
        let freedom = (graph.factors.len() as f64 - unknowns as f64).max(1.0);
        let squares = graph
            .factors
            .iter()
            .map(|factor| factor.residual_sigmas(values).powi(2));
        let scale = median(squares).unwrap_or(0.0) / MEDIAN_CHI_SQUARED
            * (graph.factors.len() as f64 / freedom).min(4.0);
        // A keyframe's sigma is a guess, and a long enough walk may show it to be too wide.
        let least = if graph.vertices.len() > graph.still {
            (NARROWING_SPARE / freedom).clamp(0.25, 1.0)
        } else {
            1.0
        };
        let of_biases = other.bias_cost() - self.bias_cost();
        (other.minimum.cost - self.minimum.cost - of_biases) / scale.max(least)
            + of_biases / scale.max(1.0)
    }

    fn bias_cost(&self) -> f64 {
        let biases = self.graph.biases.iter().zip(&self.minimum.values.biases);
        biases.map(|(bias, &value)| bias.prior(value).cost).sum()
    }

    fn score(&self) -> f64 {
        self.minimum.cost + self.price
    }
}

struct Checks<'a> {
    inputs: &'a Inputs<'a>,
    recipe: &'a Recipe,
}

/// The amendments under which the ranges fit evidently better, if there are any.
pub(super) fn amend(inputs: &Inputs, recipe: &Recipe, fit: &Fit) -> Option<Amendments> {
    let checks = Checks { inputs, recipe };
    let (graph, minimum) = (fit.graph.clone(), fit.posterior.best.clone());
    let given = Trial {
        amendments: Amendments::default(),
        graph,
        minimum,
        price: 0.0,
    };
    let mut trials = if fit.posterior.is_solved {
        Vec::new()
    } else {
        checks.common_mistakes(&given)
    };
    trials.extend(checks.mistyped_nodes(&given));
    let best = trials
        .into_iter()
        .min_by(|a, b| a.score().total_cmp(&b.score()))?;
    (best.gain_over(&given) > best.price).then_some(best.amendments)
}

impl Checks<'_> {
    fn try_amendments(&self, amendments: Amendments, from: &Trial, price: f64) -> Trial {
        let recipe = Recipe {
            amendments,
            ..self.recipe.clone()
        };
        let (graph, _) = build(self.inputs, &recipe);
        let starts = [from.minimum.start(&from.graph)];
        let work = budget(&graph) / TRIALS_PER_SEARCH;
        let solver = Solver::new(&graph);
        let minimum = Search::run(&solver, &starts, work).best().clone();
        Trial {
            amendments: recipe.amendments,
            graph,
            minimum,
            price: from.price + price,
        }
    }

    /// Mistakes that spoil most links at once.
    fn common_mistakes(&self, given: &Trial) -> Vec<Trial> {
        let (graph, values, mut trials) = (&given.graph, &given.minimum.values, Vec::new());
        let mut off = graph.factors.iter().filter(|f| is_off(f, values));
        let is_widespread = 4 * off.clone().count() >= graph.factors.len();
        let is_tape_off = off.any(|factor| factor.kind == FactorKind::Tape);
        let short = graph.factors.iter().filter(|f| is_short(f, values));
        let has_short = 16 * short.count() > graph.factors.len();
        let has_lengths = graph.vertices.iter().filter(|v| v.is_anchor()).count() >= 2
            || !self.inputs.site.network.distances.is_empty();
        for unit in UNITS
            .into_iter()
            .filter(|_| has_lengths && (has_short || is_tape_off))
        {
            let amendments = Amendments {
                unit: Some(unit),
                ..Amendments::default()
            };
            trials.push(self.try_amendments(amendments, given, RELEASE_COST));
        }
        if is_widespread && graph.shared_delay().is_none() {
            let amendments = Amendments {
                ignores_delay: true,
                ..Amendments::default()
            };
            // The prior on a delay already makes an odd one dear.
            let trial = self.try_amendments(amendments, given, 0.25 * RELEASE_COST);
            trials.extend(
                (trial.minimum.values.biases[0].abs() > LEAST_DELAY_MISTAKE_M).then_some(trial),
            );
        }
        trials
    }

    /// Releases one node after another, for as long as each gains at least half its price. Two
    /// swapped anchors pay off only together.
    fn mistyped_nodes(&self, given: &Trial) -> Vec<Trial> {
        let mut chain: Vec<Trial> = Vec::new();
        while chain.len() < MOST_RELEASED {
            let last = chain.last().unwrap_or(given);
            let suspects = suspects(&last.graph, &last.minimum.values)
                .into_iter()
                .take(TRIED_NODES);
            let trials = suspects.filter_map(|vertex| self.release(last, vertex));
            let best = trials.min_by(|a, b| a.score().total_cmp(&b.score()));
            match best.filter(|trial| trial.gain_over(last) > 0.5 * (trial.price - last.price)) {
                Some(trial) => chain.push(trial),
                None => break,
            }
        }
        chain
    }

    fn release(&self, from: &Trial, vertex: usize) -> Option<Trial> {
        let mut amendments = from.amendments.clone();
        amendments.released.push(from.graph.vertices[vertex].node);
        let keyframes = from
            .graph
            .factors_of(vertex)
            .filter(|factor| factor.kind == FactorKind::Keyframe)
            .count();
        let trial = self.try_amendments(
            amendments,
            from,
            RELEASE_COST + RELEASE_COST_PER_KEYFRAME * keyframes as f64,
        );
        let stated = from.minimum.values.points[vertex];
        let has_moved = (trial.minimum.values.points[vertex] - stated).norm() > DISTINCT_M;
        (has_moved && (keyframes == 0 || self.is_no_obstacle(&trial, vertex, stated)))
            .then_some(trial)
    }

    /// Whether the keyframes' ranges to a released vertex cannot be put down to something in their
    /// way. Most must fit its new position. They must also read short of the stated one on a site
    /// with few other outliers, or else go on for longer than an obstacle stays.
    fn is_no_obstacle(&self, trial: &Trial, vertex: usize, stated: Point) -> bool {
        let (graph, values) = (&trial.graph, &trial.minimum.values);
        let mut as_stated = values.clone();
        as_stated.points[vertex] = stated;
        let clear = graph
            .factors_of(vertex)
            .filter(|factor| factor.residual_sigmas(values).abs() < OFF_SIGMAS);
        let short = clear
            .clone()
            .filter(|factor| factor.residual_m(&as_stated) < -LEAST_SHORT_M);
        let times_s = self.inputs.keyframes.iter().map(|keyframe| keyframe.time_s);
        let span_s = times_s.clone().fold(f64::MIN, f64::max) - times_s.fold(f64::MAX, f64::min);
        let off = graph.factors.iter().filter(|f| is_off(f, values));
        let is_clean = 20 * off.count() <= graph.factors.len();
        let degree = graph.degree(vertex);
        let gaps_m = clear.clone().map(|f| f.residual_m(&as_stated).abs());
        let is_far = median(gaps_m) > Some(LEAST_SHORT_M);
        degree >= LEAST_WITNESSES
            && is_far
            && 10 * clear.count() >= 7 * degree
            && ((4 * short.count() >= degree && is_clean) || span_s > LONGEST_BLOCKING_S)
    }
}

fn is_off(factor: &Factor, values: &Values) -> bool {
    factor.residual_sigmas(values).abs() > OFF_SIGMAS
}

/// How many sigmas the lasting biases of a vertex's keyframe factors add up to.
fn strain(graph: &Graph, values: &Values, vertex: usize) -> f64 {
    let Some(factor) = graph
        .factors_of(vertex)
        .find(|factor| factor.kind == FactorKind::Keyframe)
    else {
        return 0.0;
    };
    let mut sum = Gaussian::default();
    for term in &factor.terms {
        if let Bias::Lasting(sigma_m) = graph.biases[term.bias] {
            sum = sum.plus(
                Gaussian::new(values.biases[term.bias], sigma_m * sigma_m).scaled(term.coefficient),
            );
        }
    }
    sum.mean.abs() / sum.variance.sqrt().max(1e-9)
}

/// Vertices with a stated position or height that have a short link or most links off, worst first.
fn suspects(graph: &Graph, values: &Values) -> Vec<usize> {
    let mut suspects = Vec::new();
    for (number, vertex) in graph.vertices[..graph.still].iter().enumerate() {
        let own = graph.factors_of(number);
        let short = own.clone().filter(|f| is_short(f, values)).count();
        let off = own.filter(|f| is_off(f, values)).count();
        let is_walked = graph.neighbours(number).any(|other| other >= graph.still);
        let strain = strain(graph, values, number);
        let is_amiss = (off >= 2 && (2 + 2 * usize::from(is_walked)) * off > graph.degree(number))
            || strain > SUSPECT_STRAIN;
        if (vertex.is_anchor() && (short > 0 || is_amiss))
            || (graph.dimensions == 3 && vertex.has_height() && short >= 2)
        {
            suspects.push((2 * short + off + (2.0 * strain) as usize, number));
        }
    }
    suspects.sort_by_key(|&(badness, _)| std::cmp::Reverse(badness));
    suspects.into_iter().map(|(_, vertex)| vertex).collect()
}
