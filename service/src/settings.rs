//! The service's settings: from flags, then the environment, then a TOML file.

use std::{
    net::{Ipv4Addr, SocketAddr, ToSocketAddrs},
    num::NonZeroU32,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use bytesize::ByteSize;
use clap::{Args, ValueEnum, builder::BoolishValueParser};
use serde::Deserialize;

use crate::{
    http::Access,
    limits::Limits,
    mqtt::Broker,
    store::{Location, Retention},
};

pub const DEFAULT_DATABASE: &str = "chronoloc.db";
pub const DEFAULT_LISTEN: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 8080);

/// The settings as given in one place. A flag's name is its key in the file, with `_` for `-`.
#[derive(Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Given {
    /// Address to listen on; port 0 picks a free one [default: 127.0.0.1:8080]
    #[arg(long, env = "CHRONOLOC_LISTEN", value_name = "ADDRESS")]
    pub listen: Option<String>,
    /// SQLite file, created if missing; or postgres://USER@HOST/NAME [default: chronoloc.db]
    #[arg(long, env = "CHRONOLOC_DATABASE", value_name = "FILE|URL")]
    #[arg(hide_env_values = true)]
    pub database: Option<PathBuf>,
    /// Where other replicas reach this one [default: where it listens]
    #[arg(long, env = "CHRONOLOC_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// How to write the log [default: text]
    #[arg(long, env = "CHRONOLOC_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// error, warn, info, debug (which logs each request) or trace [default: info]
    #[arg(long, env = "CHRONOLOC_LOG_LEVEL", value_name = "LEVEL")]
    log_level: Option<String>,

    /// Token that may read and write
    #[arg(long, env = "CHRONOLOC_TOKEN")]
    #[arg(hide_env_values = true, help_heading = "Access")]
    #[arg(allow_hyphen_values = true)]
    token: Option<String>,
    /// File that holds that token
    #[arg(long, env = "CHRONOLOC_TOKEN_FILE")]
    #[arg(value_name = "FILE", help_heading = "Access")]
    token_file: Option<PathBuf>,
    /// Token that may only read
    #[arg(long, env = "CHRONOLOC_READ_TOKEN")]
    #[arg(hide_env_values = true, help_heading = "Access")]
    #[arg(value_name = "TOKEN", allow_hyphen_values = true)]
    read_token: Option<String>,
    /// File that holds that token
    #[arg(long, env = "CHRONOLOC_READ_TOKEN_FILE")]
    #[arg(value_name = "FILE", help_heading = "Access")]
    read_token_file: Option<PathBuf>,
    /// Listen beyond loopback with no token, open to all who can reach it
    #[arg(long, env = "CHRONOLOC_ALLOW_ANONYMOUS")]
    #[arg(help_heading = "Access", value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    allow_anonymous: Option<bool>,
    /// Host name to answer to when there is no token; may be repeated
    #[arg(long, env = "CHRONOLOC_ALLOW_HOST")]
    #[arg(value_name = "NAME", help_heading = "Access", value_delimiter = ',')]
    allow_host: Option<Vec<String>>,
    /// Web origin whose pages may use the API (CORS); may be repeated
    #[arg(long, env = "CHRONOLOC_ALLOW_ORIGIN")]
    #[arg(value_name = "ORIGIN", help_heading = "Access", value_delimiter = ',')]
    allow_origin: Option<Vec<String>>,

    /// Publish estimates to the broker at mqtt://HOST:PORT
    #[arg(long, env = "CHRONOLOC_MQTT")]
    #[arg(hide_env_values = true, help_heading = "MQTT", value_name = "URL")]
    mqtt: Option<String>,
    /// User name at the broker
    #[arg(long, env = "CHRONOLOC_MQTT_USER")]
    #[arg(value_name = "NAME", help_heading = "MQTT")]
    mqtt_user: Option<String>,
    /// Password at the broker
    #[arg(long, env = "CHRONOLOC_MQTT_PASSWORD")]
    #[arg(hide_env_values = true, help_heading = "MQTT")]
    #[arg(value_name = "PASSWORD", allow_hyphen_values = true)]
    mqtt_password: Option<String>,

    /// Delete what was stored longer ago than this, such as 30d [default: keep all]
    #[arg(long, env = "CHRONOLOC_RETAIN_AGE")]
    #[arg(value_name = "TIME", help_heading = "History")]
    retain_age: Option<String>,
    /// Delete the oldest history above this size, such as 10GB [default: keep all]
    #[arg(long, env = "CHRONOLOC_RETAIN_SIZE")]
    #[arg(value_name = "SIZE", help_heading = "History")]
    retain_size: Option<ByteSize>,
    /// Least time between a network's stored live estimates [default: 1s]
    #[arg(long, env = "CHRONOLOC_ESTIMATE_INTERVAL")]
    #[arg(value_name = "TIME", help_heading = "History")]
    estimate_interval: Option<String>,

    /// Size of an upload [default: 32MiB]
    #[arg(long, env = "CHRONOLOC_MAX_BODY")]
    #[arg(value_name = "SIZE", help_heading = "Limits")]
    max_body: Option<ByteSize>,
    /// Networks [default: 1000]
    #[arg(long, env = "CHRONOLOC_MAX_NETWORKS")]
    #[arg(value_name = "N", help_heading = "Limits")]
    max_networks: Option<NonZeroU32>,
    /// Open HTTP connections [default: 1024]
    #[arg(long, env = "CHRONOLOC_MAX_CONNECTIONS")]
    #[arg(value_name = "N", help_heading = "Limits")]
    max_connections: Option<NonZeroU32>,
    /// Open WebSockets [default: 4096]
    #[arg(long, env = "CHRONOLOC_MAX_SUBSCRIBERS")]
    #[arg(value_name = "N", help_heading = "Limits")]
    max_subscribers: Option<NonZeroU32>,
    /// Batch jobs at once [default: 2]
    #[arg(long, env = "CHRONOLOC_MAX_JOBS")]
    #[arg(value_name = "N", help_heading = "Limits")]
    max_jobs: Option<NonZeroU32>,
    /// Receptions in one batch estimate [default: 10000000]
    #[arg(long, env = "CHRONOLOC_MAX_BATCH_RECEPTIONS")]
    #[arg(value_name = "N", help_heading = "Limits")]
    max_batch_receptions: Option<NonZeroU32>,
    /// Requests a second from one address [default: 20000]
    #[arg(long, env = "CHRONOLOC_MAX_REQUEST_RATE")]
    #[arg(value_name = "N", help_heading = "Limits")]
    max_request_rate: Option<NonZeroU32>,
    /// How long a subscriber may stop reading before it is dropped [default: 10s]
    #[arg(long, env = "CHRONOLOC_MAX_STALL")]
    #[arg(value_name = "TIME", help_heading = "Limits")]
    max_stall: Option<String>,
}

/// How log lines are written.
#[derive(Clone, Copy, Default, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// The settings in force. There is no `Debug`, so that no secret can be logged by accident.
pub struct Settings {
    pub listen: SocketAddr,
    pub database: Location,
    pub advertise: Option<String>,
    pub log_format: LogFormat,
    pub log_level: tracing::Level,
    pub access: Access,
    pub broker: Option<Broker>,
    pub retention: Retention,
    pub estimate_interval: Duration,
    pub limits: Limits,
}

impl Given {
    /// Reads a settings file. Its relative paths start from its own folder.
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes =
            std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut given: Self =
            chronoloc_api::read_settings(&bytes).with_context(|| path.display().to_string())?;
        let folder = path.parent().unwrap_or(Path::new(""));
        let paths = [
            &mut given.database,
            &mut given.token_file,
            &mut given.read_token_file,
        ];
        for path in paths
            .into_iter()
            .flatten()
            .filter(|path| !Location::is_url(path))
        {
            *path = folder.join(&path);
        }
        Ok(given)
    }

    /// Fills what is missing here from `lower`.
    pub fn or(mut self, lower: Self) -> Self {
        macro_rules! fill {
            ($($field:ident)*) => { $(self.$field = self.$field.or(lower.$field);)* };
        }
        // A token and its file are one setting.
        if self.token.is_none() && self.token_file.is_none() {
            fill!(token token_file);
        }
        if self.read_token.is_none() && self.read_token_file.is_none() {
            fill!(read_token read_token_file);
        }
        fill!(listen database log_format log_level allow_anonymous allow_host allow_origin);
        fill!(advertise mqtt mqtt_user mqtt_password retain_age retain_size estimate_interval);
        fill!(max_body max_networks max_connections max_subscribers max_jobs);
        fill!(max_batch_receptions max_request_rate max_stall);
        self
    }

    /// Forgets a token that came from the environment where its twin came as a flag.
    pub fn prefer_flags(&mut self, is_flag: impl Fn(&str) -> bool) {
        for (name, token, file) in [
            ("token", &mut self.token, &mut self.token_file),
            (
                "read_token",
                &mut self.read_token,
                &mut self.read_token_file,
            ),
        ] {
            match (is_flag(name), is_flag(&format!("{name}_file"))) {
                (true, false) => *file = None,
                (false, true) => *token = None,
                _ => {}
            }
        }
    }

    /// Checks the settings, and fills in the defaults.
    pub fn settle(self) -> anyhow::Result<Settings> {
        let limits = self.limits()?;
        let listen = self.listen.as_deref().map_or(Ok(DEFAULT_LISTEN), address)?;
        let token = secret("--token", self.token, self.token_file)?;
        let read_token = secret("--read-token", self.read_token, self.read_token_file)?;
        ensure!(
            token.is_some()
                || listen.ip().to_canonical().is_loopback()
                || self.allow_anonymous == Some(true),
            "{listen} can be reached from other machines, so it needs a token: give --token or \
             --token-file, or --allow-anonymous to let anyone read and write"
        );
        let level = self.log_level.as_deref().unwrap_or("info").parse().ok();
        let broker = self
            .mqtt
            .map(|url| Broker::new(&url, self.mqtt_user, self.mqtt_password));
        let retain_bytes = self.retain_size.map(|size| size.as_u64());
        ensure!(
            retain_bytes.is_none_or(|bytes| bytes >= 1_000_000),
            "--retain-size is at least 1MB; leave it out to keep everything"
        );
        let age = duration("--retain-age", self.retain_age.as_deref())?;
        ensure!(
            age.is_none_or(|age| age.as_secs() > 0),
            "--retain-age is at least 1s; leave it out to keep everything"
        );
        let interval = duration("--estimate-interval", self.estimate_interval.as_deref())?;
        let (hosts, origins) = (self.allow_host, self.allow_origin);
        Ok(Settings {
            listen,
            database: Location::new(self.database.unwrap_or_else(|| DEFAULT_DATABASE.into()))?,
            advertise: self.advertise.map(host_and_port).transpose()?,
            log_format: self.log_format.unwrap_or_default(),
            log_level: level.context("--log-level is error, warn, info, debug or trace")?,
            access: Access::new(
                token,
                read_token,
                hosts.unwrap_or_default(),
                origins.unwrap_or_default(),
            )?,
            broker: broker.transpose()?,
            retention: Retention {
                age,
                bytes: retain_bytes,
            },
            estimate_interval: interval.unwrap_or(Duration::from_secs(1)),
            limits,
        })
    }

    fn limits(&self) -> anyhow::Result<Limits> {
        let usual = Limits::default();
        let count = |given: Option<NonZeroU32>, usual| given.map_or(usual, |n| n.get() as usize);
        let body_bytes = self
            .max_body
            .map_or(usual.body_bytes as u64, |size| size.as_u64());
        ensure!(
            (1000..=1 << 30).contains(&body_bytes),
            "--max-body is 1kB to 1GiB"
        );
        Ok(Limits {
            body_bytes: body_bytes as usize,
            networks: count(self.max_networks, usual.networks),
            connections: count(self.max_connections, usual.connections),
            subscribers: count(self.max_subscribers, usual.subscribers),
            jobs: count(self.max_jobs, usual.jobs),
            batch_receptions: count(self.max_batch_receptions, usual.batch_receptions),
            request_rate: count(self.max_request_rate, usual.request_rate),
            send_time: duration("--max-stall", self.max_stall.as_deref())?
                .unwrap_or(usual.send_time),
        })
    }
}

fn address(text: &str) -> anyhow::Result<SocketAddr> {
    let found = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    found.with_context(|| format!("--listen takes an address such as 127.0.0.1:8080, not {text:?}"))
}

fn host_and_port(text: String) -> anyhow::Result<String> {
    let parsed = text.parse::<axum::http::uri::Authority>();
    ensure!(
        parsed.is_ok_and(|address| address.port().is_some()) && !text.contains('@'),
        "--advertise takes a host and a port such as 10.0.0.7:8080, not {text:?}"
    );
    Ok(text)
}

fn duration(flag: &str, text: Option<&str>) -> anyhow::Result<Option<Duration>> {
    let parsed = text.map(humantime::parse_duration).transpose();
    parsed.with_context(|| format!("{flag} takes a time such as 500ms, 12h or 30d"))
}

fn secret(
    flag: &str,
    token: Option<String>,
    file: Option<PathBuf>,
) -> anyhow::Result<Option<String>> {
    let token = match (token, file) {
        (Some(token), None) => token,
        (None, Some(file)) => std::fs::read_to_string(&file)
            .with_context(|| format!("cannot read {flag}-file {}", file.display()))?
            .trim_start_matches('\u{feff}')
            .trim()
            .to_owned(),
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err(anyhow!("give {flag} or {flag}-file, not both")),
    };
    // An empty one is most likely an unset shell variable, and must not mean "no token".
    ensure!(
        !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()),
        "{flag} must be one or more printable ASCII characters, with no spaces"
    );
    Ok(Some(token))
}
