//! The statistical thresholds, each with its unit and its ground.
//!
//! A ground is one of these:
//!
//! - **Physics**: it follows from the radios, the crystals or the way that things move.
//! - **Measured**: it was measured on the public recordings that `docs/accuracy.md` names.
//! - **Sweep**: other values did worse in the simulated sweeps, as it says.
//! - **Policy**: it defines what the user is told, or bounds time or memory.
//!
//! Costs are negative natural logarithms of probability. Numerical tolerances, and the ratios that
//! only steer one search or check, stay beside their code.

mod calibration;
mod radio;
mod report;
mod sync;
mod timebase;
mod tracking;

pub(crate) use calibration::*;
pub(crate) use radio::*;
pub(crate) use report::*;
pub(crate) use sync::*;
pub(crate) use timebase::*;
pub(crate) use tracking::*;
