//! Opening a SQLite file: one writing connection, a few reading ones, and a lock against a second
//! service.

use std::{
    fs::{File, TryLockError},
    io::{self, ErrorKind, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, bail};
use rustix::fs::{Access, AtFlags, CWD, accessat};
use sqlx::{
    SqlitePool,
    sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous},
};

use super::{
    checkpoints::{Checkpoints, MOST_PAGES},
    connection::Pool,
    migrations,
};

const READERS: u32 = 4;
/// The write-ahead log's length, to which it is cut back after a burst. It holds `MOST_PAGES`.
const LOG_BYTES: u64 = 8 << 20;

pub(super) struct Opened {
    pub write: Pool,
    pub read: Pool,
    pub checkpoints: Checkpoints,
    pub lock: File,
}

/// Opens or creates the database, and brings its tables up to date.
pub(super) async fn open(path: &Path) -> anyhow::Result<Opened> {
    // Two names for one database must meet at one lock.
    let real = path.canonicalize().unwrap_or_else(|_| path.into());
    for ending in ["", "-wal", "-shm", "-lock"] {
        check_access(&beside(&real, ending))?;
    }
    let lock = claim(&beside(&real, "-lock"))?;
    let options = SqliteConnectOptions::new().filename(path);
    let writing = options
        .clone()
        .create_if_missing(true)
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", LOG_BYTES.to_string())
        .pragma("wal_autocheckpoint", MOST_PAGES.to_string());
    let write = pool(1).connect_with(writing).await?;
    migrate(&write).await?;
    if let Err(error) = lay_out_log(&beside(&real, "-wal")) {
        tracing::debug!(%error, "cannot lay out the write-ahead log");
    }
    let copying = pool(1).connect_lazy_with(options.clone());
    Ok(Opened {
        write: Pool::Sqlite(write),
        read: Pool::Sqlite(pool(READERS).connect_lazy_with(options.read_only(true))),
        checkpoints: Checkpoints::start(Pool::Sqlite(copying)),
        lock,
    })
}

fn pool(connections: u32) -> SqlitePoolOptions {
    SqlitePoolOptions::new()
        .max_connections(connections)
        .test_before_acquire(false)
        .acquire_timeout(Duration::from_secs(60))
        .idle_timeout(None)
        .max_lifetime(None)
}

fn beside(database: &Path, ending: &str) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push(ending);
    path.into()
}

/// Gives the log its full length at once. A sync that needs new blocks can take 100 ms, and stalls
/// more often than one that overwrites. SQLite ignores the zeros, as it does whatever follows the
/// last valid frame.
fn lay_out_log(path: &Path) -> io::Result<()> {
    let log = File::options().append(true).open(path)?;
    let missing = LOG_BYTES.saturating_sub(log.metadata()?.len());
    io::copy(&mut io::repeat(0).take(missing), &mut &log)?;
    log.sync_all()
}

/// SQLite would say only "unable to open database file", or fail at the first write.
fn check_access(path: &Path) -> anyhow::Result<()> {
    let wanted = Access::READ_OK | Access::WRITE_OK;
    let refusal = accessat(CWD, path, wanted, AtFlags::EACCESS).err();
    if let (Some(ErrorKind::PermissionDenied), Ok(file)) =
        (refusal.map(|errno| errno.kind()), path.metadata())
    {
        let (path, user) = (path.display(), rustix::process::geteuid().as_raw());
        bail!(
            "{path} belongs to user {} and has mode {:o}, so this program (user {user}) may not \
             read and write it; run: sudo chown {user} {path} && sudo chmod u+rw {path}",
            file.uid(),
            file.mode() & 0o777,
        );
    }
    Ok(())
}

/// Takes a lock that the system drops however the process ends.
fn claim(path: &Path) -> anyhow::Result<File> {
    let file = File::create(path).with_context(|| format!("cannot create {}", path.display()))?;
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
    let mut newest = None;
    if migrations::were_run(&tables)? {
        newest = sqlx::query_scalar(migrations::NEWEST)
            .fetch_one(pool)
            .await?;
    } else {
        sqlx::raw_sql("PRAGMA auto_vacuum = INCREMENTAL")
            .execute(pool)
            .await?;
    }
    let migrator = migrations::of_sqlite(newest)?;
    // Only now, because it is written into the file.
    sqlx::raw_sql("PRAGMA journal_mode = WAL")
        .execute(pool)
        .await?;
    Ok(migrator.run(pool).await?)
}

#[cfg(test)]
mod tests {
    use super::{super::sql::sql, *};

    #[tokio::test]
    async fn commits_are_synced_on_an_sqlite_without_the_wal_reset_bug() {
        let folder = tempfile::tempdir().unwrap();
        let Opened { write, .. } = open(&folder.path().join("a.db")).await.unwrap();
        let query = "SELECT sqlite_version(), journal_mode, synchronous, auto_vacuum
            FROM pragma_journal_mode, pragma_synchronous, pragma_auto_vacuum";
        let (version, journal, synchronous, vacuum): (String, String, i64, i64) =
            sql(query).one(&write).await.unwrap();
        let version: Vec<u32> = version.split('.').map(|n| n.parse().unwrap()).collect();
        assert!(version >= vec![3, 51, 3], "{version:?}");
        assert_eq!((journal.as_str(), synchronous, vacuum), ("wal", 2, 2));
    }

    #[tokio::test]
    async fn commits_do_not_lengthen_the_log_and_are_read_back_from_it() {
        let folder = tempfile::tempdir().unwrap();
        let [path, copy] = ["a.db", "b.db"].map(|name| folder.path().join(name));
        let Opened { write, .. } = open(&path).await.unwrap();
        for query in ["CREATE TABLE t (n)", "INSERT INTO t VALUES (7)"] {
            sql(query).execute(&write).await.unwrap();
            assert_eq!(beside(&path, "-wal").metadata().unwrap().len(), LOG_BYTES);
        }
        // As a kill would leave them.
        for ending in ["", "-wal"] {
            std::fs::copy(beside(&path, ending), beside(&copy, ending)).unwrap();
        }
        let again = open(&copy).await.unwrap();
        let (n,): (i64,) = sql("SELECT n FROM t").one(&again.read).await.unwrap();
        assert_eq!(n, 7);
    }
}
