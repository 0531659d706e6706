//! An explicit, possibly indefinite Hessian, for nonconvex problems of modest dimension.
//!
//! CG runs on the host, and follows negative curvature to the boundary. The norm is that of the
//! curvature at zero, so the radius bounds the root mean square change of the margins.

use std::rc::Rc;

use super::Source;
use crate::Result;
use crate::optim::astr::Step;
use crate::optim::meter::{Meter, Point};
use crate::optim::metric::Metric;
use crate::optim::structure::{HessianCosts, HessianRequest};
use crate::optim::subproblem::{Krylov, Model, explicit};
use crate::optim::{CurvatureKind, Random, Sample};

/// The norm holds back features that are seen in fewer rows than about this. A step could saturate
/// those rows on the wrong side, where the loss is flat.
const SEEN: f64 = 30.0;

/// A Hessian that costs more than this many gradients gives way to exact products.
const DEAR: f64 = 8.0;

pub(super) struct Indefinite {
    kind: CurvatureKind,
    costs: HessianCosts,
    random: Random,
    /// The norm, with the size of the sample it was made for.
    norm: Option<(Rc<dyn Metric>, usize)>,
    /// Multiplies the Hessian's sample; it grows with each full-batch step.
    effort: f64,
    sample_size: usize,
}

impl Indefinite {
    pub fn new(kind: CurvatureKind, costs: HessianCosts, random: Random) -> Self {
        Self { kind, costs, random, norm: None, effort: 1.0, sample_size: 0 }
    }
}

impl Source for Indefinite {
    fn initial_radius(&self, start: &Point) -> f64 {
        start.value.sqrt()
    }

    fn sample_size(&self) -> usize {
        self.sample_size
    }

    fn model<'a>(&mut self, meter: &'a Meter<'_>, at: &Point, _: &mut f64) -> Result<Model<'a>> {
        let (size, dimension) = (at.sample.len(), at.x.len());
        let budget = self.effort * (size as f64 / self.costs.per_term).max(20.0 * dimension as f64);
        let budget = size.min(budget as usize);
        self.sample_size = size.min(4 * budget);
        let positions = Sample::stratified(size, self.sample_size, &mut self.random);
        let sample = at.sample.select(&positions);
        let metric = match &self.norm {
            Some((metric, made_for)) if *made_for == size => metric.clone(),
            _ => {
                let damping = SEEN / sample.len() as f64;
                Rc::new(meter.factor(&vec![0.0; dimension], &sample, budget, damping)?)
            }
        };
        self.norm = Some((metric.clone(), size));
        if meter.is_all(&at.sample) {
            self.effort = (2.0 * self.effort).min(size as f64);
        }
        if budget as f64 * self.costs.per_term > DEAR * size as f64 {
            self.sample_size = size;
            return Ok(Model::Krylov(Krylov {
                matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
                metric,
                max_steps: 100,
                enough: Box::new(|cg| Ok(cg.reduction <= 0.1 || meter.is_exhausted()?)),
            }));
        }
        let damping = (1.0 / sample.len() as f64 - 1.0 / meter.sum.terms() as f64) / 8.0;
        let request = HessianRequest::Estimate { kind: self.kind, budget, damping };
        Ok(Model::Krylov(Krylov {
            matrix: explicit(meter.hessian(&at.x, &sample, request)?),
            metric,
            max_steps: (2 * dimension).min(200),
            enough: Box::new(|cg| Ok(cg.reduction <= 0.01)),
        }))
    }

    fn learn(&mut self, _: &Point, _: Option<&Step>) {}
}
