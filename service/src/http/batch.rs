//! Batch estimates, and the smoothed tracks that come with them.

use std::{sync::Arc, time::Instant};

use axum::{
    extract::{Request, State},
    response::Response,
};
use chronoloc_api::{Estimate, Method, Network, Round};
use chronoloc_estimator::{Options, smooth, solve_with};
use jiff::Timestamp;
use serde::Deserialize;
use tokio::runtime::Handle;
use utoipa::ToSchema;

use super::{
    App, AppState, Problem,
    body::{self, Body},
    params::{Existing, Name, Query},
    raw_json,
};
use crate::{
    annotate::annotate,
    limits,
    live::{Published, Site},
    store::{self, Kind, Lease, NewEstimate, NewPoints, Selection, Store, TrackPart},
};

const PAGE_ROUNDS: usize = 2000;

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

/// Estimate from stored rounds in one batch
///
/// The estimate is stored and returned, in the frame of the latest one. If it is by the default
/// method, has no `from` and reaches the newest round, it also becomes the latest. The default
/// method also stores the whole smoothed track of each moving node and body, for `GET …/tracks`.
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
    let lease = site.term().ok_or(store::Error::Deposed)?.lease;
    let job = Job {
        app: app.clone(),
        site: site.clone(),
        runtime: Handle::current(),
        batch,
    };
    let outcome = app.jobs.run(move || job.run()).await??;
    let json = outcome.estimate.json();
    app.complete(outcome.save(app.hub.store.clone(), site, lease))
        .await?;
    Ok(raw_json(json))
}

/// What a job made.
struct Outcome {
    estimate: Published,
    row: NewEstimate,
    tracks: Vec<TrackPart>,
    is_latest: bool,
}

impl Outcome {
    /// The tracks go first, so that whoever hears of the estimate can read them.
    async fn save(self, store: Store, site: Arc<Site>, lease: Lease) -> Result<(), store::Error> {
        for part in self.tracks {
            store.save_tracks(lease, part).await?;
        }
        store.save_estimate(lease, self.row).await?;
        if self.is_latest {
            site.publish(Arc::new(self.estimate));
        }
        Ok(())
    }
}

/// A batch estimate, to be made on a job's thread.
struct Job {
    app: Arc<App>,
    site: Arc<Site>,
    runtime: Handle,
    batch: BatchRequest,
}

impl Job {
    fn run(self) -> Result<Outcome, Problem> {
        // The live estimator chooses the frame, so it has to go first.
        self.runtime.block_on(self.site.caught_up());
        let live = self.site.axes();
        let stored = self.site.stored();
        let (span, newest) = ([self.batch.from, self.batch.to], stored.version.last_round);
        let (rounds, last_round) = load_rounds(&self.app, &self.site, &self.runtime, span, newest)?;

        let start = Instant::now();
        let mut options = Options::default();
        options.method = self.batch.method;
        options.frame = live.as_ref().map(|live| &live.estimate);
        let (mut estimate, tracks) = self.solve(&stored.description, &rounds, &options)?;
        drop(rounds);
        annotate(&mut estimate, &stored.description);
        estimate.last_round = last_round;
        estimate.solver.seconds = start.elapsed().as_secs_f64();
        self.app
            .hub
            .counters
            .batch_seconds
            .observe(estimate.solver.seconds);

        let revision = stored.version.revision;
        let estimate = Published::new(estimate, revision, true);
        let is_latest = self.batch.from.is_none()
            && self.batch.method == Method::default()
            && estimate.version() == self.site.stored().version;
        let row = NewEstimate::new(
            Kind::Batch,
            &estimate.estimate,
            revision,
            is_latest,
            &estimate.json(),
        );
        Ok(Outcome {
            estimate,
            row,
            tracks,
            is_latest,
        })
    }

    /// The paper's methods follow no moving node, and leave the stored tracks alone.
    fn solve(
        &self,
        network: &Network,
        rounds: &[Round],
        options: &Options,
    ) -> Result<(Estimate, Vec<TrackPart>), Problem> {
        if options.method != Method::Robust {
            let estimate = solve_with(network, rounds, options).map_err(Problem::invalid)?;
            return Ok((estimate, Vec::new()));
        }
        let smoothed = smooth(network, rounds, options).map_err(Problem::invalid)?;
        let limit = self.app.limits.batch_receptions;
        let mut points = smoothed.track_points().fuse();
        let rows = NewPoints::of_rounds(points.by_ref().take(limit));
        if points.next().is_some() {
            return Err(too_large(format!(
                "the tracks hold more than the limit of {limit} points"
            )));
        }
        Ok((
            smoothed.estimate().clone(),
            TrackPart::smoothed(rows, rounds),
        ))
    }
}

/// The chosen rounds up to number `newest`, and the highest number among them.
pub(super) fn load_rounds(
    app: &App,
    site: &Site,
    runtime: &Handle,
    [from, to]: [Option<Timestamp>; 2],
    newest: u64,
) -> Result<(Vec<Round>, u64), Problem> {
    let mut selection = Selection {
        from,
        to,
        limit: PAGE_ROUNDS,
        ..Selection::default()
    };
    let limit = app.limits.batch_receptions;
    let (mut rounds, mut receptions, mut last_round) = (Vec::new(), 0, 0);
    loop {
        let page = runtime.block_on(app.hub.store.rounds(site.id, &selection))?;
        for row in page.items.iter().filter(|row| row.number <= newest) {
            let round = row.decode()?;
            receptions += limits::receptions(&round).max(1);
            last_round = last_round.max(row.number);
            rounds.push(round);
        }
        if receptions > limit {
            let excess = format!("these rounds hold more than the limit of {limit} receptions");
            return Err(too_large(excess));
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

fn too_large(excess: String) -> Problem {
    let advice = "narrow `from` and `to`, or raise --max-batch-receptions";
    Problem::invalid(format!("{excess} in a batch; {advice}")).limit("batch_receptions")
}
