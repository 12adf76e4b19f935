//! The rank and the kernels of a sparse matrix R, by factoring RᵀWR = LDLᵀ with random weights W.
//!
//! By the Cauchy–Binet formula a pivot is then zero just where a column of R depends on earlier
//! ones. So no pivoting is needed, and each row of L is no longer than that of RᵀWR.

use fastrand::Rng;

use super::field::Field;
use crate::Error;

/// About ten seconds, and with it at most 100 MB or so.
const MOST_WORK: usize = 10_000_000_000;
/// Rows eliminated together, so that each earlier row is fetched from memory once for all.
const BLOCK: usize = 16;

#[derive(Default)]
pub(super) struct Rows<F> {
    entries: Vec<(usize, F)>,
    ends: Vec<usize>,
}

impl<F: Field> Rows<F> {
    /// Entries with no column are left out.
    pub fn push(&mut self, row: impl IntoIterator<Item = (Option<usize>, F)>) {
        self.entries.extend(
            row.into_iter()
                .filter_map(|(column, value)| Some((column?, value))),
        );
        self.ends.push(self.entries.len());
    }

    fn iter(&self) -> impl Iterator<Item = &[(usize, F)]> {
        let starts = [0].iter().chain(&self.ends);
        starts
            .zip(&self.ends)
            .map(|(&start, &end)| &self.entries[start..end])
    }
}

pub(super) struct Gram<F> {
    rows: Rows<F>,
    weights: Vec<F>,
    /// Row i of L holds the columns from `first[i]` to i, from `start[i]` on.
    first: Vec<usize>,
    start: Vec<usize>,
    values: Vec<F>,
    /// Of D, with zero for zero.
    inverses: Vec<F>,
    /// Products of words, roughly.
    pub work: usize,
}

impl<F: Field> Gram<F> {
    pub fn new(rows: Rows<F>, columns: usize, rng: &mut Rng) -> Result<Self, Error> {
        let mut first: Vec<usize> = (0..columns).collect();
        for row in rows.iter() {
            let least = row.iter().map(|entry| entry.0).min().unwrap_or(0);
            row.iter()
                .for_each(|&(column, _)| first[column] = first[column].min(least));
        }
        let (mut start, mut work) = (vec![0], rows.iter().map(|row| 4 * row.len().pow(2)).sum());
        for (i, &first) in first.iter().enumerate() {
            start.push(start[i] + i - first + 1);
            work += F::COST * ((i - first).pow(2) / 2 + 20 * (i - first)) + 500;
        }
        if work > MOST_WORK {
            return Err(Error::TooLarge(format!(
                "a matrix of {columns} densely coupled unknowns is over the limit of the exact test; check the network in parts"
            )));
        }
        let weights: Vec<F> = rows.iter().map(|_| F::random(rng)).collect();
        let mut values = vec![F::default(); start[columns]];
        for (row, &weight) in rows.iter().zip(&weights) {
            for &(i, a) in row {
                let (own, weighted) = (&mut values[start[i]..], weight * a);
                for &(j, b) in row.iter().filter(|entry| entry.0 <= i) {
                    own[j - first[i]] = own[j - first[i]] + weighted * b;
                }
            }
        }
        let mut gram = Self {
            rows,
            weights,
            first,
            start,
            values,
            inverses: Vec::new(),
            work,
        };
        (0..columns)
            .step_by(BLOCK)
            .for_each(|i| gram.eliminate(i..columns.min(i + BLOCK)));
        Ok(gram)
    }

    /// An unfinished row holds L·D.
    fn eliminate(&mut self, block: std::ops::Range<usize>) {
        let least = self.first[block.clone()].iter().copied().min().unwrap_or(0);
        for j in least..block.end {
            if j >= block.start {
                self.finish(j);
            }
            let (done, rest) = self.values.split_at_mut(self.start[j + 1]);
            for i in (block.start.max(j + 1)..block.end).filter(|&i| self.first[i] < j) {
                let from = self.first[i].max(self.first[j]);
                let own = &mut rest[self.start[i] - self.start[j + 1] + from - self.first[i]..];
                let earlier = &done[self.start[j] + from - self.first[j]..][..j - from];
                own[j - from] = own[j - from] - F::dot(&own[..j - from], earlier);
            }
        }
    }

    fn finish(&mut self, i: usize) {
        let mut pivot = self.values[self.start[i + 1] - 1];
        for (value, &inverse) in self.values[self.start[i]..]
            .iter_mut()
            .zip(&self.inverses[self.first[i]..])
        {
            let scaled = *value * inverse;
            pivot = pivot - *value * scaled;
            *value = scaled;
        }
        self.inverses.push(pivot.inverse());
    }

    fn below_diagonal(&self, i: usize) -> &[F] {
        &self.values[self.start[i]..self.start[i + 1] - 1]
    }

    fn back_substitute(&self, mut x: Vec<F>) -> Vec<F> {
        for i in (0..x.len()).rev() {
            let known = x[i];
            for (x, &l) in x[self.first[i]..].iter_mut().zip(self.below_diagonal(i)) {
                *x = *x - l * known;
            }
        }
        x
    }

    pub fn rank(&self) -> usize {
        self.inverses
            .iter()
            .filter(|inverse| !inverse.is_zero())
            .count()
    }

    pub fn nullity(&self) -> usize {
        self.inverses.len() - self.rank()
    }

    /// A random x with Rx = 0. It is zero just where all such are.
    pub fn kernel_vector(&self, rng: &mut Rng) -> Vec<F> {
        let free = |inverse: &F| {
            if inverse.is_zero() {
                F::random(rng)
            } else {
                F::default()
            }
        };
        self.back_substitute(self.inverses.iter().map(free).collect())
    }

    /// A random ω with Rᵀω = 0: the weighted residual of a least-squares fit to random values.
    pub fn cokernel_vector(&self, rng: &mut Rng) -> Vec<F> {
        let targets: Vec<F> = self.weights.iter().map(|_| F::random(rng)).collect();
        let weighted = || self.rows.iter().zip(targets.iter().zip(&self.weights));
        let mut x = vec![F::default(); self.inverses.len()];
        for (row, (&target, &weight)) in weighted() {
            row.iter()
                .for_each(|&(column, value)| x[column] = x[column] + value * weight * target);
        }
        for i in 0..x.len() {
            x[i] = x[i] - F::dot(self.below_diagonal(i), &x[self.first[i]..i]);
        }
        let x = self.back_substitute(
            x.iter()
                .zip(&self.inverses)
                .map(|(&x, &inverse)| x * inverse)
                .collect(),
        );
        weighted()
            .map(|(row, (&target, &weight))| {
                weight
                    * row
                        .iter()
                        .fold(target, |rest, &(column, value)| rest - value * x[column])
            })
            .collect()
    }
}
