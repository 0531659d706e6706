//! The inner iterations of a network: rounds of steps that the backend takes by itself, each of which
//! surveys the curvature for new Kronecker factors.
//!
//! The host inverts those while the next round runs, so that a GPU never waits for them. They come into use
//! a round late on every device, so that all take the same steps.

use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::kronecker::Kronecker;
use super::schedule::Schedule;
use crate::backend::descent::{Descent, Outcome, Pace, Part, Pending, Round};
use crate::core::sum::Point;
use crate::core::vector::is_finite;
use crate::core::{Random, tuning};
use crate::objective::Network;
use crate::optim::meter::Meter;
use crate::predictor::Shape;
use crate::{Result, Sample};

pub(super) struct Walk<'o> {
    objective: Network<'o>,
    descent: Box<dyn Descent + 'o>,
    /// From a sample of the terms to the rows that the descent takes.
    localise: Box<dyn Fn(Sample) -> Sample + 'o>,
    pub factors: Kronecker,
    /// The latest round, if its outcome is yet to be taken in.
    latest: Option<Started>,
    place: Place,
}

/// How far a walk has come.
#[derive(Clone, Serialize, Deserialize)]
struct Place {
    /// The steps since it last started, or `None` if it must start again.
    steps: Option<usize>,
    /// The steps that are planned for this outer iteration, and those taken. There are none between two.
    planned: usize,
    taken: usize,
    /// Rows times parameters since the last pulse.
    work: usize,
    random: Random,
}

/// A walk in a checkpoint.
#[derive(Serialize, Deserialize)]
pub(super) struct Saved {
    place: Place,
    /// The weights, their average and the momentum.
    descent: [Vec<f64>; 3],
    moments: Vec<f64>,
    /// The outcome of the latest round, with the rows of its steps and of its survey.
    latest: Option<(Outcome, usize, usize)>,
}

impl Saved {
    pub fn suits(&self, shape: &Shape) -> bool {
        self.descent.iter().all(|part| part.len() == shape.dimension())
    }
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
        let place = Place { steps: None, planned: 0, taken: 0, work: 0, random };
        Ok(Self { objective, descent, localise, factors, latest: None, place })
    }

    pub fn resume(objective: Network<'o>, saved: Saved) -> Result<Self> {
        let Saved { place, descent: state, moments, latest } = saved;
        let (mut descent, localise) = objective.descent()?;
        descent.set(state.each_ref().map(Vec::as_slice))?;
        let (localise, factors) = (Box::new(localise), Kronecker::resume(objective, &moments)?);
        let latest = latest.map(|(outcome, rows, surveyed)| Started {
            outcome: outcome.at_hand(),
            rows,
            surveyed,
        });
        Ok(Self { objective, descent, localise, factors, latest, place })
    }

    pub fn saved(&mut self) -> Result<Saved> {
        let latest = self.wait_for_latest()?;
        let [x, average, momentum] =
            [Part::Weights, Part::Average, Part::Momentum].map(|part| self.descent.get(part));
        let (place, moments) = (self.place.clone(), self.factors.moments());
        Ok(Saved { place, descent: [x?, average?, momentum?], moments, latest })
    }

    /// Begins an outer iteration, unless one is under way. The walk goes on from where it was. But if it has
    /// overflowed, it starts again at `from`.
    pub fn begin(&mut self, from: &Point, schedule: &mut Schedule) -> Result<()> {
        if self.place.planned > 0 {
            return Ok(());
        }
        self.place.planned = schedule.plan().inner_steps;
        schedule.note_loss(from.value);
        if self.place.steps.is_none() { self.restart(&from.x, schedule) } else { Ok(()) }
    }

    pub fn has_steps_left(&self) -> bool {
        self.place.steps.is_some() && self.place.taken < self.place.planned
    }

    pub fn take_round(&mut self, meter: &Meter<'_>, schedule: &mut Schedule) -> Result<()> {
        let Place { steps: Some(earlier), planned, taken, .. } = self.place else { return Ok(()) };
        // The factors change fast at first, so they are renewed more often then.
        let usual = tuning::ROUND.0.div_ceil(schedule.plan().sample_size).max(tuning::ROUND.1);
        let (most, left) = (usual.min(4 + 2 * earlier), planned - taken);
        let count = left.div_ceil(left.div_ceil(most));
        let steps = Vec::from_iter((0..count).map(|_| schedule.next_step()));
        let rows: usize = steps.iter().map(|(batch, _)| batch.len()).sum();
        (self.place.taken, self.place.steps) = (taken + count, Some(earlier + count));
        self.place.work += rows * self.objective.shape.dimension();
        meter.count(rows as f64, 1.0);
        let mut started = Some(self.start(steps)?);
        // Until the rounds have their usual length, the factors are worth waiting for.
        if most == usual || self.latest.is_some() {
            std::mem::swap(&mut self.latest, &mut started);
        }
        started.map_or(Ok(()), |round| self.take_in(round, schedule))
    }

    /// Whether enough work has been done since this last said so.
    pub fn is_pulse_due(&mut self) -> bool {
        let is_due = self.place.work >= tuning::PULSE_WORK;
        self.place.work %= tuning::PULSE_WORK;
        is_due
    }

    /// Ends an outer iteration, and returns the average point of the steps and their number.
    pub fn end(&mut self, schedule: &mut Schedule) -> Result<(Vec<f64>, usize)> {
        let taken = self.place.taken;
        (self.place.planned, self.place.taken) = (0, 0);
        let has_overflowed = self.wait_for_latest()?.is_some_and(|latest| !is_sound(&latest.0));
        if has_overflowed || self.place.steps.is_none() {
            (self.place.steps, self.latest) = (None, None);
            schedule.note_failure();
            return Ok((vec![f64::NAN; self.objective.shape.dimension()], taken));
        }
        let mut x = self.descent.get(Part::Average)?;
        self.objective.to_device.unpush(&mut x);
        Ok((x, taken))
    }

    /// A copy of the latest round's outcome and rows. The round is still taken in at the usual time.
    fn wait_for_latest(&mut self) -> Result<Option<(Outcome, usize, usize)>> {
        let Some(Started { outcome, rows, surveyed }) = self.latest.take() else { return Ok(None) };
        let outcome = outcome()?;
        self.latest = Some(Started { outcome: outcome.clone().at_hand(), rows, surveyed });
        Ok(Some((outcome, rows, surveyed)))
    }

    fn restart(&mut self, from: &[f64], schedule: &mut Schedule) -> Result<()> {
        let mut x = from.to_vec();
        if self.objective.shape.last().scores_if_constant(&x).is_some() {
            self.objective.awaken(&mut x, &mut self.place.random);
        }
        self.objective.to_device.push(&mut x);
        self.descent.restart(&x)?;
        self.place.steps = Some(0);
        self.start(Vec::new()).and_then(|round| self.take_in(round, schedule))
    }

    /// Starts some steps with the factors that are at hand, and a survey after them.
    fn start(&mut self, steps: Vec<(Sample, Pace)>) -> Result<Started> {
        let (objective, localise) = (self.objective, &self.localise);
        let survey =
            Sample::stratified(objective.summary.rows, tuning::SURVEY_ROWS, &mut self.place.random);
        let (rows, surveyed) = (steps.iter().map(|(batch, _)| batch.len()).sum(), survey.len());
        let outcome = self.descent.run(&Round {
            steps: &Vec::from_iter(steps.into_iter().map(|(batch, pace)| (localise(batch), pace))),
            inverses: &self.factors.inverses,
            survey: &localise(survey),
            seed: self.place.random.random(),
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
            self.place.steps = None;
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
