//! Kronecker-factored curvature for a network (Martens and Grosse, 2015).
//!
//! A layer's block of the Gauss-Newton matrix is the mean of (z zᵀ) ⊗ (δ δᵀ) over the rows, for its
//! inputs z and the errors δ that random errors of the scores propagate back to it. Taking the mean of
//! each factor apart leaves two small matrices to invert.

use std::sync::Arc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef, Side};

use super::whitening::{damping, of_features, standardised};
use crate::Result;
use crate::backend::descent::{Factor, Inverse, Square};
use crate::core::tuning;
use crate::curvature::Metric;
use crate::objective::{Coordinates, Network};
use crate::predictor::{LayerShape, Shape};

#[derive(Clone)]
pub(crate) struct Kronecker {
    shape: Shape,
    to_device: Coordinates,
    of_features: Arc<Factor>,
    /// A running mean, laid out as [`Square`] says.
    moments: Vec<f64>,
    /// For each layer, in the device's coordinates. Empty until the first update.
    pub inverses: Vec<Inverse>,
}

impl Kronecker {
    pub fn new(objective: Network<'_>) -> Result<Self> {
        Ok(Self {
            shape: objective.shape.clone(),
            to_device: objective.to_device.clone(),
            of_features: of_features(objective)?.into(),
            moments: vec![0.0; Square::total(&objective.shape)],
            inverses: Vec::new(),
        })
    }

    /// The factors that had these [moments](Self::moments).
    pub fn resume(objective: Network<'_>, moments: &[f64]) -> Result<Self> {
        let mut factors = Self::new(objective)?;
        if !moments.is_empty() {
            factors.update(objective, moments, 1, 1.0);
        }
        Ok(factors)
    }

    /// All that the factors depend on; nothing before the first update.
    pub fn moments(&self) -> Vec<f64> {
        if self.inverses.is_empty() { Vec::new() } else { self.moments.clone() }
    }

    /// Takes in the moments of so many `rows`, with this `weight` against what it holds.
    pub fn update(&mut self, objective: Network<'_>, sums: &[f64], rows: usize, weight: f64) {
        for (mean, sum) in self.moments.iter_mut().zip(sums) {
            *mean = (1.0 - weight) * *mean + weight / rows as f64 * sum;
        }
        let (moments, normaliser) = (&self.moments, objective.normaliser());
        let (prior, size) = (objective.prior(), objective.scales.hidden_curvature());
        let mut jobs = Vec::new();
        for (layer, [inputs, errors]) in self.shape.layers.iter().zip(Square::all(&self.shape)) {
            let is_last = layer.range().end == self.shape.dimension();
            let penalty = objective.penalty.curvature() + prior[usize::from(is_last)];
            let mut errors = Moments::new(moments, errors, normaliser);
            let floor =
                tuning::LEAST_ERRORS * if is_last { objective.scales.curvature } else { size };
            errors.damping = damping(objective, tuning::ERROR_DAMPING) * errors.mean() + floor;
            // The penalty's curvature is split between the factors, in proportion to their sizes.
            if layer.start == 0 {
                errors.damping += (penalty * (errors.mean() + penalty).min(size)).sqrt();
            } else {
                let mut inputs = Moments::new(moments, inputs, 1.0);
                let balance = (inputs.mean() / (errors.mean() + floor + penalty)).sqrt();
                inputs.damping = damping(objective, tuning::HIDDEN_DAMPING) * inputs.mean()
                    + penalty.sqrt() * balance;
                errors.damping += penalty.sqrt() / balance;
                jobs.push((inputs, true));
            }
            jobs.push((errors, false));
        }
        let invert = |(moments, are_inputs): (Moments<'_>, bool)| moments.inverse(are_inputs);
        let mut factors = objective.site.workers.map(jobs, invert).into_iter();
        let inverse = |layer: &LayerShape| {
            let of_inputs =
                if layer.start == 0 { self.of_features.clone() } else { factors.next()?.into() };
            let share = match layer.range() {
                range if range.start == 0 => tuning::OUTER_LAYERS.0,
                range if range.end == self.shape.dimension() => tuning::OUTER_LAYERS.1,
                _ => 1.0,
            };
            let share = (share / (self.shape.layers.len() as f64).sqrt()) as f32;
            Some(Inverse { of_inputs, of_errors: factors.next()?, share })
        };
        self.inverses = self.shape.layers.iter().filter_map(inverse).collect();
    }
}

impl Metric for Kronecker {
    fn solve(&self, vector: &mut [f64]) {
        self.to_device.unpull(vector);
        for (layer, inverse) in self.shape.layers.iter().zip(&self.inverses) {
            inverse.apply(layer, vector);
        }
        self.to_device.unpush(vector);
    }
}

/// One factor, before it is inverted.
struct Moments<'a> {
    /// The lower triangle, to be multiplied by `scale`.
    matrix: MatRef<'a, f64>,
    scale: f64,
    /// The elements of the vector that are not in the matrix.
    skipped: usize,
    /// What is added to the diagonal.
    damping: f64,
}

impl<'a> Moments<'a> {
    fn new(all: &'a [f64], square: Square, scale: f64) -> Self {
        let matrix = MatRef::from_row_major_slice(&all[square.range()], square.order, square.order);
        Self { matrix, scale, skipped: square.skipped, damping: 0.0 }
    }

    /// The mean eigenvalue.
    fn mean(&self) -> f64 {
        self.scale * self.matrix.diagonal().column_vector().sum() / self.matrix.nrows() as f64
    }

    fn inverse(&self, are_inputs: bool) -> Factor {
        let (order, size) = (self.matrix.nrows(), self.mean() + self.damping);
        let damped = |i: usize, j: usize| {
            ((self.scale * self.matrix[(i, j)] + if i == j { self.damping } else { 0.0 }) / size)
                as f32
        };
        if self.skipped == 0
            && let Ok(cholesky) = Mat::from_fn(order, order, damped).llt(Side::Lower)
        {
            return Factor::Whole(cholesky.inverse() * faer::Scale((1.0 / size) as f32));
        }
        // The units are taken to be alike, and independent but for their common mean.
        let len = order + self.skipped;
        if !are_inputs {
            return Factor::diagonal(vec![(1.0 / size) as f32; len]);
        }
        let mean = self.matrix.row(order - 1).subcols(0, order - 1).sum() / (order - 1) as f64;
        let spread = (size - mean * mean).max(self.damping).sqrt();
        let standardiser = Coordinates::identity(len - 1, 1, true, false)
            .with(len - 1, |_| (1.0 / spread, -mean / spread));
        standardised(&standardiser, 1.0, Mat::zeros(len - 1, 0).as_ref(), &[])
    }
}
