//! `chronoloc check`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use chronoloc_api::{Rigidity, RigidityRequest, holds_rounds, read_links, read_rounds};
use chronoloc_estimator::rigidity::{analyse, heard_graph};

use super::input;

const AFTER_HELP: &str = "\
A list of links has one a line, as A,B. It exits with 0 whatever the verdict.

Examples:
  chronoloc check rounds.jsonl --network site.toml
  printf 'A,B\\nB,C\\nC,A\\nD,A\\nD,B\\n' | chronoloc check - --dimensions 2";

/// Say whether a network can be solved, and which links would mend it
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A recording, or a planned list of links; - reads standard input
    file: PathBuf,
    /// What is known of the site: dimensions, anchors, heights, moving nodes
    #[arg(long, value_name = "FILE.toml")]
    network: Option<PathBuf>,
    /// 2 or 3, in place of the network file's [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(2..=3))]
    dimensions: Option<u8>,
    /// Print the whole report as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut graph = graph(&args)?;
    graph.dimensions = args.dimensions.map_or(graph.dimensions, usize::from);
    let report = analyse(&graph).with_context(|| args.file.display().to_string())?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&report)?)?);
    }
    Ok(print(&mut out, &report)?)
}

fn graph(args: &Args) -> anyhow::Result<RigidityRequest> {
    let (bytes, network) = (
        input::bytes(&args.file)?,
        input::network(args.network.as_deref(), args.dimensions)?,
    );
    let name = || args.file.display().to_string();
    if holds_rounds(&bytes) {
        return Ok(heard_graph(
            &network,
            &read_rounds(&bytes).with_context(name)?,
        ));
    }
    let mut graph = read_links(&bytes).with_context(name)?;
    if args.network.is_some() {
        graph.describe(&network);
    }
    Ok(graph)
}

fn print(out: &mut impl Write, report: &Rigidity) -> io::Result<()> {
    for sentence in &report.advice {
        writeln!(out, "{}", crate::report::printable(sentence))?;
    }
    let [clock, distance, joint] = [report.clock, report.distance, report.joint]
        .map(|rank| format!("{} of {}", rank.rank, rank.needed));
    writeln!(
        out,
        "\nRanks for one round: clock {clock}, distance {distance}, joint {joint}."
    )
}
