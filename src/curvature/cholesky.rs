//! A factored matrix.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::{MatMut, Par};

use super::metric::Metric;
use crate::core::vector::{add_scaled, dot};

/// M = L Lᵀ, with L stored column by column.
pub(crate) struct Cholesky {
    order: usize,
    factor: Vec<f64>,
}

impl Cholesky {
    /// `None` unless the symmetric `matrix` is positive definite.
    pub fn new(mut matrix: Vec<f64>) -> Option<Self> {
        let order = matrix.len().isqrt();
        let scratch = cholesky_in_place_scratch::<f64>(order, Par::Seq, Default::default());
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

    /// Factors a matrix that is semidefinite but for rounding, raising its diagonal as needed.
    /// `None` if it is not finite.
    pub fn of_semidefinite(matrix: &[f64]) -> Option<Self> {
        let order = matrix.len().isqrt();
        [0.0, 1e-12, 1e-9, 1e-6, 1e-3, 1.0].into_iter().find_map(|raise| {
            let mut raised = matrix.to_vec();
            raised.iter_mut().step_by(order + 1).for_each(|d| *d += raise * *d);
            Self::new(raised)
        })
    }

    /// The diagonal element of column `j`, and the elements under it.
    fn column(&self, j: usize) -> (f64, &[f64]) {
        let column = &self.factor[j * self.order..][j..self.order];
        (column[0], &column[1..])
    }
}

impl Metric for Cholesky {
    fn solve(&self, vector: &mut [f64]) {
        pulp::Arch::new().dispatch(
            #[inline(always)]
            || {
                for j in 0..self.order {
                    let (pivot, below) = self.column(j);
                    vector[j] /= pivot;
                    let solved = vector[j];
                    add_scaled(&mut vector[j + 1..], -solved, below);
                }
                for j in (0..self.order).rev() {
                    let (pivot, below) = self.column(j);
                    vector[j] = (vector[j] - dot(below, &vector[j + 1..])) / pivot;
                }
            },
        );
    }
}
