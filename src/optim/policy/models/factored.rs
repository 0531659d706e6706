//! A factored, sampled Hessian with secant updates, for convex problems of modest dimension.
//!
//! The matrix is both model and norm, so feature scales do not matter and a step costs one pass.

use super::modeller::Modeller;
use crate::Result;
use crate::certificate::strain;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{
    AFFORDABLE, AMORTISED, CONSTANT_HESSIAN, HESSIAN_ROWS, RARE, SLOW, UNMOVED,
};
use crate::core::vector::{dot, plus_scaled, scaled};
use crate::curvature::{Costs, Hessian, Metric, Secants, full};
use crate::loss::Convexity;
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::subproblem::Quadratic;
use crate::optim::subproblem::Step;
use crate::{FiniteSum, Sample};

pub(super) struct Factored<'o> {
    objective: &'o Objective<'o>,
    /// Of adding a row to a Hessian, and of factoring it, in units of the gradient of a row.
    per_row: f64,
    factorisation: f64,
    /// A fitted model is furthest from the optimum in its rare features, which a draw would miss.
    sees_all: bool,
    random: Random,
    held: Option<Held>,
    /// Multiplies the Hessian's sample; it doubles while full-batch progress is slow.
    effort: f64,
    /// Multiplies the damping of rare features. It fades while steps succeed, since a column with an
    /// outlier may have to move that row's margin by millions.
    caution: f64,
    /// The inverse square of the change in a score that saturates a row; zero if none does.
    steepness: f64,
}

struct Held {
    metric: Secants<Box<dyn Metric>>,
    /// The sizes of the gradient's sample and of the Hessian's, when this was formed.
    sizes: (usize, usize),
    /// Where it was formed, if from all the terms.
    exact_at: Option<Vec<f64>>,
    /// Terms whose gradients were evaluated since.
    served: usize,
    /// The decrement before the last step.
    decrement: f64,
    /// Whether a step was rejected.
    failed: bool,
}

impl<'o> Factored<'o> {
    pub fn new(objective: &'o Objective<'o>, costs: Costs, random: Random) -> Self {
        let summary = &objective.summary;
        let rare = |j: usize| summary.magnitudes[j] > 0.0 && summary.squares.density(j) < RARE;
        Self {
            objective,
            per_row: costs.hessian_row(objective.shape.features),
            factorisation: costs.hessian_factor(objective.shape.features),
            sees_all: objective.starts_warm.get() && (0..objective.shape.features).any(rare),
            random,
            held: None,
            effort: 1.0,
            caution: 10.0,
            steepness: match objective.shape.loss().facts().convexity {
                Convexity::Smooth { reach } => f64::from(reach.is_finite()),
                _ => 1.0 / (objective.constant.loss / objective.nominal_curvature()).max(1.0),
            },
        }
    }

    /// The same, with every Hessian from all the rows.
    pub fn exact(self) -> Self {
        Self { effort: self.objective.summary.rows as f64, ..self }
    }

    /// Whether the losses are quadratic, and few enough for one exact Hessian to be the quickest way.
    fn is_solved_at_once(&self) -> bool {
        let Objective { shape, summary, .. } = self.objective;
        shape.loss().facts().convexity == Convexity::Smooth { reach: f64::INFINITY }
            && self.per_row <= CONSTANT_HESSIAN.0
            && summary.rows <= CONSTANT_HESSIAN.1
    }

    /// The terms to look at, and how many of them to accumulate. The dearer an outer product is, the
    /// more it pays to choose.
    fn sizes(&self, at: &Point) -> (usize, usize) {
        let (size, dimension) = (at.sample.len() as f64, at.x.len() as f64);
        if self.is_solved_at_once() {
            return (at.sample.len(), at.sample.len());
        }
        let useful = (HESSIAN_ROWS.1 * dimension).max(size / 64.0);
        let affordable = AFFORDABLE * size / self.per_row;
        let budget = self.effort * affordable.min(useful).max(HESSIAN_ROWS.0 * dimension);
        let candidates = self.effort * budget * self.per_row / 2.0;
        let candidates = if self.sees_all || 2.0 * candidates > size { size } else { candidates };
        (candidates as usize, budget.min(size) as usize)
    }

    /// Whether to go on with the Hessian that is held, which gives `decrement` at this point.
    fn still_serves(&self, held: &Held, at: &Point, decrement: f64, tolerance: f64) -> bool {
        let ((candidates, budget), size) = (self.sizes(at), at.sample.len());
        let cost = candidates as f64 + budget as f64 * self.per_row + self.factorisation;
        let contraction = decrement / held.decrement;
        // Whether at this rate the fit ends before a new Hessian would have been paid for.
        let done_sooner = contraction < 0.5
            && decrement * contraction.powf(cost / size as f64) < 0.1 * tolerance * at.value;
        let slow = if self.sees_all { SLOW.1 } else { SLOW.0 };
        let good = held.sizes.0 == size && (contraction <= slow || done_sooner);
        !held.failed && (good || ((held.served + size) as f64) < AMORTISED * cost)
    }
}

impl Modeller for Factored<'_> {
    fn initial_radius(&self, _: &Point) -> f64 {
        f64::INFINITY
    }

    fn sample_needs(&self) -> Option<(usize, usize)> {
        self.is_solved_at_once().then(|| (self.objective.dimension(), self.objective.summary.rows))
    }

    fn sample_size(&self) -> usize {
        self.held.as_ref().map_or(0, |held| held.sizes.1)
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>> {
        let (terms, mut decrement) = (meter.sum.terms(), at.value);
        if let (Some(step), Some(held)) = (self.forecast(at), &self.held) {
            decrement = -dot(&step, &at.gradient);
            // An exact Hessian would come out the same nearby, and only lose the secants.
            let unmoved =
                |x: &Vec<f64>| strain(self.objective, &plus_scaled(&at.x, -1.0, x)) < UNMOVED;
            let smooth = self.objective.shape.loss().facts().convexity != Convexity::Kinked;
            let current = smooth && !held.failed && held.exact_at.as_ref().is_some_and(unmoved);
            if current || self.still_serves(held, at, decrement, meter.options.tolerance) {
                return Ok(Quadratic::Newton(step));
            }
            if held.sizes.0 == terms {
                self.effort = (2.0 * self.effort).min(terms as f64);
                self.caution =
                    if held.failed { (10.0 * self.caution).min(1.0) } else { self.caution / 10.0 };
            }
        }

        let (candidates, budget) = self.sizes(at);
        let sample =
            at.sample.select(&Sample::stratified(at.sample.len(), candidates, &mut self.random));
        // A rare feature may have one row that the sample missed. Far from the optimum it is damped
        // anyway, lest one step saturate its few rows.
        let curvature = self.objective.nominal_curvature();
        let one_row = curvature / sample.len() as f64;
        let damping = one_row - curvature / terms as f64
            + one_row.min(self.caution.min(0.1) * decrement * self.steepness);
        let factor: Box<dyn Metric> = match self.objective.is_single() {
            true => Box::new(full::factor(self.objective, &at.x, &sample, (budget, damping))?),
            false => Box::new(Hessian::for_steps(self.objective, at, &sample, (budget, damping))?),
        };
        let step = scaled(-1.0, &factor.solved(&at.gradient));
        let sizes = (at.sample.len(), sample.len());
        self.held = Some(Held {
            metric: Secants::new(factor),
            sizes,
            exact_at: (budget == terms).then(|| at.x.clone()),
            served: 0,
            decrement,
            failed: false,
        });
        *radius = f64::INFINITY;
        Ok(Quadratic::Newton(step))
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        let Some(held) = &mut self.held else { return };
        held.failed = step.is_none_or(|step| step.rejected.is_some());
        let Some(step) = step else { return };
        held.served += from.sample.len();
        held.decrement = -dot(&from.gradient, &step.proposal.step);
        let change = plus_scaled(&step.point.gradient, -1.0, &from.gradient);
        held.metric.update(step.proposal.step.clone(), change);
    }

    fn forecast(&self, at: &Point) -> Option<Vec<f64>> {
        Some(scaled(-1.0, &self.held.as_ref()?.metric.solved(&at.gradient)))
    }

    fn forget(&mut self) {
        self.held = None;
    }
}
