//! The command line: one file for each command.

mod decode;
mod ports;
mod replay;
mod run;
mod status;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    time::Duration,
};

use chronoloc_api::NodeId;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{Decoding, Format, StartError};

const AFTER_HELP: &str = "\
Examples:
  chronoloc-bridge ports                        what is plugged in
  chronoloc-bridge run --port /dev/ttyACM0      send its rounds to a service on this machine
  chronoloc-bridge decode capture.bin           a capture's rounds, as JSON Lines

Exit codes:
  0  done, or stopped by SIGTERM or SIGINT
  1  failed; the message says why
  2  wrong flags or settings";

/// Reads UWB boards over serial and sends their rounds to a Chronoloc service
#[derive(Parser)]
#[command(name = "chronoloc-bridge", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Run(Box<run::Args>),
    Decode(decode::Args),
    Replay(replay::Args),
    Ports(ports::Args),
    /// Write man pages or shell completions
    #[command(
        hide = true,
        subcommand,
        after_help = "Example:\n  chronoloc-bridge generate completions bash"
    )]
    Generate(Generate),
}

#[derive(Subcommand)]
enum Generate {
    /// Write a man page for each command into a folder
    Man { folder: PathBuf },
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let result = match cli.command {
        Command::Run(args) => run::run(*args, &matches),
        Command::Decode(args) => decode::run(&args),
        Command::Replay(args) => replay::run(&args),
        Command::Ports(_) => ports::run(),
        Command::Generate(what) => generate(what).map_err(Into::into),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // As after `| head`, which is no failure.
    if error
        .downcast_ref()
        .is_some_and(|cause: &io::Error| cause.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {error:#}");
    let is_setting = matches!(error.downcast_ref(), Some(StartError::Setting(_)));
    ExitCode::from(if is_setting { 2 } else { 1 })
}

fn generate(what: Generate) -> io::Result<()> {
    match what {
        Generate::Man { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), folder)),
        Generate::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "chronoloc-bridge", &mut script);
            io::stdout().write_all(&script)
        }
    }
}

fn decoding(format: Option<Format>, wait_ms: Option<u32>, sniffer_id: Option<NodeId>) -> Decoding {
    Decoding {
        format,
        wait: wait_ms.map(|ms| Duration::from_millis(ms.into())),
        sniffer_id,
        ..Decoding::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_shows_an_example() {
        Cli::command().debug_assert();
        assert!(Cli::command().get_subcommands().all(|command| {
            command
                .get_after_help()
                .is_some_and(|help| help.to_string().contains("Example"))
        }));
    }
}
