//! JSON and JSON Lines, with errors that name the line and the field.

use std::thread;

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Deserializer;

use super::{ReadError, compact, respell};
use crate::{Round, spelling};

/// From this size on, a second thread saves more than it costs.
const SPLIT_BYTES: usize = 256 << 10;

pub(super) const CUT_OFF: &str = "the JSON stops short, as if it were cut off";

/// What `GET …/rounds` answers.
#[derive(Deserialize)]
struct Page {
    rounds: Vec<Round>,
}

/// Skips white space, comment lines, and the byte-order marks that joined files leave.
pub(super) fn skip_blank(mut text: &str) -> &str {
    loop {
        text = text.trim_start_matches(|c: char| c.is_whitespace() || respell::is_odd_space(c));
        match respell::comment_length(text) {
            Some(length) => text = &text[length..],
            None => return text,
        }
    }
}

/// A bracket also starts a TOML table, and may start a title.
pub(super) fn is_json(text: &str) -> bool {
    let text = skip_blank(text);
    let inside = text
        .strip_prefix('[')
        .map(|rest| skip_blank(rest).trim_start_matches(|c: char| c == '[' || c.is_whitespace()));
    text.starts_with('{')
        || inside.is_some_and(|rest| {
            rest.starts_with(|c: char| "{]\"".contains(c) || c.is_ascii_digit())
        })
}

/// Whether `text` has a key that every round has one of.
pub(super) fn names_measurements(text: &str) -> bool {
    text.contains("\"messages\"") || text.contains("\"ranges\"")
}

/// The value that starts at byte `start`, and where it ends.
fn value_at<T: DeserializeOwned>(text: &str, start: usize) -> Result<(T, usize), ReadError> {
    let mut values = Deserializer::from_str(&text[start..]).into_iter();
    if let Some(Ok(value)) = values.next() {
        return Ok((value, start + values.byte_offset()));
    }
    // Tracking the path is slow, so it is done only to explain a failure.
    let traced =
        serde_path_to_error::deserialize::<_, T>(&mut Deserializer::from_str(&text[start..]));
    let Err(error) = traced else {
        return Err(ReadError::at(text, start, "not JSON"));
    };
    let (path, inner) = (error.path().to_string(), error.inner());
    let message = inner.to_string();
    let message = message
        .rsplit_once(" at line ")
        .map_or(&*message, |(message, _)| message);
    // A line of JSON Lines that is cut short is only noticed on the next one.
    let mut lines = text[start..].lines();
    let is_one_line = lines.next().is_some_and(names_measurements)
        && lines.next().is_none_or(|line| line.starts_with('{'));
    let cause = match path.as_str() {
        _ if inner.is_eof() || (is_one_line && inner.line() > 1) => CUT_OFF.to_owned(),
        // As Python and others write NaN and infinity, which JSON lacks.
        _ if path.ends_with("].m") && is_bad_number(message) => {
            format!("{path}: {}", spelling::NOT_A_LENGTH)
        }
        "." | "?" => message.to_owned(),
        _ if is_bad_number(message) => {
            format!("{path}: {message}; JSON has no NaN or infinity, and its text is in quotes")
        }
        _ => format!("{path}: {message}"),
    };
    let mut error = ReadError::at(text, start, cause);
    if !is_one_line {
        let last = text[start..].trim_end().lines().count();
        error.line = error
            .line
            .map(|line| line + inner.line().min(last).saturating_sub(1));
    }
    Err(error)
}

fn is_bad_number(message: &str) -> bool {
    let signs = [
        "expected value",
        "expected ident",
        "invalid number",
        "number out of range",
    ];
    signs.contains(&message)
}

/// A file that is one JSON value.
pub(super) fn read_value<T: DeserializeOwned>(text: &str) -> Result<T, ReadError> {
    read_whole(text).or_else(|_| read_whole(&respell::json(text)))
}

fn read_whole<T: DeserializeOwned>(text: &str) -> Result<T, ReadError> {
    let (value, end) = value_at(text, text.len() - skip_blank(text).len())?;
    match skip_blank(&text[end..]) {
        "" => Ok(value),
        rest => Err(ReadError::at(
            text,
            text.len() - rest.len(),
            "more follows the end of the JSON",
        )),
    }
}

pub(super) fn read_rounds(text: &str) -> Result<Vec<Round>, ReadError> {
    let read = |text: &str| in_halves(text).map_or_else(|| read_sequence(text), Ok);
    read(text).or_else(|_| read(&respell::json(text)))
}

/// Long JSON Lines on two threads. `None` leaves it, and any error in it, to one.
fn in_halves(text: &str) -> Option<Vec<Round>> {
    if text.len() < SPLIT_BYTES || !text.starts_with('{') {
        return None;
    }
    let middle = text.ceil_char_boundary(text.len() / 2);
    let (first, second) = text.split_at(middle + text[middle..].find("\n{")?);
    thread::scope(|scope| {
        let other = thread::Builder::new()
            .spawn_scoped(scope, || read_sequence(second))
            .ok()?;
        let rounds = read_sequence(first);
        let mut rest = other.join().ok()?.ok()?;
        let mut rounds = rounds.ok()?;
        rounds.append(&mut rest);
        Some(rounds)
    })
}

/// Rounds, arrays of rounds and pages of rounds, one after another.
fn read_sequence(text: &str) -> Result<Vec<Round>, ReadError> {
    let (mut rounds, mut end) = (Vec::new(), 0);
    loop {
        let rest = skip_blank(&text[end..]);
        let start = text.len() - rest.len();
        match rest.as_bytes().first() {
            None => return Ok(rounds),
            Some(_) if let Some((round, length)) = compact::round(rest) => {
                rounds.push(round);
                end = start + length;
            }
            Some(b'[') => {
                let several: Vec<Round>;
                (several, end) = value_at(text, start)?;
                rounds.extend(several);
            }
            Some(b'{')
                if ["\"rounds\"", "\"next_cursor\""]
                    .iter()
                    .any(|key| rest[1..].trim_start().starts_with(key)) =>
            {
                let page: Page;
                (page, end) = value_at(text, start)?;
                rounds.extend(page.rounds);
            }
            Some(b'{') => {
                let round;
                (round, end) = value_at(text, start)?;
                rounds.push(round);
            }
            Some(_) => {
                let found = spelling::quoted(rest.lines().next().unwrap_or_default());
                return Err(ReadError::at(
                    text,
                    start,
                    format_args!("expected a round in JSON, found {found}"),
                ));
            }
        }
    }
}
