//! The paper's two gradient estimators, kept as the baseline.
//!
//! They take each clock as a straight line, use no anchors and reject nothing. Run them on a
//! recording through [`Options::method`](crate::Options), or step by step as a [`Descent`].

mod descent;
mod outcome;
mod window;

use chronoloc_api::{Estimate, Method, Network, Round};

pub use descent::{Descent, Flight};
use outcome::Outcome;
use window::Window;

use crate::{
    Error,
    rigidity::{self, AffineClock},
    timebase::Ordered,
};

/// Their covariance is a dense inverse.
const MOST_NODES: usize = 100;
/// Terms evaluated, in each descent.
const MOST_WORK: usize = 100_000_000;
/// A descent is at rest once no step is longer.
const LAST_STEP_M: f64 = 2e-7;

pub(crate) fn solve(
    network: &Network,
    rounds: &[Round],
    ordered: &[Ordered],
    method: Method,
) -> Result<Estimate, Error> {
    let window = Window::new(network, ordered)?;
    let n = window.members.len();
    if n > MOST_NODES {
        return Err(Error::TooLarge(format!(
            "{n} nodes are over the gradient methods' limit of {MOST_NODES}"
        )));
    }
    let mut descent = Descent::on_clocks(&window.flights, &vec![AffineClock::TRUE; n])?;
    let (mut steps, mut converged) = run(&mut descent);
    if method == Method::JointGradient && n > 0 {
        let start = window::scaled_layout(
            &window.mean_flights_m(&descent.clocks()),
            network.dimensions,
        );
        descent = Descent::joint(&window.flights, &descent.clocks(), &start)?;
        let more;
        (more, converged) = run(&mut descent);
        steps += more;
    }
    let rigidity = rigidity::analyse(&rigidity::heard_graph(network, rounds))?;
    let mut estimate = Outcome {
        network,
        window: &window,
        descent: &descent,
        converged,
    }
    .estimate(rigidity);
    (estimate.time, estimate.last_round) = (
        ordered.last().and_then(|(round, _)| round.time),
        rounds.len() as u64,
    );
    (estimate.solver.method, estimate.solver.iterations) = (method, steps);
    Ok(estimate)
}

/// The steps taken, and whether they came to rest.
fn run(descent: &mut Descent) -> (u64, bool) {
    let most = (MOST_WORK / descent.terms.len().max(100)) as u64;
    (1..=most)
        .find(|_| descent.step() < LAST_STEP_M)
        .map_or((most, false), |steps| (steps, true))
}
