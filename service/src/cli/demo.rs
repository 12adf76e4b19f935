//! `chronoloc demo`.

mod boards;

use std::{
    io::{Write, stdout},
    net::{SocketAddr, TcpListener},
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::logging;
use crate::{
    live::Site,
    report,
    server::{self, Server},
    settings::{DEFAULT_LISTEN, Given, LogFormat},
};

const AFTER_HELP: &str = "\
Examples:
  chronoloc demo
  chronoloc demo --listen 127.0.0.1:9000 --seconds 10";

const NETWORK: &str = "demo";
const LINE_INTERVAL: Duration = Duration::from_secs(1);
/// From this line on, the first estimate in which every node has a position is shown in full.
const TABLE_AT_LINE: u64 = 4;

/// Run simulated boards through the real bridge into the real service, on a scratch database
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Loopback address to listen on [default: 127.0.0.1:8080, or a free port if that is taken]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Stop after this long [default: at Ctrl-C]
    #[arg(long, value_name = "N")]
    seconds: Option<u32>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let scratch = tempfile::Builder::new()
        .prefix("chronoloc-demo-")
        .tempdir()?;
    let listen = args
        .listen
        .unwrap_or_else(|| match TcpListener::bind(DEFAULT_LISTEN) {
            Ok(_) => DEFAULT_LISTEN,
            Err(_) => SocketAddr::new(DEFAULT_LISTEN.ip(), 0),
        });
    anyhow::ensure!(
        listen.ip().is_loopback(),
        "the demo has no token, so it listens on loopback only"
    );
    let mut given = Given::default();
    given.listen = Some(listen.to_string());
    given.database = Some(scratch.path().join("demo.db"));
    let settings = given.settle()?;
    logging::start(LogFormat::Text, tracing::Level::WARN);

    server::block_on(async {
        let interrupted = server::stop_on_signal()?;
        let server = Server::start(settings).await?;
        let scene = chronoloc_simulator::Scene::showcase_with_body();
        let (site, _) = server
            .hub
            .describe(NETWORK, scene.description.clone())
            .await?;
        let (address, stop) = (server.address, CancellationToken::new());
        let serving = tokio::spawn(server.run(stop.clone()));
        let seconds = args.seconds.unwrap_or(u32::MAX);
        let spool = scratch.path().join("spool");
        let result = tokio::select! {
            result = boards::run(&scene, address, NETWORK, &spool) => result,
            result = narrate(&site, address) => result,
            () = interrupted.cancelled() => Ok(()),
            () = tokio::time::sleep(Duration::from_secs(seconds.into())) => Ok(()),
        };
        stop.cancel();
        serving.await?;
        result
    })
}

/// Prints a line of the latest estimate each second, and once the whole of it.
async fn narrate(site: &Site, address: SocketAddr) -> anyhow::Result<()> {
    let addresses = format!(
        "  map      http://{address}/\n  \
           API      http://{address}/docs\n  \
           latest   curl http://{address}/v1/networks/{NETWORK}/estimates/latest\n  \
           stream   ws://{address}/v1/networks/{NETWORK}/stream\n"
    );
    writeln!(
        stdout(),
        "Simulated boards → pseudo-terminal → bridge → service. Ctrl-C stops.\n\n{addresses}"
    )?;
    let mut latest = site.watch_latest();
    let mut has_shown_table = false;
    for line in 1.. {
        latest.changed().await?;
        if let Some(published) = site.latest() {
            let (estimate, network) = (&published.estimate, site.stored().description);
            let mut out = stdout().lock();
            report::brief_line(&mut out, estimate, &network)?;
            let is_settled = estimate.nodes.iter().all(|node| node.position.is_some());
            if line >= TABLE_AT_LINE && is_settled && !has_shown_table {
                has_shown_table = true;
                writeln!(out)?;
                report::table(&mut out, estimate, &network, false)?;
                writeln!(out, "\n{addresses}")?;
            }
        }
        tokio::time::sleep(LINE_INTERVAL).await;
    }
    Ok(())
}
