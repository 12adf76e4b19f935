//! Passing a request on to the replica that owns its network, where only that one can answer.

use std::time::Duration;

use anyhow::ensure;
use axum::{
    Extension,
    body::{self, Bytes, HttpBody},
    extract::{FromRequestParts, MatchedPath, Request, State},
    http::{Method, StatusCode, header, request::Parts},
    middleware::Next,
    response::Response,
};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use tokio::time::{Instant, sleep, timeout};

use super::{App, AppState, Problem, body::Body, params::Existing};
use crate::{
    limits,
    live::{self, REPLICA, Site, Term},
    store::Peer,
};

/// The routes that read or wait for the live estimate, by what follows the network's name.
const AT_OWNER: [(Method, &str); 11] = [
    (Method::GET, "estimates/latest"),
    (Method::GET, "locations"),
    (Method::GET, "exports/mcap"),
    (Method::GET, "exports/bitcraze"),
    (Method::GET, "rigidity"),
    (Method::GET, "tracks"),
    (Method::GET, "fences"),
    (Method::GET, "fence-events"),
    (Method::GET, "tracks/replay"),
    (Method::POST, "estimates"),
    (Method::POST, "axes"),
];

/// How long a request waits for its network to have an owner: two takeovers.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(100);
const CONNECT_TIME: Duration = Duration::from_secs(2);

pub type Client = legacy::Client<HttpConnector, body::Body>;

/// Whether a request came from another replica, as an extension of it.
#[derive(Clone, Copy)]
pub struct FromReplica(pub bool);

pub fn client() -> Client {
    let mut connector = HttpConnector::new();
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_TIME));
    legacy::Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(limits::HEAD_TIME / 2)
        .build(connector)
}

/// Lets the handler run if this replica can answer, and else gives the owner's answer.
pub async fn to_owner(
    State(app): AppState,
    Extension(FromReplica(is_passed_on)): Extension<FromReplica>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    if !is_passed_on && (app.hub.replica().is_none() || !needs_owner(&request)) {
        return Ok(next.run(request).await);
    }
    let (mut parts, body) = request.into_parts();
    let bytes = match parts.method.is_safe() {
        true => Bytes::new(),
        false => {
            let request = Request::from_parts(parts.clone(), body);
            // The interim answer is given once, by this replica.
            parts.headers.remove(header::EXPECT);
            Body::document(&app, request).await?.bytes.into()
        }
    };
    let mut deadline = Instant::now() + PATIENCE;
    let mut cause = anyhow::anyhow!("no replica has taken it yet");
    loop {
        let Existing(site) = Existing::from_request_parts(&mut parts, &app).await?;
        if let Some(term) = term_here(&app, &site).await {
            let mut request = Request::from_parts(parts.clone(), bytes.clone().into());
            request.extensions_mut().insert(site.clone());
            let response = next.clone().run(request).await;
            if response.status() == StatusCode::SERVICE_UNAVAILABLE {
                // The database may know of a new owner before we do.
                let _ = app.hub.find(&site.name).await;
            }
            // If the network changed hands meanwhile, a read may be stale and a write was refused.
            let is_stored = !parts.method.is_safe() && response.status().is_success();
            if is_stored || term.is_current(&site) {
                return Ok(response);
            }
            deadline = Instant::now() + PATIENCE;
        }
        if is_passed_on {
            let detail = "this replica does not own the network";
            return Err(Problem::new(StatusCode::MISDIRECTED_REQUEST, detail));
        }
        if let Some(peer) = app.hub.peer(site.owner()) {
            let asked_at = Instant::now();
            tokio::select! {
                asked = ask(&app, &peer, &parts, bytes.clone()) => match asked {
                    Ok(response) => return Ok(response),
                    Err(error) => cause = error.context(format!("{} (see --advertise)", peer.address)),
                },
                () = app.hub.outlive(&peer) => {}
            }
            // A batch estimate may have run for long before its owner died.
            deadline += asked_at.elapsed().saturating_sub(CONNECT_TIME);
        }
        if Instant::now() > deadline || (app.stop.is_cancelled() && !app.hub.has_peers()) {
            let detail = format!("the network's owner is out of reach: {cause:#}");
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail));
        }
        sleep(RETRY).await;
    }
}

fn needs_owner(request: &Request) -> bool {
    let route = request.extensions().get::<MatchedPath>();
    let rest = route.and_then(|route| route.as_str().strip_prefix("/v1/networks/{name}/"));
    let method = match request.method() {
        &Method::HEAD => &Method::GET,
        method => method,
    };
    (AT_OWNER.iter()).any(|route| route.0 == method && Some(route.1) == rest)
}

/// This replica's term, after a short wait if one is about to begin.
async fn term_here(app: &App, site: &Site) -> Option<Term> {
    if site.owner().replica == app.hub.replica().map(|me| me.id) {
        let mut terms = site.watch_term();
        let _ = timeout(RETRY, terms.wait_for(Option::is_some)).await;
    }
    site.term().filter(|term| term.is_current(site))
}

/// The client's token stays here: this replica has checked it, and vouches with the owner's key.
async fn ask(app: &App, peer: &Peer, parts: &Parts, bytes: Bytes) -> anyhow::Result<Response> {
    let path = parts.uri.path_and_query().map_or("/", |path| path.as_str());
    let mut request = Request::builder()
        .method(&parts.method)
        .uri(format!("http://{}{path}", peer.address))
        .header(REPLICA, &peer.key);
    for name in [header::ACCEPT, header::CONTENT_TYPE] {
        if let Some(value) = parts.headers.get(&name) {
            request = request.header(name, value);
        }
    }
    let response = app.replicas.request(request.body(bytes.into())?).await?;
    ensure!(
        live::shows(response.headers(), &peer.proof),
        "another program answers there"
    );
    ensure!(
        response.status() != StatusCode::MISDIRECTED_REQUEST,
        "it has given the network up"
    );
    let (mut head, body) = response.map(body::Body::new).into_parts();
    for name in [REPLICA, header::CONNECTION, header::TRANSFER_ENCODING] {
        head.headers.remove(name);
    }
    // All but a download is read whole, so that it can be asked again if the owner dies in it.
    let body = match body.size_hint().exact() {
        Some(_) => body::to_bytes(body, usize::MAX).await?.into(),
        None => body,
    };
    Ok(Response::from_parts(head, body))
}
