//! Leases in PostgreSQL, which alone decides who estimates each network, and notices between
//! replicas.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use sqlx::{PgPool, postgres::PgListener};

use super::{Error, Lease, Store, connection::Pool, postgres, sql};

/// Every replica listens here, and on this with its id added.
const CHANNEL: &str = "chronoloc";
/// Ids in one notice, which may hold 8,000 bytes.
const NOTICE_IDS: usize = 500;
/// One connection renews the lease, one listens, and one sends notices.
const CONNECTIONS: u32 = 3;

/// A replica, as others reach it.
#[derive(Clone, PartialEq)]
pub struct Peer {
    pub id: i64,
    /// Its host and port.
    pub address: String,
    /// What a replica shows it.
    pub key: String,
    /// What it answers with.
    pub proof: String,
}

/// This process's place among the replicas. Its connections are its own, so that no load of
/// requests can delay a renewal.
pub struct Membership {
    pub me: Peer,
    pool: Pool,
    listening: PgPool,
}

/// What other replicas say. Notices can be lost, so they only hasten what polling would find.
pub enum Notice {
    /// This network has changed, or else some replicas or owners have.
    Changed(Option<i64>),
    /// These networks have new rounds.
    Rounds(Vec<i64>),
}

/// A connection that waits for notices.
pub struct Notices(PgListener);

impl Store {
    /// Takes a new id, if the database is shared. Others are to reach it at `advertised`, or else
    /// where it `listens`.
    pub async fn join(
        &self,
        listens: SocketAddr,
        advertised: Option<String>,
    ) -> Result<Option<Membership>, Error> {
        let Pool::Postgres(shared) = &self.write else {
            return Ok(None);
        };
        let listening = postgres::pool(&shared.connect_options(), CONNECTIONS);
        let pool = Pool::Postgres(listening.clone());
        let query = "SELECT nextval(pg_get_serial_sequence('replicas', 'id')),
            gen_random_uuid()::text, gen_random_uuid()::text, host(inet_client_addr())";
        let (id, key, proof, seen_at): (i64, String, String, Option<String>) =
            sql(query).one(&pool).await?;
        let mut address = listens;
        if address.ip().is_unspecified() {
            let seen_at = seen_at.and_then(|ip| ip.parse::<IpAddr>().ok());
            address.set_ip(seen_at.unwrap_or([127, 0, 0, 1].into()));
        }
        let address = advertised.unwrap_or_else(|| address.to_string());
        // Whoever had this address is dead, and nobody need wait for its lease to end.
        let query = "DELETE FROM replicas WHERE address = ? OR expires < now() - interval '1 hour'";
        sql(query).bind(&address[..]).execute(&pool).await?;
        let me = Peer {
            id,
            address,
            key,
            proof,
        };
        Ok(Some(Membership {
            me,
            pool,
            listening,
        }))
    }
}

impl Membership {
    /// Extends the lease to `span` from now, by the database's clock.
    pub async fn renew(&self, span: Duration) -> Result<(), Error> {
        let query = "INSERT INTO replicas VALUES (?, ?, ?, ?, now() + make_interval(secs => ?))
            ON CONFLICT (id) DO UPDATE SET expires = excluded.expires";
        let Peer {
            id,
            address,
            key,
            proof,
        } = self.me.clone();
        let query = sql(query).bind(id).bind(address).bind(key).bind(proof);
        query
            .bind(span.as_secs_f64())
            .execute(&self.pool)
            .await
            .map(drop)
    }

    /// The replicas whose leases hold, oldest first.
    pub async fn peers(&self) -> Result<Vec<Peer>, Error> {
        let query =
            "SELECT id, address, key, proof FROM replicas WHERE expires > now() ORDER BY id";
        let rows = sql(query).all(&self.pool).await?;
        let peer = |(id, address, key, proof)| Peer {
            id,
            address,
            key,
            proof,
        };
        Ok(rows.into_iter().map(peer).collect())
    }

    /// The networks that are ours.
    pub async fn owned(&self) -> Result<Vec<i64>, Error> {
        let query = sql("SELECT id FROM networks WHERE owner = ? AND name IS NOT NULL");
        let rows: Vec<(i64,)> = query.bind(self.me.id).all(&self.pool).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    /// Takes at most `count` networks that have no living owner.
    pub async fn claim(&self, count: usize) -> Result<Vec<i64>, Error> {
        let query = "UPDATE networks SET owner = ?, epoch = epoch + 1 WHERE id = ANY(ARRAY(
                SELECT id FROM networks WHERE name IS NOT NULL AND coalesce(owner, 0) != ALL(ARRAY(
                    SELECT id FROM replicas WHERE expires > now()))
                ORDER BY id LIMIT ? FOR UPDATE SKIP LOCKED))
            RETURNING id";
        let query = sql(query).bind(self.me.id).bind(count as i64);
        let rows: Vec<(i64,)> = query.all(&self.pool).await?;
        Ok(rows.into_iter().map(|row| row.0).collect())
    }

    pub async fn release(&self, lease: Lease) -> Result<(), Error> {
        let query =
            "UPDATE networks SET owner = NULL, epoch = epoch + 1 WHERE id = ? AND epoch = ?";
        let query = sql(query).bind(lease.network).bind(lease.epoch);
        query.execute(&self.pool).await.map(drop)
    }

    /// Ends the lease now.
    pub async fn leave(&self) -> Result<(), Error> {
        let query = sql("DELETE FROM replicas WHERE id = ?").bind(self.me.id);
        query.execute(&self.pool).await?;
        self.tell_of_change(None).await
    }

    pub async fn tell_of_change(&self, network: Option<i64>) -> Result<(), Error> {
        let query = sql("SELECT pg_notify(?, ?::text)")
            .bind(CHANNEL)
            .bind(network);
        query.execute(&self.pool).await.map(drop)
    }

    /// Wakes the owners of `networks`. This is no part of the commit that stores the rounds, since
    /// a transaction that notifies holds a lock on the whole server while it syncs.
    pub async fn tell_of_rounds(&self, networks: &[i64]) -> Result<(), Error> {
        let query = "SELECT pg_notify(?::text || owner, string_agg(id::text, ' ')) FROM networks
            WHERE id = ANY(ARRAY({rows})) AND owner IS NOT NULL GROUP BY owner";
        for ids in networks.chunks(NOTICE_IDS) {
            let query = sql(query)
                .bind(CHANNEL)
                .rows(ids.iter().map(|&id| [id.into()]));
            query.execute(&self.pool).await?;
        }
        Ok(())
    }

    pub async fn listen(&self) -> Result<Notices, Error> {
        let mut listener = PgListener::connect_with(&self.listening).await?;
        let own = format!("{CHANNEL}{}", self.me.id);
        listener.listen_all([CHANNEL, &own]).await?;
        Ok(Notices(listener))
    }
}

impl Notices {
    pub async fn next(&mut self) -> Result<Notice, Error> {
        Ok(match self.0.try_recv().await? {
            Some(notice) if notice.channel() != CHANNEL => {
                Notice::Rounds(notice.payload().split(' ').flat_map(str::parse).collect())
            }
            Some(notice) => Notice::Changed(notice.payload().parse().ok()),
            // The connection was lost, and is made again.
            None => Notice::Changed(None),
        })
    }
}
