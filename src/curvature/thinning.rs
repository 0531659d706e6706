//! Importance sampling of rows. Near the optimum most rows carry next to no curvature.

use crate::core::{scramble, tuning};
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, Result, Sample};

/// What becomes of the rows that are left out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Others {
    /// The kept rows are reweighted to stand for them.
    Represented,
    /// They count as zero, so the sum of a convex loss stays below the Hessian.
    Dropped,
}

/// The diagonal of the second derivative of a row's loss, from its curvatures.
pub(super) fn own_curvatures(curvatures: &[f64], out: &mut [f64]) {
    let total: f64 = curvatures.iter().sum();
    let inverse = if curvatures.len() > 1 && total > 0.0 { 1.0 / total } else { 0.0 };
    out.iter_mut().zip(curvatures).for_each(|(out, a)| *out = a * (1.0 - a * inverse));
}

/// Each row's curvature times its squared length. That approximates its leverage, so it is high for
/// rows that are hard to classify, and for those that have a rare feature.
pub(super) fn importances(rows: &Rows, lengths: &[f64]) -> Vec<f64> {
    let mut own = vec![0.0; rows.weighted.per_row];
    let importance = |(curvatures, length): (&[f64], &f64)| {
        own_curvatures(curvatures, &mut own);
        length * own.iter().map(|own| own.abs()).sum::<f64>()
    };
    rows.weighted.coefficients.chunks(rows.weighted.per_row).zip(lengths).map(importance).collect()
}

/// The probability per unit of importance that keeps about a `share` of the rows.
pub(super) fn rate_for(importances: &[f64], share: f64) -> f64 {
    let pilot =
        || importances.iter().step_by(importances.len().div_ceil(tuning::PILOT_ROWS).max(1));
    let wanted = share * pilot().len() as f64;
    // Probabilities stop at 1, so the rate is found by iteration.
    let improve =
        |rate: f64, _| rate * (wanted / pilot().map(|i| (rate * i).min(1.0)).sum::<f64>()).min(2.0);
    (0..6).fold((wanted / pilot().sum::<f64>()).min(1e200), improve)
}

/// Keeps each row with a probability of `rate` times its importance.
pub(super) fn draw(rows: &Rows, importances: &[f64], rate: f64, others: Others) -> Rows {
    // Systematic sampling: a row is kept wherever the running sum of the probabilities passes 1. The
    // sum starts anew at random now and then, lest it fall in step with a pattern in the rows. The
    // rate differs from point to point, which makes it a seed.
    let mut sum = 0.0;
    let keep = |(at, importance): (usize, &f64)| {
        if at % 64 == 0 {
            sum = (scramble(rate.to_bits(), at as u64) >> 11) as f64 / (1u64 << 53) as f64;
        }
        let probability = (rate * importance).min(1.0);
        sum += probability;
        (sum >= 1.0).then(|| {
            sum -= 1.0;
            (at, if others == Others::Represented { 1.0 / probability } else { 1.0 })
        })
    };
    rows.select(importances.iter().enumerate().filter_map(keep))
}

/// About `budget` rows of a sample, with their curvatures at `x` as shares of the sample's mean.
pub(crate) fn choose(
    objective: &Objective<'_>,
    x: &[f64],
    sample: &Sample,
    kind: CurvatureKind,
    (budget, others): (usize, Others),
) -> Result<Rows> {
    let (rows, lengths) = objective.survey(x, sample, kind, budget < sample.len())?;
    if budget >= sample.len() {
        return Ok(rows);
    }
    let importances = importances(&rows, &lengths);
    Ok(draw(
        &rows,
        &importances,
        rate_for(&importances, budget as f64 / sample.len() as f64),
        others,
    ))
}
