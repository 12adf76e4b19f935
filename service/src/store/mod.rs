//! The database: SQLite for one service, or PostgreSQL for any number of replicas. All SQL, and all
//! that differs between the two, is in here.

mod backup;
mod bridges;
mod checkpoints;
mod codec;
mod connection;
mod estimates;
mod fences;
mod floor_plans;
mod heads;
mod location;
mod migrations;
mod moving;
mod networks;
mod page;
mod postgres;
mod replicas;
mod retention;
mod rounds;
mod sql;
mod sqlite;
mod topics;
mod track_codec;
mod tracks;
mod varint;
mod writer;

use std::{fs::File, sync::Arc};

use anyhow::ensure;
use jiff::Timestamp;
use tokio::sync::{Notify, mpsc};

pub use backup::backup;
pub use bridges::Report;
use checkpoints::Checkpoints;
pub use codec::{Packed, pack};
use connection::Pool;
pub use estimates::{Kind, NewEstimate};
pub use fences::FenceState;
pub use heads::Lease;
pub use location::Location;
pub use moving::move_database;
pub use networks::{Owner, StoredNetwork, Which};
pub use page::{Cursor, Selection};
pub use replicas::{Membership, Notice, Peer};
pub use retention::Retention;
pub use rounds::{Appended, StoredRound};
use sql::sql;
pub use tracks::{NewPoints, TrackPart};

/// A handle on the open database.
#[derive(Clone)]
pub struct Store {
    write: Pool,
    read: Pool,
    queue: mpsc::Sender<writer::Job>,
    /// Tells the sweeper that a network was deleted.
    deleted: Arc<Notify>,
    /// `None` with PostgreSQL, as is the lock.
    checkpoints: Option<Checkpoints>,
    _lock: Option<Arc<File>>,
}

/// Why the database could not do something. A failed write is stored whole or not at all.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("the database's disk is full, or refuses writes ({0})")]
    Full(String),
    /// A later try may work. If the connection was lost in a commit, the write may be stored.
    #[error("the database is busy or out of reach ({0})")]
    Unavailable(String),
    #[error("the network was deleted meanwhile")]
    Deleted,
    #[error("another replica has taken the network meanwhile")]
    Deposed,
    #[error("the database is damaged: {0} cannot be read")]
    Damaged(String),
    #[error("the database failed: {0}")]
    Failed(String),
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        use sqlx::Error::{Database, Io, PoolClosed, PoolTimedOut, Protocol, Tls};
        let refusal = match &error {
            Database(refusal) => refusal,
            Io(_) | Tls(_) | Protocol(_) | PoolTimedOut | PoolClosed => {
                return Self::Unavailable(error.to_string());
            }
            _ => return Self::Failed(error.to_string()),
        };
        let message = refusal.message().to_owned();
        match refusal.code().unwrap_or_default().as_bytes() {
            // SQLITE_FULL, then SQLITE_IOERR_WRITE, _FSYNC and _SHMSIZE, which is how a quota, a
            // file size limit and late allocation show. Then PostgreSQL's disk_full.
            b"13" | b"778" | b"1034" | b"4874" | b"53100" => Self::Full(message),
            // SQLITE_BUSY and its three extended codes, and SQLITE_LOCKED.
            b"5" | b"261" | b"517" | b"773" | b"6" => Self::Unavailable(message),
            // A standby, our own two timeouts, and the classes of lost connections, deadlocks,
            // scarce resources and shutdowns.
            b"25006" | b"25P03" | b"55P03" => Self::Unavailable(message),
            [b'0', b'8', _, _, _] | [b'4', b'0', _, _, _] | [b'5', b'3' | b'7', _, _, _] => {
                Self::Unavailable(message)
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl Store {
    /// Opens the database, and brings its tables up to date. A SQLite file is created if missing.
    pub async fn open(location: &Location) -> anyhow::Result<Self> {
        let store = Self::connect(location).await?;
        ensure!(
            !store.is_shared() || !store.is_half_moved().await?,
            "a move into it is not finished; run `chronoloc move` again"
        );
        Ok(store)
    }

    async fn connect(location: &Location) -> anyhow::Result<Self> {
        let (write, read, checkpoints, lock) = match location {
            Location::Sqlite(path) => {
                let file = sqlite::open(path).await?;
                (
                    file.write,
                    file.read,
                    Some(file.checkpoints),
                    Some(file.lock),
                )
            }
            Location::Postgres(options) => {
                let (write, read) = postgres::open(options).await?;
                (write, read, None, None)
            }
        };
        Ok(Self {
            queue: writer::spawn(write.clone(), checkpoints.clone()),
            write,
            read,
            deleted: Arc::default(),
            checkpoints,
            _lock: lock.map(Arc::new),
        })
    }

    /// Whether other replicas may change the database too.
    pub fn is_shared(&self) -> bool {
        matches!(self.write, Pool::Postgres(_))
    }

    /// Picks the text for this database.
    fn either(&self, sqlite: &'static str, postgres: &'static str) -> &'static str {
        if self.is_shared() { postgres } else { sqlite }
    }

    /// Whether the database answers.
    pub async fn ping(&self) -> Result<(), Error> {
        let query = sql("SELECT max(id) FROM networks");
        query.execute(&self.read).await.map(drop)
    }

    /// The size of SQLite's pages in use, or of the history in PostgreSQL.
    pub async fn used_bytes(&self) -> Result<u64, Error> {
        let query = self.either(
            "SELECT (page_count - freelist_count) * page_size
                FROM pragma_page_count, pragma_freelist_count, pragma_page_size",
            "SELECT coalesce(sum(bytes), 0)::bigint FROM heads",
        );
        let (bytes,): (i64,) = sql(query).one(&self.read).await?;
        Ok(bytes.max(0) as u64)
    }

    /// Closes the writer last, so that SQLite folds the log into the file.
    pub async fn close(&self) {
        self.read.close().await;
        if let Some(checkpoints) = &self.checkpoints {
            checkpoints.close().await;
        }
        self.write.close().await;
    }
}

/// The `time_us` column. What has no time sorts first, and outside every time filter.
fn time_key(time: Option<Timestamp>) -> i64 {
    time.map_or(i64::MIN, Timestamp::as_microsecond)
}

fn to_json(value: &impl serde::Serialize) -> Result<String, Error> {
    serde_json::to_string(value).map_err(|error| Error::Failed(error.to_string()))
}
