//! The `rounds` table.

use chronoloc_api::{Contents, Round};
use jiff::Timestamp;
use rustc_hash::FxHashSet;

use super::{
    Cursor, Error, Packed, Selection, Store, codec,
    connection::Connection,
    heads::Heads,
    page::{Page, Table},
    sql,
};

const NUMBER_BITS: u32 = 40;
const NUMBER_MASK: i64 = (1 << NUMBER_BITS) - 1;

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
    /// The kinds of measurement that the network's rounds have ever held.
    pub async fn contents(&self, network: i64) -> Result<Contents, Error> {
        let query = sql("SELECT contents FROM networks WHERE id = ? AND name IS NOT NULL");
        let row = query.bind(network).optional(&self.read).await?;
        let (bits,): (i64,) = row.ok_or(Error::Deleted)?;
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
            in_order: Some("NOT INDEXED"),
            name: "rounds",
            by_time: "INDEXED BY rounds_by_time",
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

    /// For each network and number, at most `limit` of the rounds that follow it, in order.
    /// Only replicas need this, so it is PostgreSQL's alone.
    pub async fn rounds_after(
        &self,
        known: &[(i64, u64)],
        limit: usize,
    ) -> Result<Vec<(i64, StoredRound)>, Error> {
        let query = "SELECT id, body FROM (SELECT ? AS most) AS span, ({rows}) AS known,
            LATERAL (SELECT id, body FROM rounds
                WHERE id > column1 AND id <= column1 + most OFFSET 0) AS new";
        let known = known
            .iter()
            .map(|&(network, last)| [id(network, last).into()]);
        let query = sql(query).bind(limit as i64).rows(known);
        let mut rows: Vec<(i64, Vec<u8>)> = query.all(&self.read).await?;
        rows.sort_by_key(|row| row.0);
        let round = |(id, body)| {
            (
                id >> NUMBER_BITS,
                StoredRound {
                    number: number(id),
                    body,
                },
            )
        };
        Ok(rows.into_iter().map(round).collect())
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

/// The `contents` column for `rounds`.
fn contents(rounds: &[Packed]) -> i64 {
    rounds.iter().fold(0, |bits, round| {
        let held = round.contents;
        bits | i64::from(held.messages)
            | i64::from(held.ranges) << 1
            | i64::from(held.positions) << 2
    })
}

/// Inserts what is new of each network's rounds, inside the caller's transaction. Gives `None`
/// where the network is gone.
pub(super) async fn append(
    connection: &mut Connection,
    heads: &mut Heads,
    uploads: &[(i64, &[Packed])],
) -> Result<Vec<Option<Appended>>, Error> {
    let mut known = stored_digests(connection, uploads).await?;
    let now_s = Timestamp::now().as_second();
    let (mut rows, mut results) = (Vec::new(), Vec::new());
    for &(network, rounds) in uploads {
        let Ok(head) = heads.get(network) else {
            results.push(None);
            continue;
        };
        if contents(rounds) & !head.contents != 0 {
            head.contents |= contents(rounds);
            let query = sql("UPDATE networks SET contents = contents | ? WHERE id = ?");
            let query = query.bind(head.contents).bind(network);
            query.execute(&mut *connection).await?;
        }
        let first = head.last_round + 1;
        let is_new = rounds
            .iter()
            .map(|round| known.insert((network, round.digest)));
        let is_new: Vec<_> = is_new.collect();
        for (round, _) in rounds.iter().zip(&is_new).filter(|pair| *pair.1) {
            head.last_round += 1;
            head.add_row(&round.body);
            rows.push([
                id(network, head.last_round).into(),
                network.into(),
                round.time_us.into(),
                round.digest[..].into(),
                now_s.into(),
                round.body[..].into(),
            ]);
        }
        results.push(Some(Appended { first, is_new }));
    }
    let query = "INSERT INTO rounds (id, network, time_us, digest, stored_s, body) {rows}";
    sql(query).rows(rows).execute(connection).await?;
    Ok(results)
}

async fn stored_digests(
    connection: &mut Connection,
    uploads: &[(i64, &[Packed])],
) -> Result<FxHashSet<(i64, [u8; 16])>, Error> {
    let mut keys = Vec::new();
    for &(network, rounds) in uploads {
        for round in rounds {
            keys.push([
                network.into(),
                round.time_us.into(),
                round.digest[..].into(),
            ]);
        }
    }
    // As a join, PostgreSQL might read all of a table that was small when it made the plan.
    let query = "SELECT column1, column3 FROM ({rows}) AS sent WHERE (SELECT 1 FROM rounds
        WHERE network = column1 AND time_us = column2 AND digest = column3) IS NOT NULL";
    let found: Vec<(i64, Vec<u8>)> = sql(query).rows(keys).all(connection).await?;
    let key = |(network, digest): (i64, Vec<u8>)| Some((network, digest.try_into().ok()?));
    Ok(found.into_iter().filter_map(key).collect())
}
