//! Downloads for other programs: tracks as MCAP, and anchors for Bitcraze's client.

use std::{
    io::{self, Write},
    sync::{Arc, Mutex},
};

use axum::{
    body::Body,
    extract::State,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use futures_util::stream;
use tokio::task::spawn_blocking;

use super::{
    AppState, Problem,
    estimates::latest,
    export::{PAGE_ITEMS, attachment},
    params::{Existing, Name, Paging, Query},
    tracks::Tracks,
};
use crate::{
    export::{Recording, bitcraze_anchors},
    lock,
    store::Selection,
};

const MCAP: &str = "application/x-mcap";
const YAML: &str = "application/yaml";

/// Export tracks and anchors as MCAP
///
/// A ROS 2 recording with the relay's topics: a pose for each located point of the tracks, and the
/// latest estimate's still boards on `/tf_static`. Each axis has the point's `sigma_m`.
#[utoipa::path(get, path = "/v1/networks/{name}/exports/mcap", tag = "exports",
    params(Name,
        ("from" = Option<String>, Query, description = "The earliest time to include.", format = DateTime),
        ("to" = Option<String>, Query, description = "The latest time to include.", format = DateTime),
        ("kind" = Option<String>, Query, description = "As for the tracks.", pattern = "^(smoothed|live)$"),
        ("nodes" = Option<String>, Query, description = "Only these nodes and bodies, separated by commas."),
        ("node" = Option<Vec<String>>, Query, description = "The same, one id at a time, for ids that hold a comma.")),
    responses(
        (status = 200, description = "The file.", content_type = "application/x-mcap"),
        (status = 409, description = "The rounds have no time.", body = Problem, content_type = "application/problem+json")))]
pub async fn export_mcap(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
) -> Result<Response, Problem> {
    let selection = Selection {
        limit: PAGE_ITEMS,
        ..Paging::take_span(&mut query)?.selection()
    };
    let tracks = Tracks::asked(&app, &site, query, selection).await?;
    let outbox = Outbox::default();
    let estimate = &latest(&site).await?.estimate;
    let recording = Recording::new(outbox.clone(), &site.name, estimate).map_err(conflict)?;
    // An error cuts the connection, so that the client cannot take half a file for the whole.
    let pieces = stream::try_unfold(Some((recording, selection)), move |unfinished| {
        let (tracks, outbox) = (tracks.clone(), outbox.clone());
        async move {
            let Some((recording, selection)) = unfinished else {
                return Ok(None);
            };
            let unfinished = add_page(recording, tracks, selection).await;
            let unfinished = unfinished.map_err(|problem| io::Error::other(problem.json()))?;
            io::Result::Ok(Some((std::mem::take(&mut *lock(&outbox.0)), unfinished)))
        }
    });
    let headers = attachment(&site.name, MCAP, "mcap");
    Ok((headers, Body::from_stream(pieces)).into_response())
}

/// Gives the recording back with the next page to read, unless it is finished.
async fn add_page(
    mut recording: Recording<Outbox>,
    tracks: Tracks,
    selection: Selection,
) -> Result<Option<(Recording<Outbox>, Selection)>, Problem> {
    let (points, after) = tracks.page(selection).await?;
    let write = move || {
        points.iter().try_for_each(|p| recording.add_point(p))?;
        match after {
            Some(_) => Ok(Some((recording, Selection { after, ..selection }))),
            None => recording.finish().map(|()| None),
        }
    };
    spawn_blocking(write).await?.map_err(Problem::internal)
}

/// What has been written and not yet sent.
#[derive(Clone, Default)]
struct Outbox(Arc<Mutex<Vec<u8>>>);

impl Write for Outbox {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Export the anchors for Bitcraze's client
///
/// The latest positions of the still boards whose ids are 0 to 255, in the map's own axes.
#[utoipa::path(get, path = "/v1/networks/{name}/exports/bitcraze", tag = "exports", params(Name),
    responses(
        (status = 200, description = "The file.", body = String, content_type = "application/yaml"),
        (status = 409, description = "An anchor or the axes are in doubt.", body = Problem, content_type = "application/problem+json")))]
pub async fn export_bitcraze(Existing(site): Existing, query: Query) -> Result<Response, Problem> {
    query.finish()?;
    let yaml = bitcraze_anchors(&latest(&site).await?.estimate).map_err(conflict)?;
    let headers = attachment(&format!("{} anchors", site.name), YAML, "yaml");
    Ok((headers, yaml).into_response())
}

fn conflict(error: anyhow::Error) -> Problem {
    Problem::new(StatusCode::CONFLICT, error)
}
