//! A real PostgreSQL server on loopback, in a scratch folder.

use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};

/// That of the user `chronoloc`, who owns the databases and is no superuser.
pub const PASSWORD: &str = "s3cret-word";

/// Stops the server and removes its folder once its input closes, so also if the test is killed.
const JANITOR: &str = r#"read -r _; "$0" -s -D data -m immediate stop; rm -rf "$PWD""#;

/// A server that ends when it is dropped, or with this process.
pub struct Postgres {
    folder: PathBuf,
    port: u16,
    janitor: Child,
}

impl Postgres {
    /// The one that tests share if they leave the server itself alone.
    pub fn shared() -> &'static Self {
        static SERVER: LazyLock<Postgres> = LazyLock::new(Postgres::start);
        &SERVER
    }

    /// Starts a new one.
    pub fn start() -> Self {
        let folder = tempfile::tempdir().unwrap().keep();
        give_to_server(&folder);
        let mut janitor = unprivileged("sh".as_ref(), &folder);
        janitor
            .args(["-c", JANITOR])
            .arg(program("pg_ctl"))
            .process_group(0);
        janitor
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        let server = Self {
            janitor: janitor.spawn().unwrap(),
            port: crate::lasting_address().port(),
            folder,
        };
        server.run("initdb", "-N -D data -U postgres -E UTF8 --locale=C");
        // Unoptimised, the hashing of SCRAM would be most of what a test does.
        let rules = "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 password\n";
        server.write("pg_hba.conf", rules);
        server.configure("");
        let role = format!("CREATE ROLE chronoloc LOGIN PASSWORD '{PASSWORD}'");
        query(&server.admin_url(), &role);
        server
    }

    /// Writes a file into its data folder.
    pub fn write(&self, name: &str, text: &str) {
        let path = self.folder.join("data").join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        give_to_server(&path);
    }

    /// Starts it again with these lines of settings.
    pub fn configure(&self, lines: &str) {
        let usual =
            "listen_addresses = '127.0.0.1'\nunix_socket_directories = ''\nmax_connections = 400";
        self.write(
            "postgresql.auto.conf",
            &format!("{usual}\nport = {}\n{lines}\n", self.port),
        );
        if self.folder.join("data/postmaster.pid").exists() {
            self.run("pg_ctl", "-D data -t 120 -m fast stop");
        }
        self.resume();
    }

    /// Ends all its processes at once, with no checkpoint.
    pub fn crash(&self) {
        self.run("pg_ctl", "-D data -t 120 -m immediate stop");
    }

    /// Starts it after a crash, and waits until it has recovered.
    pub fn resume(&self) {
        self.run("pg_ctl", "-D data -t 120 -l log start");
    }

    /// Creates an empty database, and gives its URL.
    pub fn database(&self) -> String {
        let name = format!("test_{:x}", fastrand::u64(..));
        query(
            &self.admin_url(),
            &format!("CREATE DATABASE {name} OWNER chronoloc"),
        );
        format!(
            "postgres://chronoloc:{PASSWORD}@127.0.0.1:{}/{name}",
            self.port
        )
    }

    /// The id of the process that all its others descend from.
    pub fn pid(&self) -> u32 {
        let file = fs::read_to_string(self.folder.join("data/postmaster.pid")).unwrap();
        file.lines().next().unwrap().parse().unwrap()
    }

    fn admin_url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    fn run(&self, name: &str, arguments: &str) {
        let mut command = unprivileged(&program(name), &self.folder);
        let output = command
            .args(arguments.split(' '))
            .output()
            .expect("install postgresql");
        let log = || fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        assert!(output.status.success(), "{output:?}\n{}", log());
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes its input.
        let _ = self.janitor.wait();
    }
}

/// Runs statements at `url`, and gives the text that the first row begins with, if there is one.
pub fn query(url: &str, statements: &str) -> String {
    crate::block_on(async {
        let mut connection = PgConnection::connect(url).await.unwrap();
        let rows = sqlx::raw_sql(AssertSqlSafe(statements)).fetch_all(&mut connection);
        let text = rows.await.unwrap().first().map(|row| row.get_unchecked(0));
        connection.close().await.unwrap();
        text.unwrap_or_default()
    })
}

/// Debian keeps the server's programs off the `PATH`.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    let found = versions.map(|version| version.unwrap().path().join("bin").join(name));
    found
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// PostgreSQL refuses to run as root, who therefore runs it as `nobody`.
fn server_user() -> Option<u32> {
    rustix::process::geteuid().is_root().then_some(65534)
}

fn give_to_server(path: &Path) {
    chown(path, server_user(), server_user()).unwrap();
}

fn unprivileged(program: &Path, folder: &Path) -> Command {
    let mut command = Command::new(program);
    if let Some(user) = server_user() {
        command.uid(user).gid(user);
    }
    command.current_dir(folder);
    command
}
