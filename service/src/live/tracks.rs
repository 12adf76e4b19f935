//! Recording where each live estimate put the moving nodes. Stored estimates are too few for that.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::sync::Notify;

use super::Site;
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
        if rows.is_empty() {
            return Ok(());
        }
        store.save_tracks(self.id, TrackPart::live(rows)).await
    }
}

/// Stores the live points once an interval, and once more when the service stops.
pub(super) async fn record(store: Store, site: Arc<Site>) {
    let mut has_failed = false;
    loop {
        let due = async {
            site.tracks.added.notified().await;
            tokio::time::sleep(INTERVAL).await;
        };
        let is_last = site.closed.run_until_cancelled(due).await.is_none();
        let saved = site.save_tracks(&store).await;
        if let (Err(error), false) = (&saved, has_failed) {
            tracing::warn!(network = ?site.name, %error, "live tracks are not being stored");
        }
        has_failed = saved.is_err();
        if is_last {
            return;
        }
    }
}
