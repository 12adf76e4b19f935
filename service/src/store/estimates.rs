//! The `estimates` table.

use jiff::Timestamp;
use miniz_oxide::{deflate::compress_to_vec_zlib, inflate::decompress_to_vec_zlib};
use sqlx::SqliteConnection;

use super::{
    Error, Selection, Store,
    page::{Page, Table},
    time_key,
};

/// The fastest level that still finds repeats; higher ones gain little on digits.
const COMPRESSION: u8 = 1;

/// How an estimate or a track came about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Live,
    Batch,
}

/// An estimate ready to be stored.
pub struct NewEstimate {
    kind: Kind,
    time_us: i64,
    revision: i64,
    published: bool,
    body: Vec<u8>,
}

/// An estimate as read, to be decoded off the async threads.
pub struct StoredEstimate(Vec<u8>);

impl Kind {
    /// The `kind` column.
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Batch => "batch",
        }
    }

    pub(super) fn condition(self) -> &'static str {
        match self {
            Self::Live => " AND kind = 'live'",
            Self::Batch => " AND kind = 'batch'",
        }
    }
}

impl NewEstimate {
    /// `published` says that it is the network's latest.
    pub fn new(
        kind: Kind,
        time: Option<Timestamp>,
        revision: i64,
        published: bool,
        json: &[u8],
    ) -> Self {
        Self {
            kind,
            time_us: time_key(time),
            revision,
            published,
            body: compress_to_vec_zlib(json, COMPRESSION),
        }
    }
}

impl StoredEstimate {
    pub fn json(&self) -> Result<Vec<u8>, Error> {
        decompress_to_vec_zlib(&self.0).map_err(|_| Error::Damaged("an estimate".into()))
    }
}

impl Store {
    pub async fn estimates(
        &self,
        network: i64,
        kind: Option<Kind>,
        selection: &Selection,
    ) -> Result<Page<StoredEstimate>, Error> {
        let table = Table {
            in_order: Some("estimates INDEXED BY estimates_in_order"),
            by_time: "estimates INDEXED BY estimates_by_time",
            network,
            ids: [0, i64::MAX],
            conditions: kind.map_or("", Kind::condition),
        };
        let page = self.page(table, selection).await?;
        Ok(page.map(|_, body| StoredEstimate(body)))
    }

    /// The last published estimate, and the revision of the description behind it.
    pub async fn latest_estimate(
        &self,
        network: i64,
    ) -> Result<Option<(StoredEstimate, i64)>, Error> {
        let query = "SELECT body, revision FROM estimates
            WHERE network = ? AND published ORDER BY id DESC LIMIT 1";
        let row: Option<(Vec<u8>, i64)> = sqlx::query_as(query)
            .bind(network)
            .fetch_optional(&self.read)
            .await?;
        Ok(row.map(|(body, revision)| (StoredEstimate(body), revision)))
    }
}

/// Inserts `estimate` inside the caller's transaction, unless its network is gone.
pub(super) async fn insert(
    connection: &mut SqliteConnection,
    network: i64,
    estimate: &NewEstimate,
) -> Result<(), Error> {
    let query =
        "INSERT INTO estimates (network, time_us, stored_s, kind, revision, published, body)
        SELECT id, ?, unixepoch(), ?, ?, ?, ? FROM networks WHERE id = ? AND name NOT NULL";
    sqlx::query(query)
        .bind(estimate.time_us)
        .bind(estimate.kind.word())
        .bind(estimate.revision)
        .bind(estimate.published)
        .bind(&estimate.body[..])
        .bind(network)
        .execute(connection)
        .await?;
    Ok(())
}
