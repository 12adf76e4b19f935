//! The checks on a network description.

use std::{collections::BTreeMap, ops::RangeInclusive};

use crate::{
    BodyDescription, Network, NetworkError, NodeDescription, NodeId,
    check::{Checked, lengths, require, within},
    fence,
    geo::spatial,
};

/// Where a tag can be on its body.
const OFFSET_M: RangeInclusive<f64> = -1e3..=1e3;
/// Two boards' antennas cannot be closer than this.
const COINCIDING_M: f64 = 1e-3;
/// Bounds the check of every pair of a body's tags.
const BODY_TAGS: usize = 256;
const DELAY_NS: RangeInclusive<f64> = -1e6..=1e6;

impl Network {
    /// Checks the ranges of the values, and that they agree with each other.
    ///
    /// # Errors
    /// The first value at fault.
    pub fn validate(&self) -> Result<(), NetworkError> {
        require((2..=3).contains(&self.dimensions), &["dimensions"], || {
            format!("must be 2 or 3, not {}", self.dimensions)
        })?;
        within(self.counter_bits.into(), 16.0..=64.0, &["counter_bits"])?;
        within(self.tick_hz, 1e6..=1e13, &["tick_hz"])?;
        validate_delay(self.antenna_delay_ns, &["antenna_delay_ns"])?;
        within(self.link_bias_m, 0.0..=100.0, &["link_bias_m"])?;
        for (index, tape) in self.distances.iter().enumerate() {
            let index = index.to_string();
            let path = ["distances", &index, "m"];
            within(tape.m, 0.0..=1e6, &path)?;
            require(tape.a != tape.b, &path[..2], || {
                format!("both ends are {}", tape.a)
            })?;
            for end in [&tape.a, &tape.b] {
                let moves = self.nodes.get(end).is_some_and(|node| node.mobile);
                require(!moves, &path[..2], || {
                    format!("{end} is mobile, so its distance cannot be fixed")
                })?;
            }
        }
        self.nodes
            .iter()
            .try_for_each(|(id, node)| node.validate(id, self.dimensions))?;
        self.validate_bodies()?;
        let moves = |id: &NodeId| {
            self.nodes.get(id).is_some_and(|node| node.mobile)
                || self.bodies.values().any(|body| body.tags.contains_key(id))
        };
        self.geo.iter().try_for_each(|geo| geo.validate(moves))?;
        fence::validate_all(&self.fences, self.dimensions)
    }

    fn validate_bodies(&self) -> Checked {
        let mut carriers = BTreeMap::new();
        for (name, body) in &self.bodies {
            body.validate(name)?;
            for tag in body.tags.keys() {
                let path = ["bodies", name.as_str(), "tags", tag.as_str()];
                let other = carriers.insert(tag, name);
                require(other.is_none(), &path, || {
                    let other = other.unwrap_or(name);
                    format!("{tag} is also a tag of {other}, and can be on one body only")
                })?;
                let node = self.nodes.get(tag);
                require(node.is_none_or(|n| n.position.is_none()), &path, || {
                    format!("{tag} moves with the body, so it cannot have a fixed position")
                })?;
            }
        }
        for (index, tape) in self.distances.iter().enumerate() {
            for end in [&tape.a, &tape.b] {
                let path = ["distances", &index.to_string()];
                require(!carriers.contains_key(end), &path, || {
                    let body = carriers[end];
                    format!("{end} moves with the body {body}, so its distance cannot be fixed")
                })?;
            }
        }
        // Tracks list nodes and bodies in one column.
        self.bodies.keys().try_for_each(|name| {
            let is_node = carriers.contains_key(name) || self.nodes.contains_key(name);
            require(!is_node, &["bodies", name.as_str()], || {
                format!("{name} is also a node's id; give the body a name of its own")
            })
        })
    }
}

impl BodyDescription {
    fn validate(&self, name: &NodeId) -> Checked {
        let (count, path) = (self.tags.len(), ["bodies", name.as_str(), "tags"]);
        require(count >= 2, &path, || {
            format!("a body needs at least two tags to have a heading, and this one has {count}")
        })?;
        require(count <= BODY_TAGS, &path, || {
            format!("a body has at most {BODY_TAGS} tags, and this one has {count}")
        })?;
        for (index, (tag, offset)) in self.tags.iter().enumerate() {
            let path = ["bodies", name.as_str(), "tags", tag.as_str()];
            require((2..=3).contains(&offset.len()), &path, || {
                let count = offset.len();
                format!("has {count} coordinates; give x, y and optionally z")
            })?;
            for &m in offset {
                within(m, OFFSET_M, &path)?;
            }
            for (other, other_offset) in self.tags.iter().take(index) {
                let apart = |axis: usize| spatial(offset)[axis] - spatial(other_offset)[axis];
                let apart_m = apart(0).hypot(apart(1)).hypot(apart(2));
                require(apart_m >= COINCIDING_M, &path, || {
                    format!("{tag} and {other} are at the same place on the body")
                })?;
            }
        }
        let mut offsets = self.tags.values();
        let first = offsets.next().map_or(&[][..], Vec::as_slice);
        let is_beside =
            |offset: &Vec<f64>| (offset[0] - first[0]).hypot(offset[1] - first[1]) >= COINCIDING_M;
        require(offsets.any(is_beside), &path, || {
            "the tags are straight above each other, so they give no heading".into()
        })
    }
}

fn validate_delay(delay_ns: Option<f64>, path: &[&str]) -> Checked {
    within(delay_ns.unwrap_or(0.0), DELAY_NS, path)
}

impl NodeDescription {
    fn validate(&self, id: &NodeId, dimensions: usize) -> Checked {
        let at = |key| ["nodes", id.as_str(), key];
        validate_delay(self.antenna_delay_ns, &at("antenna_delay_ns"))?;
        let in_3d = || "needs dimensions = 3".to_owned();
        if let Some(position) = &self.position {
            let count = position.len();
            require(count == dimensions, &at("position"), || {
                let hint = if count > 3 {
                    "; with decimal commas, separate them by semicolons"
                } else {
                    ""
                };
                format!("has {count} coordinates, and dimensions = {dimensions}{hint}")
            })?;
            lengths(position, &at("position"))?;
            require(!self.mobile, &at("position"), || {
                "a mobile node cannot have a fixed position".into()
            })?;
        }
        let surveyed = self
            .position
            .as_ref()
            .and_then(|position| position.get(2).copied());
        if let Some(height) = self.height {
            require(dimensions == 3, &at("height"), in_3d)?;
            lengths(&[height], &at("height"))?;
            require(surveyed.is_none_or(|z| z == height), &at("height"), || {
                "differs from the z of position".into()
            })?;
        }
        if let Some([low, high]) = self.height_range {
            let path = at("height_range");
            require(dimensions == 3, &path, in_3d)?;
            lengths(&[low, high], &path)?;
            require(low <= high, &path, || {
                "must give the lowest height first".into()
            })?;
            let is_inside = self
                .height
                .or(surveyed)
                .is_none_or(|z| (low..=high).contains(&z));
            require(is_inside, &path, || {
                "leaves out the node's stated height".into()
            })?;
        }
        Ok(())
    }
}
