//! The routes that monitoring reads.

use axum::{Json, extract::State, http::header, response::IntoResponse};
use serde::Serialize;
use utoipa::ToSchema;

use super::{AppState, Problem};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// A service that is up.
#[derive(Serialize, ToSchema)]
pub struct Health {
    /// Always `ok`.
    status: &'static str,
    /// The service's release.
    version: &'static str,
    /// Whether `/v1` and `/metrics` need a token.
    token_required: bool,
}

/// Check that the service is up
///
/// It answers 200 when it can read its database. No token is needed.
#[utoipa::path(get, path = "/healthz", tag = "monitoring",
    responses((status = 200, description = "The service is up.", body = Health)))]
pub async fn get_health(State(app): AppState) -> Result<Json<Health>, Problem> {
    app.hub.store.ping().await?;
    Ok(Json(Health {
        status: "ok",
        version: env!("CARGO_PKG_VERSION"),
        token_required: app.access.needs_token(),
    }))
}

/// Get the Prometheus metrics
#[utoipa::path(get, path = "/metrics", tag = "monitoring", responses((status = 200,
    description = "Every metric.", body = String, content_type = "application/openmetrics-text")))]
pub async fn get_metrics(State(app): AppState) -> Result<impl IntoResponse, Problem> {
    let database_bytes = app.hub.store.used_bytes().await?;
    let mut owned = app.hub.sites();
    owned.retain(|site| site.term().is_some());
    let bridges = app.hub.bridges(&owned).await?;
    let render = move || {
        let owned = owned.into_iter().zip(bridges).collect();
        crate::metrics::render(&app.hub, owned, database_bytes, app.jobs.running())
    };
    Ok((
        [(header::CONTENT_TYPE, OPEN_METRICS)],
        tokio::task::spawn_blocking(render).await?,
    ))
}
