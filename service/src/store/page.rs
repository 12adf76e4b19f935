//! Reading history a page at a time. Short reads let the write-ahead log be folded in.

use std::{fmt, str::FromStr};

use futures_util::TryStreamExt;
use jiff::Timestamp;
use sqlx::{QueryBuilder, Sqlite};

use super::{Error, Store, time_key};

/// A page ends early once its stored bodies pass this.
const PAGE_BYTES: usize = 1 << 20;

/// Which rows to read: in stored order, or in order of time if either end is given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Selection {
    /// Included.
    pub from: Option<Timestamp>,
    /// Included.
    pub to: Option<Timestamp>,
    pub after: Option<Cursor>,
    pub newest_first: bool,
    pub limit: usize,
}

/// The place of a row in either order.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    pub(super) time_us: i64,
    pub(super) id: i64,
}

/// Some rows, and where the next ones start if there are any.
pub struct Page<T> {
    pub items: Vec<T>,
    pub next: Option<Cursor>,
}

impl Page<(Cursor, Vec<u8>)> {
    pub(super) fn map<T>(self, item: impl Fn(Cursor, Vec<u8>) -> T) -> Page<T> {
        let items = self.items.into_iter();
        Page {
            items: items.map(|(cursor, body)| item(cursor, body)).collect(),
            next: self.next,
        }
    }
}

impl Selection {
    fn by_time(&self) -> bool {
        self.from.is_some() || self.to.is_some()
    }

    /// Adds the conditions and the order to a query that ends in a `WHERE` condition.
    fn narrow(&self, query: &mut QueryBuilder<Sqlite>, table: &Table) {
        let (beyond, direction) = match self.newest_first {
            true => ("<", "DESC"),
            false => (">", "ASC"),
        };
        if self.by_time() || table.in_order.is_none() {
            // Either end leaves out the rows that have no time.
            let earliest = time_key(None) + i64::from(self.by_time());
            let mut from = self.from.map_or(earliest, Timestamp::as_microsecond);
            let mut to = self.to.map_or(i64::MAX, Timestamp::as_microsecond);
            if let Some(after) = self.after {
                // Tightening the range lets the index start at the cursor.
                match self.newest_first {
                    true => to = to.min(after.time_us),
                    false => from = from.max(after.time_us),
                }
                query.push(" AND (time_us != ").push_bind(after.time_us);
                query.push(format!(" OR id {beyond} ")).push_bind(after.id);
                query.push(")");
            }
            query.push(" AND time_us BETWEEN ").push_bind(from);
            query.push(" AND ").push_bind(to);
            query.push(format!(" ORDER BY time_us {direction}, id {direction}"));
        } else {
            let [mut first, mut last] = table.ids;
            match self.after {
                Some(after) if self.newest_first => last = last.min(after.id.saturating_sub(1)),
                Some(after) => first = first.max(after.id.saturating_add(1)),
                None => {}
            }
            query.push(" AND id BETWEEN ").push_bind(first);
            query.push(" AND ").push_bind(last);
            query.push(format!(" ORDER BY id {direction}"));
        }
        query.push(" LIMIT ").push_bind(self.limit as i64 + 1);
    }
}

/// A table of history, and how to find one network's rows in it.
pub(super) struct Table {
    /// The table as read in stored order, unless it is only ever read by time.
    pub in_order: Option<&'static str>,
    pub by_time: &'static str,
    pub network: i64,
    /// The least and greatest id that the network's rows can have.
    pub ids: [i64; 2],
    /// More SQL conditions, each beginning with `AND`.
    pub conditions: &'static str,
}

impl Store {
    /// The places and bodies of the selected rows.
    pub(super) async fn page(
        &self,
        table: Table,
        selection: &Selection,
    ) -> Result<Page<(Cursor, Vec<u8>)>, Error> {
        let in_order = table.in_order.filter(|_| !selection.by_time());
        let source = in_order.unwrap_or(table.by_time);
        let mut query = QueryBuilder::new("SELECT id, time_us, body FROM ");
        query.push(source).push(" WHERE network = ");
        query.push_bind(table.network).push(table.conditions);
        selection.narrow(&mut query, &table);

        let mut rows = query
            .build_query_as::<(i64, i64, Vec<u8>)>()
            .fetch(&self.read);
        let (mut items, mut bytes, mut last) = (Vec::new(), 0, None);
        while let Some((id, time_us, body)) = rows.try_next().await? {
            if items.len() == selection.limit || bytes > PAGE_BYTES {
                return Ok(Page { items, next: last });
            }
            bytes += body.len();
            let cursor = Cursor { time_us, id };
            last = Some(cursor);
            items.push((cursor, body));
        }
        Ok(Page { items, next: None })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.time_us, self.id)
    }
}

impl FromStr for Cursor {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let whole = (text.len() == 32 && text.bytes().all(|b| b.is_ascii_hexdigit()))
            .then(|| u128::from_str_radix(text, 16).ok())
            .flatten()
            .ok_or("is not the next_cursor of an earlier page")?;
        Ok(Self {
            time_us: (whole >> 64) as i64,
            id: whole as i64,
        })
    }
}
