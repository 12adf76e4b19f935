//! Simulated UWB radios, clocks and faults, with known truth.
//!
//! It shares no model code with the estimator, so that each checks the other. The same seed gives
//! the same rounds.
//!
//! ```
//! use chronoloc_simulator::{Scene, Trouble};
//!
//! let mut scene = Scene::room(1, 6, 3);
//! scene.add(Trouble::BlockedLink, 2.0);
//! let rounds = scene.rounds(20);
//! assert_eq!(rounds[0].messages.len(), 6);
//! ```

mod clock;
mod firmware;
mod layouts;
mod run;
mod scene;
mod trouble;

pub use firmware::{Sniffer, print_lines};
pub use run::Simulation;
pub use scene::{Board, Event, Role, Scene, Schedule};
pub use trouble::Trouble;

/// A draw from the standard normal distribution, by Box and Muller.
fn gaussian(rng: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}
