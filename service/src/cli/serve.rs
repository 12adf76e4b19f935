//! `chronoloc serve`.

use std::path::PathBuf;

use anyhow::Context;
use clap::{ArgMatches, parser::ValueSource};

use super::{WrongSettings, logging};
use crate::{
    server::{self, Server},
    settings::{Given, Settings},
};

const AFTER_HELP: &str = "\
Settings come from flags, then the environment, then the --config file, whose keys are the flags'
names with _ for -.

Examples:
  chronoloc serve
  chronoloc serve --listen 0.0.0.0:8080 --token-file token.txt --retain-age 30d
  chronoloc serve --mqtt mqtt://localhost:1883 --log-format json
  chronoloc serve --database postgres://chronoloc@db.example.org/chronoloc
  chronoloc serve --config /etc/chronoloc/chronoloc.toml";

/// Run the service: store rounds, estimate live, and serve the page and the API
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// TOML file of settings
    #[arg(long, env = "CHRONOLOC_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    given: Given,
}

pub fn run(args: Args, matches: &ArgMatches) -> anyhow::Result<()> {
    let settings = settings(args, matches).context(WrongSettings)?;
    logging::start(settings.log_format, settings.log_level);
    server::block_on(async {
        let stop = server::stop_on_signal()?;
        let database = settings.database.to_string();
        let is_open = !settings.access.needs_token() && !settings.listen.ip().is_loopback();
        let server = Server::start(settings).await?;
        tracing::info!(database, "listening on http://{}", server.address);
        if let Some(me) = server.hub.replica() {
            tracing::info!(replica = me.id, address = me.address, "joined the replicas");
        }
        if is_open {
            tracing::warn!(
                "there is no token: anyone who can reach this address can read and write"
            );
        }
        server.run(stop).await;
        tracing::info!("stopped");
        Ok(())
    })
}

fn settings(mut args: Args, matches: &ArgMatches) -> anyhow::Result<Settings> {
    let source = |name: &str| matches.subcommand()?.1.value_source(name);
    args.given
        .prefer_flags(|name| source(name) == Some(ValueSource::CommandLine));
    let file = args.config.as_deref().map(Given::read).transpose()?;
    args.given.or(file.unwrap_or_default()).settle()
}
