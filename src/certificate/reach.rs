//! How far a step moves the scores of the rows.

use crate::Result;
use crate::objective::{Objective, Rows};

/// A bound for all rows that costs no pass. A row holds at most each column's largest value, in at
/// most as many columns as the longest row has.
pub(crate) fn bound(objective: &Objective<'_>, step: &[f64]) -> f64 {
    let (summary, mut step) = (&objective.summary, step.to_vec());
    objective.to_device.push(&mut step);
    let of_unit = |unit: &[f64]| {
        let moves =
            unit.iter().zip(&summary.magnitudes).map(|(step, &size)| step.abs() * f64::from(size));
        let mut moves = Vec::from_iter(moves.filter(|&change| change != 0.0));
        if summary.longest_row < moves.len() {
            moves.select_nth_unstable_by(summary.longest_row, |a, b| b.total_cmp(a));
            moves.truncate(summary.longest_row);
        }
        moves.iter().sum::<f64>() + unit[unit.len() - 1].abs()
    };
    step.chunks(objective.shape.stride()).map(of_unit).fold(0.0, f64::max)
}

/// Whether the step keeps those of the rows that have any curvature within the loss's reach. Half of
/// the reach is left for the difference between the step as computed and the exact one.
pub(super) fn is_within(objective: &Objective<'_>, rows: &Rows, step: &[f64]) -> Result<bool> {
    let limit = objective.shape.problem.loss().facts().reach.unwrap_or(0.0) / 2.0;
    if bound(objective, step) <= limit {
        return Ok(true);
    }
    let moves = objective.first_layer(step, &rows.weighted.rows)?;
    let mut pairs = moves.iter().zip(&rows.weighted.coefficients);
    let within = pairs.all(|(change, &curvature)| curvature == 0.0 || change.abs() <= limit);
    Ok(!objective.shard.any(!within)?)
}
