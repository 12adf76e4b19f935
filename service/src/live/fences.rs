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
    store::{self, Cursor, FenceState, Selection, Store},
};

/// How often timeouts are checked while no round comes.
const IDLE_INTERVAL: Duration = Duration::from_millis(500);
/// Events kept in memory. A reader that is further behind reads the database.
const RECENT_EVENTS: usize = 256;

/// The events that this run of the service has announced.
#[derive(Default)]
pub(super) struct Recent {
    /// The id of the first of them all.
    first: Option<u64>,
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
    pub async fn look(&mut self, store: &Store, site: &Site) {
        let result = self.try_look(store, site).await;
        if let (Err(error), false) = (&result, self.has_failed) {
            tracing::warn!(network = ?site.name, %error, "fence events are not being stored");
        }
        self.has_failed = result.is_err();
    }

    async fn try_look(&mut self, store: &Store, site: &Site) -> Result<(), store::Error> {
        let Some(latest) = site.latest() else {
            return Ok(());
        };
        let mut state = match self.state.take() {
            Some(state) => state,
            None => store.fence_state(site.id).await?,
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
                store.save_fence_events(site.id, &events).await?;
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
    /// Tells readers of `events`, which are stored.
    pub(super) fn announce_events(&self, events: Vec<FenceEvent>) {
        self.events.send_modify(|recent| {
            recent.first = recent.first.or(events.first().map(|event| event.id));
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
    /// The id of the last event given out; `None` to begin with this run's first.
    after: Option<u64>,
    /// The database has at least the events up to this id.
    stored: u64,
}

impl EventReader {
    /// From the event after number `after`, or else from the next to happen.
    pub async fn new(store: &Store, site: &Site, after: Option<u64>) -> Result<Self, store::Error> {
        let stored = store.fence_state(site.id).await?.last_event;
        Ok(Self {
            after: Some(after.map_or(stored, |after| after.min(stored))),
            stored,
            ..Self::of_this_run(store, site)
        })
    }

    /// From the first event since the service started.
    pub fn of_this_run(store: &Store, site: &Site) -> Self {
        Self {
            store: store.clone(),
            network: site.id,
            recent: site.events.subscribe(),
            after: None,
            stored: 0,
        }
    }

    /// Waits until there is something to take. It may be cancelled.
    pub async fn ready(&mut self) {
        let after = self.after.unwrap_or(0);
        let has_more = |recent: &Recent| recent.events.back().is_some_and(|e| e.id > after);
        if self.stored <= after && self.recent.wait_for(has_more).await.is_err() {
            std::future::pending().await
        }
    }

    /// The next events, if there are any.
    pub async fn take(&mut self) -> Result<Vec<FenceEvent>, store::Error> {
        let (after, mut events): (u64, Vec<_>) = {
            let recent = self.recent.borrow();
            let Some(after) = self.after.or(recent.first.map(|first| first - 1)) else {
                return Ok(Vec::new());
            };
            let unread = recent.events.iter().filter(|event| event.id > after);
            (after, unread.cloned().collect())
        };
        self.stored = events.last().map_or(0, |last| last.id).max(self.stored);
        if events.first().is_none_or(|first| first.id > after + 1) {
            let selection = Selection {
                after: Some(Cursor::at_event(after)),
                limit: RECENT_EVENTS,
                ..Selection::default()
            };
            let page = self.store.fence_events(self.network, &selection).await?;
            events = page.items.into_iter().map(|(_, event)| event).collect();
        }
        // With none left, retention has removed them.
        self.after = Some(events.last().map_or(self.stored.max(after), |last| last.id));
        Ok(events)
    }
}
