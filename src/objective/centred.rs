//! The preconditioner of a linear problem that is too wide for an explicit Hessian.
//!
//! A diagonal alone misses that the columns' means tie them to each other and to the intercept,
//! which costs CG several steps in every solve. So each unit's matrix is a diagonal for its centred
//! columns, plus the outer product of their means.

use super::Objective;
use crate::core::vector::dot;
use crate::optim::metric::Metric;
use crate::{CurvatureKind, Result, Sample};

pub(super) struct Centred {
    means: Vec<f64>,
    units: Vec<Unit>,
    intercept: bool,
}

struct Unit {
    /// The inverse curvature of each centred column.
    inverse: Vec<f64>,
    /// The means times `inverse`.
    solved_means: Vec<f64>,
    /// The mean curvature of the rows, which is that of the bias.
    bias: f64,
}

/// Directions without curvature have no gradient either, and are left alone.
fn inverse(curvature: f64) -> f64 {
    if curvature.is_normal() { 1.0 / curvature } else { 0.0 }
}

impl Centred {
    pub fn new(objective: &Objective<'_>, x: &[f64], sample: &Sample) -> Result<Self> {
        let Objective { kernels, shape, summary, normaliser, magnitudes, .. } = objective;
        let diagonal = objective.on_device(x, |x| kernels.diagonal(x, sample))?;
        let means = means(objective, x, sample)?;
        // A column that the sample missed has at least one row, of curvature up to ¼.
        let missed = if sample.len() < summary.rows { 0.25 / summary.rows as f64 } else { 0.0 };
        let unit = |diagonal: &[f64]| {
            let bias = normaliser * diagonal[shape.features];
            let column = |j: usize| {
                let (gain, _) = objective.to_device.column(j);
                let whole =
                    (normaliser * diagonal[j]).max(missed * f64::from(magnitudes[j]).powi(2));
                let centred = gain * gain * whole * summary.squares.varying_share(j);
                inverse(centred.max(1e-10 * bias * means[j].powi(2)) + 2.0 * objective.lambda)
            };
            let inverse = Vec::from_iter((0..shape.features).map(column));
            let solved_means = inverse.iter().zip(&means).map(|(a, b)| a * b).collect();
            Unit { inverse, solved_means, bias }
        };
        let units = diagonal.chunks_exact(shape.stride()).map(unit).collect();
        Ok(Self { means, units, intercept: objective.intercept })
    }
}

/// The mean of each column in the method's units, with the rows weighted by their curvature if they
/// have just one. That is the bias's column of a binary problem's matrix.
fn means(objective: &Objective<'_>, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
    let (features, kind) = (objective.shape.features, CurvatureKind::GaussNewton);
    let (mut bias, mut column) = (vec![0.0; features + 1], vec![0.0; features + 1]);
    let mut matrix = match &objective.linear {
        Some(linear) => linear.curvature(&bias, sample, kind)?,
        None => objective.on_device(x, |x| objective.kernels.curvature(x, sample, kind))?,
    };
    bias[features] = 1.0;
    matrix.multiply(&bias, &mut column)?;
    let mean = |j: usize| {
        let (gain, offset) = objective.to_device.column(j);
        gain * column[j] * inverse(column[features]) + offset
    };
    Ok((0..features).map(mean).collect())
}

impl Metric for Centred {
    fn solve(&self, vector: &mut [f64]) {
        for (vector, unit) in vector.chunks_exact_mut(self.means.len() + 1).zip(&self.units) {
            let Some((bias, weights)) = vector.split_last_mut() else { continue };
            // Without an intercept, this is the formula of Sherman and Morrison.
            let along_means = match self.intercept {
                true => *bias,
                false => {
                    let [a, b] =
                        [&*weights, &self.means].map(|v| unit.bias * dot(&unit.solved_means, v));
                    a / (1.0 + b)
                }
            };
            for ((weight, inverse), mean) in weights.iter_mut().zip(&unit.inverse).zip(&self.means)
            {
                *weight = inverse * (*weight - along_means * mean);
            }
            *bias = if self.intercept {
                *bias * inverse(unit.bias) - dot(&self.means, weights)
            } else {
                0.0
            };
        }
    }
}
