//! The command line.

use std::{
    io::{self, Write},
    net::{SocketAddr, ToSocketAddrs},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Context;
use chronoloc_api::NodeId;
use clap::{CommandFactory, Parser, Subcommand};

use crate::{
    WrongSetting,
    gate::Rules,
    mavlink::{Autopilot, Mavlink, Wire},
    nmea::Nmea,
    ros2::Ros2,
    run::run,
    source::Source,
};

const AFTER_HELP: &str = "\
Examples:
  chronoloc-relay ros2 --network lab
  chronoloc-relay mavlink --network lab --node T --to /dev/ttyUSB0 --autopilot ardupilot
  chronoloc-relay nmea --network lab --node T --listen 127.0.0.1:10110

Exit codes:
  0  stopped by SIGTERM or SIGINT
  1  failed; the message says why
  2  wrong flags, a refused token or an unknown node";

const MAX_AGE_S: f64 = 1.0;
/// Both autopilots give up on a source within 400 ms, so an older fix is of no use to them.
const MAVLINK_MAX_AGE_S: f64 = 0.5;
/// The greatest whose UDP ports exist.
const LAST_DOMAIN_ID: u16 = 232;

/// Sends a Chronoloc service's positions to ROS 2, autopilots and GPS clients
#[derive(Parser)]
#[command(name = "chronoloc-relay", version, after_help = AFTER_HELP, max_term_width = 100)]
enum Cli {
    Ros2(Ros2Args),
    Mavlink(MavlinkArgs),
    Nmea(NmeaArgs),
    /// Write man pages or shell completions
    #[command(hide = true, subcommand)]
    Generate(Generate),
}

/// Publish a pose for each tag and body, and the anchors on /tf_static
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  chronoloc-relay ros2 --service http://gateway:8080 --network lab"
)]
struct Ros2Args {
    #[command(flatten)]
    stream: Stream,
    /// Only this tag or body; it may be repeated [default: all that move]
    #[arg(long, value_name = "ID")]
    node: Vec<NodeId>,
    /// The frame that poses and anchors are given in
    #[arg(long, value_name = "NAME", default_value = "map", value_parser = frame_id)]
    frame_id: String,
    /// The ROS domain, 0 to 232
    #[arg(long, env = "ROS_DOMAIN_ID", value_name = "N", default_value = "0", value_parser = domain_id)]
    domain_id: u16,
}

/// Send one tag's or body's position to an autopilot
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  chronoloc-relay mavlink --network lab --node T --to 127.0.0.1:14580 --autopilot px4"
)]
struct MavlinkArgs {
    #[command(flatten)]
    stream: Stream,
    /// The tag or body on the vehicle
    #[arg(long, value_name = "ID")]
    node: NodeId,
    /// The autopilot's UDP address, or the path of a serial port
    #[arg(long, value_name = "HOST:PORT|PATH", value_parser = destination)]
    to: Destination,
    /// Which autopilot it is
    #[arg(long)]
    autopilot: Autopilot,
    /// The vehicle's system id
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    system_id: u8,
    /// Our own UDP address, for an autopilot that answers to a fixed port [default: any]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    bind: Option<SocketAddr>,
    /// Serial speed
    #[arg(long, value_name = "N", default_value_t = 115_200, value_parser = clap::value_parser!(u32).range(1..))]
    baud: u32,
}

/// Serve one tag's or body's position to GPS clients
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  chronoloc-relay nmea --network lab --node T --listen 127.0.0.1:10110"
)]
struct NmeaArgs {
    #[command(flatten)]
    stream: Stream,
    /// The tag or body to follow
    #[arg(long, value_name = "ID")]
    node: NodeId,
    /// The TCP address that clients connect to. They need no token
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:10110", value_parser = address)]
    listen: SocketAddr,
}

#[derive(clap::Args)]
struct Stream {
    /// The service's address
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8080")]
    service: String,
    /// The network's name
    #[arg(long, value_name = "NAME", default_value = "default")]
    network: String,
    /// The service's token; the one for reading is enough
    #[arg(
        long,
        env = "CHRONOLOC_TOKEN",
        hide_env_values = true,
        allow_hyphen_values = true
    )]
    token: Option<String>,
    /// File that holds the token, in place of --token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// PEM file of certificates to trust for HTTPS, beside the system's
    #[arg(long, value_name = "FILE")]
    ca_cert: Option<PathBuf>,
    /// An older fix is not sent, and a longer silence is a lost fix [default: 1, or 0.5 for mavlink]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    max_age: Option<f64>,
}

#[derive(Clone)]
enum Destination {
    Udp(SocketAddr),
    Serial(String),
}

#[derive(Subcommand)]
enum Generate {
    /// Write a man page for each command into a folder
    Man { folder: PathBuf },
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let log = tracing_subscriber::fmt().with_writer(io::stderr);
    log.with_target(false).with_ansi(false).init();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let result = runtime.map_err(Into::into);
    let Err(error) = result.and_then(|runtime| runtime.block_on(cli.run())) else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "error: {error:#}");
    ExitCode::from(if error.is::<WrongSetting>() { 2 } else { 1 })
}

impl Cli {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Ros2(args) => {
                let source = args.stream.source()?;
                let output = Ros2::join(args.domain_id, &args.stream.network, &args.frame_id)?;
                let rules = args.stream.rules(args.node, MAX_AGE_S, false);
                run(source, rules, output).await
            }
            Self::Mavlink(args) => {
                let source = args.stream.source()?;
                let wire = match &args.to {
                    Destination::Udp(to) => (Wire::udp(*to, args.bind).await)
                        .with_context(|| format!("cannot send to {to}"))?,
                    Destination::Serial(path) => Wire::serial(path, args.baud)
                        .with_context(|| format!("cannot open the serial port {path}"))?,
                };
                let rules = args.stream.rules(vec![args.node], MAVLINK_MAX_AGE_S, true);
                let output = Mavlink::new(wire, args.autopilot, args.system_id);
                run(source, rules, output).await
            }
            Self::Nmea(args) => {
                let source = args.stream.source()?;
                let output = Nmea::listen(args.listen)
                    .with_context(|| format!("cannot listen on {}", args.listen))?;
                let rules = args.stream.rules(vec![args.node], MAX_AGE_S, true);
                run(source, rules, output).await
            }
            Self::Generate(Generate::Man { folder }) => {
                std::fs::create_dir_all(&folder)?;
                Ok(clap_mangen::generate_to(Self::command(), folder)?)
            }
            Self::Generate(Generate::Completions { shell }) => {
                let mut text = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "chronoloc-relay", &mut text);
                Ok(io::stdout().write_all(&text)?)
            }
        }
    }
}

impl Stream {
    fn source(&self) -> Result<Source, WrongSetting> {
        let make = || {
            let read = |path: &PathBuf| {
                let text = std::fs::read_to_string(path);
                text.with_context(|| format!("cannot read {}", path.display()))
            };
            let text = self.token_file.as_ref().map(read).transpose()?;
            let filed = text
                .as_ref()
                .map(|t| t.trim_start_matches('\u{feff}').trim());
            let token = filed.or(self.token.as_deref());
            Source::new(&self.service, &self.network, token, self.ca_cert.as_deref())
        };
        make().map_err(|error| WrongSetting(format!("{error:#}")))
    }

    fn rules(&self, nodes: Vec<NodeId>, default_max_age_s: f64, needs_geo: bool) -> Rules {
        Rules {
            nodes,
            max_age_s: self.max_age.unwrap_or(default_max_age_s),
            needs_geo,
        }
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let wrong = |error| format!("give HOST:PORT, such as 127.0.0.1:14580 ({error})");
    // Most autopilots and GPS clients have only IPv4.
    let found = text.to_socket_addrs().map_err(wrong)?;
    let first = found.min_by_key(SocketAddr::is_ipv6);
    first.ok_or_else(|| "that host has no address".into())
}

fn destination(text: &str) -> Result<Destination, String> {
    if text.starts_with(['/', '.']) {
        return Ok(Destination::Serial(text.to_owned()));
    }
    match address(text).map_err(|error| format!("{error}, or a serial port's path"))? {
        to if to.port() == 0 || to.ip().is_unspecified() || to.ip().is_multicast() => {
            Err("give the address and port of one autopilot".into())
        }
        to => Ok(Destination::Udp(to)),
    }
}

fn seconds(text: &str) -> Result<f64, &'static str> {
    let number = text.strip_suffix('s').unwrap_or(text).parse().ok();
    let seconds = number.filter(|seconds: &f64| seconds.is_finite() && *seconds > 0.0);
    seconds.ok_or("give a number of seconds above 0")
}

/// ROS takes an empty variable for 0.
fn domain_id(text: &str) -> Result<u16, String> {
    let id = if text.is_empty() { Ok(0) } else { text.parse() };
    let id = id.ok().filter(|&id| id <= LAST_DOMAIN_ID);
    id.ok_or_else(|| format!("ROS_DOMAIN_ID is a number from 0 to {LAST_DOMAIN_ID}"))
}

fn frame_id(text: &str) -> Result<String, &'static str> {
    let is_legal = !text.is_empty() && !text.starts_with('/');
    let is_legal = is_legal && text.bytes().all(|byte| byte.is_ascii_graphic());
    let name = is_legal.then(|| text.to_owned());
    name.ok_or("a frame's name is not empty, has no spaces and does not begin with /")
}
