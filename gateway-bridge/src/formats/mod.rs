//! The board formats. Each has a framer, which finds frames in one port's bytes, and most have a
//! joiner, which turns the frames of all ports into messages.

mod advice;
pub(crate) mod bitcraze;
mod jsonl;
pub(crate) mod lines;
mod reader;
pub(crate) mod swarm;
mod text;

use std::fmt;

use chronoloc_api::Round;
pub(crate) use reader::PortReader;

/// What a board prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Format {
    /// A Bitcraze Loco Positioning sniffer on a TDoA3 or TDoA2 network
    Bitcraze,
    /// Patrick Rathje's DWM1001 firmware
    SwarmRanging,
    /// One TX or RX event a line, for your own firmware
    Lines,
    /// One whole round a line
    Jsonl,
}

impl Format {
    const ALL: [Self; 4] = [Self::Bitcraze, Self::SwarmRanging, Self::Lines, Self::Jsonl];

    fn framer(self) -> Box<dyn Framer> {
        match self {
            Self::Bitcraze => Box::new(bitcraze::Framer::default()),
            Self::SwarmRanging => Box::new(text::LineFramer::new(4 << 10, swarm::parse)),
            Self::Lines => Box::new(text::LineFramer::new(2 << 10, lines::parse)),
            Self::Jsonl => Box::new(text::LineFramer::new(1 << 20, jsonl::parse)),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Bitcraze => "bitcraze",
            Self::SwarmRanging => "swarm-ranging",
            Self::Lines => "lines",
            Self::Jsonl => "jsonl",
        })
    }
}

pub(crate) enum Frame {
    Bitcraze(bitcraze::Sniffed),
    Swarm(swarm::Packet),
    Event(lines::Event),
    Round(Round),
}

/// Takes one byte at a time, so that how reads split the stream cannot matter.
trait Framer: Send {
    fn push(&mut self, byte: u8, found: &mut Found);
    /// The end of a file, which also ends its last line.
    fn finish(&mut self, found: &mut Found);
}

/// What a framer has found.
#[derive(Default)]
struct Found {
    frames: Vec<Frame>,
    bad_frames: u64,
    /// Where and why, for the first few bad frames.
    complaints: Vec<String>,
    /// Why the board cannot be used, if its output shows that.
    advice: Option<&'static str>,
}

impl Found {
    const MAX_COMPLAINTS: u64 = 5;

    fn bad(&mut self, place: fmt::Arguments<'_>, cause: &str) {
        self.bad_frames += 1;
        if self.bad_frames <= Self::MAX_COMPLAINTS {
            self.complaints
                .push(format!("{place}: {}", crate::printable(cause)));
        }
    }

    fn bad_line(&mut self, line: &text::Line<'_>, cause: &str) {
        self.bad(format_args!("line {}", line.number), cause);
        self.advice = advice::for_line(line.bytes).or(self.advice);
    }
}
