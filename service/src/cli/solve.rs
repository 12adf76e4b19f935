//! `chronoloc solve`.

use std::{
    fs::File,
    io::{self, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use chronoloc_api::{Estimate, Method, Network, Round};
use chronoloc_estimator::{Options, Tracker, solve_with};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::input;
use crate::report;

const AFTER_HELP: &str = "\
Examples:
  chronoloc solve rounds.jsonl
  chronoloc solve rounds.csv --network site.toml --plot layout.svg
  chronoloc solve rounds.jsonl --track --json > estimates.jsonl
  chronoloc-bridge decode capture.bin | chronoloc solve -";

/// Work that ends sooner shows no progress.
const PATIENCE: Duration = Duration::from_millis(300);
const PROGRESS_STEPS: u64 = 1000;

/// Estimate positions and clocks from a recording
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Rounds as JSON Lines, JSON or CSV; - reads standard input
    file: PathBuf,
    /// What is known of the site: anchors, heights, tape distances, moving nodes
    #[arg(long, value_name = "FILE.toml")]
    network: Option<PathBuf>,
    /// Print JSON, one estimate a line
    #[arg(long)]
    json: bool,
    /// Estimate after each round from that round and earlier ones, as the live stream does
    #[arg(long, conflicts_with = "method")]
    track: bool,
    /// robust (the default), or one of the paper's baselines: clock-gradient, joint-gradient
    #[arg(long, value_name = "NAME", value_parser = method)]
    method: Option<Method>,
    /// Also draw the layout
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

fn method(name: &str) -> serde_json::Result<Method> {
    serde_json::from_value(name.into())
}

pub fn run(args: Args) -> anyhow::Result<()> {
    // In this order, the command that pipes the rounds in may also write the description.
    let rounds = input::rounds(&args.file)?;
    let network = input::network(args.network.as_deref())?;
    ensure!(
        !rounds.is_empty(),
        "{} holds no rounds",
        args.file.display()
    );
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    let estimate = if args.track {
        track(&mut out, &network, &rounds, args.json)?
    } else {
        batch(&network, &rounds, args.method.unwrap_or_default())?
    };
    // The process is about to end, and freeing a long recording takes milliseconds.
    std::mem::forget(rounds);

    // First, so that it is drawn also when a reader of the output leaves early.
    let plotted = args
        .plot
        .as_deref()
        .map(|path| plot(path, &estimate, network.dimensions));
    match (args.json, args.track) {
        (true, true) => {}
        (true, false) => json_line(&mut out, &estimate)?,
        (false, _) => report::table(&mut out, &estimate, network.dimensions)?,
    }
    out.flush()?;
    plotted.unwrap_or(Ok(()))
}

fn batch(network: &Network, rounds: &[Round], method: Method) -> anyhow::Result<Estimate> {
    let progress = Progress::new(true);
    let show = |stage: &str, share| progress.show(stage, share);
    let mut options = Options::default();
    options.method = method;
    options.progress = Some(&show);
    let mut estimate = solve_with(network, rounds, &options)?;
    estimate.solver.seconds = progress.start.elapsed().as_secs_f64();
    Ok(estimate)
}

/// Prints an estimate for each round, and returns the last.
fn track(
    out: &mut impl Write,
    network: &Network,
    rounds: &[Round],
    json: bool,
) -> anyhow::Result<Estimate> {
    // On a terminal the lines themselves show progress.
    let progress = Progress::new(!io::stdout().is_terminal());
    let mut tracker = Tracker::new(network)?;
    let mut estimate = Estimate::default();
    for (done, round) in rounds.iter().enumerate() {
        progress.show("tracking", done as f64 / rounds.len() as f64);
        let start = Instant::now();
        tracker
            .push(round)
            .with_context(|| format!("round {}", done + 1))?;
        estimate = tracker.estimate();
        estimate.solver.seconds = start.elapsed().as_secs_f64();
        if json {
            json_line(out, &estimate)?
        } else {
            report::track_line(out, &estimate)?
        }
    }
    if !json {
        writeln!(out)?;
    }
    Ok(estimate)
}

fn json_line(out: &mut impl Write, estimate: &Estimate) -> io::Result<()> {
    serde_json::to_writer(&mut *out, estimate)?;
    writeln!(out)
}

fn plot(path: &Path, estimate: &Estimate, dimensions: usize) -> anyhow::Result<()> {
    let write = || {
        let mut file = BufWriter::new(File::create(path)?);
        report::plot(&mut file, estimate, dimensions)?;
        file.flush()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// A bar on standard error, if that is a terminal and the work is long.
struct Progress {
    start: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    fn new(is_wanted: bool) -> Self {
        let bar = (is_wanted && io::stderr().is_terminal()).then(|| {
            let style = ProgressStyle::with_template("{msg:20} {bar:40} {percent:>3}%  {elapsed}");
            ProgressBar::with_draw_target(Some(PROGRESS_STEPS), ProgressDrawTarget::stderr())
                .with_style(style.expect("the template is valid"))
        });
        Self {
            start: Instant::now(),
            bar,
        }
    }

    fn show(&self, stage: &str, share: f64) {
        if let Some(bar) = self
            .bar
            .as_ref()
            .filter(|_| self.start.elapsed() > PATIENCE)
        {
            bar.set_position((share * PROGRESS_STEPS as f64) as u64);
            bar.set_message(stage.to_owned());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.iter().for_each(ProgressBar::finish_and_clear);
    }
}
