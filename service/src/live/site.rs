//! What the service holds in memory of one network.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use chronoloc_api::{Network, NodeId, Round};
use chronoloc_estimator::MAX_NODES;
use rustc_hash::FxHashSet;
use tokio::{
    sync::{Notify, broadcast, watch},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

use super::{Published, Term, Version, fences::Recent, tracks::Unsaved};
use crate::{
    counters::SiteCounters,
    limits, lock,
    store::{Owner, Report, StoredNetwork},
};

/// Estimates that a subscriber may fall behind before it is told of a gap.
const STREAM_BACKLOG: usize = 16;
/// Stamps that may wait in memory for the estimator. It reads the rest from the database.
const FRESH_STAMPS: usize = 200_000;
/// How long a read waits for the estimator to take in what was written before it.
const CATCH_UP: Duration = Duration::from_secs(5);

/// One network.
pub struct Site {
    pub id: i64,
    pub name: String,
    pub counters: SiteCounters,
    /// Cancelled when the network is deleted or the service stops.
    pub closed: CancellationToken,
    /// Present while this service estimates the network.
    pub(super) term: watch::Sender<Option<Term>>,
    /// Tells `upstream` of a new subscriber.
    pub(super) subscribed: Notify,
    /// Bridges' reports that the database had no room for.
    pub(super) unsaved_reports: Mutex<BTreeMap<String, Report>>,
    pub(super) stored: watch::Sender<Stored>,
    /// How far the estimator has come.
    pub(super) estimated: watch::Sender<Version>,
    pub(super) latest: watch::Sender<Option<Arc<Published>>>,
    /// The latest estimate as it was when the map was last turned, in the new axes.
    pub(super) turned: Mutex<Option<Arc<Published>>>,
    pub(super) tracks: Unsaved,
    pub(super) events: watch::Sender<Recent>,
    owner: watch::Sender<Owner>,
    stream: broadcast::Sender<Arc<Published>>,
    fresh: Mutex<Fresh>,
    /// The nodes that the live estimate has to hold.
    nodes: Mutex<FxHashSet<NodeId>>,
}

/// What is on disk.
#[derive(Clone)]
pub struct Stored {
    pub description: Arc<Network>,
    pub version: Version,
}

/// Stored rounds that the estimator has yet to take, by the number of each batch's first.
#[derive(Default)]
struct Fresh {
    batches: BTreeMap<u64, Vec<Round>>,
    stamps: usize,
}

impl Site {
    pub(super) fn new(row: StoredNetwork, description: Network, closed: CancellationToken) -> Self {
        let nodes = described_nodes(&description);
        Self {
            id: row.id,
            name: row.name,
            term: watch::Sender::default(),
            subscribed: Notify::new(),
            unsaved_reports: Mutex::default(),
            owner: watch::Sender::new(row.owner),
            counters: SiteCounters::default(),
            closed,
            stored: watch::Sender::new(Stored {
                description: Arc::new(description),
                version: Version {
                    revision: row.revision,
                    last_round: row.last_round,
                },
            }),
            estimated: watch::Sender::default(),
            latest: watch::Sender::default(),
            stream: broadcast::Sender::new(STREAM_BACKLOG),
            turned: Mutex::default(),
            tracks: Unsaved::default(),
            events: watch::Sender::default(),
            fresh: Mutex::default(),
            nodes: Mutex::new(nodes),
        }
    }

    pub fn term(&self) -> Option<Term> {
        self.term.borrow().clone()
    }

    pub fn watch_term(&self) -> watch::Receiver<Option<Term>> {
        self.term.subscribe()
    }

    pub fn owner(&self) -> Owner {
        *self.owner.borrow()
    }

    pub fn watch_owner(&self) -> watch::Receiver<Owner> {
        self.owner.subscribe()
    }

    pub(super) fn note_owner(&self, owner: Owner) {
        self.owner.send_if_modified(|known| raise(known, owner));
    }

    pub(super) fn note_last_round(&self, number: u64) {
        (self.stored).send_if_modified(|stored| raise(&mut stored.version.last_round, number));
    }

    pub(super) fn redescribe(&self, description: Network, revision: i64) {
        self.stored.send_if_modified(|stored| {
            let is_newer = raise(&mut stored.version.revision, revision);
            if is_newer {
                stored.description = Arc::new(description);
            }
            is_newer
        });
        // An owner counts its nodes again from its next estimate, and no other replica has one.
        if self.term().is_none() {
            lock(&self.nodes).clear();
        }
    }

    /// Begins `term` from the `stored` estimate, or from a newer one that was relayed.
    pub(super) fn take_over(&self, stored: Option<Published>, term: Term) {
        match (stored, self.latest()) {
            (Some(stored), Some(known)) if stored.version() == known.version() => {
                self.latest.send_replace(Some(Arc::new(stored)));
            }
            (Some(stored), _) => drop(self.show(Arc::new(stored))),
            (None, _) => {}
        }
        if let Some(latest) = self.latest() {
            let known = latest.estimate.nodes.iter().map(|node| node.id.clone());
            lock(&self.nodes).extend(known);
        }
        let estimated = self.latest().map(|latest| latest.version());
        self.estimated.send_replace(estimated.unwrap_or_default());
        self.term.send_replace(Some(term));
    }

    /// Unless someone subscribes, nothing keeps a relayed estimate fresh. Returns whether nobody does.
    pub(super) fn forget_latest_if_unwatched(&self) -> bool {
        *lock(&self.fresh) = Fresh::default();
        self.latest.send_if_modified(|latest| {
            let is_unwatched = self.subscribers() == 0;
            if is_unwatched {
                *latest = None;
            }
            is_unwatched
        })
    }

    pub fn stored(&self) -> Stored {
        self.stored.borrow().clone()
    }

    pub fn latest(&self) -> Option<Arc<Published>> {
        self.latest.borrow().clone()
    }

    /// Changes whenever [`Self::latest`] does.
    pub fn watch_latest(&self) -> watch::Receiver<Option<Arc<Published>>> {
        self.latest.subscribe()
    }

    /// The latest estimate, after a bounded wait for it to include all that is stored by now.
    /// Only the owner knows, so a route that calls this is listed in `http/forward.rs`.
    pub async fn caught_up(&self) -> Option<Arc<Published>> {
        let wanted = self.stored.borrow().version;
        let mut estimated = self.estimated.subscribe();
        if let Some(term) = self.term() {
            let done = timeout(CATCH_UP, estimated.wait_for(|&done| done >= wanted));
            term.ended.run_until_cancelled(done).await;
        }
        self.latest()
    }

    /// Stored rounds that the live estimate does not yet include.
    pub fn lag_rounds(&self) -> u64 {
        let estimated = self.estimated.borrow().last_round;
        self.stored
            .borrow()
            .version
            .last_round
            .saturating_sub(estimated)
    }

    /// The latest estimate, and a receiver of exactly those after it.
    pub fn subscribe(&self) -> (Option<Arc<Published>>, broadcast::Receiver<Arc<Published>>) {
        let latest = self.latest.borrow();
        let estimates = self.stream.subscribe();
        self.subscribed.notify_one();
        (latest.clone(), estimates)
    }

    pub fn subscribers(&self) -> usize {
        self.stream.receiver_count()
    }

    /// Makes `estimate` the latest, unless the latest is newer.
    pub fn publish(&self, estimate: Arc<Published>) {
        if self.show(estimate) {
            self.counters.estimates.inc();
        }
    }

    /// The same for one that was not made here just now. Returns whether it is the latest.
    pub(super) fn show(&self, estimate: Arc<Published>) -> bool {
        self.latest.send_if_modified(|latest| {
            if latest
                .as_ref()
                .is_some_and(|old| old.version() > estimate.version())
            {
                return false;
            }
            // An error means only that nobody listens.
            let _ = self.stream.send(estimate.clone());
            *latest = Some(estimate);
            true
        })
    }

    /// Counts `ids` as the network's, or gives the number that they would bring it to.
    pub(super) fn admit(&self, ids: &FxHashSet<NodeId>) -> Result<(), usize> {
        let mut nodes = lock(&self.nodes);
        let new: Vec<_> = ids.difference(&nodes).cloned().collect();
        if !new.is_empty() && nodes.len() + new.len() > MAX_NODES {
            return Err(nodes.len() + new.len());
        }
        nodes.extend(new);
        Ok(())
    }

    /// Starts the count of nodes again, when the estimator has started again.
    pub(super) fn recount(&self, estimate: &Published) {
        let ids = estimate.estimate.nodes.iter().map(|node| node.id.clone());
        *lock(&self.nodes) = ids.collect();
    }

    /// Hands the estimator `rounds`, which were just stored from number `first` on.
    pub(super) fn announce(&self, first: u64, rounds: Vec<Round>) {
        let last = first + rounds.len() as u64 - 1;
        let stamps = stamps(&rounds);
        let mut fresh = lock(&self.fresh);
        let has_room = fresh.stamps + stamps <= FRESH_STAMPS;
        // A replica may both store rounds and fetch them.
        if has_room && self.term.borrow().is_some() && !fresh.batches.contains_key(&first) {
            fresh.stamps += stamps;
            fresh.batches.insert(first, rounds);
        }
        drop(fresh);
        self.note_last_round(last);
    }

    /// The rounds in memory that follow number `after` without a gap.
    pub(super) fn take_fresh(&self, after: u64) -> Vec<Round> {
        let mut fresh = lock(&self.fresh);
        let mut rounds = Vec::new();
        while let Some(entry) = fresh.batches.first_entry() {
            let next = after + 1 + rounds.len() as u64;
            if *entry.key() > next {
                break;
            }
            let (first, batch) = entry.remove_entry();
            fresh.stamps -= stamps(&batch);
            rounds.extend(batch.into_iter().skip((next - first) as usize));
        }
        rounds
    }
}

/// Every node that `description` names.
pub(super) fn described_nodes(description: &Network) -> FxHashSet<NodeId> {
    let taped = (description.distances.iter()).flat_map(|tape| [&tape.a, &tape.b]);
    let carried = (description.bodies.values()).flat_map(|body| body.tags.keys());
    let nodes = description.nodes.keys().chain(taped).chain(carried);
    nodes.cloned().collect()
}

/// Sets `value` to `new` if that is greater, and returns whether it was.
fn raise<T: PartialOrd>(value: &mut T, new: T) -> bool {
    let is_greater = new > *value;
    if is_greater {
        *value = new;
    }
    is_greater
}

fn stamps(rounds: &[Round]) -> usize {
    let of_round = |round: &Round| 1 + round.messages.len() + limits::receptions(round);
    rounds.iter().map(of_round).sum()
}
