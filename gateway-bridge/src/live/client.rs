//! Requests to the service, over HTTP or HTTPS.

use std::{env, error::Error, io, sync::Arc, time::Duration};

use jiff::{Timestamp, fmt::rfc2822};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::{
    Method, StatusCode, Url,
    header::{self, HeaderMap, HeaderValue},
    redirect,
};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::{Settings, StartError};

/// A mistaken `Retry-After` must not hold the rounds back for days.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3_600);
const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
const ANSWER_BYTES: usize = 64 << 10;

pub(super) struct Client {
    http: reqwest::Client,
    pub address: String,
    /// The variable that names a proxy for it, if one does.
    proxy_variable: Option<&'static str>,
}

pub(super) struct Answer {
    pub status: StatusCode,
    /// Null if the body is not JSON.
    pub body: serde_json::Value,
    pub retry_after: Option<Duration>,
    /// Where a redirect leads.
    pub location: Option<Url>,
}

impl Client {
    pub fn new(settings: &Settings) -> Result<Self, StartError> {
        let address = settings.service.trim_end_matches('/').to_owned();
        let is_plain = address.contains("://") && !address.contains(['@', '#', '?']);
        let url = Url::parse(&address).ok().filter(|_| is_plain);
        // The environment's proxy sees only TLS. Over plain HTTP it would see the token.
        let builder = reqwest::Client::builder();
        let is_set = |name: &&str| env::var_os(name).is_some_and(|value| !value.is_empty());
        let (builder, roots, proxy_variable) = match url.as_ref().map(Url::scheme) {
            Some("https") => (
                builder,
                trusted(settings)?,
                PROXY_VARIABLES.into_iter().find(is_set),
            ),
            Some("http") => (builder.no_proxy(), RootCertStore::empty(), None),
            _ => {
                let shape =
                    "--service takes an address such as http://gateway:8080, with no user or query";
                return Err(StartError::Setting(shape.into()));
            }
        };
        // Rounds and the token go to the address given, and nowhere else.
        let http = builder
            .redirect(redirect::Policy::none())
            .tls_backend_preconfigured(tls(roots)?)
            .default_headers(authorization(settings.token.as_deref())?)
            .build()
            .map_err(|error| StartError::Setting(cause(&error)))?;
        Ok(Self {
            http,
            address,
            proxy_variable,
        })
    }

    /// Sends to `path` under `/v1/networks`. The error is the innermost cause.
    pub async fn send(
        &self,
        method: Method,
        path: &[&str],
        media_type: &str,
        body: Vec<u8>,
        limit: Duration,
    ) -> Result<Answer, String> {
        let path: Vec<String> = path
            .iter()
            .map(|part| utf8_percent_encode(part, NON_ALPHANUMERIC).to_string())
            .collect();
        let url = format!("{}/v1/networks/{}", self.address, path.join("/"));
        let request = self.http.request(method, url).timeout(limit);
        let request = request.header(header::CONTENT_TYPE, media_type).body(body);
        answer(request).await.map_err(|error| {
            let cause = match error.is_timeout() {
                true => format!("no answer in {} s", limit.as_secs()),
                false => cause(&error),
            };
            match self.proxy_variable {
                Some(name) => format!("{cause}; {name} is set"),
                None => cause,
            }
        })
    }
}

async fn answer(request: reqwest::RequestBuilder) -> reqwest::Result<Answer> {
    let (mut response, mut bytes) = (request.send().await?, Vec::new());
    // Whatever else listens at that address may never stop.
    while bytes.len() <= ANSWER_BYTES
        && let Some(chunk) = response.chunk().await?
    {
        bytes.extend_from_slice(&chunk);
    }
    let text_of = |name| response.headers().get(name)?.to_str().ok();
    Ok(Answer {
        retry_after: text_of(header::RETRY_AFTER).and_then(|text| delay(text, Timestamp::now())),
        location: text_of(header::LOCATION).and_then(|text| response.url().join(text).ok()),
        status: response.status(),
        body: serde_json::from_slice(&bytes).unwrap_or_default(),
    })
}

/// A `Retry-After`, which is seconds or a date.
fn delay(text: &str, now: Timestamp) -> Option<Duration> {
    let delay = match text.trim().parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => {
            let then = rfc2822::DateTimeParser::new().parse_timestamp(text).ok()?;
            then.duration_since(now).try_into().ok()?
        }
    };
    Some(delay.min(LONGEST_RETRY_AFTER))
}

fn cause(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(Some(error as &dyn Error), |&error| error.source());
    causes.last().unwrap_or(error).to_string()
}

fn authorization(token: Option<&str>) -> Result<HeaderMap, StartError> {
    let Some(token) = token else {
        return Ok(HeaderMap::new());
    };
    let value = HeaderValue::try_from(format!("Bearer {token}")).ok();
    let mut value = value
        .filter(|_| !token.is_empty())
        .ok_or_else(|| StartError::Setting("the token is empty or not one line".into()))?;
    value.set_sensitive(true);
    Ok(HeaderMap::from_iter([(header::AUTHORIZATION, value)]))
}

fn tls(roots: RootCertStore) -> Result<ClientConfig, StartError> {
    #[allow(
        deprecated,
        reason = "ring builds with a C compiler alone, and quickly"
    )]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let versions = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| StartError::Setting(error.to_string()))?;
    Ok(versions.with_root_certificates(roots).with_no_client_auth())
}

fn trusted(settings: &Settings) -> Result<RootCertStore, StartError> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if let Some(path) = &settings.ca_certificate {
        let failed = |error| StartError::File(path.clone(), error);
        let pem = std::fs::read(path).map_err(failed)?;
        let certificates = CertificateDer::pem_slice_iter(&pem).flatten();
        let (added, _) = roots.add_parsable_certificates(certificates);
        if added == 0 {
            let cause = "it holds no certificate in PEM form";
            return Err(failed(io::Error::other(cause)));
        }
    }
    Ok(roots)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2026-03-01T12:00:00Z".parse().unwrap();
        for (text, seconds) in [
            ("7", Some(7)),
            ("Sun, 01 Mar 2026 12:01:30 GMT", Some(90)),
            ("Sun, 01 Mar 2026 11:00:00 GMT", None),
            ("99999999", Some(3_600)),
            ("soon", None),
        ] {
            assert_eq!(delay(text, now), seconds.map(Duration::from_secs), "{text}");
        }
    }
}
