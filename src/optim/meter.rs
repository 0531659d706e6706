//! Access to the sum that counts work and time against the limits.

use std::cell::Cell;
use std::time::Instant;

use super::metric::{Cholesky, Metric};
use super::structure::{Family, HessianRequest, Structured};
use super::{Curvature, CurvatureKind, Options, Sample, Work};
use crate::core::vector::is_finite;
use crate::{Error, Result};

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
}

pub(crate) struct Meter<'a> {
    pub sum: &'a dyn Structured,
    pub options: &'a Options,
    work: Cell<Work>,
    /// Moved forward by the time that is off the clock.
    started: Cell<Instant>,
}

impl<'a> Meter<'a> {
    pub fn new(sum: &'a dyn Structured, options: &'a Options) -> Self {
        Self { sum, options, work: Cell::default(), started: Cell::new(Instant::now()) }
    }

    pub fn all(&self) -> Sample {
        Sample::all(self.sum.terms())
    }

    pub fn is_all(&self, sample: &Sample) -> bool {
        sample.len() == self.sum.terms()
    }

    pub fn work(&self) -> Work {
        self.work.get()
    }

    pub fn seconds(&self) -> f64 {
        self.started.get().elapsed().as_secs_f64()
    }

    /// Neither the time nor the work of `task` counts.
    pub fn off_the_clock<T>(&self, task: impl FnOnce() -> T) -> T {
        let (before, work) = (Instant::now(), self.work());
        let result = task();
        self.work.set(work);
        self.started.set(self.started.get() + before.elapsed());
        result
    }

    pub fn is_out_of_passes(&self) -> bool {
        self.work().passes >= self.options.max_passes
    }

    /// Whether a limit is reached, so that long loops should wind up.
    pub fn is_exhausted(&self) -> Result<bool> {
        let limit = self.options.max_seconds;
        Ok(self.is_out_of_passes()
            || limit.is_finite() && self.sum.agree_to_stop(self.seconds() >= limit)?)
    }

    /// The least difference that two values near `value` show reliably.
    pub fn resolution(&self, value: f64) -> f64 {
        (4.0 * self.sum.epsilon()).max(1e-13) * value.abs()
    }

    fn share(&self, terms: usize) -> f64 {
        terms as f64 / self.sum.terms() as f64
    }

    fn count(&self, terms: usize, evaluations: f64) {
        let mut work = self.work();
        work.passes += self.share(terms);
        work.gradient_evaluations += evaluations * self.share(terms);
        self.work.set(work);
    }

    fn count_hessian(&self, sample: &Sample) {
        let mut work = self.work();
        work.hessian_passes += self.share(sample.len());
        self.work.set(work);
    }

    pub fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.count(sample.len(), 1.0);
        self.sum.gradient(x, sample, gradient)
    }

    pub fn evaluate(&self, x: Vec<f64>, sample: Sample, with_gradient: bool) -> Result<Point> {
        let mut gradient = vec![0.0; if with_gradient { x.len() } else { 0 }];
        let value = if !is_finite(&x) {
            f64::NAN
        } else if with_gradient {
            self.gradient(&x, &sample, &mut gradient)?
        } else {
            self.count(sample.len(), 0.5);
            self.sum.value(&x, &sample)?
        };
        Ok(Point { x, sample, value, gradient })
    }

    /// Makes `point` hold its gradient on `sample`, at no cost if it already does.
    pub fn complete(&self, point: Point, sample: Sample) -> Result<Point> {
        if point.has_gradient() && point.sample.is_clone_of(&sample) {
            return Ok(point);
        }
        self.evaluate(point.x, sample, true)
    }

    pub fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (mut matrix, terms) = (self.sum.curvature(x, sample, kind)?, sample.len());
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            self.count(terms, 1.0);
            matrix.multiply(vector, product)
        }))
    }

    pub fn hessian(&self, x: &[f64], sample: &Sample, request: HessianRequest) -> Result<Vec<f64>> {
        self.count_hessian(sample);
        self.sum.hessian(x, sample, request)
    }

    /// The factored Gauss-Newton matrix; see [`HessianRequest::Estimate`].
    pub fn factor(
        &self,
        x: &[f64],
        sample: &Sample,
        budget: usize,
        damping: f64,
    ) -> Result<Cholesky> {
        let request =
            HessianRequest::Estimate { kind: CurvatureKind::GaussNewton, budget, damping };
        Cholesky::of_semidefinite(&self.hessian(x, sample, request)?).ok_or_else(|| {
            Error::Invalid(
                "the Hessian is not finite: the features or weights are too large".into(),
            )
        })
    }

    pub fn preconditioner(&self, x: &[f64], sample: &Sample) -> Result<Box<dyn Metric>> {
        let visits = match self.sum.family() {
            Family::Unknown => 0,
            Family::Network => 1,
            // One for the diagonal, and one for the means.
            Family::Convex | Family::Nonconvex => 2,
        };
        (0..visits).for_each(|_| self.count_hessian(sample));
        self.sum.preconditioner(x, sample)
    }
}
