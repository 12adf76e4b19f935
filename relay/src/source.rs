//! The service's stream, through every outage.

use std::{path::Path, sync::Arc, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use futures_util::{SinkExt, StreamExt};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, ServerName, pem::PemObject},
};
use serde::Deserialize;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::mpsc::Sender,
    time::{sleep, timeout},
};
use tokio_rustls::TlsConnector;
use tokio_tungstenite::{
    WebSocketStream, client_async,
    tungstenite::{
        Error, Message,
        client::IntoClientRequest,
        handshake::client::Request,
        http::{HeaderValue, StatusCode, Uri, header::AUTHORIZATION},
    },
};

use crate::{WrongSetting, fix::Snapshot};

const SHAPE: &str = "--service takes an address such as http://gateway:8080, with no user or query";
/// A robot is waiting, so the pause does not grow. One try a second is no load.
const RETRY: Duration = Duration::from_secs(1);
const CONNECT_TIME: Duration = Duration::from_secs(5);
/// After this much quiet the service is pinged, and after as much again the link is given up.
const QUIET_TIME: Duration = Duration::from_secs(3);

pub enum Event {
    /// An estimate, and whether it is the first since connecting, and so was made before that.
    Estimate(Box<Snapshot>, bool),
    /// There is no stream, for this reason.
    Down(String),
}

/// A network's stream.
pub struct Source {
    address: String,
    request: Request,
    host: String,
    port: u16,
    tls: Option<TlsConnector>,
}

trait Transport: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Transport for T {}
type Socket = WebSocketStream<Box<dyn Transport>>;

/// The service does not accept the token.
#[derive(Debug, thiserror::Error)]
#[error("{0}; give the service's token with --token-file or CHRONOLOC_TOKEN")]
struct Unauthorized(String);

impl Source {
    /// No error repeats the address or the token, which may hold a secret.
    pub fn new(
        service: &str,
        network: &str,
        token: Option<&str>,
        ca_certificate: Option<&Path>,
    ) -> anyhow::Result<Self> {
        let address = service.trim_end_matches('/');
        let (scheme, rest) = address.split_once("://").context(SHAPE)?;
        ensure!(!rest.is_empty() && !rest.contains(['@', '?', '#']), SHAPE);
        let (scheme, default_port, tls) = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => ("ws", 80, None),
            "https" | "wss" => ("wss", 443, Some(tls(ca_certificate)?)),
            _ => bail!(SHAPE),
        };
        ensure!(!network.is_empty(), "--network is empty");
        let name = utf8_percent_encode(network, NON_ALPHANUMERIC);
        let uri = format!("{scheme}://{rest}/v1/networks/{name}/stream");
        let uri: Uri = uri.parse().ok().context(SHAPE)?;
        let authority = uri.authority().context(SHAPE)?;
        let port = match authority.as_str() == authority.host() {
            true => default_port,
            false => authority.port_u16().context(SHAPE)?,
        };
        let host = authority.host().trim_matches(['[', ']']).to_owned();
        let mut request = uri.into_client_request().ok().context(SHAPE)?;
        if let Some(token) = token {
            let value = HeaderValue::try_from(format!("Bearer {token}")).ok();
            let value = value.filter(|_| !token.is_empty());
            let mut value = value.context("the token is empty or not one line")?;
            value.set_sensitive(true);
            request.headers_mut().insert(AUTHORIZATION, value);
        }
        Ok(Self {
            address: address.to_owned(),
            request,
            host,
            port,
            tls,
        })
    }

    /// Returns only if the service refuses the token and has never accepted it.
    pub async fn follow(self, events: Sender<Event>) -> WrongSetting {
        let (mut has_connected, mut told) = (false, String::new());
        loop {
            let connected = timeout(CONNECT_TIME, self.connect()).await;
            let cause = match connected.unwrap_or_else(|_| Err(anyhow!("it does not answer"))) {
                Ok(socket) => {
                    tracing::info!("connected to {}", self.address);
                    (has_connected, told) = (true, String::new());
                    let Err(cause) = read(socket, &events).await;
                    cause
                }
                Err(cause) if cause.is::<Unauthorized>() && !has_connected => {
                    return WrongSetting(cause.to_string());
                }
                Err(cause) => cause,
            };
            let cause = format!("no stream from {}: {}", self.address, cause.root_cause());
            if cause != told {
                tracing::warn!("{cause}; still trying");
                told = cause.clone();
            }
            let _ = events.send(Event::Down(cause)).await;
            sleep(RETRY).await;
        }
    }

    async fn connect(&self) -> anyhow::Result<Socket> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        let stream: Box<dyn Transport> = match &self.tls {
            Some(tls) => {
                let name = ServerName::try_from(self.host.clone())?;
                Box::new(tls.connect(name, stream).await?)
            }
            None => Box::new(stream),
        };
        let response = match client_async(self.request.clone(), stream).await {
            Err(Error::Http(response)) => response,
            result => return Ok(result?.0),
        };
        let body = response.body().as_deref().unwrap_or_default();
        let problem: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
        let refusal = match problem["detail"].as_str() {
            Some(detail) => detail.replace(char::is_control, " "),
            None => format!("it answers {}", response.status()),
        };
        match response.status() {
            StatusCode::UNAUTHORIZED => Err(Unauthorized(refusal).into()),
            _ => Err(anyhow!(refusal)),
        }
    }
}

/// Passes on estimates until the stream fails.
async fn read(
    mut socket: Socket,
    events: &Sender<Event>,
) -> anyhow::Result<std::convert::Infallible> {
    /// Messages of other types have no `estimate`.
    #[derive(Deserialize)]
    struct Envelope {
        estimate: Option<Box<Snapshot>>,
    }

    let (mut is_first, mut is_pinged) = (true, false);
    loop {
        let Ok(message) = timeout(QUIET_TIME, socket.next()).await else {
            ensure!(!is_pinged, "it has stopped answering");
            timeout(QUIET_TIME, socket.send(Message::Ping(Default::default()))).await??;
            is_pinged = true;
            continue;
        };
        is_pinged = false;
        match message.context("it hung up")?? {
            Message::Text(text) => {
                let envelope: Envelope = serde_json::from_str(&text)
                    .map_err(|error| anyhow!("it sent what is not an estimate ({error})"))?;
                if let Some(snapshot) = envelope.estimate {
                    let _ = events.send(Event::Estimate(snapshot, is_first)).await;
                    is_first = false;
                }
            }
            Message::Close(Some(frame)) => bail!("{}", frame.reason.escape_debug()),
            _ => {}
        }
    }
}

fn tls(ca_certificate: Option<&Path>) -> anyhow::Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(path) = ca_certificate {
        let name = path.display();
        let own = CertificateDer::pem_file_iter(path);
        let own = own.with_context(|| format!("cannot read {name}"))?;
        let (added, _) = roots.add_parsable_certificates(own.flatten());
        ensure!(added > 0, "{name} holds no certificate in PEM form");
    }
    #[allow(
        deprecated,
        reason = "the bridge's choice, so that one build serves both"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}
