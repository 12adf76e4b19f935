//! Storing rounds, and reading them back.

use std::{sync::Arc, time::Instant};

use axum::{
    Json,
    extract::{Request, State},
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use chronoloc_api::{
    Contents, CsvRoundWriter, Round, RoundFormat, read_rounds, read_rounds_as, write_rounds,
};
use serde::Serialize;
use tokio::task::spawn_blocking;
use utoipa::ToSchema;

use super::{
    App, AppState, Problem,
    body::Body,
    export::{CSV, JSON_LINES, accepted, download},
    params::{Existing, Name, Paging, Query},
};
use crate::{
    limits,
    live::{Site, Upload},
    store::{Selection, StoredRound},
};

/// One round, or several.
#[derive(ToSchema, Serialize)]
#[serde(untagged)]
#[expect(
    dead_code,
    reason = "it describes what the readers of chronoloc-api take"
)]
enum Rounds {
    One(Round),
    Several(Vec<Round>),
}

/// What became of the rounds. Those stored are on disk.
#[derive(Serialize, ToSchema)]
pub struct Receipt {
    /// Rounds that were new.
    stored: usize,
    /// Rounds equal to one stored before, whatever the order of their rows.
    duplicates: usize,
}

/// One page of rounds.
#[derive(Serialize, ToSchema)]
struct RoundPage {
    rounds: Vec<Round>,
    /// Gives the next page as `cursor`; null on the last.
    next_cursor: Option<String>,
}

/// Store rounds
///
/// All or nothing, and it answers once they are on disk. It creates the network if that is new.
/// Sending a round twice is harmless. Without a `Content-Type` the format is recognised.
#[utoipa::path(post, path = "/v1/networks/{name}/rounds", tag = "rounds", params(Name),
    request_body(content(
        (Rounds = "application/json", example = json!({"time": "2026-12-18T10:00:00.072Z", "messages": [
            {"sender": "A", "tx": 239574441524u64, "receptions": [{"receiver": "B", "rx": 239752859705u64}]}],
            "ranges": [{"a": "T", "b": "A", "m": 2.8}]})),
        (String = "application/x-ndjson"),
        (String = "text/csv"))),
    responses((status = 200, description = "They are on disk.", body = Receipt)))]
pub async fn add_rounds(
    State(app): AppState,
    Name { name }: Name,
    request: Request,
) -> Result<Json<Receipt>, Problem> {
    let mut body = Body::read(&app, request, app.limits.body_bytes).await?;
    let start = Instant::now();
    let format = match body.media_type.as_str() {
        "application/json" => Some(RoundFormat::Json),
        JSON_LINES | "application/jsonl" => Some(RoundFormat::JsonLines),
        CSV => Some(RoundFormat::Csv),
        // Browsers on Windows give a CSV file Excel's type.
        "" | "application/vnd.ms-excel" | "text/tab-separated-values" => None,
        _ => return Err(body.unsupported("application/json, application/x-ndjson or text/csv")),
    };
    let upload = body.parse(move |bytes| upload(format, bytes)).await?;
    let hub = app.hub.clone();
    let ingest = async move {
        let _share = body.share;
        hub.ingest(&name, upload).await
    };
    let (stored, duplicates) = app.complete(ingest).await?;
    app.hub
        .counters
        .ingest_seconds
        .observe(start.elapsed().as_secs_f64());
    Ok(Json(Receipt { stored, duplicates }))
}

fn upload(format: Option<RoundFormat>, bytes: &[u8]) -> Result<Upload, Problem> {
    if bytes.is_empty() {
        return Err(Problem::invalid("the body is empty"));
    }
    let rounds = match format {
        Some(format) => read_rounds_as(format, bytes),
        None => read_rounds(bytes),
    };
    let rounds = rounds.map_err(Problem::invalid)?;
    (1..)
        .zip(&rounds)
        .try_for_each(|(number, round)| check_size(number, round))?;
    Ok(Upload::new(rounds))
}

pub(super) fn check_size(number: usize, round: &Round) -> Result<(), Problem> {
    let limit = limits::ROUND_RECEPTIONS;
    if limits::receptions(round) <= limit {
        return Ok(());
    }
    let detail =
        format!("round {number} is over the limit of {limit} receptions and ranges in a round");
    Err(Problem::invalid(detail).limit("receptions"))
}

/// List or export stored rounds
///
/// JSON comes in pages. JSON Lines and CSV, chosen by `format` or `Accept`, come whole and import
/// again unchanged; with `limit` they come in pages too, and the cursor is in `Next-Cursor`.
#[utoipa::path(get, path = "/v1/networks/{name}/rounds", tag = "rounds",
    params(Name, Paging,
        ("format" = Option<String>, Query, description = "Overrides `Accept`.", pattern = "^(json|jsonl|ndjson|csv)$")),
    responses((status = 200, description = "The rounds.",
        content((RoundPage = "application/json"), (String = "application/x-ndjson"), (String = "text/csv")))))]
pub async fn list_rounds(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let paging = Paging::take(&mut query)?;
    let formats = [
        ("json", RoundFormat::Json),
        ("jsonl", RoundFormat::JsonLines),
        ("ndjson", RoundFormat::JsonLines),
        ("csv", RoundFormat::Csv),
    ];
    let format = query
        .take_word("format", &formats)?
        .unwrap_or_else(|| accepted(&headers));
    query.finish()?;
    if format != RoundFormat::Json {
        return export(app, site, format, &paging).await;
    }
    let page = app.hub.store.rounds(site.id, &paging.selection()).await?;
    spawn_blocking(move || {
        let rounds = page
            .items
            .iter()
            .map(|row| row.decode())
            .collect::<Result<_, _>>()?;
        let next_cursor = page.next.map(|cursor| cursor.to_string());
        Ok(Json(RoundPage {
            rounds,
            next_cursor,
        })
        .into_response())
    })
    .await?
}

async fn export(
    app: Arc<App>,
    site: Arc<Site>,
    format: RoundFormat,
    paging: &Paging,
) -> Result<Response, Problem> {
    // It chooses the columns of CSV. Should a round of another kind arrive meanwhile, the export fails.
    let contents = app.hub.store.contents(site.id).await?;
    let (store, network) = (app.hub.store.clone(), site.id);
    let read = move |selection: Selection, is_first| {
        let store = store.clone();
        async move {
            let page = store.rounds(network, &selection).await?;
            let encode = move || match format {
                RoundFormat::Csv => csv(&page.items, contents, is_first),
                _ => json_lines(&page.items),
            };
            Ok((spawn_blocking(encode).await??, page.next))
        }
    };
    download(&site.name, format, paging, read).await
}

fn json_lines(rows: &[StoredRound]) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    for row in rows {
        write_rounds(RoundFormat::JsonLines, &[row.decode()?], &mut bytes)
            .map_err(Problem::internal)?;
    }
    Ok(bytes)
}

/// A page of a longer file: its `round` column holds the stored numbers, which no other page repeats.
fn csv(rows: &[StoredRound], contents: Contents, has_header: bool) -> Result<Vec<u8>, Problem> {
    let mut bytes = Vec::new();
    let mut writer = CsvRoundWriter::new(contents, &mut bytes);
    if has_header {
        writer.header().map_err(Problem::internal)?;
    }
    for row in rows {
        let written = writer.round(row.number, &row.decode()?);
        written.map_err(Problem::internal)?;
    }
    writer.finish().map_err(Problem::internal)?;
    Ok(bytes)
}
