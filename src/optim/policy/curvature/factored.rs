//! A factored, sampled Hessian with secant updates, for convex problems of modest dimension.
//!
//! The matrix is both model and norm, so feature scales do not matter and a step costs one pass.

use super::Source;
use crate::Result;
use crate::optim::astr::Step;
use crate::optim::knob;
use crate::optim::meter::{Meter, Point};
use crate::optim::metric::{Cholesky, Metric, Secants};
use crate::optim::structure::HessianCosts;
use crate::optim::subproblem::Model;
use crate::optim::vector::{dot, plus_scaled, scaled};
use crate::optim::{Random, Sample};

pub(super) struct Factored {
    costs: HessianCosts,
    random: Random,
    held: Option<Held>,
    /// Multiplies the Hessian's sample; it grows while full-batch progress is slow.
    effort: f64,
}

struct Held {
    metric: Secants<Cholesky>,
    /// The sizes of the gradient's sample and of the Hessian's, when this was formed.
    sizes: (usize, usize),
    /// Terms whose gradients were evaluated since.
    spent: f64,
    /// The decrement before the last step.
    decrement: f64,
    failed: bool,
}

impl Factored {
    pub fn new(costs: HessianCosts, random: Random) -> Self {
        Self { costs, random, held: None, effort: 1.0 }
    }

    /// The terms to look at, and how many of them to accumulate.
    fn sizes(&self, at: &Point, terms: usize) -> (usize, usize) {
        let (size, dimension) = (at.sample.len() as f64, at.x.len() as f64);
        let affordable = knob("AFFORD", 1.0) * size / self.costs.per_term;
        let useful = (knob("USEFUL", 200.0) * dimension).max(size / 64.0);
        let budget = self.effort * affordable.min(useful).max(knob("MINROWS", 6.0) * dimension);
        let candidates = budget * self.effort * (self.costs.per_term * knob("CAND", 0.5)).max(1.0);
        let _ = terms;
        (candidates.min(size) as usize, budget.min(size) as usize)
    }

    fn cost(&self, (candidates, budget): (usize, usize)) -> f64 {
        candidates as f64 + budget as f64 * self.costs.per_term + self.costs.factorisation
    }
}

impl Source for Factored {
    fn initial_radius(&self, _: &Point) -> f64 {
        f64::INFINITY
    }

    fn sample_size(&self) -> usize {
        self.held.as_ref().map_or(0, |held| held.sizes.1)
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Model<'a>> {
        let terms = meter.sum.terms();
        let mut decrement = at.value;
        if let (Some(step), Some(held)) = (self.forecast(at), &self.held) {
            decrement = -dot(&step, &at.gradient);
            let same_sample = held.sizes.0 == at.sample.len();
            let contraction = decrement / held.decrement;
            let slow = contraction > knob("SLOW", 0.03);
            let cost = self.cost(self.sizes(at, terms));
            let paid = held.spent + at.sample.len() as f64 >= knob("PAID", 0.7) * cost;
            let target = meter.options.tolerance * at.value;
            let near = decrement
                * contraction.min(1.0).powf(knob("NEAR", 1.0) * cost / at.sample.len() as f64)
                < target * 0.1
                && contraction < 0.5;
            let keep = !held.failed && (!paid || same_sample && (!slow || near));
            if knob("V", 0.0) > 0.0 {
                eprintln!(
                    "  s {} F {:.9} decr {:.2e} contraction {:.3} bound {:.1e} reach {:.2} keep {keep} failed {} passes {:.2} t {:.2}ms",
                    at.sample.len(),
                    at.value,
                    decrement,
                    contraction,
                    meter.sum.gap_bound(at.value, &at.gradient),
                    meter.sum.reach(&step),
                    held.failed,
                    meter.work().passes,
                    meter.seconds() * 1e3
                );
            }
            if keep {
                return Ok(Model::Newton(step));
            }
            if same_sample && meter.is_all(&at.sample) {
                self.effort *= knob("EFFORT", 2.0);
            }
        }

        let (candidates, budget) = self.sizes(at, terms);
        let positions = Sample::stratified(at.sample.len(), candidates, &mut self.random);
        let unseen = 1.0 / candidates as f64 - 1.0 / terms as f64;
        let damping = knob("UNSEEN", 0.25) * unseen
            + (knob("LM", 0.01) * decrement).min(knob("LMCAP", 0.25) / candidates as f64);
        let factor = meter.factor(&at.x, &at.sample.select(&positions), budget, damping)?;
        if knob("V", 0.0) > 0.0 {
            eprintln!("    hessian {candidates} / {budget} t {:.2}ms", meter.seconds() * 1e3);
        }
        let step = scaled(-1.0, &factor.solved(&at.gradient));
        self.held = Some(Held {
            metric: Secants::new(factor),
            sizes: (at.sample.len(), candidates),
            spent: 0.0,
            decrement,
            failed: false,
        });
        *radius = f64::INFINITY;
        Ok(Model::Newton(step))
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        let Some(held) = &mut self.held else { return };
        let Some(step) = step else {
            held.failed = true;
            return;
        };
        held.failed = step.rejections > 0;
        held.spent += ((1 + step.rejections) * from.sample.len()) as f64;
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
