//! The ROS 2 messages and names that the relay and the MCAP export share.
//!
//! Serialised as CDR, each type has the layout of the message that it is named after.

use std::fmt::Write;

use jiff::Timestamp;
use serde::Serialize;

use crate::{Georeference, NodeId};

/// The variance of what was not measured. It is modest, because a huge one overflows ROS's filters.
const UNKNOWN_VARIANCE: f64 = 100.0;
/// Two names and the rest of a topic must fit ROS's 255 characters.
const TOKEN_CHARS: usize = 100;
const ESCAPED: &str = "id_";

/// `geometry_msgs/msg/PoseWithCovarianceStamped`.
#[derive(Clone, Debug, Serialize)]
pub struct PoseWithCovarianceStamped {
    header: Header,
    position: [f64; 3],
    orientation: [f64; 4],
    covariance: [[f64; 6]; 6],
}

/// `tf2_msgs/msg/TFMessage`.
#[derive(Clone, Debug, Serialize)]
pub struct TfMessage {
    transforms: Vec<TransformStamped>,
}

#[derive(Clone, Debug, Serialize)]
struct TransformStamped {
    header: Header,
    child_frame_id: String,
    translation: [f64; 3],
    rotation: [f64; 4],
}

/// `std_msgs/msg/Header`.
#[derive(Clone, Debug, Serialize)]
pub struct Header {
    sec: i32,
    nanosec: u32,
    frame_id: String,
}

/// How one network appears in ROS.
#[derive(Clone, Debug)]
pub struct Map {
    prefix: String,
    frame_id: String,
    reference: Georeference,
}

impl Map {
    /// With a `reference` the axes are east, north and up, and otherwise the network's own.
    pub fn new(network: &str, frame_id: &str, reference: Option<Georeference>) -> Self {
        Self {
            prefix: format!("chronoloc/{}", token(network)),
            frame_id: frame_id.to_owned(),
            reference: reference.unwrap_or_default(),
        }
    }

    /// What all the network's names begin with.
    pub fn namespace(&self) -> &str {
        &self.prefix
    }

    /// The topic of a moving node or body.
    pub fn pose_topic(&self, id: &NodeId) -> String {
        format!("/{}/pose", self.name(id))
    }

    /// A node's or body's name, which is also an anchor's frame.
    pub fn name(&self, id: &NodeId) -> String {
        format!("{}/{}", self.prefix, token(id.as_str()))
    }

    /// A pose from the network's own coordinates. `heading_deg` is a heading and its standard
    /// deviation. A 2D position is put at an unknown z of 0.
    pub fn pose(
        &self,
        time: Timestamp,
        position: &[f64],
        covariance: &[Vec<f64>],
        heading_deg: Option<(f64, f64)>,
    ) -> PoseWithCovarianceStamped {
        let turned = self.reference.enu_covariance(covariance, UNKNOWN_VARIANCE);
        let mut covariance = [[0.0; 6]; 6];
        for (axis, row) in turned.iter().enumerate() {
            covariance[axis][..3].copy_from_slice(row);
            covariance[axis + 3][axis + 3] = UNKNOWN_VARIANCE;
        }
        let mut yaw = 0.0;
        if let Some((heading_deg, sigma_deg)) = heading_deg {
            yaw = self.reference.enu_heading_deg(heading_deg).to_radians();
            covariance[5][5] = sigma_deg.to_radians().powi(2);
        }
        PoseWithCovarianceStamped {
            header: self.header(time),
            position: self.reference.enu(position),
            orientation: [0.0, 0.0, (yaw / 2.0).sin(), (yaw / 2.0).cos()],
            covariance,
        }
    }

    /// The message for `/tf_static`, which puts a frame on each of `anchors`.
    pub fn anchors<'a>(
        &self,
        time: Timestamp,
        anchors: impl IntoIterator<Item = (&'a NodeId, &'a [f64])>,
    ) -> TfMessage {
        let transforms = anchors.into_iter().map(|(id, position)| TransformStamped {
            header: self.header(time),
            child_frame_id: self.name(id),
            translation: self.reference.enu(position),
            rotation: [0.0, 0.0, 0.0, 1.0],
        });
        TfMessage {
            transforms: transforms.collect(),
        }
    }

    /// A header in the map's frame.
    pub fn header(&self, time: Timestamp) -> Header {
        Header {
            sec: time.as_second().clamp(0, i32::MAX.into()) as i32,
            nanosec: time.subsec_nanosecond().max(0) as u32,
            frame_id: self.frame_id.clone(),
        }
    }
}

/// `name` as one part of a ROS name. Different names give different parts: a legal one stays, and
/// any other gets `id_` in front, with `x` and two hex digits for each `x` and each illegal byte.
fn token(name: &str) -> String {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_alphanumeric());
    if name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.split('_').all(is_word)
        && !name.starts_with(ESCAPED)
    {
        return name.to_owned();
    }
    let mut token = String::from(ESCAPED);
    for byte in name.bytes() {
        let _ = match byte.is_ascii_alphanumeric() && byte != b'x' {
            true => write!(token, "{}", char::from(byte)),
            false => write!(token, "x{byte:02X}"),
        };
    }
    if token.len() > TOKEN_CHARS {
        // FNV-1a, which is the same in every release.
        let hash = name.bytes().fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
        });
        token = format!("{}_{hash:016x}", &token[..TOKEN_CHARS - 17]);
    }
    token
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn every_id_gets_a_legal_name_of_its_own() {
        let (long, longer) = ("é".repeat(63), "é".repeat(64));
        let ids = [
            "7", "id_7", "tag-1", "tag_1", "tagx2D1", "tag 1", "_a", "a_", "a__b", "a/b", "~",
            "x-", "x78x2D", &long, &longer,
        ];
        let tokens: HashSet<_> = ids.iter().map(|id| token(id)).collect();
        assert_eq!(tokens.len(), ids.len());
        for token in &tokens {
            assert!(token.starts_with(char::is_alphabetic) && !token.contains("__"));
            let is_legal = |c: char| c.is_ascii_alphanumeric() || c == '_';
            assert!(token.len() <= TOKEN_CHARS && token.chars().all(is_legal));
        }
        let some = ["7", "tag_1", "tag-1"].map(token);
        assert_eq!(some, ["id_7", "tag_1", "id_tagx2D1"]);
    }
}
