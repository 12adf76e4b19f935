//! Solves chains of clock states exactly, in time linear in their length.
//!
//! A state is an offset and a rate, so a chain's normal matrix is block tridiagonal. Its LDLᵀ pivots
//! come from a Kalman filter's covariances, which needs no subtraction and so keeps its digits where
//! a node is long unheard.

use crate::model::{ClockState, Sym2, advance};

pub(super) fn add(a: ClockState, b: ClockState) -> ClockState {
    [a[0] + b[0], a[1] + b[1]]
}

/// What is believed of a state before its own measurements.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Prior {
    /// Whether it is about the step from the state before, or about the state itself.
    pub chained: bool,
    pub information: Sym2,
}

/// Factors of `width` chains, stored epoch by epoch.
#[derive(Clone, Debug, Default)]
pub(super) struct Chains {
    width: usize,
    /// Each state's covariance given the measurements up to its own.
    pub filtered: Vec<Sym2>,
    /// The inverse of each state's pivot.
    pivots: Vec<Sym2>,
}

impl Chains {
    /// `steps_s[k]` is the time from epoch k − 1 to epoch k.
    pub fn factor(&mut self, width: usize, steps_s: &[f64], priors: &[Prior], measured: &[Sym2]) {
        self.width = width;
        self.filtered.clear();
        self.pivots.clear();
        for (epoch, &dt_s) in steps_s.iter().enumerate() {
            for at in epoch * width..(epoch + 1) * width {
                let Prior {
                    chained,
                    mut information,
                } = priors[at];
                if chained {
                    let pivot = &mut self.pivots[at - width];
                    *pivot = pivot.plus(information.pulled_back(dt_s));
                    let carried = self.filtered[at - width].advanced(dt_s);
                    information = carried.plus(information.inverse()).inverse();
                }
                self.pivots.push(information.plus(measured[at]));
                self.filtered.push(self.pivots[at].inverse());
            }
        }
        self.pivots
            .iter_mut()
            .for_each(|pivot| *pivot = pivot.inverse());
    }

    /// How many measurements each chain absorbs: Σ tr(P·M), with P the smoothed covariance, which
    /// joins the forward filter to a backward one.
    pub fn absorbed(&self, steps_s: &[f64], priors: &[Prior], measured: &[Sym2]) -> Vec<f64> {
        let nothing = Sym2::diagonal(1e-9, 1e-9);
        let (mut later, mut absorbed) = (vec![nothing; self.width], vec![0.0; self.width]);
        for (epoch, &dt_s) in steps_s.iter().enumerate().rev() {
            for (chain, later) in later.iter_mut().enumerate() {
                let at = epoch * self.width + chain;
                let (p, m) = (
                    self.filtered[at].inverse().plus(*later).inverse(),
                    measured[at],
                );
                absorbed[chain] += p.offset * m.offset + 2.0 * p.cross * m.cross + p.rate * m.rate;
                *later = if priors[at].chained {
                    let own = later.plus(m).inverse();
                    own.plus(priors[at].information.inverse())
                        .advanced(-dt_s)
                        .inverse()
                } else {
                    nothing
                };
            }
        }
        absorbed
    }

    /// Replaces a right-hand side by the solution.
    pub fn solve(&self, steps_s: &[f64], priors: &[Prior], x: &mut [ClockState]) {
        let width = self.width;
        for (epoch, &dt_s) in steps_s.iter().enumerate() {
            for at in epoch * width..(epoch + 1) * width {
                let mut sum = x[at];
                if priors[at].chained {
                    sum = add(
                        sum,
                        priors[at].information.times(advance(x[at - width], dt_s)),
                    );
                }
                x[at] = self.pivots[at].times(sum);
            }
        }
        for (epoch, &dt_s) in steps_s.iter().enumerate().skip(1).rev() {
            for at in (epoch * width..(epoch + 1) * width).filter(|&at| priors[at].chained) {
                let pull = priors[at].information.times(x[at]);
                let shift = self.pivots[at - width].times([pull[0], pull[1] + dt_s * pull[0]]);
                x[at - width] = add(x[at - width], shift);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector, Matrix2, Matrix2x4};

    use super::*;

    #[test]
    fn a_chain_solves_the_dense_normal_equations() {
        let steps_s = [0.0, 0.1, 0.3, 0.05, 0.2];
        let dense = |m: Sym2| Matrix2::new(m.offset, m.cross, m.cross, m.rate);
        let measured = [Sym2 {
            offset: 900.0,
            cross: 2.0,
            rate: 0.1,
        }; 5];
        let mut normal = DMatrix::<f64>::zeros(10, 10);
        let mut priors = Vec::new();
        for (k, &dt_s) in steps_s.iter().enumerate() {
            let chained = k != 0 && k != 3;
            let covariance = if chained {
                Sym2::random_walk(3.0, dt_s)
            } else {
                Sym2::diagonal(4.0, 9.0)
            };
            priors.push(Prior {
                chained,
                information: covariance.inverse(),
            });
            let information = dense(covariance).try_inverse().unwrap();
            let mut own = normal.view_mut((2 * k, 2 * k), (2, 2));
            own += dense(measured[k])
                + if chained {
                    Matrix2::zeros()
                } else {
                    information
                };
            if chained {
                let step = Matrix2x4::new(-1.0, -dt_s, 1.0, 0.0, 0.0, -1.0, 0.0, 1.0);
                let mut both = normal.view_mut((2 * k - 2, 2 * k - 2), (4, 4));
                both += step.transpose() * information * step;
            }
        }
        let rhs = DVector::from_fn(10, |i, _| (i as f64 * 1.7).sin());
        let mut x: Vec<ClockState> = rhs.as_slice().as_chunks().0.to_vec();
        let mut chains = Chains::default();
        chains.factor(1, &steps_s, &priors, &measured);
        chains.solve(&steps_s, &priors, &mut x);
        let expected = normal.lu().solve(&rhs).unwrap();
        assert!((DVector::from_column_slice(x.as_flattened()) - expected).norm() < 1e-9);
    }
}
