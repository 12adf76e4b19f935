//! Where each network's history ends, held against other writers for one transaction.
//!
//! SQLite has one writer, and finds this from the rows. PostgreSQL keeps it in `heads`. To rule out
//! deadlock, every transaction there locks `heads` before `networks`, each in order of id.

use std::collections::BTreeMap;

use super::{Error, connection::Connection, sql};

/// What a row takes in PostgreSQL beside its body: its header, other columns and index entries.
pub(super) const ROW_BYTES: i64 = 150;

/// The right to store a network's estimates. It ends when another replica takes the network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub network: i64,
    /// Always 0 in SQLite.
    pub epoch: i64,
}

/// The end of one network's history.
#[derive(Default)]
pub(super) struct Head {
    pub last_round: u64,
    /// The `contents` column.
    pub contents: i64,
    /// The latest estimate's count of nodes and its time, if this transaction stores one.
    pub latest: Option<(i64, Option<String>)>,
    added_bytes: i64,
    epoch: i64,
}

/// The heads of some networks. Those that are deleted are missing.
pub(super) struct Heads(BTreeMap<i64, Head>);

impl Head {
    pub fn add_row(&mut self, body: &[u8]) {
        self.added_bytes += body.len() as i64 + ROW_BYTES;
    }

    /// Counts rows out, by the lengths of their bodies.
    pub fn remove_rows(&mut self, lengths: &[(i64,)]) {
        self.added_bytes -= lengths.iter().map(|row| row.0 + ROW_BYTES).sum::<i64>();
    }
}

impl Heads {
    /// Locks `networks`. The epochs of those that are also in `leased` cannot change meanwhile.
    pub async fn lock(
        connection: &mut Connection,
        networks: &[i64],
        leased: &[i64],
    ) -> Result<Self, Error> {
        let query = match connection.is_postgres() {
            true => {
                "SELECT network, last_round, (SELECT contents FROM networks WHERE id = network)
                FROM heads WHERE network = ANY(ARRAY({rows})) ORDER BY network FOR UPDATE"
            }
            false => {
                "SELECT id, coalesce((SELECT max(id) FROM rounds
                    WHERE id BETWEEN n.id << 40 AND (n.id + 1 << 40) - 1) - (n.id << 40),
                    expired_rounds), contents
                FROM networks n WHERE id IN ({rows}) AND name IS NOT NULL"
            }
        };
        let ids = |ids: &[i64]| ids.iter().map(|&id| [id.into()]).collect::<Vec<_>>();
        let rows: Vec<(i64, i64, i64)> = (sql(query).rows(ids(networks)))
            .all(&mut *connection)
            .await?;
        let mut heads = BTreeMap::<i64, Head>::new();
        for (network, last_round, contents) in rows {
            let head = heads.entry(network).or_default();
            (head.last_round, head.contents) = (last_round as u64, contents);
        }
        if connection.is_postgres() {
            let query = "SELECT id, epoch FROM networks WHERE id = ANY(ARRAY({rows})) ORDER BY id FOR SHARE";
            let rows: Vec<(i64, i64)> = sql(query).rows(ids(leased)).all(connection).await?;
            for (network, epoch) in rows {
                heads.entry(network).and_modify(|head| head.epoch = epoch);
            }
        }
        Ok(Self(heads))
    }

    pub fn get(&mut self, network: i64) -> Result<&mut Head, Error> {
        self.0.get_mut(&network).ok_or(Error::Deleted)
    }

    /// The head, if `lease` still holds.
    pub fn leased(&mut self, lease: Lease) -> Result<&mut Head, Error> {
        let head = self.get(lease.network)?;
        (head.epoch == lease.epoch)
            .then_some(head)
            .ok_or(Error::Deposed)
    }

    pub async fn save(self, connection: &mut Connection) -> Result<(), Error> {
        if !connection.is_postgres() {
            return Ok(());
        }
        let changed = (self.0.into_iter()).filter(|(_, head)| head.added_bytes != 0);
        let rows = changed.map(|(network, head)| {
            let (nodes, time) = head.latest.unzip();
            let (last, bytes) = (head.last_round as i64, head.added_bytes);
            [
                network.into(),
                last.into(),
                bytes.into(),
                nodes.into(),
                time.flatten().into(),
            ]
        });
        let query = "UPDATE heads SET last_round = column2, bytes = bytes + column3,
                node_count = coalesce(column4, node_count),
                estimate_time = CASE WHEN column4 IS NULL THEN estimate_time ELSE column5 END
            FROM ({rows}) AS new WHERE network = column1";
        sql(query).rows(rows).execute(connection).await.map(drop)
    }
}
