//! What a replica does for one network: it estimates while it is the owner, and else relays the
//! owner's estimates. A service on SQLite owns every network for as long as it runs.

use std::{sync::Arc, time::Duration};

use tokio_util::sync::CancellationToken;

use super::{Hub, Published, Site, tracks, upstream, worker};
use crate::store::{self, Lease, Owner};

/// The pause before the database is tried again.
pub(super) const RETRY: Duration = Duration::from_millis(250);

/// A span of time in which this replica estimates a network.
#[derive(Clone)]
pub struct Term {
    pub lease: Lease,
    /// Cancelling it gives the network up.
    pub ended: CancellationToken,
    /// The id of the last fence event from before it.
    pub events_before: u64,
}

impl Term {
    /// Whether nothing that this replica knows of has ended it.
    pub fn is_current(&self, site: &Site) -> bool {
        !self.ended.is_cancelled() && site.owner().epoch == self.lease.epoch
    }
}

/// Runs until the network is deleted or the service stops.
pub(super) async fn supervise(hub: Arc<Hub>, site: Arc<Site>, mut begun: Option<Term>) {
    let mut owners = site.watch_owner();
    loop {
        let owner = *owners.borrow_and_update();
        if let Some(term) = begun.take() {
            serve(&hub, &site, &term).await;
            release(&hub, &site, term.lease).await;
        } else if site.closed.is_cancelled() {
            return;
        } else if hub.is_ours(owner) {
            match begin(&hub, &site, owner).await {
                Ok(term) => begun = Some(term),
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        } else {
            tokio::select! {
                () = upstream::run(&hub, &site, owner) => {}
                _ = owners.changed() => {}
                () = site.closed.cancelled() => {}
            }
        }
    }
}

/// Reads the latest estimate, whose axes the next ones keep.
pub(super) async fn begin(hub: &Hub, site: &Site, owner: Owner) -> Result<Term, store::Error> {
    // One that cannot be read is made again from the rounds.
    let latest = hub.store.latest_estimate(site.id).await?;
    let latest = latest
        .and_then(|(stored, revision)| Some(Published::new(stored.decode()?, revision, true)));
    let events_before = site.recount_events(&hub.store).await?;
    let term = Term {
        lease: Lease {
            network: site.id,
            epoch: owner.epoch,
        },
        ended: site.closed.child_token(),
        events_before,
    };
    site.take_over(latest, term.clone());
    hub.terms.send_replace(());
    Ok(term)
}

async fn serve(hub: &Arc<Hub>, site: &Arc<Site>, term: &Term) {
    let mut owners = site.watch_owner();
    let end = async {
        tokio::select! {
            _ = owners.wait_for(|owner| owner.epoch != term.lease.epoch) => {}
            () = hub.leaving.cancelled() => {}
            () = term.ended.cancelled() => {}
        }
        term.ended.cancel();
    };
    let estimate = worker::estimate(hub.clone(), site.clone(), term.clone());
    let others = async {
        tokio::join!(
            worker::thin(hub, site, term),
            tracks::record(&hub.store, site, term),
            end
        )
    };
    // A task of its own, so that a panic in it leaves the others running.
    let _ = tokio::join!(tokio::spawn(estimate), others);
    // The points of the worker's last step.
    let _ = site.save_tracks(&hub.store).await;
    site.term.send_replace(None);
}

/// Lets another replica claim the network. If this fails, it is still ours, and a new term begins.
async fn release(hub: &Hub, site: &Site, lease: Lease) {
    let is_held = site.owner().epoch == lease.epoch && !site.closed.is_cancelled();
    if let Some(replicas) = hub.replicas.as_ref().filter(|_| is_held)
        && replicas.membership.release(lease).await.is_ok()
    {
        site.note_owner(Owner {
            epoch: lease.epoch + 1,
            replica: None,
        });
        hub.tell_of_change(site).await;
    }
}
