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

/// The bridges that have reported, and were not deleted since.
#[derive(Serialize, ToSchema)]
pub struct BridgeList {
    /// In order of id.
    bridges: Vec<Bridge>,
}

/// List a network's bridges and their health
#[utoipa::path(get, path = "/v1/networks/{name}/bridges", tag = "bridges", params(Name),
    responses((status = 200, description = "Each bridge's last report.", body = BridgeList)))]
pub async fn list_bridges(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<Json<BridgeList>, Problem> {
    let bridges = app.hub.bridges(&[site]).await?.remove(0);
    Ok(Json(BridgeList { bridges }))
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
    let mut body = Body::read(&app, request, limits::REPORT_BYTES).await?;
    let health = body.parse(body::json).await?;
    let hub = app.hub.clone();
    let note = async move {
        hub.note_bridge(&hub.site_or_new(&name).await?, id, health)
            .await
    };
    app.complete(note).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Forget a bridge that was taken out of use
///
/// Until then it is listed as offline, also after a restart. It comes back with its next report.
#[utoipa::path(delete, path = "/v1/networks/{name}/bridges/{id}", tag = "bridges",
    params(Name, ("id" = String, Path, description = "The bridge's name.", min_length = 1, max_length = 64)),
    responses((status = 204, description = "It is forgotten.")))]
pub async fn delete_bridge(
    State(app): AppState,
    Existing(site): Existing,
    Id(id): Id,
) -> Result<StatusCode, Problem> {
    match app.hub.forget_bridge(&site, &id).await? {
        true => Ok(StatusCode::NO_CONTENT),
        false => Err(Problem::not_found(format!("there is no bridge {id:?}"))),
    }
}
