//! Changes to a network as a whole: its name, and its axes.

use axum::{
    extract::{Request, State},
    http::StatusCode,
};
use serde::Deserialize;
use utoipa::ToSchema;

use super::{
    AppState, Problem, body,
    params::{Existing, Name, check_name},
};
use crate::live::Turn;

/// A network's new name.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Renaming {
    /// No other network may have it.
    #[schema(min_length = 1, max_length = 64)]
    name: String,
}

/// Rename a network
///
/// Everything stored goes with it. Its streams end, and a bridge that still sends to the old name
/// creates a new network.
#[utoipa::path(post, path = "/v1/networks/{name}/rename", tag = "networks", params(Name),
    request_body(content = Renaming, example = json!({"name": "hall"})),
    responses(
        (status = 204, description = "It has the new name."),
        (status = 409, description = "Another network has that name.", body = Problem, content_type = "application/problem+json")))]
pub async fn rename_network(
    State(app): AppState,
    Existing(site): Existing,
    request: Request,
) -> Result<StatusCode, Problem> {
    let Renaming { name } = body::read_json(&app, request).await?;
    check_name("name", &name).map_err(Problem::invalid)?;
    let taken = Problem::new(
        StatusCode::CONFLICT,
        format!("there is a network {name:?} already"),
    );
    let hub = app.hub.clone();
    let is_renamed = app
        .complete(async move { hub.rename(&site, &name).await })
        .await?;
    is_renamed.then_some(StatusCode::NO_CONTENT).ok_or(taken)
}

/// How the map is to move about its origin.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct AxesChange {
    /// Whether x changes its sign. This comes before the turn.
    mirror: bool,
    /// Anticlockwise, seen from above.
    turn_deg: f64,
}

/// Turn or mirror the map
///
/// Stated positions and fences move with it, and where the axes are a choice, the choice changes.
/// Estimates and tracks that are stored already keep the old axes, and the floor plan stays put.
#[utoipa::path(post, path = "/v1/networks/{name}/axes", tag = "networks", params(Name),
    request_body(content = AxesChange, example = json!({"turn_deg": 90})),
    responses((status = 204, description = "The next estimates are in the new axes.")))]
pub async fn change_axes(
    State(app): AppState,
    Existing(site): Existing,
    request: Request,
) -> Result<StatusCode, Problem> {
    let change: AxesChange = body::read_json(&app, request).await?;
    if site.stored().description.geo.is_some() {
        return Err(Problem::invalid(
            "the description ties these axes to the Earth; take `geo` out of it first",
        ));
    }
    let (hub, turn) = (app.hub.clone(), Turn::new(change.mirror, change.turn_deg));
    app.complete(async move { hub.turn_axes(&site, turn).await })
        .await?;
    Ok(StatusCode::NO_CONTENT)
}
