//! Copies SQLite's write-ahead log into the database beside the writer. Left to itself, SQLite does
//! that inside a commit, and a round waits for it.

use std::{sync::Arc, time::Duration};

use tokio::sync::Notify;

use super::{Error, connection::Pool, sql};

/// The pages of 4 KiB that wait in the log when they are copied.
const DUE_PAGES: i64 = 768;
/// The log starts over only if no commit comes during a copy. Where one always does, the writer
/// copies the rest itself at this length.
pub(super) const MOST_PAGES: i64 = 1800;
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(super) struct Checkpoints {
    pool: Pool,
    committed: Arc<Notify>,
}

impl Checkpoints {
    /// `pool` is its own, and may write.
    pub fn start(pool: Pool) -> Self {
        let committed = Arc::default();
        let this = Self { pool, committed };
        tokio::spawn(this.clone().run());
        this
    }

    pub fn note_commit(&self) {
        self.committed.notify_one();
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }

    async fn run(self) {
        loop {
            self.committed.notified().await;
            // A full disk or a damaged file fails the next commit too, which reports it.
            if let Err(error) = self.copy_if_due().await {
                tracing::debug!(%error, "cannot copy the write-ahead log");
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn copy_if_due(&self) -> Result<(), Error> {
        let look = sql("PRAGMA wal_checkpoint(NOOP)");
        let (_, logged, copied): (i64, i64, i64) = look.one(&self.pool).await?;
        if logged - copied >= DUE_PAGES {
            let copy = sql("PRAGMA wal_checkpoint(PASSIVE)");
            copy.execute(&self.pool).await?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{super::sqlite, *};

    #[tokio::test]
    async fn the_log_is_copied_once_it_is_due_and_not_by_the_writer() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.db");
        let opened = sqlite::open(&path).await.unwrap();
        let megabytes = || path.metadata().unwrap().len() / 1_000_000;
        for (query, copied_mb) in [
            ("CREATE TABLE a AS SELECT zeroblob(2000000)", 0),
            ("CREATE TABLE b AS SELECT zeroblob(3000000)", 5),
        ] {
            sql(query).execute(&opened.write).await.unwrap();
            assert_eq!(megabytes(), 0);
            opened.checkpoints.copy_if_due().await.unwrap();
            assert_eq!(megabytes(), copied_mb);
        }
    }
}
