//! `chronoloc solve`.

use std::{
    fs::File,
    io::{self, BufWriter, IsTerminal, Write},
    path::{Path, PathBuf},
    time::Instant,
};

use anyhow::{Context, ensure};
use chronoloc_api::{CsvTrackWriter, Estimate, Method, Network, TrackPoint, case_clashes};
use chronoloc_estimator::{Options, Smoothed, Tracker, smooth, solve_with};
use clap::builder::{PathBufValueParser, TypedValueParser};

use super::{cannot_write, input, progress::Progress, save};
use crate::{
    annotate::annotate,
    export::{Recording, bitcraze_anchors},
    report,
};

const AFTER_HELP: &str = "\
Examples:
  chronoloc solve rounds.jsonl
  chronoloc solve rounds.csv --network site.toml --plot layout.svg
  chronoloc solve rounds.jsonl --track --json > estimates.jsonl
  chronoloc solve walk.csv --network site.toml --smooth --csv > tracks.csv
  chronoloc solve walk.csv --network site.toml --mcap walk.mcap
  chronoloc-bridge decode capture.bin | chronoloc solve -";

/// Estimate positions and clocks from a recording
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Rounds as JSON Lines, JSON or CSV, or a board's capture; - reads standard input
    file: PathBuf,
    #[command(flatten)]
    description: input::Description,
    /// Print JSON, one estimate a line
    #[arg(long)]
    json: bool,
    /// Print CSV: a row for each node, or with --track or --smooth for each moving node and round
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Estimate after each round from that round and earlier ones, as the live stream does
    #[arg(long, conflicts_with = "method")]
    track: bool,
    /// Estimate at each round from the whole file, later rounds too
    #[arg(long, conflicts_with_all = ["method", "track"])]
    smooth: bool,
    /// robust (the default), or one of the paper's baselines: clock-gradient, joint-gradient
    #[arg(long, value_name = "NAME", value_parser = method)]
    method: Option<Method>,
    /// Also print the antenna delays, ready to paste, every suspect link, and the graph's ranks
    #[arg(long, conflicts_with_all = ["json", "csv"])]
    details: bool,
    /// Also draw the layout, as SVG
    #[arg(long, value_name = "FILE.svg", value_parser = PathBufValueParser::new().try_map(svg_path))]
    plot: Option<PathBuf>,
    /// Also write the smoothed tracks and the anchors as a ROS 2 recording
    #[arg(long, value_name = "FILE.mcap", conflicts_with_all = ["method", "track"])]
    mcap: Option<PathBuf>,
    /// Also write the anchors' positions for Bitcraze's client
    #[arg(long, value_name = "FILE.yaml", conflicts_with = "track")]
    bitcraze: Option<PathBuf>,
}

fn method(name: &str) -> serde_json::Result<Method> {
    serde_json::from_value(name.into())
}

/// A name with no extension, such as a pipe's, promises no other format.
fn svg_path(path: PathBuf) -> Result<PathBuf, &'static str> {
    let is_svg = path
        .extension()
        .is_none_or(|ending| ending.eq_ignore_ascii_case("svg"));
    is_svg
        .then_some(path)
        .ok_or("the drawing is SVG, so its name must end in .svg")
}

impl Args {
    fn name(&self) -> String {
        self.file.display().to_string()
    }

    fn plot(&self, estimate: &Estimate, network: &Network) -> anyhow::Result<()> {
        let Some(path) = &self.plot else {
            return Ok(());
        };
        let mut svg = Vec::new();
        report::plot(&mut svg, estimate, network.dimensions)?;
        save(path, svg)
    }

    fn export(&self, estimate: &Estimate, smoothed: Option<&Smoothed>) -> anyhow::Result<()> {
        if let Some((path, smoothed)) = self.mcap.as_deref().zip(smoothed) {
            self.record(path, estimate, smoothed)
                .with_context(|| cannot_write(path))?;
        }
        if let Some(path) = &self.bitcraze {
            let yaml = bitcraze_anchors(estimate).with_context(|| cannot_write(path))?;
            save(path, yaml)?;
        }
        Ok(())
    }

    /// The network is named after its file.
    fn record(&self, path: &Path, last: &Estimate, smoothed: &Smoothed) -> anyhow::Result<()> {
        let name = self
            .description
            .network
            .as_deref()
            .and_then(Path::file_stem);
        let name = name.map_or("default".into(), |name| name.to_string_lossy());
        Recording::<File>::check(last)?;
        let mut recording = Recording::new(BufWriter::new(File::create(path)?), &name, last)?;
        let mut estimates = smoothed.estimates();
        estimates.try_for_each(|estimate| recording.add_estimate(&estimate))?;
        recording.finish()
    }

    /// Prints one round's estimate of many.
    fn print_round(&self, out: &mut impl Write, estimate: &Estimate) -> io::Result<()> {
        if self.json {
            json_line(out, estimate)
        } else if self.csv {
            csv_rows(out, estimate.track_points())
        } else {
            report::track_line(out, estimate)
        }
    }

    /// Prints what follows the last round's line.
    fn print_ending(
        &self,
        out: &mut impl Write,
        last: &Estimate,
        network: &Network,
    ) -> io::Result<()> {
        if self.csv && last.track_points().next().is_none() {
            let note = "no node moves, so there are no tracks; `mobile = true` in the network file marks a node that does";
            input::note([note.to_owned()]);
        }
        if self.json || self.csv {
            return Ok(());
        }
        writeln!(out)?;
        report::table(out, last, network, self.details)
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    if args.track {
        track(&mut out, &args)?;
    } else {
        batch(&mut out, &args)?;
    }
    Ok(out.flush()?)
}

/// Fresh pages from the kernel cost a quarter of a short solve. By mallopt(3), glibc keeps and reuses
/// blocks up to the size of the largest that was freed, if that was under 32 MiB.
fn reuse_freed_memory() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(16 << 20)));
}

fn batch(out: &mut impl Write, args: &Args) -> anyhow::Result<()> {
    reuse_freed_memory();
    let rounds = input::rounds(&args.file)?;
    let network = args.description.read()?;
    ensure!(!rounds.is_empty(), "{} holds no rounds", args.name());

    let progress = Progress::new(true);
    let show = |stage: &str, share| progress.show(stage, share);
    let mut options = Options::default();
    options.method = args.method.unwrap_or_default();
    options.progress = Some(&show);
    let smoothed =
        (args.smooth || args.mcap.is_some()).then(|| smooth(&network, &rounds, &options));
    let smoothed = smoothed.transpose()?;
    let mut estimate = match &smoothed {
        Some(smoothed) => smoothed.estimate().clone(),
        None => solve_with(&network, &rounds, &options)?,
    };
    annotate(&mut estimate, &network);
    estimate.solver.seconds = progress.start.elapsed().as_secs_f64();
    drop(progress);
    // The process is about to end, and freeing a long recording takes milliseconds.
    std::mem::forget(rounds);

    note_case_clashes(&estimate);
    // First, so that it is drawn also when a reader of the output leaves early.
    let exported = args.export(&estimate, smoothed.as_ref());
    let plotted = args.plot(&estimate, &network).and(exported);
    if args.csv {
        CsvTrackWriter::new(&mut *out).header()?;
    }
    match smoothed.as_ref().filter(|_| args.smooth) {
        Some(smoothed) => print_tracks(out, args, &network, smoothed, estimate.solver.seconds)?,
        None if args.json => json_line(out, &estimate)?,
        None if args.csv => csv_rows(out, all_points(&estimate))?,
        None => report::table(out, &estimate, &network, args.details)?,
    }
    if args.smooth {
        args.print_ending(out, &estimate, &network)?;
    }
    plotted
}

fn print_tracks(
    out: &mut impl Write,
    args: &Args,
    network: &Network,
    smoothed: &Smoothed,
    seconds: f64,
) -> io::Result<()> {
    if args.csv {
        return csv_rows(out, smoothed.track_points());
    }
    smoothed.estimates().try_for_each(|mut estimate| {
        annotate(&mut estimate, network);
        estimate.solver.seconds = seconds;
        args.print_round(out, &estimate)
    })
}

/// Prints an estimate for each round as it is read.
fn track(out: &mut impl Write, args: &Args) -> anyhow::Result<()> {
    let input::RoundsInTurn { rounds, count } = input::rounds_in_turn(&args.file)?;
    let mut rounds = rounds.peekable();
    ensure!(rounds.peek().is_some(), "{} holds no rounds", args.name());
    let network = args.description.read()?;

    // On a terminal the lines themselves show progress.
    let progress = Progress::new(count.is_some() && !io::stdout().is_terminal());
    let mut tracker = Tracker::new(&network)?;
    let mut estimate = Estimate::default();
    for (done, round) in rounds.enumerate() {
        let round = round.with_context(|| args.name())?;
        let start = Instant::now();
        tracker
            .push(&round)
            .with_context(|| format!("round {}", done + 1))?;
        estimate = tracker.estimate();
        annotate(&mut estimate, &network);
        estimate.solver.seconds = start.elapsed().as_secs_f64();
        if args.csv && done == 0 {
            CsvTrackWriter::new(&mut *out).header()?;
        }
        args.print_round(out, &estimate)?;
        match count {
            Some(count) => progress.show("tracking", done as f64 / count as f64),
            // The next round of a pipe may be long in coming.
            None => out.flush()?,
        }
    }
    drop(progress);
    note_case_clashes(&estimate);
    let plotted = args.plot(&estimate, &network);
    args.print_ending(out, &estimate, &network)?;
    plotted
}

fn note_case_clashes(estimate: &Estimate) {
    input::note(case_clashes(estimate.nodes.iter().map(|node| &node.id)));
}

/// A point for each node, moving or still, and for each body.
fn all_points(estimate: &Estimate) -> impl Iterator<Item = TrackPoint> {
    let (nodes, bodies) = (estimate.nodes.iter(), estimate.bodies.iter());
    nodes
        .map(|node| TrackPoint::of_node(estimate.time, node))
        .chain(bodies.map(|body| TrackPoint::of_body(estimate.time, body)))
}

fn csv_rows(out: &mut impl Write, mut points: impl Iterator<Item = TrackPoint>) -> io::Result<()> {
    let mut writer = CsvTrackWriter::new(out);
    points.try_for_each(|point| writer.point(&point))
}

fn json_line(out: &mut impl Write, estimate: &Estimate) -> io::Result<()> {
    serde_json::to_writer(&mut *out, estimate)?;
    writeln!(out)
}
