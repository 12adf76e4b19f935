//! What every check of a description is made of.

use std::ops::RangeInclusive;

use crate::spelling::LENGTH_M;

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

pub(crate) type Checked = Result<(), NetworkError>;

pub(crate) fn require(holds: bool, path: &[&str], problem: impl FnOnce() -> String) -> Checked {
    if holds {
        return Ok(());
    }
    Err(NetworkError {
        path: path.iter().map(|&key| key.to_owned()).collect(),
        problem: problem(),
    })
}

pub(crate) fn within(value: f64, range: RangeInclusive<f64>, path: &[&str]) -> Checked {
    require(range.contains(&value), path, || {
        format!(
            "must be from {} to {}, not {value:?}",
            range.start(),
            range.end()
        )
    })
}

pub(crate) fn lengths(metres: &[f64], path: &[&str]) -> Checked {
    metres.iter().try_for_each(|&m| within(m, LENGTH_M, path))
}
