//! Preconditioned CG on exact products, for sums of any dimension.

use std::rc::Rc;

use super::Source;
use crate::Result;
use crate::optim::CurvatureKind;
use crate::optim::astr::Step;
use crate::optim::knob;
use crate::optim::meter::{Meter, Point};
use crate::optim::metric::Metric;
use crate::optim::structure::Family;
use crate::optim::subproblem::{Krylov, Model};
use crate::optim::vector::norm;

pub(super) struct MatrixFree {
    kind: CurvatureKind,
    family: Family,
    metric: Option<Rc<dyn Metric>>,
    /// How far the last step's gain was from the prediction, as a share of it.
    mismatch: f64,
    /// The last step's gain as a share of the value.
    progress: f64,
    sample_size: usize,
}

impl MatrixFree {
    pub fn new(kind: CurvatureKind, family: Family) -> Self {
        Self { kind, family, metric: None, mismatch: 1.0, progress: 1.0, sample_size: 0 }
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
            Some(metric) if self.progress < knob("KEEP", 0.01) && self.mismatch < 0.1 => metric,
            _ => meter
                .preconditioner(&at.x, &at.sample, knob("MFDAMP", 0.0) / at.sample.len() as f64)?
                .into(),
        };
        self.metric = Some(metric.clone());
        self.sample_size = at.sample.len();
        // There is no use in solving the model more exactly than it describes the function.
        let forcing =
            (knob("FORCE", 1.0) * self.mismatch).clamp(knob("FMIN", 0.01), knob("FMAX", 0.3));
        let (value, tolerated) = (at.value, meter.options.tolerance * at.value);
        if knob("V", 0.0) > 0.0 {
            eprintln!(
                "  s {} F {:.9} mismatch {:.3} bound {:.1e} passes {:.2} t {:.2}ms",
                at.sample.len(),
                at.value,
                self.mismatch,
                meter.sum.gap_bound(at.value, &at.gradient),
                meter.work().passes,
                meter.seconds() * 1e3
            );
        }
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

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        (self.mismatch, self.progress) = step.map_or((1.0, 1.0), |step| {
            ((step.gain / step.proposal.predicted - 1.0).abs(), step.gain / from.value.abs())
        });
    }
}
