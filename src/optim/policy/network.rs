//! The default for networks, which have more parameters than the data have rows.
//!
//! No sample can be solved without overfitting it, so each gets one step, with Kronecker factors as
//! both model and norm. The sample grows by the paper's test. On all the terms, CG takes over, with
//! exact products and the factors as its preconditioner.

use std::rc::Rc;

use rand::SeedableRng;

use super::choices::{Plan, Policy, Rules};
use super::paper::AGREEMENT;
use crate::CurvatureKind;
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{NETWORK_SAMPLE, RESTRAINT};
use crate::core::vector::scaled;
use crate::curvature::{Kronecker, Metric};
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::options::Options;
use crate::optim::subproblem::{Krylov, Quadratic};

pub(super) struct Network<'o> {
    objective: &'o Objective<'o>,
    terms: usize,
    size: usize,
    kind: CurvatureKind,
    /// The factors, with the terms they have served.
    metric: Option<(Rc<Kronecker>, usize)>,
    steps: usize,
    random: Random,
}

impl<'o> Network<'o> {
    pub fn new(objective: &'o Objective<'o>, options: &Options) -> Self {
        let terms = objective.summary.rows;
        Self {
            objective,
            terms,
            size: terms.min(NETWORK_SAMPLE),
            kind: options
                .curvature
                .or(CurvatureKind::GaussNewton)
                .unwrap_or(CurvatureKind::GaussNewton),
            metric: None,
            steps: 0,
            random: Random::seed_from_u64(options.seed),
        }
    }
}

impl Policy for Network<'_> {
    fn rules(&self) -> Rules {
        Rules { fused: self.size == self.terms, ..Rules::PAPER }
    }

    fn initial_radius(&self, start: &Point) -> f64 {
        start.value.sqrt()
    }

    fn plan(&self) -> Plan {
        let inner_steps = if self.size == self.terms { 1 } else { self.terms.div_ceil(self.size) };
        Plan { sample_size: self.size, curvature_sample_size: self.size, inner_steps }
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        (steps < self.plan().inner_steps)
            .then(|| Sample::uniform(self.terms, self.size, &mut self.random))
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>> {
        self.steps += 1;
        // The factors change fast at first, so they are renewed more often then.
        let lifetime = self.terms.min(self.size * (self.steps / 4).min(20));
        let (metric, served) = match self.metric.take() {
            Some((metric, served)) if served < lifetime => (metric, served),
            held => {
                let positions = Sample::stratified(self.size, NETWORK_SAMPLE, &mut self.random);
                let earlier = held.as_ref().map(|(factors, _)| &**factors);
                (
                    Kronecker::new(self.objective, &at.x, &at.sample.select(&positions), earlier)?
                        .into(),
                    0,
                )
            }
        };
        self.metric = Some((metric.clone(), served + self.size));
        if self.size < self.terms {
            // No model may promise more than the loss there is.
            *radius = at.value.sqrt();
            return Ok(Quadratic::Newton(scaled(-RESTRAINT, &metric.solved(&at.gradient))));
        }
        Ok(Quadratic::Krylov(Krylov {
            matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
            metric,
            max_steps: 30,
            enough: Box::new(move |cg| Ok(cg.reduction <= 0.1 || meter.is_exhausted()?)),
        }))
    }

    fn adapt(&mut self, agreement: f64) {
        if agreement < AGREEMENT {
            self.size = self.terms.min(2 * self.size);
        }
    }
}
