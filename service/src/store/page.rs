//! Reading history a page at a time. Short reads let the write-ahead log be folded in.

use std::{fmt, str::FromStr};

use futures_util::TryStreamExt;
use jiff::Timestamp;
use sqlx::{QueryBuilder, Sqlite};

use super::{Error, Store};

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

impl Selection {
    fn by_time(&self) -> bool {
        self.from.is_some() || self.to.is_some()
    }

    /// Adds the conditions and the order to a query that ends in a `WHERE` condition.
    fn narrow(&self, query: &mut QueryBuilder<Sqlite>, [mut first, mut last]: [i64; 2]) {
        let (beyond, direction) = match self.newest_first {
            true => ("<", "DESC"),
            false => (">", "ASC"),
        };
        if self.by_time() {
            let mut from = self.from.map_or(i64::MIN + 1, Timestamp::as_microsecond);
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
    /// The table as read in stored order, and as read by time.
    pub sources: [&'static str; 2],
    pub network: i64,
    /// The least and greatest id that the network's rows can have.
    pub ids: [i64; 2],
    /// More SQL conditions, each beginning with `AND`.
    pub conditions: &'static str,
}

impl Store {
    /// The ids and bodies of the selected rows.
    pub(super) async fn page(
        &self,
        table: Table,
        selection: &Selection,
    ) -> Result<Page<(i64, Vec<u8>)>, Error> {
        let source = table.sources[usize::from(selection.by_time())];
        let mut query = QueryBuilder::new("SELECT id, time_us, body FROM ");
        query.push(source).push(" WHERE network = ");
        query.push_bind(table.network).push(table.conditions);
        selection.narrow(&mut query, table.ids);

        let mut rows = query
            .build_query_as::<(i64, i64, Vec<u8>)>()
            .fetch(&self.read);
        let (mut items, mut bytes, mut last) = (Vec::new(), 0, None);
        while let Some((id, time_us, body)) = rows.try_next().await? {
            if items.len() == selection.limit || bytes > PAGE_BYTES {
                return Ok(Page { items, next: last });
            }
            bytes += body.len();
            last = Some(Cursor { time_us, id });
            items.push((id, body));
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
