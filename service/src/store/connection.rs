//! Connections to either database, and transactions on them.

use std::{ops::DerefMut, time::Duration};

use sqlx::{PgPool, Postgres, Sqlite, SqlitePool, pool::PoolConnection};

use super::{Error, sql::sql};

/// A PostgreSQL server that is silent for this long is taken to be gone. TCP would wait for minutes.
const SILENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) enum Pool {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

pub(super) enum Driver {
    Sqlite(PoolConnection<Sqlite>),
    Postgres(PoolConnection<Postgres>),
}

/// A connection that goes back to its pool only in a known state.
pub(super) struct Connection {
    driver: Driver,
    in_transaction: bool,
    /// A statement was abandoned, or found the server gone.
    is_in_doubt: bool,
}

/// What a statement can run on: a pool, or a connection in hand.
pub(super) trait Source: Send {
    type Held: DerefMut<Target = Connection> + Send;

    fn connection(self) -> impl Future<Output = Result<Self::Held, Error>> + Send;
}

impl Source for &Pool {
    type Held = Box<Connection>;

    async fn connection(self) -> Result<Self::Held, Error> {
        self.acquire().await.map(Box::new)
    }
}

impl Source for &mut Connection {
    type Held = Self;

    async fn connection(self) -> Result<Self::Held, Error> {
        Ok(self)
    }
}

impl Pool {
    pub async fn acquire(&self) -> Result<Connection, Error> {
        let driver = match self {
            Self::Sqlite(pool) => Driver::Sqlite(pool.acquire().await?),
            Self::Postgres(pool) => Driver::Postgres(pool.acquire().await?),
        };
        Ok(Connection {
            driver,
            in_transaction: false,
            is_in_doubt: false,
        })
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite(pool) => pool.close().await,
            // It would wait for a server that is gone.
            Self::Postgres(pool) => drop(tokio::time::timeout(SILENCE / 10, pool.close()).await),
        }
    }
}

impl Connection {
    pub fn is_postgres(&self) -> bool {
        matches!(self.driver, Driver::Postgres(_))
    }

    pub async fn run<T>(
        &mut self,
        statement: impl AsyncFnOnce(&mut Driver) -> sqlx::Result<T>,
    ) -> Result<T, Error> {
        if !self.is_postgres() {
            return Ok(statement(&mut self.driver).await?);
        }
        self.is_in_doubt = true;
        let result = match tokio::time::timeout(SILENCE, statement(&mut self.driver)).await {
            Ok(result) => result.map_err(Error::from),
            Err(_) => Err(Error::Unavailable("it does not answer".into())),
        };
        self.is_in_doubt = matches!(result, Err(Error::Unavailable(_)));
        result
    }

    /// Begins a transaction, which [`Self::end`] ends.
    ///
    /// On a full disk SQLite rolls back by itself. sqlx's own transactions count their depth and
    /// would then disagree with it for good, so these ask the database alone.
    pub async fn begin(&mut self) -> Result<(), Error> {
        self.in_transaction = true;
        let begin = match self.is_postgres() {
            true => "BEGIN",
            false => "BEGIN IMMEDIATE",
        };
        let begun = sql(begin).execute(&mut *self).await;
        self.in_transaction = begun.is_ok();
        begun.map(drop)
    }

    /// Commits if `result` is good, and else rolls back.
    pub async fn end<T>(&mut self, result: Result<T, Error>) -> Result<T, Error> {
        let result = match result {
            Ok(value) => sql("COMMIT").execute(&mut *self).await.map(|_| value),
            Err(error) => Err(error),
        };
        if result.is_err() && !self.is_in_doubt {
            // This fails only if the database has rolled back already.
            let _ = sql("ROLLBACK").execute(&mut *self).await;
        }
        self.in_transaction = false;
        result
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.in_transaction || self.is_in_doubt {
            match &mut self.driver {
                Driver::Sqlite(driver) => driver.close_on_drop(),
                Driver::Postgres(driver) => driver.close_on_drop(),
            }
        }
    }
}
