//! The `topics` table: what an MQTT broker may retain under each network's name.

use super::{Error, Store, sql};

/// Holds for a row whose name no network has.
const ORPHANED: &str = "NOT EXISTS (SELECT 1 FROM networks WHERE name = network_name)";

impl Store {
    pub async fn topics(&self, name: &str) -> Result<Vec<String>, Error> {
        let query = sql("SELECT topic FROM topics WHERE network_name = ?").bind(name);
        let rows: Vec<(String,)> = query.all(&self.read).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    pub async fn note_topics(&self, name: &str, topics: &[String]) -> Result<(), Error> {
        let rows = topics.iter().map(|topic| [name.into(), topic[..].into()]);
        let query = "INSERT INTO topics (network_name, topic) {rows} ON CONFLICT DO NOTHING";
        sql(query).rows(rows).execute(&self.write).await.map(drop)
    }

    /// The names that have topics and no network.
    pub async fn orphaned_names(&self) -> Result<Vec<String>, Error> {
        let query = format!(
            "SELECT network_name FROM (SELECT DISTINCT network_name FROM topics) AS names
            WHERE {ORPHANED}"
        );
        let rows: Vec<(String,)> = sql(query).all(&self.read).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    /// Forgets the topics of `name`, unless a network has taken it again.
    pub async fn forget_topics(&self, name: &str) -> Result<(), Error> {
        let query = format!("DELETE FROM topics WHERE network_name = ? AND {ORPHANED}");
        sql(query).bind(name).execute(&self.write).await.map(drop)
    }
}
