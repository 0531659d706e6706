//! A factored matrix.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::linalg::cholesky::llt_pivoting::factor as pivoting;
use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::traits::RealField;
use faer::{Mat, MatMut, MatRef, Par};

use super::metric::Metric;
use crate::core::scramble;
use crate::core::vector::{add_scaled, dot, vectorized};

/// From this order on, the time of a pivoted factor matters.
const LARGE: usize = 64;

/// M = L Lᵀ, with L stored column by column.
pub(crate) struct Cholesky<T = f64> {
    order: usize,
    factor: Vec<T>,
}

impl<T: RealField + Copy + Into<f64>> Cholesky<T> {
    /// `None` unless `matrix` is positive definite. It is held row by row, and only its lower
    /// triangle is read.
    pub fn new(mut matrix: Vec<T>) -> Option<Self> {
        // The factorisation is fastest on columns, so the triangle is mirrored first, by tiles.
        let order = matrix.len().isqrt();
        for first in (0..order).step_by(16) {
            for j in 0..order.min(first + 16) {
                for i in first.max(j + 1)..order.min(first + 16) {
                    matrix[j * order + i] = matrix[i * order + j];
                }
            }
        }
        Self::of_columns(matrix)
    }

    /// The same for a lower triangle that is held column by column, as that of a whole matrix is.
    fn of_columns(mut matrix: Vec<T>) -> Option<Self> {
        let order = matrix.len().isqrt();
        let scratch = cholesky_in_place_scratch::<T>(order, Par::Seq, Default::default());
        cholesky_in_place(
            MatMut::from_column_major_slice_mut(&mut matrix, order, order),
            Default::default(),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
            Default::default(),
        )
        .ok()?;
        Some(Self { order, factor: matrix })
    }
}

impl Cholesky {
    /// Factors a whole matrix that is semidefinite but for rounding, raising its diagonal as needed. It is
    /// made anew for each try. `None` if it is not finite.
    pub fn of_semidefinite(matrix: impl Fn() -> Vec<f64>) -> Option<Self> {
        [0.0, 1e-12, 1e-9, 1e-6, 1e-3, 1.0].into_iter().find_map(|raise| {
            let mut raised = matrix();
            let order = raised.len().isqrt();
            raised.iter_mut().step_by(order + 1).for_each(|d| *d += raise * *d);
            Self::of_columns(raised)
        })
    }

    /// An estimate of the trace of M⁻¹, with each parameter measured against its element of `sizes`, from a
    /// few random vectors (Hutchinson, 1989). It is about the inverse of the least eigenvalue, or more.
    pub fn trace_of_inverse(&self, sizes: &[f64]) -> f64 {
        const PROBES: usize = 4;
        let draw =
            |i: usize, k: usize| scramble(k as u64, i as u64) as i64 as f64 / i64::MAX as f64;
        let mut probes =
            Mat::from_fn(self.order, PROBES, |i, k| draw(i, k) * (3.0 * sizes[i]).sqrt());
        solve_lower_triangular_in_place(self.lower(), probes.as_mut(), Par::Seq);
        probes.squared_norm_l2() / PROBES as f64
    }

    /// Factors as much of a semidefinite matrix as is sound. Each parameter is measured against its element of
    /// `sizes`, and those with under a `share` of that left are passed over. Returns the positions of the
    /// others too, in the order of the factor. The largest pivot comes first, unless the matrix is large and
    /// its own order is sound.
    pub fn pivoted(matrix: MatRef<'_, f64>, sizes: &[f64], share: f64) -> (Self, Vec<usize>) {
        let order = sizes.len();
        if let Some(factor) =
            (order >= LARGE).then(|| Self::in_order(matrix, sizes, share)).flatten()
        {
            return (factor, (0..order).collect());
        }
        let roots = Vec::from_iter(sizes.iter().map(|size| size.sqrt().max(1e-150)));
        let (inverses, mut lower) =
            (Vec::from_iter(roots.iter().map(|root| 1.0 / root)), matrix.to_owned());
        for (j, own) in inverses.iter().enumerate() {
            let column = &mut lower.col_as_slice_mut(j)[j..];
            column
                .iter_mut()
                .zip(&inverses[j..])
                .for_each(|(element, other)| *element = *element * own * other);
            column[0] = column[0].max(0.0);
        }
        let (mut turns, mut inverse) = (vec![0usize; order], vec![0; order]);
        let scratch =
            pivoting::cholesky_in_place_scratch::<usize, f64>(order, Par::Seq, Default::default());
        let rank = pivoting::cholesky_in_place(
            lower.as_mut(),
            &mut turns,
            &mut inverse,
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
            Default::default(),
        );
        let rank = rank.map_or(0, |(info, _)| info.rank);
        turns.truncate((0..rank).take_while(|&j| lower[(j, j)].powi(2) > share).count());
        let mut factor = Vec::with_capacity(turns.len().pow(2));
        for j in 0..turns.len() {
            factor.extend(turns.iter().zip(lower.col(j).iter()).map(|(&at, l)| roots[at] * l));
        }
        (Self { order: turns.len(), factor }, turns)
    }

    /// The plain factor, if no order would leave a pivot under that share. It takes a fraction of the time.
    fn in_order(matrix: MatRef<'_, f64>, sizes: &[f64], share: f64) -> Option<Self> {
        let (order, mut whole) = (sizes.len(), vec![0.0; sizes.len().pow(2)]);
        MatMut::from_column_major_slice_mut(&mut whole, order, order)
            .copy_from_triangular_lower(matrix);
        let this = Self::of_columns(whole)?;
        let has_pivots = (0..order).all(|j| this.lower()[(j, j)].powi(2) > share * sizes[j]);
        (has_pivots && share * this.trace_of_inverse(sizes) < 0.1).then_some(this)
    }

    /// Takes a parameter out of the matrix, at the cost of a solve. Its row and column become those of
    /// the identity, and the later columns take up what it held, by Givens's rotations.
    pub fn drop_parameter(&mut self, at: usize) {
        let order = self.order;
        let mut rest = self.factor[at * order..][..order].to_vec();
        (0..at).for_each(|j| self.factor[j * order + at] = 0.0);
        (at..order).for_each(|i| self.factor[at * order + i] = f64::from(i == at));
        for (j, column) in self.factor.chunks_mut(order).enumerate().skip(at + 1) {
            let length = column[j].hypot(rest[j]);
            let (cosine, sine) = (column[j] / length, rest[j] / length);
            for (own, other) in column[j..].iter_mut().zip(&mut rest[j..]) {
                (*own, *other) = (cosine * *own + sine * *other, cosine * *other - sine * *own);
            }
        }
    }

    /// L. What lies above its diagonal is not part of it.
    pub fn lower(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.factor, self.order, self.order)
    }
}

impl<T: Copy + Into<f64>> Metric for Cholesky<T> {
    fn solve(&self, vector: &mut [f64]) {
        // The diagonal element of a column, and the elements under it.
        let column = |j: usize| {
            (
                self.factor[j * self.order + j].into(),
                &self.factor[j * self.order..][j + 1..self.order],
            )
        };
        vectorized(
            #[inline(always)]
            || {
                for j in 0..self.order {
                    let (pivot, below) = column(j);
                    vector[j] /= pivot;
                    let solved = vector[j];
                    add_scaled(&mut vector[j + 1..], -solved, below);
                }
                for j in (0..self.order).rev() {
                    let (pivot, below) = column(j);
                    vector[j] = (vector[j] - dot(&vector[j + 1..], below)) / pivot;
                }
            },
        );
    }
}
