//! Joint position and clock estimation, and rigidity analysis, for UWB networks.
//!
//! Values go in and values come out: there is no I/O, runtime or system clock here. [`solve`] makes
//! one estimate from a recording, and a [`Tracker`] makes one for each round as it arrives. Both
//! run the same code.

mod batch;
mod clocks;
mod error;
pub mod gradient;
mod groups;
mod heard;
mod layout;
mod mobile;
mod order;
mod prose;
mod report;
pub mod rigidity;
mod roster;
mod schedule;
mod smooth;
mod stats;
mod ticks;
mod timeline;
mod tracker;

pub use batch::{Options, Progress, solve, solve_with};
pub use error::Error;
pub use smooth::{Smoothed, smooth};
pub use tracker::Tracker;

/// The most nodes that one network may have.
pub const MAX_NODES: usize = 2000;
