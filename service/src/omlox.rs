//! Positions in the shape of omlox Location objects. This is no claim of compliance.

use chronoloc_api::{Estimate, Geodetic, NodeEstimate, Status};
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;

/// A node's position in the shape of an omlox Location object.
#[derive(Serialize, ToSchema)]
pub struct Location<'a> {
    /// Metres in the network's frame.
    position: Point<'a>,
    /// The network's name.
    source: &'a str,
    /// Always `uwb`.
    provider_type: &'static str,
    /// The node's id.
    provider_id: &'a str,
    /// When the node was last heard. Left out if the rounds have no time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    timestamp_generated: Option<Timestamp>,
    /// Always `local`.
    crs: &'static str,
    /// The horizontal root mean square error in metres. For an ambiguous node, at least the
    /// horizontal distance to its rival position.
    accuracy: f64,
    /// The same place on Earth, if the map has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    geodetic: Option<Geodetic>,
}

/// A GeoJSON Point.
#[derive(Serialize, ToSchema)]
struct Point<'a> {
    /// Always `Point`.
    r#type: &'static str,
    coordinates: &'a [f64],
}

impl<'a> Location<'a> {
    /// `None` for a node without a position.
    pub fn of(network: &'a str, estimate: &Estimate, node: &'a NodeEstimate) -> Option<Self> {
        let coordinates = node.position.as_deref()?;
        // The format has no place for a rival, so the accuracy has to cover it.
        let rival = node
            .rival_position
            .as_ref()
            .filter(|_| node.status == Status::Ambiguous);
        let squares = rival
            .into_iter()
            .flatten()
            .zip(coordinates)
            .take(2)
            .map(|(a, b)| (a - b).powi(2));
        let rows = node.covariance.as_ref()?.iter().enumerate().take(2);
        let variance: f64 = rows.filter_map(|(axis, row)| row.get(axis)).sum();
        let silence = node.silent_s.filter(|_| node.stale).unwrap_or(0.0);
        let silence = std::time::Duration::try_from_secs_f64(silence).unwrap_or_default();
        Some(Self {
            position: Point {
                r#type: "Point",
                coordinates,
            },
            source: network,
            provider_type: "uwb",
            provider_id: node.id.as_str(),
            timestamp_generated: estimate
                .time
                .and_then(|time| time.checked_sub(silence).ok()),
            crs: "local",
            accuracy: variance.max(squares.sum()).sqrt(),
            geodetic: node.geodetic,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_rival_and_a_silence_are_not_hidden() {
        let mut estimate = Estimate::default();
        estimate.time = "2026-01-01T00:01:00Z".parse().ok();
        let mut node = NodeEstimate::new(7.into());
        assert!(Location::of("lab", &estimate, &node).is_none());

        node.status = Status::Ambiguous;
        node.position = Some(vec![1.0, 2.0]);
        node.rival_position = Some(vec![4.0, 6.0]);
        node.covariance = Some(vec![vec![0.01, 0.0], vec![0.0, 0.01]]);
        (node.stale, node.silent_s) = (true, Some(20.0));
        let expected = json!({
            "position": {"type": "Point", "coordinates": [1.0, 2.0]},
            "source": "lab", "provider_type": "uwb", "provider_id": "7",
            "timestamp_generated": "2026-01-01T00:00:40Z", "crs": "local", "accuracy": 5.0,
        });
        assert_eq!(json!(Location::of("lab", &estimate, &node)), expected);
    }

    #[test]
    fn accuracy_leaves_out_the_height() {
        let mut node = NodeEstimate::new(7.into());
        node.status = Status::Ambiguous;
        node.position = Some(vec![1.0, 2.0, 3.0]);
        node.rival_position = Some(vec![1.0, 2.1, -3.0]);
        let rows = [[0.09, 0.0, 0.0], [0.0, 0.16, 0.0], [0.0, 0.0, 4.0]];
        node.covariance = Some(rows.map(Vec::from).into());
        let location = Location::of("lab", &Estimate::default(), &node);
        assert_eq!(location.unwrap().accuracy, 0.5);
    }
}
