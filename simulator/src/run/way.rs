//! The way of a signal between two boards.

use crate::{Scene, distance_m, gaussian};

impl Scene {
    /// The length of the signal's way between `pair`, lower board first, if there is one.
    pub(super) fn way_m(&self, pair: [usize; 2], ends: [[f64; 3]; 2], time_s: f64) -> Option<f64> {
        let mut length_m = distance_m(ends[0], ends[1]);
        if length_m > self.reach_m {
            return None;
        }
        let link =
            |purpose: u64| self.random((purpose << 60) + ((pair[0] as u64) << 30) + pair[1] as u64);
        if self.link_bias_m != 0.0 {
            length_m += self.link_bias_m * gaussian(&mut link(1));
        }
        length_m += self.excess_m.get(&pair).unwrap_or(&0.0);
        if let Some(blocking) = self.blocking
            && pair.iter().any(|&board| self.boards[board].moves())
        {
            length_m += blocking.excess_at(time_s, &mut link(2));
        }
        if let Some(bias) = self.place_bias {
            length_m += bias.between(ends, &mut link(3));
        }
        length_m.is_finite().then_some(length_m)
    }
}
