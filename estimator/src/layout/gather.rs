//! Turns the table of links and the user's description into a layout problem.

use chronoloc_api::{LIGHT_M_PER_S, Network};

use super::{
    loss::Loss,
    problem::{Extra, Problem, Row, Source, Vertex},
};
use crate::{
    clocks::{Clocks, Link, LinkKind},
    groups::Groups,
    roster::Roster,
    stats::median,
};

pub(crate) const METRES_PER_NS: f64 = 1e-9 * LIGHT_M_PER_S;
const TAPE_SIGMA_M: f64 = 0.01;
/// Beside `link_bias_m`: how much boards' delays differ, and how much a link's two directions do.
pub(super) const BOARD_SHARE: f64 = 1.0;
pub(crate) const ASYMMETRY_SHARE: f64 = 0.3;
/// The odds that a quiet link that loses nothing is blocked, on real radios and on ideal ones.
const BLOCKED_ODDS: f64 = 0.15;
const IDEAL_BLOCKED_ODDS: f64 = 0.01;

/// All that the layout is made from.
#[derive(Clone, Copy)]
pub(crate) struct Site<'a> {
    pub network: &'a Network,
    pub roster: &'a Roster,
    pub clocks: &'a Clocks,
}

/// A node's numbers among the extras.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Unknowns {
    pub shared_delay: Option<usize>,
    pub board_delay: Option<usize>,
    pub offset: Option<usize>,
    pub rate: Option<usize>,
    /// The constant in the lengths of messages that it sent with no `tx`.
    blink: Option<usize>,
}

impl Site<'_> {
    /// The delay that the description states for a node's links, which is zero if it states none.
    pub fn stated_delay_m(&self, node: usize) -> f64 {
        self.roster
            .description(node)
            .antenna_delay_ns
            .or(self.network.antenna_delay_ns)
            .unwrap_or(0.0)
            * METRES_PER_NS
    }

    /// A link's length less the stated delay, and the variance of that from noise.
    pub fn length_m(&self, link: &Link) -> (f64, f64) {
        let asymmetry = (ASYMMETRY_SHARE * self.network.link_bias_m).powi(2);
        let (mut sum, mut weights, mut variance) = (0.0, 0.0, 0.0);
        for way in link.ways.iter().filter(|way| way.flights.count > 0.0) {
            let noise = link.noise_m * link.noise_m / way.flights.count;
            let weight = (noise + asymmetry).recip();
            sum += weight * way.flights.mean();
            weights += weight;
            variance += weight * weight * noise;
        }
        // Clocks wander between a message and its answer, by q²·reply²·period/12 an exchange.
        let (reply_s, period_s) = link.reply_and_period_s();
        let wander: f64 = link
            .ends
            .iter()
            .map(|&end| self.clocks.wander(end).powi(2))
            .sum();
        let wandered = wander * reply_s * reply_s * period_s / (12.0 * link.receptions());
        let stated_m = 0.5
            * link
                .ends
                .iter()
                .map(|&end| self.stated_delay_m(end))
                .sum::<f64>();
        (
            sum / weights - stated_m,
            variance / (weights * weights) + wandered,
        )
    }

    /// The share of messages that get through, in the worse direction.
    fn delivery(&self, link: &Link) -> f64 {
        let sent = link.ends.map(|end| self.clocks.links.sent[end] as f64);
        let ways = if link.kind == LinkKind::Blink { 1 } else { 2 };
        let listens = |node: usize| self.clocks.newest(node).is_some();
        let tried = (0..ways).filter(|&way| sent[way] > 0.0 && listens(link.ends[1 - way]));
        tried
            .map(|way| (link.ways[way].heard as f64 + 1.0) / (sent[way] + 1.0))
            .fold(1.0, f64::min)
    }

    /// The links between `included` nodes that have a length, in order of their ends' ids.
    fn links(&self, vertex_of: &[Option<usize>]) -> Vec<(usize, &Link, [usize; 2])> {
        let all = self.clocks.links.all.iter().enumerate();
        let measured =
            all.filter(|(_, link)| link.kind != LinkKind::Moving && link.receptions() > 0.0);
        let mut links: Vec<_> = measured
            .filter_map(|(number, link)| {
                Some((
                    number,
                    link,
                    [vertex_of[link.ends[0]]?, vertex_of[link.ends[1]]?],
                ))
            })
            .collect();
        let pair = |[a, b]: [usize; 2]| (a.min(b), a.max(b));
        links.sort_unstable_by_key(|&(_, link, ends)| {
            (pair(ends), link.kind == LinkKind::Blink, ends)
        });
        // Two readings of one link share its bias, so they would not count twice.
        links.dedup_by_key(|&mut (_, _, ends)| pair(ends));
        links
    }

    /// The problem over the `included` nodes. The `released` ones count as not surveyed.
    pub(super) fn problem(
        &self,
        included: &[bool],
        released: &[usize],
    ) -> (Problem, Vec<Unknowns>) {
        let nodes: Vec<usize> = self
            .roster
            .by_id()
            .iter()
            .copied()
            .filter(|&node| included[node])
            .collect();
        let mut vertex_of = vec![None; self.roster.len()];
        nodes
            .iter()
            .enumerate()
            .for_each(|(vertex, &node)| vertex_of[node] = Some(vertex));
        let links = self.links(&vertex_of);
        let (extras, unknowns) = self.unknowns(&nodes, &links);
        let typical = |of: &dyn Fn(&Link) -> f64| {
            median(&mut links.iter().map(|link| of(link.1)).collect::<Vec<_>>()).unwrap_or(1.0)
        };
        let (usual_noise_m, usual_delivery) = (
            typical(&|link| link.noise_m),
            typical(&|link| self.delivery(link)),
        );
        let mut rows = Vec::new();
        for &(number, link, ends) in &links {
            let (value_m, variance) = self.length_m(link);
            let loss = self.loss(
                link,
                variance,
                link.noise_m / usual_noise_m,
                self.delivery(link) / usual_delivery,
            );
            let own = ends.map(|end| unknowns[end]);
            let delays = own
                .iter()
                .flat_map(|end| [end.shared_delay, end.board_delay])
                .flatten()
                .map(|extra| (extra, 0.5));
            let ways: Vec<usize> = (0..2)
                .filter(|&way| link.ways[way].flights.count > 0.0)
                .collect();
            let clocks = ways
                .iter()
                .flat_map(|&way| self.clock_terms(link, own, way, 1.0 / ways.len() as f64));
            let mut row = Row {
                ends,
                source: Source::Link(number),
                value_m,
                loss,
                terms: merged(delays.chain(clocks)),
            };
            if ways.len() == 2 && own[0].offset != own[1].offset {
                let [there, back] = link.ways.map(|way| way.flights.mean());
                let stated_m = 0.5
                    * link
                        .ends
                        .iter()
                        .map(|&end| self.stated_delay_m(end))
                        .sum::<f64>();
                row.value_m = 0.5 * (there + back) - stated_m;
                let sigma_m = variance
                    .sqrt()
                    .hypot(ASYMMETRY_SHARE * self.network.link_bias_m);
                let terms = merged(
                    self.clock_terms(link, own, 0, 0.5)
                        .chain(self.clock_terms(link, own, 1, -0.5)),
                );
                let loss = Loss {
                    sigma_m,
                    blocked: 0.0,
                };
                rows.push(Row {
                    ends,
                    source: Source::Difference,
                    value_m: 0.5 * (there - back),
                    loss,
                    terms,
                });
            }
            rows.push(row);
        }
        rows.extend(self.network.distances.iter().filter_map(|tape| {
            let ends = [
                vertex_of[self.roster.find(&tape.a)?]?,
                vertex_of[self.roster.find(&tape.b)?]?,
            ];
            let loss = Loss {
                sigma_m: TAPE_SIGMA_M,
                blocked: 0.0,
            };
            Some(Row {
                ends,
                source: Source::Tape,
                value_m: tape.m,
                loss,
                terms: Vec::new(),
            })
        }));
        let vertices = nodes.iter().zip(&unknowns).map(|(&node, own)| Vertex {
            offset: own.offset.or(own.blink),
            ..self.vertex(node, released.contains(&node))
        });
        let mut vertices: Vec<Vertex> = vertices.collect();
        drop_heights_without_a_vertical(self.network.dimensions, &mut vertices);
        (
            Problem::new(self.network.dimensions, vertices, extras, rows),
            unknowns,
        )
    }

    /// The instant at which clock offsets are fitted.
    pub fn time_s(&self) -> f64 {
        self.clocks.instant_s().map_or(0.0, |instant| instant.1)
    }

    /// What errors of the two ends' clocks add to one way's flights, times `scale`.
    fn clock_terms(
        &self,
        link: &Link,
        ends: [Unknowns; 2],
        way: usize,
        scale: f64,
    ) -> impl Iterator<Item = (usize, f64)> + use<> {
        let (mut sender, receiver, time_s) = (
            ends[way],
            ends[1 - way],
            link.ways[way].time_s - self.time_s(),
        );
        if link.kind == LinkKind::Blink {
            (sender.offset, sender.rate) = (sender.blink, None);
        }
        let terms = [
            (receiver.offset, 1.0),
            (receiver.rate, time_s),
            (sender.offset, -1.0),
            (sender.rate, -time_s),
        ];
        terms
            .into_iter()
            .filter_map(move |(extra, factor)| Some((extra?, scale * factor)))
    }

    pub fn vertex(&self, node: usize, released: bool) -> Vertex {
        Vertex::new(
            node,
            self.network.dimensions,
            self.roster.description(node),
            released,
        )
    }

    /// A link that is noisier than its fellows, or loses more, is likelier to be blocked; and even
    /// if it is not, multipath that makes noise also makes bias.
    fn loss(&self, link: &Link, variance: f64, noisier: f64, delivery: f64) -> Loss {
        let bias_m = self.network.link_bias_m;
        let multipath_m = if bias_m > 0.0 {
            0.5 * link.noise_m * (1.0 - 1.0 / noisier).max(0.0)
        } else {
            0.0
        };
        let base = if bias_m > 0.0 {
            BLOCKED_ODDS
        } else {
            IDEAL_BLOCKED_ODDS
        };
        let odds = base * noisier.clamp(0.5, 4.0).powi(3) * delivery.clamp(0.25, 1.0).powi(-2);
        let sigma_m = (variance + bias_m * bias_m + multipath_m * multipath_m)
            .sqrt()
            .max(1e-4);
        Loss {
            sigma_m,
            blocked: (odds / (1.0 + odds)).min(0.85),
        }
    }

    /// Rates are tied by a link heard twice the same way, and offsets by a two-way link between
    /// tied rates. Each group but the largest keeps an unknown.
    fn unknowns(
        &self,
        nodes: &[usize],
        links: &[(usize, &Link, [usize; 2])],
    ) -> (Vec<Extra>, Vec<Unknowns>) {
        let (mut rates, mut offsets) = (Groups::new(nodes.len()), Groups::new(nodes.len()));
        let (mut stamps, mut blinks) = (vec![false; nodes.len()], vec![false; nodes.len()]);
        for &(_, link, [a, b]) in links {
            stamps[b] = true;
            if link.kind == LinkKind::Blink {
                blinks[a] = true;
            } else {
                stamps[a] = true;
                if link.ways.iter().any(|way| way.flights.count >= 2.0) {
                    rates.join(a, b);
                }
            }
        }
        for &(_, link, [a, b]) in links {
            if link.is_two_way() && rates.root(a) == rates.root(b) {
                offsets.join(a, b);
            }
        }
        let main = (0..nodes.len())
            .rev()
            .filter(|&v| stamps[v])
            .max_by_key(|&v| (rates.size(v), offsets.size(v)))
            .unwrap_or(0);
        let mut extras = Vec::new();
        let mut add = |extra: Extra| {
            extras.push(extra);
            extras.len() - 1
        };
        let shared = self
            .network
            .antenna_delay_ns
            .is_none()
            .then(|| add(Extra::SharedDelay));
        let (mut rate_of, mut offset_of) = (vec![None; nodes.len()], vec![None; nodes.len()]);
        let unknowns = nodes.iter().enumerate().map(|(vertex, &node)| {
            let unstated = self.roster.description(node).antenna_delay_ns.is_none();
            let spread_m = BOARD_SHARE * self.network.link_bias_m;
            let mut shared_in = |groups: &Groups, numbers: &mut [Option<usize>], extra| {
                let root = groups.root(vertex);
                (stamps[vertex] && root != groups.root(main))
                    .then(|| *numbers[root].get_or_insert_with(|| add(extra)))
            };
            Unknowns {
                rate: shared_in(&rates, &mut rate_of, Extra::Rate),
                offset: shared_in(&offsets, &mut offset_of, Extra::Offset),
                blink: blinks[vertex].then(|| add(Extra::Offset)),
                shared_delay: shared.filter(|_| unstated),
                board_delay: (unstated && spread_m > 0.0).then(|| add(Extra::BoardDelay(spread_m))),
            }
        });
        let unknowns = unknowns.collect();
        (extras, unknowns)
    }
}

pub(super) fn merged(terms: impl Iterator<Item = (usize, f64)>) -> Vec<(usize, f64)> {
    let mut merged: Vec<(usize, f64)> = Vec::new();
    for (extra, factor) in terms {
        match merged.iter_mut().find(|term| term.0 == extra) {
            Some(term) => term.1 += factor,
            None => merged.push((extra, factor)),
        }
    }
    merged.retain(|term| term.1.abs() > 1e-12);
    merged
}

/// Heights say which way is up only from three nodes on. Fewer are met by the choice of frame.
fn drop_heights_without_a_vertical(dimensions: usize, vertices: &mut [Vertex]) {
    let heights = vertices
        .iter()
        .filter(|vertex| vertex.fixed[2].is_some())
        .count();
    if dimensions == 3 && heights < 3.min(vertices.len()) {
        for vertex in vertices.iter_mut().filter(|vertex| !vertex.is_anchor()) {
            (vertex.fixed[2], vertex.height_range) = (None, None);
        }
    }
}
