//! The health of the bridges that feed a network.

use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use chronoloc_api::BridgeHealth;
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    AppState, Problem,
    body::{self, Body},
    params::{Existing, Id, Name},
};
use crate::{limits, live::Bridge};

/// Reports stay in memory, so they are kept small.
const REPORT_BYTES: usize = 256 << 10;

/// The bridges that have reported since the service started.
#[derive(Serialize, ToSchema)]
pub struct BridgeList {
    /// In order of id.
    bridges: Vec<Bridge>,
}

/// List a network's bridges and their health
#[utoipa::path(get, path = "/v1/networks/{name}/bridges", tag = "bridges", params(Name),
    responses((status = 200, description = "Each bridge's last report.", body = BridgeList)))]
pub async fn list_bridges(Existing(site): Existing) -> Json<BridgeList> {
    Json(BridgeList {
        bridges: site.bridges.list(),
    })
}

/// Report a bridge's health
///
/// It creates the network if that is new, so that a bridge that hears nothing can be seen.
#[utoipa::path(put, path = "/v1/networks/{name}/bridges/{id}", tag = "bridges",
    params(Name, ("id" = String, Path, description = "The bridge's name.", min_length = 1,
        max_length = 64, pattern = "^[^\\x00-\\x1f\\x7f-\\x9f]+$")),
    request_body = BridgeHealth,
    responses((status = 204, description = "The report is noted.")))]
pub async fn put_bridge(
    State(app): AppState,
    Name { name }: Name,
    Id(id): Id,
    request: Request,
) -> Result<StatusCode, Problem> {
    let mut body = Body::read(&app, request, REPORT_BYTES).await?;
    let health = body.parse(body::json).await?;
    let hub = app.hub.clone();
    let site = app
        .complete(async move { hub.site_or_new(&name).await })
        .await?;
    if site.bridges.report(id, health) {
        return Ok(StatusCode::NO_CONTENT);
    }
    let detail = format!("the network has its limit of {} bridges", limits::BRIDGES);
    Err(Problem::new(StatusCode::CONFLICT, detail).limit("bridges"))
}
