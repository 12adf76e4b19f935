//! Ticks, lengths and times as people and programs spell them.

use std::{fmt, ops::RangeInclusive};

use jiff::{Timestamp, civil, tz::Offset};
use serde::{Deserialize, Deserializer, de};
use utoipa::openapi::{Object, Type, schema::SchemaType};

/// In seconds this is the year 5138, so a larger count is in some finer unit.
const LATEST_S: i64 = 100_000_000_000;
/// Wide enough for map coordinates such as UTM.
pub(crate) const LENGTH_M: RangeInclusive<f64> = -1e8..=1e8;
pub(crate) const NOT_A_LENGTH: &str = "a length is a finite number of metres";

/// At most the start of `text`, fit for a one-line message.
pub(crate) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    let more = if start.len() < text.len() { "…" } else { "" };
    format!("`{}{more}`", start.escape_debug())
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn refuse_scientific(text: &str) -> Result<(), String> {
    if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err(format!(
            "{} is in scientific notation, which has lost digits. Export the original again, with \
             the column formatted as text",
            quoted(text)
        ));
    }
    Ok(())
}

/// Decimal, hexadecimal after `0x`, or with thousands separators.
pub(crate) fn ticks(text: &str) -> Result<u64, String> {
    if let Ok(ticks) = text.parse() {
        return Ok(ticks);
    }
    let text = text.trim();
    refuse_scientific(text)?;
    let parsed = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => ungrouped(text).and_then(|digits| digits.parse().ok()),
    };
    parsed.ok_or_else(|| {
        format!(
            "ticks are a whole number from 0 to 2^64 − 1, in decimal or after 0x, not {}",
            quoted(text)
        )
    })
}

/// The digits of `1,234,567` or `1234567.0`. `1.000` could be one or a thousand, and is neither.
fn ungrouped(text: &str) -> Option<String> {
    let mut groups: Vec<&str> = text
        .split([',', '.', ' ', '\'', '’', '_', '\u{a0}', '\u{202f}'])
        .collect();
    if let [first, .., last] = groups[..] {
        let is_zero = !last.is_empty() && last.bytes().all(|byte| byte == b'0');
        if is_zero && (last.len() != 3 || first.len() > 3) {
            groups.pop();
        }
    }
    let is_whole = match groups[..] {
        [digits] => is_digits(digits),
        [first, _, _, ..] => {
            first.len() <= 3
                && groups.iter().all(|group| is_digits(group))
                && groups[1..].iter().all(|group| group.len() == 3)
        }
        _ => false,
    };
    is_whole.then(|| groups.concat())
}

/// A finite number, with a decimal point or a decimal comma.
pub(crate) fn metres(text: &str) -> Result<f64, String> {
    let respelled = || text.trim().replace(',', ".").replace('−', "-").parse().ok();
    let parsed: Option<f64> = text.parse().ok().or_else(respelled);
    parsed
        .filter(|m| m.is_finite())
        .ok_or_else(|| format!("{NOT_A_LENGTH}, not {}", quoted(text)))
}

/// RFC 3339 with `T` or a space, the same with no offset (read as UTC), or Unix seconds.
pub(crate) fn time(text: &str) -> Result<Timestamp, String> {
    let text = text.trim();
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, "0"));
    if is_digits(whole) && is_digits(fraction) {
        let digits = &fraction[..fraction.len().min(9)];
        let nanoseconds = digits.parse().unwrap_or(0) * 10i32.pow(9 - digits.len() as u32);
        return unix_time(whole.parse().unwrap_or(i64::MAX), nanoseconds);
    }
    refuse_scientific(text)?;
    let bare = text.strip_suffix(" UTC").unwrap_or(text);
    let time = bare
        .parse()
        .or_else(|_| Offset::UTC.to_timestamp(bare.parse::<civil::DateTime>()?));
    // A spreadsheet's default format drops the seconds, and the rounds' order with them.
    let clock = bare
        .get(11..)
        .unwrap_or_default()
        .split(['+', '-'])
        .next()
        .unwrap_or_default();
    match time {
        Ok(_) if clock.len() < 6 => Err(format!("the time {} has no seconds", quoted(text))),
        Ok(time) if (0..LATEST_S).contains(&time.as_second()) => Ok(time),
        Ok(_) => Err(format!(
            "the time {} is not in the years 1970 to 5000",
            quoted(text)
        )),
        Err(_) => Err(format!(
            "a time is like 2026-12-18T10:00:00.072Z, or Unix seconds, not {}",
            quoted(text)
        )),
    }
}

fn unix_time(seconds: i64, nanoseconds: i32) -> Result<Timestamp, String> {
    let time = Timestamp::new(seconds, nanoseconds)
        .ok()
        .filter(|_| (0..LATEST_S).contains(&seconds));
    time.ok_or_else(|| {
        "a numeric time is in Unix seconds; this one is negative or in a finer unit".into()
    })
}

struct Ticks(u64);

impl<'de> Deserialize<'de> for Ticks {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = u64;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("ticks, a whole number from 0")
            }

            fn visit_u64<E: de::Error>(self, ticks: u64) -> Result<u64, E> {
                Ok(ticks)
            }

            fn visit_f64<E: de::Error>(self, ticks: f64) -> Result<u64, E> {
                Err(E::custom(format_args!(
                    "ticks are a whole number below 2^64 with no fraction or exponent, since {ticks:e} may have been rounded"
                )))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<u64, E> {
                ticks(text).map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Visitor).map(Self)
    }
}

/// A length in JSON: a number, or a string that spells one.
pub(crate) struct Metres(pub f64);

impl<'de> Deserialize<'de> for Metres {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = f64;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a finite number of metres")
            }

            fn visit_u64<E: de::Error>(self, m: u64) -> Result<f64, E> {
                Ok(m as f64)
            }

            fn visit_i64<E: de::Error>(self, m: i64) -> Result<f64, E> {
                Ok(m as f64)
            }

            fn visit_f64<E: de::Error>(self, m: f64) -> Result<f64, E> {
                Ok(m)
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<f64, E> {
                metres(text).map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Visitor).map(Self)
    }
}

struct Time(Timestamp);

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = Timestamp;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a time in RFC 3339 or Unix seconds")
            }

            fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<Timestamp, E> {
                unix_time(seconds.try_into().unwrap_or(i64::MAX), 0).map_err(E::custom)
            }

            fn visit_f64<E: de::Error>(self, seconds: f64) -> Result<Timestamp, E> {
                // The shortest decimal that gives this double is what the writer meant.
                self.visit_str(&seconds.to_string())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Timestamp, E> {
                time(text).map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Visitor).map(Self)
    }
}

#[inline]
pub(crate) fn required_ticks<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    Ticks::deserialize(input).map(|ticks| ticks.0)
}

pub(crate) fn optional_ticks<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    Ok(Option::<Ticks>::deserialize(input)?.map(|ticks| ticks.0))
}

pub(crate) fn optional_time<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<Timestamp>, D::Error> {
    Ok(Option::<Time>::deserialize(input)?.map(|time| time.0))
}

fn schema<const N: usize>(types: [Type; N], description: &str) -> Object {
    Object::builder()
        .schema_type(SchemaType::from_iter(types))
        .description(Some(description))
        .build()
}

pub(crate) fn time_schema() -> Object {
    let description = "The gateway's clock near the round's start, in RFC 3339; Unix seconds are read too. \
        It orders rounds and counts counter wraps, and is never used to measure distance.";
    schema([Type::String, Type::Number, Type::Null], description)
}

pub(crate) fn tx_schema() -> Object {
    let description = "Raw ticks of the sender's counter, spelt as `rx` is. Absent when the sender does not report them.";
    schema([Type::Integer, Type::String, Type::Null], description)
}

pub(crate) fn rx_schema() -> Object {
    let description = "Raw ticks of the receiver's counter, from 0. A string, in decimal or after `0x`, is read too.";
    schema([Type::Integer, Type::String], description)
}
