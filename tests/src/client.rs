//! An HTTP and WebSocket client of the service.

use std::{
    net::{SocketAddr, TcpStream},
    time::{Duration, Instant},
};

use chronoloc_api::{Estimate, Round};
use serde_json::Value;
use tungstenite::{HandshakeError, Message, WebSocket, client::IntoClientRequest};
use ureq::http::{HeaderMap, Request};

use crate::{PATIENCE, jsonl};

/// Sends requests to one service.
#[derive(Clone)]
pub struct Client {
    /// Where the service listens.
    pub address: SocketAddr,
    agent: ureq::Agent,
    headers: Vec<(&'static str, String)>,
}

/// A response.
#[derive(Debug)]
pub struct Reply {
    /// The HTTP status.
    pub status: u16,
    /// The headers.
    pub headers: HeaderMap,
    /// The body.
    pub text: String,
}

/// An open stream.
#[derive(Debug)]
pub struct Stream(pub WebSocket<TcpStream>);

impl Client {
    /// A client with connections of its own.
    pub fn new(address: SocketAddr) -> Self {
        Self::with_patience(address, PATIENCE)
    }

    /// One that gives a request up after `patience`.
    pub fn with_patience(address: SocketAddr, patience: Duration) -> Self {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(patience));
        Self {
            address,
            agent: config.build().into(),
            headers: Vec::new(),
        }
    }

    /// The same client, sending one more header.
    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name, value.into()));
        client
    }

    /// The same client, with a token.
    pub fn bearing(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    /// Sends a request, which fails if the service is down.
    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        media_type: &str,
        body: &[u8],
    ) -> Result<Reply, ureq::Error> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address));
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        if !media_type.is_empty() {
            request = request.header("content-type", media_type);
        }
        let response = match body.is_empty() && !matches!(method, "POST" | "PUT") {
            true => self.agent.run(request.body(())?)?,
            false => self.agent.run(request.body(body)?)?,
        };
        let (head, mut body) = response.into_parts();
        let text = body.with_config().limit(u64::MAX).read_to_string()?;
        Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            text,
        })
    }

    /// Sends a request.
    #[track_caller]
    pub fn send(
        &self,
        method: &str,
        path: &str,
        media_type: &str,
        body: impl AsRef<[u8]>,
    ) -> Reply {
        self.try_send(method, path, media_type, body.as_ref())
            .unwrap()
    }

    /// GETs `path`.
    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "", "")
    }

    /// POSTs JSON.
    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Reply {
        self.send("POST", path, "application/json", body.to_string())
    }

    /// PUTs JSON.
    #[track_caller]
    pub fn put(&self, path: &str, body: Value) -> Reply {
        self.send("PUT", path, "application/json", body.to_string())
    }

    /// DELETEs `path`.
    #[track_caller]
    pub fn delete(&self, path: &str) -> Reply {
        self.send("DELETE", path, "", "")
    }

    /// POSTs rounds.
    #[track_caller]
    pub fn upload(&self, network: &str, rounds: &[Round]) -> Reply {
        let path = format!("/v1/networks/{network}/rounds");
        self.send("POST", &path, "application/x-ndjson", jsonl(rounds))
    }

    /// Every stored round, in stored order.
    #[track_caller]
    pub fn rounds(&self, network: &str) -> Vec<Round> {
        let text = self
            .get(&format!("/v1/networks/{network}/rounds?format=jsonl"))
            .ok()
            .text;
        text.lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// How many rounds are stored; 0 if there is no such network.
    pub fn round_count(&self, network: &str) -> u64 {
        self.get(&format!("/v1/networks/{network}")).json()["round_count"]
            .as_u64()
            .unwrap_or(0)
    }

    /// The latest estimate, once it includes every stored round.
    #[track_caller]
    pub fn latest(&self, network: &str) -> Estimate {
        let count = self.round_count(network);
        crate::wait_for("the estimate to catch up", || {
            let reply = self.get(&format!("/v1/networks/{network}/estimates/latest"));
            let estimate: Estimate = (reply.status != 404).then(|| reply.ok().estimate())?;
            (estimate.last_round >= count).then_some(estimate)
        })
    }

    /// The value of one series, named without `chronoloc_` and with its labels.
    pub fn metric(&self, series: &str) -> Option<f64> {
        let (text, name) = (
            self.get("/metrics").ok().text,
            format!("chronoloc_{series} "),
        );
        text.lines()
            .find_map(|line| line.strip_prefix(&name)?.parse().ok())
    }

    /// Opens a network's stream, or gives the refusal.
    pub fn stream(&self, network: &str, query: &str) -> Result<Stream, Box<Reply>> {
        let url = format!("ws://{}/v1/networks/{network}/stream{query}", self.address);
        let mut request = url.into_client_request().unwrap();
        for (name, value) in &self.headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        let socket = TcpStream::connect(self.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        match tungstenite::client(request, socket) {
            Ok((socket, _)) => Ok(Stream(socket)),
            Err(HandshakeError::Failure(tungstenite::Error::Http(response))) => {
                let (head, body) = response.into_parts();
                let text = String::from_utf8(body.unwrap_or_default()).unwrap();
                Err(Box::new(Reply {
                    status: head.status.as_u16(),
                    headers: head.headers,
                    text,
                }))
            }
            Err(error) => panic!("{error}"),
        }
    }
}

impl Reply {
    /// Asserts success.
    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{self:?}");
        self
    }

    /// The body as JSON.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("{self:?}"))
    }

    /// The body as an estimate.
    #[track_caller]
    pub fn estimate(&self) -> Estimate {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("{self:?}"))
    }

    /// One header, or "".
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    /// Asserts a problem of this status, whose detail holds `words`.
    #[track_caller]
    pub fn refused(&self, status: u16, words: &str) -> &Self {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, "application/problem+json"),
            "{self:?}"
        );
        assert!(
            self.json()["detail"].as_str().unwrap().contains(words),
            "no {words:?} in {}",
            self.text
        );
        self
    }

    /// Asserts that the problem names this limit.
    #[track_caller]
    pub fn by_limit(&self, limit: &str) {
        assert_eq!(self.json()["limit"], limit);
    }
}

impl Stream {
    /// The next message, or `None` at the stream's end.
    #[track_caller]
    pub fn message(&mut self) -> Option<Value> {
        // The service's pings keep the socket's own time limit from ever running out.
        let start = Instant::now();
        loop {
            if let Message::Text(text) = self.0.read().ok()? {
                return Some(serde_json::from_str(&text).unwrap());
            }
            assert!(start.elapsed() < PATIENCE, "gave up waiting for a message");
        }
    }

    /// The next message of this type.
    #[track_caller]
    pub fn next_of(&mut self, kind: &str) -> Value {
        loop {
            let message = self.message().expect("the stream ended");
            if message["type"] == kind {
                return message;
            }
        }
    }

    /// The next estimate. One of the same round as the last is its revision by a search.
    #[track_caller]
    pub fn estimate(&mut self) -> Estimate {
        serde_json::from_value(self.next_of("estimate")["estimate"].take()).unwrap()
    }

    /// The first estimate that includes round `number`.
    #[track_caller]
    pub fn estimate_at(&mut self, number: u64) -> Estimate {
        loop {
            let estimate = self.estimate();
            if estimate.last_round >= number {
                return estimate;
            }
        }
    }
}
