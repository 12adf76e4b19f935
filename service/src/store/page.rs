//! Reading history a page at a time. Short reads let the write-ahead log be folded in.

use std::{fmt, ops::ControlFlow, str::FromStr};

use jiff::Timestamp;

use super::{Error, Store, sql, time_key};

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

    /// The conditions that select the rows, their parameters, and the rows' order.
    fn narrow(&self, table: &Table) -> (String, Vec<i64>, String) {
        let (beyond, direction) = match self.newest_first {
            true => ("<", "DESC"),
            false => (">", "ASC"),
        };
        if !self.by_time() && table.in_order.is_some() {
            let [mut first, mut last] = table.ids;
            match self.after {
                Some(after) if self.newest_first => last = last.min(after.id.saturating_sub(1)),
                Some(after) => first = first.max(after.id.saturating_add(1)),
                None => {}
            }
            let order = format!("ORDER BY id {direction}");
            return ("id BETWEEN ? AND ?".into(), vec![first, last], order);
        }
        // Either end leaves out the rows that have no time.
        let earliest = time_key(None) + i64::from(self.by_time());
        let mut from = self.from.map_or(earliest, Timestamp::as_microsecond);
        let mut to = self.to.map_or(i64::MAX, Timestamp::as_microsecond);
        let (mut conditions, mut values) = (String::new(), Vec::new());
        if let Some(after) = self.after {
            // Tightening the range lets the index start at the cursor.
            match self.newest_first {
                true => to = to.min(after.time_us),
                false => from = from.max(after.time_us),
            }
            conditions = format!("(time_us != ? OR id {beyond} ?) AND ");
            values = vec![after.time_us, after.id];
        }
        values.extend([from, to]);
        let order = format!("ORDER BY time_us {direction}, id {direction}");
        (conditions + "time_us BETWEEN ? AND ?", values, order)
    }
}

/// A table of history, and how to find one network's rows in it.
pub(super) struct Table {
    pub name: &'static str,
    /// How SQLite is to read it in stored order, unless it is only ever read by time.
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
        let index = self.either(in_order.unwrap_or(table.by_time), "");
        let (narrowed, values, order) = selection.narrow(&table);
        let Table {
            name, conditions, ..
        } = table;
        let mut text = format!(
            "SELECT id, time_us, body FROM {name} {index}
            WHERE network = ?{conditions} AND {narrowed} {order} LIMIT ?"
        );
        if self.is_shared() {
            // A server sends every row, read or not. It is to stop one row past the page.
            text = format!(
                "SELECT id, time_us, body FROM (SELECT *, sum(length(body))
                    OVER ({order} ROWS BETWEEN UNBOUNDED PRECEDING AND 2 PRECEDING) AS before
                    FROM ({text}) AS selected) AS summed
                WHERE coalesce(before, 0) <= {PAGE_BYTES} {order}"
            );
        }
        let query = (values.into_iter()).fold(sql(text).bind(table.network), |q, v| q.bind(v));

        let (mut items, mut bytes, mut next) = (Vec::<(Cursor, _)>::new(), 0, None);
        let take = |(id, time_us, body): (i64, i64, Vec<u8>)| {
            if items.len() == selection.limit || bytes > PAGE_BYTES {
                next = items.last().map(|item| item.0);
                return ControlFlow::Break(());
            }
            bytes += body.len();
            items.push((Cursor { time_us, id }, body));
            ControlFlow::Continue(())
        };
        let query = query.bind(selection.limit as i64 + 1);
        query.each(&self.read, take).await?;
        Ok(Page { items, next })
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
