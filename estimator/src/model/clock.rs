//! A clock is an offset and a rate that walks at random. Both are scaled by the speed of light.

/// Offset in metres, and rate in metres a second.
pub(crate) type ClockState = [f64; 2];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ClockEstimate {
    pub state: ClockState,
    pub covariance: Sym2,
}

pub(crate) fn advance(state: ClockState, dt_s: f64) -> ClockState {
    [state[0] + dt_s * state[1], state[1]]
}

/// A symmetric 2 × 2 matrix over offset and rate.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Sym2 {
    pub offset: f64,
    pub cross: f64,
    pub rate: f64,
}

impl Sym2 {
    pub const fn new(offset: f64, cross: f64, rate: f64) -> Self {
        Self {
            offset,
            cross,
            rate,
        }
    }

    pub const fn diagonal(offset: f64, rate: f64) -> Self {
        Self::new(offset, 0.0, rate)
    }

    /// What a rate that walks at `wander` (m/s per √s) adds over `dt_s`: q²·[t³/3, t²/2; t²/2, t].
    pub fn random_walk(wander: f64, dt_s: f64) -> Self {
        let rate = wander * wander * dt_s;
        Self::new(rate * dt_s * dt_s / 3.0, rate * dt_s / 2.0, rate)
    }

    pub fn plus(self, other: Self) -> Self {
        Self::new(
            self.offset + other.offset,
            self.cross + other.cross,
            self.rate + other.rate,
        )
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self::new(
            self.offset * factor,
            self.cross * factor,
            self.rate * factor,
        )
    }

    pub fn inverse(self) -> Self {
        let product = self.offset * self.rate;
        let determinant = (product - self.cross * self.cross).max(product * 1e-15);
        Self::new(self.rate, -self.cross, self.offset).scaled(1.0 / determinant)
    }

    pub fn times(self, x: ClockState) -> ClockState {
        [
            self.offset * x[0] + self.cross * x[1],
            self.cross * x[0] + self.rate * x[1],
        ]
    }

    /// This information about a later state, as information about the one `dt_s` before: Fᵀ·Λ·F.
    pub fn pulled_back(self, dt_s: f64) -> Self {
        let cross = self.cross + dt_s * self.offset;
        Self::new(self.offset, cross, self.rate + dt_s * (self.cross + cross))
    }

    /// This covariance carried forward by `dt_s`: F·P·Fᵀ.
    pub fn advanced(self, dt_s: f64) -> Self {
        let cross = self.cross + dt_s * self.rate;
        Self::new(self.offset + dt_s * (self.cross + cross), cross, self.rate)
    }
}
