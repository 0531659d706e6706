//! The steps of a path that are still to be fitted, and where their fits go.

use super::{Observer, Strengths};
use crate::{Fit, Status};

pub(super) struct Course<'a> {
    /// `None` stands for the training's own strengths.
    pub steps: &'a [Option<Strengths>],
    pub observer: Observer<'a>,
    pub keep: &'a mut dyn FnMut(Fit),
    /// Whether the next step follows a fit that the observer has stopped.
    pub goes_on: &'a dyn Fn() -> bool,
}

impl Course<'_> {
    pub fn next_step(&self) -> Option<Option<Strengths>> {
        self.steps.first().copied()
    }

    /// Takes the fit of the next step.
    pub fn deliver(&mut self, fit: Fit) {
        let is_last = fit.report.status == Status::Interrupted && !(self.goes_on)();
        self.steps = if is_last { &[] } else { &self.steps[1..] };
        (self.keep)(fit);
    }
}
