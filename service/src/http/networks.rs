//! Networks and their descriptions.

use axum::{
    Json,
    extract::{Request, State},
    http::StatusCode,
};
use chronoloc_api::{Network, read_network};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{RefOr, Schema},
};

use super::{
    App, AppState, Problem,
    body::{self, Body},
    params::{Existing, Name},
};
use crate::{
    live::Site,
    store::{self, Which},
};

/// Every network.
#[derive(Serialize, ToSchema)]
pub struct NetworkList {
    /// In order of name.
    networks: Vec<NetworkSummary>,
}

/// A network at a glance.
#[derive(Serialize, ToSchema)]
struct NetworkSummary {
    name: String,
    /// Rounds in the database.
    round_count: u64,
    /// Nodes in the latest estimate.
    node_count: usize,
    /// The `time` of the latest estimate.
    #[schema(value_type = Option<String>, format = DateTime)]
    time: Option<Timestamp>,
}

/// A description, and how many rounds are stored.
#[derive(Serialize)]
pub struct DescribedNetwork {
    #[serde(flatten)]
    description: Network,
    round_count: u64,
}

// Derived, it would be an `allOf` with `Network`, which allows no further key.
impl PartialSchema for DescribedNetwork {
    fn schema() -> RefOr<Schema> {
        let mut schema = Network::schema();
        if let RefOr::T(Schema::Object(object)) = &mut schema {
            object.description = Some("A description, and how many rounds are stored.".into());
            object
                .properties
                .insert("round_count".into(), u64::schema());
            object.additional_properties = None;
            object.required.push("round_count".into());
        }
        schema
    }
}

impl ToSchema for DescribedNetwork {}

async fn described(app: &App, site: &Site) -> Result<Json<DescribedNetwork>, Problem> {
    let row = app
        .hub
        .store
        .networks(Which::Among(&[site.id]))
        .await?
        .pop();
    Ok(Json(DescribedNetwork {
        description: Network::clone(&site.stored().description),
        round_count: row.ok_or(store::Error::Deleted)?.round_count(),
    }))
}

/// List the networks
#[utoipa::path(get, path = "/v1/networks", tag = "networks",
    responses((status = 200, description = "Every network.", body = NetworkList)))]
pub async fn list_networks(State(app): AppState) -> Result<Json<NetworkList>, Problem> {
    let mut networks = Vec::new();
    for row in app.hub.store.networks(Which::All).await? {
        let latest = app.hub.site(&row.name).filter(|site| site.id == row.id);
        let (node_count, time) = match latest.and_then(|site| site.latest()) {
            Some(latest) => (latest.estimate.nodes.len(), latest.estimate.time),
            None => row.glance,
        };
        networks.push(NetworkSummary {
            round_count: row.round_count(),
            name: row.name,
            node_count,
            time,
        });
    }
    Ok(Json(NetworkList { networks }))
}

/// Get a network's description
#[utoipa::path(get, path = "/v1/networks/{name}", tag = "networks", params(Name),
    responses((status = 200, description = "The description.", body = DescribedNetwork)))]
pub async fn get_network(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<Json<DescribedNetwork>, Problem> {
    described(&app, &site).await
}

/// Create a network, or replace its description
///
/// A change re-estimates from the stored rounds. The body may also be a network file, as
/// `application/toml`. What `GET` returned can be sent back as it is: `round_count` is ignored.
#[utoipa::path(put, path = "/v1/networks/{name}", tag = "networks", params(Name),
    request_body(content = Network, example = json!({"dimensions": 2, "nodes": {"A": {"position": [0, 0]}}})),
    responses(
        (status = 200, description = "The description was replaced.", body = DescribedNetwork),
        (status = 201, description = "The network was created.", body = DescribedNetwork)))]
pub async fn put_network(
    State(app): AppState,
    Name { name }: Name,
    request: Request,
) -> Result<(StatusCode, Json<DescribedNetwork>), Problem> {
    let mut body = Body::document(&app, request).await?;
    let is_json = match body.media_type.as_str() {
        "application/json" => true,
        "application/toml" | "text/toml" | "text/x-toml" | "" => false,
        _ => return Err(body.unsupported("application/json or application/toml")),
    };
    let description = body.parse(move |bytes| description(bytes, is_json)).await?;
    let hub = app.hub.clone();
    let (site, is_new) = app
        .complete(async move { hub.describe(&name, description).await })
        .await?;
    let status = if is_new {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    };
    Ok((status, described(&app, &site).await?))
}

fn description(bytes: &[u8], is_json: bool) -> Result<Network, Problem> {
    match body::json::<Map<String, Value>>(bytes) {
        Ok(mut fields) if fields.contains_key("round_count") => {
            fields.remove("round_count");
            read_network(Value::from(fields).to_string().as_bytes())
        }
        // An empty body is valid TOML, and would wipe the description.
        Err(problem) if is_json || bytes.is_empty() => return Err(problem),
        _ => read_network(bytes),
    }
    .map_err(Problem::invalid)
}

/// Delete a network with all its rounds and estimates
#[utoipa::path(delete, path = "/v1/networks/{name}", tag = "networks", params(Name),
    responses((status = 204, description = "It is deleted.")))]
pub async fn delete_network(
    State(app): AppState,
    Existing(site): Existing,
) -> Result<StatusCode, Problem> {
    let hub = app.hub.clone();
    app.complete(async move { hub.delete(&site).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}
