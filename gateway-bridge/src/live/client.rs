//! Requests to the service, over HTTP or HTTPS.

use std::{error::Error, io, sync::Arc, time::Duration};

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

const ANSWER_TIME: Duration = Duration::from_secs(30);
const CONNECT_TIME: Duration = Duration::from_secs(5);
const ANSWER_BYTES: usize = 64 << 10;

pub(super) struct Client {
    http: reqwest::Client,
    pub address: String,
}

pub(super) struct Answer {
    pub status: StatusCode,
    /// Null if the body is not JSON.
    pub body: serde_json::Value,
}

impl Client {
    pub fn new(settings: &Settings) -> Result<Self, StartError> {
        let address = settings.service.trim_end_matches('/').to_owned();
        let is_plain = address.contains("://") && !address.contains(['@', '#', '?']);
        let url = Url::parse(&address).ok().filter(|_| is_plain);
        let roots = match url.as_ref().map(Url::scheme) {
            Some("https") => trusted(settings)?,
            Some("http") => RootCertStore::empty(),
            _ => {
                let shape =
                    "--service takes an address such as http://gateway:8080, with no user or query";
                return Err(StartError::Setting(shape.into()));
            }
        };
        // Rounds and the token go to the address given, and nowhere else.
        let http = reqwest::Client::builder()
            .no_proxy()
            .redirect(redirect::Policy::none())
            .tls_backend_preconfigured(tls(roots)?)
            .default_headers(authorization(settings.token.as_deref())?)
            .connect_timeout(CONNECT_TIME)
            .timeout(ANSWER_TIME)
            .build()
            .map_err(|error| StartError::Setting(cause(&error)))?;
        Ok(Self { http, address })
    }

    /// Sends to `path` under `/v1/networks`. The error is the innermost cause.
    pub async fn send(
        &self,
        method: Method,
        path: &[&str],
        media_type: &str,
        body: Vec<u8>,
    ) -> Result<Answer, String> {
        let path: Vec<String> = path
            .iter()
            .map(|part| utf8_percent_encode(part, NON_ALPHANUMERIC).to_string())
            .collect();
        let url = format!("{}/v1/networks/{}", self.address, path.join("/"));
        let request = self.http.request(method, url);
        let request = request.header(header::CONTENT_TYPE, media_type).body(body);
        answer(request).await.map_err(|error| cause(&error))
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
    Ok(Answer {
        status: response.status(),
        body: serde_json::from_slice(&bytes).unwrap_or_default(),
    })
}

fn cause(error: &reqwest::Error) -> String {
    if error.is_timeout() {
        let limit = if error.is_connect() {
            CONNECT_TIME
        } else {
            ANSWER_TIME
        };
        return format!("no answer in {limit:?}");
    }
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
        if roots
            .add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten())
            .0
            == 0
        {
            return Err(failed(io::Error::other(
                "it holds no certificate in PEM form",
            )));
        }
    }
    Ok(roots)
}
