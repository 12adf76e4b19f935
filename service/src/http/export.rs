//! History as a file to download.

use axum::{
    body::Body,
    http::{HeaderMap, HeaderName, HeaderValue, header},
    response::{IntoResponse, Response},
};
use chronoloc_api::{CsvTrackWriter, RoundFormat, TrackPoint};
use futures_util::{StreamExt, stream};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Problem, params::Paging};
use crate::store::{Cursor, Selection};

/// Carries `next_cursor` where the body has no place for it.
pub const NEXT_CURSOR: HeaderName = HeaderName::from_static("next-cursor");
pub const JSON_LINES: &str = "application/x-ndjson";
pub const CSV: &str = "text/csv";

/// Items that are read at a time for a whole file.
pub const PAGE_ITEMS: usize = 5000;

/// The first of our types that the client names.
pub fn accepted(headers: &HeaderMap) -> RoundFormat {
    let accept = headers
        .get(header::ACCEPT)
        .and_then(|value| value.to_str().ok());
    let mut types = accept.unwrap_or_default().split([',', ';']);
    let found = types.find_map(|name| match name.trim() {
        "application/json" => Some(RoundFormat::Json),
        JSON_LINES | "application/jsonl" => Some(RoundFormat::JsonLines),
        CSV => Some(RoundFormat::Csv),
        _ => None,
    });
    found.unwrap_or(RoundFormat::Json)
}

pub fn tracks_csv(points: &[TrackPoint], has_header: bool) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    let mut writer = CsvTrackWriter::new(&mut bytes);
    if has_header {
        writer.header().map_err(Problem::internal)?;
    }
    for point in points {
        writer.point(point).map_err(Problem::internal)?;
    }
    Ok(bytes)
}

/// The headers that make a browser save the body as a file.
pub fn attachment(name: &str, media_type: &str, extension: &str) -> [(HeaderName, String); 2] {
    let name = utf8_percent_encode(name, NON_ALPHANUMERIC);
    let disposition = format!("attachment; filename*=UTF-8''{name}.{extension}");
    [
        (header::CONTENT_TYPE, media_type.into()),
        (header::CONTENT_DISPOSITION, disposition),
    ]
}

/// The whole selection as the file `name`, or one page of it if `paging` has a limit.
///
/// `read` gives a page's bytes and the next cursor, and is told whether that page is the first.
pub async fn download<F>(
    name: &str,
    format: RoundFormat,
    paging: &Paging,
    read: impl Fn(Selection, bool) -> F + Send + 'static,
) -> Result<Response, Problem>
where
    F: Future<Output = Result<(Vec<u8>, Option<Cursor>), Problem>> + Send + 'static,
{
    let (media_type, extension) = match format {
        RoundFormat::Csv => ("text/csv; charset=utf-8", "csv"),
        _ => (JSON_LINES, "jsonl"),
    };
    let headers = attachment(name, media_type, extension);

    let mut selection = paging.selection();
    selection.limit = paging.limit.unwrap_or(PAGE_ITEMS);
    let (first, next) = read(selection, true).await?;
    if paging.limit.is_some() {
        let mut response = (headers, first).into_response();
        let cursor = next.and_then(|cursor| HeaderValue::try_from(cursor.to_string()).ok());
        response
            .headers_mut()
            .extend(cursor.map(|cursor| (NEXT_CURSOR, cursor)));
        return Ok(response);
    }
    // An error cuts the connection, so that the client cannot take half a file for the whole.
    let rest = stream::try_unfold(next, move |after: Option<Cursor>| {
        let page = after.map(|_| read(Selection { after, ..selection }, false));
        async move {
            let Some(page) = page else { return Ok(None) };
            let failed = |problem: Problem| std::io::Error::other(problem.json());
            page.await.map(Some).map_err(failed)
        }
    });
    let pages = stream::iter([Ok(first)]).chain(rest);
    Ok((headers, Body::from_stream(pages)).into_response())
}
