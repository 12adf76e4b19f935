//! Reading the files that commands are given.

use std::{io::Read, path::Path};

use anyhow::Context;
use chronoloc_api::{Network, Round, read_network, read_rounds};

/// The file's bytes, or those of standard input for `-`.
pub fn bytes(path: &Path) -> anyhow::Result<Vec<u8>> {
    if path == Path::new("-") {
        let mut bytes = Vec::new();
        std::io::stdin()
            .read_to_end(&mut bytes)
            .context("cannot read standard input")?;
        return Ok(bytes);
    }
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The file's rounds. Its bytes are freed on return.
pub fn rounds(path: &Path) -> anyhow::Result<Vec<Round>> {
    read_rounds(&bytes(path)?).with_context(|| path.display().to_string())
}

/// The description in the file, or the empty one.
pub fn network(path: Option<&Path>) -> anyhow::Result<Network> {
    match path {
        Some(path) => read_network(&bytes(path)?).with_context(|| path.display().to_string()),
        None => Ok(Network::default()),
    }
}
