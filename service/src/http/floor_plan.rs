//! A network's floor plan: a picture, and where it lies on the map.

use axum::{
    Json,
    extract::{Request, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use imagesize::ImageType;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    AppState, Problem,
    body::{self, Body},
    params::{Existing, Name},
};

const PICTURE_BYTES: usize = 8 << 20;
/// A browser needs four bytes for each, and a phone has little to spare.
const PICTURE_PIXELS: usize = 50_000_000;
/// As for positions in a description.
const MOST_LENGTH_M: f64 = 1e8;

/// Where the picture lies. It is scaled, mirrored, turned about its bottom left corner, and shifted.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Placement {
    /// From 0.00001 to 1000.
    metres_per_pixel: f64,
    /// The x and y of the picture's bottom left corner.
    origin_m: [f64; 2],
    /// Anticlockwise.
    turn_deg: f64,
    /// Whether left and right are swapped.
    mirrored: bool,
    /// False while the scale is only a guess.
    scaled: bool,
}

impl Default for Placement {
    fn default() -> Self {
        Self {
            metres_per_pixel: 0.02,
            origin_m: [0.0; 2],
            turn_deg: 0.0,
            mirrored: false,
            scaled: false,
        }
    }
}

fn no_plan() -> Problem {
    Problem::not_found("this network has no floor plan; PUT a picture to floor-plan/image")
}

fn media_type(picture: &[u8]) -> Option<&'static str> {
    match imagesize::image_type(picture) {
        Ok(ImageType::Png) => Some("image/png"),
        Ok(ImageType::Jpeg) => Some("image/jpeg"),
        _ => None,
    }
}

/// Store the picture of a floor plan
///
/// A PNG or JPEG of at most 8 MiB and 50 million pixels. It replaces any earlier one, whose
/// placement stays.
#[utoipa::path(put, path = "/v1/networks/{name}/floor-plan/image", tag = "floor plans", params(Name),
    request_body(content((String = "image/png"), (String = "image/jpeg"))),
    responses((status = 204, description = "It is stored.")))]
pub async fn put_picture(
    State(app): AppState,
    Existing(site): Existing,
    request: Request,
) -> Result<StatusCode, Problem> {
    let body = Body::read(&app, request, PICTURE_BYTES.min(app.limits.body_bytes)).await;
    let body = body.map_err(|problem| problem.advising("body", "save the picture smaller"))?;
    let size = media_type(&body.bytes).and_then(|_| imagesize::blob_size(&body.bytes).ok());
    let size = size.ok_or_else(|| Problem::invalid("the picture must be a PNG or a JPEG"))?;
    if !(1..=PICTURE_PIXELS).contains(&size.width.saturating_mul(size.height)) {
        let detail = format!(
            "the picture is {} by {} pixels, and the limit is {PICTURE_PIXELS} in all",
            size.width, size.height
        );
        return Err(Problem::invalid(detail).limit("pixels"));
    }
    app.hub.store.save_picture(site.id, body.bytes).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Get the picture of the floor plan
#[utoipa::path(get, path = "/v1/networks/{name}/floor-plan/image", tag = "floor plans", params(Name),
    responses((status = 200, description = "The file as it was stored.", content((String = "image/png"), (String = "image/jpeg")))))]
pub async fn get_picture(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<Response, Problem> {
    let picture = app.hub.store.picture(site.id).await?.ok_or_else(no_plan)?;
    let media_type = media_type(&picture).unwrap_or("application/octet-stream");
    Ok(([(header::CONTENT_TYPE, media_type)], picture).into_response())
}

/// Get where the floor plan lies on the map
#[utoipa::path(get, path = "/v1/networks/{name}/floor-plan", tag = "floor plans", params(Name),
    responses((status = 200, description = "The placement.", body = Placement)))]
pub async fn get_placement(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<Json<Placement>, Problem> {
    let json = app
        .hub
        .store
        .placement(site.id)
        .await?
        .ok_or_else(no_plan)?;
    serde_json::from_str(&json)
        .map(Json)
        .map_err(Problem::internal)
}

/// Set where the floor plan lies on the map
#[utoipa::path(put, path = "/v1/networks/{name}/floor-plan", tag = "floor plans", params(Name),
    request_body(content = Placement, example = json!({"metres_per_pixel": 0.02, "scaled": true})),
    responses((status = 200, description = "The placement.", body = Placement)))]
pub async fn put_placement(
    State(app): AppState,
    Existing(site): Existing,
    request: Request,
) -> Result<Json<Placement>, Problem> {
    let placement: Placement = body::read_json(&app, request).await?;
    if !(1e-5..=1e3).contains(&placement.metres_per_pixel) {
        return Err(Problem::invalid(
            "metres_per_pixel: must be from 0.00001 to 1000",
        ));
    }
    if placement.origin_m.iter().any(|m| m.abs() > MOST_LENGTH_M) {
        return Err(Problem::invalid(format!(
            "origin_m: must be within {MOST_LENGTH_M} m"
        )));
    }
    let json = serde_json::to_string(&placement).map_err(Problem::internal)?;
    let has_picture = app.hub.store.save_placement(site.id, &json).await?;
    has_picture.then_some(Json(placement)).ok_or_else(no_plan)
}

/// Delete the floor plan
#[utoipa::path(delete, path = "/v1/networks/{name}/floor-plan", tag = "floor plans", params(Name),
    responses((status = 204, description = "It is deleted.")))]
pub async fn delete_floor_plan(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<StatusCode, Problem> {
    let was_there = app.hub.store.delete_floor_plan(site.id).await?;
    was_there
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(no_plan)
}
