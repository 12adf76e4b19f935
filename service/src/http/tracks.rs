//! Reading the tracks of moving nodes and bodies.

use std::{collections::HashSet, sync::Arc};

use axum::{
    Json,
    extract::State,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use chronoloc_api::{NodeId, RoundFormat, TrackPoint};
use serde::Serialize;
use tokio::task::spawn_blocking;
use utoipa::ToSchema;

use super::{
    App, AppState, Problem,
    export::{accepted, download, tracks_csv},
    params::{Existing, Name, Paging, Query},
};
use crate::{
    live::Site,
    store::{Cursor, Kind, Selection, Store},
};

const SMOOTHED: &str = "smoothed";
const LIVE: &str = "live";

/// One page of tracks.
#[derive(Serialize, ToSchema)]
struct TrackPage {
    /// `smoothed` or `live`.
    kind: &'static str,
    /// In order of time. Each round has a point for every moving node, and then for every body.
    points: Vec<TrackPoint>,
    /// Gives the next page as `cursor`; null on the last.
    next_cursor: Option<String>,
}

/// List or export tracks
///
/// `smoothed` tracks are those of the batch estimates, from later rounds too. `live` tracks hold a
/// point from each live estimate. Points always come in order of time. A page holds whole rounds:
/// as many as fit `limit` points, and at least one. CSV comes whole, or with `limit` in pages whose
/// cursor is in `Next-Cursor`.
#[utoipa::path(get, path = "/v1/networks/{name}/tracks", tag = "estimates",
    params(Name, Paging,
        ("kind" = Option<String>, Query, description = "By default `smoothed` if there is any such point between `from` and `to`, and else `live`.", pattern = "^(smoothed|live)$"),
        ("nodes" = Option<String>, Query, description = "Only these nodes and bodies, separated by commas."),
        ("node" = Option<Vec<String>>, Query, description = "The same, one id at a time, for ids that hold a comma."),
        ("format" = Option<String>, Query, description = "Overrides `Accept`.", pattern = "^(json|csv)$")),
    responses((status = 200, description = "The points.",
        content((TrackPage = "application/json"), (String = "text/csv")))))]
pub async fn list_tracks(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let paging = Paging::take(&mut query)?;
    let is_csv = query.take_word("format", &[("json", false), ("csv", true)])?;
    let tracks = Tracks::asked(&app, &site, query, paging.selection()).await?;
    let kind = match tracks.kind {
        Kind::Live => LIVE,
        Kind::Batch => SMOOTHED,
    };
    if is_csv.unwrap_or_else(|| accepted(&headers) == RoundFormat::Csv) {
        let read = move |selection, is_first| tracks.clone().csv(selection, is_first);
        let name = format!("{} {kind} tracks", site.name);
        return download(&name, RoundFormat::Csv, &paging, read).await;
    }
    let (points, next) = tracks.page(paging.selection()).await?;
    let next_cursor = next.map(|cursor| cursor.to_string());
    let page = TrackPage {
        kind,
        points,
        next_cursor,
    };
    Ok(spawn_blocking(|| Json(page).into_response()).await?)
}

/// The cursor is left out, so that every page gets the same answer.
async fn best_kind(store: &Store, network: i64, selection: Selection) -> Result<Kind, Problem> {
    let first = Selection {
        after: None,
        limit: 1,
        ..selection
    };
    let smoothed = store.tracks(network, Kind::Batch, &first).await?;
    Ok(if smoothed.items.is_empty() {
        Kind::Live
    } else {
        Kind::Batch
    })
}

/// The tracks that a request asks for.
#[derive(Clone)]
pub struct Tracks {
    store: Store,
    network: i64,
    kind: Kind,
    /// Empty for all.
    nodes: Arc<HashSet<NodeId>>,
}

impl Tracks {
    /// Takes `kind` and the nodes, which must be all that is left of `query`.
    pub async fn asked(
        app: &App,
        site: &Site,
        mut query: Query,
        selection: Selection,
    ) -> Result<Self, Problem> {
        let kind = query.take_word("kind", &[(SMOOTHED, Kind::Batch), (LIVE, Kind::Live)])?;
        let nodes = query.take_nodes()?;
        query.finish()?;

        let store = app.hub.store.clone();
        let kind = match kind {
            Some(kind) => kind,
            None => best_kind(&store, site.id, selection).await?,
        };
        if kind == Kind::Live {
            site.caught_up().await;
            // Reads go on while the disk is full.
            let _ = site.save_tracks(&store).await;
        }
        Ok(Self {
            store,
            network: site.id,
            kind,
            nodes: Arc::new(nodes),
        })
    }

    pub async fn page(
        self,
        selection: Selection,
    ) -> Result<(Vec<TrackPoint>, Option<Cursor>), Problem> {
        let page = self
            .store
            .tracks(self.network, self.kind, &selection)
            .await?;
        spawn_blocking(move || {
            let (mut points, mut last) = (Vec::new(), None);
            for row in page.items {
                let mut round = row.decode()?;
                round.retain(|point| self.nodes.is_empty() || self.nodes.contains(&point.id));
                if !points.is_empty() && points.len() + round.len() > selection.limit {
                    return Ok((points, last));
                }
                points.append(&mut round);
                last = Some(row.cursor);
            }
            Ok((points, page.next))
        })
        .await?
    }

    async fn csv(
        self,
        selection: Selection,
        has_header: bool,
    ) -> Result<(Vec<u8>, Option<Cursor>), Problem> {
        let (points, next) = self.page(selection).await?;
        Ok((tracks_csv(&points, has_header)?, next))
    }
}
