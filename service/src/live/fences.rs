//! Fence events as they happen. Each is stored before anyone hears of it, together with who is now
//! inside, so that no restart can tell it twice.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use chronoloc_api::{Crossing, FenceEvent};
use tokio::sync::watch;

use super::Site;
use crate::{
    fences::{self, Evidence},
    store::{self, Cursor, FenceState, Lease, Selection, Store},
};

/// How often timeouts are checked while no round comes.
const IDLE_INTERVAL: Duration = Duration::from_millis(500);
/// Events kept in memory. A reader that is further behind reads the database.
const RECENT_EVENTS: usize = 256;

/// The events that this run of the service has announced.
#[derive(Default)]
pub(super) struct Recent {
    /// The database has at least the events up to this id.
    stored: u64,
    /// The newest, with no gaps.
    events: VecDeque<FenceEvent>,
}

/// Judges a network's estimates against its fences.
#[derive(Default)]
pub(super) struct Guard {
    /// Read when first needed, and again after a failure.
    state: Option<FenceState>,
    /// The newest round that was judged, and when.
    judged: Option<(u64, Instant)>,
    has_failed: bool,
}

impl Guard {
    /// How long it may go without a look while no round comes.
    pub fn patience(&self) -> Duration {
        let is_occupied = self.state.as_ref().is_some_and(|s| !s.inside.is_empty());
        match is_occupied || self.has_failed {
            true => IDLE_INTERVAL,
            false => Duration::MAX,
        }
    }

    /// Stores and announces what the latest estimate and the present fences imply.
    pub async fn look(&mut self, store: &Store, site: &Site, lease: Lease) {
        let result = self.try_look(store, site, lease).await;
        if let (Err(error), false) = (&result, self.has_failed) {
            tracing::warn!(network = ?site.name, %error, "fence events are not being stored");
        }
        self.has_failed = result.is_err();
    }

    async fn try_look(
        &mut self,
        store: &Store,
        site: &Site,
        lease: Lease,
    ) -> Result<(), store::Error> {
        let Some(latest) = site.latest() else {
            return Ok(());
        };
        let mut state = match self.state.take() {
            Some(state) => state,
            None => {
                let state = store.fence_state(site.id).await?;
                // A commit whose answer was lost may have stored some.
                site.note_last_event(state.last_event);
                state
            }
        };
        // After a restart, old rounds are estimated again.
        let (round, since) = self.judged.unwrap_or((0, Instant::now()));
        let round = round.max(state.last_round);
        let is_new = latest.estimate.last_round > round;
        let evidence = Evidence {
            estimate: &latest.estimate,
            is_new,
            idle_s: if is_new {
                0.0
            } else {
                since.elapsed().as_secs_f64()
            },
        };
        let judged = match is_new {
            true => (latest.estimate.last_round, Instant::now()),
            false => (round, since),
        };
        let network = site.stored().description;
        if !network.fences.is_empty() || !state.inside.is_empty() {
            let mut events = fences::crossings(&network, &state.inside, &evidence);
            for event in &mut events {
                count(&mut state, event, judged.0);
            }
            if !events.is_empty() {
                store.save_fence_events(lease, &events).await?;
                site.announce_events(events);
            }
        }
        (self.state, self.judged) = (Some(state), Some(judged));
        Ok(())
    }
}

/// Numbers `event`, and applies it to `state`.
fn count(state: &mut FenceState, event: &mut FenceEvent, round: u64) {
    (state.last_event, state.last_round) = (state.last_event + 1, round);
    (event.id, event.last_round) = (state.last_event, round);
    let key = (event.fence_id.clone(), event.provider_id.clone());
    match event.event_type {
        Crossing::RegionEntry => state.inside.insert(key),
        _ => state.inside.remove(&key),
    };
}

impl Site {
    /// Tells readers of the events that another replica has stored, and gives the last one's id.
    pub(super) async fn recount_events(&self, store: &Store) -> Result<u64, store::Error> {
        let id = store.fence_state(self.id).await?.last_event;
        self.note_last_event(id);
        Ok(id)
    }

    fn note_last_event(&self, id: u64) {
        self.events
            .send_modify(|recent| recent.stored = recent.stored.max(id));
    }

    /// Tells readers of `events`, which are stored.
    pub(super) fn announce_events(&self, events: Vec<FenceEvent>) {
        self.events.send_modify(|recent| {
            recent.stored = events.last().map_or(0, |event| event.id).max(recent.stored);
            let recent = &mut recent.events;
            let ends = recent.back().zip(events.first());
            if ends.is_some_and(|(last, first)| last.id + 1 != first.id) {
                recent.clear();
            }
            recent.extend(events);
            recent.drain(..recent.len().saturating_sub(RECENT_EVENTS));
        });
    }
}

/// Reads a network's events in order, each once, however slowly.
pub struct EventReader {
    store: Store,
    network: i64,
    recent: watch::Receiver<Recent>,
    /// The id of the last event given out.
    after: u64,
}

impl EventReader {
    /// From the event after number `after`, or else from the next to happen.
    pub async fn new(store: &Store, site: &Site, after: Option<u64>) -> Result<Self, store::Error> {
        let stored = site.recount_events(store).await?;
        Ok(Self::after(
            store,
            site,
            after.map_or(stored, |after| after.min(stored)),
        ))
    }

    /// From the event after number `after`, which is stored.
    pub fn after(store: &Store, site: &Site, after: u64) -> Self {
        Self {
            store: store.clone(),
            network: site.id,
            recent: site.events.subscribe(),
            after,
        }
    }

    /// Waits until there is something to take. It may be cancelled.
    pub async fn ready(&mut self) {
        let after = self.after;
        if self
            .recent
            .wait_for(|recent| recent.stored > after)
            .await
            .is_err()
        {
            std::future::pending().await
        }
    }

    /// The next events, if there are any.
    pub async fn take(&mut self) -> Result<Vec<FenceEvent>, store::Error> {
        let after = self.after;
        let (stored, mut events): (u64, Vec<_>) = {
            let recent = self.recent.borrow();
            let unread = recent.events.iter().filter(|event| event.id > after);
            (recent.stored, unread.cloned().collect())
        };
        if events.first().is_none_or(|first| first.id > after + 1) {
            let selection = Selection {
                after: Some(Cursor::at_event(after)),
                limit: RECENT_EVENTS,
                ..Selection::default()
            };
            let page = self.store.fence_events(self.network, &selection).await?;
            events = page.items;
        }
        // With none left, retention has removed them.
        self.after = events.last().map_or(stored.max(after), |last| last.id);
        Ok(events)
    }
}
