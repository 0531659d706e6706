//! The default policy for sums with far more terms than parameters: solve a sample down to its noise,
//! move to a much larger one, and evaluate F only once the next would be most of the terms.

use rand::SeedableRng;

use super::meter::Meter;
use super::options::Aim;
use super::policy::{Leap, Plan, Policy, Pulse, Rules};
use super::report::Stage;
use super::route::{self, Solver, Start};
use super::search::{self, Damping};
use super::start::{continuation, dual_sweeps, row_space};
use super::step::{self, Modeller};
use super::subproblem::{Direction, Quadratic, Step};
use crate::core::Random;
use crate::core::sum::Point;
use crate::core::vector::scaled;
use crate::objective::Objective;
use crate::{Result, Sample};

/// With fewer rows, a step costs little but its overhead.
const LEAST_SAMPLE: usize = 500;
/// Rare columns may make the first sample this many times larger. One outlier must not end all sampling.
const RARE_ALLOWANCE: usize = 30;
/// From one sample to the next. All samples together then cost about a pass.
const SAMPLE_GROWTH: usize = 8;
/// The most steps on one sample. It bounds R, so s reaches n whatever the steps gain.
const STEPS_PER_SAMPLE: usize = 10;
/// The share of a row that damps the first steps under a rough penalty, which bring in rare columns.
const FIRST_DAMPING: f64 = 0.2;

pub(super) struct Tuned<'o> {
    convex: Option<&'o Objective<'o>>,
    terms: usize,
    sample: Sample,
    steps_on_sample: usize,
    start: Start,
    solver: Solver,
    modeller: Box<dyn Modeller + 'o>,
    damping: Damping,
    /// Whether each step is searched exactly. That costs about two passes, so it waits for a step to fail
    /// unless a solve costs far more.
    searches: bool,
    /// The multiple of the model's step that the last search found, and what the model had predicted.
    searched: Option<(f64, f64)>,
    /// The last point whose step was foreseen, by its gradient, and that step.
    forecast: Option<(Vec<f64>, Direction)>,
    /// True once a step on this sample would gain less than the sample's own noise.
    is_spent: bool,
    random: Random,
}

impl<'o> Tuned<'o> {
    pub fn new(meter: &Meter<'o>) -> Self {
        let (terms, convex, is_warm) = (meter.sum.terms(), meter.convex(), meter.starts_warm());
        let mut random = Random::seed_from_u64(meter.options.seed);
        let solver = route::solver(meter.objective);
        let modeller = match convex.filter(|_| meter.aim == Aim::Polish) {
            Some(objective) => step::exact(objective, Random::from_rng(&mut random)),
            None => step::modeller(meter, solver, Random::from_rng(&mut random)),
        };
        let start = convex
            .filter(|_| !is_warm)
            .map_or(Start::Samples, |objective| route::start(objective, solver));
        let least = modeller.first_sample(meter.sum.dimension()).max(LEAST_SAMPLE);
        let least = convex
            .filter(|_| !is_warm)
            .map_or(0, route::rows_for_rare_columns)
            .clamp(least, RARE_ALLOWANCE * least);
        // The sizes are counted down from n, so that the last step up to it is like the others.
        let mut size = terms / SAMPLE_GROWTH;
        let quickest = meter.objective.map_or(0, |objective| objective.rows_per_round_trip());
        while size / SAMPLE_GROWTH >= least.max(quickest) {
            size /= SAMPLE_GROWTH;
        }
        let size = match start {
            // A model that has been fitted before is nearer the optimum than that of any sample.
            Start::Samples if is_warm || 3 * least > terms => terms,
            Start::Samples => size.max(least),
            // A head start has no samples, and like them it needs no gradient at the start.
            _ => 1,
        };
        Self {
            convex,
            terms,
            sample: Sample::stratified(terms, size, &mut random),
            steps_on_sample: 0,
            start,
            solver,
            modeller,
            damping: Damping::new(
                convex,
                if meter.is_rough() && !is_warm { FIRST_DAMPING } else { 0.0 },
            ),
            searches: convex.is_some_and(|objective| {
                route::suits_exact_search(objective)
                    && (solver == Solver::Cg || route::is_brittle(objective))
            }),
            searched: None,
            forecast: None,
            is_spent: false,
            random,
        }
    }
}

impl Policy for Tuned<'_> {
    fn rules(&self) -> Rules {
        Rules::TUNED
    }

    fn initial_radius(&self, start: &Point) -> f64 {
        self.modeller.initial_radius(start)
    }

    fn plan(&self) -> Plan {
        Plan {
            sample_size: self.sample.len(),
            curvature_sample_size: self.modeller.sample_size(),
            inner_steps: if self.sample.len() == self.terms { 1 } else { STEPS_PER_SAMPLE },
        }
    }

    fn leap(
        &mut self,
        meter: &Meter<'_>,
        from: &Point,
        _: &mut f64,
        pulse: Pulse<'_>,
    ) -> Result<Option<Leap>> {
        let x = match (std::mem::replace(&mut self.start, Start::Samples), self.convex) {
            (Start::RowSpace, Some(objective)) => {
                meter.enter(Stage::RowSpace);
                meter.count(2.0 * self.terms as f64, 1.0);
                row_space::optimum(objective, meter.options.tolerance)?
            }
            (Start::DualSweeps, Some(objective)) => {
                meter.enter(Stage::DualSweeps);
                dual_sweeps::run(meter, objective)?
            }
            (Start::Continuation, Some(objective)) => {
                meter.enter(Stage::Continuation);
                continuation::run(meter, objective, from.x.clone(), pulse)?
            }
            _ => return Ok(None),
        };
        Ok(Some(Leap { x, steps: 1, expected_gain: 0.0 }))
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        if self.sample.len() == self.terms {
            return (steps == 0).then(|| self.sample.clone());
        }
        if self.is_spent || self.steps_on_sample == STEPS_PER_SAMPLE {
            let size = SAMPLE_GROWTH * self.sample.len();
            if 3 * size > self.terms {
                return None;
            }
            self.sample = Sample::stratified(self.terms, size, &mut self.random);
            (self.steps_on_sample, self.is_spent) = (0, false);
        }
        self.steps_on_sample += 1;
        Some(self.sample.clone())
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        radius: &mut f64,
    ) -> Result<Quadratic<'a>> {
        let forecast = self.forecast(at)?;
        self.forecast = None;
        let model = self.modeller.model(
            meter,
            at,
            step::Given { forecast, damping: self.damping, radius },
        )?;
        self.searched = None;
        let (Quadratic::Newton(direction), Some(objective)) =
            (&model, self.convex.filter(|_| self.searches))
        else {
            return Ok(model);
        };
        let length = search::exact_length(meter, objective, at, direction)?;
        self.searched = Some((length, direction.decrement() / 2.0));
        let slope = length * direction.slope;
        Ok(Quadratic::Newton(Direction {
            step: scaled(length, &direction.step),
            slope,
            curvature: slope,
        }))
    }

    fn extend(&self, meter: &Meter<'_>, from: &Point, mut step: Step) -> Result<Step> {
        if let Some((length, predicted)) = self.searched {
            // The modeller and the damping learn how the model's own step would have fared.
            step.proposal.predicted = predicted;
            step.rejected =
                step.rejected.or((length < 0.5).then_some(step.proposal.length / length));
            return Ok(step);
        }
        if self.solver == Solver::Cg { search::extend(meter, from, step) } else { Ok(step) }
    }

    fn learn(&mut self, from: &Point, step: Option<&Step>) -> Result<()> {
        self.modeller.learn(from, step);
        self.is_spent = true;
        let Some(step) = step else { return Ok(()) };
        self.damping.adapt(step);
        self.searches |=
            step.rejected.is_some() && self.convex.is_some_and(route::suits_exact_search);
        let at = &step.point;
        if at.sample.len() < self.terms {
            // The minimum of a sample lies about this far above the minimum of F.
            let noise = at.value.abs() * at.x.len() as f64 / at.sample.len() as f64;
            self.is_spent = match self.forecast(at)? {
                Some(next) => next.decrement() < noise / 2.0,
                None => step.gain < noise && !step.proposal.on_boundary,
            };
        }
        Ok(())
    }

    fn adapt(&mut self, _: f64) {
        self.sample = Sample::all(self.terms);
    }

    fn forecast(&mut self, at: &Point) -> Result<Option<Direction>> {
        if self.forecast.as_ref().is_none_or(|(gradient, _)| *gradient != at.gradient) {
            self.forecast = self.modeller.forecast(at)?.map(|step| (at.gradient.clone(), step));
        }
        Ok(self.forecast.as_ref().map(|(_, step)| step.clone()))
    }

    fn restart(&mut self, exact: bool) {
        self.forecast = None;
        self.modeller.forget();
        if let Some(objective) = self.convex.filter(|_| exact) {
            self.modeller = step::exact(objective, Random::from_rng(&mut self.random));
        }
    }
}
