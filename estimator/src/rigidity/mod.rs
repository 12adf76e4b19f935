//! Whether a network can be solved, by its graph alone, and what would mend it.
//!
//! - [`analyse`] gives the whole report for named nodes, with advice.
//! - [`Graph`] has each generic test on its own.
//! - [`Framework`] is a graph with positions and clocks. It has the matrices of Wen, Schoof and
//!   Chapman, *Clock Rigidity and Joint Position-Clock Estimation in Ultra-Wideband Sensor
//!   Networks* (arXiv 2106.02199).
//!
//! Tests in 3D, and joint ranks with one-way links, are made at a seeded random point of a field of
//! 2⁶¹ − 1 elements. They repeat exactly. With a chance below 10⁻⁹ one finds a rank too low.
//!
//! ```
//! use chronoloc_estimator::rigidity::{Dimensions, Graph};
//!
//! let k4 = Graph::complete(4)?;
//! assert!(k4.joint_rank(Dimensions::Two)?.rigid);
//! assert!(!Graph::complete(3)?.clock_rank().rigid);
//! # Ok::<(), chronoloc_estimator::Error>(())
//! ```

mod advice;
mod anchors;
mod augmentation;
mod connectivity;
mod field;
mod framework;
mod generic;
mod global;
mod gram;
mod graph;
mod growth;
mod joint;
mod matrix;
mod pebble;
mod report;
mod request;
mod structure;

pub use framework::{AffineClock, Framework};
pub use graph::{Dimensions, Graph, Link};
pub use matrix::Matrix;
pub use report::analyse;
pub(crate) use report::analyse_within;
pub use request::heard_graph;

/// The most links that one graph may have.
pub const MAX_LINKS: usize = 250_000;
