//! Accepting connections, up to a limit, and draining them at the end.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{Router, http::StatusCode};
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};

use super::{App, Problem, problem};
use crate::limits;

/// Refusals being written at once. Further connections are closed without a word.
const REFUSALS: usize = 256;
const REFUSAL_TIME: Duration = Duration::from_secs(1);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Bounds a request's head, and the memory that an idle connection keeps.
const BUFFER_BYTES: usize = 64 << 10;

/// The client's address, as an extension of each request.
#[derive(Clone, Copy)]
pub struct ClientAddress(pub IpAddr);

/// Accepts connections until the app stops. Those still open are in `app.tasks`.
pub async fn serve(listener: TcpListener, app: Arc<App>) {
    let router = super::router(app.clone());
    let places = Arc::new(Semaphore::new(app.limits.connections));
    let refusals = Arc::new(Semaphore::new(REFUSALS));
    while let Some(accepted) = app.stop.run_until_cancelled(listener.accept()).await {
        let (stream, address) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        if let Ok(place) = places.clone().try_acquire_owned() {
            let served = converse(
                stream,
                ClientAddress(address.ip()),
                router.clone(),
                app.clone(),
            );
            app.tasks.spawn(async move { (served.await, place) });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            app.hub
                .counters
                .responses
                .get_or_create(&[("status", 503)])
                .inc();
            let refused =
                tokio::time::timeout(REFUSAL_TIME, refuse(stream, app.limits.connections));
            tokio::spawn(async move { (refused.await, place) });
        }
    }
}

/// Ends when the connection does, or becomes a WebSocket, which has a limit of its own.
async fn converse(stream: TcpStream, client: ClientAddress, router: Router, app: Arc<App>) {
    // Nagle's algorithm would hold an estimate back for tens of milliseconds.
    let _ = stream.set_nodelay(true);
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
        request.extensions_mut().insert(client);
        router.call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(limits::HEAD_TIME)
        .max_buf_size(BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades();
    let mut connection = std::pin::pin!(connection);
    let result = match app.stop.run_until_cancelled(&mut connection).await {
        Some(result) => result,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = result {
        tracing::trace!(%error, "a connection ended");
    }
}

async fn refuse(mut stream: TcpStream, limit: usize) -> std::io::Result<u64> {
    let detail = format!("the limit of {limit} connections is reached; see --max-connections");
    let body = Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
        .limit("connections")
        .json();
    let response = format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: {}\r\ncontent-length: {}\r\n\
         retry-after: 1\r\nconnection: close\r\n\r\n{body}",
        problem::MEDIA_TYPE,
        body.len()
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the answer.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
