//! Who may do what: tokens, and the checks that keep foreign web pages out.

use std::net::IpAddr;

use anyhow::ensure;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header, uri::Authority};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;

use super::Problem;

/// The rules of access.
pub struct Access {
    token: Option<String>,
    read_token: Option<String>,
    hosts: Vec<String>,
    origins: Vec<HeaderValue>,
}

impl Access {
    pub fn new(
        token: Option<String>,
        read_token: Option<String>,
        hosts: Vec<String>,
        origins: Vec<String>,
    ) -> anyhow::Result<Self> {
        ensure!(
            read_token.is_none() || (token.is_some() && token != read_token),
            "--read-token needs a different --token for writing"
        );
        for host in &hosts {
            ensure!(
                host.parse::<Authority>()
                    .is_ok_and(|parsed| parsed.host() == host),
                "--allow-host takes a name such as gateway.local, with no port, not {host:?}"
            );
        }
        let mut allowed = Vec::new();
        for origin in origins {
            let origin = origin.trim_end_matches('/').to_ascii_lowercase();
            let address = origin
                .split_once("://")
                .map(|(_, rest)| rest.parse::<Authority>());
            ensure!(
                matches!(address, Some(Ok(_))) && !origin.contains('*'),
                "--allow-origin takes an origin such as http://localhost:3000, not {origin:?}"
            );
            allowed.push(HeaderValue::from_str(&origin)?);
        }
        Ok(Self {
            token,
            read_token,
            hosts,
            origins: allowed,
        })
    }

    pub fn needs_token(&self) -> bool {
        self.token.is_some()
    }

    pub(super) fn origins(&self) -> &[HeaderValue] {
        &self.origins
    }

    pub(super) fn check(
        &self,
        method: &Method,
        uri: &Uri,
        headers: &HeaderMap,
    ) -> Result<(), Problem> {
        let host = headers
            .get(header::HOST)
            .map(|host| host.to_str().unwrap_or("?"));
        self.check_host(host)?;
        self.check_origin(host, headers.get(header::ORIGIN))?;
        let path = uri.path();
        if path.starts_with("/v1") || path == "/metrics" {
            // Analysing a planned graph or layout is a POST that changes nothing.
            self.check_token(
                presented(uri, headers),
                method.is_safe() || matches!(path, "/v1/rigidity" | "/v1/plans"),
            )?;
        }
        Ok(())
    }

    /// DNS rebinding needs a name that the foreign page controls. With a token set, it gains nothing.
    fn check_host(&self, host: Option<&str>) -> Result<(), Problem> {
        let (Some(host), None) = (host, &self.token) else {
            return Ok(());
        };
        let name = host
            .parse::<Authority>()
            .map(|host| host.host().to_ascii_lowercase());
        let is_ours = name.is_ok_and(|name| {
            name == "localhost"
                || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || self
                    .hosts
                    .iter()
                    .any(|host| host.eq_ignore_ascii_case(&name))
        });
        let advice = "use its address, or start it with --allow-host or a token";
        is_ours.then_some(()).ok_or_else(|| {
            forbidden(format!(
                "the service does not answer to the Host {host:?}; {advice}"
            ))
        })
    }

    /// Browsers send `Origin` with every WebSocket, write and cross-origin script read.
    fn check_origin(
        &self,
        host: Option<&str>,
        origin: Option<&HeaderValue>,
    ) -> Result<(), Problem> {
        let Some(origin) = origin else {
            return Ok(());
        };
        let address = origin
            .to_str()
            .ok()
            .and_then(|origin| origin.split_once("://"));
        let is_same = address
            .zip(host)
            .is_some_and(|((_, a), b)| a.eq_ignore_ascii_case(b));
        (is_same || self.origins.contains(origin))
            .then_some(())
            .ok_or_else(|| {
                forbidden(format!(
                    "pages from the Origin {origin:?} are refused; see --allow-origin"
                ))
            })
    }

    fn check_token(&self, presented: Option<Vec<u8>>, only_reads: bool) -> Result<(), Problem> {
        let Some(token) = &self.token else {
            return Ok(());
        };
        let unauthorised = |detail| Problem::new(StatusCode::UNAUTHORIZED, detail);
        let presented = presented
            .ok_or_else(|| unauthorised("a token is needed, as `Authorization: Bearer TOKEN`"))?;
        let matches = |token: &String| bool::from(token.as_bytes().ct_eq(&presented));
        match (
            matches(token),
            self.read_token.as_ref().is_some_and(matches),
        ) {
            (true, _) => Ok(()),
            (_, true) if only_reads => Ok(()),
            (_, true) => Err(forbidden("this token may only read".into())),
            _ => Err(unauthorised("the token is wrong")),
        }
    }
}

fn forbidden(detail: String) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, detail)
}

/// The request's token. A browser cannot set headers on a WebSocket, so the stream also takes it as
/// a subprotocol, or in the query.
fn presented(uri: &Uri, headers: &HeaderMap) -> Option<Vec<u8>> {
    if let Some(value) = headers.get(header::AUTHORIZATION)
        && let Some((scheme, token)) = value.to_str().ok()?.split_once(' ')
        && scheme.eq_ignore_ascii_case("bearer")
    {
        return Some(token.trim().into());
    }
    if !headers.contains_key(header::SEC_WEBSOCKET_KEY) || !uri.path().ends_with("/stream") {
        return None;
    }
    let offers = headers.get_all(header::SEC_WEBSOCKET_PROTOCOL).iter();
    let mut offers = offers.flat_map(|value| value.to_str().unwrap_or_default().split(','));
    if let Some(encoded) = offers.find_map(|offer| offer.trim().strip_prefix("bearer.")) {
        return BASE64_URL_SAFE_NO_PAD.decode(encoded).ok();
    }
    let encoded = uri
        .query()?
        .split('&')
        .find_map(|pair| pair.strip_prefix("access_token="))?;
    Some(percent_decode_str(encoded).collect())
}
