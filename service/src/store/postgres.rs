//! Connecting to PostgreSQL.

use std::time::Duration;

use anyhow::{Context, ensure};
use sqlx::{
    ConnectOptions, Connection, PgConnection, PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
};

use super::{connection::Pool, migrations};

/// Connections that write: one for the group commit, and two for all else.
const WRITERS: u32 = 3;
const READERS: u32 = 4;
/// How long a request waits for a connection before it is told to try again.
const ACQUIRE_TIME: Duration = Duration::from_secs(5);
const FIRST_CONTACT: Duration = Duration::from_secs(15);
/// A connection that has rested this long is tried before use, in case the server has restarted.
const TRUSTED_REST: Duration = Duration::from_secs(1);

/// Run on each new connection.
///
/// - A frozen replica loses its row locks before it loses its lease.
/// - A commit is on disk when it returns, whatever the server's default.
/// - Every query is written for one index. The planner is held to them, since a plan that was made
///   for an empty table is kept while the table grows.
const SESSION: &str = "SET idle_in_transaction_session_timeout = '2s';
    SET lock_timeout = '10s';
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off';
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off;
    SET enable_hashjoin = off; SET enable_mergejoin = off;
    SET plan_cache_mode = force_generic_plan; SET jit = off";

/// Gives the pools that write and that read.
pub(super) async fn open(options: &PgConnectOptions) -> anyhow::Result<(Pool, Pool)> {
    prepare(options).await?;
    let pool = |connections| Pool::Postgres(pool(options, connections));
    Ok((pool(WRITERS), pool(READERS)))
}

/// Checks the database, and brings its tables up to date. sqlx's lock lets one replica do so.
async fn prepare(options: &PgConnectOptions) -> anyhow::Result<()> {
    // Not from a pool, which would hide the cause behind its own timeout.
    let connecting = tokio::time::timeout(FIRST_CONTACT, options.connect()).await;
    let mut connection = connecting.context("the server does not answer")??;
    let query = "SELECT current_setting('server_version_num')::bigint / 10000,
        current_setting('server_encoding')";
    let (version, encoding): (i64, String) =
        sqlx::query_as(query).fetch_one(&mut connection).await?;
    ensure!(
        version >= 13,
        "it is PostgreSQL {version}; 13 is the oldest that will do"
    );
    ensure!(
        matches!(encoding.as_str(), "UTF8" | "SQL_ASCII"),
        "its encoding is {encoding}; create it with ENCODING 'UTF8'"
    );
    let migrator = migrations::of_postgres(version_of(&mut connection).await?)?;
    migrator.run(&mut connection).await?;
    Ok(connection.close().await?)
}

async fn version_of(connection: &mut PgConnection) -> anyhow::Result<Option<i64>> {
    let query = "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema()";
    let tables: Vec<String> = sqlx::query_scalar(query)
        .fetch_all(&mut *connection)
        .await?;
    if !migrations::were_run(&tables)? {
        return Ok(None);
    }
    let newest = sqlx::query_scalar(migrations::NEWEST);
    Ok(newest.fetch_one(connection).await?)
}

pub(super) fn pool(options: &PgConnectOptions, connections: u32) -> PgPool {
    PgPoolOptions::new()
        .max_connections(connections)
        .acquire_timeout(ACQUIRE_TIME)
        .test_before_acquire(false)
        .before_acquire(|connection, state| {
            Box::pin(
                async move { Ok(state.idle_for < TRUSTED_REST || connection.ping().await.is_ok()) },
            )
        })
        .after_connect(|connection, _| {
            Box::pin(async move { sqlx::Executor::execute(connection, SESSION).await.map(drop) })
        })
        .connect_lazy_with(options.clone())
}
