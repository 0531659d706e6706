//! Allowances for the rounding errors in a gradient. They are generous estimates of random errors,
//! and not interval arithmetic.
//!
//! There are two kinds. An error e in a row's score gives an exact gradient for other slopes α, which
//! is as good a choice in the duality gap as any, and costs at most ℓ″ e² there. An error in a sum
//! over the rows is one in r, and costs what a gradient of that size would.

use crate::core::scramble;
use crate::core::sum::Point;
use crate::core::vector::dot;
use crate::curvature::Metric;
use crate::objective::Objective;

pub(super) struct Noise<'a> {
    objective: &'a Objective<'a>,
    point: &'a Point,
    /// The mean square of each element of z.
    squares: &'a [f64],
    /// A bound on the mean curvature of a row.
    curvature: f64,
    /// The variance of the error in an element of the gradient, over its column's mean square.
    variance: f64,
}

/// The mean square of each element of z. For `columns`, the `diagonal` of the Hessian shows it with
/// the rows weighted by their curvature, so that an outlier whose row is settled does not count.
pub(super) fn squares_by_curvature(
    objective: &Objective<'_>,
    columns: &[u32],
    diagonal: &[f64],
) -> Vec<f64> {
    let (mut squares, bias) = (objective.summary.mean_squares.clone(), diagonal[columns.len()]);
    for (&column, element) in columns.iter().zip(diagonal).filter(|_| bias.is_normal()) {
        squares[column as usize] = element / bias;
    }
    squares
}

impl<'a> Noise<'a> {
    pub fn new(objective: &'a Objective<'a>, point: &'a Point, squares: &'a [f64]) -> Self {
        let (value, rows) = (point.value.abs(), objective.summary.rows as f64);
        let nominal = objective.nominal_curvature();
        // A loss that is never negative has ℓ′² ≤ 2 ℓ max ℓ″. And no row's loss is over n F.
        let (mut curvature, mut slopes) =
            (nominal, 2.0 * nominal.max(objective.constant.peak_curvature) * value);
        if let Some(decay) = objective.shape.loss().facts().decay {
            (curvature, slopes) =
                (curvature.min(decay * value), slopes.min(rows * (decay * value).powi(2)));
        }
        // Kernels add up to m rows in the working precision. If those are sorted, the partial sums
        // grow steadily, and their errors have a variance of about ε² m³ / 64 times a squared term.
        // Such errors average out over the rows. Those of the last steps of a sum do not.
        let short = rows.min(objective.arithmetic().longest_sum).powi(2) / (64.0 * rows);
        let variance = objective.epsilon().powi(2) * slopes * (short + 1.0 / 16.0);
        Self { objective, point, squares, curvature, variance }
    }

    /// The cost of the errors in the scores, each of whose terms is rounded.
    pub fn of_scores(&self) -> f64 {
        let Objective { shape, to_device, .. } = self.objective;
        let of_unit = |(_, unit): (usize, &[f64])| {
            let mut terms = unit.to_vec();
            to_device.push(&mut terms);
            terms.iter_mut().for_each(|term| *term *= *term);
            dot(&terms, self.squares)
        };
        let units = self.point.x.chunks(shape.stride()).enumerate();
        let total: f64 =
            units.filter(|&(unit, _)| !self.objective.is_absent(unit)).map(of_unit).sum();
        // The slopes are rounded too, even where the scores are zero.
        self.objective.epsilon().powi(2)
            * (4.0 * self.curvature * (total + self.objective.constant.given_square)
                + 16.0 * self.point.value.abs())
    }

    /// The cost of the errors in all the sums, where no curvature is known: an error e can hide a gap of
    /// eᵀ(x − x\*), and x is far nearer to x\* than to zero.
    pub fn at_first_order(&self) -> f64 {
        let (mut x, stride) = (self.point.x.clone(), self.squares.len());
        self.objective.to_device.push(&mut x);
        let weights = x.iter().enumerate().filter(|&(at, _)| self.objective.penalty.acts_on(at));
        (self.variance * weights.map(|(at, x)| x * x * self.squares[at % stride]).sum::<f64>())
            .sqrt()
    }

    /// The cost of the errors in the sums of all columns but the ascending `columns`.
    pub fn outside(&self, columns: &[u32]) -> f64 {
        let Objective { shape, to_device, penalty, .. } = self.objective;
        let mut skipped = columns.iter().peekable();
        let deviation = |j: usize| {
            let ((gain, offset), inside) =
                (to_device.column(j), skipped.next_if_eq(&&(j as u32)).is_some());
            if inside { 0.0 } else { (gain * gain * self.squares[j] + offset * offset).sqrt() }
        };
        let deviations = Vec::from_iter((0..shape.features).map(deviation).chain([0.0]));
        if self.variance == 0.0 { 0.0 } else { self.variance * penalty.gap(&deviations) }
    }

    /// The cost of the errors in the sums of `columns` and of the biases, by the `factor` of their
    /// matrix: the sum of the decrements of a few random errors of the expected size.
    pub fn inside(&self, columns: &[u32], factor: &dyn Metric) -> f64 {
        let Objective { shape, to_device, .. } = self.objective;
        let (coordinates, units) = (to_device.of_columns(columns), shape.units());
        let decrement = |seed: u64| {
            let sizes =
                columns.iter().map(|&j| self.squares[j as usize].sqrt()).chain([1.0]).cycle();
            let draw =
                |(at, size): (u64, f64)| size * (scramble(seed, at) as i64 as f64 / 2f64.powi(62));
            let mut error =
                Vec::from_iter((0..(units * (columns.len() + 1)) as u64).zip(sizes).map(draw));
            coordinates.pull(&mut error);
            dot(&error, &factor.solved(&error))
        };
        // The variance is that of all units together.
        self.variance / units as f64 * (1..=3).map(decrement).sum::<f64>()
    }
}
