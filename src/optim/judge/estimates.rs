//! Estimates of the gap, for sums that have no certificate. They are cautious, but prove nothing.

use std::rc::Rc;

use crate::certificate::{self, Evidence};
use crate::core::sum::Point;
use crate::core::tuning;
use crate::core::vector::dot;
use crate::curvature::hessian::all_columns;
use crate::curvature::{Hessian, Identity, Metric, diagonal};
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::network::Standard;
use crate::optim::route::{self, Solver};
use crate::optim::subproblem::Krylov;
use crate::{CurvatureKind, Result};

/// CG proves nothing about its residual. It is charged as if it lay where the preconditioned Hessian
/// has this eigenvalue, which is about the least that single precision resolves.
const LEAST_EIGENVALUE: f64 = 1e-8;
/// A point of a nonconvex problem is stationary if its gap would be within the tolerance even with
/// this share of the nominal curvature.
const LEAST_CURVATURE: f64 = 1e-3;

/// The Newton decrement gᵀH⁻¹g, which is twice the gap of a quadratic, by CG with exact products.
/// It serves a caller's own sum, and a wide problem with next to no penalty. It also returns the step.
/// Under a penalty, CG may take three times as long if that leaves a step that proves the gap.
pub(super) fn by_cg(meter: &Meter<'_>, point: &Point) -> Result<(Evidence, Vec<f64>)> {
    let metric: Rc<dyn Metric> = match meter.objective {
        Some(objective) => diagonal::metric(objective, &point.x, &point.sample)?.into(),
        None => Rc::new(Identity),
    };
    let first = dot(&point.gradient, &metric.solved(&point.gradient));
    let least = meter.objective.map_or(0.0, Objective::least_scale);
    let tolerated = meter.options.tolerance * point.value.abs().max(least);
    // What CG's residual may hide. A preconditioner has the size of the Hessian. Without one, the
    // gain so far shows that size.
    let charge = |reduction: f64, predicted: f64| {
        let size = if meter.objective.is_some() { first } else { 2.0 * predicted };
        reduction * reduction * size / LEAST_EIGENVALUE
    };
    let penalised = meter.convex().filter(|objective| objective.penalty.is_ridge());
    let (mut steps, mut settled_at) = (0, None);
    let mut krylov = Krylov {
        matrix: meter.curvature(&point.x, &point.sample, CurvatureKind::Hessian)?,
        metric,
        max_steps: (10 * point.x.len()).clamp(50, 2000),
        enough: Box::new(|cg| {
            let settled = charge(cg.reduction, cg.predicted) <= cg.predicted.max(tolerated / 4.0);
            steps += 1;
            let is_spent = settled && steps >= 3 * *settled_at.get_or_insert(steps);
            let may_yet_prove = penalised.is_some_and(|objective| {
                2.0 * cg.predicted < tolerated
                    && objective.penalty.smooth_gap(cg.residual) > tolerated / 8.0
            });
            Ok(is_spent || settled && !may_yet_prove || meter.is_exhausted()?)
        }),
    };
    let newton = krylov.solve(&point.gradient, 1e100)?;
    let reach =
        meter.objective.map_or(0.0, |objective| certificate::strain(objective, &newton.step));
    if newton.on_boundary || reach > tuning::TAME_REACH {
        return Ok((Evidence::NONE, newton.step));
    }
    let reduction = (newton.residual / first).sqrt();
    let gap = 2.0 * newton.predicted + charge(reduction, newton.predicted);
    Ok((Evidence::estimated(gap), newton.step))
}

/// The gap to a stationary point of a nonconvex problem, if its curvature were a small share of the
/// `nominal` one. That is the curvature at zero, which carries the scales of the features. For a
/// network, it is 1 in standardised units.
pub(super) fn stationarity(
    objective: &Objective<'_>,
    point: &Point,
    nominal: &mut Option<Box<dyn Metric>>,
) -> Result<Evidence> {
    let (zero, all) = (vec![0.0; point.x.len()], &point.sample);
    let metric = match (nominal.take(), objective.network()) {
        (Some(metric), _) => metric,
        (_, Some(network)) => Box::new(Standard::new(network)),
        _ if route::solver(Some(objective)) == Solver::Indefinite => {
            let part = (&all_columns(objective)[..], CurvatureKind::GaussNewton);
            Box::new(
                Hessian::estimate(objective, &zero, all, part, (all.len(), Default::default()))?
                    .cholesky()?,
            )
        }
        _ => diagonal::metric(objective, &zero, all)?,
    };
    let decrement = dot(&point.gradient, &nominal.insert(metric).solved(&point.gradient));
    Ok(Evidence::estimated(decrement / LEAST_CURVATURE))
}
