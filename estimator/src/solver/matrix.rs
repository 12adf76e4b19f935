//! Symmetric positive matrices of fixed pattern: dense when small, sparse when large.

use faer::{
    Accum, Conj, Mat, MatMut, Par, Side,
    dyn_stack::{MemBuffer, MemStack},
    linalg::{matmul::matmul, triangular_inverse::invert_lower_triangular},
    sparse::{
        SparseColMatRef, SymbolicSparseColMatRef,
        linalg::{
            SupernodalThreshold,
            cholesky::{
                CholeskySymbolicParams, LltRef, SymbolicCholesky, SymbolicCholeskyRaw,
                SymmetricOrdering, factorize_symbolic_cholesky, supernodal::SupernodalLltRef,
            },
        },
    },
};
use nalgebra::{Cholesky, DMatrix, DVectorViewMut, Dyn};

const LARGEST_DENSE: usize = 72;

/// Where the entries of the lower triangle are kept.
pub(crate) struct Pattern {
    pub size: usize,
    sparse: Option<Sparse>,
}

struct Sparse {
    column_starts: Vec<usize>,
    rows: Vec<usize>,
    symbolic: SymbolicCholesky<usize>,
}

impl Pattern {
    /// `entries` must hold the diagonal. It may repeat.
    pub fn new(size: usize, entries: impl Iterator<Item = (usize, usize)>) -> Self {
        Self {
            size,
            sparse: (size > LARGEST_DENSE)
                .then(|| Sparse::new(size, entries))
                .flatten(),
        }
    }

    pub fn len(&self) -> usize {
        self.sparse
            .as_ref()
            .map_or(self.size * self.size, |sparse| sparse.rows.len())
    }

    pub fn place(&self, a: usize, b: usize) -> usize {
        let (row, column) = (a.max(b), a.min(b));
        let Some(sparse) = &self.sparse else {
            return column * self.size + row;
        };
        let rows = sparse.column_starts[column]..sparse.column_starts[column + 1];
        rows.start + sparse.rows[rows].partition_point(|&other| other < row)
    }

    /// Roughly the nanoseconds that a factorisation takes.
    pub fn work(&self) -> usize {
        match &self.sparse {
            Some(sparse) => 30 * sparse.symbolic.len_val(),
            None => self.size.pow(3) / 8 + 4 * self.size.pow(2),
        }
    }

    /// `None` if the matrix is not positive definite.
    pub fn factor(&self, values: Vec<f64>) -> Option<Factorised<'_>> {
        let Some(sparse) = &self.sparse else {
            return DMatrix::from_vec(self.size, self.size, values)
                .cholesky()
                .map(Factorised::Dense);
        };
        let (symbolic, size) = (&sparse.symbolic, self.size);
        let pattern = SymbolicSparseColMatRef::new_checked(
            size,
            size,
            &sparse.column_starts,
            None,
            &sparse.rows,
        );
        let mut factor = vec![0.0; symbolic.len_val()];
        let mut memory = MemBuffer::new(
            symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()),
        );
        let (matrix, stack) = (
            SparseColMatRef::new(pattern, &values),
            MemStack::new(&mut memory),
        );
        symbolic
            .factorize_numeric_llt(
                &mut factor,
                matrix,
                Side::Lower,
                Default::default(),
                Par::Seq,
                stack,
                Default::default(),
            )
            .ok()?;
        Some(Factorised::Sparse(symbolic, factor))
    }
}

impl Sparse {
    fn new(size: usize, entries: impl Iterator<Item = (usize, usize)>) -> Option<Self> {
        let mut columns = vec![Vec::new(); size];
        entries.for_each(|(a, b)| columns[a.min(b)].push(a.max(b)));
        let (mut column_starts, mut rows, mut seen_in) =
            (vec![0], Vec::new(), vec![usize::MAX; size]);
        for (number, mut column) in columns.into_iter().enumerate() {
            column.retain(|&row| std::mem::replace(&mut seen_in[row], number) != number);
            column.sort_unstable();
            rows.extend(column);
            column_starts.push(rows.len());
        }
        let pattern = SymbolicSparseColMatRef::new_checked(size, size, &column_starts, None, &rows);
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            ..Default::default()
        };
        let symbolic =
            factorize_symbolic_cholesky(pattern, Side::Lower, SymmetricOrdering::Amd, params)
                .ok()?;
        supernodes(&symbolic, &vec![0.0; symbolic.len_val()])?;
        Some(Self {
            column_starts,
            rows,
            symbolic,
        })
    }
}

fn supernodes<'a>(
    symbolic: &'a SymbolicCholesky<usize>,
    values: &'a [f64],
) -> Option<SupernodalLltRef<'a, usize, f64>> {
    match symbolic.raw() {
        SymbolicCholeskyRaw::Supernodal(supernodal) => {
            Some(SupernodalLltRef::new(supernodal, values))
        }
        SymbolicCholeskyRaw::Simplicial(_) => None,
    }
}

pub(crate) enum Factorised<'a> {
    Dense(Cholesky<f64, Dyn>),
    Sparse(&'a SymbolicCholesky<usize>, Vec<f64>),
}

impl Factorised<'_> {
    pub fn solve(&self, x: &mut [f64]) {
        let size = x.len();
        match self {
            Factorised::Dense(factor) => factor.solve_mut(&mut DVectorViewMut::from_slice(x, size)),
            Factorised::Sparse(symbolic, values) => {
                let mut memory =
                    MemBuffer::new(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
                let x = MatMut::from_column_major_slice_mut(x, size, 1);
                LltRef::new(symbolic, values).solve_in_place_with_conj(
                    Conj::No,
                    x,
                    Par::Seq,
                    MemStack::new(&mut memory),
                );
            }
        }
    }

    pub fn ln_determinant(&self) -> f64 {
        match self {
            Factorised::Dense(factor) => factor.ln_determinant(),
            Factorised::Sparse(symbolic, values) => {
                supernodes(symbolic, values).map_or(0.0, |factor| {
                    let blocks =
                        (0..factor.symbolic().n_supernodes()).map(|s| factor.supernode(s).val());
                    blocks
                        .flat_map(|block| (0..block.ncols()).map(move |k| 2.0 * block[(k, k)].ln()))
                        .sum()
                })
            }
        }
    }

    /// The inverse's entries, for those of the pattern.
    pub fn inverse(&self) -> Box<dyn Fn(usize, usize) -> f64 + '_> {
        match self {
            Factorised::Dense(factor) => {
                let inverse = factor.inverse();
                Box::new(move |a, b| inverse[(a, b)])
            }
            Factorised::Sparse(symbolic, values) => {
                let inverse = supernodes(symbolic, values).map(SelectedInverse::new);
                let moved = move |index: usize| {
                    symbolic.perm().map_or(index, |perm| perm.arrays().1[index])
                };
                Box::new(move |a, b| {
                    inverse
                        .as_ref()
                        .map_or(0.0, |inverse| inverse.get(moved(a), moved(b)))
                })
            }
        }
    }
}

/// The inverse on the pattern of the factor, by Takahashi's recursion. For a supernode with blocks
/// L₁ over L₂ and Y = L₂·L₁⁻¹: Z₂₁ = −Z₂₂·Y and Z₁₁ = L₁⁻ᵀ·L₁⁻¹ − Yᵀ·Z₂₁.
struct SelectedInverse<'a> {
    factor: SupernodalLltRef<'a, usize, f64>,
    supernode_of: Vec<usize>,
    blocks: Vec<Mat<f64>>,
}

impl<'a> SelectedInverse<'a> {
    fn new(factor: SupernodalLltRef<'a, usize, f64>) -> Self {
        let count = factor.symbolic().n_supernodes();
        let supernode_of = (0..count)
            .flat_map(|s| std::iter::repeat_n(s, factor.supernode(s).val().ncols()))
            .collect();
        let mut this = Self {
            factor,
            supernode_of,
            blocks: vec![Mat::new(); count],
        };
        for s in (0..count).rev() {
            let supernode = factor.supernode(s);
            let (width, below) = (supernode.val().ncols(), supernode.pattern().len());
            let (top, bottom) = supernode.val().split_at_row(width);
            let (mut top_inverse, mut y) = (Mat::zeros(width, width), Mat::zeros(below, width));
            invert_lower_triangular(top_inverse.as_mut(), top, Par::Seq);
            matmul(
                y.as_mut(),
                Accum::Replace,
                bottom,
                top_inverse.as_ref(),
                1.0,
                Par::Seq,
            );
            let mut block = Mat::zeros(width + below, width);
            let (mut z11, mut z21) = block.as_mut().split_at_row_mut(width);
            matmul(
                z21.as_mut(),
                Accum::Replace,
                this.gather(supernode.pattern()).as_ref(),
                y.as_ref(),
                -1.0,
                Par::Seq,
            );
            matmul(
                z11.as_mut(),
                Accum::Replace,
                top_inverse.transpose(),
                top_inverse.as_ref(),
                1.0,
                Par::Seq,
            );
            matmul(z11, Accum::Add, y.transpose(), z21.as_ref(), -1.0, Par::Seq);
            this.blocks[s] = block;
        }
        this
    }

    /// The row of supernode `s`'s block that holds matrix row `row`.
    fn row_in(&self, s: usize, row: usize) -> usize {
        let supernode = self.factor.supernode(s);
        let (own, width) = (row - supernode.start(), supernode.val().ncols());
        if own < width {
            own
        } else {
            width + supernode.pattern().partition_point(|&other| other < row)
        }
    }

    fn get(&self, a: usize, b: usize) -> f64 {
        let (row, column) = (a.max(b), a.min(b));
        let s = self.supernode_of[column];
        self.blocks[s][(
            self.row_in(s, row),
            column - self.factor.supernode(s).start(),
        )]
    }

    fn gather(&self, indices: &[usize]) -> Mat<f64> {
        let mut gathered = Mat::zeros(indices.len(), indices.len());
        let (mut current, mut rows) = (usize::MAX, vec![0; indices.len()]);
        for (j, &column) in indices.iter().enumerate() {
            let s = self.supernode_of[column];
            if std::mem::replace(&mut current, s) != s {
                (j..indices.len()).for_each(|i| rows[i] = self.row_in(s, indices[i]));
            }
            let source = self.blocks[s].col_as_slice(column - self.factor.supernode(s).start());
            for i in j..indices.len() {
                (gathered[(i, j)], gathered[(j, i)]) = (source[rows[i]], source[rows[i]]);
            }
        }
        gathered
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sparse_factor_agrees_with_a_dense_inverse() {
        let (size, mut random) = (200, fastrand::Rng::with_seed(1));
        let mut dense = DMatrix::<f64>::identity(size, size);
        let mut entries: Vec<_> = (0..size).map(|k| (k, k)).collect();
        for a in 0..size {
            for b in [(a + 1) % size, (a + random.usize(2..20)) % size] {
                let weight = random.f64();
                for (i, j, sign) in [(a, a, 1.0), (b, b, 1.0), (a, b, -1.0), (b, a, -1.0)] {
                    dense[(i, j)] += sign * weight;
                }
                entries.push((a, b));
            }
        }
        let pattern = Pattern::new(size, entries.iter().copied());
        assert!(pattern.sparse.is_some());
        let mut values = vec![0.0; pattern.len()];
        entries
            .iter()
            .for_each(|&(a, b)| values[pattern.place(a, b)] = dense[(a, b)]);
        let factor = pattern.factor(values).unwrap();
        let (inverse, expected) = (factor.inverse(), dense.clone().try_inverse().unwrap());
        for &(a, b) in &entries {
            assert!((inverse(a, b) - expected[(a, b)]).abs() < 1e-12);
        }
        assert!((factor.ln_determinant() - dense.determinant().ln()).abs() < 1e-9);
    }
}
