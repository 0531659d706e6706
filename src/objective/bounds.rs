//! Bounds for convex problems that cost no pass over the data.

use super::Objective;
use crate::core::vector::dot;

/// F(x) − F\* ≤ ‖g‖² / 4λ, as the penalty makes F strongly convex.
///
/// The intercept is not penalised. Zeroing its gradient by spreading a correction over the rows
/// changes the weights' gradient by that much times a mean of rows, and costs what a Newton step on
/// the intercept alone would gain. Both are overestimated here.
pub(super) fn gap(objective: &Objective<'_>, value: f64, gradient: &[f64]) -> f64 {
    let Objective { shape, lambda, summary, row_norm, .. } = objective;
    if *lambda == 0.0 || !shape.problem.is_convex() {
        return f64::INFINITY;
    }
    let rarest = summary.class_weights.iter().copied().fold(f64::INFINITY, f64::min);
    let (mut weights, mut biases, mut own_gap) = (0.0, 0.0, 0.0);
    for (class, unit) in gradient.chunks_exact(shape.stride()).enumerate() {
        let (unit, bias) = (&unit[..shape.features], unit[shape.features]);
        weights += dot(unit, unit);
        biases += bias * bias;
        let class_weight = if shape.units == 1 { rarest } else { summary.class_weights[class] };
        let curvature = 0.01 * value.min(class_weight / summary.total_weight());
        own_gap += bias * bias / curvature.max(bias.abs()).max(f64::MIN_POSITIVE);
    }
    (weights.sqrt() + 2.0 * row_norm * biases.sqrt()).powi(2) / (4.0 * lambda) + own_gap
}

/// The most that `step` can move a margin: a row holds at most each column's largest value, in at
/// most as many columns as the longest row has.
pub(super) fn reach(objective: &Objective<'_>, step: &[f64]) -> f64 {
    let Objective { shape, summary, magnitudes, .. } = objective;
    let of_unit = |unit: &[f64]| {
        let mut moves: Vec<f64> =
            unit.iter().zip(magnitudes).map(|(step, &size)| step.abs() * f64::from(size)).collect();
        if summary.longest_row < moves.len() {
            moves.select_nth_unstable_by(summary.longest_row, |a, b| b.total_cmp(a));
            moves.truncate(summary.longest_row);
        }
        moves.iter().sum::<f64>() + unit[shape.features].abs()
    };
    objective.on_device(step, |step| {
        step[..shape.first_layer()].chunks_exact(shape.stride()).map(of_unit).fold(0.0, f64::max)
    })
}
