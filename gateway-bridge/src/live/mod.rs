//! The running bridge: ports in, through the spool, to the service.

mod client;
mod intake;
mod link;
mod names;
mod pace;
mod port;
mod segment;
mod speed;
mod spool;
mod starter;
mod upload;

use std::{
    io,
    path::PathBuf,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use chronoloc_api::BridgeHealth;
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use crate::Decoding;
use client::Client;
use intake::Intake;
pub(crate) use names::stable_name;
pub(crate) use speed::LINKTRACK_BAUD;
use spool::Spool;

/// A recording numbers its ports in one byte.
const MAX_PORTS: usize = 256;
/// The most responders in one session of Qorvo's firmware.
const MAX_PEERS: usize = 8;
/// How long a bridge that is stopping keeps trying to deliver. The rest stays in the spool.
const DRAIN_TIME: Duration = Duration::from_secs(2);

/// What a bridge reads, and where it sends it. There is no `Debug`, to keep the token out of logs.
#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The serial ports. They need not exist yet.
    pub ports: Vec<PathBuf>,
    /// Their speed. USB boards with no serial chip ignore it.
    pub baud: u32,
    /// Whether a port that gives only garbage is tried at 921,600 and 115,200 baud in turn.
    pub finds_baud: bool,
    /// The addresses that a silent DWM3001CDK is told to range to, if its format is stated.
    pub peers: Vec<u16>,
    /// How their bytes become rounds.
    pub decoding: Decoding,
    /// The service's `http` or `https` address.
    pub service: String,
    /// The network that the rounds belong to.
    pub network: String,
    /// The name under which the service shows this bridge.
    pub id: String,
    /// The service's token for writing.
    pub token: Option<String>,
    /// A PEM file of certificates to trust, beside the system's.
    pub ca_certificate: Option<PathBuf>,
    /// The folder that holds rounds until the service has them.
    pub spool: PathBuf,
    /// The most that it may hold. Beyond that, new rounds are given up and counted.
    pub spool_bytes: u64,
    /// A file to which the raw bytes are added, with their arrival times.
    pub record: Option<PathBuf>,
}

impl Settings {
    /// The defaults: the network `default`, at a service on this machine.
    pub fn new(ports: Vec<PathBuf>, spool: PathBuf) -> Self {
        let host = rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned();
        let port = ports
            .first()
            .and_then(|port| port.file_name())
            .unwrap_or_default()
            .to_string_lossy();
        Self {
            id: format!("{host}:{port}")
                .chars()
                .filter(|c| !c.is_control())
                .take(64)
                .collect(),
            ports,
            baud: speed::USUAL_BAUD,
            finds_baud: false,
            peers: vec![1, 2, 3, 4],
            decoding: Decoding::default(),
            service: "http://127.0.0.1:8080".into(),
            network: "default".into(),
            token: None,
            ca_certificate: None,
            spool,
            spool_bytes: 1 << 30,
            record: None,
        }
    }

    fn check(&self) -> Result<(), String> {
        if !(1..=MAX_PORTS).contains(&self.ports.len()) {
            return Err(format!(
                "give 1 to {MAX_PORTS} ports with --port; `chronoloc-bridge ports` lists them"
            ));
        }
        for (flag, name) in [("--network", &self.network), ("--id", &self.id)] {
            if !(1..=64).contains(&name.chars().count())
                || name.contains(char::is_control)
                || name == "."
                || name == ".."
            {
                return Err(format!("{flag} takes 1 to 64 printable characters"));
            }
        }
        if self.decoding.board_ids.len() > self.ports.len() || has_repeats(&self.decoding.board_ids)
        {
            return Err("--board-id takes one id for each port, and no id twice".into());
        }
        if !(1..=MAX_PEERS).contains(&self.peers.len())
            || self.peers.contains(&0)
            || has_repeats(&self.peers)
        {
            return Err(format!(
                "--peers takes 1 to {MAX_PEERS} different addresses, from 1 up: the board itself is 0"
            ));
        }
        Ok(())
    }
}

fn has_repeats<T: PartialEq>(items: &[T]) -> bool {
    (1..items.len()).any(|index| items[..index].contains(&items[index]))
}

/// Why a bridge could not start. Once started, it outlasts any trouble.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is wrong.
    #[error("{0}")]
    Setting(String),
    /// The spool, the recording or the certificates cannot be opened.
    #[error("cannot use {}: {}", .0.display(), .1)]
    File(PathBuf, io::Error),
}

/// What the intake and the upload share.
struct Shared {
    spool: Mutex<Spool>,
    /// Wakes the upload.
    spooled: Notify,
    upload_problem: watch::Sender<Option<String>>,
    health: watch::Sender<BridgeHealth>,
}

impl Shared {
    fn spool(&self) -> MutexGuard<'_, Spool> {
        self.spool.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs a bridge until `stop` completes, and tells `on_health` how it is doing once a second.
///
/// # Errors
/// Only at the start. Missing ports and an unreachable service are waited for.
pub async fn run(
    settings: Settings,
    stop: impl Future<Output = ()>,
    on_health: impl FnMut(&BridgeHealth),
) -> Result<(), StartError> {
    settings.check().map_err(StartError::Setting)?;
    let client = Client::new(&settings)?;
    let spool = Spool::open(&settings.spool, &settings.network, settings.spool_bytes)
        .map_err(|error| StartError::File(settings.spool.clone(), error))?;
    let shared = Shared {
        spool: Mutex::new(spool),
        spooled: Notify::new(),
        upload_problem: watch::Sender::new(None),
        health: Default::default(),
    };
    let intake = Intake::start(&settings, &shared)?;
    let read_and_drain = async {
        intake.run(stop, on_health).await;
        let drained = async {
            while shared.spool().backlog().0 > 0 && shared.upload_problem.borrow().is_none() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let _ = timeout(DRAIN_TIME, drained).await;
    };
    tokio::select! {
        () = read_and_drain => {}
        () = upload::deliver(&client, &shared) => {}
        () = upload::report_health(&client, &settings, &shared) => {}
        () = upload::sync_backlog(&shared) => {}
    }
    shared.spool().close();
    Ok(())
}

/// Logs a problem when it appears or changes, and says whether it has just gone.
fn note_problem(known: &mut Option<String>, now: Option<String>) -> bool {
    if let Some(problem) = now.as_ref().filter(|_| *known != now) {
        tracing::warn!("{problem}");
    }
    std::mem::replace(known, now).is_some() && known.is_none()
}
