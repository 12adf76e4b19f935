//! The fence events, and who is inside which fence.

use std::collections::BTreeSet;

use chronoloc_api::{Crossing, FenceEvent, NodeId};
use jiff::Timestamp;

use super::{
    Cursor, Error, Lease, Selection, Store,
    connection::Connection,
    heads::{Head, Heads},
    page::{Page, Table},
    sql, time_key, to_json,
};

/// What a network's events so far add up to.
#[derive(Clone, Debug, Default)]
pub struct FenceState {
    /// Each fence's name, with a node or body that is inside it.
    pub inside: BTreeSet<(String, NodeId)>,
    pub last_event: u64,
    /// The round behind the last event.
    pub last_round: u64,
}

impl Store {
    pub async fn fence_state(&self, network: i64) -> Result<FenceState, Error> {
        // One query, so that both tables are read at one moment.
        let query = "SELECT g.last_event, g.last_round, p.fence, p.provider FROM fence_progress g
            LEFT JOIN fence_presence p ON p.network = g.network WHERE g.network = ?1";
        let rows: Vec<(i64, i64, Option<String>, Option<String>)> =
            sql(query).bind(network).all(&self.read).await?;
        let mut state = FenceState::default();
        for (last_event, last_round, fence, provider) in rows {
            (state.last_event, state.last_round) = (last_event as u64, last_round as u64);
            if let Some((fence, provider)) = fence.zip(provider) {
                let provider = serde_json::from_str(&provider).map_err(damaged)?;
                state.inside.insert((fence, provider));
            }
        }
        Ok(state)
    }

    /// Stores all of `events` with their effect on the state, or none. It fails if an id is taken.
    pub async fn save_fence_events(
        &self,
        lease: Lease,
        events: &[FenceEvent],
    ) -> Result<(), Error> {
        let mut connection = self.write.acquire().await?;
        connection.begin().await?;
        let saved = async {
            let network = [lease.network];
            let mut heads = Heads::lock(&mut connection, &network, &network).await?;
            for event in events {
                insert(&mut connection, lease.network, heads.leased(lease)?, event).await?;
            }
            heads.save(&mut connection).await
        };
        let saved = saved.await;
        connection.end(saved).await
    }

    pub async fn fence_events(
        &self,
        network: i64,
        selection: &Selection,
    ) -> Result<Page<FenceEvent>, Error> {
        let table = Table {
            name: "fence_events",
            in_order: Some(""),
            by_time: "",
            network,
            ids: [0, i64::MAX],
            conditions: "",
        };
        let page = self.page(table, selection).await?;
        let rows = page.items.into_iter();
        let items = rows.map(|(_, body)| serde_json::from_slice(&body));
        Ok(Page {
            items: items.collect::<Result<_, _>>().map_err(damaged)?,
            next: page.next,
        })
    }
}

impl Cursor {
    /// The place of the fence event `id`, in stored order.
    pub fn at_event(id: u64) -> Self {
        Self {
            time_us: 0,
            id: i64::try_from(id).unwrap_or(i64::MAX),
        }
    }
}

async fn insert(
    connection: &mut Connection,
    network: i64,
    head: &mut Head,
    event: &FenceEvent,
) -> Result<(), Error> {
    let body = to_json(event)?.into_bytes();
    head.add_row(&body);
    let query = "INSERT INTO fence_events (network, id, time_us, stored_s, body)
        VALUES (?1, ?2, ?3, ?4, ?5)";
    sql(query)
        .bind(network)
        .bind(event.id as i64)
        .bind(time_key(event.time))
        .bind(Timestamp::now().as_second())
        .bind(body)
        .execute(&mut *connection)
        .await?;
    let query = if event.event_type == Crossing::RegionEntry {
        "INSERT INTO fence_presence (network, fence, provider) VALUES (?1, ?2, ?3)"
    } else {
        "DELETE FROM fence_presence WHERE network = ?1 AND fence = ?2 AND provider = ?3"
    };
    sql(query)
        .bind(network)
        .bind(&event.fence_id[..])
        .bind(to_json(&event.provider_id)?)
        .execute(&mut *connection)
        .await?;
    let query = "INSERT INTO fence_progress (network, last_event, last_round) VALUES (?1, ?2, ?3)
        ON CONFLICT (network) DO UPDATE SET last_event = ?2, last_round = ?3";
    sql(query)
        .bind(network)
        .bind(event.id as i64)
        .bind(event.last_round as i64)
        .execute(connection)
        .await?;
    Ok(())
}

fn damaged(_: serde_json::Error) -> Error {
    Error::Damaged("a fence event".into())
}
