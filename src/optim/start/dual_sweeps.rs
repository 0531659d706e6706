//! Dual coordinate ascent (Shalev-Shwartz and Zhang, 2013), for sparse rows under a firm penalty.

use crate::backend::{Epoch, Sweeps};
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::route::{constant_columns, row_length, stiffness};
use crate::{Result, Sample};

/// The most that a row's step is lengthened by, as a share of it.
const OVER_RELAXATION: f64 = 0.6;
/// The stiffness at which it is. Far below, a plain step is nearly exact. Far above, the loss is too far
/// from quadratic along a step.
const BOLDEST: f64 = 5.0;
/// The least squared length of the intercept's column, over that of a row: as much as a few common words.
const INTERCEPT_LENGTH: f64 = 0.06;
/// The sweeps aim at this share of the tolerance. Their estimate of the gap misses what the last rows of
/// an epoch have in common, and an epoch too many costs less than a Newton step.
const SWEEP_MARGIN: f64 = 0.1;
/// Newton's method takes over once an epoch leaves this share of the gap.
const SLOW_SWEEPS: f64 = 0.7;

/// Sweeps until the gap is within the tolerance, or falls slowly.
pub(crate) fn run(meter: &Meter<'_>, objective: &Objective<'_>) -> Result<Vec<f64>> {
    let Objective { shape, summary, penalty, site, to_device, .. } = objective;
    let stiffness = stiffness(objective);
    // The sweeps take all the constant columns for one.
    let constants = constant_columns(objective).unwrap_or_default();
    let square: f64 = constants.iter().map(|(_, value)| value * value).sum();
    let plan = Sweeps {
        gain: 1.0 / (penalty.curvature() * summary.total_weight()),
        bias: if to_device.intercept { intercept_length(objective) } else { square },
        is_bias_penalised: !to_device.intercept,
        shared: (0..shape.features).map(|j| summary.squares.mean(j).powi(2)).sum(),
        boldness: 1.0 + 2.0 * OVER_RELAXATION / (stiffness / BOLDEST + BOLDEST / stiffness),
        seed: meter.options.seed,
    };
    // A visit moves a score by about 1 at most, so the rate shows only after some epochs.
    let settling = 2 + (2.0 * stiffness.ln_1p()).round() as usize;
    let (mut epochs, mut last) = (0, f64::INFINITY);
    // Single precision takes them no further.
    let tolerance = meter.options.tolerance.max(1e-10);
    let rows = objective.shard.part_of(&Sample::all(summary.rows));
    let mut x = site.store.sweep(shape, &rows, plan, &mut |Epoch { loss, gap }| {
        meter.count(summary.rows as f64, 1.0);
        let contraction = if epochs == 0 { 1.0 } else { gap / last };
        (epochs, last) = (epochs + 1, gap);
        let done = gap <= SWEEP_MARGIN * tolerance * loss;
        let slow = epochs > settling && contraction > SLOW_SWEEPS;
        Ok(done || slow || !gap.is_finite() || meter.is_exhausted()?)
    })?;
    for unit in x.chunks_mut(shape.stride()) {
        constants.iter().for_each(|&(j, value)| unit[j] = unit[shape.features] * value / square);
    }
    to_device.project(&mut x);
    Ok(x)
}

/// The squared length of the intercept's column. The penalty ties a short column to its anchor, so that it
/// takes many epochs to arrive, and a long one shortens every row's step. With m rows to a score, the second
/// bound keeps both effects near 1/√m, however strong the penalty is.
fn intercept_length(objective: &Objective<'_>) -> f64 {
    let scores = (objective.summary.rows * objective.shape.units()) as f64;
    let balanced = objective.penalty.curvature() * scores.sqrt() / objective.nominal_curvature();
    balanced.max(INTERCEPT_LENGTH * row_length(objective))
}
