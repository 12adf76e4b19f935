//! Copying a SQLite database into PostgreSQL, and checking the copy.
//!
//! It goes by the tables and columns that the databases have, so a new migration needs nothing here.

use std::{hash::Hasher, ops::ControlFlow, path::Path};

use anyhow::{Context, ensure};
use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, FromRow, Row, TypeInfo, ValueRef, postgres::PgRow, sqlite::SqliteRow};
use xxhash_rust::xxh3::Xxh3;

use super::{
    Error, Location, Store, Which,
    connection::{Connection, Pool},
    heads::ROW_BYTES,
    sql::{Value, sql},
};

/// A step ends at either of these. Each is a transaction, and so a place to resume from.
const STEP_ROWS: usize = 5000;
const STEP_BYTES: usize = 8 << 20;
/// The tables that `heads.bytes` counts.
const HISTORY: [&str; 4] = ["rounds", "estimates", "tracks", "fence_events"];

/// A table of the SQLite database.
struct Table {
    name: String,
    /// Each column's quoted name, and its type in PostgreSQL.
    columns: Vec<(String, String)>,
    last_rowid: i64,
}

/// A row of any table.
struct Values(Vec<Value>);

/// Rows, in a form that does not depend on their order.
#[derive(Default, PartialEq)]
struct Tally {
    rows: u64,
    digest: u128,
}

/// Copies `source` to `target`, going on from where an earlier try ended. It tells `progress` each
/// table's name and how many rows it has just copied, and returns the rows checked in each table.
pub async fn move_database(
    source: &Path,
    target: &Location,
    mut progress: impl FnMut(&str, usize),
) -> anyhow::Result<Vec<(String, u64)>> {
    ensure!(source.is_file(), "there is no such file");
    let from = Store::open(&Location::Sqlite(source.into())).await?;
    let opened = Store::connect(target).await;
    let moved = async {
        let to = opened.with_context(|| format!("cannot open {target}"))?;
        let tables = tables(&from, &to).await?;
        to.start_move(&tables, &state(&from, &tables).await?)
            .await?;
        let mut counts = Vec::new();
        for table in &tables {
            while let copied @ 1.. = copy_step(&from, &to, table).await? {
                progress(&table.name, copied);
            }
        }
        for table in &tables {
            counts.push((table.name.clone(), check(&from, &to, table).await?));
        }
        to.finish_move(&from).await?;
        to.close().await;
        Ok(counts)
    };
    let moved = moved.await;
    from.close().await;
    moved
}

async fn tables(from: &Store, to: &Store) -> anyhow::Result<Vec<Table>> {
    let query = "SELECT name FROM sqlite_schema WHERE type = 'table'
        AND name NOT LIKE 'sqlite%' AND name != '_sqlx_migrations' ORDER BY rowid";
    let mut tables = Vec::new();
    for (name,) in sql(query).all::<(String,)>(&from.read).await? {
        let query = sql("SELECT name FROM pragma_table_info(?)").bind(&name[..]);
        let mut columns = Vec::new();
        for (column,) in query.all::<(String,)>(&from.read).await? {
            let query = "SELECT quote_ident(column_name), data_type::text
                FROM information_schema.columns
                WHERE table_schema = current_schema() AND table_name = ? AND column_name = ?";
            let query = sql(query).bind(&name[..]).bind(&column[..]);
            let found = query.optional(&to.read).await?;
            columns.push(found.with_context(|| format!("{name}.{column} is not Chronoloc's"))?);
        }
        let query = sql(format!("SELECT coalesce(max(rowid), 0) FROM {name}"));
        let (last_rowid,) = query.one(&from.read).await?;
        tables.push(Table {
            name,
            columns,
            last_rowid,
        });
    }
    Ok(tables)
}

/// A digest that tells this database, as it is now, from any other that a move might resume with.
async fn state(from: &Store, tables: &[Table]) -> Result<String, Error> {
    let mut hasher = Xxh3::new();
    tables
        .iter()
        .for_each(|table| hasher.write_i64(table.last_rowid));
    for network in from.networks(Which::All).await? {
        hasher.update(network.name.as_bytes());
        hasher.write_i64(network.revision);
        hasher.write_u64(network.last_round);
        hasher.write_u64(network.expired_rounds);
    }
    Ok(format!("{:032x}", hasher.digest128()))
}

/// Copies the next rows, and returns how many.
async fn copy_step(from: &Store, to: &Store, table: &Table) -> Result<usize, Error> {
    let (name, columns) = (&table.name, table.column_list());
    let query = sql("SELECT through FROM moving WHERE table_name = ?").bind(&name[..]);
    let (after,): (i64,) = query.one(&to.write).await?;
    let (mut rows, mut bytes, mut through) = (Vec::new(), 0, after);
    let take = |Values(mut row)| {
        if let Some(Value::Integer(Some(rowid))) = row.pop() {
            through = rowid;
        }
        bytes += row.iter().map(|value| value.bytes().len()).sum::<usize>();
        rows.push(table.typed(row));
        match bytes < STEP_BYTES {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        }
    };
    let query =
        format!("SELECT {columns}, rowid FROM {name} WHERE rowid > ? ORDER BY rowid LIMIT ?");
    let query = sql(query).bind(after).bind(STEP_ROWS as i64);
    query.each(&from.read, take).await?;

    // One statement, so that the rows and the mark are stored together.
    let count = rows.len();
    let query = format!(
        "WITH mark AS (UPDATE moving SET through = ? WHERE table_name = ?)
        INSERT INTO {name} ({columns}) {{rows}}"
    );
    let query = sql(query).bind(through).bind(&name[..]).rows(rows);
    query.execute(&to.write).await?;
    Ok(count)
}

/// Reads every row of both, and returns their number.
async fn check(from: &Store, to: &Store, table: &Table) -> anyhow::Result<u64> {
    let (original, copy) = tokio::try_join!(tally(from, table), tally(to, table))?;
    ensure!(
        original == copy,
        "the copy of the table {} differs, with {} rows for {}; move into a new, empty database",
        table.name,
        copy.rows,
        original.rows
    );
    Ok(copy.rows)
}

/// One stream of the whole table, which may take longer than a statement of the service may.
async fn tally(store: &Store, table: &Table) -> sqlx::Result<Tally> {
    let query = AssertSqlSafe(format!(
        "SELECT {} FROM {}",
        table.column_list(),
        table.name
    ));
    let rows = match &store.read {
        Pool::Sqlite(pool) => sqlx::query_as(query).fetch(pool),
        Pool::Postgres(pool) => sqlx::query_as(query).fetch(pool),
    };
    let add = async |tally: Tally, Values(row)| {
        let mut hasher = Xxh3::new();
        table
            .typed(row)
            .iter()
            .for_each(|value| value.hash(&mut hasher));
        Ok(Tally {
            rows: tally.rows + 1,
            digest: tally.digest.wrapping_add(hasher.digest128()),
        })
    };
    rows.try_fold(Tally::default(), add).await
}

impl Store {
    pub(super) async fn is_half_moved(&self) -> Result<bool, Error> {
        let query = sql("SELECT EXISTS (SELECT 1 FROM moving)");
        Ok(query.one::<(bool,)>(&self.read).await?.0)
    }

    async fn start_move(&self, tables: &[Table], state: &str) -> anyhow::Result<()> {
        let query = "SELECT (SELECT min(source) FROM moving), EXISTS (SELECT 1 FROM networks),
            EXISTS (SELECT 1 FROM replicas WHERE expires > now())";
        let (begun, has_networks, is_served): (Option<String>, bool, bool) =
            sql(query).one(&self.write).await?;
        ensure!(!is_served, "replicas are running on the target; stop them");
        if let Some(begun) = begun {
            ensure!(
                begun == state,
                "the target holds part of another database, or of this one before it changed; \
                 move into a new, empty database"
            );
            return Ok(());
        }
        ensure!(
            !has_networks,
            "the target holds networks already; move into an empty database"
        );
        let rows = tables
            .iter()
            .map(|table| [table.name[..].into(), state.into(), 0.into()]);
        sql("INSERT INTO moving {rows}")
            .rows(rows)
            .execute(&self.write)
            .await?;
        Ok(())
    }

    /// Makes what only PostgreSQL has, and last of all lets services start.
    async fn finish_move(&self, from: &Store) -> Result<(), Error> {
        let mut connection = self.write.acquire().await?;
        sql("DELETE FROM heads").execute(&mut connection).await?;
        for network in from.networks(Which::All).await? {
            let latest = from.latest_estimate(network.id).await?;
            let latest = latest
                .and_then(|(stored, _)| stored.decode())
                .unwrap_or_default();
            sql("INSERT INTO heads VALUES (?, ?, ?, ?, ?)")
                .bind(network.id)
                .bind(network.last_round as i64)
                .bind(history_bytes(from, network.id).await?)
                .bind(latest.nodes.len() as i64)
                .bind(latest.time.map(|time| time.to_string()))
                .execute(&mut connection)
                .await?;
        }
        advance_sequences(from, &mut connection).await?;
        sql("DELETE FROM moving")
            .execute(&mut connection)
            .await
            .map(drop)
    }
}

async fn history_bytes(from: &Store, network: i64) -> Result<i64, Error> {
    let mut bytes = 0;
    for table in HISTORY {
        let query =
            format!("SELECT coalesce(sum(length(body) + ?), 0) FROM {table} WHERE network = ?");
        let query = sql(query).bind(ROW_BYTES).bind(network);
        bytes += query.one::<(i64,)>(&from.read).await?.0;
    }
    Ok(bytes)
}

/// No id is given twice, not even that of a row that was deleted.
async fn advance_sequences(from: &Store, to: &mut Connection) -> Result<(), Error> {
    let query = sql("SELECT name, seq FROM sqlite_sequence WHERE seq > 0");
    for (table, last) in query.all::<(String, i64)>(&from.read).await? {
        let query = sql("SELECT setval(pg_get_serial_sequence(?, 'id'), ?)");
        query.bind(table).bind(last).execute(&mut *to).await?;
    }
    Ok(())
}

impl Table {
    fn column_list(&self) -> String {
        let names: Vec<_> = self.columns.iter().map(|column| &column.0[..]).collect();
        names.join(", ")
    }

    /// `row` in PostgreSQL's types. SQLite has no booleans, and its nulls have no type.
    fn typed(&self, row: Vec<Value>) -> Vec<Value> {
        let typed = |(value, (_, kind)): (Value, &(String, String))| match (value, &kind[..]) {
            (Value::Integer(number), "boolean") => Value::Boolean(number.map(|n| n != 0)),
            (Value::Integer(None), "double precision") => Value::Real(None),
            (Value::Integer(None), "text") => Value::Text(None),
            (Value::Integer(None), "bytea") => Value::Bytes(None),
            (value, _) => value,
        };
        row.into_iter().zip(&self.columns).map(typed).collect()
    }
}

impl Value {
    /// Of a text or a blob.
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Text(Some(text)) => text.as_bytes(),
            Self::Bytes(Some(bytes)) => bytes,
            _ => &[],
        }
    }

    fn hash(&self, hasher: &mut Xxh3) {
        let number = match self {
            Self::Integer(number) => *number,
            Self::Real(number) => number.map(|number| number.to_bits() as i64),
            Self::Boolean(truth) => truth.map(i64::from),
            Self::Text(text) => text.as_ref().map(|text| text.len() as i64),
            Self::Bytes(bytes) => bytes.as_ref().map(|bytes| bytes.len() as i64),
        };
        std::hash::Hash::hash(&number, hasher);
        hasher.update(self.bytes());
    }
}

macro_rules! values_from {
    ($($row:ty),*) => {$(
        impl FromRow<'_, $row> for Values {
            fn from_row(row: &$row) -> sqlx::Result<Self> {
                let value = |index: usize| {
                    let raw = row.try_get_raw(index)?;
                    Ok(match raw.type_info().name() {
                        _ if raw.is_null() => Value::Integer(None),
                        "REAL" | "FLOAT8" => Value::Real(row.try_get(index)?),
                        "BOOL" => Value::Boolean(row.try_get(index)?),
                        "TEXT" => Value::Text(row.try_get(index)?),
                        "BLOB" | "BYTEA" => Value::Bytes(row.try_get(index)?),
                        _ => Value::Integer(row.try_get(index)?),
                    })
                };
                (0..row.len()).map(value).collect::<Result<_, _>>().map(Self)
            }
        }
    )*};
}

values_from!(SqliteRow, PgRow);
