//! Where the default method gets the matrix of its model, and the norm of its trust region.

mod factored;
mod indefinite;
mod matrix_free;

use crate::Result;
use crate::optim::astr::Step;
use crate::optim::meter::{Meter, Point};
use crate::optim::structure::Family;
use crate::optim::subproblem::Model;
use crate::optim::{CurvatureKind, Random};

/// The part of a [`Policy`](super::Policy) that deals with curvature; its methods mean the same.
pub(super) trait Source {
    fn initial_radius(&self, start: &Point) -> f64;

    /// s_H of the latest model.
    fn sample_size(&self) -> usize;

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Model<'a>>;

    fn learn(&mut self, from: &Point, step: Option<&Step>);

    fn forecast(&self, _at: &Point) -> Option<Vec<f64>> {
        None
    }

    fn forget(&mut self) {}
}

pub(super) fn select(meter: &Meter<'_>, random: Random) -> Box<dyn Source> {
    let kind = meter.options.curvature.or(CurvatureKind::Hessian).unwrap_or(CurvatureKind::Hessian);
    match (meter.sum.hessian_costs(), meter.sum.family()) {
        (Some(costs), Family::Convex) => {
            Box::new(factored::Factored::new(costs, meter.sum.starts_warm(), random))
        }
        (Some(costs), _) => Box::new(indefinite::Indefinite::new(kind, costs, random)),
        (None, family) => Box::new(matrix_free::MatrixFree::new(kind, family, random)),
    }
}
