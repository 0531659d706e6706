//! The default sampling for sums with far more terms than parameters: solve a sample down to its
//! noise, move to a much larger one, and evaluate F only once the next would be most of the terms.

use rand::SeedableRng;

use super::choices::{Leap, Plan, Policy, Pulse, Rules};
use super::head_start::HeadStart;
use super::models::{self, Modeller};
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{self, SAMPLE_GROWTH, STEPS_PER_SAMPLE};
use crate::core::vector::dot;
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::subproblem::Quadratic;
use crate::optim::subproblem::Step;

pub(super) struct Tuned<'o> {
    convex: Option<&'o Objective<'o>>,
    terms: usize,
    dimension: usize,
    sample: Sample,
    steps_on_sample: usize,
    /// Whether the sample has no more to teach.
    spent: bool,
    head_start: Option<HeadStart<'o>>,
    modeller: Box<dyn Modeller + 'o>,
    random: Random,
}

impl<'o> Tuned<'o> {
    pub fn new(meter: &Meter<'o>) -> Self {
        let (terms, dimension) = (meter.sum.terms(), meter.sum.dimension());
        let mut random = Random::seed_from_u64(meter.options.seed);
        let per_parameter = match meter.objective.is_some() && meter.convex().is_none() {
            true => tuning::NONCONVEX_ROWS_PER_PARAMETER,
            false => tuning::ROWS_PER_PARAMETER,
        };
        let modeller = models::select(meter, Random::from_rng(&mut random));
        let (dimension, per_parameter) =
            modeller.sample_needs().unwrap_or((dimension, per_parameter));
        let least = (per_parameter * dimension).max(tuning::LEAST_SAMPLE);
        // The sizes are counted down from n, so that the last step up to it is like the others.
        let mut size = terms / SAMPLE_GROWTH;
        let quickest = meter.objective.map_or(0, |objective| objective.rows_per_round_trip());
        while size / SAMPLE_GROWTH >= least.max(quickest) {
            size /= SAMPLE_GROWTH;
        }
        // A model that has been fitted before is nearer the optimum than that of any sample.
        let size = if meter.objective.is_some_and(|objective| objective.starts_warm.get())
            || 3 * least > terms
        {
            terms
        } else {
            size.max(least)
        };
        let head_start =
            meter.convex().and_then(|objective| HeadStart::choose(objective, meter.options.seed));
        // A head start has no samples, and like them it needs no gradient at the start.
        let size = if head_start.is_some() { 1 } else { size };
        let sample = Sample::stratified(terms, size, &mut random);
        Self {
            convex: meter.convex(),
            terms,
            dimension,
            sample,
            steps_on_sample: 0,
            spent: false,
            head_start,
            modeller,
            random,
        }
    }
}

impl Policy for Tuned<'_> {
    fn rules(&self) -> Rules {
        Rules::TUNED
    }

    fn initial_radius(&self, start: &Point) -> f64 {
        self.modeller.initial_radius(start)
    }

    fn plan(&self) -> Plan {
        Plan {
            sample_size: self.sample.len(),
            curvature_sample_size: self.modeller.sample_size(),
            inner_steps: if self.sample.len() == self.terms { 1 } else { STEPS_PER_SAMPLE },
        }
    }

    fn leap(
        &mut self,
        meter: &Meter<'_>,
        _: &Point,
        _: &mut f64,
        _: Pulse<'_>,
    ) -> Result<Option<Leap>> {
        let x = self.head_start.take().map(|head_start| head_start.run(meter)).transpose()?;
        Ok(x.map(|x| Leap { x, steps: 1, expected_gain: 0.0 }))
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        if self.sample.len() == self.terms {
            return (steps == 0).then(|| self.sample.clone());
        }
        if self.spent || self.steps_on_sample == STEPS_PER_SAMPLE {
            let size = SAMPLE_GROWTH * self.sample.len();
            if 3 * size > self.terms {
                return None;
            }
            self.sample = Sample::stratified(self.terms, size, &mut self.random);
            (self.steps_on_sample, self.spent) = (0, false);
        }
        self.steps_on_sample += 1;
        Some(self.sample.clone())
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>> {
        self.modeller.model(meter, at, radius)
    }

    fn extend(&self, meter: &Meter<'_>, from: &Point, step: Step) -> Result<Step> {
        self.modeller.extend(meter, from, step)
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        self.modeller.learn(from, step);
        self.spent = step.is_none_or(|step| {
            let at = &step.point;
            // The minimum of a sample lies about this far above the minimum of F.
            let noise = at.value.abs() * self.dimension as f64 / at.sample.len() as f64;
            match self.modeller.forecast(at) {
                Some(next) => -dot(&next, &at.gradient) < noise / 2.0,
                None => step.gain < noise && !step.proposal.on_boundary,
            }
        });
    }

    fn adapt(&mut self, _: f64) {
        self.sample = Sample::all(self.terms);
    }

    fn forecast(&self, at: &Point) -> Option<Vec<f64>> {
        self.modeller.forecast(at)
    }

    fn forget(&mut self) {
        self.modeller.forget();
    }

    fn escalate(&mut self) {
        if let Some(objective) = self.convex {
            self.modeller = models::exact(objective, Random::from_rng(&mut self.random));
        }
    }
}
