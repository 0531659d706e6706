//! The part of a [`Policy`](crate::optim::policy::Policy) that deals with curvature.

use crate::Result;
use crate::core::sum::Point;
use crate::optim::meter::Meter;
use crate::optim::subproblem::{Quadratic, Step};

/// Its methods mean what those of a policy do.
pub(crate) trait Modeller {
    fn initial_radius(&self, start: &Point) -> f64;

    /// The parameters that a sample is to pin down, and the rows it needs for each, if those are not
    /// the usual ones.
    fn sample_needs(&self) -> Option<(usize, usize)> {
        None
    }

    /// s_H of the latest model.
    fn sample_size(&self) -> usize;

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>>;

    fn extend(&self, _: &Meter<'_>, _from: &Point, step: Step) -> Result<Step> {
        Ok(step)
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>);

    fn forecast(&self, _at: &Point) -> Option<Vec<f64>> {
        None
    }

    fn forget(&mut self) {}
}
