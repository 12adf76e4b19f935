//! Reading the files that commands are given.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use chronoloc_api::{
    Network, ReadError, Round, RoundReader, holds_rounds, read_network, read_network_in,
    read_rounds,
};
use chronoloc_bridge::{Decoding, decode};

/// The file's bytes, or those of standard input for `-`.
pub fn bytes(path: &Path) -> anyhow::Result<Vec<u8>> {
    if path == Path::new("-") {
        let mut bytes = Vec::new();
        io::stdin()
            .read_to_end(&mut bytes)
            .context("cannot read standard input")?;
        return Ok(bytes);
    }
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The file's rounds. Its bytes are freed on return.
pub fn rounds(path: &Path) -> anyhow::Result<Vec<Round>> {
    let bytes = bytes(path)?;
    let rounds = read_rounds(&bytes).or_else(|error| {
        let decoded = (!holds_rounds(&bytes)).then(|| capture(&bytes));
        decoded.flatten().unwrap_or_else(|| Err(error.into()))
    });
    rounds.with_context(|| path.display().to_string())
}

/// The rounds in a board's capture, or `None` if `bytes` are in no board's format.
pub fn capture(bytes: &[u8]) -> Option<anyhow::Result<Vec<Round>>> {
    let mut rounds = Vec::new();
    let keep = |round| {
        rounds.push(round);
        Ok(())
    };
    let summary = decode(bytes, &Decoding::default(), keep).ok()?;
    let format = summary.format?;
    if let Err(error) = summary.check() {
        return Some(Err(error.into()));
    }
    let (good, bad) = (summary.frames, summary.bad_frames);
    note([format!(
        "read as a capture in the {format} format: {good} frames, and {bad} skipped"
    )]);
    note(summary.advice.into_iter().chain(summary.notes));
    Some(Ok(rounds))
}

/// Tells the user what was assumed, on standard error.
pub fn note(notes: impl IntoIterator<Item = String>) {
    for note in notes {
        let _ = writeln!(io::stderr(), "note: {}", crate::report::printable(&note));
    }
}

/// The flags that describe the site.
#[derive(clap::Args)]
pub struct Description {
    /// What is known of the site: anchors, heights, tape distances, moving nodes
    #[arg(long, value_name = "FILE.toml")]
    pub network: Option<PathBuf>,
    /// 2 or 3, in place of the network file's. With 2, heights are left out [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(2..=3))]
    pub dimensions: Option<u8>,
}

impl Description {
    /// Call it once rounds have come, since the command that pipes them in may write this file first.
    pub fn read(&self) -> anyhow::Result<Network> {
        let path = self.network.as_deref();
        let bytes = path.map_or(Ok(Vec::new()), bytes)?;
        let name = || path.unwrap_or(Path::new("")).display().to_string();
        if path.is_some() && bytes.trim_ascii().is_empty() {
            note([format!("{} is empty, so nothing is stated", name())]);
        }
        let Some(dimensions) = self.dimensions else {
            return read_network(&bytes).with_context(name);
        };
        let (network, change) = read_network_in(&bytes, dimensions.into()).with_context(name)?;
        note(change);
        Ok(network)
    }
}

/// A file's rounds, which are read as they are taken.
pub struct RoundsInTurn {
    pub rounds: Box<dyn Iterator<Item = Result<Round, ReadError>>>,
    /// Unknown for a pipe.
    pub count: Option<usize>,
}

/// Opens the file, or standard input for `-`.
pub fn rounds_in_turn(path: &Path) -> anyhow::Result<RoundsInTurn> {
    let open = || File::open(path).with_context(|| format!("cannot read {}", path.display()));
    let (rounds, count): (Box<dyn Iterator<Item = _>>, _) = if path == Path::new("-") {
        (Box::new(RoundReader::new(io::stdin().lock())), None)
    } else if !path.is_file() {
        (Box::new(RoundReader::new(open()?)), None)
    } else if let Ok(count) = count_rounds(open()?) {
        (Box::new(RoundReader::new(open()?)), Some(count))
    } else {
        // It is a capture, or out of order, or damaged and should fail before anything is printed.
        let rounds = rounds(path)?;
        let count = rounds.len();
        (Box::new(rounds.into_iter().map(Ok)), Some(count))
    };
    Ok(RoundsInTurn { rounds, count })
}

fn count_rounds(file: File) -> Result<usize, ReadError> {
    RoundReader::new(file).try_fold(0, |count, round| round.map(|_| count + 1))
}
