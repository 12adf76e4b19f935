//! The flights that the descents work on, and their starts.

use chronoloc_api::{LIGHT_M_PER_S, Network};
use nalgebra::DMatrix;
use rustc_hash::FxHashMap;

use super::Flight;
use crate::{
    Error,
    groups::Groups,
    layout::METRES_PER_NS,
    order::Ordered,
    rigidity::AffineClock,
    roster::Roster,
    ticks::Counter,
    timeline::{TimedMessages, Timeline},
};

/// A real clock is a straight line only briefly, so just the newest flights are used.
const FLIGHTS_EACH_WAY: usize = 3;
const LONGEST_S: f64 = 3.0;

/// The largest group of still nodes that two-way links join, numbered in order of id.
pub(super) struct Window {
    pub roster: Roster,
    pub timeline: Timeline,
    /// Each member's number in the roster.
    pub members: Vec<usize>,
    /// Local time is zero at the node's nominal reading for the newest instant.
    pub flights: Vec<Flight>,
}

impl Window {
    pub fn new(network: &Network, rounds: &[Ordered]) -> Result<Self, Error> {
        let (mut roster, mut timeline) =
            (Roster::new(network)?, Timeline::new(Counter::of(network)));
        let mut timed = TimedMessages::default();
        for &(round, time) in rounds {
            timeline.place(round, time, &mut roster, &mut timed)?;
        }
        timed.sort();
        let delay_m = |node: usize| {
            METRES_PER_NS
                * roster
                    .description(node)
                    .antenna_delay_ns
                    .or(network.antenna_delay_ns)
                    .unwrap_or(0.0)
        };
        let (mut flights, mut counts) = (Vec::new(), FxHashMap::<[usize; 2], usize>::default());
        for message in timed
            .messages
            .iter()
            .rev()
            .take_while(|message| timeline.now_s() - message.time_s < LONGEST_S)
        {
            let time_m = LIGHT_M_PER_S * (message.time_s - timeline.now_s());
            for pair in timed.receptions[message.receptions.clone()]
                .iter()
                .filter_map(|&rx| Some([message.tx?, rx]))
            {
                let ends = pair.map(|reading| reading.node as usize);
                let is_current = (0..2).all(|end| {
                    !roster.is_mobile(ends[end])
                        && pair[end].segment == timeline.nodes[ends[end]].segment()
                });
                if is_current
                    && ends[0] != ends[1]
                    && *counts
                        .entry(ends)
                        .and_modify(|count| *count += 1)
                        .or_insert(1)
                        <= FLIGHTS_EACH_WAY
                {
                    let delay_m = (delay_m(ends[0]) + delay_m(ends[1])) / 2.0;
                    flights.push(Flight {
                        ends,
                        stamps_m: [
                            time_m + pair[0].departure_m,
                            time_m + pair[1].departure_m - delay_m,
                        ],
                    });
                }
            }
        }
        let mut groups = Groups::new(roster.len());
        for &[a, b] in counts
            .keys()
            .filter(|&&[a, b]| counts.contains_key(&[b, a]))
        {
            groups.join(a, b);
        }
        let largest = roster
            .by_id()
            .iter()
            .rev()
            .copied()
            .max_by_key(|&node| groups.size(node))
            .filter(|&node| groups.size(node) > 1);
        let members: Vec<usize> = roster
            .by_id()
            .iter()
            .copied()
            .filter(|&node| largest.map(|one| groups.root(one)) == Some(groups.root(node)))
            .collect();
        let mut numbers = vec![None; roster.len()];
        members
            .iter()
            .enumerate()
            .for_each(|(number, &node)| numbers[node] = Some(number));
        let renumbered = |flight: Flight| {
            Some(Flight {
                ends: [numbers[flight.ends[0]]?, numbers[flight.ends[1]]?],
                ..flight
            })
        };
        Ok(Self {
            flights: flights.into_iter().filter_map(renumbered).collect(),
            roster,
            timeline,
            members,
        })
    }

    /// The mean flight each way of each link, by `clocks`. Row is sender; NaN where there is none.
    pub fn mean_flights_m(&self, clocks: &[AffineClock]) -> DMatrix<f64> {
        let (mut sums, mut counts) = (
            DMatrix::zeros(clocks.len(), clocks.len()),
            DMatrix::zeros(clocks.len(), clocks.len()),
        );
        for &Flight {
            ends: [i, j],
            stamps_m: [tx, rx],
        } in &self.flights
        {
            sums[(i, j)] +=
                clocks[j].alpha * rx + clocks[j].beta - clocks[i].alpha * tx - clocks[i].beta;
            counts[(i, j)] += 1.0;
        }
        sums.component_div(&counts)
    }
}

/// The textbook start: classical scaling of the two-way ranges, with paths for the missing ones.
pub(super) fn scaled_layout(flights_m: &DMatrix<f64>, dimensions: usize) -> Vec<Vec<f64>> {
    let n = flights_m.nrows();
    let ranges = (flights_m + flights_m.transpose()) / 2.0;
    let mut paths = ranges.map(|range| if range.is_nan() { 1e9 } else { range.abs() });
    paths.fill_diagonal(0.0);
    for (k, i, j) in (0..n * n * n).map(|index| (index / (n * n), index / n % n, index % n)) {
        paths[(i, j)] = paths[(i, j)].min(paths[(i, k)] + paths[(k, j)]);
    }
    let centring = DMatrix::identity(n, n).add_scalar(-1.0 / n as f64);
    let eigen = (&centring * paths.map(|m| -0.5 * m * m) * &centring).symmetric_eigen();
    let mut axes: Vec<usize> = (0..n).collect();
    axes.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    // A flat start would stay flat, so every axis gets some depth.
    let coordinate = |node, axis: &usize| {
        eigen.eigenvectors[(node, *axis)] * eigen.eigenvalues[*axis].max(0.01).sqrt()
    };
    (0..n)
        .map(|node| {
            (0..dimensions)
                .map(|k| axes.get(k).map_or(0.0, |axis| coordinate(node, axis)))
                .collect()
        })
        .collect()
}
