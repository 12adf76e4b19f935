//! Sharing the networks among replicas. The database decides everything: this renews a lease, asks
//! for a fair share, and follows what it reads.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};

use super::{Hub, Site, term::RETRY};
use crate::{
    lock,
    store::{self, Lease, Membership, Notice, Owner, Peer},
};

/// A replica that does not renew its lease for this long loses its networks.
const LEASE: Duration = Duration::from_secs(3);
/// How often it renews, and looks for changes. So a takeover begins within 3.5 s.
const TICK: Duration = Duration::from_millis(500);
/// After an outage of the database every lease has lapsed. The others get this long to renew theirs.
const GRACE: Duration = Duration::from_millis(1500);
/// The least time between two looks, however many notices come.
const LOOK_PACE: Duration = Duration::from_millis(50);
/// The least time between two notices of rounds, each of which is a transaction.
const NOTICE_PACE: Duration = Duration::from_millis(20);
/// Networks that are idle here are read again this often, in case a notice was lost.
const IDLE_REFRESH: Duration = Duration::from_secs(30);
/// Networks given up at one look. Each costs its next owner a replay.
const RELEASES: usize = 4;
/// Rounds of one network that a notice fetches. Its worker reads any more by itself.
const FETCHED_ROUNDS: usize = 16;

/// This replica and the others.
pub(super) struct Replicas {
    pub membership: Membership,
    /// Those whose leases hold, oldest first.
    pub peers: watch::Sender<Vec<Peer>>,
    /// Since when the lease has been held without a break, and until when it is, by our clock.
    renewed: Mutex<(Instant, Instant)>,
    /// Until when the owners in memory are sure to be right about us.
    sure_until: watch::Sender<Instant>,
    /// Our networks at the last look, by id.
    ours: Mutex<BTreeMap<i64, Arc<Site>>>,
    /// Networks that another replica has changed.
    changed: Pending,
    /// Networks of ours with new rounds.
    heard: Pending,
    /// Networks of others that we have stored rounds of.
    pub untold: Pending,
}

/// Networks that wait for one task.
#[derive(Default)]
pub(super) struct Pending {
    ids: Mutex<BTreeSet<i64>>,
    added: Notify,
}

impl Pending {
    pub fn add(&self, ids: impl IntoIterator<Item = i64>) {
        lock(&self.ids).extend(ids);
        self.added.notify_one();
    }

    fn take(&self) -> BTreeSet<i64> {
        std::mem::take(&mut lock(&self.ids))
    }
}

impl Replicas {
    pub async fn join(membership: Membership) -> Result<Self, store::Error> {
        let now = Instant::now();
        membership.renew(LEASE).await?;
        membership.tell_of_change(None).await?;
        Ok(Self {
            peers: watch::Sender::new(membership.peers().await?),
            membership,
            renewed: Mutex::new((now.checked_sub(GRACE).unwrap_or(now), now + LEASE)),
            sure_until: watch::Sender::new(now),
            ours: Mutex::default(),
            changed: Pending::default(),
            heard: Pending::default(),
            untold: Pending::default(),
        })
    }

    /// Runs until the hub stops.
    pub async fn run(&self, hub: &Arc<Hub>) {
        let rest = async {
            tokio::join!(
                self.keep_looking(hub),
                self.listen(),
                self.tell(),
                self.fetch(hub)
            )
        };
        tokio::join!(self.hold_lease(hub), hub.stop.run_until_cancelled(rest));
    }

    /// Renews the lease until the replica leaves and has stored its last estimates. Then ends it.
    async fn hold_lease(&self, hub: &Hub) {
        let handed_over = async {
            hub.leaving.cancelled().await;
            for site in hub.sites() {
                let _ = site.term.subscribe().wait_for(Option::is_none).await;
            }
        };
        let mut handed_over = std::pin::pin!(handed_over);
        while timeout(TICK, &mut handed_over).await.is_err() {
            // Counted from before the request, so that it ends here no later than in the database.
            let asked = Instant::now();
            if let Ok(Ok(())) = timeout(LEASE, self.membership.renew(LEASE)).await {
                let (since, until) = &mut *lock(&self.renewed);
                if *until < Instant::now() {
                    tracing::warn!("this replica's lease had lapsed, and is renewed");
                    *since = Instant::now();
                }
                *until = asked + LEASE;
            }
        }
        let _ = timeout(LEASE, self.membership.leave()).await;
    }

    async fn keep_looking(&self, hub: &Arc<Hub>) {
        let (mut has_failed, mut refreshed) = (false, Instant::now());
        loop {
            if refreshed.elapsed() > IDLE_REFRESH {
                self.changed.add(hub.sites().iter().map(|site| site.id));
                refreshed = Instant::now();
            }
            let looked = self.look(hub).await;
            match (&looked, has_failed) {
                (Err(error), false) => tracing::warn!(%error, "cannot see the other replicas"),
                (Ok(()), true) => tracing::info!("the database answers again"),
                _ => {}
            }
            has_failed = looked.is_err();
            sleep(LOOK_PACE).await;
            let _ = timeout(TICK - LOOK_PACE, self.changed.added.notified()).await;
        }
    }

    /// Reads who is alive, claims or gives up networks, and refreshes those in use here.
    async fn look(&self, hub: &Arc<Hub>) -> Result<(), store::Error> {
        let (since, until) = *lock(&self.renewed);
        let peers = self.membership.peers().await?;
        let share = hub
            .store
            .network_count()
            .await?
            .div_ceil(peers.len().max(1));
        self.peers.send_if_modified(|known| {
            let has_changed = *known != peers;
            *known = peers;
            has_changed
        });
        let mut owned = self.membership.owned().await?;
        let is_settled =
            since.elapsed() >= GRACE && Instant::now() < until && !hub.leaving.is_cancelled();
        if is_settled && owned.len() < share {
            let claimed = self.membership.claim(share - owned.len()).await?;
            if !claimed.is_empty() {
                tracing::info!(networks = claimed.len(), "took over networks");
                self.membership.tell_of_change(None).await?;
            }
            owned.extend(claimed);
        }

        let mut ids = self.changed.take();
        let sites = hub.sites();
        let is_used = |site: &&Arc<Site>| site.term().is_some() || site.subscribers() > 0;
        ids.extend(
            sites
                .iter()
                .filter(is_used)
                .map(|site| site.id)
                .chain(owned.clone()),
        );
        hub.refresh(&Vec::from_iter(ids)).await?;
        self.sure_until.send_replace(until);

        let owned = BTreeSet::from_iter(owned);
        let ours = hub
            .sites()
            .into_iter()
            .filter(|site| owned.contains(&site.id));
        let ours: BTreeMap<_, _> = ours.map(|site| (site.id, site)).collect();
        if is_settled {
            // The same ones at each look, until they are gone.
            let excess = owned.len().saturating_sub(share).min(RELEASES);
            let terms = ours
                .values()
                .rev()
                .take(excess)
                .filter_map(|site| site.term());
            terms.for_each(|term| term.ended.cancel());
        }
        *lock(&self.ours) = ours;
        Ok(())
    }

    async fn listen(&self) {
        loop {
            if let Ok(mut notices) = self.membership.listen().await {
                while let Ok(notice) = notices.next().await {
                    match notice {
                        Notice::Changed(network) => self.changed.add(network),
                        Notice::Rounds(networks) => self.heard.add(networks),
                    }
                }
            }
            sleep(RETRY).await;
        }
    }

    async fn tell(&self) {
        loop {
            self.untold.added.notified().await;
            let networks = Vec::from_iter(self.untold.take());
            // A lost notice is made up for at the owner's next look.
            let _ = self.membership.tell_of_rounds(&networks).await;
            sleep(NOTICE_PACE).await;
        }
    }

    /// Hands the workers the rounds that other replicas stored, with one query for all networks.
    async fn fetch(&self, hub: &Hub) {
        loop {
            self.heard.added.notified().await;
            let mut sites = BTreeMap::new();
            for network in self.heard.take() {
                match lock(&self.ours).get(&network) {
                    Some(site) => drop(sites.insert(network, site.clone())),
                    None => self.changed.add([network]),
                }
            }
            let known = sites
                .values()
                .map(|site| (site.id, site.stored().version.last_round));
            let known: Vec<_> = known.collect();
            let rows = hub.store.rounds_after(&known, FETCHED_ROUNDS).await;
            for rows in rows.unwrap_or_default().chunk_by(|a, b| a.0 == b.0) {
                let (network, first) = (rows[0].0, rows[0].1.number);
                let site = sites.get(&network);
                let rounds: Result<Vec<_>, _> = rows.iter().map(|row| row.1.decode()).collect();
                match (site, rounds) {
                    (Some(site), Ok(rounds)) if rounds.len() < FETCHED_ROUNDS => {
                        site.announce(first, rounds);
                    }
                    _ => self.changed.add([network]),
                }
            }
        }
    }
}

impl Hub {
    /// This replica, unless the database is SQLite.
    pub fn replica(&self) -> Option<&Peer> {
        self.replicas
            .as_ref()
            .map(|replicas| &replicas.membership.me)
    }

    /// How many services are alive on this database.
    pub fn replica_count(&self) -> usize {
        (self.replicas.as_ref()).map_or(1, |replicas| replicas.peers.borrow().len())
    }

    /// Whether any other is.
    pub fn has_peers(&self) -> bool {
        let others = |all: &Replicas| all.peers.borrow().iter().any(|p| *p != all.membership.me);
        self.replicas.as_ref().is_some_and(others)
    }

    /// Whether the work that one replica does for all falls to this one.
    pub(super) fn is_eldest(&self) -> bool {
        (self.replicas.as_ref()).is_none_or(|all| all.peers.borrow().first() == self.replica())
    }

    pub(super) fn is_ours(&self, owner: Owner) -> bool {
        owner.replica == self.replica().map(|me| me.id) && !self.leaving.is_cancelled()
    }

    /// The other replica that `owner` names, if it is alive.
    pub fn peer(&self, owner: Owner) -> Option<Peer> {
        let peers = self.replicas.as_ref()?.peers.borrow();
        let peer = peers.iter().find(|peer| Some(peer.id) == owner.replica);
        peer.filter(|&peer| Some(peer) != self.replica()).cloned()
    }

    /// Returns when the lease of `peer` has ended.
    pub async fn outlive(&self, peer: &Peer) {
        if let Some(replicas) = &self.replicas {
            let mut peers = replicas.peers.subscribe();
            let _ = peers.wait_for(|peers| !peers.contains(peer)).await;
        }
    }

    /// Whether `lease` holds, after waiting until that is known. The database refuses what a
    /// deposed owner would store, but only this keeps it from telling subscribers and the broker.
    pub async fn holds(&self, site: &Site, lease: Lease) -> bool {
        if let Some(replicas) = &self.replicas {
            let mut sure_until = replicas.sure_until.subscribe();
            let sure = sure_until.wait_for(|&until| Instant::now() < until);
            if self.leaving.run_until_cancelled(sure).await.is_none() {
                return false;
            }
        }
        site.owner().epoch == lease.epoch
    }

    pub(super) async fn tell_of_change(&self, site: &Site) {
        if let Some(replicas) = &self.replicas {
            // Without it, the others learn at their next look.
            let _ = replicas.membership.tell_of_change(Some(site.id)).await;
        }
    }
}
