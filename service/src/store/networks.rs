//! The `networks` table.

use chronoloc_api::Network;
use jiff::Timestamp;

use super::{Error, Store, connection::Connection, sql, to_json};

/// A network's row.
pub struct StoredNetwork {
    pub id: i64,
    pub name: String,
    pub revision: i64,
    pub last_round: u64,
    /// The rounds up to this were removed by retention.
    pub expired_rounds: u64,
    pub owner: Owner,
    /// The count of nodes and the time of its latest stored estimate, in a shared database.
    pub glance: (usize, Option<Timestamp>),
}

/// Who estimates a network. Later states compare greater.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    pub epoch: i64,
    /// `None` in SQLite, and while the network waits for a replica.
    pub replica: Option<i64>,
}

/// Which networks to read.
pub enum Which<'a> {
    All,
    Named(&'a str),
    Among(&'a [i64]),
}

type Row = (
    i64,
    String,
    i64,
    i64,
    i64,
    i64,
    Option<i64>,
    i64,
    Option<String>,
);

impl StoredNetwork {
    pub fn round_count(&self) -> u64 {
        self.last_round.saturating_sub(self.expired_rounds)
    }

    fn new(row: Row) -> Self {
        let (id, name, revision, expired, last, epoch, replica, nodes, time) = row;
        Self {
            id,
            name,
            revision,
            last_round: last as u64,
            expired_rounds: expired as u64,
            owner: Owner { epoch, replica },
            glance: (nodes as usize, time.and_then(|time| time.parse().ok())),
        }
    }
}

impl Store {
    /// In order of name. The cost does not grow with their history.
    pub async fn networks(&self, which: Which<'_>) -> Result<Vec<StoredNetwork>, Error> {
        let select = self.either(
            "SELECT id, name, revision, expired_rounds, coalesce((SELECT max(id) FROM rounds
                    WHERE id BETWEEN n.id << 40 AND (n.id + 1 << 40) - 1) - (n.id << 40),
                    expired_rounds), 0, NULL, 0, NULL
                FROM networks n",
            "SELECT id, name, revision, expired_rounds, last_round, epoch, owner, node_count,
                estimate_time FROM networks JOIN heads ON network = id",
        );
        let only = |condition| sql(format!("{select} WHERE name IS NOT NULL{condition}"));
        let query = match which {
            Which::All => only(""),
            Which::Named(name) => only(" AND name = ?").bind(name),
            Which::Among(ids) => {
                only(" AND id IN ({rows})").rows(ids.iter().map(|&id| [id.into()]))
            }
        };
        let rows = query.all(&self.read).await?;
        let mut networks: Vec<_> = rows.into_iter().map(StoredNetwork::new).collect();
        networks.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(networks)
    }

    /// The description, and its revision.
    pub async fn description(&self, id: i64) -> Result<(Network, i64), Error> {
        let query = "SELECT name, description, revision FROM networks
            WHERE id = ? AND name IS NOT NULL";
        let row = sql(query).bind(id).optional(&self.read).await?;
        let (name, json, revision): (String, String, i64) = row.ok_or(Error::Deleted)?;
        let damaged = |_| Error::Damaged(format!("the description of {name:?}"));
        Ok((serde_json::from_str(&json).map_err(damaged)?, revision))
    }

    pub async fn network_count(&self) -> Result<usize, Error> {
        let query = sql("SELECT count(name) FROM networks");
        Ok(query.one::<(i64,)>(&self.read).await?.0 as usize)
    }

    /// Returns false if the name is taken. In a shared database, `replica` is its first owner.
    pub async fn create_network(
        &self,
        name: &str,
        description: &Network,
        replica: Option<i64>,
    ) -> Result<bool, Error> {
        let query = self.either(
            "INSERT INTO networks (name, description) VALUES (?, ?) ON CONFLICT DO NOTHING",
            "WITH new AS (INSERT INTO networks (name, description, owner) VALUES (?, ?, ?)
                    ON CONFLICT DO NOTHING RETURNING id)
                INSERT INTO heads (network) SELECT id FROM new",
        );
        let query = sql(query).bind(name).bind(to_json(description)?);
        Ok(query.bind(replica).execute(&self.write).await? > 0)
    }

    /// Stores the revision after `replaced`. Returns false if that one is no longer the newest.
    pub async fn describe_network(
        &self,
        id: i64,
        description: &Network,
        replaced: i64,
    ) -> Result<bool, Error> {
        let query = "UPDATE networks SET description = ?, revision = revision + 1
            WHERE id = ? AND revision = ?";
        let query = sql(query)
            .bind(to_json(description)?)
            .bind(id)
            .bind(replaced);
        Ok(query.execute(&self.write).await? > 0)
    }

    /// Returns false if the name is taken.
    pub async fn rename_network(&self, id: i64, name: &str) -> Result<bool, Error> {
        let query = "UPDATE networks SET name = ?1 WHERE id = ?2 AND name IS NOT NULL
            AND NOT EXISTS (SELECT 1 FROM networks WHERE name = ?1 AND id != ?2)";
        let rows = sql(query).bind(name).bind(id).execute(&self.write).await?;
        // This fails if the cause is that the network is gone.
        self.description(id).await.map(|_| rows > 0)
    }

    /// Frees the name at once. The sweeper clears the history in steps, between other writes.
    pub async fn delete_network(&self, id: i64) -> Result<(), Error> {
        let mut connection = self.write.acquire().await?;
        connection.begin().await?;
        let deleted = delete(&mut connection, id).await;
        connection.end(deleted).await?;
        self.deleted.notify_one();
        Ok(())
    }
}

async fn delete(connection: &mut Connection, id: i64) -> Result<(), Error> {
    if connection.is_postgres() {
        let query = sql("DELETE FROM heads WHERE network = ?");
        query.bind(id).execute(&mut *connection).await?;
    }
    let query = sql("UPDATE networks SET name = NULL WHERE id = ?");
    query.bind(id).execute(connection).await.map(drop)
}
