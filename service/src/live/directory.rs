//! Finding, creating, describing, renaming and deleting networks.
//!
//! With SQLite, memory holds every network. With replicas it is a cache of the database, which is
//! asked at each look-up, so that a change through one replica shows at once through any other.

use std::sync::Arc;

use chronoloc_api::Network;
use chronoloc_estimator::MAX_NODES;
use rustc_hash::FxHashSet;

use super::{Hub, Refusal, Site, site::described_nodes, term};
use crate::{
    lock,
    store::{self, StoredNetwork, Which},
};

/// Tries at creating a network. One fails only if another replica deletes it just then.
const CREATIONS: usize = 4;

impl Hub {
    /// The networks in memory, in order of name.
    pub fn sites(&self) -> Vec<Arc<Site>> {
        lock(&self.sites).values().cloned().collect()
    }

    /// The network, if it is in memory.
    pub fn site(&self, name: &str) -> Option<Arc<Site>> {
        lock(&self.sites).get(name).cloned()
    }

    /// The network as it is now.
    pub async fn find(self: &Arc<Self>, name: &str) -> Result<Option<Arc<Site>>, store::Error> {
        let known = self.site(name);
        if !self.store.is_shared() {
            return Ok(known);
        }
        match (known, self.store.networks(Which::Named(name)).await?.pop()) {
            (None, None) => Ok(None),
            (Some(site), Some(row)) if site.id == row.id => match self.update(&site, &row).await {
                Err(store::Error::Deleted) => Ok(None),
                result => result.map(|()| Some(site)),
            },
            _ => {
                let _changing = self.changing.lock().await;
                self.reload(name).await
            }
        }
    }

    /// The network, which is created with an empty description if it is new.
    pub async fn site_or_new(self: &Arc<Self>, name: &str) -> Result<Arc<Site>, Refusal> {
        if let Some(site) = self.find(name).await? {
            return Ok(site);
        }
        let _changing = self.changing.lock().await;
        Ok(self.create(name, &Network::default()).await?.0)
    }

    /// Sets a network's description. Also returns whether that created it.
    pub async fn describe(
        self: &Arc<Self>,
        name: &str,
        description: Network,
    ) -> Result<(Arc<Site>, bool), Refusal> {
        let nodes = described_nodes(&description).len();
        if nodes > MAX_NODES {
            return Err(Refusal::Nodes(nodes));
        }
        let changing = self.changing.lock().await;
        let (site, is_new) = self.create(name, &description).await?;
        drop(changing);
        if !is_new {
            self.amend(&site, |old| old.clone_from(&description))
                .await?;
        }
        Ok((site, is_new))
    }

    /// Changes a part of the description. If another change comes in between, it starts again.
    pub async fn amend<T>(
        &self,
        site: &Site,
        change: impl Fn(&mut Network) -> T,
    ) -> Result<T, Refusal> {
        loop {
            let (before, revision) = self.store.description(site.id).await?;
            let mut description = before.clone();
            let outcome = change(&mut description);
            description.validate()?;
            if description == before {
                return Ok(outcome);
            }
            if (self.store.describe_network(site.id, &description, revision)).await? {
                site.redescribe(description, revision + 1);
                self.tell_of_change(site).await;
                return Ok(outcome);
            }
        }
    }

    /// Returns false if the name is taken.
    pub async fn rename(self: &Arc<Self>, site: &Site, name: &str) -> Result<bool, Refusal> {
        let changing = self.changing.lock().await;
        if !self.store.rename_network(site.id, name).await? {
            return Ok(false);
        }
        self.reload(name).await?;
        drop(changing);
        self.tell_of_change(site).await;
        tracing::info!(network = ?site.name, to = ?name, "renamed a network");
        Ok(true)
    }

    pub async fn delete(&self, site: &Site) -> Result<(), Refusal> {
        let changing = self.changing.lock().await;
        self.store.delete_network(site.id).await?;
        self.forget(site);
        drop(changing);
        self.tell_of_change(site).await;
        tracing::info!(network = ?site.name, "deleted a network");
        Ok(())
    }

    /// Brings the networks `ids` up to date in memory, and drops those that are deleted.
    pub(super) async fn refresh(self: &Arc<Self>, ids: &[i64]) -> Result<(), store::Error> {
        let mut missing: FxHashSet<_> = ids.iter().copied().collect();
        for row in self.store.networks(Which::Among(ids)).await? {
            missing.remove(&row.id);
            let updated = match self.site(&row.name).filter(|site| site.id == row.id) {
                Some(site) => self.update(&site, &row).await,
                None => self.find(&row.name).await.map(drop),
            };
            match updated {
                Err(error @ store::Error::Unavailable(_)) => return Err(error),
                Err(error) => tracing::debug!(network = ?row.name, %error, "cannot be read"),
                Ok(()) => {}
            }
        }
        let gone = self
            .sites()
            .into_iter()
            .filter(|site| missing.contains(&site.id));
        gone.for_each(|site| self.forget(&site));
        Ok(())
    }

    /// The network, and whether this created it. The caller holds `changing`.
    async fn create(
        self: &Arc<Self>,
        name: &str,
        description: &Network,
    ) -> Result<(Arc<Site>, bool), Refusal> {
        let mut is_new = false;
        for _ in 0..CREATIONS {
            if let Some(site) = self.reload(name).await? {
                return Ok((site, is_new));
            }
            if self.store.network_count().await? >= self.max_networks {
                return Err(Refusal::Networks(self.max_networks));
            }
            let owner = self.replica().map(|me| me.id);
            is_new = self.store.create_network(name, description, owner).await?;
            if is_new {
                tracing::info!(network = ?name, "created a network");
            }
        }
        Err(store::Error::Unavailable(format!("{name:?} is being deleted")).into())
    }

    /// Makes memory agree with the database about `name`. The caller holds `changing`.
    pub(super) async fn reload(
        self: &Arc<Self>,
        name: &str,
    ) -> Result<Option<Arc<Site>>, store::Error> {
        let row = self.store.networks(Which::Named(name)).await?.pop();
        if let Some(site) = self.site(name) {
            if let Some(row) = row.as_ref().filter(|row| row.id == site.id) {
                return self.update(&site, row).await.map(|()| Some(site));
            }
            self.forget(&site);
        }
        let Some(row) = row else {
            return Ok(None);
        };
        // It may be here under the name that it had before.
        let renamed = self.sites().into_iter().filter(|site| site.id == row.id);
        renamed.for_each(|site| self.forget(&site));
        let (description, revision) = match self.store.description(row.id).await {
            Err(store::Error::Deleted) => return Ok(None),
            result => result?,
        };
        let row = StoredNetwork { revision, ..row };
        let site = Arc::new(Site::new(row, description, self.stop.child_token()));
        // Alone, a service has the latest estimate before anyone can ask for it.
        let first = match self.store.is_shared() {
            true => None,
            false => Some(term::begin(self, &site, site.owner()).await?),
        };
        lock(&self.sites).insert(site.name.clone(), site.clone());
        self.terms.send_replace(());
        self.tasks
            .spawn(term::supervise(self.clone(), site.clone(), first));
        Ok(Some(site))
    }

    /// Rows may be read in one order and applied in another, so nothing goes back.
    async fn update(&self, site: &Site, row: &StoredNetwork) -> Result<(), store::Error> {
        if row.revision > site.stored().version.revision {
            let (description, revision) = self.store.description(site.id).await?;
            site.redescribe(description, revision);
        }
        site.note_last_round(row.last_round);
        site.note_owner(row.owner);
        Ok(())
    }

    pub(super) fn forget(&self, site: &Site) {
        lock(&self.sites).retain(|_, other| !std::ptr::eq(&**other, site));
        site.closed.cancel();
    }
}
