//! A real service on a scratch database: SQLite, or PostgreSQL if `TEST_DATABASE` is `postgres`.

use std::{net::SocketAddr, ops::Deref, path::PathBuf, process::Command};

use rustix::process::Signal;
use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};
use tempfile::TempDir;

use crate::{
    Client, Process, chronoloc,
    postgres::{self, Postgres},
};

/// A running `chronoloc serve`. It dereferences to a client with no token.
pub struct Service {
    /// The process.
    pub process: Process,
    /// Its working folder, which holds its database.
    pub folder: TempDir,
    /// Its database, if that is in PostgreSQL.
    pub url: Option<String>,
    client: Client,
    command: Command,
}

impl Service {
    /// Starts one with these flags.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_with(tempfile::tempdir().unwrap(), |command| command.args(flags))
    }

    /// Starts one in `folder`, after `prepare` has added flags or variables. A `chronoloc.db` in
    /// there is its database, or is moved to PostgreSQL first.
    pub fn start_with(folder: TempDir, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let is_wanted = std::env::var("TEST_DATABASE").is_ok_and(|name| name == "postgres");
        let url = is_wanted.then(|| Postgres::shared().database());
        let file = folder.path().join("chronoloc.db");
        if let Some(url) = url.as_ref().filter(|_| file.exists()) {
            let moved = chronoloc().arg("move").arg(file).arg(url).output().unwrap();
            assert!(moved.status.success(), "{moved:?}");
        }
        Self::start_on(url, folder, prepare)
    }

    /// Starts a replica on the database at `url`, whose restarts listen where it does.
    pub fn replica(url: &str, flags: &[&str]) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), crate::lasting_address());
        Self::start_on(Some(url.into()), folder, |command| {
            command
                .args(flags)
                .env("CHRONOLOC_LISTEN", address.to_string())
        })
    }

    /// Starts one on SQLite, for a test of what only SQLite does.
    pub fn on_sqlite(folder: TempDir, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        Self::start_on(None, folder, prepare)
    }

    fn start_on(
        url: Option<String>,
        folder: TempDir,
        prepare: impl FnOnce(&mut Command) -> &mut Command,
    ) -> Self {
        let mut command = chronoloc();
        command.envs(url.iter().map(|url| ("CHRONOLOC_DATABASE", url)));
        command
            .arg("serve")
            .current_dir(&folder)
            .env("CHRONOLOC_LISTEN", "127.0.0.1:0");
        prepare(&mut command);
        let (process, client) = launch(&mut command);
        Self {
            process,
            folder,
            url,
            client,
            command,
        }
    }

    /// Stops it with SIGTERM, and asserts that it ends well.
    pub fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success());
    }

    /// Kills it if it runs, and starts it again on the same database, with `flags` added.
    pub fn restart(&mut self, flags: &[&str]) {
        self.process.kill();
        (self.process, self.client) = launch(self.command.args(flags));
    }

    /// Starts one whose restarts listen where it does.
    pub fn start_on_a_lasting_port() -> Self {
        let address = crate::lasting_address().to_string();
        Self::start(&["--listen", &address])
    }

    /// Asserts that SQLite finds no damage, or that PostgreSQL's counts agree with its rows.
    pub fn assert_sound(&self) {
        let query = match self.url {
            None => "PRAGMA integrity_check",
            Some(_) => "SELECT coalesce(min(name), 'ok') FROM networks n JOIN heads ON network = id
                WHERE (last_round - expired_rounds, last_round) != (SELECT count(*),
                    coalesce(max(id) - (n.id << 40), expired_rounds) FROM rounds WHERE network = n.id)",
        };
        assert_eq!(self.sql(query), "ok");
    }

    /// The SQLite database's path.
    pub fn database(&self) -> PathBuf {
        self.folder.path().join("chronoloc.db")
    }

    /// Runs SQL that gives one text on the database, beside the service.
    pub fn sql(&self, query: &'static str) -> String {
        if let Some(url) = &self.url {
            return postgres::query(url, query);
        }
        crate::block_on(async {
            let mut connection = SqliteConnectOptions::new()
                .filename(self.database())
                .connect()
                .await
                .unwrap();
            let text = sqlx::query_scalar(query)
                .fetch_one(&mut connection)
                .await
                .unwrap();
            connection.close().await.unwrap();
            text
        })
    }
}

fn launch(command: &mut Command) -> (Process, Client) {
    let mut process = Process::start(command);
    let line = process.wait_for_line("listening on http://");
    let address: SocketAddr = line.split([' ', '"']).next().unwrap().parse().unwrap();
    (process, Client::new(address))
}

impl Deref for Service {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}
