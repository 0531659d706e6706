//! The ways to minimise a quadratic model plus the penalty. They are all that differs between fits.
//!
//! | penalty | with an explicit matrix | without |
//! | --- | --- | --- |
//! | smooth | a factor, in `explicit` | `newton_cg` |
//! | rough, on a `working_set` | `active_set` | `coordinate` |
//!
//! A nonconvex problem takes truncated CG: `indefinite`, or `matrix_free`.

mod active_set;
mod columns;
mod coordinate;
mod descent;
mod explicit;
mod indefinite;
mod matrix_free;
mod modeller;
mod newton_cg;
mod restricted;
mod working_set;

pub(super) use explicit::solve_closely;
pub(super) use modeller::{Given, Modeller};
pub(super) use working_set::WorkingSet;

use super::meter::Meter;
use super::options::Aim;
use super::route::Solver;
use crate::CurvatureKind;
use crate::core::Random;
use crate::objective::Objective;

pub(super) fn modeller<'a>(
    meter: &Meter<'a>,
    solver: Solver,
    random: Random,
) -> Box<dyn Modeller + 'a> {
    let kind = meter.options.curvature.or(CurvatureKind::Hessian).unwrap_or(CurvatureKind::Hessian);
    match (solver, meter.objective) {
        (Solver::Explicit, Some(objective)) => {
            // The problems of a continuation have few rows, and those change their curvature at a stroke.
            let is_exact = meter.aim == Aim::Start { is_warm: true }
                && objective.shape.loss().facts().is_kinked();
            Box::new(explicit::Explicit::new(objective, is_exact, random))
        }
        (Solver::Cg, Some(objective)) => Box::new(newton_cg::NewtonCg::new(objective)),
        (Solver::Indefinite, Some(objective)) => {
            Box::new(indefinite::Indefinite::new(objective, kind, random))
        }
        (_, objective) => Box::new(matrix_free::MatrixFree::new(objective, kind, random)),
    }
}

/// The last resort for a convex problem: every Hessian is explicit, and from all the rows.
pub(super) fn exact<'a>(objective: &'a Objective<'a>, random: Random) -> Box<dyn Modeller + 'a> {
    Box::new(explicit::Explicit::new(objective, true, random))
}
