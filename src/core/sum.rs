//! What the methods minimise.

use super::sample::Sample;
use super::vector::{dot, is_finite};
use crate::Result;

/// A function F(x) = (1/n) Σ fᵢ(x) whose mean over any sample of terms can be evaluated.
///
/// A penalty belongs in every term, so that each sampled mean includes it in full. The methods
/// never pass an empty sample. A value that is NaN or infinite makes them refuse the step.
pub trait FiniteSum {
    /// The number of terms, n.
    fn terms(&self) -> usize;

    /// The length of x.
    fn dimension(&self) -> usize;

    /// The mean of the sampled terms at `x`.
    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64>;

    /// The mean of the sampled terms at `x`. Overwrites `gradient` with its gradient.
    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64>;

    /// The curvature of the mean of the sampled terms at `x`. The returned value owns whatever its
    /// products share. A sum with no Gauss-Newton matrix may return its Hessian for both kinds.
    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>>;

    /// Turns this process's wish to stop into a decision. A sum that is spread over several
    /// processes returns whether any of them wants to, so that all take the same branch.
    fn agree_to_stop(&self, wish: bool) -> Result<bool> {
        Ok(wish)
    }
}

/// A symmetric matrix known by its products. Any closure of the right form is one.
pub trait Curvature {
    /// Overwrites `product` with the matrix times `vector`.
    fn multiply(&mut self, vector: &[f64], product: &mut [f64]) -> Result<()>;
}

impl<F: FnMut(&[f64], &mut [f64]) -> Result<()>> Curvature for F {
    fn multiply(&mut self, vector: &[f64], product: &mut [f64]) -> Result<()> {
        self(vector, product)
    }
}

/// Which matrix describes the curvature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CurvatureKind {
    /// The Hessian, which may be indefinite.
    Hessian,
    /// The generalised Gauss-Newton matrix, which is positive semidefinite.
    GaussNewton,
}

/// A point with its value and gradient on one sample.
#[derive(Clone, Debug)]
pub(crate) struct Point {
    pub x: Vec<f64>,
    pub sample: Sample,
    pub value: f64,
    /// Empty if only the value was evaluated.
    pub gradient: Vec<f64>,
}

impl Point {
    pub fn has_gradient(&self) -> bool {
        !self.gradient.is_empty()
    }

    pub fn is_finite(&self) -> bool {
        self.value.is_finite() && is_finite(&self.gradient)
    }

    /// F here less F at `to`, or −∞ if `to` is not finite. Two rounded values cannot show a gain under
    /// their resolution, but the trapezoid rule on the two gradients can. `rough` is the gain in any
    /// part of F that the gradients leave out.
    pub fn gain(&self, to: &Self, step: &[f64], rough: f64, resolution: f64) -> f64 {
        let difference = self.value - to.value;
        if !to.is_finite() {
            f64::NEG_INFINITY
        } else if to.has_gradient() {
            let trapezoid = rough - (dot(&self.gradient, step) + dot(&to.gradient, step)) / 2.0;
            trapezoid.max(difference - resolution).min(difference + resolution)
        } else {
            difference
        }
    }

    /// A point that is known to be no worse than `value`, though rounding may show it so.
    pub fn no_higher(self, value: f64) -> Self {
        Self { value: self.value.min(value), ..self }
    }
}
