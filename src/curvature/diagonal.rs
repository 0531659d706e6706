//! The cheapest model: a diagonal for the centred columns, plus the outer product of their means.
//!
//! A diagonal alone misses that the means tie the columns to each other and to the intercept, which
//! costs CG several steps in every solve.

use super::metric::Metric;
use super::per_class::{PerClass, inverse};
use super::thinning::diagonals;
use crate::core::vector::dot;
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, Result, Sample};

/// The model of one score.
pub(super) struct Diagonal {
    /// The mean of each column, with the rows weighted by their curvature.
    pub means: Vec<f64>,
    /// The inverse curvature of each centred column.
    pub inverses: Vec<f64>,
    /// The curvature of the bias.
    pub bias: f64,
}

impl Diagonal {
    /// One for each score, from the rows' [`diagonals`]. If the rows are a sample, `missed` is
    /// the curvature of a row outside it.
    pub fn of_each_score(
        objective: &Objective<'_>,
        rows: &Rows,
        [missed, damping]: [f64; 2],
    ) -> Result<Vec<Self>> {
        let stride = objective.shape.stride();
        let (sums, squares) =
            (objective.by_rows().add_rows(rows, false)?, objective.by_rows().add_rows(rows, true)?);
        let (penalties, magnitudes) =
            (objective.penalties_on_device(damping), &objective.summary.magnitudes);
        let of_score = |(sums, squares): (&[f64], &[f64])| {
            let (bias, share) = (sums[stride - 1], inverse(sums[stride - 1]));
            let column = |j: usize| {
                // What is left of a nearly constant column is mostly rounding error.
                let centred = (squares[j] - share * sums[j] * sums[j]).max(1e-5 * squares[j]);
                inverse(centred.max(missed * f64::from(magnitudes[j]).powi(2)) + penalties[j])
            };
            let means = sums[..stride - 1].iter().map(|sum| share * sum).collect();
            Self { means, inverses: (0..stride - 1).map(column).collect(), bias }
        };
        Ok(objective
            .site
            .workers
            .map(sums.chunks(stride).zip(squares.chunks(stride)).collect(), of_score))
    }

    /// Solves with the diagonal. `amend` may then improve the solution for the weights.
    pub fn solve_amended(&self, vector: &mut [f64], amend: impl FnOnce(&mut [f64])) {
        let Some((bias, weights)) = vector.split_last_mut() else { return };
        for ((weight, inverse), mean) in weights.iter_mut().zip(&self.inverses).zip(&self.means) {
            *weight = inverse * (*weight - *bias * mean);
        }
        amend(weights);
        *bias = *bias * inverse(self.bias) - dot(&self.means, weights);
    }
}

impl Metric for Diagonal {
    fn solve(&self, vector: &mut [f64]) {
        self.solve_amended(vector, |_| ());
    }
}

/// The diagonal itself of [`Objective::hessian_of`] some rows.
pub(crate) fn of_rows(objective: &Objective<'_>, rows: &Rows) -> Result<Vec<f64>> {
    let (rows, stride, to_device) =
        (diagonals(rows), objective.shape.stride(), &objective.to_device);
    let squares = objective.by_rows().add_rows(&rows, true)?;
    let sums = if to_device.is_identity() {
        squares.clone()
    } else {
        objective.by_rows().add_rows(&rows, false)?
    };
    let element = |at: usize| {
        let (column, bias) = (at % stride, squares[at - at % stride + stride - 1]);
        let (gain, offset) = to_device.column(column);
        let of_losses =
            gain * (gain * squares[at] + 2.0 * offset * sums[at]) + offset * offset * bias;
        let is_held =
            column + 1 == stride && !to_device.intercept || objective.is_absent(at / stride);
        if is_held { 0.0 } else { of_losses + objective.penalty.term(at).curvature() }
    };
    Ok((0..squares.len()).map(element).collect())
}

/// The model of the Gauss-Newton matrix at `x`, from all rows of a sample.
pub(crate) fn metric(
    objective: &Objective<'_>,
    x: &[f64],
    sample: &Sample,
) -> Result<Box<dyn Metric>> {
    let (rows, terms) = (
        objective.by_rows().survey(x, sample, CurvatureKind::GaussNewton, None)?.0,
        objective.summary.rows,
    );
    let rows = diagonals(&rows);
    let missed =
        if sample.len() < terms { objective.nominal_curvature() / terms as f64 } else { 0.0 };
    Ok(Box::new(PerClass::new(
        objective,
        Diagonal::of_each_score(objective, &rows, [missed, 0.0])?,
    )))
}
