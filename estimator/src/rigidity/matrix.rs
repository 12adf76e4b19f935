//! A rigidity matrix at given numbers.

use nalgebra::{DMatrix, DVector};

/// A value below this share of the largest is taken for rounding error.
const TOLERANCE: f64 = 1e-11;

/// A dense real matrix. It suits small graphs at well-scaled configurations; for generic ranks of
/// any graph, use [`Graph`](super::Graph).
#[derive(Clone, Debug, PartialEq)]
pub struct Matrix(DMatrix<f64>);

impl Matrix {
    pub(super) fn from_rows(columns: usize, rows: impl Iterator<Item = Vec<(usize, f64)>>) -> Self {
        let rows: Vec<_> = rows.collect();
        let mut matrix = DMatrix::zeros(rows.len(), columns);
        for (number, row) in rows.into_iter().enumerate() {
            row.into_iter()
                .for_each(|(column, value)| matrix[(number, column)] = value);
        }
        Self(matrix)
    }

    /// Its entries, row by row.
    pub fn rows(&self) -> Vec<Vec<f64>> {
        self.0
            .row_iter()
            .map(|row| row.iter().copied().collect())
            .collect()
    }

    /// Its product with `vector`, or `None` if the sizes differ.
    pub fn times(&self, vector: &[f64]) -> Option<Vec<f64>> {
        (vector.len() == self.0.ncols())
            .then(|| (&self.0 * DVector::from_column_slice(vector)).data.into())
    }

    /// Its rows and then those of `other`, as for a second round; `None` if the widths differ.
    pub fn stacked(&self, other: &Self) -> Option<Self> {
        let above = self.0.nrows();
        let entry = |row, column| {
            if row < above {
                self.0[(row, column)]
            } else {
                other.0[(row - above, column)]
            }
        };
        (self.0.ncols() == other.0.ncols()).then(|| {
            Self(DMatrix::from_fn(
                above + other.0.nrows(),
                self.0.ncols(),
                entry,
            ))
        })
    }

    /// Largest first.
    pub fn singular_values(&self) -> Vec<f64> {
        if self.0.is_empty() {
            Vec::new()
        } else {
            self.0.singular_values().data.into()
        }
    }

    /// How many singular values exceed 10⁻¹¹ of the largest.
    pub fn rank(&self) -> usize {
        let values = self.singular_values();
        values
            .iter()
            .filter(|&&value| value > TOLERANCE * values[0])
            .count()
    }

    pub(super) fn annuls(&self, vector: &[f64]) -> bool {
        let limit = TOLERANCE * self.0.amax() * DVector::from_column_slice(vector).amax();
        self.times(vector)
            .is_some_and(|product| product.iter().all(|value| value.abs() <= limit))
    }
}
