//! Fences, which are part of the description, and their events.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use chronoloc_api::{Fence, FenceEvent, NodeId};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    App, AppState, Problem, body,
    params::{Existing, Id, Name, Paging, Query},
};
use crate::live::Site;

/// A network's fences.
#[derive(Serialize, ToSchema)]
pub struct FenceList {
    /// In order of name.
    fences: Vec<FenceStatus>,
    /// The id of the newest event that `inside` includes, or 0. The stream takes it as `events_after`.
    last_event: u64,
}

/// A fence, and who is in it.
#[derive(Serialize, ToSchema)]
struct FenceStatus {
    /// The fence's name.
    id: String,
    fence: Fence,
    /// The nodes and bodies that have entered and not left.
    inside: Vec<NodeId>,
}

/// One page of fence events.
#[derive(Serialize, ToSchema)]
pub struct FenceEventPage {
    events: Vec<FenceEvent>,
    /// Gives the next page as `cursor`; null on the last.
    next_cursor: Option<String>,
}

/// List the fences, and who is inside each
#[utoipa::path(get, path = "/v1/networks/{name}/fences", tag = "fences", params(Name),
    responses((status = 200, description = "Every fence.", body = FenceList)))]
pub async fn list_fences(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<Json<FenceList>, Problem> {
    site.caught_up().await;
    let state = app.hub.store.fence_state(site.id).await?;
    let description = site.stored().description;
    let fences = description.fences.iter().map(|(id, fence)| {
        let inside = state.inside.iter().filter(|(name, _)| name == id);
        FenceStatus {
            id: id.clone(),
            fence: fence.clone(),
            inside: inside.map(|(_, provider)| provider.clone()).collect(),
        }
    });
    Ok(Json(FenceList {
        fences: fences.collect(),
        last_event: state.last_event,
    }))
}

/// Add a fence to the description, or replace one
///
/// It applies from the next round on, and the live estimate goes on undisturbed.
#[utoipa::path(put, path = "/v1/networks/{name}/fences/{id}", tag = "fences",
    params(Name, ("id" = String, Path, description = "The fence's name.", min_length = 1, max_length = 64)),
    request_body(content = Fence, example = json!({"center": [2, 3], "radius_m": 1.5})),
    responses(
        (status = 200, description = "The fence was replaced.", body = Fence),
        (status = 201, description = "The fence was added.", body = Fence)))]
pub async fn put_fence(
    State(app): AppState,
    Existing(site): Existing,
    Id(id): Id,
    request: Request,
) -> Result<(StatusCode, Json<Fence>), Problem> {
    let fence: Fence = body::read_json(&app, request).await?;
    let status = match set(&app, site, id, Some(fence.clone())).await? {
        Some(_) => StatusCode::OK,
        None => StatusCode::CREATED,
    };
    Ok((status, Json(fence)))
}

/// Delete a fence
///
/// Whoever is inside gets an exit whose `cause` is `removed`. Its events stay.
#[utoipa::path(delete, path = "/v1/networks/{name}/fences/{id}", tag = "fences",
    params(Name, ("id" = String, Path, description = "The fence's name.", min_length = 1, max_length = 64)),
    responses((status = 204, description = "It is deleted.")))]
pub async fn delete_fence(
    State(app): AppState,
    Existing(site): Existing,
    Id(id): Id,
) -> Result<StatusCode, Problem> {
    let missing = Problem::not_found(format!("there is no fence {id:?}"));
    set(&app, site, id, None).await?.ok_or(missing)?;
    Ok(StatusCode::NO_CONTENT)
}

/// Sets or removes the fence `id`, and gives what it was before.
async fn set(
    app: &App,
    site: Arc<Site>,
    id: String,
    fence: Option<Fence>,
) -> Result<Option<Fence>, Problem> {
    let hub = app.hub.clone();
    app.complete(async move {
        hub.amend(&site, |network| match &fence {
            Some(fence) => network.fences.insert(id.clone(), fence.clone()),
            None => network.fences.remove(&id),
        })
        .await
    })
    .await
}

/// List entries and exits
///
/// With `fence`, `nodes` or `node`, a page may hold fewer events than `limit`, or none, and still
/// have a `next_cursor`.
#[utoipa::path(get, path = "/v1/networks/{name}/fence-events", tag = "fences",
    params(Name, Paging,
        ("fence" = Option<String>, Query, description = "Only this fence's."),
        ("nodes" = Option<String>, Query, description = "Only these nodes and bodies, separated by commas."),
        ("node" = Option<Vec<String>>, Query, description = "The same, one id at a time, for ids that hold a comma.")),
    responses((status = 200, description = "One page.", body = FenceEventPage)))]
pub async fn list_fence_events(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
) -> Result<Json<FenceEventPage>, Problem> {
    let selection = Paging::take(&mut query)?.selection();
    let fence: Option<String> = query.take("fence")?;
    let nodes = query.take_nodes()?;
    query.finish()?;
    site.caught_up().await;
    let page = app.hub.store.fence_events(site.id, &selection).await?;
    let events = page
        .items
        .into_iter()
        .filter(|event| fence.as_ref().is_none_or(|name| *name == event.fence_id))
        .filter(|event| nodes.is_empty() || nodes.contains(&event.provider_id));
    Ok(Json(FenceEventPage {
        events: events.collect(),
        next_cursor: page.next.map(|cursor| cursor.to_string()),
    }))
}
