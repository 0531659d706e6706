//! Where the default method gets the matrix of its model, and the norm of its trust region.

mod factored;
mod indefinite;
mod matrix_free;
mod modeller;

pub(super) use modeller::Modeller;

use crate::CurvatureKind;
use crate::core::Random;
use crate::curvature::Costs;
use crate::optim::meter::Meter;

pub(super) fn select<'a>(meter: &Meter<'a>, random: Random) -> Box<dyn Modeller + 'a> {
    let kind = meter.options.curvature.or(CurvatureKind::Hessian).unwrap_or(CurvatureKind::Hessian);
    match meter.objective.and_then(|objective| Some((objective, Costs::of_full_model(objective)?)))
    {
        Some((objective, costs)) if objective.shape.problem.is_convex() => {
            Box::new(factored::Factored::new(objective, costs, random))
        }
        Some((objective, costs)) => {
            Box::new(indefinite::Indefinite::new(objective, kind, costs, random))
        }
        None => Box::new(matrix_free::MatrixFree::new(meter.objective, kind, random)),
    }
}
