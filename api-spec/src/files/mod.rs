//! Readers of rounds, link lists and network descriptions, as people save them.

mod compact;
mod json;
mod links;
mod names;
mod network;
mod respell;
mod rounds_csv;
mod settings;
mod stream;
mod table;
mod text;
mod tracks_csv;

use std::{fmt, io};

pub use links::{read_links, read_links_with_notes};
pub use names::case_clashes;
pub use network::{read_network, read_network_in};
pub use rounds_csv::{Contents, CsvRoundWriter};
pub use settings::read_settings;
pub use stream::RoundReader;
pub use tracks_csv::CsvTrackWriter;

use crate::Round;

/// A way to write rounds down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RoundFormat {
    /// One round, or an array of them.
    Json,
    /// One round a line.
    JsonLines,
    /// One reception a row, `round,time,sender,tx,receiver,rx`, or one range a row, `time,a,b,m`.
    Csv,
}

/// A file that is damaged or ambiguous.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct ReadError {
    /// Counted from 1.
    pub line: Option<usize>,
    /// What is wrong, with the field or column where there is one.
    pub cause: String,
}

impl ReadError {
    /// An error at byte `offset` of `text`.
    fn at(text: &str, offset: usize, cause: impl fmt::Display) -> Self {
        let before = &text.as_bytes()[..offset.min(text.len())];
        let end = if text.contains('\n') { b'\n' } else { b'\r' };
        Self {
            line: Some(1 + before.iter().filter(|&&byte| byte == end).count()),
            cause: without_type_names(cause.to_string()),
        }
    }

    fn whole(cause: impl fmt::Display) -> Self {
        Self {
            line: None,
            cause: cause.to_string(),
        }
    }
}

/// Serde says what it expected by Rust's name for it.
fn without_type_names(cause: String) -> String {
    let Some((before, expected)) = cause.rsplit_once(", expected ") else {
        return cause;
    };
    let expected = match expected {
        "f64" => "a number",
        "usize" | "u8" | "u16" | "u32" | "u64" => "a whole number",
        _ if expected.starts_with("a nonzero u") => "a whole number above 0",
        _ => return cause,
    };
    format!("{before}, expected {expected}")
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.cause),
            None => f.write_str(&self.cause),
        }
    }
}

/// Reads rounds in whichever format they are.
///
/// ```
/// let rounds = chronoloc_api::read_rounds(b"Round;Sender;TX;Receiver;RX\r\n1;A;0x10;B;2500\r\n")?;
/// assert_eq!(rounds[0].messages[0].tx, Some(16));
/// # Ok::<(), chronoloc_api::ReadError>(())
/// ```
///
/// # Errors
/// The first thing that is damaged or ambiguous, with its line.
pub fn read_rounds(bytes: &[u8]) -> Result<Vec<Round>, ReadError> {
    let text = text::decode(bytes)?;
    if json::is_json(&text) || text.trim().is_empty() {
        json::read_rounds(&text)
    } else {
        rounds_csv::read(&text)
    }
}

/// Reads rounds in a known format.
///
/// # Errors
/// As [`read_rounds`].
pub fn read_rounds_as(format: RoundFormat, bytes: &[u8]) -> Result<Vec<Round>, ReadError> {
    let text = text::decode(bytes)?;
    match format {
        RoundFormat::Json | RoundFormat::JsonLines => json::read_rounds(&text),
        RoundFormat::Csv => rounds_csv::read(&text),
    }
}

/// Whether a file is meant as rounds, and not as a list of links. It may still be damaged.
pub fn holds_rounds(bytes: &[u8]) -> bool {
    text::decode(bytes).is_ok_and(|text| {
        if json::is_json(&text) {
            json::names_measurements(&text)
        } else {
            rounds_csv::has_header(&text)
        }
    })
}

/// Writes rounds so that [`read_rounds`] gives them back unchanged.
///
/// # Errors
/// Those of `out`.
pub fn write_rounds(
    format: RoundFormat,
    rounds: &[Round],
    mut out: impl io::Write,
) -> io::Result<()> {
    match format {
        RoundFormat::Json => {
            serde_json::to_writer(&mut out, rounds)?;
            out.write_all(b"\n")
        }
        RoundFormat::JsonLines => rounds.iter().try_for_each(|round| {
            serde_json::to_writer(&mut out, round)?;
            out.write_all(b"\n")
        }),
        RoundFormat::Csv => {
            let mut writer = CsvRoundWriter::new(Contents::of(rounds), out);
            writer.header()?;
            (1..)
                .zip(rounds)
                .try_for_each(|(number, round)| writer.round(number, round))?;
            writer.finish()
        }
    }
}
