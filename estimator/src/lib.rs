//! Joint position and clock estimation, and rigidity analysis, for UWB networks.
//!
//! Values go in and values come out: there is no I/O, runtime or system clock here. [`solve`] makes
//! one estimate from a recording, [`smooth`] adds the whole tracks, and a [`Tracker`] makes an
//! estimate for each round as it arrives. All three run the same stages, and data flow one way:
//!
//! ```text
//! stamps → timebase → sync ─┐
//!                           ├→ Observations → calibration → Solution → tracking → Tracks → report
//! ranges ───────────────────┘
//! ```

mod batch;
mod calibration;
mod error;
mod front_end;
pub mod gradient;
mod graph;
mod groups;
mod init;
mod model;
mod observations;
mod params;
pub mod planner;
mod prose;
mod report;
pub mod rigidity;
mod search;
mod site;
mod smooth;
mod snapshot;
mod solution;
mod solver;
mod stats;
mod sync;
mod ticks;
mod timebase;
mod tracker;
mod tracking;
mod tracks;

pub use batch::{Options, Progress, solve, solve_with};
pub use error::Error;
pub use smooth::{Smoothed, smooth};
pub use tracker::{Calibrated, Calibration, Tracker};

/// The most nodes that one network may have.
pub const MAX_NODES: usize = 2000;
