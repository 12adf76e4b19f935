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
//!
//! A drone that polls one anchor in each round, with the truth at each round's end:
//!
//! ```
//! use chronoloc_simulator::{Exchange, Motion, Scene};
//!
//! let mut scene = Scene::hall(1, 8, 3);
//! scene.add_mover("drone", Motion::DRONE);
//! (scene.polling.exchange, scene.polling.per_round) = (Exchange::SecondReply, Some(1));
//! let mut simulation = scene.run();
//! assert_eq!(simulation.next().unwrap().messages.len(), 3);
//! assert!(simulation.positions()[8][2] >= 0.8);
//! ```

mod channel;
mod clock;
mod exchange;
mod firmware;
mod flaw;
mod kit;
mod layouts;
mod mistakes;
mod motion;
mod path;
mod run;
mod scene;
mod shell;
mod trouble;

use fastrand::Rng;

pub use channel::{Blocking, PlaceBias};
pub use exchange::{Exchange, Polling};
pub use firmware::{Sniffer, print_lines};
pub use flaw::Flaw;
pub use kit::Kit;
pub use mistakes::Mistake;
pub use motion::{Motion, Style};
pub use path::{Path, Pose};
pub use run::Simulation;
pub use scene::{Board, Body, Event, Role, Scene, Schedule};
pub use shell::{PansShell, QorvoShell, ShellState};
pub use trouble::Trouble;

fn distance_m(a: [f64; 3], b: [f64; 3]) -> f64 {
    let squares = (0..3).map(|axis| (a[axis] - b[axis]).powi(2));
    squares.sum::<f64>().sqrt()
}

/// A draw from the standard normal distribution, by Box and Muller.
fn gaussian(rng: &mut Rng) -> f64 {
    (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos()
}

/// A stream of its own for each purpose, so that a change to one leaves the others alone.
///
/// The purposes in use are 1 for the layout, 2 for the run, 3 for antenna delays, 4 for shuffling,
/// 100 up for troubles, 1000 up for boards, 2000 up for laps, 2⁴⁰ up for paths and 2⁶⁰ up for links.
fn random(seed: u64, purpose: u64) -> Rng {
    Rng::with_seed(Rng::with_seed(seed).u64(..) ^ Rng::with_seed(!purpose).u64(..))
}
