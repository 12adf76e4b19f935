//! `chronoloc backup`.

use std::{io::Write, path::PathBuf};

use anyhow::Context;

use super::WrongSettings;
use crate::{
    server,
    settings::{DEFAULT_DATABASE, Given},
    store,
};

const AFTER_HELP: &str = "\
To restore, stop the service and start it with --database naming the copy. The copy belongs to the
database's owner, where the disk allows that.

Examples:
  chronoloc backup copy.db
  chronoloc backup --database /var/lib/chronoloc/chronoloc.db /mnt/usb/monday.db";

/// Copy the database, also while the service runs, and check the copy
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Where to put the copy; never overwritten
    file: PathBuf,
    /// The database to copy [default: chronoloc.db]
    #[arg(
        long,
        env = "CHRONOLOC_DATABASE",
        hide_env_values = true,
        value_name = "FILE"
    )]
    database: Option<PathBuf>,
    /// The service's TOML file of settings, for its `database`
    #[arg(long, env = "CHRONOLOC_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let file = args
        .config
        .as_deref()
        .map(Given::read)
        .transpose()
        .context(WrongSettings)?;
    let database = args.database.or(file.and_then(|file| file.database));
    let database = database.unwrap_or_else(|| DEFAULT_DATABASE.into());
    anyhow::ensure!(
        !store::Location::is_url(&database),
        "this copies SQLite files; back PostgreSQL up with pg_dump or pg_basebackup"
    );
    let rounds = server::block_on(store::backup(&database, &args.file))
        .with_context(|| format!("cannot back up {}", database.display()))?;
    Ok(writeln!(
        std::io::stdout(),
        "Copied {rounds} rounds to {}.",
        args.file.display()
    )?)
}
