//! The `jsonl` format: a whole round a line.

use chronoloc_api::{RoundFormat, read_rounds_as};

use super::{
    Frame,
    text::{Parsed, last_object},
};

pub(super) fn parse(line: &[u8]) -> Parsed {
    read(line).map(|frame| (frame, false)).or_else(|cause| {
        let start = last_object(line, &["\"time\"", "\"messages\"", "\"ranges\""])
            .filter(|&start| start > 0);
        let frame = start.and_then(|start| read(&line[start..]).ok());
        frame.map(|frame| (frame, true)).ok_or(cause.into())
    })
}

fn holds(line: &[u8], word: &[u8]) -> bool {
    line.windows(word.len()).any(|part| part == word)
}

fn read(line: &[u8]) -> Result<Frame, String> {
    // The file reader would take other encodings too, but on a serial line they mean damage.
    if !line.starts_with(b"{") || str::from_utf8(line).is_err() {
        return Err("not a round in JSON and UTF-8".into());
    }
    let mut rounds = read_rounds_as(RoundFormat::Json, line).map_err(|error| error.to_string())?;
    match (rounds.pop(), rounds.is_empty()) {
        // Every key of a round may be left out, so any other board's JSON would pass for one.
        (Some(round), true) if round.nodes().next().is_none() && !holds(line, b"\"messages\"") => {
            Err("a JSON object with neither messages nor ranges".into())
        }
        (Some(round), true) => Ok(Frame::Round(round)),
        _ => Err("not exactly one round".into()),
    }
}
