//! The protocol of Chronoloc's firmware: stamps and frames go in, frames and lines come out.
//!
//! Time is cut into rounds of 100 ms, which begin with 16 slots of 2 ms. Each board broadcasts once
//! a round, in a slot of its own. The frame holds its TX stamp, and the RX stamps of what it has
//! heard since its last. So any one board learns the stamps of all that it hears, and prints them.
//!
//! No board leads. Each follows the neighbour whose count of time is furthest on, and takes a slot
//! that is free within two hops.
#![no_std]

mod frame;
mod node;
mod output;
mod printer;
mod slots;

pub use frame::{Id, MAX_FRAME_BYTES};
pub use node::{Node, Step};
pub use output::Output;

/// The radio's ticks in a millisecond.
pub const TICKS_PER_MS: i64 = 63_897_600;
/// The serial port's speed.
pub const BAUD: usize = 115_200;

const ROUND_MS: i64 = 100;
const ROUND_TICKS: i64 = ROUND_MS * TICKS_PER_MS;
/// The longest frame takes 0.31 ms on the air, and as long again to fetch from the radio.
const SLOT_TICKS: i64 = 2 * TICKS_PER_MS;
const SLOTS: u8 = 16;
/// The radio's counter has 40 bits.
const STAMP_MASK: u64 = (1 << 40) - 1;
