//! Newton's method by preconditioned CG, for convex problems whose whole Hessian is too dear.
//!
//! Products take only the rows that carry curvature, reweighted. The solution is then the direction
//! of a Newton model, so a rejected step is shortened without another solve.

use std::cell::Cell;

use super::modeller::{Given, Modeller};
use crate::core::sum::Point;
use crate::core::tuning;
use crate::curvature::thinning::Curvatures;
use crate::curvature::{Costs, Preconditioners};
use crate::objective::{CardVectors, Objective};
use crate::optim::meter::Meter;
use crate::optim::report::Stage;
use crate::optim::search::Damping;
use crate::optim::subproblem::{CgState, Direction, Krylov, Quadratic, Step, StopRule, steihaug};
use crate::{Curvature, CurvatureKind, Result, certificate};

/// At first, a row is sure to be in the products if this many times its importance is over the mean.
const THOROUGHNESS: f64 = 2.0;
/// The share of the nominal curvature that a mean row has left near the optimum of a wide problem.
const FADED: f64 = 0.01;
/// CG reduces the residual to the last model's relative error, but within these shares. Rougher steps
/// throw long rows to the wrong side.
const LEAST_FORCING: f64 = 0.03;
const MOST_FORCING: f64 = 0.15;
/// A solve ends after this many steps, to get a better preconditioner, unless the last was long too.
const NEWTON_STEPS: usize = 40;

pub(super) struct NewtonCg<'o> {
    objective: &'o Objective<'o>,
    preconditioners: Preconditioners,
    /// Once a device has given CG's vectors a place.
    card: Option<CardVectors<'o>>,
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
    pub fn new(objective: &'o Objective<'o>) -> Self {
        let (preconditioners, thoroughness) =
            (Preconditioners::new(Costs::new(objective)), THOROUGHNESS);
        Self {
            objective,
            preconditioners,
            card: None,
            mismatch: 1.0,
            thins: false,
            thoroughness,
            solve: (0, 0.0, 1.0),
        }
    }

    fn survey(&self, at: &Point, damping: Damping) -> Result<Curvatures> {
        let (objective, measured) = (self.objective, self.thins.then_some(FADED));
        let (rows, lengths) =
            objective.by_rows().survey(&at.x, &at.sample, CurvatureKind::Hessian, measured)?;
        let mut curvatures =
            Curvatures::thinned(objective, rows, self.thins.then_some(lengths), self.thoroughness)?;
        curvatures.damping = damping.level;
        Ok(curvatures)
    }

    /// The damped Hessian of these rows, for vectors on the host.
    fn matrix<'a>(
        &self,
        meter: &'a Meter<'_>,
        curvatures: &Curvatures,
        damping: Damping,
    ) -> Result<Box<dyn Curvature + 'a>>
    where
        'o: 'a,
    {
        let objective = self.objective;
        let mut matrix =
            meter.counted(objective.by_rows().hessian_of(&curvatures.rows)?, curvatures.count);
        let damped = if damping.level > 0.0 { objective.shape.stride() } else { 0 };
        let added = Vec::from_iter((0..damped).map(|j| damping.of(objective, j)));
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            matrix.multiply(vector, product)?;
            let parts = product.iter_mut().zip(vector).zip(added.iter().cycle());
            parts.for_each(|((product, element), added)| *product += added * element);
            Ok(())
        }))
    }
}

impl Modeller for NewtonCg<'_> {
    fn sample_size(&self) -> usize {
        self.solve.1 as usize
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        Given { damping, radius, .. }: Given<'_>,
    ) -> Result<Quadratic<'a>> {
        meter.enter(Stage::Cg);
        let (objective, steps) = (self.objective, Cell::new((0, 1.0)));
        if self.card.is_none() {
            self.card = objective.card_vectors()?;
        }
        // A card keeps the curvatures to itself, unless the host is to choose rows by them.
        let curvatures =
            (self.thins || self.card.is_none()).then(|| self.survey(at, damping)).transpose()?;
        let rows =
            curvatures.as_ref().map_or(at.sample.len() as f64, |curvatures| curvatures.count);
        let forcing = self.mismatch.clamp(LEAST_FORCING, MOST_FORCING);
        if let Some(card) = &mut self.card {
            let thinned = curvatures
                .as_ref()
                .filter(|_| rows < at.sample.len() as f64)
                .map(|thinned| &thinned.rows);
            card.load(
                (&at.x, &at.sample, CurvatureKind::Hessian),
                thinned,
                [damping.level, forcing],
            )?;
        }
        let card = self.card.as_mut().map(|card| &mut *card.device as _);
        let metric = self.preconditioners.get(objective, (rows, curvatures.as_ref()), card)?;

        let tolerated = meter.options.tolerance * at.value;
        let mut enough: StopRule<'_> = Box::new(|cg: &CgState<'_>| {
            steps.update(|(steps, _)| (steps + 1, cg.reduction));
            // No loss is below zero, so a model that promises more than F is not worth solving.
            let solved = cg.reduction <= forcing || cg.predicted > at.value;
            // The residual is the next gradient, if the model is right.
            let proves = || {
                !cg.residual.is_empty()
                    && certificate::forecast(objective, at.value, cg.residual) < tolerated / 2.0
            };
            Ok(solved || proves() || meter.is_exhausted()?)
        });
        // The limit is only for a direction that has no curvature at all.
        let (limit, max_steps) =
            (1e4 * at.value.abs().sqrt(), NEWTON_STEPS.max(2 * self.solve.0).min(tuning::CG_STEPS));
        let newton = if let Some((metric, curvatures)) = metric.zip(curvatures.as_ref()) {
            Krylov { matrix: self.matrix(meter, curvatures, damping)?, metric, max_steps, enough }
                .solve(&at.gradient, limit)?
        } else {
            let card =
                self.card.as_mut().expect("a preconditioner that is not the host's is the card's");
            steihaug(
                &mut meter.counted_vectors(card, rows),
                &at.gradient,
                limit,
                max_steps,
                &mut enough,
            )?
        };
        let (steps, reduction) = steps.get();
        (self.solve, *radius) = ((steps, rows, reduction), f64::INFINITY);
        self.thins |= steps >= tuning::FAIR_STEPS + tuning::LEAST_LOSS as usize;
        Ok(Quadratic::Newton(Direction::of_newton(newton.step, &at.gradient)))
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) {
        self.mismatch = step.map_or(1.0, |step| (step.gain / step.proposal.predicted - 1.0).abs());
        self.preconditioners.note(self.solve, self.mismatch);
        // A very short step can only have been mispredicted for want of rows.
        let misled = |step: &Step| {
            step.proposal.predicted < 1e-3 * from.value
                && (step.rejected.is_none() && self.mismatch > tuning::STALE)
        };
        if step.is_none_or(misled) {
            self.thoroughness = (8.0 * self.thoroughness).min(1e200);
        }
    }

    fn forget(&mut self) {
        if self.card.take().is_some() {
            self.preconditioners = Preconditioners::new(Costs::new(self.objective));
        }
    }
}
