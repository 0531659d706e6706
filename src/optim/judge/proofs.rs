//! Gathers the evidence for a convex problem, in the form of the certificate that suits it.

use super::estimates;
use super::standard::Standard;
use crate::certificate::{self, Evidence, Gap, Witnesses};
use crate::core::sum::Point;
use crate::core::tuning;
use crate::curvature::Costs;
use crate::curvature::hessian::all_columns;
use crate::objective::{Objective, Rows};
use crate::optim::meter::Meter;
use crate::optim::{route, step};
use crate::{Result, Sample};

/// What a point shows by its value and gradient alone.
pub(super) fn at_no_cost(meter: &Meter<'_>, point: &Point) -> Evidence {
    match meter.convex() {
        Some(objective) if point.value <= objective.least_scale() => {
            certificate::by_value(objective, point)
        }
        Some(objective) if !objective.penalty.is_smooth() => Evidence::NONE,
        Some(objective) if objective.penalty.has_strength() => {
            certificate::without_step(objective, point)
        }
        _ if point.gradient.iter().any(|&g| g != 0.0) => Evidence::NONE,
        None => Evidence::estimated(0.0),
        // Rounding may have erased what the features say.
        Some(objective) if objective.precision().can_refine() => Evidence::NONE,
        Some(_) => Evidence::Gap(Gap::proved(0.0, [0.0; 2])),
    }
}

/// The evidence under a rough penalty that needs no step on the weights. It charges the gradient's error at
/// first order, so it is for exact steps in double precision.
pub(super) fn by_gradient(
    meter: &Meter<'_>,
    point: &Point,
    standard: Standard,
) -> Result<Evidence> {
    let suits = |objective: &&Objective<'_>| {
        meter.is_rough()
            && !objective.precision().is_single()
            && certificate::forecast_without_step(objective, point) <= standard.target() / 2.0
    };
    let Some(objective) = meter.convex().filter(suits) else { return Ok(Evidence::NONE) };
    let (all, still) = (meter.all(), vec![0.0; point.x.len()]);
    let witnesses =
        Witnesses::choose(objective, &point.x, (&all, all.len()), |_| Ok(still.clone()))?;
    let proof = certificate::with_any_step(objective, point, &witnesses, &still, f64::INFINITY)?;
    Ok(proof.unwrap_or(Evidence::NONE))
}

/// The evidence under a rough penalty, from the exact step on a working set of `columns`. It looks at the
/// rows of a sample, and uses about a budget of them. With `exact`, it spares no matrix.
pub(super) fn on_working_set(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    (point, columns): (&Point, &[u32]),
    rows: (&Sample, usize),
    (standard, exact): (Standard, bool),
) -> Result<Evidence> {
    let effort = (standard.target() / 8.0, exact);
    let solve = |rows: &Rows| step::solve_closely(meter, objective, (point, columns), rows, effort);
    let witnesses = Witnesses::choose(objective, &point.x, rows, |rows| Ok(solve(rows)?.step))?;
    let direction = solve(&witnesses.rows)?;
    // A matrix on the whole face can mend only what rounding has spoilt.
    let is_worth_a_matrix = direction.decrement() <= standard.target()
        && (exact
            || route::affords_active_set(objective, &Costs::new(objective), columns.len(), exact));
    let tolerated = if is_worth_a_matrix { 0.9 * standard.target() } else { f64::INFINITY };
    let proof =
        certificate::with_any_step(objective, point, &witnesses, &direction.step, tolerated)?;
    Ok(proof.unwrap_or(Evidence::estimated(direction.decrement())))
}

/// The evidence for a smooth problem that is too wide for the usual certificate. CG estimates the gap. If
/// that looks small enough, its step or else a large matrix may prove it.
pub(super) fn for_wide(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    point: &Point,
    standard: Standard,
) -> Result<Evidence> {
    let (estimate, step) = estimates::by_cg(meter, point)?;
    if !standard.is_met(&estimate) {
        return Ok(estimate);
    }
    // A proof that only rounding spoils is worth a turn to double precision.
    let is_of_use = |proof: &Evidence| match proof {
        Evidence::Gap(gap) if standard.is_spoilt(proof) && !standard.is_met(proof) => {
            gap.exact <= standard.target() && objective.precision().can_refine()
        }
        Evidence::Gap(_) => standard.is_met(proof),
        Evidence::Unresolved => objective.precision().can_refine(),
    };
    let (all, columns) = (meter.all(), all_columns(objective));
    if objective.penalty.has_strength() {
        let witnesses =
            Witnesses::choose(objective, &point.x, (&all, all.len()), |_| Ok(step.clone()))?;
        let proof = certificate::with_any_step(objective, point, &witnesses, &step, f64::INFINITY)?;
        if let Some(proof) = proof.filter(is_of_use) {
            return Ok(proof);
        }
    }
    let is_affordable =
        Costs::new(objective).hessian_row(columns.len()) <= 4.0 * meter.work().passes;
    if meter.sum.dimension() <= tuning::LARGEST_PROOF && is_affordable {
        let proof = certificate::with_step(
            objective,
            point,
            &columns,
            (&all, all.len()),
            standard.target(),
        )?;
        // A bound that is well over the estimate shows that CG has missed a direction.
        let refutes = matches!(proof, Evidence::Gap(gap) if gap.exact.is_finite() && gap.exact > standard.target());
        if refutes || is_of_use(&proof) {
            return Ok(proof);
        }
    }
    Ok(estimate)
}
