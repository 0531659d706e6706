//! The settings of the paper's sections 5 and 6.

use std::rc::Rc;

use rand::SeedableRng;

use super::policy::{Plan, Policy, Rules};
use crate::CurvatureKind;
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::vector::norm;
use crate::curvature::Identity;
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::options::Options;
use crate::optim::subproblem::{CgState, Krylov, Quadratic};

/// θ: the sample grows if τ falls under this.
pub(crate) const AGREEMENT: f64 = 0.5;
/// ω
const GROWTH: usize = 2;
const MAX_CG_STEPS: usize = 30;

pub(crate) struct Paper {
    terms: usize,
    size: usize,
    curvature_size: usize,
    /// `None` in the first-order form.
    kind: Option<CurvatureKind>,
    random: Random,
}

impl Paper {
    pub fn new(terms: usize, options: &Options) -> Self {
        let size = terms.div_ceil(100);
        Self { size, curvature_size: size.div_ceil(10), ..Self::full_batch(terms, options) }
    }

    /// Trust-region Newton-CG, which is the state that ASTR ends in.
    pub fn full_batch(terms: usize, options: &Options) -> Self {
        Self {
            terms,
            size: terms,
            curvature_size: terms,
            kind: options.curvature.or(CurvatureKind::Hessian),
            random: Random::seed_from_u64(options.seed),
        }
    }
}

impl Policy for Paper {
    fn rules(&self) -> Rules {
        Rules::PAPER
    }

    fn initial_radius(&self, _: &Point) -> f64 {
        1.0
    }

    /// R makes the inner iterations together cost about one value of F (section 5.3).
    fn plan(&self) -> Plan {
        let (curvature_sample_size, cost) = match self.kind {
            Some(_) => (self.curvature_size, 7 * self.size + 40 * self.curvature_size),
            None => (0, 2 * self.size),
        };
        Plan {
            sample_size: self.size,
            curvature_sample_size,
            inner_steps: (self.terms / cost).max(1),
        }
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        (steps < self.plan().inner_steps)
            .then(|| Sample::uniform(self.terms, self.size, &mut self.random))
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        _: &mut f64,
    ) -> Result<Quadratic<'a>> {
        let (forcing, max_steps) = (norm(&at.gradient).sqrt().min(0.5), MAX_CG_STEPS);
        let enough =
            Box::new(move |cg: &CgState<'_>| Ok(cg.reduction <= forcing || meter.is_exhausted()?));
        let matrix = match self.kind {
            Some(kind) => {
                let positions = Sample::uniform(self.size, self.curvature_size, &mut self.random);
                let sample = at.sample.select(&positions);
                if let Some(mut card) =
                    meter.objective.map(Objective::card_vectors).transpose()?.flatten()
                {
                    card.load((&at.x, &sample, kind), None, [0.0, forcing])?;
                    card.drop_preconditioner()?;
                    let vectors =
                        Box::new(meter.counted_vectors(Box::new(card), sample.len() as f64));
                    return Ok(Quadratic::OnCard { vectors, max_steps, enough });
                }
                meter.curvature(&at.x, &sample, kind)?
            }
            None => Box::new(|_: &[f64], product: &mut [f64]| {
                product.fill(0.0);
                Ok(())
            }),
        };
        Ok(Quadratic::Krylov(Krylov { matrix, metric: Rc::new(Identity), max_steps, enough }))
    }

    fn adapt(&mut self, agreement: f64) {
        if self.size == self.terms {
            self.curvature_size = (2 * self.curvature_size).min(self.terms);
        } else if agreement < AGREEMENT {
            self.size = (GROWTH * self.size).min(self.terms);
            self.curvature_size = self.size.div_ceil(10);
        }
    }
}
