//! The default for networks, which have more parameters than the data have rows: many steps on
//! small, fresh samples, each preconditioned by Kronecker factors.

use std::rc::Rc;

use rand::SeedableRng;

use super::{Plan, Policy, Rules};
use crate::Result;
use crate::optim::knob;
use crate::optim::meter::{Meter, Point};
use crate::optim::metric::Metric;
use crate::optim::subproblem::{Krylov, Model};
use crate::optim::{CurvatureKind, Random, Sample};

pub(super) struct Network {
    terms: usize,
    size: usize,
    kind: CurvatureKind,
    /// The preconditioner, with the steps it has served.
    metric: Option<(Rc<dyn Metric>, usize)>,
    random: Random,
}

impl Network {
    pub fn new(meter: &Meter<'_>) -> Self {
        let (terms, options) = (meter.sum.terms(), meter.options);
        Self {
            terms,
            size: terms.min(knob("BATCH", 1000.0) as usize),
            kind: options
                .curvature
                .or(CurvatureKind::GaussNewton)
                .unwrap_or(CurvatureKind::GaussNewton),
            metric: None,
            random: Random::seed_from_u64(options.seed),
        }
    }
}

impl Policy for Network {
    fn rules(&self) -> Rules {
        Rules { fused: self.size == self.terms, ..Rules::PAPER }
    }

    fn initial_radius(&self, start: &Point) -> f64 {
        start.value.sqrt()
    }

    fn plan(&self) -> Plan {
        Plan {
            sample_size: self.size,
            curvature_sample_size: self.size,
            inner_steps: self.terms / self.size,
        }
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        (steps < self.plan().inner_steps)
            .then(|| Sample::stratified(self.terms, self.size, &mut self.random))
    }

    fn model<'a>(&mut self, meter: &'a Meter<'_>, at: &Point, _: &mut f64) -> Result<Model<'a>> {
        let (metric, served) = match self.metric.take() {
            Some((metric, served)) if served < 10 => (metric, served),
            _ => {
                let positions = Sample::stratified(self.size, 1000, &mut self.random);
                (meter.preconditioner(&at.x, &at.sample.select(&positions), 1e-3)?.into(), 0)
            }
        };
        self.metric = Some((metric.clone(), served + 1));
        Ok(Model::Krylov(Krylov {
            matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
            metric,
            max_steps: if self.size == self.terms { 30 } else { 1 },
            enough: Box::new(move |cg| Ok(cg.reduction <= 0.1 || meter.is_exhausted()?)),
        }))
    }

    fn adapt(&mut self, agreement: f64) {
        if agreement < 0.5 {
            self.size = self.terms.min(2 * self.size);
        }
    }
}
