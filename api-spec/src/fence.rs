//! Fences: named regions of the map, and the events of entering and leaving them.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{
    Geodetic, NodeId,
    check::{Checked, lengths, require, within},
};

/// These two bound the work for each estimate, and the check of every pair of edges.
const MAX_FENCES: usize = 256;
const MAX_CORNERS: usize = 256;
const NAME_CHARS: usize = 64;
/// A polygon with less area than a square centimetre is a line.
const LEAST_AREA_M2: f64 = 1e-4;

/// A region of the map: a `polygon`, or a `center` and `radius_m`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Fence {
    /// The x and y of 3 to 256 corners, in order round the outline, either way.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub polygon: Option<Vec<Vec<f64>>>,
    /// The x and y of a circle's middle.
    #[serde(skip_serializing_if = "Option::is_none", alias = "centre")]
    pub center: Option<Vec<f64>>,
    /// A circle's radius.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radius_m: Option<f64>,
    /// Lowest and highest z, in 3D. By default, every height.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_range: Option<[f64; 2]>,
    /// How far outside a tag must surely be to have left; 0.25 by default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exit_tolerance_m: Option<f64>,
    /// A tag that is silent for this long has left. By default it stays inside.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub timeout_s: Option<f64>,
    /// The nodes and bodies that it watches. By default, all that move.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<NodeId>,
}

/// A tag or body entered or left a fence.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FenceEvent {
    /// Counts the network's events from 1, with no gaps.
    pub id: u64,
    /// Which way it went.
    pub event_type: Crossing,
    /// The fence's name.
    pub fence_id: String,
    /// The node's id, or the body's name.
    pub provider_id: NodeId,
    /// Why it counts as having entered or left.
    pub cause: CrossingCause,
    /// By the rounds' clock; null if they have no time.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub time: Option<Timestamp>,
    /// The `last_round` of the estimate behind it.
    pub last_round: u64,
    /// Where it was located, in metres; null if it was not.
    pub position: Option<Vec<f64>>,
    /// The root mean square error of `position`.
    pub sigma_m: Option<f64>,
    /// The same place on Earth, if the map has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub geodetic: Option<Geodetic>,
}

/// The direction of a fence event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Crossing {
    /// It came in.
    RegionEntry,
    /// It left.
    RegionExit,
}

/// What led to a fence event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CrossingCause {
    /// A fix put it surely on the other side.
    Position,
    /// It was silent for the fence's `timeout_s`.
    Timeout,
    /// The fence was deleted, or no longer watches it.
    Removed,
}

impl FenceEvent {
    /// An event that has no number, time or place yet.
    pub fn new(way: Crossing, fence: String, provider: NodeId, cause: CrossingCause) -> Self {
        Self {
            id: 0,
            event_type: way,
            fence_id: fence,
            provider_id: provider,
            cause,
            time: None,
            last_round: 0,
            position: None,
            sigma_m: None,
            geodetic: None,
        }
    }
}

pub(crate) fn validate_all(fences: &BTreeMap<String, Fence>, dimensions: usize) -> Checked {
    let count = fences.len();
    require(count <= MAX_FENCES, &["fences"], || {
        format!("a network has at most {MAX_FENCES} fences, and this one has {count}")
    })?;
    let mut fences = fences.iter();
    fences.try_for_each(|(name, fence)| fence.validate(name, dimensions))
}

impl Fence {
    fn validate(&self, name: &str, dimensions: usize) -> Checked {
        let at = |key| ["fences", name, key];
        // A name is also part of a URL.
        let is_name = !matches!(name, "" | "." | "..")
            && name.chars().count() <= NAME_CHARS
            && !name.contains(char::is_control);
        require(is_name, &["fences", name], || {
            format!(
                "a name has 1 to {NAME_CHARS} characters, no control character, and is not . or .."
            )
        })?;
        match (&self.polygon, &self.center, self.radius_m) {
            (Some(corners), None, None) => validate_polygon(corners, &at("polygon"))?,
            (None, Some(center), Some(radius_m)) => {
                point(center, &at("center"))?;
                within(radius_m, 0.01..=1e6, &at("radius_m"))?;
            }
            _ => require(false, &["fences", name], || {
                "give either polygon, or both center and radius_m".into()
            })?,
        }
        if let Some([low, high]) = self.height_range {
            let path = at("height_range");
            require(dimensions == 3, &path, || "needs dimensions = 3".into())?;
            lengths(&[low, high], &path)?;
            require(low < high, &path, || {
                "must give the lowest height first".into()
            })?;
        }
        let tolerance_m = self.exit_tolerance_m.unwrap_or(0.0);
        within(tolerance_m, 0.0..=1e3, &at("exit_tolerance_m"))?;
        within(self.timeout_s.unwrap_or(1.0), 0.1..=1e7, &at("timeout_s"))
    }
}

fn point(xy: &[f64], path: &[&str]) -> Result<[f64; 2], crate::NetworkError> {
    require(xy.len() == 2, path, || {
        let count = xy.len();
        format!("has {count} coordinates; give x and y, and heights in height_range")
    })?;
    lengths(xy, path)?;
    Ok([xy[0], xy[1]])
}

fn validate_polygon(corners: &[Vec<f64>], path: &[&str]) -> Checked {
    let mut ring = Vec::new();
    for (index, corner) in corners.iter().enumerate() {
        ring.push(point(corner, &[path, &[&index.to_string()]].concat())?);
    }
    // A double click repeats a corner, and GeoJSON ends with the first.
    ring.dedup();
    if ring.len() > 1 && ring.first() == ring.last() {
        ring.pop();
    }
    let count = ring.len();
    require((3..=MAX_CORNERS).contains(&count), path, || {
        format!("needs 3 to {MAX_CORNERS} different corners, and has {count}")
    })?;
    let edge = |index: usize| [ring[index], ring[(index + 1) % count]];
    let fan = || (0..count).map(|index| turn(edge(index), ring[0]).abs() / 2.0);
    require(fan().sum::<f64>() >= LEAST_AREA_M2, path, || {
        "its corners are in one line, so it has no inside".into()
    })?;
    for second in 2..count {
        for first in usize::from(second == count - 1)..second - 1 {
            let ([a, b], [c, d]) = (edge(first), edge(second));
            require(!meet([a, b], [c, d]), path, || {
                format!(
                    "the edge from {a:?} to {b:?} meets the one from {c:?} to {d:?}; \
                     list the corners in order round the outline"
                )
            })?;
        }
    }
    Ok(())
}

/// Positive if `p` is left of the edge.
fn turn([a, b]: [[f64; 2]; 2], p: [f64; 2]) -> f64 {
    (b[0] - a[0]) * (p[1] - a[1]) - (b[1] - a[1]) * (p[0] - a[0])
}

fn meet(one: [[f64; 2]; 2], other: [[f64; 2]; 2]) -> bool {
    let straddles = |line, [p, q]: [[f64; 2]; 2]| turn(line, p) * turn(line, q) <= 0.0;
    // Edges in one line straddle each other wherever they are.
    let reaches = |[a, b]: [[f64; 2]; 2], [c, d]: [[f64; 2]; 2]| {
        (0..2).all(|axis| a[axis].max(b[axis]) >= c[axis].min(d[axis]))
    };
    straddles(one, other) && straddles(other, one) && reaches(one, other) && reaches(other, one)
}
