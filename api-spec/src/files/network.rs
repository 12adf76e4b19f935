//! The network description, in TOML or JSON.

use toml::de::{DeTable, DeValue};

use super::{ReadError, json, respell, text};
use crate::Network;

/// Reads and validates a description. An empty file is the empty description.
///
/// # Errors
/// Broken syntax, an unknown key or a value at fault, with its line.
pub fn read_network(bytes: &[u8]) -> Result<Network, ReadError> {
    read(bytes, |_| {})
}

/// As [`read_network`], for a solution in `dimensions`, whatever the file says.
///
/// In 2D, heights and the z of positions are dropped. A flat description is put at z = 0 in 3D. The
/// second value tells the user of such a change, where it can alter the answer.
///
/// # Errors
/// As [`read_network`].
pub fn read_network_in(
    bytes: &[u8],
    dimensions: usize,
) -> Result<(Network, Option<String>), ReadError> {
    let mut note = None;
    let network = read(bytes, |network| {
        note = match (network.dimensions, dimensions) {
            (_, 2) => flatten(network),
            (2, 3) => lift(network),
            _ => None,
        };
        network.dimensions = dimensions;
    })?;
    Ok((network, note))
}

fn flatten(network: &mut Network) -> Option<String> {
    // All nodes can be at one height unless some node's floor is above another's ceiling.
    let (mut floor, mut ceiling) = (f64::NEG_INFINITY, f64::INFINITY);
    for node in network.nodes.values_mut() {
        let spatial = node.position.as_mut().filter(|p| p.len() == 3);
        let known = spatial.and_then(Vec::pop).or(node.height.take());
        if let Some([low, high]) = known.map(|z| [z, z]).or(node.height_range) {
            (floor, ceiling) = (floor.max(low), ceiling.min(high));
        }
        (node.height, node.height_range) = (None, None);
    }
    for fence in network.fences.values_mut() {
        fence.height_range = None;
    }
    (floor > ceiling).then(|| {
        format!(
            "the description has heights from {ceiling} to {floor} m, which 2 dimensions leave out, \
             so ranges between boards at different heights will seem too long"
        )
    })
}

fn lift(network: &mut Network) -> Option<String> {
    let mut note = None;
    let positions = network.nodes.values_mut().flat_map(|n| &mut n.position);
    for position in positions.filter(|position| position.len() == 2) {
        position.push(0.0);
        note = Some("the description is flat, so its surveyed positions are put at z = 0".into());
    }
    note
}

/// Applies `adjust` before the description is validated.
fn read(bytes: &[u8], adjust: impl FnOnce(&mut Network)) -> Result<Network, ReadError> {
    let text = text::decode(bytes)?;
    if json::skip_blank(&text).starts_with('{') {
        let mut network: Network = json::read_value(&text)?;
        adjust(&mut network);
        network.validate().map_err(ReadError::whole)?;
        return Ok(network);
    }
    let text = respell::toml(&text);
    let at = |span: Option<std::ops::Range<usize>>, cause: String| match span {
        Some(span) => ReadError::at(&text, span.start, cause),
        None => ReadError::whole(cause),
    };
    let document = DeTable::parse(&text)
        .map_err(|error| at(error.span(), format!("not valid TOML: {}", error.message())))?;
    let mut network: Network = serde_path_to_error::deserialize(toml::de::Deserializer::from(
        document.clone(),
    ))
    .map_err(|error| {
        at(
            error.inner().span(),
            format!("{}: {}", error.path(), error.inner().message()),
        )
    })?;
    adjust(&mut network);
    network.validate().map_err(|error| {
        at(
            span_of(document.into_inner(), &error.path),
            error.to_string(),
        )
    })?;
    Ok(network)
}

fn span_of(document: DeTable<'_>, path: &[String]) -> Option<std::ops::Range<usize>> {
    let root = DeValue::Table(document);
    let (mut value, mut span) = (&root, None);
    for key in path {
        let index = key.parse::<usize>().ok();
        let next = value.get(key.as_str()).or_else(|| value.get(index?))?;
        (value, span) = (next.get_ref(), Some(next.span()));
    }
    span
}
