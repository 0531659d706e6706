//! Where the default method gets the matrix of its model, and the norm of its trust region.

mod factored;
mod indefinite;
mod matrix_free;
mod modeller;
mod newton_cg;

pub(super) use modeller::Modeller;

use crate::CurvatureKind;
use crate::core::Random;
use crate::curvature::{Costs, choice};
use crate::objective::Objective;
use crate::optim::meter::Meter;

/// The last resort for a convex problem.
pub(super) fn exact<'a>(objective: &'a Objective<'a>, random: Random) -> Box<dyn Modeller + 'a> {
    Box::new(factored::Factored::new(objective, Costs::new(objective), random).exact())
}

pub(super) fn select<'a>(meter: &Meter<'a>, random: Random) -> Box<dyn Modeller + 'a> {
    let kind = meter.options.curvature.or(CurvatureKind::Hessian).unwrap_or(CurvatureKind::Hessian);
    let Some(objective) = meter.objective else {
        return Box::new(matrix_free::MatrixFree::new(None, kind, random));
    };
    let costs = Costs::new(objective);
    match (objective.shape.is_convex(), choice::suits_full_hessian(objective, &costs)) {
        (true, true) => Box::new(factored::Factored::new(objective, costs, random)),
        (true, false) => Box::new(newton_cg::NewtonCg::new(objective, costs)),
        (false, true) => Box::new(indefinite::Indefinite::new(objective, kind, costs, random)),
        (false, false) => Box::new(matrix_free::MatrixFree::new(Some(objective), kind, random)),
    }
}
