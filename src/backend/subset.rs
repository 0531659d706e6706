//! Some of the rows of a store, such as the training rows of a fold.

use super::Kernels;
use crate::backend::Budget;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// The sum whose term i is term `rows[i]` of `whole`.
pub(crate) struct Subset<'a> {
    pub whole: Box<dyn Kernels + 'a>,
    pub rows: Sample,
}

impl FiniteSum for Subset<'_> {
    fn terms(&self) -> usize {
        self.rows.len()
    }

    fn dimension(&self) -> usize {
        self.whole.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.whole.value(x, &self.rows.select(sample))
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.whole.gradient(x, &self.rows.select(sample), gradient)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        self.whole.curvature(x, &self.rows.select(sample), kind)
    }
}

impl Kernels for Subset<'_> {
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>> {
        self.whole.hessian(x, &self.rows.select(sample), kind, budget)
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        self.whole.diagonal(x, &self.rows.select(sample))
    }

    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        self.whole.hidden_layer(x, &self.rows.select(sample))
    }

    fn epsilon(&self) -> f64 {
        self.whole.epsilon()
    }

    fn refine(&self) -> bool {
        self.whole.refine()
    }

    fn round_trips(&self) -> u64 {
        self.whole.round_trips()
    }
}
