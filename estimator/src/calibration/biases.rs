//! Decides which bias parameters a graph needs: antenna delays, and the clock terms that
//! synchronisation leaves open.

use rustc_hash::FxHashMap;

use super::builder::Edge;
use crate::{
    graph::{Bias, Factor, Vertex},
    groups::Groups,
    observations::LinkKind,
    params::BOARD_DELAY_SHARE,
    site::Site,
};

/// A node's numbers among the biases.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct NodeBiases {
    pub shared_delay: Option<usize>,
    pub board_delay: Option<usize>,
    pub offset: Option<usize>,
    pub rate: Option<usize>,
    /// The constant in the lengths of messages that it sent with no `tx`.
    pub blink: Option<usize>,
    /// Whether it stamps a still link, and whether that ties its clock to the main group's.
    pub has_clock: bool,
    pub is_tied: bool,
}

impl NodeBiases {
    pub fn add_delay_terms(&self, factor: &mut Factor) {
        factor.add_term(self.shared_delay, 0.5);
        factor.add_term(self.board_delay, 0.5);
    }
}

#[derive(Default)]
pub(super) struct Biases {
    pub all: Vec<Bias>,
    pub of_vertex: Vec<NodeBiases>,
    of_movers: FxHashMap<usize, NodeBiases>,
    shared_delay: Option<usize>,
}

impl Biases {
    /// Of the groups that links tie in rate or in offset, each but the largest keeps an unknown.
    pub fn new(site: &Site, vertices: &[Vertex], edges: &[Edge], ignores_delay: bool) -> Self {
        let (count, mut biases) = (vertices.len(), Self::default());
        if site.network.antenna_delay_ns.is_none() || ignores_delay {
            biases.shared_delay = Some(biases.add(Bias::SharedDelay));
        }
        let (mut has_clock, mut blinks) = (vec![false; count], vec![false; count]);
        for edge in edges
            .iter()
            .filter(|edge| edge.link.kind != LinkKind::Ranged)
        {
            let of_sender = if edge.link.kind == LinkKind::Blink {
                &mut blinks
            } else {
                &mut has_clock
            };
            of_sender[edge.ends[0]] = true;
            has_clock[edge.ends[1]] = true;
        }
        let [rates, offsets] = tied_groups(count, edges);
        let clocks = (0..count).rev().filter(|&vertex| has_clock[vertex]);
        let main = clocks
            .max_by_key(|&vertex| (rates.size(vertex), offsets.size(vertex)))
            .unwrap_or(0);
        let (mut rate_of, mut offset_of) = (vec![None; count], vec![None; count]);
        for (number, vertex) in vertices.iter().enumerate() {
            let mut of_group = |groups: &Groups, numbers: &mut [Option<usize>], bias: Bias| {
                let root = groups.root(number);
                if has_clock[number] && root != groups.root(main) && numbers[root].is_none() {
                    numbers[root] = Some(biases.add(bias));
                }
                numbers[root]
            };
            let rate = of_group(&rates, &mut rate_of, Bias::Rate);
            let offset = of_group(&offsets, &mut offset_of, Bias::Offset);
            let own = NodeBiases {
                rate,
                offset,
                blink: blinks[number].then(|| biases.add(Bias::Offset)),
                has_clock: has_clock[number],
                is_tied: has_clock[number] && offset.is_none(),
                ..biases.delays(site, vertex.node)
            };
            biases.of_vertex.push(own);
        }
        biases
    }

    pub fn add(&mut self, bias: Bias) -> usize {
        self.all.push(bias);
        self.all.len() - 1
    }

    /// Ideal radios have none.
    pub fn add_lasting(&mut self, sigma_m: f64) -> Option<usize> {
        (sigma_m > 0.0).then(|| self.add(Bias::Lasting(sigma_m)))
    }

    pub fn of_mover(&mut self, site: &Site, node: usize) -> NodeBiases {
        let own = self
            .of_movers
            .get(&node)
            .copied()
            .unwrap_or_else(|| self.delays(site, node));
        self.of_movers.insert(node, own);
        own
    }

    fn delays(&mut self, site: &Site, node: usize) -> NodeBiases {
        let mut own = NodeBiases::default();
        if site.node(node).description.antenna_delay_ns.is_none() {
            own.shared_delay = self.shared_delay;
            own.board_delay = self.add_lasting(BOARD_DELAY_SHARE * site.network.link_bias_m);
        }
        own
    }
}

/// Rates are tied by a link heard twice the same way, and by two hearings of a blinking node.
/// Offsets are tied by a two-way link between tied rates.
fn tied_groups(count: usize, edges: &[Edge]) -> [Groups; 2] {
    let (mut rates, mut offsets) = (Groups::new(count), Groups::new(count));
    let mut first_listener = vec![None; count];
    for edge in edges
        .iter()
        .filter(|edge| edge.link.ways.iter().any(|way| way.count >= 2.0))
    {
        let [a, b] = edge.ends;
        match edge.link.kind {
            LinkKind::Stamped => rates.join(a, b),
            LinkKind::Blink => rates.join(*first_listener[a].get_or_insert(b), b),
            LinkKind::Ranged => false,
        };
    }
    for &Edge {
        link, ends: [a, b], ..
    } in edges
    {
        if link.kind == LinkKind::Stamped && link.is_two_way() && rates.root(a) == rates.root(b) {
            offsets.join(a, b);
        }
    }
    [rates, offsets]
}
