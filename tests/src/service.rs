//! A real service on a scratch database.

use std::{net::SocketAddr, ops::Deref, path::PathBuf, process::Command};

use rustix::process::Signal;
use sqlx::{ConnectOptions, Connection, sqlite::SqliteConnectOptions};
use tempfile::TempDir;

use crate::{Client, Process, chronoloc};

/// A running `chronoloc serve`. It dereferences to a client with no token.
pub struct Service {
    /// The process.
    pub process: Process,
    /// Its working folder, which holds its database.
    pub folder: TempDir,
    client: Client,
    command: Command,
}

impl Service {
    /// Starts one with these flags.
    pub fn start(flags: &[&str]) -> Self {
        Self::start_with(tempfile::tempdir().unwrap(), |command| command.args(flags))
    }

    /// Starts one in `folder`, after `prepare` has added flags or variables.
    pub fn start_with(folder: TempDir, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let mut command = chronoloc();
        command
            .arg("serve")
            .current_dir(&folder)
            .env("CHRONOLOC_LISTEN", "127.0.0.1:0");
        prepare(&mut command);
        let (process, client) = launch(&mut command);
        Self {
            process,
            folder,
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

    /// The database's path.
    pub fn database(&self) -> PathBuf {
        self.folder.path().join("chronoloc.db")
    }

    /// Runs SQL that gives one text on the database, beside the service.
    pub fn sql(&self, query: &'static str) -> String {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        runtime.block_on(async {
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
