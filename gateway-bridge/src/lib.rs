//! Reads UWB boards over serial, and sends their rounds to a Chronoloc service.
//!
//! [`run`] is the whole bridge, [`decode`] and [`decode_all`] turn a capture into rounds, and a
//! [`VirtualBoard`] stands in for hardware.

mod assemble;
mod capture;
mod cli;
mod decode;
mod formats;
mod live;
mod pipeline;
mod recording;
mod records;
mod replay;
mod time;
mod virtual_board;

pub use cli::main;
pub use decode::{CaptureError, Summary, decode, decode_all};
pub use formats::{Decoding, Format};
pub use live::{Settings, StartError, run};
pub use virtual_board::VirtualBoard;

/// Text from a board or a server, made short and safe for a terminal.
fn printable(text: &str) -> String {
    let safe = text.chars().map(|c| {
        if c.is_control() {
            char::REPLACEMENT_CHARACTER
        } else {
            c
        }
    });
    safe.take(300).collect()
}
