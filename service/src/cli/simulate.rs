//! `chronoloc simulate`.

mod moving;
mod truth;

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use anyhow::Context;
use chronoloc_api::{NodeId, Round, RoundFormat, write_rounds};
use chronoloc_simulator::{Kit, Mistake, Role, Scene, Schedule, Sniffer, Trouble, print_lines};
use clap::{
    ValueEnum,
    builder::{PossibleValuesParser, TypedValueParser},
    value_parser,
};

use super::{WrongSettings, save};

const AFTER_HELP: &str = "\
Examples:
  chronoloc simulate --network site.toml --truth truth.json > rounds.jsonl
  chronoloc simulate --nodes 200 --layout grid --rounds 10 | chronoloc solve -
  chronoloc simulate --realistic --tags 1 --fault blocked-link --fault restart
  chronoloc simulate --layout hall --anchors 8 --bodies 1 --scheme second-reply --blocked 0.2
  chronoloc simulate --layout hall --tags 1 --motion waypoints --scheme ranges --rounds 1200
  chronoloc simulate --anchors 8 --tags 1 --motion sharp-turns --speed-m-s 10 --acceleration-m-s2 29.4
  chronoloc simulate --anchors 8 --mistake feet --network site.toml
  chronoloc simulate --nodes 6 --rounds 600 --format bitcraze > capture.bin
  chronoloc simulate --format pans --layout hall --anchors 4 --dimensions 2 > tag.log";

const FAULTS: [&str; 25] = [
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
    "sleeping-tags",
    "trim-steps",
    "late-stamp",
    "short-ranges",
    "blocked-spells",
    "place-bias",
    "listener",
    "listening-anchors",
    "wired-clocks",
];

const MISTAKES: [&str; 17] = [
    "millimetres",
    "centimetres",
    "feet",
    "mistyped-height",
    "mistyped-coordinate",
    "hex-ids",
    "lower-case-ids",
    "undeclared-movers",
    "signed-stamps",
    "reversed-stamps",
    "float-stamps",
    "zero-stamps",
    "send-keeps-low-bits",
    "send-lacks-antenna-delay",
    "short-counters-without-times",
    "logger-lag",
    "logger-stall",
];

#[derive(Clone, Copy, ValueEnum)]
enum Layout {
    /// At random in 20 × 20 × 6 m, where all hear all
    Room,
    /// An 8 m grid jittered by ±3 m, 0 to 6 m up, with a reach of 22 m
    Grid,
    /// Round the walls of 20 × 14 m, where they wait for tags to poll them
    Hall,
    /// An 8 m grid, 2 to 4 m up, with a reach of 20 m and 15 % of its links blocked; nothing is stated
    Flat,
    /// None stands: all move over 20 × 14 m
    Swarm,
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
    /// What a DWM1001 tag prints; surveyed anchors have their coordinates stored
    Pans,
    /// What a TREK1000's anchor 0 prints
    Trek,
    /// What a MaUWB anchor prints
    Mauwb,
    /// What a tag with the Arduino DW1000 library prints
    ArduinoDw1000,
    /// What a DWM3001CDK prints as the initiator
    QorvoCli,
    /// What a LinkTrack console sends
    Linktrack,
}

impl Format {
    fn kit(self) -> Option<Kit> {
        let value = self.to_possible_value()?;
        Kit::ALL
            .into_iter()
            .find(|kit| kit.name() == value.get_name())
    }
}

/// A flag's default under each format of stock firmware for which `gives` has one.
fn by_kit(
    gives: fn(Kit) -> Option<&'static str>,
) -> Vec<(&'static str, &'static str, &'static str)> {
    let default = |kit: Kit| Some(("format", kit.name(), gives(kit)?));
    Kit::ALL.into_iter().filter_map(default).collect()
}

/// Print the rounds of simulated boards, whose truth is known
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value = "1")]
    seed: u64,
    /// Still boards; 4 for a --format that holds no more
    #[arg(long, value_name = "N", default_value = "8", value_parser = value_parser!(u16).range(2..=2000))]
    #[arg(default_value_ifs = by_kit(|kit| (kit.most_anchors() == 4).then_some("4")))]
    nodes: u16,
    /// How many of them are surveyed
    #[arg(long, value_name = "N", default_value = "0")]
    anchors: u16,
    /// Moving boards; 1 for a --format of stock firmware
    #[arg(long, value_name = "N", default_value = "0", value_parser = value_parser!(u16).range(..=1000))]
    #[arg(default_value_ifs = by_kit(|_| Some("1")))]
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
    /// From one round to the next; 200 for qorvo-cli
    #[arg(long, value_name = "N", default_value = "100", value_parser = value_parser!(u32).range(1..=600_000))]
    #[arg(default_value_ifs = by_kit(|kit| (kit == Kit::QorvoCli).then_some("200")))]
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
    /// A mistake to make in the description or the stamps; may be repeated
    #[arg(long, value_name = "NAME", value_parser = PossibleValuesParser::new(MISTAKES).try_map(|name| serde_json::from_value::<Mistake>(name.into())))]
    mistake: Vec<Mistake>,
    /// What to print
    #[arg(long, value_name = "NAME", default_value = "jsonl")]
    format: Format,
    /// Also write the description that `solve --network` takes
    #[arg(long, value_name = "FILE.toml")]
    network: Option<PathBuf>,
    /// Also write the true positions and clocks at the last message, and the tracks and headings at each round
    #[arg(long, value_name = "FILE.json")]
    truth: Option<PathBuf>,
    #[command(flatten)]
    moving: moving::Moving,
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
        save(path, format!("{:#}\n", truth::of(&scene, count)))?;
    }
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout().lock());
    if args.format == Format::Csv {
        write_rounds(RoundFormat::Csv, &recording(&scene, count), &mut out)?;
    } else if let Some(kit) = args.format.kit() {
        for (number, round) in (0..args.rounds).zip(scene.run()) {
            out.write_all(&kit.print(&round, number, args.round_ms))?;
        }
    } else {
        let mut rounds: Box<dyn Iterator<Item = Round>> = if scene.shuffled {
            Box::new(recording(&scene, count).into_iter())
        } else {
            Box::new(scene.run().take(count).filter(|round| !is_empty(round)))
        };
        let (mut sniffer, mut sequence) = (Sniffer::new("sniffer".parse()?), 0);
        rounds.try_for_each(|round| match args.format {
            Format::Bitcraze => out.write_all(&sniffer.print(&round)),
            Format::Lines => {
                let text = print_lines(&round, sequence);
                sequence += round.messages.len() as u64;
                out.write_all(text.as_bytes())
            }
            _ => write_rounds(RoundFormat::JsonLines, &[round], &mut out),
        })?;
    }
    Ok(out.flush()?)
}

/// A gateway writes nothing for a round in which nothing was heard.
fn is_empty(round: &Round) -> bool {
    round.messages.is_empty() && round.ranges.is_empty()
}

fn recording(scene: &Scene, count: usize) -> Vec<Round> {
    let mut rounds = scene.rounds(count);
    rounds.retain(|round| !is_empty(round));
    rounds
}

fn layout(args: &Args) -> anyhow::Result<Scene> {
    anyhow::ensure!(args.anchors <= args.nodes, "--anchors is more than --nodes");
    let (seed, nodes, dimensions) = (args.seed, args.nodes.into(), args.dimensions.into());
    let mut scene = match args.layout {
        Layout::Room => Scene::room(seed, nodes, dimensions),
        Layout::Grid => Scene::grid(seed, nodes, dimensions),
        Layout::Hall => Scene::hall(seed, nodes, dimensions),
        Layout::Flat => {
            anyhow::ensure!(
                dimensions == 3,
                "a flat site has heights, so it needs 3 dimensions"
            );
            Scene::flat(seed, nodes)
        }
        Layout::Swarm => {
            anyhow::ensure!(args.anchors == 0, "a swarm has no anchors");
            anyhow::ensure!(
                args.format != Format::Bitcraze,
                "Bitcraze's anchors stand still"
            );
            Scene::swarm(seed, nodes, dimensions, args.moving.motion())
        }
    };
    scene.description.nodes.retain(|_, node| node.mobile);
    scene.reach_m = args.reach_m.unwrap_or(scene.reach_m);
    Ok(scene)
}

fn scene(args: &Args) -> anyhow::Result<Scene> {
    anyhow::ensure!(
        !(args.moving.gives_ranges() && matches!(args.format, Format::Lines | Format::Bitcraze)),
        "that --format holds stamps, and that --scheme gives ranges"
    );
    let mut scene = layout(args)?;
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
        let name = match is_bitcraze {
            true => (args.nodes + tag).to_string(),
            false => format!("T{}", tag + 1),
        };
        args.moving.add_tag(&mut scene, &name);
    }
    if args.two_way {
        scene.schedule = Schedule::TwoWay;
    }
    args.moving.apply(&mut scene)?;
    if let Some(kit) = args.format.kit() {
        anyhow::ensure!(
            scene.bodies.is_empty(),
            "that --format cannot be used with --bodies"
        );
        scene.equip(kit).map_err(anyhow::Error::msg)?;
    }
    if is_bitcraze {
        scene.add_board("sniffer", [10.0, 10.0, 1.0]).role = Role::Listener;
    }
    if args.realistic {
        scene.make_realistic(1.5);
    }
    scene.round_s = f64::from(args.round_ms) / 1e3;
    (scene.noise_m, scene.wander_ppb) = (args.noise_m, args.wander_ppb);
    scene.loss = args.loss.unwrap_or(scene.loss);
    (0..args.anchors.into()).for_each(|board| scene.survey(board));
    let duration_s = f64::from(args.rounds) * scene.round_s;
    for &trouble in &args.fault {
        scene.add(trouble, duration_s);
    }
    for &mistake in &args.mistake {
        scene.make(mistake, duration_s);
    }
    let prints_none = args.format.kit().is_some_and(|kit| kit != Kit::Pans);
    anyhow::ensure!(
        !(args.moving.stored_positions && prints_none),
        "that --format holds no stored positions"
    );
    if args.moving.stored_positions || args.format == Format::Pans {
        scene.store_positions();
    }
    Ok(scene)
}
