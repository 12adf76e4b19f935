//! Finds a node that was moved in the middle of a long window.
//!
//! Live, a move shows as a run of rejections at the window's end. In a long window the new lengths
//! may as well be the majority, so there the two ends of the window are compared.

use super::Clocks;
use crate::stats::median;

/// Flights that stand for each end of the window.
const END_FLIGHTS: usize = 5;
const LEAST_SHIFT_M: f64 = 0.3;
const LEAST_SHIFT_SIGMAS: f64 = 5.0;

impl Clocks {
    /// Learns anew the links of each node of which most have shifted. Returns whether there was one.
    pub(super) fn split_at_moves(&mut self) -> bool {
        let nodes = self.column_of.len();
        let (mut measured, mut shifted) = (vec![0; nodes], vec![Vec::new(); nodes]);
        let least_m = LEAST_SHIFT_M.max(LEAST_SHIFT_SIGMAS * self.noise.sigma_m());
        let (first, last) = (
            self.end_lengths(0..self.receptions.len()),
            self.end_lengths((0..self.receptions.len()).rev()),
        );
        for link in &self.links.all {
            let Some(slot) = link.slot.map(|slot| slot as usize) else {
                continue;
            };
            let Some((first_m, last_m)) = first[slot].zip(last[slot]) else {
                continue;
            };
            for end in link.ends {
                measured[end] += 1;
                shifted[end].extend(
                    ((last_m - first_m).abs() > least_m).then_some((slot, first_m, last_m)),
                );
            }
        }
        let mut since = vec![None; self.links.all.len()];
        let mut suspects: Vec<usize> = (0..nodes)
            .filter(|&node| shifted[node].len() >= 2)
            .collect();
        suspects.sort_by_key(|&node| std::cmp::Reverse(shifted[node].len()));
        for node in suspects {
            shifted[node].retain(|&(slot, ..)| since[self.slots[slot].link].is_none());
            if shifted[node].len() < 2 || 2 * shifted[node].len() <= measured[node] {
                continue;
            }
            let mut starts: Vec<usize> = shifted[node]
                .iter()
                .map(|&shift| self.start_of_shift(shift))
                .collect();
            starts.sort_unstable();
            let start = starts[starts.len() / 2];
            for (since, _) in since
                .iter_mut()
                .zip(&self.links.all)
                .filter(|(_, link)| link.ends.contains(&node))
            {
                *since = (*since).max(Some(start));
            }
            self.moves.retain(|&(other, _)| other != node);
            self.moves.push((node, self.messages[start].coarse_s));
        }
        let any = since.iter().any(Option::is_some);
        if any {
            self.renew(&since);
        }
        any
    }

    /// For each slot, the median of the first few flights met, if it has that many.
    fn end_lengths(&self, receptions: impl Iterator<Item = usize>) -> Vec<Option<f64>> {
        let mut met = vec![(0, [0.0; END_FLIGHTS]); self.slots.len()];
        let mut wanted = END_FLIGHTS * self.slots.len();
        for at in receptions {
            let (count, flights_m) = &mut met[self.receptions[at].slot as usize];
            if let Some(flight_m) = flights_m.get_mut(*count) {
                (*flight_m, *count, wanted) = (self.flights_m[at], *count + 1, wanted - 1);
            } else if wanted == 0 {
                break;
            }
        }
        met.into_iter()
            .map(|(count, mut flights_m)| median(&mut flights_m).filter(|_| count == END_FLIGHTS))
            .collect()
    }

    /// The message from which on the slot's flights best agree with their last length.
    fn start_of_shift(&self, (slot, first_m, last_m): (usize, f64, f64)) -> usize {
        let (mut lead, mut best) = (0, (0, self.messages.len() - 1));
        for (number, message) in self.messages.iter().enumerate().rev() {
            for at in message
                .receptions
                .clone()
                .filter(|&at| self.receptions[at].slot as usize == slot)
            {
                lead += if (self.flights_m[at] - last_m).abs() < 0.4 * (last_m - first_m).abs() {
                    1
                } else {
                    -1
                };
                best = best.max((lead, number));
            }
        }
        best.1
    }
}
