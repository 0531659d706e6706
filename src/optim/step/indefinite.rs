//! An explicit, possibly indefinite Hessian, for nonconvex problems of modest dimension.
//!
//! CG runs on the host, and follows negative curvature to the boundary. The norm is that of the
//! curvature at zero, so the radius bounds the root mean square change of the margins.

use std::rc::Rc;

use super::modeller::{Given, Modeller};
use crate::CurvatureKind;
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning::{DEAR, NONCONVEX_ROWS_PER_PARAMETER, ROWS_PER_PARAMETER, SEEN};
use crate::curvature::hessian::{Added, all_columns};
use crate::curvature::{Costs, Hessian, Metric};
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::subproblem::{Krylov, Quadratic, explicit};

pub(super) struct Indefinite<'o> {
    objective: &'o Objective<'o>,
    kind: CurvatureKind,
    /// The cost of adding a row to a Hessian, in units of its gradient.
    per_row: f64,
    random: Random,
    /// The norm, with the size of the sample it was made for.
    norm: Option<(Rc<dyn Metric>, usize)>,
    /// Multiplies the Hessian's sample; it grows with each full-batch step.
    effort: f64,
    sample_size: usize,
}

impl<'o> Indefinite<'o> {
    pub fn new(objective: &'o Objective<'o>, kind: CurvatureKind, random: Random) -> Self {
        let per_row = Costs::new(objective).hessian_row(objective.shape.features);
        Self { objective, kind, per_row, random, norm: None, effort: 1.0, sample_size: 0 }
    }
}

impl Modeller for Indefinite<'_> {
    fn initial_radius(&self, start: &Point) -> f64 {
        start.value.sqrt()
    }

    fn first_sample(&self, dimension: usize) -> usize {
        NONCONVEX_ROWS_PER_PARAMETER * dimension
    }

    fn sample_size(&self) -> usize {
        self.sample_size
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        _: Given<'_>,
    ) -> Result<Quadratic<'a>> {
        let (size, dimension) = (at.sample.len(), at.x.len());
        let budget =
            self.effort * (size as f64 / self.per_row).max((ROWS_PER_PARAMETER * dimension) as f64);
        let budget = size.min(budget as usize);
        self.sample_size = size.min(4 * budget);
        let positions = Sample::stratified(size, self.sample_size, &mut self.random);
        let (sample, columns) = (at.sample.select(&positions), all_columns(self.objective));
        let metric = match &self.norm {
            Some((metric, made_for)) if *made_for == size => metric.clone(),
            _ => {
                let damping = SEEN / sample.len() as f64;
                let (zero, part) =
                    (vec![0.0; dimension], (&columns[..], CurvatureKind::GaussNewton));
                Rc::new(
                    Hessian::estimate(
                        self.objective,
                        &zero,
                        &sample,
                        part,
                        (budget, Added { missed: damping, damping: 0.0 }),
                    )?
                    .cholesky()?,
                )
            }
        };
        self.norm = Some((metric.clone(), size));
        if meter.is_all(&at.sample) {
            self.effort = (2.0 * self.effort).min(size as f64);
        }
        if budget as f64 * self.per_row > DEAR * size as f64 {
            self.sample_size = size;
            return Ok(Quadratic::Krylov(Krylov {
                matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
                metric,
                max_steps: 100,
                enough: Box::new(|cg| Ok(cg.reduction <= 0.1 || meter.is_exhausted()?)),
            }));
        }
        // A rare feature may have a row that the sample missed, with about half the greatest curvature.
        let damping = (1.0 / sample.len() as f64 - 1.0 / meter.sum.terms() as f64)
            * self.objective.nominal_curvature()
            / 2.0;
        let hessian = Hessian::estimate(
            self.objective,
            &at.x,
            &sample,
            (&columns, self.kind),
            (budget, Added { missed: damping, damping: 0.0 }),
        )?;
        Ok(Quadratic::Krylov(Krylov {
            matrix: explicit(hessian.matrix(1.0)),
            metric,
            max_steps: (2 * dimension).min(200),
            enough: Box::new(|cg| Ok(cg.reduction <= 0.01)),
        }))
    }
}
