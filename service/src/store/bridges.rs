//! The `bridges` table.

use chronoloc_api::BridgeHealth;
use jiff::Timestamp;

use super::{Error, Store, sql, to_json};

/// What a bridge last said of itself, and when.
#[derive(Clone)]
pub struct Report {
    pub bridge: String,
    pub seen: Timestamp,
    pub health: BridgeHealth,
}

impl Store {
    /// The reports of `networks`, each with its network. One that cannot be read is empty.
    pub async fn reports(&self, networks: &[i64]) -> Result<Vec<(i64, Report)>, Error> {
        let query = "SELECT network, name, seen_us, health FROM bridges WHERE network IN ({rows})";
        let query = sql(query).rows(networks.iter().map(|&id| [id.into()]));
        let rows: Vec<(i64, String, i64, String)> = query.all(&self.read).await?;
        let reports = rows.into_iter().map(|(network, bridge, seen_us, health)| {
            let seen = Timestamp::from_microsecond(seen_us).unwrap_or_default();
            let health = serde_json::from_str(&health).unwrap_or_default();
            (
                network,
                Report {
                    bridge,
                    seen,
                    health,
                },
            )
        });
        Ok(reports.collect())
    }

    pub async fn save_report(&self, network: i64, report: &Report) -> Result<(), Error> {
        let query = "INSERT INTO bridges (network, name, seen_us, health)
            SELECT id, ?, ?, ? FROM networks WHERE id = ? AND name IS NOT NULL
            ON CONFLICT (network, name) DO UPDATE
            SET seen_us = excluded.seen_us, health = excluded.health";
        let query = sql(query)
            .bind(&report.bridge[..])
            .bind(report.seen.as_microsecond());
        let query = query.bind(to_json(&report.health)?).bind(network);
        query.execute(&self.write).await.map(drop)
    }

    /// Returns whether there was such a bridge.
    pub async fn forget_bridge(&self, network: i64, bridge: &str) -> Result<bool, Error> {
        let query = sql("DELETE FROM bridges WHERE network = ? AND name = ?");
        Ok(query
            .bind(network)
            .bind(bridge)
            .execute(&self.write)
            .await?
            > 0)
    }
}
