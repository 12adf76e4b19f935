//! Recording where each live estimate put the moving nodes. Stored estimates are too few for that.

use std::{sync::Mutex, time::Duration};

use tokio::sync::Notify;

use super::{Site, Term};
use crate::{
    lock,
    store::{self, NewPoints, Store, TrackPart},
};

/// Points are written together this often, which is also how much a crash can lose.
const INTERVAL: Duration = Duration::from_secs(1);

/// The points that are not yet stored.
#[derive(Default)]
pub(super) struct Unsaved {
    rows: Mutex<Vec<NewPoints>>,
    added: Notify,
    /// Held while rows that were taken are on their way to the database.
    saving: tokio::sync::Mutex<()>,
}

impl Unsaved {
    pub fn add(&self, points: NewPoints) {
        lock(&self.rows).push(points);
        self.added.notify_one();
    }
}

impl Site {
    /// Returns once the database has every live point so far. Those that it refuses are given up.
    pub async fn save_tracks(&self, store: &Store) -> Result<(), store::Error> {
        let _saving = self.tracks.saving.lock().await;
        let rows = std::mem::take(&mut *lock(&self.tracks.rows));
        match self.term().filter(|_| !rows.is_empty()) {
            Some(term) => store.save_tracks(term.lease, TrackPart::live(rows)).await,
            None => Ok(()),
        }
    }
}

/// Stores the live points once an interval, and once more when the term ends.
pub(super) async fn record(store: &Store, site: &Site, term: &Term) {
    let mut has_failed = false;
    loop {
        let due = async {
            site.tracks.added.notified().await;
            tokio::time::sleep(INTERVAL).await;
        };
        let is_last = term.ended.run_until_cancelled(due).await.is_none();
        let saved = site.save_tracks(store).await;
        let is_over = matches!(saved, Err(store::Error::Deleted | store::Error::Deposed));
        if let (Err(error), false) = (&saved, has_failed || is_over) {
            tracing::warn!(network = ?site.name, %error, "live tracks are not being stored");
        }
        has_failed = saved.is_err();
        if is_last {
            return;
        }
    }
}
