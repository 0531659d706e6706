//! Access to the sum that counts work and time against the limits.

use std::cell::{Cell, RefCell};
use std::ops::DerefMut;
use std::time::Instant;

use super::options::{Aim, Options};
use super::report::{Stage, Work};
use crate::certificate::error_of_value;
use crate::core::add_new;
use crate::core::cg::CgVectors;
use crate::core::sum::Point;
use crate::core::vector::{is_finite, plus_scaled};
use crate::objective::{Network, Objective};
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

pub(crate) struct Meter<'a> {
    pub sum: &'a dyn FiniteSum,
    /// The same sum if it is a built-in problem, of which the default method can ask much more.
    pub objective: Option<&'a Objective<'a>>,
    pub options: &'a Options,
    pub aim: Aim,
    /// The stages so far, each once.
    pub route: RefCell<Vec<&'static str>>,
    work: Cell<Work>,
    /// The rows that the objective had visited for its matrices before this run.
    visited_before: f64,
    /// Moved forward by the time that is off the clock.
    started: Cell<Instant>,
    /// The seconds before the checkpoint that this run goes on from. They do not count against its limit.
    earlier_seconds: Cell<f64>,
}

impl<'a> Meter<'a> {
    pub fn new(
        sum: &'a dyn FiniteSum,
        objective: Option<&'a Objective<'a>>,
        options: &'a Options,
        aim: Aim,
    ) -> Self {
        let (work, visited_before) = (Cell::default(), objective.map_or(0.0, Objective::visited));
        let (route, started) = (RefCell::default(), Cell::new(Instant::now()));
        Self {
            sum,
            objective,
            options,
            aim,
            route,
            work,
            visited_before,
            started,
            earlier_seconds: Cell::default(),
        }
    }

    /// Goes on from the time and the work of an earlier run.
    pub fn resume(&self, seconds: f64, work: Work) {
        let terms = self.sum.terms() as f64;
        self.objective.inspect(|objective| objective.visit(work.hessian_passes * terms));
        self.work.set(work);
        self.earlier_seconds.set(seconds);
    }

    /// Records that a stage of the route runs.
    pub fn enter(&self, stage: Stage) {
        add_new(&mut self.route.borrow_mut(), [stage.name()]);
    }

    /// Whether the start is already near the optimum.
    pub fn starts_warm(&self) -> bool {
        match self.aim {
            Aim::Fit => self.objective.is_some_and(|objective| objective.starts_warm),
            Aim::Confirm | Aim::Polish => true,
            Aim::Start { is_warm } => is_warm,
        }
    }

    /// The objective, if it is a convex one.
    pub fn convex(&self) -> Option<&'a Objective<'a>> {
        self.objective.filter(|objective| objective.shape.is_convex())
    }

    /// The objective, if it is a network's.
    pub fn network(&self) -> Option<Network<'a>> {
        self.objective?.network()
    }

    /// The machine epsilon of the arithmetic in use.
    pub fn epsilon(&self) -> f64 {
        self.objective.map_or(f64::EPSILON, |objective| objective.precision().epsilon())
    }

    pub fn work(&self) -> Work {
        let visited = self.objective.map_or(0.0, Objective::visited) - self.visited_before;
        Work { hessian_passes: visited / self.sum.terms() as f64, ..self.work.get() }
    }

    pub fn all(&self) -> Sample {
        Sample::all(self.sum.terms())
    }

    pub fn is_all(&self, sample: &Sample) -> bool {
        sample.len() == self.sum.terms()
    }

    pub fn seconds(&self) -> f64 {
        self.earlier_seconds.get() + self.started.get().elapsed().as_secs_f64()
    }

    /// Whether this process has used up its time.
    pub fn is_late(&self) -> bool {
        self.started.get().elapsed().as_secs_f64() >= self.options.max_seconds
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
        // The shares of an epoch's batches may add up to a little under 1.
        self.work().passes * (1.0 + 1e-9) >= self.options.max_passes
    }

    /// Whether a limit is reached, so that long loops should wind up.
    pub fn is_exhausted(&self) -> Result<bool> {
        Ok(self.is_out_of_passes()
            || self.options.max_seconds.is_finite() && self.sum.agree_to_stop(self.is_late())?)
    }

    /// The least difference that two values near a point show reliably.
    pub fn resolution(&self, at: &Point) -> f64 {
        let precise = self.convex().filter(|objective| !objective.precision().is_single());
        let of_scores = precise.map_or(0.0, |objective| error_of_value(objective, &at.x, at.value));
        (4.0 * self.epsilon()).max(1e-13) * at.value.abs() + of_scores
    }

    /// `x` plus a multiple of a step, kept within any bounds.
    pub fn moved(&self, x: &[f64], factor: f64, step: &[f64]) -> Vec<f64> {
        let mut moved = plus_scaled(x, factor, step);
        self.objective.inspect(|objective| objective.penalty.confine(&mut moved));
        moved
    }

    /// Whether F has a part that the gradients leave out.
    pub fn is_rough(&self) -> bool {
        self.objective.is_some_and(|objective| !objective.penalty.is_smooth())
    }

    /// The gain between two points in the part of F that the gradients leave out.
    pub fn rough_gain(&self, from: &[f64], to: &[f64]) -> f64 {
        self.objective.map_or(0.0, |objective| objective.penalty.rough_gain(from, to))
    }

    /// Counts a visit to so many terms, each worth so many of the paper's gradient evaluations.
    pub fn count(&self, terms: f64, evaluations: f64) {
        let (mut work, share) = (self.work.get(), terms / self.sum.terms() as f64);
        work.passes += share;
        work.gradient_evaluations += evaluations * share;
        self.work.set(work);
    }

    pub fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.count(sample.len() as f64, 1.0);
        self.sum.gradient(x, sample, gradient)
    }

    pub fn evaluate(&self, x: Vec<f64>, sample: Sample, with_gradient: bool) -> Result<Point> {
        let mut gradient = vec![0.0; if with_gradient { x.len() } else { 0 }];
        let value = if !is_finite(&x) {
            f64::NAN
        } else if with_gradient {
            self.gradient(&x, &sample, &mut gradient)?
        } else {
            self.count(sample.len() as f64, 0.5);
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
        Ok(self.counted(self.sum.curvature(x, sample, kind)?, sample.len() as f64))
    }

    /// CG's vectors, each of whose products visits so many terms.
    pub fn counted_vectors<V>(&self, vectors: V, terms: f64) -> Metered<'_, V> {
        Metered { meter: self, vectors, terms }
    }

    /// A matrix each of whose products visits so many terms.
    pub fn counted<'b>(
        &'b self,
        mut matrix: Box<dyn Curvature + 'b>,
        terms: f64,
    ) -> Box<dyn Curvature + 'b> {
        Box::new(move |vector: &[f64], product: &mut [f64]| {
            self.count(terms, 1.0);
            matrix.multiply(vector, product)
        })
    }
}

/// Vectors on a device, or a pointer to them. Products that it made ahead and that were not needed do not count.
pub(crate) struct Metered<'a, V> {
    meter: &'a Meter<'a>,
    vectors: V,
    terms: f64,
}

impl<V: DerefMut<Target: CgVectors>> CgVectors for Metered<'_, V> {
    fn start(&mut self, gradient: &[f64]) -> Result<f64> {
        self.vectors.start(gradient)
    }

    fn multiply(&mut self) -> Result<f64> {
        self.meter.count(self.terms, 1.0);
        self.vectors.multiply()
    }

    fn advance(&mut self, alpha: f64) -> f64 {
        self.vectors.advance(alpha)
    }

    fn turn(&mut self, beta: f64) {
        self.vectors.turn(beta);
    }

    fn finish(&mut self, t: f64) -> Result<Vec<f64>> {
        self.vectors.finish(t)
    }
}
