//! Puts rounds in order, and their raw stamps on one coarse network time.

mod order;
mod stamps;
mod timeline;
mod unwrap;
mod width;
mod wraps;

pub(crate) use order::{Ordered, in_order};
pub(crate) use stamps::StampCheck;
pub(crate) use timeline::{Reading, Timed, TimedMessage, TimedRange, Timeline};
pub(crate) use width::WidthCheck;
