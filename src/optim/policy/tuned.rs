//! The default sampling for sums with far more terms than parameters: solve a sample down to its
//! noise, move to a much larger one, and evaluate F only once the next would be most of the terms.

use rand::SeedableRng;

use super::curvature::{self, Source};
use super::{Plan, Policy, Rules};
use crate::Result;
use crate::core::vector::dot;
use crate::optim::astr::Step;
use crate::optim::meter::{Meter, Point};
use crate::optim::structure::Family;
use crate::optim::subproblem::Model;
use crate::optim::{Random, Sample};

const GROWTH: usize = 8;
/// The most steps on one sample. It bounds R, so s reaches n whatever the steps gain.
const STEPS_PER_SAMPLE: usize = 10;

pub(super) struct Tuned {
    terms: usize,
    dimension: usize,
    sample: Sample,
    steps_on_sample: usize,
    /// Whether the sample has no more to teach.
    spent: bool,
    source: Box<dyn Source>,
    random: Random,
}

impl Tuned {
    pub fn new(meter: &Meter<'_>) -> Self {
        let (terms, dimension) = (meter.sum.terms(), meter.sum.dimension());
        let mut random = Random::seed_from_u64(meter.options.seed);
        // The last sample is an eighth of the terms. A nonconvex loss needs more terms for each
        // parameter, since it may never leave a minimum that a small sample has led it into.
        let per_parameter = if meter.sum.family() == Family::Nonconvex { 100 } else { 20 };
        let least = (per_parameter * dimension).max(500);
        let mut size = terms / GROWTH;
        while size / GROWTH >= least {
            size /= GROWTH;
        }
        // A model that has been fitted before is nearer the optimum than that of any sample.
        let size =
            if meter.sum.starts_warm() || 3 * least > terms { terms } else { size.max(least) };
        let sample = Sample::stratified(terms, size, &mut random);
        let source = curvature::select(meter, Random::from_rng(&mut random));
        Self { terms, dimension, sample, steps_on_sample: 0, spent: false, source, random }
    }
}

impl Policy for Tuned {
    fn rules(&self) -> Rules {
        Rules::TUNED
    }

    fn initial_radius(&self, start: &Point) -> f64 {
        self.source.initial_radius(start)
    }

    fn plan(&self) -> Plan {
        Plan {
            sample_size: self.sample.len(),
            curvature_sample_size: self.source.sample_size(),
            inner_steps: if self.sample.len() == self.terms { 1 } else { STEPS_PER_SAMPLE },
        }
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        if self.sample.len() == self.terms {
            return (steps == 0).then(|| self.sample.clone());
        }
        if self.spent || self.steps_on_sample == STEPS_PER_SAMPLE {
            let size = GROWTH * self.sample.len();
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
    ) -> Result<Model<'a>> {
        self.source.model(meter, at, radius)
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        self.source.learn(from, step);
        self.spent = step.is_none_or(|step| {
            let at = &step.point;
            // The minimum of a sample lies about this far above the minimum of F.
            let noise = at.value.abs() * self.dimension as f64 / at.sample.len() as f64;
            match self.source.forecast(at) {
                Some(next) => -dot(&next, &at.gradient) < noise / 2.0,
                None => step.gain < noise && !step.proposal.on_boundary,
            }
        });
    }

    fn adapt(&mut self, _: f64) {
        self.sample = Sample::all(self.terms);
    }

    fn forecast(&self, at: &Point) -> Option<Vec<f64>> {
        self.source.forecast(at)
    }

    fn forget(&mut self) {
        self.source.forget();
    }
}
