//! Following a network that another replica owns. All its subscribers here share one WebSocket.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use axum::http::HeaderName;
use bytes::Bytes;
use chronoloc_api::{Estimate, FenceEvent};
use futures_util::StreamExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use subtle::ConstantTimeEq;
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_tungstenite::{
    WebSocketStream, client_async_with_config,
    tungstenite::{Message, client::IntoClientRequest, protocol::WebSocketConfig},
};

use super::{Hub, Published, Site, term::RETRY};
use crate::store::{Owner, Peer};

/// Carries a replica's key in a request to it, and its proof in the response.
pub const REPLICA: HeaderName = HeaderName::from_static("chronoloc-replica");

const CONNECT_TIME: Duration = Duration::from_secs(5);
/// The owner pings every 20 s.
const SILENCE: Duration = Duration::from_secs(45);
/// How often it looks whether anyone here still listens.
const AUDIENCE_INTERVAL: Duration = Duration::from_secs(1);
const BUFFER_BYTES: usize = 16 << 10;

/// Any message of the owner's stream.
#[derive(Deserialize)]
struct Relayed {
    estimate: Option<Estimate>,
    event: Option<FenceEvent>,
    /// That of the estimates to come. Only replicas are told.
    revision: Option<i64>,
}

/// Whether `headers` hold `secret`, which only those with access to the database know.
pub fn shows(headers: &axum::http::HeaderMap, secret: &str) -> bool {
    let shown = headers.get(REPLICA);
    shown.is_some_and(|shown| shown.as_bytes().ct_eq(secret.as_bytes()).into())
}

/// Relays from `owner` whenever there are subscribers. It never returns.
pub(super) async fn run(hub: &Hub, site: &Site, owner: Owner) {
    let mut failures = 0;
    loop {
        while site.forget_latest_if_unwatched() {
            site.subscribed.notified().await;
        }
        let deserted = async {
            while site.subscribers() > 0 {
                sleep(AUDIENCE_INTERVAL).await;
            }
        };
        if let Some(peer) = hub.peer(owner) {
            tokio::select! {
                Err(error) = follow(hub, site, &peer, &mut failures) => {
                    // A dead owner refuses for as long as its lease lasts, and that is no news.
                    failures += 1;
                    if failures == 20 {
                        let (network, owner) = (&site.name, &peer.address);
                        tracing::warn!(?network, owner, "cannot reach the network's owner; see --advertise: {error:#}");
                    }
                }
                () = hub.outlive(&peer) => {}
                () = deserted => continue,
            }
        }
        sleep(RETRY).await;
    }
}

async fn follow(hub: &Hub, site: &Site, peer: &Peer, failures: &mut u64) -> anyhow::Result<()> {
    let events_after = site.recount_events(&hub.store).await?;
    let mut socket = timeout(CONNECT_TIME, connect(site, peer, events_after)).await??;
    *failures = 0;
    let (mut revision, mut is_first) = (0, true);
    loop {
        let message = timeout(SILENCE, socket.next()).await?;
        let Message::Text(text) = message.context("it closed the stream")?? else {
            continue;
        };
        let message = Bytes::from(text);
        let relayed: Relayed = serde_json::from_slice(&message)?;
        revision = relayed.revision.unwrap_or(revision);
        if let Some(event) = relayed.event {
            site.announce_events(vec![event]);
        }
        if let Some(estimate) = relayed.estimate {
            let published = Published::relayed(estimate, revision, message);
            // A stream begins with the latest estimate, which subscribers may have had already.
            let is_known = site
                .latest()
                .is_some_and(|old| old.version() == published.version());
            if !(std::mem::take(&mut is_first) && is_known) {
                site.show(Arc::new(published));
            }
        }
    }
}

async fn connect(
    site: &Site,
    peer: &Peer,
    events_after: u64,
) -> anyhow::Result<WebSocketStream<TcpStream>> {
    let (address, name) = (
        &peer.address,
        utf8_percent_encode(&site.name, NON_ALPHANUMERIC),
    );
    let url = format!("ws://{address}/v1/networks/{name}/stream?events_after={events_after}");
    let mut request = url.into_client_request()?;
    request.headers_mut().insert(REPLICA, peer.key.parse()?);
    let config = WebSocketConfig::default()
        .read_buffer_size(BUFFER_BYTES)
        .max_frame_size(None)
        .max_message_size(None);
    let socket = TcpStream::connect(address).await?;
    let (socket, response) = client_async_with_config(request, socket, Some(config)).await?;
    ensure!(
        shows(response.headers(), &peer.proof),
        "another program answers there"
    );
    Ok(socket)
}
