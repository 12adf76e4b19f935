//! Weighs the minima against each other, into one position, covariance and rival for each node.

use nalgebra::Matrix3;

use super::{
    covariance::{Curvature, Spread},
    frame::{Gauge, Motion},
    loss::Stage,
    misfit::{explains_all, misfit},
    problem::{Guess, Point, Row, Source},
    refine::Refiner,
    search::Minimum,
    survey::is_short,
};

/// A minimum with less than this share of the best one's weight is left out.
const NEGLIGIBLE: f64 = 0.02;
/// A rival is distinct beyond this distance, and this many sigmas.
const DISTINCT_M: f64 = 0.3;
const DISTINCT_SIGMAS: f64 = 4.0;
/// Where clear links explain everything, the site is evidently one where few are blocked. Each
/// link that a rival needs blocked then costs it this much more.
const CLEAR_SITE_COST: f64 = 2.0;

pub(super) struct Posterior {
    pub best: Minimum,
    pub points: Vec<Point>,
    pub spread: Spread,
    /// The covariances about the best minimum alone.
    pub basins: Vec<Matrix3<f64>>,
    pub rivals: Vec<Option<Point>>,
}

impl Posterior {
    pub fn apply(&mut self, motion: Motion) {
        let points = self
            .points
            .iter_mut()
            .chain(self.rivals.iter_mut().flatten());
        points.for_each(|point| *point = motion.apply(*point));
        self.spread
            .points
            .iter_mut()
            .for_each(|c| *c = motion.turn * *c * motion.turn.transpose());
    }
}

/// `minima` has the cheapest first. Of those that weigh about alike, the nearest to `earlier` leads.
pub(super) fn weigh(
    refiner: &Refiner,
    gauge: &Gauge,
    minima: Vec<Minimum>,
    earlier: &[Option<Point>],
) -> Option<Posterior> {
    let problem = refiner.problem;
    let blocked = |guess: &Guess| -> f64 {
        problem
            .rows
            .iter()
            .map(|row| row.loss.at(row.residual_m(guess), Stage::FINAL).blocked)
            .sum()
    };
    let clear_site = explains_all(refiner, gauge, &minima.first()?.guess);
    let mut weighed: Vec<(f64, Minimum, Curvature)> = minima
        .into_iter()
        .filter_map(|minimum| {
            let curvature = Curvature::at(refiner, gauge, &minimum.guess)?;
            let extra_cost = if clear_site {
                CLEAR_SITE_COST * blocked(&minimum.guess)
            } else {
                0.0
            };
            Some((
                curvature.ln_volume - minimum.cost - extra_cost,
                minimum,
                curvature,
            ))
        })
        .collect();
    weighed.sort_by(|a, b| b.0.total_cmp(&a.0));
    let top = weighed.first()?.0;
    weighed.retain(|entry| entry.0 > top + NEGLIGIBLE.ln());
    // Where nothing earlier decides, the wider leads: a fold puts nodes near to others that do not
    // hear them.
    let margin = if earlier.iter().all(Option::is_none) {
        0.3
    } else {
        1.0
    };
    let alike = weighed.iter().take_while(|entry| entry.0 > top - margin);
    let points = alike.map(|entry| &entry.1.guess.points[..problem.nodes]);
    let scores =
        points.map(|points| distance_from(gauge, points, earlier) - 2e-3 * scatter(points));
    let lead = scores.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))?.0;
    weighed.swap(0, lead);

    let best = weighed[0].1.clone();
    let mut spread = weighed[0].2.spread();
    if !clear_site {
        let is_clear = |row: &Row| {
            row.loss
                .at(row.residual_m(&best.guess), Stage::FINAL)
                .blocked
                < 0.5
        };
        let (chi_squared, freedom) = misfit(refiner, gauge, &best.guess, is_clear);
        let factor = ((chi_squared + 2.0) / (freedom + 2.0)).max(1.0);
        spread
            .points
            .iter_mut()
            .for_each(|covariance| *covariance *= factor);
    }
    let total: f64 = weighed.iter().map(|entry| (entry.0 - top).exp()).sum();
    let own = spread.points.clone();
    // A link cannot be shorter than the distance, so one of its ends is off by about that much.
    for row in problem
        .rows
        .iter()
        .filter(|row| matches!(row.source, Source::Link(_)) && is_short(row, &best.guess))
    {
        let span = best.guess.points[row.ends[0]] - best.guess.points[row.ends[1]];
        let error = span.try_normalize(1e-9).unwrap_or_default()
            * row.residual_m(&best.guess).max(-span.norm());
        for end in row
            .ends
            .into_iter()
            .filter(|&end| !problem.vertices[end].is_anchor())
        {
            spread.points[end] += 0.25 * error * error.transpose();
        }
    }
    let mut rivals = vec![None; own.len()];
    for (ln_weight, minimum, _) in &weighed[1..] {
        let share = (ln_weight - top).exp() / total;
        let pairs: Vec<(Point, Point)> = minimum.guess.points[..problem.nodes]
            .iter()
            .copied()
            .zip(best.guess.points.iter().copied())
            .collect();
        let motion = gauge.fit_most(&pairs);
        for (vertex, &(point, leading)) in pairs.iter().enumerate() {
            let gap = motion.apply(point) - leading;
            spread.points[vertex] += share * gap * gap.transpose();
            if is_distinct(gap, &own[vertex]) {
                rivals[vertex].get_or_insert(leading + gap);
            }
        }
        for ((variance, value), leading) in spread
            .extras
            .iter_mut()
            .zip(&minimum.guess.extras)
            .zip(&best.guess.extras)
        {
            *variance += share * (value - leading).powi(2);
        }
    }
    Some(Posterior {
        points: best.guess.points[..problem.nodes].to_vec(),
        best,
        spread,
        basins: own,
        rivals,
    })
}

pub(crate) fn is_distinct(gap: Point, covariance: &Matrix3<f64>) -> bool {
    // The variance along the gap, times the gap's length squared.
    let along = gap.dot(&(covariance * gap));
    gap.norm() > DISTINCT_M && gap.norm_squared().powi(2) > DISTINCT_SIGMAS.powi(2) * along
}

/// The sum of squared distances from the centre.
pub(super) fn scatter(points: &[Point]) -> f64 {
    let centre = points.iter().sum::<Point>() / points.len() as f64;
    points
        .iter()
        .map(|point| (point - centre).norm_squared())
        .sum()
}

fn distance_from(gauge: &Gauge, points: &[Point], earlier: &[Option<Point>]) -> f64 {
    let pairs: Vec<(Point, Point)> = points
        .iter()
        .zip(earlier)
        .filter_map(|(&now, &then)| Some((now, then?)))
        .collect();
    if pairs.is_empty() {
        return 0.0;
    }
    let motion = gauge.fit_most(&pairs);
    pairs
        .iter()
        .map(|&(now, then)| (motion.apply(now) - then).norm())
        .sum()
}
