//! The command line: one file for each command.

mod backup;
mod check;
mod demo;
mod generate;
mod input;
mod logging;
mod move_database;
mod progress;
mod serve;
mod simulate;
mod solve;

use std::{
    io::{self, Write},
    path::Path,
    process::ExitCode,
};

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

const AFTER_HELP: &str = "\
Examples:
  chronoloc demo                    simulated boards, with a live map
  chronoloc serve                   take rounds from bridges on 127.0.0.1:8080
  chronoloc solve rounds.jsonl      positions and clocks from a recording

Exit codes:
  0  done, also when some nodes could not be located
  1  failed; the message says why
  2  wrong flags or settings";

/// Positions and synchronised clocks from raw UWB timestamps
#[derive(Parser)]
#[command(name = "chronoloc", version, after_help = AFTER_HELP, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Demo(demo::Args),
    Serve(Box<serve::Args>),
    Solve(solve::Args),
    Check(check::Args),
    Simulate(simulate::Args),
    Backup(backup::Args),
    Move(move_database::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

/// Marks an error as one in the flags or settings, for the exit code.
#[derive(Debug, thiserror::Error)]
#[error("wrong settings")]
struct WrongSettings;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = Cli::command().get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let result = match cli.command {
        Command::Demo(args) => demo::run(args),
        Command::Serve(args) => serve::run(*args, &matches),
        Command::Solve(args) => solve::run(args),
        Command::Check(args) => check::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Backup(args) => backup::run(args),
        Command::Move(args) => move_database::run(args),
        Command::Generate(args) => generate::run(args),
    };
    match result {
        Err(error) if !reader_left(&error) => {
            let _ = writeln!(io::stderr(), "error: {error:#}");
            ExitCode::from(if error.is::<WrongSettings>() { 2 } else { 1 })
        }
        _ => ExitCode::SUCCESS,
    }
}

/// As after `| head`, which is no failure.
fn reader_left(error: &anyhow::Error) -> bool {
    let cause = error.downcast_ref::<io::Error>();
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

fn save(path: &Path, contents: impl AsRef<[u8]>) -> anyhow::Result<()> {
    std::fs::write(path, contents).with_context(|| cannot_write(path))
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_flags_are_consistent_and_each_command_has_examples() {
        Cli::command().debug_assert();
        for command in Cli::command().get_subcommands() {
            let help = command.clone().render_long_help().to_string();
            assert!(help.contains("Example"), "{help}");
        }
    }
}
