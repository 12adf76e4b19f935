//! `chronoloc-bridge decode`.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Write},
    path::PathBuf,
};

use anyhow::Context;
use chronoloc_api::{NodeId, RoundFormat, write_rounds};
use jiff::Timestamp;

use crate::{Decoding, Format};

const AFTER_HELP: &str = "\
Examples:
  chronoloc-bridge decode capture.bin > rounds.jsonl
  chronoloc-bridge decode --format bitcraze sniffer.yaml | chronoloc solve -
  chronoloc-bridge decode --board-id cart --rate-hz 1 putty.log > rounds.jsonl";

/// Print a capture's rounds as JSON Lines
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A board's saved output, or a file of `run --record`; - reads standard input
    file: PathBuf,
    /// What the boards print [default: recognised]
    #[arg(long, value_name = "NAME")]
    format: Option<Format>,
    /// How long a round waits for its receptions [default: by format, mostly 100]
    #[arg(long, value_name = "N")]
    wait_ms: Option<u32>,
    /// Node id of a Bitcraze sniffer [default: sniffer]
    #[arg(long, value_name = "ID")]
    sniffer_id: Option<NodeId>,
    /// Node id of a board whose records do not hold its own; one for each port [default: tag]
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    board_id: Vec<NodeId>,
    /// Reports a second, for a log of ranges with no times [default: the board's usual rate]
    #[arg(long, value_name = "HZ", value_parser = rate)]
    rate_hz: Option<f64>,
    /// When a log of ranges with no dates began, as 2026-03-01T12:00:00Z [default: 1970-01-01]
    #[arg(long, value_name = "TIME", value_parser = start)]
    start: Option<Timestamp>,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let hz = text.parse().ok().filter(|hz| (0.001..=1000.0).contains(hz));
    hz.ok_or("it must be a number from 0.001 to 1000")
}

fn start(text: &str) -> Result<Timestamp, &'static str> {
    let is_in_range = |time: &Timestamp| (0..=i64::MAX.into()).contains(&time.as_nanosecond());
    let time = text.parse().ok().filter(is_in_range);
    time.ok_or("it must be a time from 1970 on with its zone, such as 2026-03-01T12:00:00Z")
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let name = args.file.display();
    let input: Box<dyn Read> = match args.file.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(&args.file).with_context(|| format!("cannot read {name}"))?),
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let decoding = Decoding {
        board_ids: args.board_id.clone(),
        rate_hz: args.rate_hz,
        start: args.start,
        ..super::decoding(args.format, args.wait_ms, args.sniffer_id.clone())
    };
    let summary = crate::decode(input, &decoding, |round| {
        write_rounds(RoundFormat::JsonLines, &[round], &mut out)
    })
    .with_context(|| name.to_string())?;
    out.flush()?;
    summary.check().with_context(|| name.to_string())?;
    let mut log = io::stderr().lock();
    for complaint in &summary.complaints {
        let _ = writeln!(log, "skipped {complaint}");
    }
    for note in summary.advice.iter().chain(&summary.notes) {
        let _ = writeln!(log, "note: {note}");
    }
    let format = summary
        .format
        .map_or(String::new(), |format| format!("{format}: "));
    let _ = writeln!(
        log,
        "{format}{} frames, {} bad, {} rounds",
        summary.frames, summary.bad_frames, summary.rounds
    );
    Ok(())
}
