//! The tracks that stored rounds would have given live.

use axum::{
    Json,
    extract::State,
    http::header,
    response::{IntoResponse, Response},
};
use chronoloc_api::TrackPoint;
use chronoloc_estimator::Tracker;
use jiff::Timestamp;
use serde::Serialize;
use tokio::runtime::Handle;
use utoipa::ToSchema;

use super::{
    App, AppState, Problem,
    batch::load_rounds,
    export::{CSV, tracks_csv},
    params::{Existing, Name, Query},
};
use crate::live::Site;

/// The answer is not paged, and this many points are about 50 MB of it.
const MOST_POINTS: usize = 300_000;

/// Whole tracks.
#[derive(Serialize, ToSchema)]
struct Replay {
    /// In the order of the stored rounds, as on a page of tracks.
    points: Vec<TrackPoint>,
}

/// Replay stored rounds through the live estimator
///
/// Each point comes from its round and earlier ones only. An uploaded recording was never live, so
/// this is how to see what a robot would have got. It is a batch job, and stores nothing.
#[utoipa::path(get, path = "/v1/networks/{name}/tracks/replay", tag = "estimates",
    params(Name,
        ("from" = Option<String>, Query, format = DateTime, description = "The earliest round time to include."),
        ("to" = Option<String>, Query, format = DateTime, description = "The latest round time to include."),
        ("format" = Option<String>, Query, description = "`json` by default.", pattern = "^(json|csv)$")),
    responses(
        (status = 200, description = "The points.", content((Replay = "application/json"), (String = "text/csv"))),
        (status = 422, description = "The span holds no rounds, or too many.", body = Problem, content_type = "application/problem+json")))]
pub async fn replay_tracks(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
) -> Result<Response, Problem> {
    let span = [query.take_time("from")?, query.take_time("to")?];
    let is_csv = query.take_word("format", &[("json", false), ("csv", true)])?;
    query.finish()?;
    let (runtime, worker) = (Handle::current(), app.clone());
    let work = move || {
        let points = replay(&worker, &site, &runtime, span)?;
        match is_csv {
            Some(true) => {
                Ok(([(header::CONTENT_TYPE, CSV)], tracks_csv(&points, true)?).into_response())
            }
            _ => Ok(Json(Replay { points }).into_response()),
        }
    };
    app.jobs.run(work).await?
}

fn replay(
    app: &App,
    site: &Site,
    runtime: &Handle,
    span: [Option<Timestamp>; 2],
) -> Result<Vec<TrackPoint>, Problem> {
    let stored = site.stored();
    let (rounds, _) = load_rounds(app, site, runtime, span, stored.version.last_round)?;
    let mut tracker = Tracker::new(&stored.description).map_err(Problem::invalid)?;
    if let Some(axes) = site.axes() {
        tracker.keep_frame(&axes.estimate);
    }
    let mut points = Vec::new();
    for round in &rounds {
        tracker.push(round).map_err(Problem::invalid)?;
        points.extend(tracker.estimate().track_points());
        if points.len() > MOST_POINTS {
            let detail =
                format!("a replay is limited to {MOST_POINTS} points; narrow `from` and `to`");
            return Err(Problem::invalid(detail).limit("replay_points"));
        }
    }
    Ok(points)
}
