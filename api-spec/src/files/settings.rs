//! A program's settings file.

use serde::de::DeserializeOwned;

use super::{ReadError, respell, text};

/// Keys whose values may be, or hold, a secret.
const SECRETS: [&str; 5] = ["token", "read_token", "mqtt", "mqtt_password", "service"];

/// Reads TOML settings in any of the usual encodings.
///
/// # Errors
/// Broken syntax or a wrong key or value, with its line. The message never quotes a secret.
pub fn read_settings<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, ReadError> {
    let text = text::decode(bytes)?;
    let text = respell::toml(&text);
    toml::from_str(&text).map_err(|error| {
        let mut found = ReadError::at(
            &text,
            error.span().map_or(0, |span| span.start),
            error.message(),
        );
        let line = text
            .lines()
            .nth(found.line.unwrap_or(1) - 1)
            .and_then(|line| line.split_once('='));
        if let Some(key) = line
            .map(|(key, _)| key.trim().trim_matches(['"', '\'']))
            .filter(|key| SECRETS.contains(key))
        {
            found.cause =
                format!("`{key}` must be a key of this program, given once and in quotes");
        }
        found
    })
}
