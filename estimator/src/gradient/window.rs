//! The flights that the descents work on, and their starts.

use chronoloc_api::{LIGHT_M_PER_S, Network};
use nalgebra::DMatrix;
use rustc_hash::{FxHashMap, FxHashSet};

use super::Flight;
use crate::{
    Error,
    groups::Groups,
    rigidity::AffineClock,
    site::Site,
    ticks::{Counter, Stamp},
    timebase::{Ordered, Reading, StampCheck, Timed, Timeline},
};

/// A real clock is a straight line only briefly, so just the newest flights are used.
pub(super) const FLIGHTS_EACH_WAY: usize = 3;
const LONGEST_S: f64 = 3.0;

/// The largest group of still nodes that two-way links join, numbered in order of id.
pub(super) struct Window {
    pub site: Site,
    pub counter: Counter,
    /// By node number, each counter's nominal reading at the newest instant.
    pub origins: Vec<Option<Stamp>>,
    pub silences_s: Vec<Option<f64>>,
    /// Each member's number in the site.
    pub members: Vec<usize>,
    /// Local time is zero at the node's origin.
    pub flights: Vec<Flight>,
}

impl Window {
    pub fn new(network: &Network, rounds: &[Ordered]) -> Result<Self, Error> {
        let (mut site, counter) = (Site::new(network)?, Counter::of(network));
        let (mut timeline, mut timed) = (Timeline::new(counter), Timed::default());
        for &(round, time) in rounds {
            timeline.place(
                round,
                time,
                &mut site,
                &mut StampCheck::default(),
                &mut timed,
            )?;
        }
        timed.messages.sort_by(|a, b| a.time_s.total_cmp(&b.time_s));
        let nodes: Vec<_> = (0..site.len())
            .map(|node| timeline.observe(node, timeline.now_s()))
            .collect();
        let is_current = |reading: &Reading| {
            let node = usize::from(reading.node);
            !site.is_mobile(node)
                && nodes[node]
                    .origin
                    .is_some_and(|(_, segment)| segment == reading.segment)
        };
        let flights = newest_flights(&timed, timeline.now_s(), &site, is_current);
        let members = largest_group(&site, &flights);
        let renumbered = |flight: Flight| {
            let [a, b] = flight
                .ends
                .map(|end| members.iter().position(|&member| member == end));
            Some(Flight {
                ends: [a?, b?],
                ..flight
            })
        };
        let flights = flights.into_iter().filter_map(renumbered).collect();
        let origins = nodes.iter().map(|node| Some(node.origin?.0)).collect();
        let silences_s = nodes
            .iter()
            .map(|node| Some(timeline.now_s() - node.last_heard_s?))
            .collect();
        Ok(Self {
            site,
            counter,
            origins,
            silences_s,
            members,
            flights,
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

/// The last few flights each way on each link, between readings that are current.
fn newest_flights(
    timed: &Timed,
    now_s: f64,
    site: &Site,
    is_current: impl Fn(&Reading) -> bool,
) -> Vec<Flight> {
    let (mut flights, mut counts) = (Vec::new(), FxHashMap::<[usize; 2], usize>::default());
    for message in timed
        .messages
        .iter()
        .rev()
        .take_while(|m| now_s - m.time_s < LONGEST_S)
    {
        let Some(tx) = message.tx.filter(&is_current) else {
            continue;
        };
        let time_m = LIGHT_M_PER_S * (message.time_s - now_s);
        for rx in timed.receptions[message.receptions.clone()]
            .iter()
            .filter(|rx| is_current(rx) && rx.node != tx.node)
        {
            let ends = [tx.node, rx.node].map(usize::from);
            let stamps_m = [
                time_m + tx.departure_m,
                time_m + rx.departure_m - site.stated_link_delay_m(ends),
            ];
            let count = counts.entry(ends).or_default();
            *count += 1;
            flights.extend((*count <= FLIGHTS_EACH_WAY).then_some(Flight { ends, stamps_m }));
        }
    }
    flights
}

/// In order of id. It is empty if no two-way link joins two nodes.
fn largest_group(site: &Site, flights: &[Flight]) -> Vec<usize> {
    let heard: FxHashSet<[usize; 2]> = flights.iter().map(|flight| flight.ends).collect();
    let mut groups = Groups::new(site.len());
    for &[a, b] in heard.iter().filter(|&&[a, b]| heard.contains(&[b, a])) {
        groups.join(a, b);
    }
    let nodes = site.by_id().iter().copied();
    let largest = nodes
        .clone()
        .rev()
        .max_by_key(|&node| groups.size(node))
        .map(|node| groups.root(node));
    nodes
        .filter(|&node| groups.size(node) > 1 && Some(groups.root(node)) == largest)
        .collect()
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
