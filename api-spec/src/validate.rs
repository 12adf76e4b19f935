//! The checks on a network description.

use std::ops::RangeInclusive;

use crate::{Network, NodeDescription, NodeId};

/// Wide enough for map coordinates such as UTM.
const COORDINATE_M: RangeInclusive<f64> = -1e8..=1e8;
const DELAY_NS: RangeInclusive<f64> = -1e6..=1e6;

/// A description that contradicts itself or is out of range.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}: {problem}", path.join("."))]
#[non_exhaustive]
pub struct NetworkError {
    /// The keys that lead to the value at fault.
    pub path: Vec<String>,
    /// What is wrong with it.
    pub problem: String,
}

type Checked = Result<(), NetworkError>;

fn require(holds: bool, path: &[&str], problem: impl FnOnce() -> String) -> Checked {
    if holds {
        return Ok(());
    }
    Err(NetworkError {
        path: path.iter().map(|&key| key.to_owned()).collect(),
        problem: problem(),
    })
}

fn within(value: f64, range: RangeInclusive<f64>, path: &[&str]) -> Checked {
    require(range.contains(&value), path, || {
        format!(
            "must be from {} to {}, not {value:?}",
            range.start(),
            range.end()
        )
    })
}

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
        within(
            self.antenna_delay_ns.unwrap_or(0.0),
            DELAY_NS,
            &["antenna_delay_ns"],
        )?;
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
            .try_for_each(|(id, node)| node.validate(id, self.dimensions))
    }
}

impl NodeDescription {
    fn validate(&self, id: &NodeId, dimensions: usize) -> Checked {
        let at = |key| ["nodes", id.as_str(), key];
        within(
            self.antenna_delay_ns.unwrap_or(0.0),
            DELAY_NS,
            &at("antenna_delay_ns"),
        )?;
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
            position
                .iter()
                .try_for_each(|&m| within(m, COORDINATE_M, &at("position")))?;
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
            within(height, COORDINATE_M, &at("height"))?;
            require(surveyed.is_none_or(|z| z == height), &at("height"), || {
                "differs from the z of position".into()
            })?;
        }
        if let Some([low, high]) = self.height_range {
            let path = at("height_range");
            require(dimensions == 3, &path, in_3d)?;
            within(low, COORDINATE_M, &path)?;
            within(high, COORDINATE_M, &path)?;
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
