//! The planner.

use axum::{
    Json,
    extract::{Request, State},
};
use chronoloc_api::{Forecast, Plan};
use chronoloc_estimator::planner::forecast;

use super::{AppState, Problem, body};

/// Predict how well a planned layout would work
///
/// It gives a tag's error across the floor, whether the boards can survey themselves, and where one
/// more helps most. Nothing is stored, so a read token will do.
#[utoipa::path(post, path = "/v1/plans", tag = "planner",
    request_body(content = Plan, example = json!({"cells": 8,
        "boards": {"A": [0, 0, 2.5], "B": [12, 0, 2.5], "C": [12, 8, 2.5], "D": [0, 8, 2.5]}})),
    responses((status = 200, description = "The prediction.", body = Forecast)))]
pub async fn forecast_plan(
    State(app): AppState,
    request: Request,
) -> Result<Json<Forecast>, Problem> {
    let plan: Plan = body::read_json(&app, request).await?;
    let forecast = app.jobs.run(move || forecast(&plan)).await?;
    forecast.map(Json).map_err(Problem::invalid)
}
