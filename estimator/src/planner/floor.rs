//! The predicted error across the floor, and the search for the best place for one more board.

use chronoloc_api::{Coverage, ErrorGrid, Plan};

use super::{
    fix::{Fix, peers},
    survey::BoardErrors,
};
use crate::model::Point;

/// The least side of a floor that is taken from the boards. Policy: boards in a line still get one.
const LEAST_SIDE_M: f64 = 2.0;
/// The search tries this many steps along the longer side, and scores each on this many cells.
/// Policy: the score varies slowly with the place.
const SEARCH_STEPS: usize = 12;
const SCORED_CELLS: usize = 20;
/// In the score, a worse error or no position counts as this. Policy: coverage comes before precision.
const USELESS_M: f64 = 1.0;
/// A board that surveys itself needs this many others in reach. Physics: two leave its mirror image.
const SURVEY_LINKS: usize = 3;

/// A rectangle at the tags' height.
pub(super) struct Floor {
    low: Point,
    size_m: [f64; 2],
}

impl Floor {
    pub fn of(plan: &Plan, points: &[Point]) -> Self {
        let [low, high] = plan.area_m.unwrap_or_else(|| {
            let low = points.iter().fold(points[0], |low, point| low.inf(point));
            let high = points.iter().fold(points[0], |high, point| high.sup(point));
            let margin = (low - high).add_scalar(LEAST_SIDE_M).sup(&Point::zeros()) / 2.0;
            [low - margin, high + margin].map(|corner| [corner.x, corner.y])
        });
        Self {
            low: Point::new(low[0], low[1], plan.tag_height_m),
            size_m: [high[0] - low[0], high[1] - low[1]],
        }
    }

    /// The count and the size of nearly square cells, with `cells` along the longer side.
    fn divide(&self, cells: usize) -> ([usize; 2], [f64; 2]) {
        let longer_m = self.size_m[0].max(self.size_m[1]);
        let counts = self
            .size_m
            .map(|side_m| ((cells as f64 * side_m / longer_m).round() as usize).max(1));
        (
            counts,
            [0, 1].map(|axis| self.size_m[axis] / counts[axis] as f64),
        )
    }

    /// Row by row, the cells' middles or else their corners.
    fn places(&self, cells: usize, at_corners: bool) -> Vec<Vec<Point>> {
        let ([columns, rows], [width_m, depth_m]) = self.divide(cells);
        let (extra, offset) = if at_corners { (1, 0.0) } else { (0, 0.5) };
        let place = |column: usize, row: usize| {
            self.low
                + Point::new(
                    (column as f64 + offset) * width_m,
                    (row as f64 + offset) * depth_m,
                    0.0,
                )
        };
        (0..rows + extra)
            .map(|row| {
                (0..columns + extra)
                    .map(|column| place(column, row))
                    .collect()
            })
            .collect()
    }

    /// With no `errors` the boards themselves have no positions.
    pub fn grid(&self, plan: &Plan, points: &[Point], errors: Option<&BoardErrors>) -> ErrorGrid {
        let cell = |&place: &Point| sigma_m(plan, points, errors?, place);
        let mut grid = ErrorGrid::default();
        (grid.origin_m, grid.step_m) = ([self.low.x, self.low.y], self.divide(plan.cells).1);
        let rows = self.places(plan.cells, false);
        grid.sigma_m = rows
            .iter()
            .map(|row| row.iter().map(cell).collect())
            .collect();
        grid
    }

    /// The place that leaves the least mean square error. Of equals, the furthest from any board.
    pub fn best_place(&self, plan: &Plan, points: &[Point], errors: &BoardErrors) -> Option<Point> {
        let height_m = points.iter().map(|point| point.z).sum::<f64>() / points.len() as f64;
        let square = |points: &[Point], cell: Point| {
            sigma_m(plan, points, errors, cell)
                .map_or(USELESS_M, |m| m.min(USELESS_M))
                .powi(2)
        };
        let cells = self.places(SCORED_CELLS, false).concat();
        let before: Vec<f64> = cells.iter().map(|&cell| square(points, cell)).collect();
        let needed = if plan.surveyed {
            0
        } else {
            SURVEY_LINKS.min(points.len())
        };
        let mut best = None;
        for mut place in self.places(SEARCH_STEPS, true).concat() {
            place.z = height_m;
            if peers(plan, points, place).len() < needed {
                continue;
            }
            let more = [points, &[place]].concat();
            let reached = cells
                .iter()
                .zip(&before)
                .filter(|(cell, _)| (*cell - place).norm() <= plan.reach_m);
            let gain: f64 = reached
                .map(|(&cell, before)| before - square(&more, cell))
                .sum();
            let gap_m = points
                .iter()
                .map(|point| (point - place).norm())
                .fold(f64::MAX, f64::min);
            let is_of_use = gain > 0.0 || (points.len() < SURVEY_LINKS && gap_m <= plan.reach_m);
            if is_of_use && best.is_none_or(|(score, _)| (gain, gap_m) > score) {
                best = Some(((gain, gap_m), place));
            }
        }
        best.map(|(_, place)| place)
    }
}

fn sigma_m(plan: &Plan, points: &[Point], errors: &BoardErrors, place: Point) -> Option<f64> {
    Fix::new(plan, points, &peers(plan, points, place), errors).sigma_m(place)
}

pub(super) fn coverage(grid: &ErrorGrid) -> Coverage {
    let cells = grid.sigma_m.iter().flatten();
    let mut sigmas: Vec<f64> = cells.clone().flatten().copied().collect();
    sigmas.sort_by(f64::total_cmp);
    let mut coverage = Coverage::default();
    coverage.covered_share = sigmas.len() as f64 / cells.count() as f64;
    coverage.median_m = sigmas.get(sigmas.len() / 2).copied();
    coverage.p90_m = sigmas.get(sigmas.len() * 9 / 10).copied();
    coverage
}
