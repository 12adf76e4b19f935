//! The joint rank of positions and clocks, for one broadcast round.

use chronoloc_api::Rank;
use fastrand::Rng;

use super::{
    connectivity::band_order,
    field::{Complex, Field, Residue},
    generic::{SEED, difference, random_points},
    gram::{Gram, Rows},
    graph::{Dimensions, Graph, numbering},
    structure::Structure,
};
use crate::Error;

/// K4 is the least graph that is jointly rigid.
const LEAST_BODY: usize = 4;

pub(super) struct Joint {
    pub rank: Rank,
    /// Nodes that one-way links are seen to hold to the structure's body, the body among them.
    pub held: Vec<usize>,
}

impl Joint {
    pub fn of(
        graph: &Graph,
        dimensions: Dimensions,
        structure: &Structure,
        clock_rank: usize,
    ) -> Result<Self, Error> {
        let needed = dimensions.least_directed_links(graph.nodes());
        // The two rows of a two-way link split into a distance row and a clock row. A stress lies
        // on a part whose clocks are rigid, so the coupling of the two blocks adds no rank.
        let two_way = Rank::new(structure.rank + clock_rank, needed);
        if two_way.rigid || graph.one_way.is_empty() {
            return Ok(Self {
                rank: two_way,
                held: Vec::new(),
            });
        }
        let body = if structure.body.len() >= LEAST_BODY {
            &structure.body[..]
        } else {
            &[]
        };
        let (d, mut rng) = (dimensions.count(), Rng::with_seed(SEED));
        let free = graph.mask_except(body);
        let order = band_order(&graph.undirected(), &free);
        let numbers = numbering(&order, graph.nodes());
        let first_column = |node: usize| numbers[node].map(|number| number * (d + 2));

        // With α = 1, β = 0 and c = 1, which loses no generality, i's message arrives at tᵢ + dᵢⱼ.
        let points = random_points(graph.nodes(), dimensions, &mut rng);
        let send_times: Vec<Complex> = (0..graph.nodes())
            .map(|_| Complex::random(&mut rng))
            .collect();
        let mut rows = Rows::default();
        for [i, j] in graph.directed_links().filter(|&[i, j]| free[i] || free[j]) {
            let span = difference(&points, [i, j]);
            let flight = Residue::dot(&span, &span).sqrt();
            let end = |node: usize, stamp: Complex, sign: Complex| {
                let values = span
                    .into_iter()
                    .take(d)
                    .map(Complex::from)
                    .chain([flight * stamp, flight]);
                let first = first_column(node);
                values
                    .enumerate()
                    .map(move |(k, value)| (first.map(|first| first + k), sign * value))
            };
            let one = Complex::from(Residue::ONE);
            rows.push(end(i, send_times[i], one).chain(end(
                j,
                send_times[i] + flight,
                Complex::default() - one,
            )));
        }
        let matrix = Gram::new(rows, order.len() * (d + 2), &mut rng)?;
        let rank = Rank::new(
            dimensions.least_directed_links(body.len()) + matrix.rank(),
            needed,
        );
        let motion = matrix.kernel_vector(&mut rng);
        let is_still = |&node: &usize| {
            first_column(node)
                .is_none_or(|first| motion[first..first + d].iter().all(|speed| speed.is_zero()))
        };
        Ok(Self {
            rank,
            held: (0..graph.nodes())
                .filter(|node| rank.rigid || is_still(node))
                .collect(),
        })
    }
}
