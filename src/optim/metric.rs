//! Positive definite matrices M that precondition CG and shape the trust region, ‖d‖² = dᵀMd.

use std::collections::VecDeque;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::factor::{cholesky_in_place, cholesky_in_place_scratch};
use faer::{MatMut, Par};

use crate::core::vector::{add_scaled, dot};

pub(crate) trait Metric {
    /// Replaces `vector` by M⁻¹ `vector`.
    fn solve(&self, vector: &mut [f64]);

    /// M⁻¹ `vector`.
    fn solved(&self, vector: &[f64]) -> Vec<f64> {
        let mut solved = vector.to_vec();
        self.solve(&mut solved);
        solved
    }
}

pub(crate) struct Identity;

impl Metric for Identity {
    fn solve(&self, _: &mut [f64]) {}
}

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

/// A metric with limited-memory BFGS updates. Each pair of gradients on one sample shows the true
/// curvature along the step between them, which corrects a sampled or stale Hessian for free.
pub(crate) struct Secants<M> {
    base: M,
    /// Corrects the size of `base`, which shrinks as the rows are classified more surely.
    stretch: f64,
    pairs: VecDeque<Pair>,
}

struct Pair {
    step: Vec<f64>,
    change: Vec<f64>,
    curvature: f64,
}

impl<M: Metric> Secants<M> {
    const MEMORY: usize = 20;

    pub fn new(base: M) -> Self {
        Self { base, stretch: 1.0, pairs: VecDeque::new() }
    }

    /// Records that `step` changed the gradient by `change`.
    pub fn update(&mut self, step: Vec<f64>, change: Vec<f64>) {
        let curvature = dot(&step, &change);
        if curvature > 0.0 && curvature.is_normal() {
            let stretch = curvature / dot(&change, &self.base.solved(&change));
            self.stretch = stretch.clamp(1.0, 10.0);
            self.pairs.truncate(Self::MEMORY - 1);
            self.pairs.push_front(Pair { step, change, curvature });
        }
    }
}

impl<M: Metric> Metric for Secants<M> {
    /// The two-loop recursion (Nocedal and Wright, Algorithm 7.4).
    fn solve(&self, vector: &mut [f64]) {
        let mut weights = Vec::with_capacity(self.pairs.len());
        for pair in &self.pairs {
            let weight = dot(&pair.step, vector) / pair.curvature;
            add_scaled(vector, -weight, &pair.change);
            weights.push(weight);
        }
        self.base.solve(vector);
        vector.iter_mut().for_each(|element| *element *= self.stretch);
        for (pair, weight) in self.pairs.iter().zip(weights).rev() {
            add_scaled(vector, weight - dot(&pair.change, vector) / pair.curvature, &pair.step);
        }
    }
}
