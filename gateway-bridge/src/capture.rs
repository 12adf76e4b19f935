//! Opens a capture, which is either a recording or a board's plain output.

use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::{recording, records};

pub(crate) enum Capture<'a> {
    Recording(records::Reader<Box<dyn Read + 'a>>),
    /// Text that was saved as UTF-16 or with a byte-order mark comes as the board sent it.
    Plain(Box<dyn Read + 'a>),
}

impl<'a> Capture<'a> {
    pub fn open(mut input: impl Read + 'a) -> io::Result<Self> {
        let mut start = Vec::new();
        let wanted = recording::HEADER.len() as u64;
        (&mut input).take(wanted).read_to_end(&mut start)?;
        if start == recording::HEADER {
            return Ok(Self::Recording(records::Reader::new(Box::new(input))));
        }
        if start.starts_with(recording::SIGNATURE) {
            return Err(io::Error::other(
                "this recording is from a later release, or was changed by a text editor",
            ));
        }
        if let Some((encoding, length)) = Encoding::for_bom(&start)
            && encoding == UTF_8
        {
            start.drain(..length);
        }
        let utf_16 = utf_16(&start);
        let whole = Cursor::new(start).chain(input);
        Ok(Self::Plain(match utf_16 {
            Some(_) => Box::new(
                DecodeReaderBytesBuilder::new()
                    .encoding(utf_16)
                    .build(whole),
            ),
            None => Box::new(whole),
        }))
    }
}

/// Binary junk can begin like a byte-order mark, so go by the text: all formats are mostly ASCII.
fn utf_16(start: &[u8]) -> Option<&'static Encoding> {
    let is_text = |low: usize| {
        let units = start.chunks_exact(2).skip(1);
        let ascii = units.filter(|unit| unit[1 - low] == 0 && (9..127).contains(&unit[low]));
        ascii.count() >= 8
    };
    let encodings = [(0, UTF_16LE), (1, UTF_16BE)];
    let (_, encoding) = encodings.into_iter().find(|&(low, _)| is_text(low))?;
    Some(encoding)
}

/// Calls `each` with the pieces of `input` as they come.
pub(crate) fn for_each_read(
    mut input: impl Read,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = [0; 8 << 10];
    loop {
        match input.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => each(&buffer[..count])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
