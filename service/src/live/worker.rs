//! The tasks that follow one network: one estimates, and one stores some of the estimates.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use chronoloc_api::{Estimate, Network, Round};
use chronoloc_estimator::Tracker;
use tokio::{task::spawn_blocking, time::timeout};
use tokio_util::sync::CancellationToken;

use super::{
    Hub, Published, Site, Term, Version, fences::Guard, search::Search, site::Stored, term::RETRY,
};
use crate::{
    annotate::annotate,
    jobs,
    store::{self, Cursor, Kind, Lease, NewEstimate, NewPoints, Selection},
};

/// A new tracker is given at most this many of the newest rounds…
const REPLAY_ROUNDS: usize = 5000;
/// …and at most this many stored bytes, which is about 600,000 receptions.
const REPLAY_BYTES: usize = 4 << 20;
/// A tracker this far behind starts again near the newest round.
const HOPELESS_LAG_ROUNDS: u64 = 10 * REPLAY_ROUNDS as u64;
const PAGE_ROUNDS: usize = 1000;
/// While it is behind, it still publishes this often.
const BUSY_INTERVAL_S: f64 = 1.0;
/// A search's result goes out with the next round, or by itself if none has come for this long.
const QUIET: Duration = Duration::from_secs(1);
/// Until a board has a position there is nothing to publish but what a search finds, so rounds
/// wait for it. A survey by walking takes long to get there, so only this many do, and none once
/// the solver has taken this many steps, which is some milliseconds.
const PATIENT_ROUNDS: u64 = 4;
const PATIENT_STEPS: u64 = 200;
/// An estimate with more links takes milliseconds to pack for storing, which then gives way to rounds.
const MANY_LINKS: usize = 2000;
const SAVING_NICENESS: i32 = 10;

struct Worker {
    hub: Arc<Hub>,
    site: Arc<Site>,
    lease: Lease,
    ended: CancellationToken,
    /// Made when first needed, so that an idle network costs nothing at start-up.
    tracker: Option<Box<Tracker>>,
    /// The description that the tracker was made from.
    described: Arc<Network>,
    /// What the tracker has been given.
    pushed: Version,
    /// Rounds up to this made the estimator fail, and are not replayed.
    failed_at: u64,
    published_at: Instant,
    fences: Guard,
    search: Search,
}

/// Estimates whenever rounds arrive or the description changes.
pub async fn estimate(hub: Arc<Hub>, site: Arc<Site>, term: Term) {
    let mut changes = site.stored.subscribe();
    let mut worker = Worker {
        hub,
        site: site.clone(),
        lease: term.lease,
        ended: term.ended.clone(),
        tracker: None,
        described: Arc::default(),
        pushed: Version::default(),
        failed_at: 0,
        published_at: Instant::now(),
        fences: Guard::default(),
        search: Search::default(),
    };
    if !site.stored().description.fences.is_empty() {
        worker
            .fences
            .look(&worker.hub.store, &site, term.lease)
            .await;
    }
    while !term.ended.is_cancelled() {
        let stored = changes.borrow_and_update().clone();
        let is_due = stored.version > *site.estimated.borrow();
        if !is_due {
            let patience = worker.fences.patience();
            let is_searching = worker.search.is_under_way();
            let patience = if is_searching {
                patience.min(QUIET)
            } else {
                patience
            };
            let change = timeout(patience, changes.changed());
            let Some(Err(_)) = term.ended.run_until_cancelled(change).await else {
                continue;
            };
            worker
                .fences
                .look(&worker.hub.store, &site, term.lease)
                .await;
        }
        if (is_due || worker.search.is_finished())
            && let Err(error) = worker.step(&stored).await
        {
            if let Some(store::Error::Unavailable(_)) = error.downcast_ref() {
                tokio::time::sleep(RETRY).await;
                continue;
            }
            tracing::error!(network = ?site.name, "the live estimate starts afresh: {error:#}");
            (worker.tracker, worker.search) = (None, Search::default());
            worker.failed_at = stored.version.last_round;
            site.estimated.send_replace(stored.version);
        }
    }
}

impl Worker {
    /// Gives the tracker the next rounds. Under overload these are many, and make one estimate.
    async fn step(&mut self, stored: &Stored) -> anyhow::Result<()> {
        let wanted = stored.version;
        let lag = wanted.last_round.saturating_sub(self.pushed.last_round);
        // A turn of the axes may leave the description as it was.
        let is_turned = (self.site.axes()).is_some_and(|axes| axes.revision > self.pushed.revision);
        let is_amended = self.pushed.revision != wanted.revision
            && !is_turned
            && self.tracker.is_some()
            && estimates_alike(&self.described, &stored.description);
        if is_amended {
            self.pushed.revision = wanted.revision;
        }
        let usable = self.pushed.revision == wanted.revision && lag < HOPELESS_LAG_ROUNDS;
        let tracker = match self.tracker.take().filter(|_| usable) {
            Some(tracker) => tracker,
            None => self.restart(stored).await?,
        };
        let rounds = self.next_rounds(wanted.last_round).await?;
        let found = self.search.result().await?;
        let is_revised = rounds.is_empty() && found.is_some();
        if rounds.is_empty() && !is_revised && !(is_amended && self.site.latest().is_some()) {
            self.tracker = Some(tracker);
            self.site.estimated.send_replace(wanted);
            return Ok(());
        }

        let version = self.pushed;
        let is_due =
            version >= wanted || self.published_at.elapsed().as_secs_f64() > BUSY_INTERVAL_S;
        let (name, network) = (self.site.name.clone(), stored.description.clone());
        let turn = self.hub.cores.acquire().await?;
        let (mut tracker, estimate) = spawn_blocking(move || {
            let mut tracker = tracker;
            if let Some(found) = found {
                tracker.accept(found);
            }
            let version = is_due.then_some(version);
            let estimate = advance(&mut tracker, &rounds, version, &name, &network);
            (tracker, estimate)
        })
        .await?;
        drop(turn);
        if let Some(calibration) = tracker.take_calibration() {
            self.search.start(&self.hub, calibration);
        }
        self.tracker = Some(tracker);

        if let Some(estimate) = estimate {
            self.publish(estimate, is_revised).await;
        }
        Ok(())
    }

    /// `is_revised` says that no round is new, and that a search has ended since the last estimate.
    async fn publish(&mut self, estimate: Published, is_revised: bool) {
        let (hub, site, version) = (&self.hub, &self.site, estimate.version());
        if !hub.holds(site, self.lease).await {
            return self.ended.cancel();
        }
        let (seconds, before) = (estimate.estimate.solver.seconds, *site.estimated.borrow());
        hub.counters.live_seconds.observe(seconds);
        if version.revision != before.revision {
            site.recount(&estimate);
        }
        // A new description estimates the same round again, and that is no new point.
        if version.last_round > before.last_round {
            let points: Vec<_> = estimate.estimate.track_points().collect();
            if let Some(points) = NewPoints::new(&points) {
                site.tracks.add(points);
            }
        }
        // A batch estimate of the same rounds may have come first.
        let is_news =
            |latest: Arc<Published>| latest.version() < version || (is_revised && !latest.stored);
        if site.latest().is_none_or(is_news) {
            site.publish(Arc::new(estimate));
        }
        self.fences.look(&hub.store, site, self.lease).await;
        site.estimated.send_replace(version);
        self.published_at = Instant::now();
    }

    /// A new tracker in the frame of the latest estimate, set to replay the newest rounds.
    async fn restart(&mut self, stored: &Stored) -> anyhow::Result<Box<Tracker>> {
        let mut tracker = Box::new(Tracker::new(&stored.description)?);
        (self.described, self.search) = (stored.description.clone(), Search::default());
        if let Some(axes) = self.site.axes() {
            tracker.keep_frame(&axes.estimate);
        }
        if self.pushed.revision != stored.version.revision {
            self.failed_at = 0;
        }
        let newest = stored.version.last_round;
        let mut selection = Selection {
            after: Some(Cursor::at_round(self.site.id, newest + 1)),
            newest_first: true,
            limit: PAGE_ROUNDS,
            ..Selection::default()
        };
        let (mut count, mut bytes) = (0, 0);
        while selection.after.is_some() && count < REPLAY_ROUNDS && bytes < REPLAY_BYTES {
            let page = self.hub.store.rounds(self.site.id, &selection).await?;
            count += page.items.len();
            bytes += page.items.iter().map(|round| round.bytes()).sum::<usize>();
            selection.after = page.next;
        }
        self.pushed = Version {
            revision: stored.version.revision,
            last_round: (newest - count as u64).max(self.failed_at),
        };
        // Half a replay is worse than the estimate that subscribers already have.
        self.published_at = Instant::now();
        Ok(tracker)
    }

    /// From memory if they are there, else from the database.
    async fn next_rounds(&mut self, newest: u64) -> anyhow::Result<Vec<Round>> {
        let fresh = self.site.take_fresh(self.pushed.last_round);
        if !fresh.is_empty() {
            self.pushed.last_round += fresh.len() as u64;
            return Ok(fresh);
        }
        let selection = Selection {
            after: Some(Cursor::at_round(self.site.id, self.pushed.last_round)),
            limit: PAGE_ROUNDS,
            ..Selection::default()
        };
        let rows = self.hub.store.rounds(self.site.id, &selection).await?.items;
        self.pushed.last_round = rows.last().map_or(newest, |round| round.number);
        let decode = move || {
            rows.iter()
                .map(|row| row.decode())
                .collect::<Result<_, _>>()
        };
        Ok(spawn_blocking(decode).await??)
    }
}

/// Whether two descriptions differ only in what the estimator does not read. Drawing a fence must
/// not restart the filter that a robot steers by.
fn estimates_alike(one: &Network, other: &Network) -> bool {
    let mut one = one.clone();
    (one.geo, one.fences) = (other.geo.clone(), other.fences.clone());
    one == *other
}

/// Pushes `rounds`, and estimates if a `version` is given.
fn advance(
    tracker: &mut Tracker,
    rounds: &[Round],
    version: Option<Version>,
    name: &str,
    network: &Network,
) -> Option<Published> {
    let start = Instant::now();
    if let Err(error) = tracker.push_all(rounds) {
        let error = error.to_string();
        tracing::warn!(network = ?name, ?error, "a round is left out of the live estimate");
    }
    let version = version?;
    let mut estimate = tracker.estimate();
    let has_waited =
        estimate.last_round >= PATIENT_ROUNDS || estimate.solver.iterations >= PATIENT_STEPS;
    if has_waited || places_a_board(&estimate) {
        tracker.defer_calibration();
    }
    annotate(&mut estimate, network);
    estimate.last_round = version.last_round;
    estimate.solver.seconds = start.elapsed().as_secs_f64();
    Some(Published::new(estimate, version.revision, false))
}

fn places_a_board(estimate: &Estimate) -> bool {
    let mut nodes = estimate.nodes.iter();
    nodes.any(|node| node.position.is_some() && !node.anchor)
}

/// Stores the latest estimate at most once an interval, and once more when the term ends.
pub async fn thin(hub: &Hub, site: &Site, term: &Term) {
    let mut changes = site.latest.subscribe();
    let mut saved = site.latest().filter(|latest| latest.stored);
    loop {
        let is_last = term.ended.is_cancelled();
        let latest = changes.borrow_and_update().clone();
        let is_saved = |latest: &_| {
            saved
                .as_ref()
                .is_some_and(|saved| Arc::ptr_eq(saved, latest))
        };
        let unsaved = latest.filter(|latest| !latest.stored && !is_saved(latest));
        let Some(latest) = unsaved else {
            if is_last {
                return;
            }
            term.ended.run_until_cancelled(changes.changed()).await;
            continue;
        };
        let pause = tokio::time::sleep(hub.estimate_interval);
        match save(hub, term.lease, latest.clone()).await {
            Ok(()) => saved = Some(latest),
            Err(error) => tracing::debug!(network = ?site.name, %error, "cannot store an estimate"),
        }
        if is_last {
            return;
        }
        term.ended.run_until_cancelled(pause).await;
    }
}

async fn save(hub: &Hub, lease: Lease, latest: Arc<Published>) -> anyhow::Result<()> {
    let is_large = latest.estimate.links.len() > MANY_LINKS;
    let pack = move || {
        let (estimate, json) = (&latest.estimate, latest.json());
        NewEstimate::new(Kind::Live, estimate, latest.revision, true, &json)
    };
    let row = match is_large {
        true => jobs::in_background(SAVING_NICENESS, (), pack).await?,
        false => spawn_blocking(pack).await?,
    };
    Ok(hub.store.save_estimate(lease, row).await?)
}
