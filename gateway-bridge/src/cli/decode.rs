//! `chronoloc-bridge decode`.

use std::{
    fs::File,
    io::{self, BufWriter, Read, Write},
    path::PathBuf,
};

use anyhow::{Context, bail};
use chronoloc_api::{NodeId, RoundFormat, write_rounds};

use crate::Format;

const AFTER_HELP: &str = "\
Examples:
  chronoloc-bridge decode capture.bin > rounds.jsonl
  chronoloc-bridge decode --format bitcraze sniffer.yaml | chronoloc solve -";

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
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let name = args.file.display();
    let input: Box<dyn Read> = match args.file.to_str() {
        Some("-") => Box::new(io::stdin()),
        _ => Box::new(File::open(&args.file).with_context(|| format!("cannot read {name}"))?),
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let decoding = super::decoding(args.format, args.wait_ms, args.sniffer_id.clone());
    let summary = crate::decode(input, &decoding, |round| {
        write_rounds(RoundFormat::JsonLines, &[round], &mut out)
    })
    .with_context(|| name.to_string())?;
    out.flush()?;
    let Some(format) = summary.format.filter(|_| summary.frames > 0) else {
        let cause = summary
            .advice
            .or(summary.complaints.first().cloned())
            .unwrap_or("it is empty".into());
        bail!(
            "{name} holds no frames of {}: {cause}",
            args.format
                .map_or("any known format".into(), |format| format!(
                    "the `{format}` format"
                ))
        );
    };
    let mut log = io::stderr().lock();
    for complaint in &summary.complaints {
        let _ = writeln!(log, "skipped {complaint}");
    }
    let _ = writeln!(
        log,
        "{format}: {} frames, {} bad, {} rounds",
        summary.frames, summary.bad_frames, summary.rounds
    );
    Ok(())
}
