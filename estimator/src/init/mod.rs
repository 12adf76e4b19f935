//! Starts that need no guess: for one antenna, and for a whole graph.

mod bounds;
mod grow;
mod multilateration;
mod start;

pub(crate) use grow::{Growth, Hinge};
pub(crate) use multilateration::{Fix, HEADING, Multilateration, OFFSET, Prior, Pseudorange, RATE};
pub(crate) use start::{cold_start, fit_offsets, warm_start};
