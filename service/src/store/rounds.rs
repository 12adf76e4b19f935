//! The `rounds` table.

use chronoloc_api::{Contents, Round};
use jiff::Timestamp;
use rustc_hash::FxHashSet;
use sqlx::{QueryBuilder, SqliteConnection};

use super::{
    Cursor, Error, Packed, Selection, Store, codec,
    page::{Page, Table},
};

const NUMBER_BITS: u32 = 40;
const NUMBER_MASK: i64 = (1 << NUMBER_BITS) - 1;
/// Rounds in one statement. Each statement costs a trip to the connection's thread.
pub(super) const CHUNK: usize = 256;

/// What became of a request's rounds.
#[derive(Debug)]
pub struct Appended {
    /// The number of the first new round; the others follow it.
    pub first: u64,
    /// For each round, whether it was new.
    pub is_new: Vec<bool>,
}

/// A round as read, to be decoded off the async threads.
pub struct StoredRound {
    pub number: u64,
    body: Vec<u8>,
}

/// A network holds the rounds after `expired`, up to and including `last`.
pub(super) struct Numbers {
    pub expired: u64,
    pub last: u64,
    /// The `contents` column.
    contents: i64,
}

impl StoredRound {
    pub fn decode(&self) -> Result<Round, Error> {
        codec::unpack(&self.body).ok_or_else(|| Error::Damaged(format!("round {}", self.number)))
    }

    /// The stored size, which is about 6 bytes for each reception or range.
    pub fn bytes(&self) -> usize {
        self.body.len()
    }
}

impl Store {
    pub async fn round_count(&self, network: i64) -> Result<u64, Error> {
        let numbers = numbers(&mut *self.read.acquire().await?, network).await?;
        Ok(numbers.last - numbers.expired)
    }

    /// The kinds of measurement that the network's rounds have ever held.
    pub async fn contents(&self, network: i64) -> Result<Contents, Error> {
        let bits = numbers(&mut *self.read.acquire().await?, network)
            .await?
            .contents;
        let mut contents = Contents::default();
        [contents.messages, contents.ranges, contents.positions] = [1, 2, 4].map(|b| bits & b != 0);
        Ok(contents)
    }

    pub async fn rounds(
        &self,
        network: i64,
        selection: &Selection,
    ) -> Result<Page<StoredRound>, Error> {
        let table = Table {
            in_order: Some("rounds NOT INDEXED"),
            by_time: "rounds INDEXED BY rounds_by_time",
            network,
            ids: ids(network),
            conditions: "",
        };
        let page = self.page(table, selection).await?;
        Ok(page.map(|cursor, body| StoredRound {
            number: number(cursor.id),
            body,
        }))
    }
}

impl Cursor {
    /// The place of round `number` in stored order.
    pub fn at_round(network: i64, number: u64) -> Self {
        Self {
            time_us: 0,
            id: id(network, number),
        }
    }
}

pub(super) fn id(network: i64, number: u64) -> i64 {
    (network << NUMBER_BITS) + number as i64
}

pub(super) fn number(id: i64) -> u64 {
    (id & NUMBER_MASK) as u64
}

pub(super) fn ids(network: i64) -> [i64; 2] {
    [id(network, 0), id(network, 0) | NUMBER_MASK]
}

pub(super) async fn numbers(
    connection: &mut SqliteConnection,
    network: i64,
) -> Result<Numbers, Error> {
    let query = "SELECT expired_rounds, contents,
            (SELECT max(id) FROM rounds WHERE id BETWEEN ? AND ?)
        FROM networks WHERE id = ? AND name NOT NULL";
    let [first, last] = ids(network);
    let (expired, contents, newest): (u64, i64, Option<i64>) = sqlx::query_as(query)
        .bind(first)
        .bind(last)
        .bind(network)
        .fetch_optional(connection)
        .await?
        .ok_or(Error::Deleted)?;
    Ok(Numbers {
        expired,
        last: newest.map_or(expired, number),
        contents,
    })
}

/// Adds what `rounds` hold to the network's `contents`, which were `before`.
async fn note_contents(
    connection: &mut SqliteConnection,
    network: i64,
    before: i64,
    rounds: &[Packed],
) -> Result<(), Error> {
    let bits = rounds.iter().fold(before, |bits, round| {
        let held = round.contents;
        bits | i64::from(held.messages)
            | i64::from(held.ranges) << 1
            | i64::from(held.positions) << 2
    });
    if bits != before {
        let query = sqlx::query("UPDATE networks SET contents = ? WHERE id = ?");
        query.bind(bits).bind(network).execute(connection).await?;
    }
    Ok(())
}

/// Inserts those of `rounds` that are new, inside the caller's transaction.
pub(super) async fn append(
    connection: &mut SqliteConnection,
    network: i64,
    rounds: &[Packed],
) -> Result<Appended, Error> {
    let before = numbers(connection, network).await?;
    note_contents(connection, network, before.contents, rounds).await?;
    let first = before.last + 1;
    let now_s = Timestamp::now().as_second();
    let mut is_new = Vec::with_capacity(rounds.len());
    let mut next = first;
    for chunk in rounds.chunks(CHUNK) {
        let mut known = stored_digests(connection, network, chunk).await?;
        let mut new = Vec::with_capacity(chunk.len());
        for round in chunk {
            let unknown = known.insert(round.digest);
            is_new.push(unknown);
            new.extend(unknown.then_some(round));
        }
        if new.is_empty() {
            continue;
        }
        QueryBuilder::new("INSERT INTO rounds (id, network, time_us, digest, stored_s, body) ")
            .push_values(&new, |mut row, round| {
                row.push_bind(id(network, next)).push_bind(network);
                row.push_bind(round.time_us).push_bind(&round.digest[..]);
                row.push_bind(now_s).push_bind(&round.body[..]);
                next += 1;
            })
            .build()
            .persistent(is_common(new.len()))
            .execute(&mut *connection)
            .await?;
    }
    Ok(Appended { first, is_new })
}

async fn stored_digests(
    connection: &mut SqliteConnection,
    network: i64,
    rounds: &[Packed],
) -> Result<FxHashSet<[u8; 16]>, Error> {
    let mut query = QueryBuilder::new("SELECT digest FROM (");
    query.push_values(rounds, |mut row, round| {
        row.push_bind(round.time_us).push_bind(&round.digest[..]);
    });
    query.push(") CROSS JOIN rounds ON time_us = column1 AND digest = column2 AND network = ");
    let digests: Vec<Vec<u8>> = query
        .push_bind(network)
        .build_query_scalar()
        .persistent(is_common(rounds.len()))
        .fetch_all(connection)
        .await?;
    Ok(digests.into_iter().flat_map(TryInto::try_into).collect())
}

/// Whether a statement of this many rows comes often enough to be kept prepared.
pub(super) fn is_common(rows: usize) -> bool {
    rows <= 8 || rows == CHUNK
}
