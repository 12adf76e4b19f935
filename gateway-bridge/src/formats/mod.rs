//! The board formats. Each has a framer, which finds frames in one port's bytes, and most have a
//! joiner, which turns the frames of all ports into messages.

mod advice;
pub(crate) mod bitcraze;
mod decoding;
mod jsonl;
pub(crate) mod lines;
mod reader;
pub(crate) mod stock;
pub(crate) mod swarm;
mod text;

use std::fmt;

use advice::Advice;
use chronoloc_api::Round;
use clap::ValueEnum;
pub use decoding::Decoding;
pub(crate) use reader::PortReader;
use stock::TextFramer;

/// What a board prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, serde::Deserialize)]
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
    /// A DWM1001 or MDEK1001 tag with its stock firmware
    Pans,
    /// A TREK1000 or one of its clones
    Trek,
    /// Makerfabs MaUWB, and their DW3000 sketches
    Mauwb,
    /// Makerfabs ESP32 UWB, and other boards that run the Arduino DW1000 library
    ArduinoDw1000,
    /// A DWM3001CDK with Qorvo's CLI firmware
    QorvoCli,
    /// Nooploop LinkTrack
    Linktrack,
}

impl Format {
    /// `jsonl` is last, since some boards print JSON of their own.
    const ALL: [Self; 10] = [
        Self::Bitcraze,
        Self::SwarmRanging,
        Self::Lines,
        Self::Pans,
        Self::Trek,
        Self::Mauwb,
        Self::ArduinoDw1000,
        Self::QorvoCli,
        Self::Linktrack,
        Self::Jsonl,
    ];

    fn framer(self) -> Box<dyn Framer> {
        match self {
            Self::Bitcraze => Box::new(bitcraze::Framer::default()),
            Self::SwarmRanging => Box::new(text::LineFramer::new(4 << 10, swarm::parse)),
            Self::Lines => Box::new(text::LineFramer::new(2 << 10, lines::parse)),
            Self::Jsonl => Box::new(text::LineFramer::new(1 << 20, jsonl::parse)),
            Self::Pans => Box::<TextFramer<stock::pans::Pans>>::default(),
            Self::Trek => Box::<TextFramer<stock::trek::Trek>>::default(),
            Self::Mauwb => Box::<TextFramer<stock::mauwb::Mauwb>>::default(),
            Self::ArduinoDw1000 => Box::<TextFramer<stock::arduino::Arduino>>::default(),
            Self::QorvoCli => Box::<TextFramer<stock::qorvo::Qorvo>>::default(),
            Self::Linktrack => Box::<stock::linktrack::Framer>::default(),
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().ok_or(fmt::Error)?;
        f.pad(value.get_name())
    }
}

pub(crate) enum Frame {
    Bitcraze(bitcraze::Sniffed),
    Swarm(swarm::Packet),
    Event(lines::Event),
    Round(Round),
    Report(Box<stock::Report>),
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
    advice: Option<Advice>,
    /// Why its frames are of no use at present.
    warning: Option<&'static str>,
    /// The first line that is neither a frame nor a damaged one, and the first that is clearly
    /// a damaged one of this format.
    first_other: Option<String>,
    first_damaged: Option<String>,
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
        self.heed(line);
    }

    /// Notes a line that does no harm, such as a banner.
    fn pass_over(&mut self, line: &text::Line<'_>) {
        self.first_other.get_or_insert_with(|| {
            let text: String = String::from_utf8_lossy(line.bytes)
                .chars()
                .take(60)
                .collect();
            format!("line {} is `{}`", line.number, crate::printable(&text))
        });
    }

    fn damaged(&mut self, line: &text::Line<'_>, cause: &str) {
        self.bad_line(line, cause);
        self.first_damaged
            .get_or_insert_with(|| format!("line {}: {cause}", line.number));
    }

    fn heed(&mut self, line: &text::Line<'_>) {
        if let Some(advice) = advice::for_line(line.bytes) {
            self.advise(advice);
        }
    }

    fn advise(&mut self, advice: Advice) {
        if self
            .advice
            .is_none_or(|known| advice.certainty >= known.certainty)
        {
            self.advice = Some(advice);
        }
    }
}
