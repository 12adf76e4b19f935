//! `chronoloc generate`: the files that packages and the repository hold.

use std::{io::Write, path::PathBuf};

use anyhow::Context;
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;

use super::Cli;

const AFTER_HELP: &str = "\
Examples:
  chronoloc generate man man1/
  chronoloc generate completions bash > chronoloc.bash
  chronoloc generate openapi > api-spec/openapi.json";

/// Write man pages, shell completions or the OpenAPI document
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(Subcommand)]
enum What {
    /// Write a man page for each command into a folder
    Man { folder: PathBuf },
    /// Print a shell's completions
    Completions { shell: Shell },
    /// Print the OpenAPI document
    Openapi,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut text = Vec::new();
    match args.what {
        What::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
            .with_context(|| format!("cannot write in {}", folder.display()))?,
        What::Completions { shell } => {
            clap_complete::generate(shell, &mut Cli::command(), "chronoloc", &mut text)
        }
        What::Openapi => text = crate::http::openapi_json().into(),
    }
    Ok(std::io::stdout().write_all(&text)?)
}
