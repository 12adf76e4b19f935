//! `chronoloc move`.

use std::{io::Write, path::PathBuf};

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::WrongSettings;
use crate::{
    server,
    store::{self, Location},
};

const AFTER_HELP: &str = "\
Stop the service first; bridges keep their rounds meanwhile. If the move is cut short, the same
command goes on from there. The file stays, and its tables are brought up to this release.

Examples:
  chronoloc move chronoloc.db postgres://chronoloc@db.example.org/chronoloc
  PGPASSWORD=… chronoloc move /var/lib/chronoloc/chronoloc.db postgres://chronoloc@localhost/chronoloc";

/// Copy a SQLite database into an empty PostgreSQL one, and check the copy
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The SQLite database
    file: PathBuf,
    /// postgres://[USER[:PASSWORD]@]HOST[:PORT]/NAME
    url: PathBuf,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let target = target(&args).context(WrongSettings)?;
    let style = ProgressStyle::with_template("{spinner} {human_pos} rows copied, now {msg}")?;
    let bar = ProgressBar::new_spinner().with_style(style);
    let progress = |table: &str, rows| {
        bar.set_message(table.to_owned());
        bar.inc(rows as u64);
    };
    let moved = server::block_on(store::move_database(&args.file, &target, progress));
    bar.finish_and_clear();
    let counts = moved.with_context(|| format!("cannot move {}", args.file.display()))?;
    let mut out = std::io::stdout().lock();
    for (table, rows) in counts {
        writeln!(out, "{rows:>12} {table}")?;
    }
    Ok(writeln!(
        out,
        "Every row is in {target}, and equals the original."
    )?)
}

fn target(args: &Args) -> anyhow::Result<Location> {
    ensure!(
        !Location::is_url(&args.file) && Location::is_url(&args.url),
        "give the SQLite file, and then the postgres:// URL"
    );
    Location::new(args.url.clone())
}
