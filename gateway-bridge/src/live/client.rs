//! Requests to the service, over HTTP or HTTPS.

use std::{error::Error, io, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    Method, Request, StatusCode, Uri,
    header::{self, HeaderValue},
};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::{Settings, StartError};

const ANSWER_TIME: Duration = Duration::from_secs(30);
const CONNECT_TIME: Duration = Duration::from_secs(5);
const ANSWER_BYTES: usize = 64 << 10;

pub(super) struct Client {
    http: legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    pub address: String,
    authorization: Option<HeaderValue>,
}

pub(super) struct Answer {
    pub status: StatusCode,
    /// Null if the body is not JSON.
    pub body: serde_json::Value,
}

impl Client {
    pub fn new(settings: &Settings) -> Result<Self, StartError> {
        let address = settings.service.trim_end_matches('/').to_owned();
        let uri = address
            .parse::<Uri>()
            .ok()
            .filter(|uri| uri.query().is_none() && !address.contains(['@', '#']));
        let is_secure =
            match uri.as_ref().and_then(Uri::scheme_str) {
                Some("https") => true,
                Some("http") => false,
                _ => return Err(StartError::Setting(
                    "--service takes an address such as http://gateway:8080, with no user or query"
                        .into(),
                )),
            };
        let bearer = |token: &String| {
            HeaderValue::try_from(format!("Bearer {token}"))
                .ok()
                .filter(|_| !token.is_empty())
        };
        let authorization = settings
            .token
            .as_ref()
            .map(|token| {
                bearer(token).ok_or(StartError::Setting(
                    "the token is empty or not one line".into(),
                ))
            })
            .transpose()?;
        #[allow(
            deprecated,
            reason = "ring builds with a C compiler alone, and quickly"
        )]
        let tls =
            ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
                .with_safe_default_protocol_versions()
                .map_err(|error| StartError::Setting(error.to_string()))?
                .with_root_certificates(if is_secure {
                    trusted(settings)?
                } else {
                    RootCertStore::empty()
                })
                .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIME));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        Ok(Self {
            http: legacy::Client::builder(TokioExecutor::new()).build(connector),
            address,
            authorization,
        })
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
        let mut request = Request::builder().method(method).uri(format!(
            "{}/v1/networks/{}",
            self.address,
            path.join("/")
        ));
        if let Some(token) = &self.authorization {
            request = request.header(header::AUTHORIZATION, token);
        }
        let exchange = async {
            let response = self
                .http
                .request(
                    request
                        .header(header::CONTENT_TYPE, media_type)
                        .body(body.into())?,
                )
                .await?;
            let status = response.status();
            let bytes = Limited::new(response.into_body(), ANSWER_BYTES)
                .collect()
                .await?
                .to_bytes();
            Ok::<_, Box<dyn Error + Send + Sync>>(Answer {
                status,
                body: serde_json::from_slice(&bytes).unwrap_or_default(),
            })
        };
        let answer = tokio::time::timeout(ANSWER_TIME, exchange)
            .await
            .map_err(|_| format!("no answer in {ANSWER_TIME:?}"))?;
        answer.map_err(|error| {
            std::iter::successors(Some(&*error as &dyn Error), |&error| error.source())
                .last()
                .map(ToString::to_string)
                .unwrap_or_default()
        })
    }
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
