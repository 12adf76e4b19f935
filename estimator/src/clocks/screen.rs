//! Judges each reception against its own link's history, and measures the noise.

use super::{Clocks, LinkKind, USUAL_NOISE_M, advance};
use crate::stats::median;

const GATE_SIGMAS: f64 = 5.0;
const NARROWEST_GATE_M: f64 = 0.12;
/// A way with fewer receptions has no centre of its own.
const ENOUGH: f64 = 5.0;
const SIGMA_PER_MEDIAN: f64 = 1.4826;

/// One reception's standard deviation across the network.
#[derive(Clone, Copy, Debug)]
pub(super) struct Noise {
    /// From earlier windows and from this one, each with its degrees of freedom.
    earlier: (f64, f64),
    window: (f64, f64),
    /// Receptions over degrees of freedom.
    inflation: f64,
}

impl Default for Noise {
    fn default() -> Self {
        Self {
            earlier: (USUAL_NOISE_M, 10.0),
            window: (0.0, 0.0),
            inflation: 1.0,
        }
    }
}

impl Noise {
    pub fn sigma_m(&self) -> f64 {
        let (earlier, window) = (self.earlier, self.window);
        ((earlier.0 * earlier.1 + window.0 * window.1) / (earlier.1 + window.1)).max(0.005)
    }

    pub fn commit(&mut self) {
        self.earlier = (self.sigma_m(), (self.earlier.1 + self.window.1).min(1000.0));
        self.window.1 = 0.0;
    }
}

impl Clocks {
    pub(super) fn measure_flights(&mut self) {
        let (width, mut flights_m) = (self.columns.len(), std::mem::take(&mut self.flights_m));
        flights_m.clear();
        for message in &self.messages {
            let states = &self.states[message.epoch * width..];
            let sent_m =
                self.sent_at::<true>(message, states, |at| self.slots[at / 2].lengths_m[at % 2]);
            flights_m.extend(
                self.receptions[message.receptions.clone()]
                    .iter()
                    .map(|heard| {
                        heard.gain_m
                            - (advance(states[usize::from(heard.column)], message.dt_s)[0] - sent_m)
                    }),
            );
        }
        self.flights_m = flights_m;
    }

    /// Adds the window's accepted flights to each link's past ones.
    pub(super) fn total_flights(&mut self) {
        let mut totals = vec![[(crate::stats::Moments::default(), 0.0); 2]; self.slots.len()];
        for link in &self.links.all {
            if let Some(slot) = link.slot {
                totals[slot as usize] = link.ways.map(|way| (way.past, 0.0));
            }
        }
        for message in &self.messages {
            let time_s = self.epochs[message.epoch].time_s + message.dt_s;
            for at in message.receptions.clone() {
                let heard = self.receptions[at];
                if heard.weight > 0.0 {
                    let total = &mut totals[heard.slot as usize][usize::from(heard.way)];
                    total.0.add(self.flights_m[at]);
                    total.1 += time_s;
                }
            }
        }
        for link in &mut self.links.all {
            for (number, way) in link.ways.iter_mut().enumerate() {
                let (flights, times_s) = link
                    .slot
                    .map_or((way.past, 0.0), |slot| totals[slot as usize][number]);
                way.flights = flights;
                if flights.count > way.past.count + 0.5 {
                    way.time_s = times_s / (flights.count - way.past.count);
                }
            }
        }
    }

    /// Rejects the worst receptions and readmits those that fit again. Returns whether the clocks
    /// need solving again.
    ///
    /// One gross error drags its neighbours with it, so only errors within a third of the largest
    /// go in one pass.
    pub(super) fn screen(&mut self) -> bool {
        self.total_flights();
        let centres_m = self.centres();
        let error_m = |clocks: &Self, at: usize| {
            let heard = clocks.receptions[at];
            (clocks.flights_m[at] - centres_m[heard.slot as usize][usize::from(heard.way)]).abs()
        };
        let stride = (self.receptions.len() / 2000) | 1;
        let mut sample: Vec<f64> = (0..self.receptions.len())
            .step_by(stride)
            .map(|at| error_m(self, at))
            .collect();
        self.update_noise(median(&mut sample).unwrap_or(0.0));
        let sigma_m = self.noise.sigma_m();
        let gates: Vec<(f64, f32)> = self
            .slots
            .iter()
            .map(|slot| {
                let noise_m = self.links.all[slot.link].noise_m.max(0.5 * sigma_m);
                let gate_m = GATE_SIGMAS * noise_m.clamp(sigma_m, 3.0 * sigma_m);
                (gate_m.max(NARROWEST_GATE_M), noise_m.powi(-2) as f32)
            })
            .collect();
        let accepted = (0..self.receptions.len()).filter(|&at| self.receptions[at].weight > 0.0);
        let worst_m = accepted.map(|at| error_m(self, at)).fold(0.0, f64::max);
        let (mut changes, mut gross) = (0, false);
        for at in 0..self.receptions.len() {
            let error_m = error_m(self, at);
            let heard = &mut self.receptions[at];
            let (gate_m, weight) = gates[heard.slot as usize];
            if heard.weight > 0.0 && error_m > gate_m.max(worst_m / 3.0) {
                heard.weight = 0.0;
                changes += 1;
                gross |= error_m > 2.0 * gate_m;
            } else if (heard.weight == 0.0 && error_m < 0.9 * gate_m)
                || (heard.weight > 0.0 && !(0.25..4.0).contains(&(heard.weight / weight)))
            {
                heard.weight = weight;
                changes += 1;
            }
        }
        let matters = gross || changes * 200 > self.receptions.len();
        if changes > 0 && !matters {
            self.total_flights();
        }
        matters
    }

    /// What each way of each slot should read. Real links read a little differently in the two
    /// directions, and one that is at times blocked has two values, of which the median picks one.
    fn centres(&self) -> Vec<[f64; 2]> {
        let mut centres_m: Vec<[f64; 2]> = self.slots.iter().map(|slot| slot.lengths_m).collect();
        let mut scattered = vec![false; self.slots.len()];
        let wide = 4.0 * self.noise.earlier.0.powi(2);
        for link in self
            .links
            .all
            .iter()
            .filter(|link| link.kind != LinkKind::Moving)
        {
            let Some(slot) = link.slot.map(|slot| slot as usize) else {
                continue;
            };
            for (way, centre_m) in link.ways.iter().zip(&mut centres_m[slot]) {
                if way.past.count >= ENOUGH {
                    *centre_m = way.past.mean();
                } else if way.flights.count >= ENOUGH {
                    *centre_m = way.flights.mean();
                    scattered[slot] |= way.flights.scatter() > wide * way.flights.count;
                }
            }
        }
        if scattered.contains(&true) {
            let mut flights: Vec<(u32, u8, f64)> = self
                .receptions
                .iter()
                .zip(&self.flights_m)
                .filter(|(heard, _)| scattered[heard.slot as usize])
                .map(|(heard, &flight_m)| (heard.slot, heard.way, flight_m))
                .collect();
            flights.sort_unstable_by_key(|&(slot, way, _)| (slot, way));
            for way in flights
                .chunk_by(|a, b| (a.0, a.1) == (b.0, b.1))
                .filter(|way| way.len() as f64 >= ENOUGH)
            {
                let mut values_m: Vec<f64> = way.iter().map(|flight| flight.2).collect();
                centres_m[way[0].0 as usize][usize::from(way[0].1)] =
                    median(&mut values_m).unwrap_or_default();
            }
        }
        centres_m
    }

    fn update_noise(&mut self, median_error_m: f64) {
        let new_ways = self
            .slots
            .iter()
            .flat_map(|slot| &self.links.all[slot.link].ways);
        let lengths: f64 = new_ways
            .filter(|way| way.past.count < ENOUGH && way.flights.count > 0.0)
            .map(|way| if way.flights.count < ENOUGH { 0.5 } else { 1.0 })
            .sum();
        self.absorbed = self.absorbed();
        let blinks = self
            .messages
            .iter()
            .filter(|m| m.sender.is_none() && !m.receptions.is_empty())
            .count();
        let absorbed = lengths + self.absorbed.iter().sum::<f64>() + blinks as f64;
        let count = self.receptions.len() as f64;
        let freedom = (count - absorbed).clamp(0.0, count);
        self.noise.inflation = (count / freedom.max(1.0)).clamp(1.0, 4.0);
        let new_share = self.unsolved_epochs().max(1) as f64 / self.epochs.len() as f64;
        let sigma_m = SIGMA_PER_MEDIAN * median_error_m * self.noise.inflation.sqrt();
        self.noise.window = (sigma_m, freedom * new_share);
        let sigma_m = self.noise.sigma_m();
        for link in &mut self.links.all {
            link.update_noise(sigma_m, self.noise.inflation);
        }
    }
}
