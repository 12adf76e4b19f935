//! `chronoloc check`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use chronoloc_api::{
    Estimate, Rigidity, Round, Verdict, case_clashes, holds_rounds, read_links_with_notes,
    read_rounds,
};
use chronoloc_estimator::{
    rigidity::{analyse, heard_graph},
    solve,
};

use super::input;

const AFTER_HELP: &str = "\
A list of links has one a line, as A,B. It exits with 0 whatever the verdict.

Examples:
  chronoloc check rounds.jsonl --network site.toml
  printf 'A,B\\nB,C\\nC,A\\nD,A\\nD,B\\n' | chronoloc check - --dimensions 2";

/// Say whether a network can be solved, and what would mend it
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A recording, a board's capture, or a planned list of links; - reads standard input
    file: PathBuf,
    #[command(flatten)]
    description: input::Description,
    /// Print the whole report as JSON, with the ranks
    #[arg(long)]
    json: bool,
}

/// The graph's report, and of a recording also the verdict.
#[derive(serde::Serialize)]
struct Checked {
    #[serde(flatten)]
    rigidity: Rigidity,
    #[serde(skip_serializing_if = "Option::is_none")]
    verdict: Option<Verdict>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let bytes = input::bytes(&args.file)?;
    let network = args.description.read()?;
    let name = || args.file.display().to_string();
    let rounds = match holds_rounds(&bytes) {
        true => Some(read_rounds(&bytes).with_context(name)?),
        false => input::capture(&bytes).transpose().with_context(name)?,
    };
    let (mut graph, estimate) = if let Some(rounds) = rounds {
        let heard = rounds.iter().flat_map(Round::nodes);
        input::note(case_clashes(heard.chain(network.nodes.keys())));
        let estimate = solve(&network, &rounds).with_context(name)?;
        (heard_graph(&network, &rounds), Some(estimate))
    } else {
        let (mut graph, notes) = read_links_with_notes(&bytes).with_context(name)?;
        input::note(notes);
        if args.description.network.is_some() {
            graph.describe(&network);
        }
        (graph, None)
    };
    if let Some(dimensions) = args.description.dimensions {
        graph.dimensions = dimensions.into();
    }
    let mut rigidity = analyse(&graph).with_context(name)?;
    let mut out = io::stdout().lock();
    if !args.json {
        return Ok(print(&mut out, &rigidity, estimate.as_ref())?);
    }
    let mut verdict = None;
    if let Some(estimate) = estimate {
        (rigidity.advice, verdict) = (estimate.rigidity.advice, estimate.verdict);
    }
    let checked = serde_json::to_string(&Checked { rigidity, verdict })?;
    Ok(writeln!(out, "{checked}")?)
}

/// A recording gets the verdict that `solve` gives, and a plan the graph's advice.
fn print(out: &mut impl Write, report: &Rigidity, estimate: Option<&Estimate>) -> io::Result<()> {
    if let Some(estimate) = estimate {
        return crate::report::verdict(out, estimate);
    }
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
