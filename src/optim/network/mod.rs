//! The default for networks.
//!
//! No sample can be solved without overfitting it, so each gets one step, with Kronecker factors as the
//! norm. An outer iteration is a [walk] of many such steps, whose average is the candidate. The
//! sample grows as F stops falling. On all the terms, CG takes over, with exact products and the factors
//! as its preconditioner.

mod kronecker;
mod schedule;
mod walk;
mod whitening;

use std::rc::Rc;

use rand::{RngExt, SeedableRng};
use schedule::Schedule;
use serde::{Deserialize, Serialize};
use walk::Walk;
pub(super) use whitening::Standard;

use self::kronecker::Kronecker;
use crate::core::sum::Point;
use crate::core::{Random, tuning};
use crate::objective::Network;
use crate::optim::checkpoint::{Checkpoint, Section};
use crate::optim::meter::Meter;
use crate::optim::options::{Method, Options};
use crate::optim::policy::{Leap, Plan, Policy, Pulse, Rules};
use crate::optim::report::Stage;
use crate::optim::subproblem::{Krylov, Quadratic};
use crate::{CurvatureKind, Result, Sample};

pub(super) struct Walking<'o> {
    objective: Network<'o>,
    schedule: Schedule,
    walk: Option<Walk<'o>>,
    /// Once s = n: the factors, and the matrix of CG's products.
    factors: Option<Kronecker>,
    kind: CurvatureKind,
    /// Whether every step of the run takes all the rows.
    has_no_walk: bool,
    random: Random,
    checkpoint: Option<&'o Checkpoint>,
}

/// The section of a checkpoint.
#[derive(Serialize, Deserialize)]
struct Saved<S> {
    schedule: S,
    walk: Option<walk::Saved>,
    /// Those of the factors, once s = n.
    moments: Option<Vec<f64>>,
    random: Random,
}

/// Where a network starts. For the default method that is a constant, whose F is known without a pass,
/// unless there is no walk to wake it. The paper's methods start as it does, from Glorot's weights.
pub(crate) fn start(objective: Network<'_>, options: &Options) -> Vec<f64> {
    let random = &mut Random::seed_from_u64(options.seed);
    if !matches!(options.method, Method::Astr | Method::Adam) {
        return objective.shape.random_point(random);
    }
    let mut x = objective.constant_start(random);
    if !options.has_network_policy() || Schedule::new(objective, options).is_full_batch() {
        objective.awaken(&mut x, random);
    }
    x
}

impl<'o> Walking<'o> {
    pub fn new(
        objective: Network<'o>,
        options: &Options,
        checkpoint: Option<&'o Checkpoint>,
    ) -> Result<Self> {
        let (usual, schedule) = (CurvatureKind::GaussNewton, Schedule::new(objective, options));
        let fresh = Self {
            objective,
            has_no_walk: schedule.is_full_batch(),
            schedule,
            walk: None,
            factors: None,
            kind: options.curvature.or(usual).unwrap_or(usual),
            // The start has drawn from the seed itself.
            random: Random::seed_from_u64(!options.seed),
            checkpoint,
        };
        let Some(checkpoint) = checkpoint else { return Ok(fresh) };
        let Some(Saved { schedule, walk, moments, random }) =
            checkpoint.section(Section::Policy)?
        else {
            return Ok(fresh);
        };
        if walk.as_ref().is_some_and(|walk| !walk.suits(&objective.shape)) {
            return Err(checkpoint.damaged());
        }
        let walk = walk.map(|saved| Walk::resume(objective, saved)).transpose()?;
        let factors = moments.map(|moments| Kronecker::resume(objective, &moments)).transpose()?;
        Ok(Self { schedule, walk, factors, random, ..fresh })
    }

    /// Takes the rounds of an outer iteration. A checkpoint can be written after any of them.
    fn take_rounds(&mut self, meter: &Meter<'_>, pulse: Pulse<'_>) -> Result<()> {
        while let Some(walk) = self.walk.as_mut().filter(|walk| walk.has_steps_left()) {
            walk.take_round(meter, &mut self.schedule)?;
            let must_stop = walk.is_pulse_due() && pulse()? || meter.is_exhausted()?;
            // A run that is stopped goes on from here, unless it would have ended here in any case.
            let is_wanted = |checkpoint: &Checkpoint| must_stop || checkpoint.is_due();
            if self.checkpoint.is_some_and(is_wanted) && !meter.is_out_of_passes() {
                self.save(meter)?;
            }
            if must_stop {
                break;
            }
        }
        Ok(())
    }
}

impl Policy for Walking<'_> {
    fn rules(&self) -> Rules {
        Rules { fused: self.has_no_walk, ..Rules::PAPER }
    }

    fn initial_radius(&self, start: &Point) -> f64 {
        start.value.sqrt()
    }

    fn plan(&self) -> Plan {
        self.schedule.plan()
    }

    fn leap(
        &mut self,
        meter: &Meter<'_>,
        from: &Point,
        radius: &mut f64,
        pulse: Pulse<'_>,
    ) -> Result<Option<Leap>> {
        if self.schedule.is_full_batch() {
            if let Some(walk) = self.walk.take() {
                (self.factors, *radius) = (Some(walk.factors), self.initial_radius(from));
            }
            return Ok(None);
        }
        let walk = match &mut self.walk {
            Some(walk) => walk,
            none => none.insert(Walk::new(self.objective, self.random.random())?),
        };
        meter.enter(Stage::Walk);
        walk.begin(from, &mut self.schedule)?;
        self.take_rounds(meter, pulse)?;
        let Some(walk) = &mut self.walk else { return Ok(None) };
        let (x, steps) = walk.end(&mut self.schedule)?;
        *radius = self.schedule.radius();
        Ok(Some(Leap { x, steps, expected_gain: self.schedule.expected_gain(from.value) }))
    }

    fn next_sample(&mut self, steps: usize) -> Option<Sample> {
        (steps == 0).then(|| Sample::all(self.objective.summary.rows))
    }

    fn model<'a>(
        &mut self,
        meter: &'a Meter<'_>,
        at: &Point,
        _: &mut f64,
    ) -> Result<Quadratic<'a>> {
        let factors = match &mut self.factors {
            Some(factors) => factors,
            none => none.insert(Kronecker::new(self.objective)?),
        };
        let survey = Sample::stratified(at.sample.len(), tuning::SURVEY_ROWS, &mut self.random);
        let sums = self.objective.moments(&at.x, &survey, self.random.random())?;
        let weight = if factors.inverses.is_empty() { 1.0 } else { tuning::SURVEY_WEIGHT };
        factors.update(self.objective, &sums, survey.len(), weight);
        Ok(Quadratic::Krylov(Krylov {
            matrix: meter.curvature(&at.x, &at.sample, self.kind)?,
            metric: Rc::new(factors.clone()),
            max_steps: 30,
            enough: Box::new(move |cg| Ok(cg.reduction <= 0.1 || meter.is_exhausted()?)),
        }))
    }

    fn adapt(&mut self, agreement: f64) {
        self.schedule.adapt(agreement);
    }

    fn is_spent(&self) -> bool {
        self.schedule.is_spent()
    }

    fn save(&mut self, meter: &Meter<'_>) -> Result<()> {
        let Some(checkpoint) = self.checkpoint else { return Ok(()) };
        let saved = Saved {
            schedule: &self.schedule,
            walk: self.walk.as_mut().map(Walk::saved).transpose()?,
            moments: self.factors.as_ref().map(Kronecker::moments),
            random: self.random.clone(),
        };
        checkpoint.save(meter, &saved);
        Ok(())
    }
}
