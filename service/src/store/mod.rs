//! The SQLite database: one writing connection, a few reading ones, and a lock against a second
//! service.

mod backup;
mod codec;
mod estimates;
mod fences;
mod networks;
mod page;
mod retention;
mod rounds;
mod track_codec;
mod tracks;
mod varint;
mod writer;

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use include_dir::{Dir, include_dir};
use jiff::Timestamp;
use sqlx::{
    SqlSafeStr, SqlitePool,
    migrate::{Migration, MigrationType, Migrator},
    sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous},
};
use tokio::sync::{Notify, mpsc};

pub use backup::backup;
pub use codec::{Packed, pack};
pub use estimates::{Kind, NewEstimate};
pub use fences::FenceState;
pub use networks::StoredNetwork;
pub use page::{Cursor, Selection};
pub use retention::Retention;
pub use rounds::{Appended, StoredRound};
pub use tracks::{NewPoints, TrackPart};

// A link to the workspace's folder, which `cargo package` replaces with its files. sqlx's own
// migrator runs them. `sqlx::migrate!` would only list them, and its macro crate would have every
// cold build compile SQLite, sqlx and tokio a second time, for the host.
static MIGRATIONS: Dir = include_dir!("$CARGO_MANIFEST_DIR/migrations");

const READERS: u32 = 4;
/// The write-ahead log is cut back to this after a burst.
const LOG_BYTES: &str = "8388608";

/// A handle on the open database.
#[derive(Clone)]
pub struct Store {
    write: SqlitePool,
    read: SqlitePool,
    queue: mpsc::Sender<writer::Job>,
    /// Tells the sweeper that a network was deleted.
    deleted: Arc<Notify>,
    _lock: Arc<File>,
}

/// Why the database could not do something. Nothing of a failed write is stored.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the database's disk is full, or refuses writes ({0})")]
    Full(String),
    #[error("the network was deleted meanwhile")]
    Deleted,
    #[error("the database is damaged: {0} cannot be read")]
    Damaged(String),
    #[error("the database failed: {0}")]
    Failed(String),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        // SQLITE_FULL, then SQLITE_IOERR_WRITE, _FSYNC and _SHMSIZE, which is how a quota, a file
        // size limit and late allocation show.
        match error.as_database_error() {
            Some(e) if matches!(e.code().as_deref(), Some("13" | "778" | "1034" | "4874")) => {
                Self::Full(e.message().to_owned())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl Store {
    /// Opens or creates the database at `path`, and brings its tables up to date.
    pub async fn open(path: &Path) -> anyhow::Result<Self> {
        let lock = claim(path)?;
        let options = SqliteConnectOptions::new().filename(path);
        let writing = options
            .clone()
            .create_if_missing(true)
            .synchronous(SqliteSynchronous::Full)
            .pragma("journal_size_limit", LOG_BYTES);
        let write = pool(1).connect_with(writing).await?;
        migrate(&write).await?;
        let read = pool(READERS).connect_lazy_with(options.read_only(true));
        Ok(Self {
            queue: writer::spawn(write.clone()),
            write,
            read,
            deleted: Arc::default(),
            _lock: Arc::new(lock),
        })
    }

    /// Whether the database answers.
    pub async fn ping(&self) -> Result<(), Error> {
        self.used_bytes().await.map(drop)
    }

    /// The size of the pages in use.
    pub async fn used_bytes(&self) -> Result<u64, Error> {
        let query = "SELECT (page_count - freelist_count) * page_size
            FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        Ok(sqlx::query_scalar(query).fetch_one(&self.read).await?)
    }

    /// Closes the writer last, so that it folds the log into the file.
    pub async fn close(&self) {
        self.read.close().await;
        self.write.close().await;
    }
}

fn pool(connections: u32) -> SqlitePoolOptions {
    SqlitePoolOptions::new()
        .max_connections(connections)
        .test_before_acquire(false)
        .acquire_timeout(Duration::from_secs(60))
        .idle_timeout(None)
        .max_lifetime(None)
}

/// Takes a lock that the system drops however the process ends.
fn claim(database: &Path) -> anyhow::Result<File> {
    // Two names for one database must meet at one lock.
    let real = database.canonicalize().unwrap_or_else(|_| database.into());
    let mut path = real.into_os_string();
    path.push("-lock");
    let path = PathBuf::from(path);
    let file = File::create(&path).with_context(|| format!("cannot create {}", path.display()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => {
            bail!("another service is using it; stop that one, or choose another --database")
        }
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock it"),
    }
}

async fn migrate(pool: &SqlitePool) -> anyhow::Result<()> {
    let tables: Vec<String> = sqlx::query_scalar("SELECT name FROM sqlite_schema")
        .fetch_all(pool)
        .await?;
    if tables.is_empty() {
        sqlx::raw_sql("PRAGMA auto_vacuum = INCREMENTAL")
            .execute(pool)
            .await?;
    } else if !tables.iter().any(|name| name == "_sqlx_migrations") {
        bail!("it is another program's database");
    }
    let migrations = MIGRATIONS.files().filter_map(|file| {
        let (version, name) = file
            .path()
            .to_str()?
            .strip_suffix(".sql")?
            .split_once('_')?;
        let sql = file.contents_utf8()?.into_sql_str();
        let kind = MigrationType::Simple;
        Some(Migration::new(
            version.parse().ok()?,
            name.into(),
            kind,
            sql,
            false,
        ))
    });
    let migrations: Vec<Migration> = migrations.collect();
    if !tables.is_empty() {
        let newest: Option<i64> = sqlx::query_scalar("SELECT max(version) FROM _sqlx_migrations")
            .fetch_one(pool)
            .await?;
        if newest > migrations.iter().map(|migration| migration.version).max() {
            bail!("a later release of Chronoloc wrote it; run that release, or restore a backup");
        }
    }
    // Only now, because it is written into the file.
    sqlx::raw_sql("PRAGMA journal_mode = WAL")
        .execute(pool)
        .await?;
    Ok(Migrator::with_migrations(migrations).run(pool).await?)
}

/// The `time_us` column. What has no time sorts first, and outside every time filter.
fn time_key(time: Option<Timestamp>) -> i64 {
    time.map_or(i64::MIN, Timestamp::as_microsecond)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn commits_are_synced_on_an_sqlite_without_the_wal_reset_bug() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&folder.path().join("a.db")).await.unwrap();
        let query = "SELECT sqlite_version(), journal_mode, synchronous, auto_vacuum
            FROM pragma_journal_mode, pragma_synchronous, pragma_auto_vacuum";
        let (version, journal, synchronous, vacuum): (String, String, i64, i64) =
            sqlx::query_as(query).fetch_one(&store.write).await.unwrap();
        let version: Vec<u32> = version.split('.').map(|n| n.parse().unwrap()).collect();
        assert!(version >= vec![3, 51, 3], "{version:?}");
        assert_eq!((journal.as_str(), synchronous, vacuum), ("wal", 2, 2));
    }
}
