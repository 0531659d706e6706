//! Ways to get near the optimum of a convex problem at once, from a cold start. Algorithm 1 takes
//! the result as a candidate like any other, and Newton's method does whatever is left.

use crate::Result;
use crate::backend::{Epoch, Sweeps};
use crate::core::tuning;
use crate::curvature::{Costs, choice, row_space};
use crate::objective::Objective;
use crate::optim::meter::Meter;

#[derive(Clone, Copy)]
pub(super) enum HeadStart<'o> {
    RowSpace(&'o Objective<'o>),
    DualSweeps(&'o Objective<'o>, Sweeps),
}

impl<'o> HeadStart<'o> {
    pub fn choose(objective: &'o Objective<'o>, seed: u64) -> Option<Self> {
        let costs = Costs::new(objective);
        if objective.starts_warm.get() || choice::suits_full_hessian(objective, &costs) {
            None
        } else if choice::suits_row_space(objective, &costs) {
            Some(Self::RowSpace(objective))
        } else {
            Some(Self::DualSweeps(objective, plan_sweeps(objective, seed)?))
        }
    }

    pub fn run(self, meter: &Meter<'_>) -> Result<Vec<f64>> {
        match self {
            Self::RowSpace(objective) => {
                meter.count(2.0 * objective.summary.rows as f64, 1.0);
                Ok(row_space::optimum(objective, meter.options.tolerance))
            }
            Self::DualSweeps(objective, plan) => sweep(objective, plan, meter),
        }
    }
}

/// The mean squared length of a row.
fn length(objective: &Objective<'_>) -> f64 {
    (0..objective.shape.features).map(|j| objective.summary.squares.mean_square(j)).sum()
}

/// The most that a mean row's curvature can be, over the penalty's.
fn stiffness(objective: &Objective<'_>) -> f64 {
    let penalty = objective.penalty.curvature(0) * objective.summary.rows as f64;
    objective.nominal_curvature() * length(objective) / penalty
}

/// `None` unless sweeps are likely to beat Newton's method.
fn plan_sweeps(objective: &Objective<'_>, seed: u64) -> Option<Sweeps> {
    let Objective { shape, summary, penalty, site, .. } = objective;
    // A row at random also takes a cache line here and there, beyond its entries.
    let is_large = shape.units() == 1
        && 8 * site.data.features().values().len() + 128 * summary.rows > tuning::SWEPT_BYTES;
    if is_large || !objective.can_sweep() {
        return None;
    }
    let (stiffness, (most, peak)) = (stiffness(objective), tuning::OVER_RELAXATION);
    let weight = (summary.rows as f64 * stiffness).max(f64::MIN_POSITIVE);
    (stiffness <= tuning::STIFFEST).then(|| Sweeps {
        gain: 1.0 / (penalty.curvature(0) * summary.total_weight()),
        bias: if objective.to_device.intercept {
            length(objective) * tuning::INTERCEPT_LENGTH.0.max(tuning::INTERCEPT_LENGTH.1 / weight)
        } else {
            0.0
        },
        shared: (0..shape.features).map(|j| summary.squares.mean(j).powi(2)).sum(),
        boldness: 1.0 + 2.0 * most / (stiffness / peak + peak / stiffness),
        seed,
    })
}

fn sweep(objective: &Objective<'_>, plan: Sweeps, meter: &Meter<'_>) -> Result<Vec<f64>> {
    // A visit moves a score by about 1 at most, so the rate shows only after some epochs.
    let settling = 2 + (2.0 * stiffness(objective).ln_1p()).round() as usize;
    let (mut epochs, mut last) = (0, f64::INFINITY);
    // Single precision takes them no further.
    let tolerance = meter.options.tolerance.max(1e-10);
    objective.sweep(plan, &mut |Epoch { loss, gap }| {
        meter.count(objective.summary.rows as f64, 1.0);
        let contraction = if epochs == 0 { 1.0 } else { gap / last };
        (epochs, last) = (epochs + 1, gap);
        let done = gap <= tuning::SWEEP_MARGIN * tolerance * loss;
        let slow = epochs > settling && contraction > tuning::SLOW_SWEEPS;
        Ok(done || slow || !gap.is_finite() || meter.is_exhausted()?)
    })
}
