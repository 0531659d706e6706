//! The part of a [`Policy`](crate::optim::policy::Policy) that deals with curvature.

use crate::Result;
use crate::core::sum::Point;
use crate::core::tuning;
use crate::optim::meter::Meter;
use crate::optim::search::Damping;
use crate::optim::subproblem::{Direction, Quadratic, Step};

/// What the policy brings to a model.
pub(crate) struct Given<'a> {
    /// What [`Modeller::forecast`] gave for the point.
    pub forecast: Option<Direction>,
    pub damping: Damping,
    /// A modeller that changes the norm resets it.
    pub radius: &'a mut f64,
}

/// Its methods mean what those of a policy do.
pub(crate) trait Modeller {
    fn initial_radius(&self, _start: &Point) -> f64 {
        f64::INFINITY
    }

    /// The rows that the first sample needs, for so many parameters.
    fn first_sample(&self, dimension: usize) -> usize {
        tuning::ROWS_PER_PARAMETER * dimension
    }

    /// s_H of the latest model.
    fn sample_size(&self) -> usize;

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        given: Given<'_>,
    ) -> Result<Quadratic<'a>>;

    fn learn(&mut self, _from: &Point, _step: Option<&Step>) {}

    fn forecast(&self, _at: &Point) -> Result<Option<Direction>> {
        Ok(None)
    }

    /// Drops what was learnt in less precise arithmetic.
    fn forget(&mut self) {}
}
