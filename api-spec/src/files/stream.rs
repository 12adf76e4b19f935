//! Rounds as they arrive, in memory that does not grow with the input.
//!
//! The input is cut after whole JSON values or whole rows, and each piece goes to the usual readers.

use std::{io, vec};

use super::{ReadError, json, read_rounds, rounds_csv, table::TITLE_LINES, text};
use crate::Round;

const READ_BYTES: usize = 64 << 10;
/// Enough to tell the encoding, and any foreign kind of file.
const SIGNATURE_BYTES: usize = 20;

/// Reads JSON Lines, a JSON array or CSV a round at a time, and ends at the first error.
///
/// It gives what [`read_rounds`] gives, but refuses CSV whose rounds are out of order. A round of
/// CSV comes once the next has begun. UTF-16 is read whole before the first round comes.
///
/// ```
/// let text = "time,a,b,m\n1.0,T,A,2.8\n1.0,T,B,4.1\n1.1,T,A,2.9\n";
/// let mut rounds = chronoloc_api::RoundReader::new(text.as_bytes());
/// assert_eq!(rounds.next().unwrap()?.ranges.len(), 2);
/// # Ok::<(), chronoloc_api::ReadError>(())
/// ```
pub struct RoundReader<R> {
    input: R,
    /// Read, and not yet parsed.
    waiting: Vec<u8>,
    /// The lines before `waiting`.
    lines: usize,
    layout: Layout,
    ready: vec::IntoIter<Round>,
    error: Option<ReadError>,
    has_ended: bool,
}

enum Layout {
    Unknown,
    Whole,
    Json(JsonCutter),
    /// With no state before the header has come.
    Csv(Option<Box<rounds_csv::Pieces>>),
}

impl<R: io::Read> RoundReader<R> {
    /// A reader that does its own buffering.
    pub fn new(input: R) -> Self {
        Self {
            input,
            waiting: Vec::new(),
            lines: 0,
            layout: Layout::Unknown,
            ready: Vec::new().into_iter(),
            error: None,
            has_ended: false,
        }
    }

    /// Reads once, and adds the rounds that are complete by then.
    fn advance(&mut self, rounds: &mut Vec<Round>) -> Result<(), ReadError> {
        self.fill().map_err(ReadError::whole)?;
        if matches!(self.layout, Layout::Unknown) {
            self.layout = recognise(&self.waiting);
        }
        match self.layout {
            Layout::Unknown | Layout::Whole if self.has_ended => {
                *rounds = read_rounds(&self.waiting)?;
                Ok(())
            }
            Layout::Unknown | Layout::Whole => Ok(()),
            Layout::Json(_) => self.parse_json(rounds),
            Layout::Csv(_) => self.parse_csv(rounds),
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        let mut buffer = [0; READ_BYTES];
        match self.input.read(&mut buffer) {
            Ok(0) => self.has_ended = true,
            Ok(length) => self.waiting.extend_from_slice(&buffer[..length]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn parse_json(&mut self, rounds: &mut Vec<Round>) -> Result<(), ReadError> {
        let Layout::Json(cutter) = &mut self.layout else {
            return Ok(());
        };
        let mut start = 0;
        while let Some(end) = cutter.next_cut(&mut self.waiting) {
            let piece = &self.waiting[start..end];
            rounds.extend(parse(piece, &mut self.lines, json::read_rounds)?);
            start = end;
        }
        self.waiting.drain(..start);
        cutter.scanned -= start;
        if self.has_ended {
            rounds.extend(parse(&self.waiting, &mut self.lines, json::read_rounds)?);
            if cutter.is_in_array {
                return Err(ReadError::whole(json::CUT_OFF));
            }
        }
        Ok(())
    }

    fn parse_csv(&mut self, rounds: &mut Vec<Round>) -> Result<(), ReadError> {
        let Layout::Csv(state) = &mut self.layout else {
            return Ok(());
        };
        let end = match self.has_ended {
            true => self.waiting.len(),
            false => whole_rows(&self.waiting),
        };
        let piece = &self.waiting[..end];
        let pieces = match state {
            Some(pieces) => {
                parse(piece, &mut self.lines, |text| pieces.add(text))?;
                pieces
            }
            None if !self.has_ended && lacks_header_yet(piece) => return Ok(()),
            None => {
                let started = parse(piece, &mut self.lines, rounds_csv::Pieces::start)?;
                state.insert(Box::new(started))
            }
        };
        self.waiting.drain(..end);
        *rounds = match self.has_ended {
            true => pieces.take_all(),
            false => pieces.take_complete(),
        };
        Ok(())
    }
}

impl<R: io::Read> Iterator for RoundReader<R> {
    type Item = Result<Round, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.len() == 0 && !self.has_ended {
            let mut rounds = Vec::new();
            self.error = self.advance(&mut rounds).err();
            self.has_ended |= self.error.is_some();
            self.ready = rounds.into_iter();
        }
        let round = self.ready.next();
        round.map(Ok).or_else(|| self.error.take().map(Err))
    }
}

fn recognise(start: &[u8]) -> Layout {
    let Some(signature) = start.get(..SIGNATURE_BYTES) else {
        return Layout::Unknown;
    };
    if !text::is_bytewise(signature) {
        return Layout::Whole;
    }
    let text = String::from_utf8_lossy(start);
    let content =
        json::skip_blank(&text).trim_start_matches(|c: char| c == '[' || c.is_whitespace());
    if json::is_json(&text) {
        Layout::Json(JsonCutter::default())
    } else if content.contains(['\n', '\r']) && !content.starts_with("/*") {
        Layout::Csv(None)
    } else {
        Layout::Unknown
    }
}

/// Reads `piece`, which follows `lines` lines, and counts its own.
fn parse<T>(
    piece: &[u8],
    lines: &mut usize,
    read: impl FnOnce(&str) -> Result<T, ReadError>,
) -> Result<T, ReadError> {
    let before = *lines;
    *lines += line_ends(piece);
    let parsed = text::decode(piece).and_then(|text| read(&text));
    parsed.map_err(|error| ReadError {
        line: error.line.map(|line| before + line),
        ..error
    })
}

fn line_ends(piece: &[u8]) -> usize {
    let end = if piece.contains(&b'\n') { b'\n' } else { b'\r' };
    piece.iter().filter(|&&byte| byte == end).count()
}

fn lacks_header_yet(piece: &[u8]) -> bool {
    line_ends(piece) <= 2 * TITLE_LINES && !rounds_csv::has_header(&String::from_utf8_lossy(piece))
}

/// The length up to the last line end outside quotes. A last CR may be half of a CRLF.
fn whole_rows(bytes: &[u8]) -> usize {
    let (mut length, mut is_quoted) = (0, false);
    for (at, &byte) in bytes.iter().enumerate() {
        // A quote in the middle of a bare cell is only a character.
        let may_open = || at == 0 || b",;\t|\r\n\"".contains(&bytes[at - 1]);
        is_quoted ^= byte == b'"' && (is_quoted || may_open());
        let is_bare_cr = byte == b'\r' && bytes.get(at + 1).is_some_and(|&next| next != b'\n');
        if !is_quoted && (byte == b'\n' || is_bare_cr) {
            length = at + 1;
        }
    }
    length
}

/// Finds where the outermost objects end. It blanks the brackets and commas of an array around
/// them, which leaves a plain sequence of objects.
#[derive(Default)]
struct JsonCutter {
    scanned: usize,
    /// Open brackets, from the outermost object on.
    depth: usize,
    is_in_array: bool,
    context: Context,
    /// The last byte outside strings that was not white space.
    last: u8,
}

#[derive(Clone, Copy, Default)]
enum Context {
    #[default]
    Plain,
    String,
    Escape,
    Comment,
    /// After a `/`, inside `/* … */`, and after a `*` in there.
    Slash,
    Block,
    Star,
}

impl JsonCutter {
    fn next_cut(&mut self, bytes: &mut [u8]) -> Option<usize> {
        while let Some(byte) = bytes.get_mut(self.scanned) {
            self.scanned += 1;
            if self.ends_piece(byte) {
                return Some(self.scanned);
            }
        }
        None
    }

    /// A piece also ends where it is seen to be broken, so that the error does not wait for more.
    fn ends_piece(&mut self, byte: &mut u8) -> bool {
        self.context = match (self.context, *byte) {
            (Context::String, b'\n') => return true,
            (Context::String, b'\\') => Context::Escape,
            (Context::String, b'"') | (Context::Comment, b'\n' | b'\r') => Context::Plain,
            (Context::String | Context::Escape, _) | (Context::Plain, b'"') => Context::String,
            // The end of a line that holds no object.
            (Context::Plain, b'\n') if self.depth == 0 => return true,
            (Context::Comment, _) => Context::Comment,
            (Context::Slash, b'*') => Context::Block,
            (Context::Plain, b'#') | (Context::Slash, _) => Context::Comment,
            (Context::Plain, b'/') => Context::Slash,
            (Context::Star, b'/') => Context::Plain,
            (Context::Block | Context::Star, b'*') => Context::Star,
            (Context::Block | Context::Star, _) => Context::Block,
            (Context::Plain, _) if self.depth > 0 && !byte.is_ascii() => Context::Plain,
            (Context::Plain, _) if byte.is_ascii_whitespace() => Context::Plain,
            (Context::Plain, _) => return self.follow_brackets(byte),
        };
        false
    }

    fn follow_brackets(&mut self, byte: &mut u8) -> bool {
        let last = std::mem::replace(&mut self.last, *byte);
        match (self.depth, *byte) {
            (0, b'[') if !self.is_in_array => (self.is_in_array, *byte) = (true, b' '),
            (0, b']') if self.is_in_array => (self.is_in_array, *byte) = (false, b' '),
            (0, b',') if self.is_in_array => *byte = b' ',
            (1.., b'{') if !b"[,:".contains(&last) => return true,
            (_, b'{') | (1.., b'[') => self.depth += 1,
            (1.., b'}' | b']') => {
                self.depth -= 1;
                return self.depth == 0;
            }
            _ => {}
        }
        false
    }
}
