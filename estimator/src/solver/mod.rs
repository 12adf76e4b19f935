//! Nonlinear least squares on the factor graph, and the marginals at a minimum.

mod levenberg;
mod marginals;
mod matrix;
mod normal;

pub(crate) use levenberg::{Descent, LeastSquares, Limits, minimise};
pub(crate) use marginals::{Information, Marginals};
pub(crate) use normal::Solver;
