//! The inner iterations of a network: rounds of steps that the backend takes by itself, between which
//! the host renews the Kronecker factors.

use rand::{RngExt, SeedableRng};

use super::kronecker::Kronecker;
use super::schedule::Schedule;
use crate::backend::descent::{Descent, Pace, Round};
use crate::core::sum::Point;
use crate::core::vector::is_finite;
use crate::core::{Random, tuning};
use crate::objective::Network;
use crate::optim::meter::Meter;
use crate::optim::policy::Pulse;
use crate::{Result, Sample};

pub(super) struct Walk<'o> {
    objective: Network<'o>,
    descent: Box<dyn Descent + 'o>,
    /// From a sample of the terms to the rows that the descent takes.
    localise: Box<dyn Fn(Sample) -> Sample + 'o>,
    pub factors: Kronecker,
    /// The steps since it last started, or `None` if it must start again.
    steps: Option<usize>,
    /// Rows times parameters since the last pulse.
    work: usize,
    random: Random,
}

impl<'o> Walk<'o> {
    pub fn new(objective: Network<'o>, seed: u64) -> Result<Self> {
        let (descent, localise) = objective.descent()?;
        let (localise, factors) = (Box::new(localise), Kronecker::new(objective)?);
        let random = Random::seed_from_u64(seed);
        Ok(Self { objective, descent, localise, factors, steps: None, work: 0, random })
    }

    /// Takes the steps of an outer iteration, and returns their average point and their number. It goes
    /// on from where it was, unless it has overflowed; then it starts again at `from`.
    pub fn advance(
        &mut self,
        meter: &Meter<'_>,
        from: &Point,
        schedule: &mut Schedule,
        pulse: Pulse<'_>,
    ) -> Result<(Vec<f64>, usize)> {
        let (plan, mut taken) = (schedule.plan(), 0);
        schedule.note_loss(from.value);
        if self.steps.is_none() {
            self.restart(&from.x)?;
        }
        while let Some(earlier) = self.steps.filter(|_| taken < plan.inner_steps) {
            // The factors change fast at first, so they are renewed more often then.
            let usual = tuning::ROUND.0.div_ceil(plan.sample_size).max(tuning::ROUND.1);
            let count = usual.min(4 + 2 * earlier);
            let left = plan.inner_steps - taken;
            let steps = Vec::from_iter(
                (0..left.div_ceil(left.div_ceil(count))).map(|_| schedule.next_step()),
            );
            let rows: usize = steps.iter().map(|(batch, _)| batch.len()).sum();
            (taken, self.steps) = (taken + steps.len(), Some(earlier + steps.len()));
            meter.count(rows as f64, 1.0);
            let loss = self.round(steps, tuning::SURVEY_WEIGHT)?;
            schedule.note_loss(loss * self.objective.normaliser() / rows as f64);
            self.work += rows * from.x.len();
            let is_due = self.work >= tuning::PULSE_WORK;
            self.work %= tuning::PULSE_WORK;
            if is_due && pulse()? || meter.is_exhausted()? {
                break;
            }
        }
        if self.steps.is_none() {
            schedule.note_failure();
            return Ok((vec![f64::NAN; from.x.len()], taken));
        }
        let mut x = self.descent.average()?;
        self.objective.to_device.unpush(&mut x);
        Ok((x, taken))
    }

    fn restart(&mut self, from: &[f64]) -> Result<()> {
        let mut x = from.to_vec();
        if self.objective.shape.last().scores_if_constant(&x).is_some() {
            self.objective.awaken(&mut x, &mut self.random);
        }
        self.objective.to_device.push(&mut x);
        self.descent.restart(&x)?;
        self.steps = Some(0);
        self.round(Vec::new(), 1.0).map(drop)
    }

    /// Takes some steps, and renews the factors by a survey of this weight. Returns the steps' loss.
    fn round(&mut self, steps: Vec<(Sample, Pace)>, weight: f64) -> Result<f64> {
        let (objective, localise) = (self.objective, &self.localise);
        let survey =
            Sample::stratified(objective.summary.rows, tuning::SURVEY_ROWS, &mut self.random);
        let surveyed = survey.len();
        let outcome = self.descent.run(&Round {
            steps: &Vec::from_iter(steps.into_iter().map(|(batch, pace)| (localise(batch), pace))),
            inverses: &self.factors.inverses,
            survey: &localise(survey),
            seed: self.random.random(),
        })?;
        objective.visit(surveyed as f64);
        if outcome.loss.is_finite() && !outcome.moments.is_empty() && is_finite(&outcome.moments) {
            self.factors.update(objective, &outcome.moments, surveyed, weight);
        } else {
            self.steps = None;
        }
        Ok(outcome.loss)
    }
}
