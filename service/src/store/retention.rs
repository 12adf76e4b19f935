//! Clearing deleted networks, and history past the age or size that the user set.
//!
//! Each step removes a little and gives the writer back, so ingest goes on meanwhile.

use std::time::Duration;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::{Error, Store, fences, rounds, writer::transaction};

/// Rounds that one step removes from a network.
const STEP_ROUNDS: i64 = 1000;
const STEP_ESTIMATES: i64 = 200;
const INTERVAL: Duration = Duration::from_secs(30);

/// How much history to keep. By default, all of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// Counted from when a row was stored, so that an old recording can be imported.
    pub age: Option<Duration>,
    pub bytes: Option<u64>,
}

impl Store {
    /// Sweeps now, and again from time to time until `stop`.
    pub async fn keep_swept(self, retention: Retention, stop: CancellationToken) {
        let interval = retention.age.map_or(INTERVAL, |age| INTERVAL.min(age));
        while !stop.is_cancelled() {
            match self.sweep_step(retention).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => tracing::warn!(%error, "cannot clear old history"),
            }
            let pause = tokio::time::timeout(interval, self.deleted.notified());
            stop.run_until_cancelled(pause).await;
        }
    }

    /// Returns whether there may be more to do.
    async fn sweep_step(&self, retention: Retention) -> Result<bool, Error> {
        let query = "SELECT id, name IS NULL FROM networks";
        let networks: Vec<(i64, bool)> = sqlx::query_as(query).fetch_all(&self.read).await?;
        let mut cutoff_s = retention.age.map(|age| {
            let age_s = i64::try_from(age.as_secs()).unwrap_or(i64::MAX);
            Timestamp::now().as_second().saturating_sub(age_s) - 1
        });
        // Deleted networks go first: they may be all the room that is needed.
        if let Some(bytes) = retention.bytes
            && networks.iter().all(|&(_, deleted)| !deleted)
            && self.used_bytes().await? > bytes
        {
            cutoff_s = cutoff_s.max(self.oldest_s().await?);
        }
        let mut removed = 0;
        for (network, deleted) in networks {
            removed += match cutoff_s {
                _ if deleted => self.clear_step(network).await?,
                Some(cutoff_s) => self.expire_step(network, cutoff_s).await?,
                None => 0,
            };
        }
        if removed > 0 {
            sqlx::raw_sql("PRAGMA incremental_vacuum")
                .execute(&self.write)
                .await?;
        }
        Ok(removed > 0)
    }

    /// When the oldest row that may be removed was stored.
    async fn oldest_s(&self) -> Result<Option<i64>, Error> {
        let query = "SELECT min(stored_s) FROM (
            SELECT (SELECT stored_s FROM rounds NOT INDEXED
                    WHERE id = (n.id << 40) + n.expired_rounds + 1) AS stored_s FROM networks n
            UNION ALL
            SELECT (SELECT stored_s FROM estimates WHERE network = n.id AND id IS NOT
                    (SELECT max(id) FROM estimates WHERE network = n.id AND published)
                    ORDER BY id LIMIT 1) FROM networks n
            UNION ALL
            SELECT (SELECT stored_s FROM tracks WHERE network = n.id ORDER BY id LIMIT 1)
                    FROM networks n)";
        Ok(sqlx::query_scalar(query).fetch_one(&self.read).await?)
    }

    /// Removes the first rows stored up to `cutoff_s`, but never the latest estimate.
    async fn expire_step(&self, network: i64, cutoff_s: i64) -> Result<u64, Error> {
        let [first, last] = rounds::ids(network);
        let query = "SELECT id, stored_s FROM rounds WHERE id BETWEEN ? AND ? ORDER BY id LIMIT ?";
        let oldest: Vec<(i64, i64)> = sqlx::query_as(query)
            .bind(first)
            .bind(last)
            .bind(STEP_ROUNDS)
            .fetch_all(&self.read)
            .await?;
        // Only from the front, even if the system clock was stepped, so that numbers have no gaps.
        let through = oldest.iter().take_while(|row| row.1 <= cutoff_s).last();
        let through = through.map_or(first, |row| row.0);

        let mut connection = self.write.acquire().await?;
        transaction(&mut connection, async |connection| {
            let query = "WITH gone AS (SELECT id, stored_s FROM estimates WHERE network = ?1 AND id
                    IS NOT (SELECT max(id) FROM estimates WHERE network = ?1 AND published)
                    ORDER BY id LIMIT ?2)
                DELETE FROM estimates WHERE id IN (SELECT id FROM gone WHERE stored_s <= ?3)";
            let estimates = sqlx::query(query)
                .bind(network)
                .bind(STEP_ESTIMATES)
                .bind(cutoff_s);
            let estimates = estimates.execute(&mut *connection).await?;
            let query = "DELETE FROM tracks WHERE stored_s <= ? AND id IN
                (SELECT id FROM tracks WHERE network = ? ORDER BY id LIMIT ?)";
            let tracks = sqlx::query(query)
                .bind(cutoff_s)
                .bind(network)
                .bind(STEP_ROUNDS);
            let tracks = tracks.execute(&mut *connection).await?;
            let events = fences::expire(connection, network, cutoff_s).await?;
            let query = "DELETE FROM rounds WHERE id BETWEEN ? AND ?";
            let expired = sqlx::query(query).bind(first).bind(through);
            let expired = expired.execute(&mut *connection).await?;
            sqlx::query(
                "UPDATE networks SET expired_rounds = ?1 WHERE id = ?2 AND expired_rounds < ?1",
            )
            .bind(rounds::number(through) as i64)
            .bind(network)
            .execute(connection)
            .await?;
            Ok(estimates.rows_affected()
                + tracks.rows_affected()
                + expired.rows_affected()
                + events)
        })
        .await
    }

    /// Removes some rows of a deleted network, and at last its own.
    async fn clear_step(&self, network: i64) -> Result<u64, Error> {
        let removed = self.expire_step(network, i64::MAX).await?;
        if removed > 0 {
            return Ok(removed);
        }
        for query in fences::CLEAR.into_iter().chain([
            "DELETE FROM estimates WHERE network = ?",
            "DELETE FROM networks WHERE id = ?",
        ]) {
            sqlx::query(query)
                .bind(network)
                .execute(&self.write)
                .await?;
        }
        Ok(1)
    }
}
