//! The latest estimate, and the history.

use std::sync::Arc;

use axum::{
    Json,
    extract::State,
    response::{IntoResponse, Response},
};
use chronoloc_api::Estimate;
use serde::Serialize;
use tokio::task::spawn_blocking;
use utoipa::ToSchema;

use super::{
    AppState, Problem,
    params::{Existing, Name, Paging, Query},
    raw_json,
};
use crate::{
    live::{Published, Site},
    omlox::Location,
    store::Kind,
};

/// One page of the history.
#[derive(ToSchema)]
#[expect(
    dead_code,
    reason = "it describes a page that is joined from stored JSON"
)]
struct EstimatePage {
    estimates: Vec<Estimate>,
    /// Gives the next page as `cursor`; null on the last.
    next_cursor: Option<String>,
}

/// The nodes that have a position.
#[derive(Serialize, ToSchema)]
struct LocationList<'a> {
    locations: Vec<Location<'a>>,
}

pub async fn latest(site: &Site) -> Result<Arc<Published>, Problem> {
    let missing = || {
        Problem::not_found(format!(
            "network {:?} has no estimate yet; send it rounds",
            site.name
        ))
    };
    site.caught_up().await.ok_or_else(missing)
}

/// Get the newest estimate
///
/// It waits up to 5 s for the estimate to include the rounds and the description stored before
/// this request.
#[utoipa::path(get, path = "/v1/networks/{name}/estimates/latest", tag = "estimates", params(Name),
    responses((status = 200, description = "The estimate.", body = Estimate)))]
pub async fn get_latest_estimate(Existing(site): Existing) -> Result<Response, Problem> {
    Ok(raw_json(latest(&site).await?.json()))
}

/// Get the newest positions as omlox-style Location objects
#[utoipa::path(get, path = "/v1/networks/{name}/locations", tag = "estimates", params(Name),
    responses((status = 200, description = "The nodes that have a position.", body = LocationList)))]
pub async fn list_locations(Existing(site): Existing) -> Result<Response, Problem> {
    let estimate = &latest(&site).await?.estimate;
    let locations = estimate
        .nodes
        .iter()
        .filter_map(|node| Location::of(&site.name, estimate, node));
    Ok(Json(LocationList {
        locations: locations.collect(),
    })
    .into_response())
}

/// List stored estimates
///
/// The history holds every batch estimate, and by default one live estimate a second.
#[utoipa::path(get, path = "/v1/networks/{name}/estimates", tag = "estimates",
    params(Name, Paging,
        ("kind" = Option<String>, Query, description = "Only this kind.", pattern = "^(live|batch)$")),
    responses((status = 200, description = "One page.", body = EstimatePage)))]
pub async fn list_estimates(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
) -> Result<Response, Problem> {
    let selection = Paging::take(&mut query)?.selection();
    let kind = query.take_word("kind", &[("live", Kind::Live), ("batch", Kind::Batch)])?;
    query.finish()?;
    let page = app.hub.store.estimates(site.id, kind, &selection).await?;
    spawn_blocking(move || {
        let items: Result<Vec<_>, _> = page.items.iter().map(|item| item.json()).collect();
        let next = serde_json::json!(page.next.map(|cursor| cursor.to_string()));
        let end = format!(r#"],"next_cursor":{next}}}"#);
        Ok(raw_json(
            [
                br#"{"estimates":["#,
                &items?.join(&b',')[..],
                end.as_bytes(),
            ]
            .concat(),
        ))
    })
    .await?
}
