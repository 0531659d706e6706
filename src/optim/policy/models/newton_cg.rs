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
    /// See [`Curvatures::damping`]. It holds back the rare columns, through which a step can throw a
    /// row that has no curvature left to the wrong side. Common columns hardly feel it.
    damping: f64,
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
            damping: 0.0,
            solve: (0, 0.0, 1.0),
        }
    }

    /// The rule of Levenberg and Marquardt: a step that was cut short raises the damping by what would
    /// have shortened it as much, and one that was not lowers it.
    fn adapt_damping(&mut self, from: &Point, Step { proposal, rejected, .. }: &Step) {
        if rejected.is_none() && self.damping == 0.0 {
            return;
        }
        let (mut damped, energy) = (vec![0.0; from.x.len()], proposal.length.powi(2));
        damp(self.objective, 1.0, &proposal.step, &mut damped);
        // The damping that would have as much curvature along the step as the whole model had.
        let level = energy / dot(&damped, &proposal.step);
        self.damping = if rejected.is_some() && level.is_normal() {
            let taken = energy / -dot(&from.gradient, &proposal.step);
            let one_row = self.objective.nominal_curvature() / self.objective.summary.rows as f64;
            (self.damping + level * (1.0 / taken - 1.0).max(0.0)).min(one_row)
        } else if self.damping < tuning::NEGLIGIBLE_DAMPING * level {
            0.0
        } else {
            self.damping / tuning::DAMPING_DECAY
        };
    }
}

/// Adds the damping's part of a product.
fn damp(objective: &Objective<'_>, damping: f64, vector: &[f64], product: &mut [f64]) {
    let Objective { shape, summary, to_device, .. } = objective;
    for (vector, product) in vector.chunks(shape.stride()).zip(product.chunks_mut(shape.stride())) {
        for (j, (product, element)) in product[..shape.features].iter_mut().zip(vector).enumerate()
        {
            *product += damping
                * f64::from(summary.magnitudes[j]).powi(2)
                * to_device.column(j).0.powi(2)
                * element;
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
        let mut curvatures =
            Curvatures::thinned(objective, rows, self.thins.then_some(lengths), self.thoroughness)?;
        curvatures.damping = self.damping;
        let (mut matrix, damping) = (
            meter.counted(objective.hessian_of(&curvatures.rows)?, curvatures.count),
            self.damping,
        );
        let forcing = self.mismatch.clamp(tuning::NEWTON_FORCING.0, tuning::NEWTON_FORCING.1);
        let tolerated = meter.options.tolerance * at.value;
        let mut krylov = Krylov {
            metric: self.preconditioners.get(objective, &curvatures)?,
            matrix: Box::new(move |vector: &[f64], product: &mut [f64]| {
                matrix.multiply(vector, product)?;
                if damping > 0.0 {
                    damp(objective, damping, vector, product);
                }
                Ok(())
            }),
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

    /// Searches along the step, since a pass costs far less than another solve.
    ///
    /// A whole step may fall short, as curvature fades while rows are classified more surely. A
    /// shortened one was most likely stopped by a row that had no curvature in the model. It must go
    /// on until that row has some, or the next step would meet the same end.
    fn extend(&self, meter: &Meter<'_>, from: &Point, mut step: Step) -> Result<Step> {
        let first = dot(&from.gradient, &step.proposal.step);
        // Lengths are multiples of the step. The minimum lies before `beyond`.
        let mut beyond =
            step.rejected.map_or(f64::INFINITY, |length| length / step.proposal.length);
        let (mut length, mut last_length, mut last_slope) = (1.0, 0.0, first);
        for _ in 0..if beyond.is_finite() { tuning::BISECTIONS } else { tuning::EXTENSIONS } {
            let slope = dot(&step.point.gradient, &step.proposal.step);
            let next = match step.rejected {
                Some(_) if slope < 2.0 * tuning::STILL_STEEP * first => {
                    f64::midpoint(length, beyond).min(3.0 * length)
                }
                None if slope < tuning::STILL_STEEP * first
                    && slope > last_slope
                    && beyond.is_infinite() =>
                {
                    // The slope flattens, so it reaches zero well beyond where its secant does.
                    length
                        + (1.5 * (length - last_length) * slope / (last_slope - slope))
                            .min(2.0 * length)
                }
                _ => break,
            };
            let point = meter.evaluate(
                plus_scaled(&from.x, next, &step.proposal.step),
                from.sample.clone(),
                true,
            )?;
            if !point.is_finite() || point.value >= step.point.value - meter.resolution(from.value)
            {
                beyond = next;
                continue;
            }
            (last_length, last_slope, length) = (length, slope, next);
            step.gain += step.point.value - point.value;
            step.point = point;
        }
        Ok(step)
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        self.mismatch = step.map_or(1.0, |step| (step.gain / step.proposal.predicted - 1.0).abs());
        self.preconditioners.note(self.solve, self.mismatch);
        if let Some(step) = step {
            self.adapt_damping(from, step);
        }
        // A very short step can only have been mispredicted for want of rows.
        let misled = |step: &Step| {
            step.proposal.predicted < 1e-3 * from.value
                && (step.rejected.is_none() && self.mismatch > tuning::STALE)
        };
        if step.is_none_or(misled) {
            self.thoroughness = (8.0 * self.thoroughness).min(1e200);
        }
    }
}
