//! The topics and what goes to them.

use std::fmt::Write;

use crate::{live::Published, omlox::Location};

pub const STATUS_TOPIC: &str = "chronoloc/status";
pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";

/// The retained messages of one estimate.
pub fn messages(network: &str, published: &Published) -> Vec<(String, Vec<u8>)> {
    let root = format!("chronoloc/{}", level(network));
    let estimate = &published.estimate;
    let mut messages = vec![(format!("{root}/estimate"), published.json().to_vec())];
    let timed = |mut json: serde_json::Value| {
        json["time"] = serde_json::json!(estimate.time);
        json.to_string().into_bytes()
    };
    for body in &estimate.bodies {
        let id = level(body.id.as_str());
        messages.push((
            format!("{root}/bodies/{id}"),
            timed(serde_json::json!(body)),
        ));
    }
    for node in &estimate.nodes {
        let id = level(node.id.as_str());
        messages.push((format!("{root}/nodes/{id}"), timed(serde_json::json!(node))));
        if let Some(location) = Location::of(network, estimate, node) {
            let json = serde_json::json!(location).to_string();
            messages.push((format!("{root}/locations/{id}"), json.into()));
        }
    }
    messages
}

/// A name as one topic level. What MQTT gives a meaning, or forbids, is percent-encoded.
pub fn level(name: &str) -> String {
    let mut level = String::new();
    for c in name.chars() {
        if c.is_alphanumeric() || ((c.is_ascii_graphic() || c == ' ') && !"/+#%".contains(c)) {
            level.push(c);
        } else {
            for byte in c.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(level, "%{byte:02X}");
            }
        }
    }
    level
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_one_level() {
        assert_eq!(level("Küche 2"), "Küche 2");
        assert_eq!(level("a/+#%\0\u{ffff}"), "a%2F%2B%23%25%00%EF%BF%BF");
    }

    #[test]
    fn a_body_has_a_topic_of_its_own() {
        let mut cart = chronoloc_api::BodyEstimate::new("cart/1".parse().unwrap());
        cart.heading_deg = Some(90.0);
        let mut estimate = chronoloc_api::Estimate::default();
        estimate.time = "2026-12-18T10:00:00Z".parse().ok();
        estimate.bodies.push(cart);
        let (topic, payload) = messages("lab", &Published::new(estimate, 0, false)).remove(1);
        let json: serde_json::Value = serde_json::from_slice(&payload).unwrap();
        assert_eq!(topic, "chronoloc/lab/bodies/cart%2F1");
        assert!(json["heading_deg"] == 90.0 && json["time"] == "2026-12-18T10:00:00Z");
    }
}
