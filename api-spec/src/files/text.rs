//! From a file's bytes to its text. Every reader starts here.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::ReadError;

/// How other kinds of file start.
const FOREIGN: [(&[u8], &str); 8] = [
    (
        b"PK\x03\x04",
        "a workbook or zip archive; save the sheet as CSV",
    ),
    (
        b"\xD0\xCF\x11\xE0",
        "an Excel workbook; save the sheet as CSV",
    ),
    (b"\x1F\x8B", "compressed with gzip; unpack it first"),
    (
        b"SQLite format 3",
        "a database; export its rounds through the service",
    ),
    (
        b"chronoloc-recording ",
        "a bridge's recording; run `chronoloc-bridge decode` on it first",
    ),
    (
        b"```",
        "a Markdown code block; remove its first and its last line",
    ),
    (b"\xFF\xFE\0\0", "in UTF-32; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "in UTF-32; save it as UTF-8"),
];

/// Whether a file that starts so can be cut at its ASCII bytes, and decoded piece by piece.
pub(super) fn is_bytewise(start: &[u8]) -> bool {
    let is_utf16 = Encoding::for_bom(start).is_some_and(|(encoding, _)| encoding != UTF_8);
    !is_utf16 && !start.contains(&0) && !FOREIGN.iter().any(|(sign, _)| start.starts_with(sign))
}

/// Takes UTF-8, UTF-16 and Windows-1252, with or without a byte-order mark.
pub(super) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, ReadError> {
    if let Some((_, what)) = FOREIGN.iter().find(|(start, _)| bytes.starts_with(start)) {
        return Err(ReadError::whole(format_args!("this file is {what}")));
    }
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, 0, _, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let mut body = &bytes[mark..];
    if encoding == UTF_8 {
        // DOS ends a file with Ctrl-Z.
        body = body.strip_suffix(b"\x1A").unwrap_or(body);
    }
    let (text, is_damaged) = encoding.decode_without_bom_handling(body);
    if !is_damaged {
        return Ok(text);
    }
    // Windows-1252 hardly ever spells valid UTF-8 by chance, so a file with some is damaged UTF-8.
    let has_unicode = text
        .chars()
        .any(|c| !c.is_ascii() && c != char::REPLACEMENT_CHARACTER);
    // Other code pages spell whole words in high bytes, which Western ones do not.
    let is_western = !body
        .windows(4)
        .any(|run| run.iter().all(|byte| !byte.is_ascii()));
    if encoding == UTF_8 && mark == 0 && !has_unicode && is_western {
        return Ok(WINDOWS_1252.decode_without_bom_handling(body).0);
    }
    let offset = text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0);
    let cause = format!(
        "not valid {}: the file is damaged, in another code page (save it as UTF-8), or a board's raw capture",
        encoding.name()
    );
    Err(ReadError::at(&text, offset, cause))
}
