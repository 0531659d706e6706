//! Preconditioned CG on exact products, for a caller's own sum and for wide nonconvex problems.

use std::rc::Rc;

use super::modeller::{Given, Modeller};
use crate::CurvatureKind;
use crate::Result;
use crate::Sample;
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::tuning;
use crate::core::vector::norm;
use crate::curvature::{Identity, Metric, diagonal};
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::subproblem::Step;
use crate::optim::subproblem::{Krylov, Quadratic};

pub(super) struct MatrixFree<'o> {
    /// `None` for a caller's own sum.
    objective: Option<&'o Objective<'o>>,
    kind: CurvatureKind,
    metric: Option<Rc<dyn Metric>>,
    /// How far the last step's gain was from the prediction, as a share of it.
    mismatch: f64,
    /// The sum of the mismatches since the preconditioner was made.
    moved: f64,
    sample_size: usize,
    random: Random,
}

impl<'o> MatrixFree<'o> {
    pub fn new(objective: Option<&'o Objective<'o>>, kind: CurvatureKind, random: Random) -> Self {
        Self { objective, kind, metric: None, mismatch: 1.0, moved: 0.0, sample_size: 0, random }
    }
}

impl Modeller for MatrixFree<'_> {
    fn initial_radius(&self, start: &Point) -> f64 {
        match self.objective {
            None => norm(&start.x).max(1.0),
            Some(_) => start.value.sqrt(),
        }
    }

    fn first_sample(&self, dimension: usize) -> usize {
        let rows = self
            .objective
            .map_or(tuning::ROWS_PER_PARAMETER, |_| tuning::NONCONVEX_ROWS_PER_PARAMETER);
        rows * dimension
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
        let metric = match self.metric.take() {
            // A diagonal is of use long after it is exact, and an easy problem needs only a rough one.
            Some(metric) if self.moved < tuning::STALE => metric,
            held => {
                let (size, share) = (at.sample.len(), if held.is_some() { 1 } else { 8 });
                let positions = Sample::stratified(
                    size,
                    (size / share).max(tuning::DIAGONAL_ROWS),
                    &mut self.random,
                );
                self.moved = 0.0;
                match self.objective {
                    Some(objective) => {
                        diagonal::metric(objective, &at.x, &at.sample.select(&positions))?.into()
                    }
                    None => Rc::new(Identity) as Rc<dyn Metric>,
                }
            }
        };
        self.metric = Some(metric.clone());
        self.sample_size = at.sample.len();
        let forcing = self.mismatch.clamp(tuning::LEAST_FORCING, tuning::MOST_FORCING);
        Ok(Quadratic::Krylov(Krylov {
            matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
            metric,
            max_steps: (2 * at.x.len()).clamp(10, tuning::CG_STEPS),
            enough: Box::new(move |cg| Ok(cg.reduction <= forcing || meter.is_exhausted()?)),
        }))
    }

    fn learn(&mut self, _: &Point, step: Option<&Step>) {
        self.mismatch = step.map_or(1.0, |step| (step.gain / step.proposal.predicted - 1.0).abs());
        self.moved += self.mismatch;
    }
}
