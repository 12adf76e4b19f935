//! A graph at a random point of the finite field, with some nodes held still.
//!
//! Holding a body that is known to be rigid leaves only the rest to compute. Anchors are held the
//! same way.

use fastrand::Rng;

use super::{
    connectivity::band_order,
    field::{Field, Residue},
    gram::{Gram, Rows},
    graph::{Dimensions, Graph, Link, numbering},
};
use crate::Error;

pub(super) const SEED: u64 = 0x2106_0219;

/// In 2D, z is zero.
pub(super) type Point = [Residue; 3];

pub(super) fn random_points(nodes: usize, dimensions: Dimensions, rng: &mut Rng) -> Vec<Point> {
    let mut coordinate = |axis| {
        if axis < dimensions.count() {
            Residue::random(rng)
        } else {
            Residue::default()
        }
    };
    (0..nodes)
        .map(|_| std::array::from_fn(&mut coordinate))
        .collect()
}

pub(super) fn difference(points: &[Point], [a, b]: Link) -> Point {
    std::array::from_fn(|axis| points[a][axis] - points[b][axis])
}

pub(super) struct Generic {
    pub points: Vec<Point>,
    /// The links with an end that is not held. They are the matrix's rows.
    pub links: Vec<Link>,
    pub matrix: Gram<Residue>,
    order: Vec<usize>,
    columns: Vec<[Option<usize>; 3]>,
    rng: Rng,
}

/// The kernel of a stress matrix. Every other layout with the same ranges differs from this one
/// only within it (Connelly; Gortler, Healy and Thurston).
pub(super) struct Slack {
    pub nullity: usize,
    /// Whether each node's coordinate could differ.
    pub differs: Vec<bool>,
    pub work: usize,
}

impl Generic {
    /// `levelled` nodes have only their z held.
    pub fn new(
        graph: &Graph,
        dimensions: Dimensions,
        held: &[usize],
        levelled: &[usize],
    ) -> Result<Self, Error> {
        let mut rng = Rng::with_seed(SEED);
        let free = graph.mask_except(held);
        let (order, is_levelled) = (band_order(graph, &free), graph.mask(levelled));
        let (mut columns, mut count) = (vec![[None; 3]; graph.nodes()], 0);
        for &node in &order {
            let axes = if is_levelled[node] {
                2
            } else {
                dimensions.count()
            };
            for column in &mut columns[node][..axes] {
                *column = Some(count);
                count += 1;
            }
        }
        let points = random_points(graph.nodes(), dimensions, &mut rng);
        let links: Vec<Link> = graph.links().filter(|&[a, b]| free[a] || free[b]).collect();
        let mut rows = Rows::default();
        for &[a, b] in &links {
            let end = |link: Link| columns[link[0]].into_iter().zip(difference(&points, link));
            rows.push(end([a, b]).chain(end([b, a])));
        }
        let matrix = Gram::new(rows, count, &mut rng)?;
        Ok(Self {
            points,
            links,
            matrix,
            order,
            columns,
            rng,
        })
    }

    /// Random velocities that keep every link's length.
    pub fn motion(&mut self) -> Vec<Point> {
        let vector = self.matrix.kernel_vector(&mut self.rng);
        self.columns
            .iter()
            .map(|own| own.map(|column| column.map(|column| vector[column]).unwrap_or_default()))
            .collect()
    }

    /// Random tensions in `links` that balance at every free coordinate. Critical links have none.
    pub fn stress(&mut self) -> Vec<Residue> {
        self.matrix.cokernel_vector(&mut self.rng)
    }

    pub fn slack(&mut self, stress: &[Residue], axis: usize) -> Result<Slack, Error> {
        let free: Vec<usize> = self
            .order
            .iter()
            .copied()
            .filter(|&node| self.columns[node][axis].is_some())
            .collect();
        let numbers = numbering(&free, self.columns.len());
        let mut entries: Vec<Vec<_>> = (0..free.len())
            .map(|number| vec![(Some(number), Residue::default())])
            .collect();
        for (&[a, b], &tension) in self
            .links
            .iter()
            .zip(stress)
            .filter(|link| !link.1.is_zero())
        {
            for (own, other) in [(a, b), (b, a)] {
                if let Some(row) = numbers[own].map(|number| &mut entries[number]) {
                    row[0].1 = row[0].1 - tension;
                    row.push((numbers[other], tension));
                }
            }
        }
        let mut rows = Rows::default();
        entries.into_iter().for_each(|row| rows.push(row));
        let matrix = Gram::new(rows, free.len(), &mut self.rng)?;
        let vector = matrix.kernel_vector(&mut self.rng);
        Ok(Slack {
            nullity: matrix.nullity(),
            differs: numbers
                .iter()
                .map(|number| number.is_some_and(|number| !vector[number].is_zero()))
                .collect(),
            work: matrix.work,
        })
    }
}
