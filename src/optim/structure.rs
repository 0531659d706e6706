//! What the built-in problems know beyond [`FiniteSum`], and the default method exploits.

use super::metric::{Identity, Metric};
use super::{Curvature, CurvatureKind, FiniteSum, Sample};
use crate::{Error, Result};

/// The provided methods claim no knowledge, which suits a caller's own sum.
pub(crate) trait Structured: FiniteSum {
    fn family(&self) -> Family {
        Family::Unknown
    }

    /// The costs of explicit Hessians, if [`Self::hessian`] is on offer.
    fn hessian_costs(&self) -> Option<HessianCosts> {
        None
    }

    /// A curvature matrix, whole and row by row.
    fn hessian(&self, _x: &[f64], _sample: &Sample, _request: HessianRequest) -> Result<Vec<f64>> {
        Err(Error::Invalid("this sum has no explicit Hessian".into()))
    }

    /// The Hessian of the penalty, which is diagonal.
    fn penalty_curvature(&self) -> Vec<f64> {
        vec![0.0; self.dimension()]
    }

    /// A cheap stand-in for the curvature, for sums without an explicit Hessian.
    fn preconditioner(&self, _: &[f64], _: &Sample) -> Result<Box<dyn Metric>> {
        Ok(Box::new(Identity))
    }

    /// F(x), if it is known without a pass.
    fn known_value(&self, _x: &[f64]) -> Option<f64> {
        None
    }

    /// Whether the start is the result of an earlier fit.
    fn starts_warm(&self) -> bool {
        false
    }

    /// A bound on F(x) − F\* from the value and gradient at x alone.
    fn gap_bound(&self, _value: f64, _gradient: &[f64]) -> f64 {
        f64::INFINITY
    }

    /// A bound on how far `step` moves the margin of any row. The curvature of a row changes by at
    /// most the exponential of that.
    fn reach(&self, _step: &[f64]) -> f64 {
        0.0
    }

    /// Whether F has sunk so near an infimum it never attains that going on is pointless.
    fn has_vanished(&self, _value: f64) -> bool {
        false
    }

    /// The machine epsilon of the arithmetic in use.
    fn epsilon(&self) -> f64 {
        f64::EPSILON
    }

    /// Switches to more precise arithmetic, if there is any left, and says whether it did.
    fn refine(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Unknown,
    /// A convex loss of linear scores.
    Convex,
    /// A nonconvex loss of linear scores.
    Nonconvex,
    Network,
}

/// Estimates from the shape of the data, never from a clock, so that runs repeat. The unit is the
/// gradient of one term.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HessianCosts {
    pub per_term: f64,
    pub factorisation: f64,
    /// Whether some feature is so rare that an even draw of the terms may miss it.
    pub rare_features: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum HessianRequest {
    /// An estimate from about `budget` of the sampled terms, those with most curvature. `damping`
    /// is the curvature to add for features that few of them have.
    Estimate { kind: CurvatureKind, budget: usize, damping: f64 },
    /// A matrix below the Hessian of convex losses, without the penalty's: the share of at least
    /// about `budget` of the sampled terms and no more, less its rounding error.
    LowerBound { budget: usize },
}

/// A caller's own sum.
pub(crate) struct Opaque<'a>(pub &'a dyn FiniteSum);

impl Structured for Opaque<'_> {}

impl FiniteSum for Opaque<'_> {
    fn terms(&self) -> usize {
        self.0.terms()
    }

    fn dimension(&self) -> usize {
        self.0.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.0.value(x, sample)
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.0.gradient(x, sample, gradient)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        self.0.curvature(x, sample, kind)
    }

    fn agree_to_stop(&self, wish: bool) -> Result<bool> {
        self.0.agree_to_stop(wish)
    }
}
