//! What `--database` names.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail};
use sqlx::{ConnectOptions, postgres::PgConnectOptions};

/// What a URL's query may hold. sqlx would skip any other key, and a mistyped `sslmode` would then
/// turn off the check of the server.
const PARAMETERS: [&str; 12] = [
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];

/// Where a database is. It is shown without its password, and there is no `Debug`.
#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
}

impl Location {
    /// Whether `given` is meant as a URL, or as PostgreSQL's `key=value` form, and not as a file.
    pub fn is_url(given: &Path) -> bool {
        let text = given.to_string_lossy().to_lowercase();
        text.contains("://")
            || text.contains("password=")
            || ["postgres:", "postgresql:"]
                .iter()
                .any(|start| text.starts_with(start))
    }

    /// No error repeats any of a URL, which may hold a secret in any part if it is mistyped.
    pub fn new(given: PathBuf) -> anyhow::Result<Self> {
        if !Self::is_url(&given) {
            return Ok(Self::Sqlite(given));
        }
        let shape = "the database is a file, or postgres://[USER[:PASSWORD]@]HOST[:PORT]/NAME with \
            any of @ : / ? # % in the password percent-encoded";
        let url = given.to_string_lossy();
        let Some(("postgres" | "postgresql", rest)) = url.split_once("://") else {
            bail!(shape);
        };
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (_, name) = address.split_once('/').unwrap_or_default();
        if name.contains('@') || rest.contains('#') {
            bail!(shape);
        }
        let mut keys = query.split('&').filter_map(|pair| pair.split('=').next());
        if keys.any(|key| !key.is_empty() && !PARAMETERS.contains(&key)) {
            bail!("{shape}. After a ? it takes only {}", PARAMETERS.join(", "));
        }
        let mut options: PgConnectOptions = url.parse().map_err(|_| {
            anyhow!("{shape}. sslmode is disable, prefer, require, verify-ca or verify-full")
        })?;
        if options.get_application_name().is_none() {
            options = options.application_name("chronoloc");
        }
        Ok(Self::Postgres(options.disable_statement_logging().into()))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(options) => {
                let (user, port) = (options.get_username(), options.get_port());
                let socket = options.get_socket().map(|path| path.to_string_lossy());
                let host = socket.as_deref().unwrap_or(options.get_host());
                let name = options.get_database().unwrap_or(user);
                write!(f, "postgres://{user}@{host}:{port}/{name}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_never_shown() {
        for url in [
            "postgres://me:secret@db:5432/lab",
            "postgresql://me@db:5432/lab?password=secret&sslmode=verify-full",
        ] {
            let shown = Location::new(url.into()).ok().unwrap().to_string();
            assert_eq!(shown, "postgres://me@db:5432/lab");
        }
        for url in [
            "mysql://me:secret@db/lab",
            "postgres:/me:secret@db/lab",
            "postgres://me:12/secret@db/lab",
            "postgres://me:12?secret@db/lab",
            "postgres://me:12#secret@db/lab",
            "postgres://me:secret@db:port/lab",
            "postgres://db/lab?pasword=secret",
            "postgres://db/lab?sslmode=secret",
            "host=db password=secret",
        ] {
            let error = Location::new(url.into()).err().unwrap().to_string();
            assert!(
                error.contains("postgres://") && !error.contains("secret"),
                "{url}"
            );
        }
    }
}
