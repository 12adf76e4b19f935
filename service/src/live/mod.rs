//! The networks in memory: every change goes to the database first, and then to the estimator.

mod axes;
mod bridges;
mod directory;
mod fences;
mod published;
mod replicas;
mod search;
mod site;
mod term;
mod tracks;
mod upstream;
mod worker;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use chronoloc_api::{NetworkError, NodeId, Round};
use chronoloc_estimator::MAX_NODES;
use rustc_hash::FxHashSet;
use tokio::sync::{Semaphore, watch};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use axes::Turn;
pub use bridges::Bridge;
pub use fences::EventReader;
pub use published::{Published, Version, message};
use replicas::Replicas;
pub use site::Site;
pub use term::Term;
pub use upstream::{REPLICA, shows};

use crate::{
    counters::Counters,
    limits,
    store::{self, Appended, Membership, Packed, Retention, Store, Which},
};

/// All networks.
pub struct Hub {
    pub store: Store,
    pub counters: Counters,
    sites: Mutex<BTreeMap<String, Arc<Site>>>,
    /// Changes whenever this service begins to estimate a network.
    terms: watch::Sender<()>,
    /// `None` with SQLite.
    replicas: Option<Replicas>,
    /// Held while a network is added to `sites`, or deleted.
    changing: tokio::sync::Mutex<()>,
    /// Turns at estimating. There are more than cores, so that one slow network holds up no other.
    cores: Semaphore,
    /// Turns at searching for a layout. They leave a core to the rounds.
    searches: Arc<Semaphore>,
    max_networks: usize,
    estimate_interval: Duration,
    /// Cancelled when this replica is to hand its networks to others.
    leaving: CancellationToken,
    stop: CancellationToken,
    tasks: TaskTracker,
}

/// The settings that concern the networks.
#[derive(Clone, Copy)]
pub struct Options {
    pub max_networks: usize,
    /// The least time between a network's stored live estimates.
    pub estimate_interval: Duration,
    pub retention: Retention,
}

/// Why a change was refused.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the service holds its limit of {0} networks; delete one, or raise --max-networks")]
    Networks(usize),
    #[error("this would make {0} nodes, and the limit is {MAX_NODES} in a network")]
    Nodes(usize),
    #[error("the network has its limit of {} bridges", limits::BRIDGES)]
    Bridges,
    #[error(transparent)]
    Invalid(#[from] NetworkError),
    #[error(transparent)]
    Store(#[from] store::Error),
}

/// A request's rounds, with the work done that needs no lock.
pub struct Upload {
    rounds: Vec<Round>,
    packed: Vec<Packed>,
    nodes: FxHashSet<NodeId>,
}

impl Upload {
    pub fn new(rounds: Vec<Round>) -> Self {
        let mut nodes = FxHashSet::default();
        for id in rounds.iter().flat_map(Round::nodes) {
            if !nodes.contains(id) {
                nodes.insert(id.clone());
            }
        }
        Self {
            packed: rounds.iter().map(store::pack).collect(),
            rounds,
            nodes,
        }
    }
}

impl Hub {
    /// Reads each network's description and latest estimate, and none of its history.
    pub async fn start(
        store: Store,
        membership: Option<Membership>,
        options: Options,
    ) -> Result<Arc<Self>, store::Error> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let replicas = match membership {
            Some(membership) => Some(Replicas::join(membership).await?),
            None => None,
        };
        let hub = Arc::new(Self {
            store,
            counters: Counters::default(),
            sites: Mutex::default(),
            terms: watch::Sender::new(()),
            replicas,
            leaving: CancellationToken::new(),
            changing: tokio::sync::Mutex::default(),
            cores: Semaphore::new(cores + 2),
            searches: Arc::new(Semaphore::new((cores - 1).max(1))),
            max_networks: options.max_networks,
            estimate_interval: options.estimate_interval,
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        if hub.replicas.is_none() {
            for row in hub.store.networks(Which::All).await? {
                hub.reload(&row.name).await?;
            }
        }
        let replica = hub.clone();
        hub.tasks.spawn(async move {
            if let Some(replicas) = &replica.replicas {
                replicas.run(&replica).await;
            }
        });
        let sweeper = hub.clone();
        hub.tasks.spawn(async move {
            let (store, has_turn) = (sweeper.store.clone(), || sweeper.is_eldest());
            store
                .keep_swept(options.retention, has_turn, sweeper.stop.clone())
                .await;
        });
        Ok(hub)
    }

    /// Hands this replica's networks to the others. Requests in hand can still be answered.
    pub fn leave(&self) {
        if self.replicas.is_some() {
            self.leaving.cancel();
        }
    }

    /// Stores each network's latest estimate, and closes the database.
    pub async fn stop(&self) {
        self.leave();
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.store.close().await;
    }

    /// Changes whenever this service begins to estimate a network.
    pub fn watch_terms(&self) -> watch::Receiver<()> {
        self.terms.subscribe()
    }

    /// Stores an upload's new rounds, and returns how many those were and how many were not.
    pub async fn ingest(
        self: &Arc<Self>,
        name: &str,
        upload: Upload,
    ) -> Result<(usize, usize), Refusal> {
        if upload.nodes.len() > MAX_NODES {
            return Err(Refusal::Nodes(upload.nodes.len()));
        }
        let (site, appended) = self
            .append(name, &upload.nodes, upload.packed.into())
            .await?;

        let mut rounds = upload.rounds;
        let mut is_new = appended.is_new.iter();
        rounds.retain(|_| is_new.next() == Some(&true));
        let (stored, duplicates) = (rounds.len(), appended.is_new.len() - rounds.len());
        let messages = rounds.iter().flat_map(|round| &round.messages);
        let receptions: usize = messages.map(|message| message.receptions.len()).sum();
        let ranges: usize = rounds.iter().map(|round| round.ranges.len()).sum();
        site.counters.ranges.inc_by(ranges as u64);
        site.counters.rounds.inc_by(stored as u64);
        site.counters.duplicates.inc_by(duplicates as u64);
        site.counters.receptions.inc_by(receptions as u64);
        if stored > 0 {
            site.announce(appended.first, rounds);
            if let (Some(replicas), None) = (&self.replicas, site.term()) {
                replicas.untold.add([site.id]);
            }
        }
        Ok((stored, duplicates))
    }

    /// It trusts memory, to spare each upload a query. The commit finds out if that was wrong.
    async fn append(
        self: &Arc<Self>,
        name: &str,
        nodes: &FxHashSet<NodeId>,
        packed: Arc<[Packed]>,
    ) -> Result<(Arc<Site>, Appended), Refusal> {
        loop {
            let site = match self.site(name) {
                Some(site) => site,
                None => self.site_or_new(name).await?,
            };
            site.admit(nodes).map_err(Refusal::Nodes)?;
            match self.store.append(site.id, packed.clone()).await {
                Err(store::Error::Deleted) => self.forget(&site),
                appended => return Ok((site, appended?)),
            }
        }
    }
}
