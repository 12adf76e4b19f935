//! The types that Chronoloc's programs exchange, and the readers of their files.
//!
//! Lengths are metres and z is up. Types that may gain fields are `#[non_exhaustive]`: build them
//! with `new` or `default`, then set fields.

mod bridge;
mod check;
mod estimate;
mod fence;
mod files;
mod geo;
mod network;
mod node_id;
mod placing;
mod plan;
mod rigidity;
pub mod ros;
mod round;
mod spelling;
mod validate;
mod verdict;

pub use bridge::*;
pub use check::NetworkError;
pub use estimate::*;
pub use fence::*;
pub use files::*;
pub use geo::*;
pub use network::*;
pub use node_id::*;
pub use plan::*;
pub use rigidity::*;
pub use round::*;
pub use verdict::*;

/// The speed of light in air.
pub const LIGHT_M_PER_S: f64 = 299_702_547.0;
