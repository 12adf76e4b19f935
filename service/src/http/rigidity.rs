//! Whether a heard or planned graph can be solved.

use axum::{
    Json,
    extract::{Request, State},
};
use chronoloc_api::{Rigidity, RigidityRequest, read_links_with_notes};
use chronoloc_estimator::rigidity::{analyse, heard_graph};
use tokio::task::spawn_blocking;

use super::{
    AppState, Problem,
    body::{self, Body},
    params::{Existing, Name},
};

/// A graph whose request is no larger takes milliseconds, and needs no place among the batch jobs.
const QUICK_BYTES: usize = 2048;

/// Get the rigidity of the links heard lately
///
/// It is the `rigidity` of the latest estimate.
#[utoipa::path(get, path = "/v1/networks/{name}/rigidity", tag = "rigidity", params(Name),
    responses((status = 200, description = "The report.", body = Rigidity)))]
pub async fn get_rigidity(Existing(site): Existing) -> Result<Json<Rigidity>, Problem> {
    if let Some(latest) = site.caught_up().await {
        return Ok(Json(latest.estimate.rigidity.clone()));
    }
    let unheard = move || analyse(&heard_graph(&site.stored().description, &[]));
    spawn_blocking(unheard)
        .await?
        .map(Json)
        .map_err(Problem::internal)
}

/// Analyse a planned graph
///
/// The body may also be a list of links as `text/csv`. Nothing is stored, so a read token will do.
#[utoipa::path(post, path = "/v1/rigidity", tag = "rigidity",
    request_body(content = RigidityRequest,
        example = json!({"dimensions": 2, "links": [["A", "B"], ["B", "C"], ["C", "A"]]})),
    responses((status = 200, description = "The report.", body = Rigidity)))]
pub async fn analyse_rigidity(
    State(app): AppState,
    request: Request,
) -> Result<Json<Rigidity>, Problem> {
    let mut body = Body::document(&app, request).await?;
    let is_quick = body.bytes.len() <= QUICK_BYTES;
    let (graph, notes): (RigidityRequest, _) = match body.media_type.as_str() {
        "application/json" => (body.parse(body::json).await?, Vec::new()),
        "text/csv" | "" => {
            body.parse(|bytes| read_links_with_notes(bytes).map_err(Problem::invalid))
                .await?
        }
        _ => return Err(body.unsupported("application/json or text/csv")),
    };
    let work = move || analyse(&graph);
    let report = if is_quick {
        spawn_blocking(work).await?
    } else {
        app.jobs.run(work).await?
    };
    let mut report = report.map_err(Problem::invalid)?;
    report.advice.extend(notes);
    Ok(Json(report))
}
