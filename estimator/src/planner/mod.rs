//! Predicts how well a layout would work before it is built, by linear covariance analysis.
//!
//! The model is the estimator's own, for clear links and stated heights:
//!
//! ```text
//! range = |a − b| + shared delay + (delay of a + delay of b)/2 + link bias + noise
//! ```
//!
//! The links between the boards give the joint covariance of their positions and delays. A tag's
//! fix inherits that as correlated error in its ranges. It is the fix of one round, so a tracker
//! that has followed the tag for a while does somewhat better.

mod advice;
mod fix;
mod floor;
mod survey;

use chronoloc_api::{Forecast, NextBoard, Plan, SelfSurvey};

use crate::{Error, model::Point};
use floor::Floor;
use survey::{BoardErrors, Survey};

/// Predicts a tag's error across the floor, whether the boards can survey themselves, and where one
/// more helps most.
///
/// ```
/// let mut plan = chronoloc_api::Plan::default();
/// for (id, x, y) in [("A", 0.0, 0.0), ("B", 10.0, 0.0), ("C", 10.0, 8.0), ("D", 0.0, 8.0)] {
///     plan.boards.insert(id.parse()?, vec![x, y, 2.5]);
/// }
/// let forecast = chronoloc_estimator::planner::forecast(&plan)?;
/// assert!(forecast.self_survey.possible && forecast.coverage.median_m < Some(0.2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// A value of the plan is out of range.
pub fn forecast(plan: &Plan) -> Result<Forecast, Error> {
    plan.validate()?;
    let height = |position: &[f64]| position.get(2).copied().unwrap_or(plan.tag_height_m);
    let boards = plan.boards.values();
    let points: Vec<Point> = boards
        .map(|at| Point::new(at[0], at[1], height(at)))
        .collect();
    let floor = Floor::of(plan, &points);
    let survey = Survey::of(plan, &points)?;

    let mut forecast = Forecast::default();
    forecast.grid = floor.grid(plan, &points, survey.errors_in_use(plan));
    forecast.coverage = floor::coverage(&forecast.grid);
    forecast.self_survey = self_survey(plan, &survey);
    if let Some(point) = floor.best_place(plan, &points, &survey.with_stated_positions) {
        let more = [&points[..], &[point]].concat();
        let grid = floor.grid(plan, &more, Survey::of(plan, &more)?.errors_in_use(plan));
        let mut next = NextBoard::default();
        (next.position, next.coverage) = (point.iter().copied().collect(), floor::coverage(&grid));
        forecast.next_board = Some(next);
    }
    forecast.advice = advice::sentences(plan, &forecast, &survey.doubtful);
    Ok(forecast)
}

fn self_survey(plan: &Plan, survey: &Survey) -> SelfSurvey {
    let sigmas = |errors: &BoardErrors| {
        let boards = plan.boards.keys().enumerate();
        boards
            .map(|(board, id)| (id.clone(), errors.position_sigma_m(board)))
            .collect()
    };
    let mut report = SelfSurvey::default();
    report.possible = survey.unaided.is_some();
    report.sigma_m = survey.unaided.as_ref().map(sigmas).unwrap_or_default();
    report
}
