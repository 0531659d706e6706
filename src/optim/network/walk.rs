//! The inner iterations of a network: rounds of steps that the backend takes by itself, each of which
//! surveys the curvature for new Kronecker factors.
//!
//! The host inverts those while the next round runs, so that a GPU never waits for them. They come into use
//! a round late on every device, so that all take the same steps.

use rand::{RngExt, SeedableRng};

use super::kronecker::Kronecker;
use super::schedule::Schedule;
use crate::backend::descent::{Descent, Outcome, Pace, Pending, Round};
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
    /// The latest round, if its outcome is yet to be taken in.
    latest: Option<Started>,
    /// Rows times parameters since the last pulse.
    work: usize,
    random: Random,
}

struct Started {
    outcome: Pending,
    /// Those of its steps, and those of its survey.
    rows: usize,
    surveyed: usize,
}

impl<'o> Walk<'o> {
    pub fn new(objective: Network<'o>, seed: u64) -> Result<Self> {
        let (descent, localise) = objective.descent()?;
        let (localise, factors) = (Box::new(localise), Kronecker::new(objective)?);
        let random = Random::seed_from_u64(seed);
        Ok(Self {
            objective,
            descent,
            localise,
            factors,
            steps: None,
            latest: None,
            work: 0,
            random,
        })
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
            self.restart(&from.x, schedule)?;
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
            let mut started = Some(self.start(steps)?);
            // Until the rounds have their usual length, the factors are worth waiting for.
            if count == usual || self.latest.is_some() {
                std::mem::swap(&mut self.latest, &mut started);
            }
            started.map(|round| self.take_in(round, schedule)).transpose()?;
            self.work += rows * from.x.len();
            let is_due = self.work >= tuning::PULSE_WORK;
            self.work %= tuning::PULSE_WORK;
            if is_due && pulse()? || meter.is_exhausted()? {
                break;
            }
        }
        if let Some(round) = self.latest.take().filter(|_| self.steps.is_some()) {
            let outcome = (round.outcome)()?;
            self.steps = self.steps.filter(|_| is_sound(&outcome));
            self.latest = self.steps.map(|_| Started { outcome: outcome.at_hand(), ..round });
        }
        if self.steps.is_none() {
            schedule.note_failure();
            return Ok((vec![f64::NAN; from.x.len()], taken));
        }
        let mut x = self.descent.average()?;
        self.objective.to_device.unpush(&mut x);
        Ok((x, taken))
    }

    fn restart(&mut self, from: &[f64], schedule: &mut Schedule) -> Result<()> {
        let mut x = from.to_vec();
        if self.objective.shape.last().scores_if_constant(&x).is_some() {
            self.objective.awaken(&mut x, &mut self.random);
        }
        self.objective.to_device.push(&mut x);
        self.descent.restart(&x)?;
        self.steps = Some(0);
        self.start(Vec::new()).and_then(|round| self.take_in(round, schedule))
    }

    /// Starts some steps with the factors that are at hand, and a survey after them.
    fn start(&mut self, steps: Vec<(Sample, Pace)>) -> Result<Started> {
        let (objective, localise) = (self.objective, &self.localise);
        let survey =
            Sample::stratified(objective.summary.rows, tuning::SURVEY_ROWS, &mut self.random);
        let (rows, surveyed) = (steps.iter().map(|(batch, _)| batch.len()).sum(), survey.len());
        let outcome = self.descent.run(&Round {
            steps: &Vec::from_iter(steps.into_iter().map(|(batch, pace)| (localise(batch), pace))),
            inverses: &self.factors.inverses,
            survey: &localise(survey),
            seed: self.random.random(),
        })?;
        objective.visit(surveyed as f64);
        Ok(Started { outcome, rows, surveyed })
    }

    /// Waits for a round, and renews the factors by its survey. One without steps replaces all earlier ones.
    fn take_in(
        &mut self,
        Started { outcome, rows, surveyed }: Started,
        schedule: &mut Schedule,
    ) -> Result<()> {
        let outcome = outcome()?;
        if !is_sound(&outcome) {
            self.steps = None;
            return Ok(());
        }
        let weight = if rows == 0 { 1.0 } else { tuning::SURVEY_WEIGHT };
        self.factors.update(self.objective, &outcome.moments, surveyed, weight);
        if rows > 0 {
            schedule.note_loss(outcome.loss * self.objective.normaliser() / rows as f64);
        }
        Ok(())
    }
}

fn is_sound(Outcome { loss, moments }: &Outcome) -> bool {
    loss.is_finite() && !moments.is_empty() && is_finite(moments)
}
