//! The work of several runs on one problem, told as that of one.

use std::time::Instant;

use crate::core::add_new;
use crate::optim::Stage;
use crate::{Iteration, Report, Work};

/// What has been spent on one step of a course.
#[derive(Default)]
pub(crate) struct Spent {
    trace: Vec<Iteration>,
    pub work: Work,
    pub seconds: f64,
    route: Vec<&'static str>,
    /// The copies that were made.
    pub copies: usize,
}

impl Spent {
    /// An iteration of a later run, each of whose passes reads a `share` of the data.
    pub fn lift(&self, at: &Iteration, share: f64) -> Iteration {
        let (number, seconds) =
            (self.trace.len().saturating_sub(1) + at.number, self.seconds + at.seconds);
        Iteration { number, seconds, work: self.work.plus(at.work, share), gap: None, ..*at }
    }

    pub fn add(&mut self, report: &Report, share: f64) {
        let later = report.trace.iter().skip(usize::from(!self.trace.is_empty()));
        self.trace.extend(Vec::from_iter(later.map(|at| self.lift(at, share))));
        (self.work, self.seconds) =
            (self.work.plus(report.work, share), self.seconds + report.seconds);
        add_new(
            &mut self.route,
            [Stage::Screening.name()].into_iter().chain(report.route.iter().copied()),
        );
    }

    /// Counts the time of a task, and so many passes.
    pub fn on<T>(&mut self, passes: f64, task: impl FnOnce() -> T) -> T {
        let (started, result) = (Instant::now(), task());
        self.work =
            self.work.plus(Work { passes, gradient_evaluations: passes, hessian_passes: 0.0 }, 1.0);
        self.seconds += started.elapsed().as_secs_f64();
        result
    }

    /// Makes a report tell of all this.
    pub fn into_report(mut self, report: &mut Report) {
        self.trace.last_mut().into_iter().for_each(|last| last.gap = report.gap);
        (report.trace, report.work, report.seconds, report.route) =
            (self.trace, self.work, self.seconds, self.route);
    }

    pub fn is_any(&self) -> bool {
        !self.trace.is_empty()
    }

    /// Puts any of it before the report of a run on all the columns.
    pub fn precede(mut self, report: &mut Report) {
        if self.is_any() {
            self.add(report, 1.0);
            self.into_report(report);
        }
    }
}
