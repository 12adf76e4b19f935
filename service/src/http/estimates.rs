//! The latest estimate, the history, and batch estimates.

use std::{sync::Arc, time::Instant};

use axum::{
    Json,
    extract::{Request, State},
    response::{IntoResponse, Response},
};
use chronoloc_api::{Estimate, Method, Round};
use chronoloc_estimator::{Options, solve_with};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::{runtime::Handle, task::spawn_blocking};
use utoipa::ToSchema;

use super::{
    App, AppState, Problem,
    body::{self, Body},
    params::{Existing, Name, Paging, Query},
    raw_json,
};
use crate::{
    limits,
    live::{Published, Site},
    omlox::Location,
    store::{Kind, NewEstimate, Selection},
};

const PAGE_ROUNDS: usize = 2000;

/// One page of the history.
#[derive(ToSchema)]
#[expect(
    dead_code,
    reason = "it describes a page that is joined from stored JSON"
)]
struct EstimatePage {
    estimates: Vec<Estimate>,
    /// Gives the next page as `cursor`; null on the last.
    next_cursor: Option<String>,
}

/// Which stored rounds to estimate from, and how.
#[derive(Default, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
struct BatchRequest {
    /// The earliest round time to include.
    #[schema(value_type = Option<String>, format = DateTime)]
    from: Option<Timestamp>,
    /// The latest round time to include.
    #[schema(value_type = Option<String>, format = DateTime)]
    to: Option<Timestamp>,
    method: Method,
}

/// The nodes that have a position.
#[derive(Serialize, ToSchema)]
struct LocationList<'a> {
    locations: Vec<Location<'a>>,
}

async fn latest(site: &Site) -> Result<Arc<Published>, Problem> {
    let missing = || {
        Problem::not_found(format!(
            "network {:?} has no estimate yet; send it rounds",
            site.name
        ))
    };
    site.caught_up().await.ok_or_else(missing)
}

/// Get the newest estimate
///
/// It waits up to 5 s for the estimate to include the rounds and the description stored before
/// this request.
#[utoipa::path(get, path = "/v1/networks/{name}/estimates/latest", tag = "estimates", params(Name),
    responses((status = 200, description = "The estimate.", body = Estimate)))]
pub async fn get_latest_estimate(Existing(site): Existing) -> Result<Response, Problem> {
    Ok(raw_json(latest(&site).await?.json()))
}

/// Get the newest positions as omlox-style Location objects
#[utoipa::path(get, path = "/v1/networks/{name}/locations", tag = "estimates", params(Name),
    responses((status = 200, description = "The nodes that have a position.", body = LocationList)))]
pub async fn list_locations(Existing(site): Existing) -> Result<Response, Problem> {
    let estimate = &latest(&site).await?.estimate;
    let locations = estimate
        .nodes
        .iter()
        .filter_map(|node| Location::of(&site.name, estimate, node));
    Ok(Json(LocationList {
        locations: locations.collect(),
    })
    .into_response())
}

/// List stored estimates
///
/// The history holds every batch estimate, and by default one live estimate a second.
#[utoipa::path(get, path = "/v1/networks/{name}/estimates", tag = "estimates",
    params(Name, Paging,
        ("kind" = Option<String>, Query, description = "Only this kind.", pattern = "^(live|batch)$")),
    responses((status = 200, description = "One page.", body = EstimatePage)))]
pub async fn list_estimates(
    State(app): AppState,
    Existing(site): Existing,
    mut query: Query,
) -> Result<Response, Problem> {
    let selection = Paging::take(&mut query)?.selection();
    let kind = query.take_word("kind", &[("live", Kind::Live), ("batch", Kind::Batch)])?;
    query.finish()?;
    let page = app.hub.store.estimates(site.id, kind, &selection).await?;
    spawn_blocking(move || {
        let items: Result<Vec<_>, _> = page.items.iter().map(|item| item.json()).collect();
        let next = serde_json::json!(page.next.map(|cursor| cursor.to_string()));
        let end = format!(r#"],"next_cursor":{next}}}"#);
        Ok(raw_json(
            [
                br#"{"estimates":["#,
                &items?.join(&b',')[..],
                end.as_bytes(),
            ]
            .concat(),
        ))
    })
    .await?
}

/// Estimate from stored rounds in one batch
///
/// The estimate is stored and returned, in the frame of the latest one. If it is by the default
/// method, has no `from` and reaches the newest round, it also becomes the latest.
#[utoipa::path(post, path = "/v1/networks/{name}/estimates", tag = "estimates", params(Name),
    request_body(content = Option<BatchRequest>, example = json!({})),
    responses((status = 200, description = "The estimate.", body = Estimate)))]
pub async fn create_estimate(
    State(app): AppState,
    Existing(site): Existing,
    query: Query,
    request: Request,
) -> Result<Response, Problem> {
    query.finish()?;
    let mut body = Body::document(&app, request).await?;
    let batch: BatchRequest = match body.bytes.is_empty() {
        true => BatchRequest::default(),
        false => body.parse(body::json).await?,
    };
    if batch.from.zip(batch.to).is_some_and(|(from, to)| from > to) {
        return Err(Problem::invalid("from: is later than `to`"));
    }
    let job = Job {
        app: app.clone(),
        site: site.clone(),
        runtime: Handle::current(),
        batch,
    };
    let (estimate, row, is_latest) = app.jobs.run(move || job.run()).await??;
    let json = estimate.json();
    let store = app.hub.store.clone();
    app.complete(async move {
        let saved = store.save_estimate(site.id, row).await;
        saved.map(|()| is_latest.then(|| site.publish(Arc::new(estimate))))
    })
    .await?;
    Ok(raw_json(json))
}

/// A batch estimate, to be made on a job's thread.
struct Job {
    app: Arc<App>,
    site: Arc<Site>,
    runtime: Handle,
    batch: BatchRequest,
}

impl Job {
    /// Gives the estimate, its row, and whether it is to be the latest.
    fn run(self) -> Result<(Published, NewEstimate, bool), Problem> {
        // The live estimator chooses the frame, so it has to go first.
        let live = self.runtime.block_on(self.site.caught_up());
        let stored = self.site.stored();
        let (rounds, last_round) = self.load(stored.version.last_round)?;

        let start = Instant::now();
        let mut options = Options::default();
        options.method = self.batch.method;
        options.frame = live.as_ref().map(|live| &live.estimate);
        let mut estimate =
            solve_with(&stored.description, &rounds, &options).map_err(Problem::invalid)?;
        drop(rounds);
        estimate.last_round = last_round;
        estimate.solver.seconds = start.elapsed().as_secs_f64();
        self.app
            .hub
            .metrics
            .batch_seconds
            .observe(estimate.solver.seconds);

        let revision = stored.version.revision;
        let estimate = Published::new(estimate, revision, true);
        let is_latest = self.batch.from.is_none()
            && self.batch.method == Method::default()
            && estimate.version() == self.site.stored().version;
        let row = NewEstimate::new(
            Kind::Batch,
            estimate.estimate.time,
            revision,
            is_latest,
            &estimate.json(),
        );
        Ok((estimate, row, is_latest))
    }

    /// The chosen rounds up to number `newest`, and the highest number among them.
    fn load(&self, newest: u64) -> Result<(Vec<Round>, u64), Problem> {
        let BatchRequest { from, to, .. } = self.batch;
        let mut selection = Selection {
            from,
            to,
            limit: PAGE_ROUNDS,
            ..Selection::default()
        };
        let limit = self.app.limits.batch_receptions;
        let (mut rounds, mut receptions, mut last_round) = (Vec::new(), 0, 0);
        loop {
            let page = self
                .runtime
                .block_on(self.app.hub.store.rounds(self.site.id, &selection))?;
            for row in page.items.iter().filter(|row| row.number <= newest) {
                let round = row.decode()?;
                receptions += limits::receptions(&round).max(1);
                last_round = last_round.max(row.number);
                rounds.push(round);
            }
            if receptions > limit {
                let detail = format!(
                    "these rounds hold more than the limit of {limit} receptions in a batch; \
                     narrow `from` and `to`, or raise --max-batch-receptions"
                );
                return Err(Problem::invalid(detail).limit("batch_receptions"));
            }
            selection.after = page.next;
            match page.next {
                None if rounds.is_empty() => {
                    return Err(Problem::invalid(
                        "no stored round lies between `from` and `to`",
                    ));
                }
                None => return Ok((rounds, last_round)),
                Some(_) => {}
            }
        }
    }
}
