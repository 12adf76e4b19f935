//! The sniffer's frames as text: the firmware's own lines, and the three forms that the vendor's
//! `sniffer_binary.py` prints. Its YAML is read line by line, so that a damaged document costs
//! only itself.

use base64::{Engine, prelude::BASE64_STANDARD};

use super::{
    MAX_PAYLOAD_BYTES, Sniffed,
    payload::{self, Payload},
};
use crate::formats::{
    Found, Frame,
    text::{Line, digits_in, number},
};

const DAMAGED: &str = "a TDoA packet whose length does not fit its contents";

/// A frame's fields, before its payload is read.
struct Fields {
    rx: u64,
    anchor: u8,
    payload: Vec<u8>,
}

#[derive(Default)]
struct Document {
    first_line: u64,
    base64: Option<String>,
    in_data: bool,
    anchor: Option<u8>,
    rx: Option<u64>,
    unix_ns: Option<i64>,
}

#[derive(Default)]
pub(super) struct Parser {
    document: Option<Document>,
}

impl Parser {
    pub fn line(&mut self, line: &Line<'_>, found: &mut Found) {
        let text = String::from_utf8_lossy(line.bytes);
        let firmware = text.rsplit_once("From ").and_then(|(before, rest)| {
            let fields = firmware_line(rest)?;
            if !before.trim().is_empty() {
                found.bad_line(line, "junk before a good frame");
            }
            Some(fields)
        });
        let in_text_mode = firmware.is_some();
        if let Some(fields) = firmware.or_else(|| script_line(text.trim())) {
            self.end_document(found);
            emit(&fields, line.number, found, |s| {
                s.in_text_mode = in_text_mode
            });
        } else if !self.yaml_line(&text, line.number, found) {
            found.bad_line(line, "not a sniffer frame");
        }
    }

    /// Tells whether `text` is YAML of the script's kind.
    fn yaml_line(&mut self, text: &str, number_of_line: u64, found: &mut Found) -> bool {
        if text.ends_with("---") || text == "..." {
            self.end_document(found);
            return text.len() == 3;
        }
        if let Some(document) = &mut self.document
            && text.starts_with([' ', '\t', '-'])
        {
            let base64 = document.base64.as_mut().filter(|_| document.in_data);
            if let Some(base64) = base64.filter(|b| b.len() < 2 * MAX_PAYLOAD_BYTES) {
                base64.push_str(text.trim());
            }
            return true;
        }
        let Some((key, value)) = text.split_once(':').filter(|(key, _)| is_key(key)) else {
            return text.starts_with("# ");
        };
        // A key that comes twice shows that the line between two documents was lost.
        if self.document.as_ref().is_some_and(|open| open.has(key)) {
            self.end_document(found);
        }
        let document = self.document.get_or_insert_with(|| Document {
            first_line: number_of_line,
            ..Document::default()
        });
        let value = value.trim().trim_start_matches("!!binary");
        let value = value.trim_matches([' ', '|', '"', '\'']);
        document.in_data = key == "data";
        match key {
            "data" => document.base64 = Some(value.into()),
            "from" => document.anchor = number(value).and_then(|id| id.try_into().ok()),
            "ts" => document.rx = number(value).filter(|ticks| ticks >> 40 == 0),
            "rxSys" => document.unix_ns = unix_ns(value),
            _ => {}
        }
        true
    }

    pub fn end_document(&mut self, found: &mut Found) {
        let Some(document) = self.document.take() else {
            return;
        };
        match document.fields() {
            Some(fields) => emit(&fields, document.first_line, found, |sniffed| {
                sniffed.unix_ns = document.unix_ns;
            }),
            None => found.bad(
                format_args!("line {}", document.first_line),
                "a YAML document without a readable `data`, `from` and `ts`",
            ),
        }
    }
}

impl Document {
    fn has(&self, key: &str) -> bool {
        match key {
            "data" => self.base64.is_some(),
            "from" => self.anchor.is_some(),
            "ts" => self.rx.is_some(),
            _ => false,
        }
    }

    fn fields(&self) -> Option<Fields> {
        Some(Fields {
            rx: self.rx?,
            anchor: self.anchor?,
            payload: BASE64_STANDARD.decode(self.base64.as_ref()?).ok()?,
        })
    }
}

/// The keys of the sniffer script and of the decoders that are piped after it.
fn is_key(key: &str) -> bool {
    let keys = "data from to ts rxSys type seq txTimeStamp remoteCount remoteAnchorData lpp_data \
                tof seqs timestamps distances";
    keys.split(' ').any(|known| known == key)
}

fn unix_ns(seconds: &str) -> Option<i64> {
    let seconds: f64 = seconds.parse().ok()?;
    let microseconds = (seconds * 1e6).round() as i64;
    (0.0..4e9).contains(&seconds).then(|| microseconds * 1_000)
}

fn emit(fields: &Fields, line: u64, found: &mut Found, complete: impl FnOnce(&mut Sniffed)) {
    match payload::parse(fields.anchor, &fields.payload) {
        Payload::Measurement(packet) => {
            let mut sniffed = Sniffed::new(fields.rx, fields.anchor, packet);
            complete(&mut sniffed);
            found.frames.push(Frame::Bitcraze(sniffed));
        }
        Payload::Foreign => {}
        Payload::Damaged => found.bad(format_args!("line {line}"), DAMAGED),
    }
}

/// `SS to DD @TTTTTTTTTT: PP…`, after `From `.
fn firmware_line(text: &str) -> Option<Fields> {
    let (anchor, rest) = text.split_once(" to ")?;
    let (_, rest) = rest.split_once(" @")?;
    let (time, payload) = rest.split_once(':')?;
    fields(time, hex_field(anchor, 2)?, payload)
}

/// `@TTTTTTTTTT from S to D: PP…` or `0xTTTTTTTTTT, S, D, PP…`, with decimal ids.
fn script_line(text: &str) -> Option<Fields> {
    if let Some(rest) = text.strip_prefix('@') {
        let (time, rest) = rest.split_once(" from ")?;
        let (anchor, rest) = rest.split_once(" to ")?;
        return fields(time, digits_in(anchor, 10)?, rest.split_once(':')?.1);
    }
    let mut cells = text.strip_prefix("0x")?.split([',', ';']).map(str::trim);
    let (time, anchor) = (cells.next()?, cells.next()?);
    fields(time, digits_in(anchor, 10)?, cells.nth(1)?)
}

fn fields(time: &str, anchor: u64, payload: &str) -> Option<Fields> {
    let payload = payload.trim();
    let byte = |at| Some(hex_field(payload.get(at..at + 2)?, 2)? as u8);
    Some(Fields {
        rx: hex_field(time, 10)?,
        anchor: anchor.try_into().ok()?,
        payload: (0..payload.len())
            .step_by(2)
            .map(byte)
            .collect::<Option<_>>()?,
    })
}

/// The exact width is what shows a byte lost from the board's output queue.
fn hex_field(text: &str, digits: usize) -> Option<u64> {
    digits_in(text, 16).filter(|_| text.len() == digits)
}
