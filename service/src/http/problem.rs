//! The one error type of the API: RFC 9457 problem details.

use std::fmt::Display;

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{jobs, live::Refusal, store};

pub const MEDIA_TYPE: &str = "application/problem+json";

/// Why a request was refused (RFC 9457). Nothing of a refused request is stored.
#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    /// Always `about:blank`: the status says what kind of problem it is.
    r#type: &'static str,
    /// The status in words.
    title: &'static str,
    /// The HTTP status.
    status: u16,
    /// What is wrong, naming the field, line or limit.
    detail: String,
    /// The limit that was reached, if that is the cause.
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<&'static str>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Display) -> Self {
        Self {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            detail: detail.to_string(),
            limit: None,
        }
    }

    /// A fault in the path, the query or a header.
    pub fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    /// A fault in the body, or in what it asks for.
    pub fn invalid(detail: impl Display) -> Self {
        Self::new(StatusCode::UNPROCESSABLE_ENTITY, detail)
    }

    pub fn not_found(detail: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    /// A refusal that a later try may not meet.
    pub fn busy(limit: &'static str, detail: impl Display) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, detail).limit(limit)
    }

    /// A fault of ours. The cause goes to the log only.
    pub fn internal(cause: impl Display) -> Self {
        tracing::error!(cause = ?cause.to_string(), "a request failed");
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the service failed; its log says why",
        )
    }

    pub fn limit(mut self, limit: &'static str) -> Self {
        self.limit = Some(limit);
        self
    }

    /// If `limit` is the cause, gives other advice than that after the semicolon.
    pub fn advising(mut self, limit: &str, advice: &str) -> Self {
        if self.limit == Some(limit) {
            let cause = self.detail.split(';').next().unwrap_or_default();
            self.detail = format!("{cause}; {advice}");
        }
        self
    }

    pub fn json(&self) -> String {
        serde_json::json!(self).to_string()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response =
            (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], self.json()).into_response();
        let hints: &[_] = match self.status {
            401 => &[(header::WWW_AUTHENTICATE, "Bearer")],
            426 => &[
                (header::UPGRADE, "websocket"),
                (header::CONNECTION, "upgrade"),
                (header::SEC_WEBSOCKET_VERSION, "13"),
            ],
            429 | 503 => &[(header::RETRY_AFTER, "1")],
            507 => &[(header::RETRY_AFTER, "10")],
            _ => &[],
        };
        for (name, value) in hints {
            response
                .headers_mut()
                .insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        match error {
            store::Error::Deleted => Self::not_found(error),
            store::Error::Full(_) => {
                tracing::error!(%error, "a write was refused");
                let detail = format!("{error}. Nothing was stored; make room and send it again");
                Self::new(StatusCode::INSUFFICIENT_STORAGE, detail).limit("disk")
            }
            store::Error::Unavailable(_) | store::Error::Deposed => {
                tracing::debug!(%error, "a request was refused");
                let detail = format!("{error}. Send the request again");
                Self::new(StatusCode::SERVICE_UNAVAILABLE, detail).limit("database")
            }
            _ => Self::internal(error),
        }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Networks(_) => Self::new(StatusCode::CONFLICT, refusal).limit("networks"),
            Refusal::Nodes(_) => Self::invalid(refusal).limit("nodes"),
            Refusal::Bridges => Self::new(StatusCode::CONFLICT, refusal).limit("bridges"),
            Refusal::Invalid(error) => Self::invalid(error),
            Refusal::Store(error) => error.into(),
        }
    }
}

impl From<jobs::Error> for Problem {
    fn from(error: jobs::Error) -> Self {
        match error {
            jobs::Error::Busy(_) => Self::busy("jobs", error),
            jobs::Error::Failed => Self::internal(error),
        }
    }
}

impl From<tokio::task::JoinError> for Problem {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::internal(error)
    }
}
