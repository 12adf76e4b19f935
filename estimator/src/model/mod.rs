//! The physical models, each written once: ranges, their errors, antenna delays, clocks and motion.

mod clock;
mod delay;
mod geometry;
mod loss;
mod motion;
mod range;

pub(crate) use clock::{ClockEstimate, ClockState, Sym2, advance};
pub(crate) use delay::{METRES_PER_NS, shared_delay_penalty};
pub(crate) use geometry::{Plane, Point, centroid, is_distinct, point_of, principal_axes, scatter};
pub(crate) use loss::{Kernel, Loss, Penalty};
pub(crate) use motion::{Motion, Transition};
pub(crate) use range::{Height, Ray, turned};
