//! The choices that the paper leaves open: samples, curvature, and the rules for the radius.

use crate::Result;
use crate::Sample;
use crate::core::sum::Point;
use crate::optim::meter::Meter;
use crate::optim::subproblem::{Direction, Proposal, Quadratic, Step};

/// The sizes of an outer iteration.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    /// s
    pub sample_size: usize,
    /// s_H
    pub curvature_sample_size: usize,
    /// R, or its upper bound.
    pub inner_steps: usize,
}

/// A candidate that was not found by Algorithm 2.
pub(crate) struct Leap {
    pub x: Vec<f64>,
    pub steps: usize,
    /// What takes the place of b in τ.
    pub expected_gain: f64,
}

/// Shows the observer that a long iteration goes on, and returns whether it should wind up.
pub(crate) type Pulse<'a> = &'a mut dyn FnMut() -> Result<bool>;

pub(crate) trait Policy {
    fn rules(&self) -> Rules;

    /// δ⁰
    fn initial_radius(&self, start: &Point) -> f64;

    fn plan(&self) -> Plan;

    /// A candidate that takes the place of the next inner iterations, if there is a better way to one.
    fn leap(
        &mut self,
        _: &Meter<'_>,
        _from: &Point,
        _radius: &mut f64,
        _: Pulse<'_>,
    ) -> Result<Option<Leap>> {
        Ok(None)
    }

    /// The sample for the inner step after `steps` of them, or `None` to end the inner iterations.
    fn next_sample(&mut self, steps: usize) -> Option<Sample>;

    /// The model at a point that holds its gradient. A policy that changes the norm may reset the
    /// radius.
    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>>;

    /// May carry an accepted step further in its direction, while that lowers the sampled function.
    fn extend(&self, _: &Meter<'_>, _from: &Point, step: Step) -> Result<Step> {
        Ok(step)
    }

    /// Sees the outcome of the step that started at `from`.
    fn learn(&mut self, _from: &Point, _step: Option<&Step>) -> Result<()> {
        Ok(())
    }

    /// Plans the next outer iteration, given τ: the gain on F over the mean gain on the samples.
    fn adapt(&mut self, agreement: f64);

    /// Whether it has taken all the epochs that it planned for.
    fn is_spent(&self) -> bool {
        false
    }

    /// Writes a checkpoint between two outer iterations, if this policy keeps any.
    fn save(&mut self, _: &Meter<'_>) -> Result<()> {
        Ok(())
    }

    /// The whole step from `at`, if that costs no evaluation.
    fn forecast(&mut self, _at: &Point) -> Result<Option<Direction>> {
        Ok(None)
    }

    /// Drops what was learnt in less precise arithmetic. With `exact`, it also takes every Hessian from
    /// all the rows from now on.
    fn restart(&mut self, _exact: bool) {}
}

/// How Algorithm 3 evaluates trial points and moves the radius.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Rules {
    /// Whether to evaluate the gradient with each value, which pays where the next step needs it.
    pub fused: bool,
    /// η₂: a step to the boundary that gains this share of the prediction widens the radius.
    pub very_successful: f64,
    /// γ₂
    pub growth: f64,
    /// The least γ₁; the greatest is ½.
    pub least_shrink: f64,
}

impl Rules {
    pub const PAPER: Self =
        Self { fused: false, very_successful: 0.9, growth: 2.0, least_shrink: 0.5 };
    /// The radius grows sooner and faster than in the textbooks, since a step that it cuts short wastes a
    /// pass. Interpolation cannot be trusted to shrink a step to under a tenth.
    pub const TUNED: Self =
        Self { fused: true, very_successful: 0.7, growth: 3.0, least_shrink: 0.1 };

    pub fn radius_after_success(&self, radius: f64, proposal: &Proposal, ratio: f64) -> f64 {
        let widen = proposal.on_boundary && ratio >= self.very_successful;
        // The square of the radius must stay finite.
        if widen { (self.growth * radius).min(1e100) } else { radius }
    }

    /// γ₁ for a rejected step: the minimum of the parabola through its slope and its gain.
    pub fn shrink(&self, slope: f64, gain: f64) -> f64 {
        (slope / (2.0 * (slope - gain))).max(self.least_shrink).min(0.5)
    }
}
