//! Preconditioned CG on exact products, for sums of any dimension.

use std::rc::Rc;

use super::Source;
use crate::Result;
use crate::core::vector::norm;
use crate::optim::astr::Step;
use crate::optim::meter::{Meter, Point};
use crate::optim::metric::Metric;
use crate::optim::structure::Family;
use crate::optim::subproblem::{Krylov, Model};
use crate::optim::{CurvatureKind, Random, Sample};

pub(super) struct MatrixFree {
    kind: CurvatureKind,
    family: Family,
    metric: Option<Rc<dyn Metric>>,
    /// How far the last step's gain was from the prediction, as a share of it.
    mismatch: f64,
    /// The sum of the mismatches since the preconditioner was made.
    moved: f64,
    sample_size: usize,
    random: Random,
}

impl MatrixFree {
    pub fn new(kind: CurvatureKind, family: Family, random: Random) -> Self {
        Self { kind, family, metric: None, mismatch: 1.0, moved: 0.0, sample_size: 0, random }
    }
}

impl Source for MatrixFree {
    fn initial_radius(&self, start: &Point) -> f64 {
        match self.family {
            Family::Unknown => norm(&start.x).max(1.0),
            Family::Convex => 10.0 * start.value.sqrt(),
            _ => start.value.sqrt(),
        }
    }

    fn sample_size(&self) -> usize {
        self.sample_size
    }

    fn model<'a>(&mut self, meter: &'a Meter<'_>, at: &Point, _: &mut f64) -> Result<Model<'a>> {
        let metric = match self.metric.take() {
            // A diagonal is of use long after it is exact, and an easy problem needs only a rough one.
            Some(metric) if self.moved < 0.3 => metric,
            held => {
                let (size, share) = (at.sample.len(), if held.is_some() { 1 } else { 8 });
                let positions =
                    Sample::stratified(size, (size / share).max(10_000), &mut self.random);
                self.moved = 0.0;
                meter.preconditioner(&at.x, &at.sample.select(&positions))?.into()
            }
        };
        self.metric = Some(metric.clone());
        self.sample_size = at.sample.len();
        // There is no use in solving the model more exactly than it describes the function.
        let forcing = self.mismatch.clamp(0.01, 0.3);
        let (value, tolerated) = (at.value, meter.options.tolerance * at.value);
        Ok(Model::Krylov(Krylov {
            matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
            metric,
            max_steps: (2 * at.x.len()).clamp(10, 250),
            enough: Box::new(move |cg| {
                let proves = meter.sum.gap_bound(value, cg.residual) < tolerated / 2.0;
                Ok(cg.reduction <= forcing || proves || meter.is_exhausted()?)
            }),
        }))
    }

    fn learn(&mut self, _: &Point, step: Option<&Step>) {
        self.mismatch = step.map_or(1.0, |step| (step.gain / step.proposal.predicted - 1.0).abs());
        self.moved += self.mismatch;
    }
}
