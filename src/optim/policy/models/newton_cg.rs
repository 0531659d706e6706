//! Newton's method by preconditioned CG, for convex problems whose whole Hessian is too dear.
//!
//! Products take only the rows that carry curvature, reweighted. The solution is then the direction
//! of a Newton model, so a rejected step is shortened without another solve.

use std::cell::Cell;

use super::modeller::Modeller;
use crate::core::sum::Point;
use crate::core::tuning;
use crate::core::vector::{dot, plus_scaled};
use crate::curvature::thinning::Curvatures;
use crate::curvature::{Costs, Preconditioners};
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::subproblem::{Krylov, Quadratic, Step};
use crate::{CurvatureKind, Result, certificate};

pub(super) struct NewtonCg<'o> {
    objective: &'o Objective<'o>,
    preconditioners: Preconditioners,
    /// How far the last step's gain was from the prediction, as a share of it.
    mismatch: f64,
    /// Whether products leave out rows. Measuring the rows for that costs half a pass, which an easy
    /// problem would not win back.
    thins: bool,
    /// See [`Curvatures::thinned`]. It grows whenever thinning seems to mislead.
    thoroughness: f64,
    /// The steps of the last solve, their rows, and the share of the residual that they left.
    solve: (usize, f64, f64),
}

impl<'o> NewtonCg<'o> {
    pub fn new(objective: &'o Objective<'o>, costs: Costs) -> Self {
        let (preconditioners, thoroughness) = (Preconditioners::new(costs), tuning::THOROUGHNESS);
        Self {
            objective,
            preconditioners,
            mismatch: 1.0,
            thins: false,
            thoroughness,
            solve: (0, 0.0, 1.0),
        }
    }
}

impl Modeller for NewtonCg<'_> {
    fn initial_radius(&self, _: &Point) -> f64 {
        f64::INFINITY
    }

    fn sample_needs(&self) -> Option<(usize, usize)> {
        Some((self.objective.shape.stride(), tuning::WIDE_ROWS_PER_FEATURE))
    }

    fn sample_size(&self) -> usize {
        self.solve.1 as usize
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>> {
        let (objective, steps, measured) =
            (self.objective, Cell::new((0, 1.0)), self.thins.then_some(tuning::FADED));
        let (rows, lengths) =
            objective.survey(&at.x, &at.sample, CurvatureKind::Hessian, measured)?;
        let curvatures =
            Curvatures::thinned(objective, rows, self.thins.then_some(lengths), self.thoroughness)?;
        let forcing = self.mismatch.clamp(tuning::NEWTON_FORCING.0, tuning::NEWTON_FORCING.1);
        let tolerated = meter.options.tolerance * at.value;
        let mut krylov = Krylov {
            metric: self.preconditioners.get(objective, &curvatures)?,
            matrix: meter.counted(objective.hessian_of(&curvatures.rows)?, curvatures.count),
            max_steps: tuning::NEWTON_STEPS.max(2 * self.solve.0).min(tuning::CG_STEPS),
            enough: Box::new(|cg| {
                steps.update(|(steps, _)| (steps + 1, cg.reduction));
                // No loss is below zero, so a model that promises more than F is not worth solving.
                let solved = cg.reduction <= forcing || cg.predicted > at.value;
                // The residual is the next gradient, if the model is right.
                let proves =
                    || certificate::forecast(objective, at.value, cg.residual) < tolerated / 2.0;
                Ok(solved || proves() || meter.is_exhausted()?)
            }),
        };
        // The limit is only for a direction that has no curvature at all.
        let newton = krylov.solve(&at.gradient, 1e4 * at.value.abs().sqrt())?;
        let (steps, reduction) = steps.get();
        (self.solve, *radius) = ((steps, curvatures.count, reduction), f64::INFINITY);
        self.thins |= steps >= tuning::FAIR_STEPS + tuning::LEAST_LOSS as usize;
        Ok(Quadratic::Newton(newton.step))
    }

    /// As rows are classified more surely their curvature fades, and Newton's steps fall short. A
    /// pass to go further costs far less than another solve.
    fn extend(&self, meter: &Meter<'_>, from: &Point, mut step: Step) -> Result<Step> {
        let first = dot(&from.gradient, &step.proposal.step);
        // Lengths along the step, and the slope at the one before the present.
        let (mut length, mut last_length, mut last_slope) = (1.0, 0.0, first);
        for _ in 0..tuning::EXTENSIONS {
            let slope = dot(&step.point.gradient, &step.proposal.step);
            if step.rejections > 0 || slope > tuning::STILL_STEEP * first || slope <= last_slope {
                break;
            }
            // The slope flattens, so it reaches zero well beyond where its secant does.
            let further =
                (1.5 * (length - last_length) * slope / (last_slope - slope)).min(2.0 * length);
            let x = plus_scaled(&step.point.x, further, &step.proposal.step);
            let point = meter.evaluate(x, from.sample.clone(), true)?;
            if !point.is_finite() || point.value >= step.point.value - meter.resolution(from.value)
            {
                break;
            }
            (last_length, last_slope, length) = (length, slope, length + further);
            step.gain += step.point.value - point.value;
            step.point = point;
        }
        Ok(step)
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        self.mismatch = step.map_or(1.0, |step| (step.gain / step.proposal.predicted - 1.0).abs());
        self.preconditioners.note(self.solve, self.mismatch);
        // A very short step can only have been mispredicted for want of rows.
        let misled = |step: &Step| {
            step.proposal.predicted < 1e-3 * from.value
                && (step.rejections > 0 || self.mismatch > tuning::STALE)
        };
        if step.is_none_or(misled) {
            self.thoroughness = (8.0 * self.thoroughness).min(1e200);
        }
    }
}
