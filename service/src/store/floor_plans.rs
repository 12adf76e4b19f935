//! The `floor_plans` table.

use super::{Error, Store, sql};

impl Store {
    /// Any earlier placement stays.
    pub async fn save_picture(&self, network: i64, picture: Vec<u8>) -> Result<(), Error> {
        let query = "INSERT INTO floor_plans (network, placement, picture)
            SELECT id, '{}', ? FROM networks WHERE id = ? AND name IS NOT NULL
            ON CONFLICT (network) DO UPDATE SET picture = excluded.picture";
        let rows = sql(query)
            .bind(picture)
            .bind(network)
            .execute(&self.write)
            .await?;
        (rows > 0).then_some(()).ok_or(Error::Deleted)
    }

    pub async fn picture(&self, network: i64) -> Result<Option<Vec<u8>>, Error> {
        let query = sql("SELECT picture FROM floor_plans WHERE network = ?").bind(network);
        Ok(query.optional(&self.read).await?.map(|(picture,)| picture))
    }

    /// Returns false if there is no picture to place.
    pub async fn save_placement(&self, network: i64, json: &str) -> Result<bool, Error> {
        let query = sql("UPDATE floor_plans SET placement = ? WHERE network = ?");
        Ok(query.bind(json).bind(network).execute(&self.write).await? > 0)
    }

    /// As JSON.
    pub async fn placement(&self, network: i64) -> Result<Option<String>, Error> {
        let query = sql("SELECT placement FROM floor_plans WHERE network = ?").bind(network);
        Ok(query.optional(&self.read).await?.map(|(json,)| json))
    }

    /// Returns false if there was none.
    pub async fn delete_floor_plan(&self, network: i64) -> Result<bool, Error> {
        let query = sql("DELETE FROM floor_plans WHERE network = ?");
        Ok(query.bind(network).execute(&self.write).await? > 0)
    }
}
