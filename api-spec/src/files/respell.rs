//! Rewrites what people and editors put into JSON and TOML, where it is invalid and has one reading.
//!
//! Line ends stay, so an error in the result names the line of the original.

use std::borrow::Cow;

use toml::de::DeTable;

/// From here on a double does not hold every whole number, so `….0` may have been rounded.
const EXACT_DOUBLES: u64 = 1 << 53;

/// Spaces that a web page or a word processor leaves, and the marks of joined files.
pub(super) fn is_odd_space(c: char) -> bool {
    !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
}

/// The length of the comment that `text` starts with.
pub(super) fn comment_length(text: &str) -> Option<usize> {
    if let Some(inside) = text.strip_prefix("/*") {
        return inside.find("*/").map(|end| end + "/**/".len());
    }
    (text.starts_with('#') || text.starts_with("//"))
        .then(|| text.find(['\n', '\r']).unwrap_or(text.len()))
}

/// JSON without comments and odd spaces, and with `12.0` as `12`.
pub(super) fn json(mut text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    while let Some(first) = text.chars().next() {
        let length = if let Some(length) = comment_length(text) {
            out.push(' ');
            out.extend(text[..length].matches(['\n', '\r']));
            length
        } else if first == '"' {
            let length = string_length(text);
            out.push_str(&text[..length]);
            length
        } else if first.is_ascii_digit() {
            let in_number = |c: char| c.is_ascii_digit() || ".eE+-".contains(c);
            let length = text.find(|c| !in_number(c)).unwrap_or(text.len());
            out.push_str(whole_part(&text[..length]));
            length
        } else {
            out.push(if is_odd_space(first) { ' ' } else { first });
            first.len_utf8()
        };
        text = &text[length..];
    }
    out
}

/// With both quotes. A string that is not closed ends with its line.
fn string_length(text: &str) -> usize {
    let mut is_escaped = false;
    for (at, byte) in text.bytes().enumerate().skip(1) {
        if byte == b'\n' || (byte == b'"' && !is_escaped) {
            return at + 1;
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    text.len()
}

/// `number` without a fraction of zeros, if it is exact.
fn whole_part(number: &str) -> &str {
    let Some((whole, fraction)) = number.split_once('.') else {
        return number;
    };
    let is_exact = !fraction.is_empty()
        && fraction.bytes().all(|digit| digit == b'0')
        && whole.parse().is_ok_and(|whole: u64| whole < EXACT_DOUBLES);
    if is_exact { whole } else { number }
}

/// `text` if it is valid TOML. Otherwise `height = 2,4`, `[0,5; 1,25]`, odd spaces, curly quotes
/// and `//` comments are rewritten.
pub(super) fn toml(text: &str) -> Cow<'_, str> {
    if DeTable::parse(text).is_ok() {
        return text.into();
    }
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let mut out = String::with_capacity(text.len());
    // For each open bracket, whether commas separate its items.
    let mut lists = Vec::new();
    let mut closing = None;
    for (at, c) in text.char_indices() {
        let (before, after) = (&text[..at], &text[at + c.len_utf8()..]);
        let is_digit = |c: char| c.is_ascii_digit();
        let mut written = c;
        match c {
            '”' | '“' | '"' if closing == Some('”') => (closing, written) = (None, '"'),
            _ if closing.is_some() => closing = closing.filter(|&end| c != end && c != '\n'),
            '"' | '\'' => closing = Some(c),
            '“' | '„' => (closing, written) = (Some('”'), '"'),
            _ if is_odd_space(c) => written = ' ',
            '#' => closing = Some('\n'),
            '/' if after.starts_with('/') && !before.ends_with(':') => {
                (closing, written) = (Some('\n'), '#');
            }
            '[' => lists.push(after.chars().find(|c| "[]{;".contains(*c)) != Some(';')),
            '{' => lists.push(false),
            ']' | '}' => drop(lists.pop()),
            ';' if !lists.is_empty() => written = ',',
            ',' if lists.last() != Some(&true)
                && before.ends_with(is_digit)
                && after.starts_with(is_digit) =>
            {
                written = '.'
            }
            _ => {}
        }
        out.push(written);
    }
    out.into()
}
