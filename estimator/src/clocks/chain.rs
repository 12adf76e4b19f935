//! Solves chains of clock states exactly, in time linear in their length.
//!
//! A state is an offset and a rate, so a chain's normal matrix is block tridiagonal. Its LDLᵀ pivots
//! come from a Kalman filter's covariances, which needs no subtraction and so keeps its digits where
//! a node is long unheard.

/// Offset in metres, and rate in metres a second.
pub(crate) type State = [f64; 2];

/// A symmetric 2 × 2 matrix over offset and rate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Sym2 {
    pub offset: f64,
    pub cross: f64,
    pub rate: f64,
}

impl Sym2 {
    pub fn diagonal(offset: f64, rate: f64) -> Self {
        Self {
            offset,
            cross: 0.0,
            rate,
        }
    }

    /// What a rate that walks at `wander` (m/s per √s) adds over `dt_s`: q²·[t³/3, t²/2; t²/2, t].
    pub fn random_walk(wander: f64, dt_s: f64) -> Self {
        let rate = wander * wander * dt_s;
        Self {
            offset: rate * dt_s * dt_s / 3.0,
            cross: rate * dt_s / 2.0,
            rate,
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            offset: self.offset + other.offset,
            cross: self.cross + other.cross,
            rate: self.rate + other.rate,
        }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self {
            offset: self.offset * factor,
            cross: self.cross * factor,
            rate: self.rate * factor,
        }
    }

    pub fn inverse(self) -> Self {
        let product = self.offset * self.rate;
        let determinant = (product - self.cross * self.cross).max(product * 1e-15);
        Self {
            offset: self.rate,
            cross: -self.cross,
            rate: self.offset,
        }
        .scaled(1.0 / determinant)
    }

    pub fn times(self, x: State) -> State {
        [
            self.offset * x[0] + self.cross * x[1],
            self.cross * x[0] + self.rate * x[1],
        ]
    }

    /// This information about a later state, as information about the one `dt_s` before: Fᵀ·Λ·F.
    pub fn pulled_back(self, dt_s: f64) -> Self {
        let cross = self.cross + dt_s * self.offset;
        Self {
            offset: self.offset,
            cross,
            rate: self.rate + dt_s * (self.cross + cross),
        }
    }

    /// This covariance carried forward by `dt_s`: F·P·Fᵀ.
    pub fn advanced(self, dt_s: f64) -> Self {
        let cross = self.cross + dt_s * self.rate;
        Self {
            offset: self.offset + dt_s * (self.cross + cross),
            cross,
            rate: self.rate,
        }
    }
}

pub(super) fn add(a: State, b: State) -> State {
    [a[0] + b[0], a[1] + b[1]]
}

pub(crate) fn advance(x: State, dt_s: f64) -> State {
    [x[0] + dt_s * x[1], x[1]]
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
    pub fn solve(&self, steps_s: &[f64], priors: &[Prior], x: &mut [State]) {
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
        let mut x: Vec<State> = rhs.as_slice().as_chunks().0.to_vec();
        let mut chains = Chains::default();
        chains.factor(1, &steps_s, &priors, &measured);
        chains.solve(&steps_s, &priors, &mut x);
        let expected = normal.lu().solve(&rhs).unwrap();
        assert!((DVector::from_column_slice(x.as_flattened()) - expected).norm() < 1e-9);
    }
}
