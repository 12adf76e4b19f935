//! The HTTP API. Each handler sits beside its types and its part of the specification.

mod access;
mod batch;
mod body;
mod bridges;
mod changes;
mod estimates;
mod export;
mod fences;
mod floor_plan;
mod forward;
mod imports;
mod listener;
mod networks;
mod pages;
mod params;
mod plans;
mod problem;
mod rate;
mod recordings;
mod replay;
mod rigidity;
mod rounds;
mod spec;
mod status;
mod stream;
mod tracks;

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::{MatchedPath, Request, State},
    http::{HeaderValue, Method, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use tokio::sync::Semaphore;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower_http::{
    catch_panic::CatchPanicLayer, cors::CorsLayer, set_header::SetResponseHeaderLayer,
    trace::TraceLayer,
};
use utoipa_axum::{router::OpenApiRouter, routes};

pub use access::Access;
pub use listener::serve;
use problem::Problem;
pub use spec::openapi_json;

use crate::{
    jobs::Jobs,
    limits::{self, Limits},
    live::{self, Hub},
};

/// The page may load and connect to this service alone.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self' data: blob:; font-src 'self'; connect-src 'self'; base-uri 'none'; \
    form-action 'none'; frame-ancestors 'none'";

type AppState = State<Arc<App>>;

/// What handlers share.
pub struct App {
    /// Connections, and changes that must outlive a client that hangs up.
    pub tasks: TaskTracker,
    hub: Arc<Hub>,
    access: Access,
    limits: Limits,
    stop: CancellationToken,
    jobs: Jobs,
    rate: rate::RateLimit,
    replicas: forward::Client,
    subscribers: Arc<Semaphore>,
    body_kib: Arc<Semaphore>,
}

impl App {
    pub fn new(hub: Arc<Hub>, access: Access, limits: Limits, stop: CancellationToken) -> Self {
        Self {
            tasks: TaskTracker::new(),
            hub,
            access,
            limits,
            stop,
            jobs: Jobs::new(limits.jobs),
            replicas: forward::client(),
            rate: rate::RateLimit::new(limits.request_rate),
            subscribers: Arc::new(Semaphore::new(limits.subscribers)),
            body_kib: Arc::new(Semaphore::new(
                (limits::FULL_BODIES * limits.body_bytes).max(limits::REPORT_BYTES) / 1024,
            )),
        }
    }

    /// Runs `change` to its end even if the client hangs up, so that memory follows the database.
    async fn complete<T, E>(
        &self,
        change: impl Future<Output = Result<T, E>> + Send + 'static,
    ) -> Result<T, Problem>
    where
        T: Send + 'static,
        E: Into<Problem> + Send + 'static,
    {
        self.tasks.spawn(change).await?.map_err(Into::into)
    }
}

/// One registration gives both the routes and their specification.
fn api() -> OpenApiRouter<Arc<App>> {
    OpenApiRouter::new()
        .routes(routes!(networks::list_networks))
        .routes(routes!(
            networks::get_network,
            networks::put_network,
            networks::delete_network
        ))
        .routes(routes!(rounds::list_rounds, rounds::add_rounds))
        .routes(routes!(estimates::list_estimates, batch::create_estimate))
        .routes(routes!(estimates::get_latest_estimate))
        .routes(routes!(estimates::list_locations))
        .routes(routes!(tracks::list_tracks))
        .routes(routes!(replay::replay_tracks))
        .routes(routes!(imports::import_file))
        .routes(routes!(changes::rename_network))
        .routes(routes!(changes::change_axes))
        .routes(routes!(
            floor_plan::get_placement,
            floor_plan::put_placement,
            floor_plan::delete_floor_plan
        ))
        .routes(routes!(floor_plan::get_picture, floor_plan::put_picture))
        .routes(routes!(plans::forecast_plan))
        .routes(routes!(stream::stream_estimates))
        .routes(routes!(recordings::export_mcap))
        .routes(routes!(recordings::export_bitcraze))
        .routes(routes!(fences::list_fences))
        .routes(routes!(fences::put_fence, fences::delete_fence))
        .routes(routes!(fences::list_fence_events))
        .routes(routes!(rigidity::get_rigidity))
        .routes(routes!(rigidity::analyse_rigidity))
        .routes(routes!(bridges::list_bridges))
        .routes(routes!(bridges::put_bridge, bridges::delete_bridge))
        .routes(routes!(status::get_health))
        .routes(routes!(status::get_metrics))
}

fn router(app: Arc<App>) -> Router {
    let default =
        |name, value| SetResponseHeaderLayer::if_not_present(name, HeaderValue::from_static(value));
    let panicked = |_| Problem::internal("a handler panicked").into_response();
    let mut router = Router::from(api())
        .route_layer(middleware::from_fn_with_state(
            app.clone(),
            forward::to_owner,
        ))
        .merge(pages::routes())
        .fallback(async || Problem::not_found("there is no such route; /docs lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "the Allow header lists this route's methods",
            )
        })
        .layer(CatchPanicLayer::custom(panicked))
        .layer(middleware::from_fn_with_state(app.clone(), guard))
        .layer(default(header::CONTENT_SECURITY_POLICY, POLICY))
        .layer(default(header::X_CONTENT_TYPE_OPTIONS, "nosniff"))
        .layer(default(header::CACHE_CONTROL, "no-store"))
        .layer(
            TraceLayer::new_for_http()
                .make_span_with(span)
                .on_request(())
                .on_failure(()),
        );
    if !app.access.origins().is_empty() {
        let cors = CorsLayer::new()
            .allow_origin(app.access.origins().to_vec())
            .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
            .allow_headers([header::AUTHORIZATION, header::CONTENT_TYPE])
            .expose_headers([export::NEXT_CURSOR, header::RETRY_AFTER]);
        router = router.layer(cors);
    }
    router.with_state(app)
}

/// Logs the route's pattern and never the address, whose query may hold a token.
fn span(request: &Request) -> tracing::Span {
    let route = request
        .extensions()
        .get::<MatchedPath>()
        .map(MatchedPath::as_str);
    tracing::debug_span!("request", method = %request.method(), route)
}

/// Applies the rate limit and the rules of access, and counts the response.
async fn guard(
    State(app): AppState,
    Extension(client): Extension<listener::ClientAddress>,
    mut request: Request,
    next: Next,
) -> Response {
    // Another replica has applied both to its client already.
    let me = app
        .hub
        .replica()
        .filter(|me| live::shows(request.headers(), &me.key));
    request
        .extensions_mut()
        .insert(forward::FromReplica(me.is_some()));
    let verdict = if me.is_some() {
        Ok(())
    } else if request.headers().contains_key(live::REPLICA) {
        // Taken as a client's, it might be passed on again, and round in a circle.
        Err(Problem::new(
            StatusCode::UNAUTHORIZED,
            "the key is not this replica's",
        ))
    } else if app.rate.allows(client.0) {
        app.access
            .check(request.method(), request.uri(), request.headers())
    } else {
        let limit = app.limits.request_rate;
        let detail =
            format!("the limit of {limit} requests a second is passed; see --max-request-rate");
        Err(Problem::busy("request_rate", detail))
    };
    let mut response = match verdict {
        Ok(()) => next.run(request).await,
        Err(problem) => {
            body::discard(request);
            problem.into_response()
        }
    };
    if let Some(proof) = me.and_then(|me| me.proof.parse().ok()) {
        response.headers_mut().insert(live::REPLICA, proof);
        return response;
    }
    let status = [("status", response.status().as_u16())];
    app.hub.counters.responses.get_or_create(&status).inc();
    response
}

/// A response of JSON that is serialised already.
fn raw_json(json: impl Into<axum::body::Body>) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], json.into()).into_response()
}
