//! The `networks` table.

use chronoloc_api::Network;

use super::{Error, Store, rounds};

/// A network's row.
pub struct StoredNetwork {
    pub id: i64,
    pub name: String,
    pub description: Network,
    pub revision: i64,
    pub last_round: u64,
}

impl Store {
    /// Every network. The cost does not grow with their history.
    pub async fn networks(&self) -> Result<Vec<StoredNetwork>, Error> {
        let mut connection = self.read.acquire().await?;
        let query = "SELECT id, name, description, revision FROM networks WHERE name NOT NULL";
        let rows: Vec<(i64, String, String, i64)> =
            sqlx::query_as(query).fetch_all(&mut *connection).await?;
        let mut networks = Vec::new();
        for (id, name, description, revision) in rows {
            networks.push(StoredNetwork {
                description: serde_json::from_str(&description)
                    .map_err(|_| Error::Damaged(format!("the description of {name:?}")))?,
                last_round: rounds::numbers(&mut connection, id).await?.last,
                id,
                name,
                revision,
            });
        }
        Ok(networks)
    }

    pub async fn create_network(
        &self,
        name: &str,
        description: Network,
    ) -> Result<StoredNetwork, Error> {
        let done = sqlx::query("INSERT INTO networks (name, description) VALUES (?, ?)")
            .bind(name)
            .bind(json(&description)?)
            .execute(&self.write)
            .await?;
        Ok(StoredNetwork {
            id: done.last_insert_rowid(),
            name: name.to_owned(),
            description,
            revision: 0,
            last_round: 0,
        })
    }

    pub async fn describe_network(
        &self,
        id: i64,
        description: &Network,
        revision: i64,
    ) -> Result<(), Error> {
        sqlx::query("UPDATE networks SET description = ?, revision = ? WHERE id = ?")
            .bind(json(description)?)
            .bind(revision)
            .bind(id)
            .execute(&self.write)
            .await?;
        Ok(())
    }

    /// Frees the name at once. The sweeper clears the history in steps, between other writes.
    pub async fn delete_network(&self, id: i64) -> Result<(), Error> {
        sqlx::query("UPDATE networks SET name = NULL WHERE id = ?")
            .bind(id)
            .execute(&self.write)
            .await?;
        self.deleted.notify_one();
        Ok(())
    }
}

fn json(description: &Network) -> Result<String, Error> {
    serde_json::to_string(description).map_err(|error| Error::Failed(error.to_string()))
}
