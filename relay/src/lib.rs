//! The `chronoloc-relay` program: positions from a service's stream to ROS 2, MAVLink and NMEA.
//!
//! `source` reads the stream, `gate` decides what is safe to steer by, and `run` hands that to one
//! output. One thread does it all, and no output ever waits for its peer.

mod cli;
mod fix;
mod gate;
mod mavlink;
mod nmea;
mod ros2;
mod run;
mod source;

pub use cli::main;

/// A fault in the flags, which no retry can mend.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongSetting(String);
