//! Clearing deleted networks, and history past the age or size that the user set.
//!
//! Each step removes a little and gives the writer back, so ingest goes on meanwhile.

use std::time::Duration;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::{
    Error, Store,
    connection::{Connection, Pool},
    heads::Heads,
    rounds, sql,
};

/// Rounds that one step removes from a network.
const STEP_ROUNDS: i64 = 1000;
const STEP_ESTIMATES: i64 = 200;
/// The tables that still hold rows of a network when all its history has expired.
const LASTING: [&str; 5] = [
    "estimates",
    "floor_plans",
    "bridges",
    "fence_presence",
    "fence_progress",
];
const INTERVAL: Duration = Duration::from_secs(30);
/// How often a replica looks whether the turn has come to it.
const TURN_INTERVAL: Duration = Duration::from_secs(2);

/// How much history to keep. By default, all of it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// Counted from when a row was stored, so that an old recording can be imported.
    pub age: Option<Duration>,
    pub bytes: Option<u64>,
}

impl Store {
    /// Sweeps now, and again from time to time until `stop`. One replica `has_turn` to apply
    /// `retention`, and any may clear a deleted network.
    pub async fn keep_swept(
        self,
        retention: Retention,
        has_turn: impl Fn() -> bool,
        stop: CancellationToken,
    ) {
        let interval = retention.age.map_or(INTERVAL, |age| INTERVAL.min(age));
        while !stop.is_cancelled() {
            let (retention, interval) = match has_turn() {
                true => (retention, interval),
                false => (Retention::default(), TURN_INTERVAL),
            };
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
        let applies = retention.age.is_some() || retention.bytes.is_some();
        let query = "SELECT id, name IS NULL FROM networks WHERE name IS NULL OR ?";
        let networks: Vec<(i64, bool)> = sql(query).bind(applies).all(&self.read).await?;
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
        // PostgreSQL's autovacuum frees the room for new rows.
        if let (Pool::Sqlite(pool), true) = (&self.write, removed > 0) {
            sqlx::raw_sql("PRAGMA incremental_vacuum")
                .execute(pool)
                .await?;
        }
        Ok(removed > 0)
    }

    /// When the oldest row that may be removed was stored.
    async fn oldest_s(&self) -> Result<Option<i64>, Error> {
        let query = "SELECT min(stored_s) FROM (
            SELECT (SELECT stored_s FROM rounds
                    WHERE id = (n.id << 40) + n.expired_rounds + 1) AS stored_s FROM networks n
            UNION ALL
            SELECT (SELECT stored_s FROM estimates WHERE network = n.id AND id != coalesce(
                    (SELECT max(id) FROM estimates WHERE network = n.id AND published), 0)
                    ORDER BY id LIMIT 1) FROM networks n
            UNION ALL
            SELECT (SELECT stored_s FROM tracks WHERE network = n.id ORDER BY id LIMIT 1)
                    FROM networks n
            UNION ALL
            SELECT (SELECT stored_s FROM fence_events WHERE network = n.id ORDER BY id LIMIT 1)
                    FROM networks n) AS oldest";
        Ok(sql(query).one::<(_,)>(&self.read).await?.0)
    }

    /// Removes the first rows stored up to `cutoff_s`, but never the latest estimate.
    async fn expire_step(&self, network: i64, cutoff_s: i64) -> Result<u64, Error> {
        let [first, last] = rounds::ids(network);
        let query = "SELECT id, stored_s FROM rounds WHERE id BETWEEN ? AND ? ORDER BY id LIMIT ?";
        let oldest: Vec<(i64, i64)> = sql(query)
            .bind(first)
            .bind(last)
            .bind(STEP_ROUNDS)
            .all(&self.read)
            .await?;
        // Only from the front, even if the system clock was stepped, so that numbers have no gaps.
        let through = oldest.iter().take_while(|row| row.1 <= cutoff_s).last();
        let through = through.map_or(first, |row| row.0);

        let mut connection = self.write.acquire().await?;
        connection.begin().await?;
        let removed = expire(&mut connection, network, through, cutoff_s).await;
        connection.end(removed).await
    }

    /// Removes some rows of a deleted network, and at last its own.
    async fn clear_step(&self, network: i64) -> Result<u64, Error> {
        let removed = self.expire_step(network, i64::MAX).await?;
        if removed > 0 {
            return Ok(removed);
        }
        for table in LASTING {
            let query = sql(format!("DELETE FROM {table} WHERE network = ?"));
            query.bind(network).execute(&self.write).await?;
        }
        let query = sql("DELETE FROM networks WHERE id = ?");
        query.bind(network).execute(&self.write).await
    }
}

/// Removes the rounds up to the id `through`, and a step of the other rows up to `cutoff_s`.
async fn expire(
    connection: &mut Connection,
    network: i64,
    through: i64,
    cutoff_s: i64,
) -> Result<u64, Error> {
    let mut heads = Heads::lock(connection, &[network], &[]).await?;
    let [first, _] = rounds::ids(network);
    let front = |table| {
        format!(
            "DELETE FROM {table} WHERE network = ?1 AND stored_s <= ?2 AND id <= (SELECT max(id)
                FROM (SELECT id FROM {table} WHERE network = ?1 ORDER BY id LIMIT ?3) AS step)"
        )
    };
    let not_latest =
        " AND id != coalesce((SELECT max(id) FROM estimates WHERE network = ?1 AND published), 0)";
    let mut lengths = Vec::new();
    for (delete, values) in [
        (
            front("estimates") + not_latest,
            &[network, cutoff_s, STEP_ESTIMATES][..],
        ),
        (front("tracks"), &[network, cutoff_s, STEP_ROUNDS]),
        (front("fence_events"), &[network, cutoff_s, STEP_ROUNDS]),
        (
            "DELETE FROM rounds WHERE id BETWEEN ? AND ?".into(),
            &[first, through],
        ),
    ] {
        let query = sql(format!("{delete} RETURNING CAST(length(body) AS BIGINT)"));
        let query = values.iter().fold(query, |query, &value| query.bind(value));
        lengths.extend(query.all::<(i64,)>(&mut *connection).await?);
    }
    sql("UPDATE networks SET expired_rounds = ?1 WHERE id = ?2 AND expired_rounds < ?1")
        .bind(rounds::number(through) as i64)
        .bind(network)
        .execute(&mut *connection)
        .await?;
    if let Ok(head) = heads.get(network) {
        head.remove_rows(&lengths);
    }
    heads.save(connection).await?;
    Ok(lengths.len() as u64)
}
