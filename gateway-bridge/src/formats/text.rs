//! Lines of text, as the text formats share them.

use std::borrow::Cow;

use super::{Found, Frame, Framer};

pub(super) struct Line<'a> {
    pub number: u64,
    pub bytes: &'a [u8],
}

/// Splits at LF, CR LF or a lone CR, in bounded memory.
pub(super) struct Splitter {
    line: Vec<u8>,
    limit: usize,
    number: u64,
    after_cr: bool,
}

impl Splitter {
    pub fn new(limit: usize) -> Self {
        Self {
            line: Vec::new(),
            limit,
            number: 1,
            after_cr: false,
        }
    }

    /// Calls `on_line` if `byte` ends a line that is not blank.
    pub fn push(&mut self, byte: u8, found: &mut Found, on_line: impl FnOnce(Line, &mut Found)) {
        let after_cr = std::mem::replace(&mut self.after_cr, byte == b'\r');
        match byte {
            b'\n' if after_cr => {}
            b'\n' | b'\r' => {
                let (number, bytes) = (self.number, self.line.trim_ascii_end());
                if !bytes.is_empty() {
                    on_line(Line { number, bytes }, found);
                }
                self.line.clear();
                self.number += 1;
            }
            _ => {
                if self.line.len() == self.limit {
                    // The newer half stays, as a good frame may have begun in it.
                    self.line.drain(..self.limit / 2);
                    let cause = format!("longer than {} bytes", self.limit);
                    found.bad(format_args!("line {}", self.number), &cause);
                }
                self.line.push(byte);
            }
        }
    }

    /// Drops the unfinished line, and tells whether there was one.
    pub fn abandon(&mut self) -> bool {
        let any = !self.line.trim_ascii().is_empty();
        self.line.clear();
        any
    }
}

/// A line's frame and whether junk came before it, or else what is wrong with the line.
pub(super) type Parsed = Result<(Frame, bool), Fault>;

/// What is wrong with a line.
pub(super) struct Fault {
    pub cause: Cow<'static, str>,
    /// What to change, if the firmware seems to print it so.
    pub remedy: Option<&'static str>,
}

impl<T: Into<Cow<'static, str>>> From<T> for Fault {
    fn from(cause: T) -> Self {
        Self {
            cause: cause.into(),
            remedy: None,
        }
    }
}

/// Damage on the wire can look like a misprint, so a warning takes this many more of them than of
/// good lines, each of which counts a tenth.
const MISPRINTS: u32 = 10;

/// The framer of a format that has one frame a line. Lines that start with `# ` are comments.
pub(super) struct LineFramer {
    splitter: Splitter,
    parse: fn(&[u8]) -> Parsed,
    /// Recent misprints, in tenths.
    suspicion: u32,
}

impl LineFramer {
    pub fn new(limit: usize, parse: fn(&[u8]) -> Parsed) -> Self {
        let splitter = Splitter::new(limit);
        Self {
            splitter,
            parse,
            suspicion: 0,
        }
    }
}

impl Framer for LineFramer {
    fn push(&mut self, byte: u8, found: &mut Found) {
        self.splitter.push(byte, found, |line, found| {
            let bytes = line.bytes.trim_ascii_start();
            if bytes == b"#" || bytes.starts_with(b"# ") {
                return found.heed(&line);
            }
            match (self.parse)(bytes) {
                Ok((frame, after_junk)) => {
                    if after_junk {
                        found.bad_line(&line, "junk before a good frame");
                    }
                    found.frames.push(frame);
                    self.suspicion = self.suspicion.saturating_sub(1);
                    found.warning = found.warning.filter(|_| self.suspicion > 0);
                }
                Err(Fault {
                    cause,
                    remedy: None,
                }) => found.bad_line(&line, &cause),
                Err(Fault {
                    cause,
                    remedy: Some(remedy),
                }) => {
                    found.damaged(&line, &format!("{cause}: {remedy}"));
                    self.suspicion = (self.suspicion + 10).min(10 * MISPRINTS);
                    if self.suspicion == 10 * MISPRINTS {
                        found.warning = Some(remedy);
                    }
                }
            }
        });
    }

    fn finish(&mut self, found: &mut Found) {
        self.push(b'\n', found);
    }
}

/// Where the last JSON object in `line` starts whose first key is one of `keys`.
pub(super) fn last_object(line: &[u8], keys: &[&str]) -> Option<usize> {
    (0..line.len()).rev().find(|&start| {
        line[start] == b'{' && {
            let rest = line[start + 1..].trim_ascii_start();
            keys.iter().any(|key| rest.starts_with(key.as_bytes()))
        }
    })
}

/// A whole number in decimal, or in hexadecimal after `0x`.
pub(super) fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => digits_in(digits, 16),
        None => digits_in(text, 10),
    }
}

/// Unlike `from_str_radix`, this takes no sign.
pub(super) fn digits_in(text: &str, radix: u32) -> Option<u64> {
    let unsigned = !text.starts_with('+');
    u64::from_str_radix(text, radix).ok().filter(|_| unsigned)
}
