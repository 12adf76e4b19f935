//! `chronoloc-bridge run`, and its settings: from flags, then the environment, then a TOML file.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::Context;
use bytesize::ByteSize;
use chronoloc_api::NodeId;
use clap::{ArgMatches, ValueEnum, parser::ValueSource};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Deserializer};
use tokio::signal::unix::{SignalKind, signal};

use super::status::Status;
use crate::{Format, Settings, StartError, live::LINKTRACK_BAUD};

const AFTER_HELP: &str = "\
Settings come from flags, then the environment, then the --config file, whose keys are the flags'
names with _ for -.

Examples:
  chronoloc-bridge run --port /dev/ttyACM0 --network lab
  chronoloc-bridge run --port /dev/ttyACM0 --format pans --board-id cart
  chronoloc-bridge run --port /dev/ttyUSB0 /dev/ttyUSB1 --format lines --record lab.rec
  chronoloc-bridge run --port /dev/ttyACM0 --service https://server --token-file token.txt";

/// Read boards, and send their rounds to the service
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// TOML file of settings
    #[arg(long, env = "CHRONOLOC_BRIDGE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    given: Given,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
enum LogFormat {
    Text,
    Json,
}

#[derive(clap::Args, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Given {
    /// Serial ports, whose events are joined into rounds
    #[arg(long, env = "CHRONOLOC_BRIDGE_PORT", value_name = "PATH", num_args = 1.., value_delimiter = ',')]
    port: Option<Vec<PathBuf>>,
    /// What the boards print. Naming pans or qorvo-cli also starts a silent board [default: recognised by listening]
    #[arg(long, env = "CHRONOLOC_BRIDGE_FORMAT", value_name = "NAME")]
    format: Option<Format>,
    /// Serial speed [default: 115200, or 921600 for a LinkTrack]
    #[arg(long, env = "CHRONOLOC_BRIDGE_BAUD", value_name = "N")]
    baud: Option<std::num::NonZeroU32>,
    /// How long a round waits for its receptions [default: by format, mostly 100]
    #[arg(long, env = "CHRONOLOC_BRIDGE_WAIT_MS", value_name = "N")]
    wait_ms: Option<u32>,
    /// Node id of a Bitcraze sniffer [default: sniffer]
    #[arg(long, env = "CHRONOLOC_BRIDGE_SNIFFER_ID", value_name = "ID")]
    sniffer_id: Option<NodeId>,
    /// Node id of a board whose records do not hold its own; one for each port [default: tag]
    #[arg(long, env = "CHRONOLOC_BRIDGE_BOARD_ID", value_name = "ID", num_args = 1.., value_delimiter = ',')]
    #[serde(deserialize_with = "one_or_more")]
    board_id: Option<Vec<NodeId>>,
    /// Addresses that a DWM3001CDK is told to range to, with --format qorvo-cli [default: 1,2,3,4]
    #[arg(long, env = "CHRONOLOC_BRIDGE_PEERS", value_name = "N", num_args = 1.., value_delimiter = ',')]
    peers: Option<Vec<u16>>,
    /// The service's address [default: http://127.0.0.1:8080]
    #[arg(
        long,
        env = "CHRONOLOC_BRIDGE_SERVICE",
        value_name = "URL",
        hide_env_values = true
    )]
    service: Option<String>,
    /// The network that the rounds belong to [default: default]
    #[arg(long, env = "CHRONOLOC_BRIDGE_NETWORK", value_name = "NAME")]
    network: Option<String>,
    /// The name under which the service shows this bridge [default: HOST:PORT]
    #[arg(long, env = "CHRONOLOC_BRIDGE_ID", value_name = "NAME")]
    id: Option<String>,
    /// The service's token for writing
    #[arg(
        long,
        env = "CHRONOLOC_TOKEN",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    token: Option<String>,
    /// File that holds that token
    #[arg(long, env = "CHRONOLOC_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM file of certificates to trust for HTTPS, beside the system's
    #[arg(long, env = "CHRONOLOC_BRIDGE_CA_CERT", value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// Folder for rounds not yet delivered [default: ~/.local/state/chronoloc/spool/NETWORK]
    #[arg(long, env = "CHRONOLOC_BRIDGE_SPOOL", value_name = "DIR")]
    spool: Option<PathBuf>,
    /// The most that it may hold [default: 1GiB]
    #[arg(long, env = "CHRONOLOC_BRIDGE_SPOOL_SIZE", value_name = "SIZE")]
    spool_size: Option<ByteSize>,
    /// Add the raw bytes and their arrival times to this file, for decode and replay
    #[arg(long, env = "CHRONOLOC_BRIDGE_RECORD", value_name = "FILE")]
    record: Option<PathBuf>,
    /// How to write the log [default: text]
    #[arg(long, env = "CHRONOLOC_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

fn one_or_more<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Vec<NodeId>>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a node id, or a list of them")]
    enum Ids {
        One(NodeId),
        More(Vec<NodeId>),
    }
    Ok(Some(match Ids::deserialize(input)? {
        Ids::One(id) => vec![id],
        Ids::More(ids) => ids,
    }))
}

pub fn run(mut args: Args, matches: &ArgMatches) -> anyhow::Result<()> {
    let is_flag = |name: &str| {
        matches
            .subcommand()
            .and_then(|(_, run)| run.value_source(name))
            == Some(ValueSource::CommandLine)
    };
    if is_flag("token_file") && !is_flag("token") {
        args.given.token = None;
    }
    let wrong = |error: anyhow::Error| StartError::Setting(format!("{error:#}"));
    let file = args
        .config
        .as_deref()
        .map(Given::read)
        .transpose()
        .map_err(wrong)?
        .unwrap_or_default();
    let as_json = args.given.log_format.or(file.log_format) == Some(LogFormat::Json);
    let settings = args.given.over(file).map_err(wrong)?;
    let mut status = Status::start(as_json);
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(async {
            let (mut term, mut interrupt) = (
                signal(SignalKind::terminate())?,
                signal(SignalKind::interrupt())?,
            );
            let stop = async {
                tokio::select! {
                    _ = term.recv() => {}
                    _ = interrupt.recv() => {}
                }
            };
            Ok(crate::run(settings, stop, |health| status.show(health)).await?)
        })
}

impl Given {
    /// The file's relative paths start from its own folder.
    fn read(path: &Path) -> anyhow::Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut file: Self =
            chronoloc_api::read_settings(&bytes).with_context(|| path.display().to_string())?;
        let paths = [
            &mut file.token_file,
            &mut file.ca_cert,
            &mut file.spool,
            &mut file.record,
        ]
        .into_iter()
        .flatten();
        for relative in paths.chain(file.port.iter_mut().flatten()) {
            *relative = path.with_file_name("").join(&relative);
        }
        Ok(file)
    }

    fn over(self, file: Self) -> anyhow::Result<Settings> {
        let mut settings =
            Settings::new(self.port.or(file.port).unwrap_or_default(), PathBuf::new());
        settings.decoding = super::decoding(
            self.format.or(file.format),
            self.wait_ms.or(file.wait_ms),
            self.sniffer_id.or(file.sniffer_id),
        );
        settings.decoding.board_ids = self.board_id.or(file.board_id).unwrap_or_default();
        settings.peers = self.peers.or(file.peers).unwrap_or(settings.peers);
        match (self.baud.or(file.baud), settings.decoding.format) {
            (Some(baud), _) => settings.baud = baud.into(),
            (None, Some(Format::Linktrack)) => settings.baud = LINKTRACK_BAUD,
            (None, format) => settings.finds_baud = format.is_none(),
        }
        settings.service = self.service.or(file.service).unwrap_or(settings.service);
        settings.network = self.network.or(file.network).unwrap_or(settings.network);
        settings.id = self.id.or(file.id).unwrap_or(settings.id);
        // A token and its file are one setting.
        settings.token = match (self.token, self.token_file, file.token, file.token_file) {
            (Some(token), ..) | (None, None, Some(token), _) => Some(token),
            (None, Some(path), ..) | (None, None, None, Some(path)) => {
                let text = fs::read_to_string(&path)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                Some(text.trim_start_matches('\u{feff}').trim().into())
            }
            (None, None, None, None) => None,
        };
        settings.ca_certificate = self.ca_cert.or(file.ca_cert);
        settings.spool = self
            .spool
            .or(file.spool)
            .unwrap_or_else(|| default_spool(&settings.network));
        settings.spool_bytes = self
            .spool_size
            .or(file.spool_size)
            .map_or(settings.spool_bytes, |size| size.as_u64());
        settings.record = self.record.or(file.record);
        Ok(settings)
    }
}

fn default_spool(network: &str) -> PathBuf {
    let stated = env::var_os("XDG_STATE_HOME")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from);
    let state = stated
        .or_else(|| Some(env::home_dir()?.join(".local/state")))
        .unwrap_or_default();
    let name: String = utf8_percent_encode(network, NON_ALPHANUMERIC)
        .flat_map(str::chars)
        .take(200)
        .collect();
    state.join("chronoloc/spool").join(name)
}
