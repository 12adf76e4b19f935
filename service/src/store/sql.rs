//! Statements that run on either database. They are written with SQLite's `?` and `?1`.

use std::{borrow::Cow, fmt::Write, ops::ControlFlow};

use futures_util::TryStreamExt;
use sqlx::{
    Arguments, AssertSqlSafe, FromRow,
    error::BoxDynError,
    postgres::{PgArguments, PgRow},
    sqlite::{SqliteArguments, SqliteRow},
};

use super::{
    Error,
    connection::{Connection, Driver, Source},
};

/// Where [`Sql::rows`] go in a statement.
const ROWS: &str = "{rows}";
/// Rows in one statement of SQLite, which limits its parameters.
pub(super) const CHUNK: usize = 256;

/// A parameter, of one of the types that both databases have.
#[derive(Clone, Debug)]
pub(super) enum Value {
    Integer(Option<i64>),
    Real(Option<f64>),
    Boolean(Option<bool>),
    Text(Option<String>),
    Bytes(Option<Vec<u8>>),
}

/// Gives `$body` each variant's content in turn.
macro_rules! of_any_type {
    ($value:expr, $inner:ident => $body:expr) => {
        match $value {
            Value::Integer($inner) => $body,
            Value::Real($inner) => $body,
            Value::Boolean($inner) => $body,
            Value::Text($inner) => $body,
            Value::Bytes($inner) => $body,
        }
    };
}

macro_rules! conversions {
    ($($variant:ident: $owned:ty $(, $borrowed:ty)?;)*) => {$(
        impl From<$owned> for Value {
            fn from(value: $owned) -> Self {
                Self::$variant(Some(value))
            }
        }
        impl From<Option<$owned>> for Value {
            fn from(value: Option<$owned>) -> Self {
                Self::$variant(value)
            }
        }
        $(impl From<$borrowed> for Value {
            fn from(value: $borrowed) -> Self {
                Self::$variant(Some(value.into()))
            }
        })?
    )*

        /// Binds `column` as one array, of the type of its first value.
        fn add_array(arguments: &mut PgArguments, column: Vec<Value>) -> Result<(), BoxDynError> {
            match column.first() {
                $(Some(Value::$variant(_)) => {
                    let items = column.into_iter().map(|value| match value {
                        Value::$variant(item) => Ok(item),
                        _ => Err("a column holds two types"),
                    });
                    arguments.add(items.collect::<Result<Vec<_>, _>>()?)
                })*
                None => Err("there are no rows".into()),
            }
        }
    };
}

conversions! {
    Integer: i64;
    Real: f64;
    Boolean: bool;
    Text: String, &str;
    Bytes: Vec<u8>, &[u8];
}

/// A result row: a tuple of `i64`, `f64`, `bool`, `String`, `Vec<u8>` and their `Option`s.
pub(super) trait Row:
    for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin
{
}

impl<T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin> Row for T {}

/// A statement and its parameters.
pub(super) struct Sql {
    text: Cow<'static, str>,
    values: Vec<Value>,
    rows: Option<Vec<Vec<Value>>>,
}

/// A statement. `text` must hold nothing that a user wrote.
pub(super) fn sql(text: impl Into<Cow<'static, str>>) -> Sql {
    Sql {
        text: text.into(),
        values: Vec::new(),
        rows: None,
    }
}

impl Sql {
    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Puts a table in the place of `{rows}`, which comes after every `?`. Its columns are
    /// `column1`, `column2` and so on. With no rows, nothing is run; with many, SQLite runs the
    /// statement on one part after another.
    pub fn rows<R: Into<Vec<Value>>>(mut self, rows: impl IntoIterator<Item = R>) -> Self {
        self.rows = Some(rows.into_iter().map(Into::into).collect());
        self
    }

    /// Returns the number of rows changed.
    pub async fn execute(self, source: impl Source) -> Result<u64, Error> {
        let mut held = source.connection().await?;
        let connection: &mut Connection = &mut held;
        let run = async |driver: &mut Driver| {
            let mut changed = 0;
            match driver {
                Driver::Sqlite(driver) => {
                    for (text, arguments, is_common) in self.for_sqlite()? {
                        let query = sqlx::query_with(text, arguments).persistent(is_common);
                        changed += query.execute(&mut **driver).await?.rows_affected();
                    }
                }
                Driver::Postgres(driver) => {
                    if let Some((text, arguments)) = self.for_postgres()? {
                        let query = sqlx::query_with(text, arguments);
                        changed += query.execute(&mut **driver).await?.rows_affected();
                    }
                }
            }
            Ok(changed)
        };
        connection.run(run).await
    }

    /// Gives `take` each row until it breaks.
    pub async fn each<T: Row>(
        self,
        source: impl Source,
        mut take: impl FnMut(T) -> ControlFlow<()> + Send,
    ) -> Result<(), Error> {
        let mut held = source.connection().await?;
        let connection: &mut Connection = &mut held;
        let run = async |driver: &mut Driver| {
            match driver {
                Driver::Sqlite(driver) => {
                    for (text, arguments, is_common) in self.for_sqlite()? {
                        let query = sqlx::query_as_with(text, arguments).persistent(is_common);
                        let mut rows = query.fetch(&mut **driver);
                        while let Some(row) = rows.try_next().await? {
                            if take(row).is_break() {
                                return Ok(());
                            }
                        }
                    }
                }
                Driver::Postgres(driver) => {
                    if let Some((text, arguments)) = self.for_postgres()? {
                        let query = sqlx::query_as_with(text, arguments);
                        let rows = query.fetch_all(&mut **driver).await?;
                        let _ = rows.into_iter().try_for_each(take);
                    }
                }
            }
            Ok(())
        };
        connection.run(run).await
    }

    pub async fn all<T: Row>(self, source: impl Source) -> Result<Vec<T>, Error> {
        let mut rows = Vec::new();
        let keep = |row| {
            rows.push(row);
            ControlFlow::Continue(())
        };
        self.each(source, keep).await?;
        Ok(rows)
    }

    pub async fn optional<T: Row>(self, source: impl Source) -> Result<Option<T>, Error> {
        Ok(self.all(source).await?.into_iter().next())
    }

    pub async fn one<T: Row>(self, source: impl Source) -> Result<T, Error> {
        let row = self.optional(source).await?;
        row.ok_or_else(|| sqlx::Error::RowNotFound.into())
    }

    /// The statements, and whether each comes often enough to be kept prepared.
    fn for_sqlite(self) -> sqlx::Result<Vec<(AssertSqlSafe<String>, SqliteArguments, bool)>> {
        let statement = |text: String, rows: Vec<Vec<Value>>| {
            let is_common = rows.len() <= 8 || rows.len() == CHUNK;
            let mut arguments = SqliteArguments::default();
            for value in (self.values.iter().cloned()).chain(rows.into_iter().flatten()) {
                of_any_type!(value, inner => arguments.add(inner)).map_err(sqlx::Error::Encode)?;
            }
            Ok::<_, sqlx::Error>((AssertSqlSafe(text), arguments, is_common))
        };
        let Some(rows) = self.rows else {
            return Ok(vec![statement(self.text.to_string(), Vec::new())?]);
        };
        let (mut rows, mut statements) = (rows.into_iter().peekable(), Vec::new());
        while let Some(first) = rows.peek() {
            let row = format!("({})", vec!["?"; first.len()].join(","));
            let chunk: Vec<_> = rows.by_ref().take(CHUNK).collect();
            let table = format!("VALUES {}", vec![&row[..]; chunk.len()].join(","));
            statements.push(statement(self.text.replace(ROWS, &table), chunk)?);
        }
        Ok(statements)
    }

    /// Rows go as an array for each column, so that one prepared statement takes any number.
    fn for_postgres(self) -> sqlx::Result<Option<(AssertSqlSafe<String>, PgArguments)>> {
        let mut text = numbered(&self.text);
        let mut arguments = PgArguments::default();
        for value in self.values {
            of_any_type!(value, inner => arguments.add(inner)).map_err(sqlx::Error::Encode)?;
        }
        if let Some(rows) = self.rows {
            let Some(first) = rows.first() else {
                return Ok(None);
            };
            let mut columns = vec![Vec::new(); first.len()];
            for row in rows {
                (columns.iter_mut().zip(row)).for_each(|(column, value)| column.push(value));
            }
            let (mut arrays, mut names) = (Vec::new(), Vec::new());
            for column in columns {
                add_array(&mut arguments, column).map_err(sqlx::Error::Encode)?;
                arrays.push(format!("${}", arguments.len()));
                names.push(format!("column{}", arrays.len()));
            }
            let (arrays, names) = (arrays.join(","), names.join(","));
            text = text.replace(
                ROWS,
                &format!("SELECT * FROM unnest({arrays}) AS t({names})"),
            );
        }
        Ok(Some((AssertSqlSafe(text), arguments)))
    }
}

/// `text` with PostgreSQL's `$1` for each `?` and `?1`.
fn numbered(text: &str) -> String {
    let mut parts = text.split('?');
    let mut out = parts.next().unwrap_or_default().to_owned();
    for (part, number) in parts.zip(1..) {
        let _ = match part.starts_with(|c: char| c.is_ascii_digit()) {
            true => write!(out, "${part}"),
            false => write!(out, "${number}{part}"),
        };
    }
    out
}
