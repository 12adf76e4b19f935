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

fn read(line: &[u8]) -> Result<Frame, String> {
    // The file reader would take other encodings too, but on a serial line they mean damage.
    if !line.starts_with(b"{") || str::from_utf8(line).is_err() {
        return Err("not a round in JSON and UTF-8".into());
    }
    let mut rounds = read_rounds_as(RoundFormat::Json, line).map_err(|error| error.to_string())?;
    match (rounds.pop(), rounds.is_empty()) {
        (Some(round), true) => Ok(Frame::Round(round)),
        _ => Err("not exactly one round".into()),
    }
}
