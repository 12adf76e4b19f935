//! The WebSocket of live estimates. `api-spec/asyncapi.yaml` describes its messages.

use std::{collections::HashSet, sync::Arc, time::Duration};

use axum::{
    Extension,
    body::Bytes,
    extract::{
        State,
        ws::{
            CloseFrame, Message, Utf8Bytes, WebSocket, WebSocketUpgrade, close_code,
            rejection::WebSocketUpgradeRejection,
        },
    },
    http::StatusCode,
    response::Response,
};
use chronoloc_api::NodeId;
use tokio::{
    sync::broadcast::error::RecvError,
    time::{Instant, MissedTickBehavior, interval_at, sleep, sleep_until, timeout},
};
use tokio_tungstenite::tungstenite;

use super::{
    App, AppState, Problem,
    forward::FromReplica,
    params::{Existing, Name, Query},
};
use crate::{
    live::{self, EventReader, Published, Site},
    store,
};

/// A browser that offers its token as a subprotocol must offer this one too, to be chosen.
const PROTOCOL: &str = "chronoloc";
/// Clients have nothing to say but control frames.
const INCOMING_BYTES: usize = 1024;
const OUTGOING_BYTES: usize = 256 << 20;
/// Keeps proxies from closing a quiet stream, and finds peers that are gone.
const PING_INTERVAL: Duration = Duration::from_secs(20);
const CLOSE_TIME: Duration = Duration::from_secs(1);
const NEW_OWNER: &str = r#"{"type":"gap","skipped":0,"cause":"new_owner"}"#;
const LEAST_HZ: f64 = 0.001;

/// Stream live estimates over a WebSocket
///
/// It sends the latest estimate at once, then each new one, as
/// `{"type":"estimate","estimate":{…}}`. A client that falls behind gets
/// `{"type":"gap","skipped":N}` and then the latest. A gap whose `cause` is `new_owner` says that
/// another replica has taken the network, and some rounds may have had no estimate. Each entry and exit comes as
/// `{"type":"fence_event","event":{…}}`, and none is skipped. Other types may be added.
///
/// A browser gives its token as the subprotocols `chronoloc` and `bearer.` + base64url(token), with
/// no padding; or as `access_token`, which a reverse proxy may log.
#[utoipa::path(get, path = "/v1/networks/{name}/stream", tag = "estimates",
    params(Name,
        ("nodes" = Option<String>, Query, description = "Only these nodes and bodies, separated by commas, and the links that touch them."),
        ("node" = Option<Vec<String>>, Query, description = "The same, one id at a time, for ids that hold a comma."),
        ("max_hz" = Option<f64>, Query, description = "At most this many estimates a second, always the newest.", minimum = 0.001),
        ("events_after" = Option<u64>, Query, description = "Begin with the stored fence events whose `id` is greater than this."),
        ("access_token" = Option<String>, Query, description = "The token.")),
    responses((status = 101, description = "The stream follows.")))]
pub async fn stream_estimates(
    State(app): AppState,
    Existing(site): Existing,
    Extension(FromReplica(is_replica)): Extension<FromReplica>,
    query: Query,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Problem> {
    let wish = Wish::read(query)?;
    let upgrade = upgrade.map_err(|rejection| {
        let detail = format!("this route takes a WebSocket: {}", rejection.body_text());
        Problem::new(StatusCode::UPGRADE_REQUIRED, detail)
    })?;
    let place = app.subscribers.clone().try_acquire_owned().map_err(|_| {
        let limit = app.limits.subscribers;
        Problem::busy(
            "subscribers",
            format!("the limit of {limit} subscribers is reached; see --max-subscribers"),
        )
    })?;
    let events = EventReader::new(&app.hub.store, &site, wish.events_after).await?;
    let task = app.tasks.token();
    Ok(upgrade
        .protocols([PROTOCOL])
        .read_buffer_size(INCOMING_BYTES)
        .max_message_size(INCOMING_BYTES)
        .max_frame_size(INCOMING_BYTES)
        .write_buffer_size(0)
        .max_write_buffer_size(OUTGOING_BYTES)
        .on_failed_upgrade(|error| tracing::debug!(%error, "a WebSocket upgrade failed"))
        .on_upgrade(async move |socket| {
            Subscriber {
                app,
                site,
                wish,
                events,
                is_replica,
                revision: None,
                socket,
            }
            .serve()
            .await;
            drop((place, task));
        }))
}

/// How a client narrowed the stream.
struct Wish {
    /// Empty for all.
    nodes: HashSet<NodeId>,
    pause: Option<Duration>,
    events_after: Option<u64>,
}

impl Wish {
    fn read(mut query: Query) -> Result<Self, Problem> {
        let nodes = query.take_nodes()?;
        let max_hz: Option<f64> = query.take("max_hz")?;
        if max_hz.is_some_and(|hz| !(LEAST_HZ..).contains(&hz)) {
            return Err(Problem::bad_request(format!(
                "max_hz: must be at least {LEAST_HZ}"
            )));
        }
        let events_after = query.take("events_after")?;
        query.take_all("access_token");
        query.finish()?;
        Ok(Self {
            nodes,
            events_after,
            pause: max_hz.map(|hz| Duration::from_secs_f64(1.0 / hz)),
        })
    }

    fn message(&self, published: &Published) -> Bytes {
        if self.nodes.is_empty() {
            return published.message().clone();
        }
        // A few ids are compared faster than one is hashed, and a large estimate has thousands.
        let wanted = |id: &NodeId| match self.nodes.len() {
            ..=4 => self.nodes.iter().any(|own| own == id),
            _ => self.nodes.contains(id),
        };
        live::message(&published.estimate.narrowed(wanted))
    }
}

/// How to close after `error` in reading, unless the connection itself has failed.
fn fault(error: axum::Error) -> Option<(u16, &'static str)> {
    use tungstenite::{Error, error::ProtocolError};
    match *error.into_inner().downcast().ok()? {
        Error::Capacity(_) => Some((close_code::SIZE, "a message is at most 1024 bytes")),
        Error::Utf8(_) => Some((close_code::INVALID, "a text message is not UTF-8")),
        Error::Protocol(ProtocolError::ResetWithoutClosingHandshake) => None,
        Error::Protocol(_) => Some((close_code::PROTOCOL, "a frame breaks the protocol")),
        _ => None,
    }
}

struct Subscriber {
    app: Arc<App>,
    site: Arc<Site>,
    wish: Wish,
    events: EventReader,
    is_replica: bool,
    /// The revision that a replica was last told.
    revision: Option<i64>,
    socket: WebSocket,
}

impl Subscriber {
    async fn serve(mut self) {
        let (stop, closed) = (self.app.stop.clone(), self.site.closed.clone());
        let term = self.site.term().filter(|_| self.is_replica);
        let given_up = async {
            match term {
                Some(term) => term.ended.cancelled().await,
                None => std::future::pending().await,
            }
        };
        let (code, reason) = tokio::select! {
            biased;
            () = stop.cancelled() => (close_code::AWAY, "the service is stopping"),
            () = closed.cancelled() => (close_code::NORMAL, "the network was deleted or renamed"),
            () = given_up => (close_code::AWAY, "another replica is taking the network"),
            fault = self.relay() => match fault {
                Some(fault) => fault,
                None => return,
            },
        };
        let frame = CloseFrame {
            code,
            reason: reason.into(),
        };
        let _ = timeout(CLOSE_TIME, self.socket.send(Message::Close(Some(frame)))).await;
        if code != close_code::AWAY && code != close_code::NORMAL {
            // Closing with its message unread resets the connection, which could lose the frame.
            sleep(CLOSE_TIME).await;
        }
    }

    /// Returns when the client has gone, or has stopped reading; or with the code and reason of
    /// its fault.
    async fn relay(&mut self) -> Option<(u16, &'static str)> {
        let mut owners = self.site.watch_owner();
        let mut told = self.site.owner();
        let (mut waiting, mut estimates) = self.site.subscribe();
        let mut due = Instant::now();
        let mut pings = interval_at(due + PING_INTERVAL, PING_INTERVAL);
        pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let owner = self.site.owner();
            if owner.replica.is_some() && std::mem::replace(&mut told, owner) != owner {
                self.send(NEW_OWNER.into()).await?;
            }
            if let Some(estimate) = waiting.take_if(|_| due <= Instant::now()) {
                self.send_estimate(&estimate).await?;
                due = self.wish.pause.map_or(due, |pause| Instant::now() + pause);
            }
            tokio::select! {
                // Reading is what answers pings and closes.
                incoming = self.socket.recv() => if let Err(error) = incoming? {
                    return fault(error);
                },
                _ = pings.tick() => self.send(Message::Ping(Default::default())).await?,
                _ = owners.changed() => {}
                () = self.events.ready() => self.send_events().await?,
                received = estimates.recv() => match received {
                    Ok(estimate) => waiting = Some(estimate),
                    Err(RecvError::Lagged(lost)) => {
                        // All that is queued is stale too, but for the last.
                        let skipped = lost + estimates.len() as u64 - 1;
                        (waiting, estimates) = self.site.subscribe();
                        self.app.hub.counters.skipped_estimates.inc_by(skipped);
                        self.send(format!(r#"{{"type":"gap","skipped":{skipped}}}"#).into()).await?;
                    }
                    Err(RecvError::Closed) => return None,
                },
                () = sleep_until(due), if waiting.is_some() => {}
            }
        }
    }

    async fn send_estimate(&mut self, estimate: &Published) -> Option<()> {
        let revision = estimate.revision;
        if self.is_replica && self.revision.replace(revision) != Some(revision) {
            self.send(format!(r#"{{"type":"revision","revision":{revision}}}"#).into())
                .await?;
        }
        let text = Utf8Bytes::try_from(self.wish.message(estimate)).ok()?;
        self.send(Message::Text(text)).await
    }

    async fn send_events(&mut self) -> Option<()> {
        let events = match self.events.take().await {
            Err(store::Error::Unavailable(_)) => {
                sleep(CLOSE_TIME).await;
                Vec::new()
            }
            events => events.ok()?,
        };
        for event in events {
            if self.wish.nodes.is_empty() || self.wish.nodes.contains(&event.provider_id) {
                let message = serde_json::json!({"type": "fence_event", "event": event});
                self.send(message.to_string().into()).await?;
            }
        }
        Some(())
    }

    async fn send(&mut self, message: Message) -> Option<()> {
        let sent = timeout(self.app.limits.send_time, self.socket.send(message)).await;
        if sent.is_err() {
            self.app.hub.counters.dropped_subscribers.inc();
            tracing::info!(network = ?self.site.name, "dropped a subscriber that stopped reading");
        }
        sent.ok()?.ok()
    }
}
