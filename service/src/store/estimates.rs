//! The `estimates` table.

use chronoloc_api::Estimate;
use jiff::Timestamp;
use miniz_oxide::{deflate::compress_to_vec_zlib, inflate::decompress_to_vec_zlib};

use super::{
    Error, Selection, Store,
    connection::Connection,
    heads::Head,
    page::{Page, Table},
    sql::{Value, sql},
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
    time: Option<Timestamp>,
    nodes: usize,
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
        estimate: &Estimate,
        revision: i64,
        published: bool,
        json: &[u8],
    ) -> Self {
        Self {
            kind,
            time: estimate.time,
            nodes: estimate.nodes.len(),
            revision,
            published,
            body: compress_to_vec_zlib(json, COMPRESSION),
        }
    }

    /// Its row for [`insert`], which it counts in `head`.
    pub(super) fn row(&self, network: i64, head: &mut Head) -> Vec<Value> {
        head.add_row(&self.body);
        if self.published {
            head.latest = Some((self.nodes as i64, self.time.map(|time| time.to_string())));
        }
        vec![
            network.into(),
            time_key(self.time).into(),
            Timestamp::now().as_second().into(),
            self.kind.word().into(),
            self.revision.into(),
            self.published.into(),
            self.body[..].into(),
        ]
    }
}

impl StoredEstimate {
    pub fn json(&self) -> Result<Vec<u8>, Error> {
        decompress_to_vec_zlib(&self.0).map_err(|_| Error::Damaged("an estimate".into()))
    }

    /// `None` if it cannot be read.
    pub fn decode(&self) -> Option<Estimate> {
        serde_json::from_slice(&self.json().ok()?).ok()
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
            name: "estimates",
            in_order: Some("INDEXED BY estimates_in_order"),
            by_time: "INDEXED BY estimates_by_time",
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
        let row: Option<(Vec<u8>, i64)> = sql(query).bind(network).optional(&self.read).await?;
        Ok(row.map(|(body, revision)| (StoredEstimate(body), revision)))
    }
}

pub(super) async fn insert(
    connection: &mut Connection,
    rows: Vec<Vec<Value>>,
) -> Result<(), Error> {
    let query = "INSERT INTO estimates (network, time_us, stored_s, kind, revision, published, body) {rows}";
    sql(query).rows(rows).execute(connection).await.map(drop)
}
