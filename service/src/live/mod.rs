//! The networks in memory: every change goes to the database first, and then to the estimator.

mod bridges;
mod fences;
mod published;
mod site;
mod tracks;
mod worker;

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use chronoloc_api::{Network, NetworkError, NodeId, Round};
use chronoloc_estimator::MAX_NODES;
use rustc_hash::FxHashSet;
use tokio::sync::{Semaphore, watch};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use bridges::{Bridge, Bridges};
pub use fences::EventReader;
pub use published::{Published, Version, message};
pub use site::Site;

use crate::{
    counters::Counters,
    lock,
    store::{self, Packed, Retention, Store, StoredNetwork},
};

/// All networks.
pub struct Hub {
    pub store: Store,
    pub counters: Counters,
    sites: Mutex<BTreeMap<String, Arc<Site>>>,
    /// Changes whenever a network is created.
    created: watch::Sender<()>,
    /// Held while a network is created, described or deleted.
    changing: tokio::sync::Mutex<()>,
    /// Turns at estimating. There are more than cores, so that one slow network holds up no other.
    cores: Semaphore,
    max_networks: usize,
    estimate_interval: Duration,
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
    pub async fn start(store: Store, options: Options) -> Result<Arc<Self>, store::Error> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let hub = Arc::new(Self {
            store,
            counters: Counters::default(),
            sites: Mutex::default(),
            created: watch::Sender::new(()),
            changing: tokio::sync::Mutex::default(),
            cores: Semaphore::new(cores + 2),
            max_networks: options.max_networks,
            estimate_interval: options.estimate_interval,
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        for row in hub.store.networks().await? {
            // One that cannot be read is made again from the rounds.
            let latest = hub.store.latest_estimate(row.id).await?;
            let latest = latest.and_then(|(stored, revision)| {
                let estimate = serde_json::from_slice(&stored.json().ok()?).ok()?;
                Some(Published::new(estimate, revision, true))
            });
            hub.follow(row, latest);
        }
        let sweeper = hub
            .store
            .clone()
            .keep_swept(options.retention, hub.stop.clone());
        hub.tasks.spawn(sweeper);
        Ok(hub)
    }

    /// Stores each network's latest estimate, and closes the database.
    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
        self.store.close().await;
    }

    pub fn site(&self, name: &str) -> Option<Arc<Site>> {
        lock(&self.sites).get(name).cloned()
    }

    /// In order of name.
    pub fn sites(&self) -> Vec<Arc<Site>> {
        lock(&self.sites).values().cloned().collect()
    }

    /// Changes whenever a network is created.
    pub fn watch_created(&self) -> watch::Receiver<()> {
        self.created.subscribe()
    }

    /// The network, which is created with an empty description if it is new.
    pub async fn site_or_new(self: &Arc<Self>, name: &str) -> Result<Arc<Site>, Refusal> {
        if let Some(site) = self.site(name) {
            return Ok(site);
        }
        let _changing = self.changing.lock().await;
        match self.site(name) {
            Some(site) => Ok(site),
            None => self.create(name, Network::default()).await,
        }
    }

    /// Sets a network's description. Also returns whether that created it.
    pub async fn describe(
        self: &Arc<Self>,
        name: &str,
        description: Network,
    ) -> Result<(Arc<Site>, bool), Refusal> {
        let taped = description
            .distances
            .iter()
            .flat_map(|tape| [&tape.a, &tape.b]);
        let carried = description
            .bodies
            .values()
            .flat_map(|body| body.tags.keys());
        let nodes: FxHashSet<_> = description
            .nodes
            .keys()
            .chain(taped)
            .chain(carried)
            .collect();
        if nodes.len() > MAX_NODES {
            return Err(Refusal::Nodes(nodes.len()));
        }
        let _changing = self.changing.lock().await;
        let Some(site) = self.site(name) else {
            return Ok((self.create(name, description).await?, true));
        };
        self.redescribe(&site, description).await?;
        Ok((site, false))
    }

    /// Changes a part of the description, with no other change in between.
    pub async fn amend<T>(
        &self,
        site: &Site,
        change: impl FnOnce(&mut Network) -> T,
    ) -> Result<T, Refusal> {
        let _changing = self.changing.lock().await;
        let mut description = Network::clone(&site.stored().description);
        let outcome = change(&mut description);
        description.validate()?;
        self.redescribe(site, description).await?;
        Ok(outcome)
    }

    async fn redescribe(&self, site: &Site, description: Network) -> Result<(), Refusal> {
        let before = site.stored();
        if *before.description != description {
            let revision = before.version.revision + 1;
            self.store
                .describe_network(site.id, &description, revision)
                .await?;
            site.stored.send_modify(|stored| {
                stored.description = Arc::new(description);
                stored.version.revision = revision;
            });
        }
        Ok(())
    }

    pub async fn delete(&self, site: &Site) -> Result<(), Refusal> {
        let _changing = self.changing.lock().await;
        self.store.delete_network(site.id).await?;
        lock(&self.sites).retain(|_, other| other.id != site.id);
        site.closed.cancel();
        tracing::info!(network = ?site.name, "deleted a network");
        Ok(())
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
        let site = self.site_or_new(name).await?;
        site.admit(&upload.nodes).map_err(Refusal::Nodes)?;
        let appended = self.store.append(site.id, upload.packed).await?;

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
        }
        Ok((stored, duplicates))
    }

    async fn create(
        self: &Arc<Self>,
        name: &str,
        description: Network,
    ) -> Result<Arc<Site>, Refusal> {
        if lock(&self.sites).len() >= self.max_networks {
            return Err(Refusal::Networks(self.max_networks));
        }
        let row = self.store.create_network(name, description).await?;
        tracing::info!(network = ?name, "created a network");
        Ok(self.follow(row, None))
    }

    fn follow(self: &Arc<Self>, row: StoredNetwork, latest: Option<Published>) -> Arc<Site> {
        let site = Arc::new(Site::new(row, latest, self.stop.child_token()));
        lock(&self.sites).insert(site.name.clone(), site.clone());
        self.tasks
            .spawn(worker::estimate(self.clone(), site.clone()));
        self.tasks.spawn(worker::thin(self.clone(), site.clone()));
        self.tasks
            .spawn(tracks::record(self.store.clone(), site.clone()));
        self.created.send_replace(());
        site
    }
}
