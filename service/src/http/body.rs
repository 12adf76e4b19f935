//! Reading a request's body within the limits.

use axum::{
    body::{BodyDataStream, Bytes, HttpBody},
    extract::Request,
    http::{StatusCode, header},
};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Duration, timeout},
};

use super::{App, Problem};
use crate::limits;

/// A smaller body takes less time to parse than to hand to another thread.
const INLINE_BYTES: usize = 16 << 10;
const DISCARD_TIME: Duration = Duration::from_secs(5);

/// A whole body.
pub struct Body {
    pub bytes: Vec<u8>,
    /// In lower case, without parameters. Empty if the client did not say.
    pub media_type: String,
    /// Its share of the memory for bodies, in KiB.
    pub share: Option<OwnedSemaphorePermit>,
}

impl Body {
    /// Reads a body that holds no rounds.
    pub async fn document(app: &App, request: Request) -> Result<Self, Problem> {
        Self::read(
            app,
            request,
            limits::DOCUMENT_BYTES.min(app.limits.body_bytes),
        )
        .await
    }

    pub async fn read(app: &App, request: Request, limit: usize) -> Result<Self, Problem> {
        let encoding = request.headers().get(header::CONTENT_ENCODING);
        let refusal = if request.body().size_hint().lower() > limit as u64 {
            Some(too_large(limit))
        } else if encoding.is_some_and(|encoding| encoding != "identity") {
            let detail = "Content-Encoding is not supported; send the body uncompressed";
            Some(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail))
        } else {
            None
        };
        if let Some(problem) = refusal {
            discard(request);
            return Err(problem);
        }
        let mut body = Self {
            bytes: Vec::new(),
            media_type: media_type(&request),
            share: None,
        };
        let mut chunks = request.into_body().into_data_stream();
        let filled = body.fill(app, &mut chunks, limit).await;
        filled.map(|()| body).inspect_err(|_| drain(chunks))
    }

    async fn fill(
        &mut self,
        app: &App,
        chunks: &mut BodyDataStream,
        limit: usize,
    ) -> Result<(), Problem> {
        while let Some(chunk) = next_chunk(chunks).await? {
            let length = self.bytes.len() + chunk.len();
            if length > limit {
                return Err(too_large(limit));
            }
            // Small bodies take no share, so that large ones cannot shut out live rounds.
            let held = self
                .share
                .as_ref()
                .map_or(0, OwnedSemaphorePermit::num_permits);
            let wanted = length.saturating_sub(INLINE_BYTES) / 1024 - held;
            let more = app.body_kib.clone().try_acquire_many_owned(wanted as u32);
            let more = more.map_err(|_| {
                let full = limits::FULL_BODIES;
                Problem::busy(
                    "uploads",
                    format!("uploads in hand fill the limit of {full} full bodies"),
                )
            })?;
            match &mut self.share {
                Some(share) => share.merge(more),
                None => self.share = Some(more),
            }
            self.bytes.extend_from_slice(&chunk);
        }
        Ok(())
    }

    /// Runs `parse` on the bytes, off the async threads if they are many.
    pub async fn parse<T: Send + 'static>(
        &mut self,
        parse: impl FnOnce(&[u8]) -> Result<T, Problem> + Send + 'static,
    ) -> Result<T, Problem> {
        let bytes = std::mem::take(&mut self.bytes);
        let is_small = bytes.len() <= INLINE_BYTES;
        let work = move || check_nesting(&bytes).and_then(|()| parse(&bytes));
        if is_small {
            work()
        } else {
            tokio::task::spawn_blocking(work).await?
        }
    }

    pub fn unsupported(&self, supported: &str) -> Problem {
        let detail = format!(
            "Content-Type {:?} is not read here; use {supported}",
            self.media_type
        );
        Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, detail)
    }
}

/// The next piece of a body, or `None` at its end.
pub async fn next_chunk(chunks: &mut BodyDataStream) -> Result<Option<Bytes>, Problem> {
    let paused = |_| {
        let detail = format!("the body paused for over {:?}", limits::BODY_PAUSE);
        Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
    };
    let chunk = timeout(limits::BODY_PAUSE, chunks.next())
        .await
        .map_err(paused)?;
    chunk
        .transpose()
        .map_err(|_| Problem::bad_request("the body was cut short"))
}

/// Reads a body that is one JSON object, and holds no rounds.
pub async fn read_json<T>(app: &App, request: Request) -> Result<T, Problem>
where
    T: DeserializeOwned + Send + 'static,
{
    Body::document(app, request).await?.parse(json).await
}

/// Reads a JSON object. The error names the field.
pub fn json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    // Serde would also take the fields' values in an array.
    if !bytes.trim_ascii_start().starts_with(b"{") {
        return Err(Problem::invalid("the body must be a JSON object"));
    }
    let mut input = serde_json::Deserializer::from_slice(bytes);
    let value = serde_path_to_error::deserialize(&mut input).map_err(Problem::invalid)?;
    input.end().map_err(Problem::invalid)?;
    Ok(value)
}

/// Reads away the body of a refused request, so that a client that is still sending gets to see
/// the answer.
pub fn discard(request: Request) {
    if !request.headers().contains_key(header::EXPECT) && !request.body().is_end_stream() {
        drain(request.into_body().into_data_stream());
    }
}

fn drain(mut chunks: BodyDataStream) {
    tokio::spawn(timeout(DISCARD_TIME, async move {
        while let Some(Ok(_)) = chunks.next().await {}
    }));
}

fn media_type(request: &Request) -> String {
    let given = request
        .headers()
        .get(header::CONTENT_TYPE)
        .map(|value| value.as_bytes());
    let given = String::from_utf8_lossy(given.unwrap_or_default()).to_ascii_lowercase();
    match given.split(';').next().unwrap_or_default().trim() {
        // What curl and browsers send when they were told nothing.
        "application/x-www-form-urlencoded" | "application/octet-stream" | "text/plain" => {
            String::new()
        }
        named => named.to_owned(),
    }
}

fn too_large(limit: usize) -> Problem {
    let detail = format!("the body is over the limit of {limit} bytes; send it in parts");
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail).limit("body")
}

/// Refuses JSON that nests too deeply. Other formats pass.
fn check_nesting(bytes: &[u8]) -> Result<(), Problem> {
    if !matches!(bytes.trim_ascii_start().first(), Some(b'{' | b'[')) {
        return Ok(());
    }
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    for &byte in bytes {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            b'\n' => in_string = false,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            b'[' | b'{' if !in_string => {
                depth += 1;
                if depth > limits::NESTING {
                    let detail = format!(
                        "nesting is deeper than the limit of {} levels",
                        limits::NESTING
                    );
                    return Err(Problem::invalid(detail).limit("nesting"));
                }
            }
            _ => {}
        }
    }
    Ok(())
}
