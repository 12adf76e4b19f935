//! What the service holds in memory of one network.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use chronoloc_api::{Network, NodeId, Round};
use chronoloc_estimator::MAX_NODES;
use rustc_hash::FxHashSet;
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use super::{Bridges, Published, Version, fences::Recent, tracks::Unsaved};
use crate::{counters::SiteCounters, limits, lock, store::StoredNetwork};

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
    pub bridges: Bridges,
    pub counters: SiteCounters,
    /// Cancelled when the network is deleted or the service stops.
    pub closed: CancellationToken,
    pub(super) stored: watch::Sender<Stored>,
    /// How far the estimator has come.
    pub(super) estimated: watch::Sender<Version>,
    pub(super) latest: watch::Sender<Option<Arc<Published>>>,
    pub(super) tracks: Unsaved,
    pub(super) events: watch::Sender<Recent>,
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
    pub(super) fn new(
        row: StoredNetwork,
        latest: Option<Published>,
        closed: CancellationToken,
    ) -> Self {
        let mut nodes: FxHashSet<_> = row.description.nodes.keys().cloned().collect();
        let bodies = row.description.bodies.values();
        nodes.extend(bodies.flat_map(|body| body.tags.keys().cloned()));
        let known = latest.iter().flat_map(|latest| &latest.estimate.nodes);
        nodes.extend(known.map(|node| node.id.clone()));
        Self {
            id: row.id,
            name: row.name,
            bridges: Bridges::default(),
            counters: SiteCounters::default(),
            closed,
            stored: watch::Sender::new(Stored {
                description: Arc::new(row.description),
                version: Version {
                    revision: row.revision,
                    last_round: row.last_round,
                },
            }),
            estimated: watch::Sender::new(
                latest.as_ref().map(Published::version).unwrap_or_default(),
            ),
            latest: watch::Sender::new(latest.map(Arc::new)),
            stream: broadcast::Sender::new(STREAM_BACKLOG),
            tracks: Unsaved::default(),
            events: watch::Sender::default(),
            fresh: Mutex::default(),
            nodes: Mutex::new(nodes),
        }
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
    pub async fn caught_up(&self) -> Option<Arc<Published>> {
        let wanted = self.stored.borrow().version;
        let mut estimated = self.estimated.subscribe();
        let _ = tokio::time::timeout(CATCH_UP, estimated.wait_for(|&done| done >= wanted)).await;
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
        (latest.clone(), self.stream.subscribe())
    }

    pub fn subscribers(&self) -> usize {
        self.stream.receiver_count()
    }

    /// Makes `estimate` the latest, unless the latest is newer.
    pub fn publish(&self, estimate: Arc<Published>) {
        self.latest.send_if_modified(|latest| {
            if latest
                .as_ref()
                .is_some_and(|old| old.version() > estimate.version())
            {
                return false;
            }
            self.counters.estimates.inc();
            // An error means only that nobody listens.
            let _ = self.stream.send(estimate.clone());
            *latest = Some(estimate);
            true
        });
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
        if fresh.stamps + stamps <= FRESH_STAMPS {
            fresh.stamps += stamps;
            fresh.batches.insert(first, rounds);
        }
        drop(fresh);
        self.stored.send_modify(|stored| {
            stored.version.last_round = stored.version.last_round.max(last);
        });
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

fn stamps(rounds: &[Round]) -> usize {
    let of_round = |round: &Round| 1 + round.messages.len() + limits::receptions(round);
    rounds.iter().map(of_round).sum()
}
