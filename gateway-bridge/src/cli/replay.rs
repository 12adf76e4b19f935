//! `chronoloc-bridge replay`.

use std::{
    fs::File,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;

use crate::{VirtualBoard, replay};

const AFTER_HELP: &str = "\
It prints the port, waits for a bridge to read it, and ends with the capture.

Example:
  chronoloc-bridge replay capture.bin --link board &
  chronoloc-bridge run --port board";

/// Play a capture on a pseudo-terminal, as if the board were plugged in
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A board's saved output, or a file of `run --record`
    file: PathBuf,
    /// Give the port this name. Further ports of a recording add -2, -3 and so on
    #[arg(long, value_name = "PATH")]
    link: Option<PathBuf>,
    /// How many times faster than the boards
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = speed)]
    speed: f64,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|&speed| speed >= 0.001)
        .ok_or("it must be a number from 0.001")
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", args.file.display());
    let ports = File::open(&args.file)
        .and_then(replay::count_ports)
        .with_context(unreadable)?;
    let mut boards = Vec::new();
    for number in 1..=ports {
        let board = match args.link.clone().map(PathBuf::into_os_string) {
            Some(mut link) => {
                if number > 1 {
                    link.push(format!("-{number}"));
                }
                VirtualBoard::open_at(&link)
                    .with_context(|| format!("cannot make the link {}", link.display()))?
            }
            None => VirtualBoard::open().context("cannot open a pseudo-terminal")?,
        };
        writeln!(io::stdout(), "{}", board.path().display())?;
        boards.push(board);
    }
    let flags: String = boards
        .iter()
        .map(|board| format!(" --port {}", board.path().display()))
        .collect();
    let _ = writeln!(io::stderr(), "waiting for: chronoloc-bridge run{flags}");
    replay::play(
        File::open(&args.file).with_context(unreadable)?,
        &boards,
        args.speed,
    )?;
    let _ = writeln!(io::stderr(), "played to the end");
    Ok(())
}
