//! The record of a run: its trace, its observer and its limits.

use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};

use super::early_stopping::{Best, EarlyStopping};
use super::meter::Meter;
use super::policy::Plan;
use super::report::{BestEpoch, Finding, Iteration, Report, Solution, Status};
use crate::Result;
use crate::core::ensure;
use crate::core::sum::Point;

/// Sees each iteration with its point, and may stop the run.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Iteration, &[f64]) -> ControlFlow<()>;

pub(super) struct Monitor<'a> {
    observer: Observer<'a>,
    pub record: Record,
    /// Whether the observer has asked to stop in the middle of an iteration.
    interrupted: bool,
}

/// What a monitor has seen so far.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Record {
    trace: Vec<Iteration>,
    /// The latest bound on the relative gap. F never rises, so it stays valid.
    pub gap: Option<Finding>,
    early: EarlyStopping,
}

impl<'a> Monitor<'a> {
    pub fn new(observer: Observer<'a>) -> Self {
        Self { observer, record: Record::default(), interrupted: false }
    }

    /// The start with its value over all terms, and its gradient if the first step needs that.
    pub fn start(&self, meter: &Meter<'_>, x: Vec<f64>, first_sample: usize) -> Result<Point> {
        let full_batch = first_sample == meter.sum.terms();
        let point = match meter.objective.and_then(|objective| objective.known_value(&x)) {
            Some(value) if !full_batch => Point { x, sample: meter.all(), value, gradient: vec![] },
            _ => meter.evaluate(x, meter.all(), full_batch)?,
        };
        ensure!(point.is_finite(), "the objective or its gradient is not finite at the start");
        Ok(point)
    }

    /// Records an iteration, and says why the run must stop if it must. A radius that is not
    /// finite stands for none.
    pub fn record(
        &mut self,
        meter: &Meter<'_>,
        x: &[f64],
        objective: Option<f64>,
        plan: Plan,
        radius: f64,
    ) -> Result<Option<Status>> {
        let (validation_loss, stalled) = self.validate(meter, x, objective)?;
        let iteration = Iteration {
            number: self.record.trace.len(),
            seconds: meter.seconds(),
            work: meter.work(),
            objective,
            gap: self.record.gap.map(|gap| gap.relative),
            sample_size: plan.sample_size,
            curvature_sample_size: plan.curvature_sample_size,
            inner_steps: plan.inner_steps,
            radius: Some(radius).filter(|radius| radius.is_finite()),
            validation_loss,
        };
        self.record.trace.push(iteration);
        let (late, interrupted) = (meter.is_late(), self.show(meter, &iteration, x));
        Ok(if !meter.sum.agree_to_stop(interrupted || late)? {
            let limit = meter.is_out_of_passes().then_some(Status::MaxPasses);
            stalled.then_some(Status::EarlyStop).or(limit)
        } else if meter.sum.agree_to_stop(interrupted)? {
            Some(Status::Interrupted)
        } else {
            Some(Status::MaxSeconds)
        })
    }

    /// Shows the observer the last iteration again, at its point `x`, with the time and the work up to
    /// now. Returns whether the run must stop.
    pub fn pulse(&mut self, meter: &Meter<'_>, x: &[f64]) -> Result<bool> {
        let (seconds, work) = (meter.seconds(), meter.work());
        let last = self.record.trace.last().map(|&last| Iteration { seconds, work, ..last });
        let interrupted = last.is_some_and(|last| self.show(meter, &last, x));
        meter.sum.agree_to_stop(interrupted)
    }

    /// Returns whether the observer has asked to stop. With early stopping, it sees the best point.
    fn show(&mut self, meter: &Meter<'_>, iteration: &Iteration, x: &[f64]) -> bool {
        let x = self.record.early.best().map_or(x, |best| &best.x);
        self.interrupted |= meter.off_the_clock(|| (self.observer)(iteration, x)).is_break();
        self.interrupted
    }

    /// The loss on any held-out rows, and whether it has ceased to fall.
    fn validate(
        &mut self,
        meter: &Meter<'_>,
        x: &[f64],
        objective: Option<f64>,
    ) -> Result<(Option<f64>, bool)> {
        let Some(held_out_loss) = meter.objective.map_or(Ok(None), |sum| sum.held_out_loss(x))?
        else {
            return Ok((None, false));
        };
        if self.record.early.is_best(held_out_loss) {
            let value = objective.map_or_else(|| meter.sum.value(x, &meter.all()), Ok)?;
            self.record.early.keep(Best { x: x.into(), value, held_out_loss });
        }
        let stalled =
            self.record.early.has_stalled(held_out_loss, meter.work().gradient_evaluations);
        Ok((Some(held_out_loss), stalled))
    }

    pub fn finish(mut self, meter: &Meter<'_>, mut point: Point, status: Status) -> Solution {
        let (best, status) = self.record.early.conclude(&point.x, status);
        if let Some(best) = best {
            (point.x, point.value, self.record.gap) = (best.x, best.value, None);
        }
        let (gap, work, seconds) =
            (self.record.gap.map(|gap| gap.relative), meter.work(), meter.seconds());
        if let Some(last) = self.record.trace.last_mut() {
            last.gap = gap;
        }
        let report = Report {
            status,
            objective: point.value,
            gap,
            gap_kind: self.record.gap.map(|gap| gap.kind),
            work,
            seconds,
            route: meter.route.take(),
            best: BestEpoch::of(&self.record.trace, meter.sum.terms()),
            trace: self.record.trace,
        };
        Solution { x: point.x, report, finding: self.record.gap }
    }
}
