//! The record of a run: its trace, its observer and its limits.

use std::ops::ControlFlow;

use super::meter::Meter;
use super::policy::Plan;
use super::report::Iteration;
use super::report::Report;
use super::report::Solution;
use super::report::Status;
use crate::Result;
use crate::core::ensure;
use crate::core::sum::Point;

/// Sees each iteration with its point, and may stop the run.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(&Iteration, &[f64]) -> ControlFlow<()>;

pub(super) struct Monitor<'a> {
    observer: Observer<'a>,
    trace: Vec<Iteration>,
    /// The latest bound on the relative gap. F never rises, so it stays valid.
    pub gap: Option<f64>,
}

impl<'a> Monitor<'a> {
    pub fn new(observer: Observer<'a>) -> Self {
        Self { observer, trace: Vec::new(), gap: None }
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
        let iteration = Iteration {
            number: self.trace.len(),
            seconds: meter.seconds(),
            work: meter.work(),
            objective,
            gap: self.gap,
            sample_size: plan.sample_size,
            curvature_sample_size: plan.curvature_sample_size,
            inner_steps: plan.inner_steps,
            radius: Some(radius).filter(|radius| radius.is_finite()),
        };
        self.trace.push(iteration);
        let interrupted = meter.off_the_clock(|| (self.observer)(&iteration, x)).is_break();
        let late = iteration.seconds >= meter.options.max_seconds;
        Ok(if !meter.sum.agree_to_stop(interrupted || late)? {
            meter.is_out_of_passes().then_some(Status::MaxPasses)
        } else if meter.sum.agree_to_stop(interrupted)? {
            Some(Status::Interrupted)
        } else {
            Some(Status::MaxSeconds)
        })
    }

    pub fn finish(mut self, meter: &Meter<'_>, point: Point, status: Status) -> Solution {
        let (gap, work, seconds) = (self.gap, meter.work(), meter.seconds());
        if let Some(last) = self.trace.last_mut() {
            last.gap = gap;
        }
        let report =
            Report { status, objective: point.value, gap, work, seconds, trace: self.trace };
        Solution { x: point.x, report }
    }
}
