//! `chronoloc simulate`.

use std::{
    collections::BTreeMap,
    io::{self, BufWriter, Write},
    path::{Path, PathBuf},
};

use anyhow::Context;
use chronoloc_api::{NodeId, Round, RoundFormat, write_rounds};
use chronoloc_simulator::{Role, Scene, Schedule, Simulation, Sniffer, Trouble, print_lines};
use clap::{
    ValueEnum,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};
use serde_json::json;

use super::WrongSettings;

const AFTER_HELP: &str = "\
Examples:
  chronoloc simulate --network site.toml --truth truth.json > rounds.jsonl
  chronoloc simulate --nodes 200 --layout grid --rounds 10 | chronoloc solve -
  chronoloc simulate --realistic --tags 1 --fault blocked-link --fault restart
  chronoloc simulate --nodes 6 --rounds 600 --format bitcraze > capture.bin";

const FAULTS: [&str; 16] = [
    "short-counters",
    "undeclared-short-counters",
    "ceiling-anchors",
    "swapped-anchors",
    "raw-delay",
    "blocked-link",
    "silent-board",
    "restart",
    "moved-board",
    "early-arrivals",
    "flipping-node",
    "shuffled",
    "long-silence",
    "passive-tags",
    "shared-id",
    "warm-up",
];

#[derive(Clone, Copy, ValueEnum)]
enum Layout {
    /// At random in 20 × 20 × 6 m, where all hear all
    Room,
    /// An 8 m grid jittered by ±3 m, 0 to 6 m up, with a reach of 22 m
    Grid,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    /// Rounds as JSON Lines
    Jsonl,
    /// Rounds as CSV
    Csv,
    /// What boards print in the `lines` format
    Lines,
    /// What a Bitcraze sniffer prints; the boards are numbered from 0
    Bitcraze,
}

/// Print the rounds of simulated boards, whose truth is known
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// Still boards
    #[arg(long, value_name = "N", default_value = "8", value_parser = value_parser!(u16).range(2..=2000))]
    nodes: u16,
    /// How many of them are surveyed
    #[arg(long, value_name = "N", default_value = "0")]
    anchors: u16,
    /// Moving boards
    #[arg(long, value_name = "N", default_value = "0", value_parser = value_parser!(u16).range(..=1000))]
    tags: u16,
    /// Rounds
    #[arg(long, value_name = "N", default_value = "100")]
    rounds: u32,
    /// 2 or 3
    #[arg(long, value_name = "N", default_value = "3", value_parser = value_parser!(u8).range(2..=3))]
    dimensions: u8,
    /// Where the boards stand
    #[arg(long, value_name = "NAME", default_value = "room")]
    layout: Layout,
    /// From one round to the next
    #[arg(long, value_name = "N", default_value = "100", value_parser = value_parser!(u32).range(1..=600_000))]
    round_ms: u32,
    /// Pairwise two-way exchanges in place of broadcasts
    #[arg(long)]
    two_way: bool,
    /// Noise of one reception, one sigma
    #[arg(long, value_name = "M", default_value = "0.03", value_parser = up_to(1e3))]
    noise_m: f64,
    /// How far a clock's rate walks in a second
    #[arg(long, value_name = "PPB", default_value = "5", value_parser = up_to(1e4))]
    wander_ppb: f64,
    /// Share of receptions lost [default: 0, or 0.05 if realistic]
    #[arg(long, value_name = "SHARE", value_parser = up_to(1.0))]
    loss: Option<f64>,
    /// Boards further apart do not hear each other [default: by layout]
    #[arg(long, value_name = "M", value_parser = up_to(1e6))]
    reach_m: Option<f64>,
    /// Add the antenna delays, link biases and gross errors of real radios
    #[arg(long)]
    realistic: bool,
    /// Trouble to add; may be repeated
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(FAULTS).try_map(|name| serde_json::from_value::<Trouble>(name.into())))]
    fault: Vec<Trouble>,
    /// What to print
    #[arg(long, value_name = "NAME", default_value = "jsonl")]
    format: Format,
    /// Also write the description that `solve --network` takes
    #[arg(long, value_name = "FILE.toml")]
    network: Option<PathBuf>,
    /// Also write the true positions and clocks at the last message
    #[arg(long, value_name = "FILE.json")]
    truth: Option<PathBuf>,
}

fn up_to(most: f64) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| {
        text.parse()
            .ok()
            .filter(|value| (0.0..=most).contains(value))
            .ok_or_else(|| format!("it must be from 0 to {most}"))
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let scene = scene(&args).context(WrongSettings)?;
    if let Some(path) = &args.network {
        save(path, toml::to_string(&scene.description)?)?;
    }
    let count = args.rounds as usize;
    if let Some(path) = &args.truth {
        let mut simulation = scene.run();
        simulation.by_ref().take(count).for_each(drop);
        save(path, format!("{:#}\n", truth(&scene, &simulation)))?;
    }
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    if args.format == Format::Csv {
        write_rounds(RoundFormat::Csv, &scene.rounds(count), &mut out)?;
    } else {
        let mut rounds: Box<dyn Iterator<Item = Round>> = if scene.shuffled {
            Box::new(scene.rounds(count).into_iter())
        } else {
            Box::new(scene.run().take(count))
        };
        let (mut sniffer, mut sequence) = (Sniffer::new("sniffer".parse()?), 0);
        rounds.try_for_each(|round| match args.format {
            Format::Bitcraze => out.write_all(&sniffer.print(&round)),
            Format::Lines => {
                sequence += round.messages.len() as u64;
                out.write_all(
                    print_lines(&round, sequence - round.messages.len() as u64).as_bytes(),
                )
            }
            _ => write_rounds(RoundFormat::JsonLines, &[round], &mut out),
        })?;
    }
    Ok(out.flush()?)
}

fn scene(args: &Args) -> anyhow::Result<Scene> {
    anyhow::ensure!(args.anchors <= args.nodes, "--anchors is more than --nodes");
    let mut scene = match args.layout {
        Layout::Room => Scene::room(args.seed, args.nodes.into(), args.dimensions.into()),
        Layout::Grid => Scene::grid(args.seed, args.nodes.into(), args.dimensions.into()),
    };
    let is_bitcraze = args.format == Format::Bitcraze;
    if is_bitcraze {
        anyhow::ensure!(
            args.nodes + args.tags <= 256,
            "Bitcraze ids allow 256 boards"
        );
        (0..)
            .zip(&mut scene.boards)
            .for_each(|(number, board)| board.id = NodeId::from(number));
    }
    for tag in 0..args.tags {
        scene.add_tag(
            &if is_bitcraze {
                (args.nodes + tag).to_string()
            } else {
                format!("T{}", tag + 1)
            },
            Role::Full,
        );
    }
    if is_bitcraze {
        scene.add_board("sniffer", [10.0, 10.0, 1.0]).role = Role::Listener;
    }
    if args.realistic {
        scene.make_realistic(1.5);
    }
    scene.schedule = if args.two_way {
        Schedule::TwoWay
    } else {
        Schedule::Broadcast
    };
    (scene.round_s, scene.noise_m, scene.wander_ppb) = (
        f64::from(args.round_ms) / 1e3,
        args.noise_m,
        args.wander_ppb,
    );
    (scene.loss, scene.reach_m) = (
        args.loss.unwrap_or(scene.loss),
        args.reach_m.unwrap_or(scene.reach_m),
    );
    (0..args.anchors.into()).for_each(|board| scene.survey(board));
    args.fault
        .iter()
        .for_each(|&trouble| scene.add(trouble, f64::from(args.rounds) * scene.round_s));
    Ok(scene)
}

fn truth(scene: &Scene, simulation: &Simulation) -> serde_json::Value {
    let ids = || scene.boards.iter().map(|board| &board.id);
    let positions: BTreeMap<_, _> = ids()
        .zip(
            simulation
                .positions()
                .iter()
                .map(|p| p[..scene.description.dimensions].to_vec()),
        )
        .collect();
    let clocks: BTreeMap<_, _> = ids()
        .zip(
            simulation
                .clocks()
                .into_iter()
                .map(|(ticks, skew_ppm)| json!({"ticks": ticks, "skew_ppm": skew_ppm})),
        )
        .collect();
    json!({"positions": positions, "clocks": clocks})
}

fn save(path: &Path, text: String) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
