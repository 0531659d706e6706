//! Fits along a path of penalties, each of which starts from the last.

use std::ops::ControlFlow;

use super::{Observer, Progress, Training, check_strength};
use crate::core::ensure;
use crate::core::group::{Alone, Group};
use crate::resident::Place;
use crate::{FiniteSum, Fit, Method, Options, Result, Sample, Status};

/// The strengths of the penalty λ‖x‖² + λ₁‖x‖₁.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Strengths {
    /// λ
    pub lambda: f64,
    /// λ₁
    pub l1: f64,
}

impl Training<'_> {
    /// A fit for each step of a path, in the order given. Strong penalties are the easy end to start at.
    ///
    /// # Errors
    /// As [`Self::fit`].
    pub fn fit_path(&self, path: &[Strengths]) -> Result<Vec<Fit>> {
        self.fit_path_observed(path, |_| ControlFlow::Continue(()))
    }

    /// As [`Self::fit_path`], with an observer of every fit. One that it stops is the last.
    ///
    /// # Errors
    /// As [`Self::fit`].
    pub fn fit_path_observed(
        &self,
        path: &[Strengths],
        mut observer: impl FnMut(&Progress<'_>) -> ControlFlow<()>,
    ) -> Result<Vec<Fit>> {
        let (mut fits, failure) = self
            .at_best_place(path.len(), |place| self.path_at(path, place, &Alone, &mut observer))?;
        let failure = failure.map(|cause| format!("the path ran on the CPU because {cause}"));
        fits.iter_mut().for_each(|fit| fit.notices.extend(failure.clone()));
        Ok(fits)
    }

    /// The least λ₁ that makes all the penalised weights zero.
    ///
    /// # Errors
    /// As [`Self::fit`].
    pub fn largest_l1(&self) -> Result<f64> {
        self.largest_l1_among(&Alone)
    }

    pub(crate) fn largest_l1_among(&self, group: &dyn Group) -> Result<f64> {
        let shape = self.shape()?;
        if shape.is_one_against_rest() {
            let of_class =
                |class| Self { class: Some(class), ..self.clone() }.largest_l1_among(group);
            return (0..shape.classes).map(of_class).try_fold(0.0, |most, one| Ok(one?.max(most)));
        }
        // It is the steepest slope once all else is fitted.
        let options = Options { method: Method::Astr, tolerance: 1e-10, ..Options::default() };
        let null = Self { start: None, starts_warm: false, l1: 1e100, options, ..self.clone() };
        let objective = null.objective(&self.resident.home, group)?;
        let start = null.start_point(&objective)?;
        let x = null.run(&objective, start, &mut |_| ControlFlow::Continue(()))?.x;
        let mut gradient = x.clone();
        objective.gradient(&x, &Sample::all(objective.terms()), &mut gradient)?;
        let penalised =
            gradient.iter().enumerate().filter(|&(at, _)| objective.penalty.acts_on(at));
        Ok(penalised.map(|(_, slope)| slope.abs()).fold(0.0, f64::max))
    }

    /// It ends early at a fit that the observer stops.
    pub(crate) fn path_at(
        &self,
        path: &[Strengths],
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Vec<Fit>> {
        path.iter().flat_map(|step| [step.lambda, step.l1]).try_for_each(check_strength)?;
        let plain = Self { summary: false, is_on_path: true, ..self.clone() };
        let at = |step: &Strengths| plain.clone().lambda(step.lambda).l1(step.l1);
        let l1 = path.iter().map(|step| step.l1).fold(0.0, f64::max);
        ensure!(l1 == 0.0 || self.shape()?.is_convex(), "an L1 penalty needs a convex problem");
        // One objective serves all steps, and remembers the pass that each ended with.
        let training = at(&Strengths { l1, ..path.first().copied().unwrap_or_default() });
        let (mut fits, mut shared) = (Vec::<Fit>::new(), None);
        if !training.shape()?.is_one_against_rest() {
            let objective = training.objective(place, group)?;
            shared = Some((training.start_point(&objective)?, objective));
        }
        for step in path {
            let fit = match &mut shared {
                Some((x, objective)) => {
                    objective.set_strengths([step.lambda, step.l1]);
                    let mut solution = training.run(objective, x.clone(), observer)?;
                    let fit = training.conclude((objective, place), &mut solution, observer)?;
                    *x = solution.x;
                    fit
                }
                None => {
                    let start = fits.last().map(|last| &last.model);
                    start
                        .into_iter()
                        .fold(at(step), Training::start)
                        .fit_at(place, group, observer)?
                }
            };
            let stopped = fit.report.status == Status::Interrupted;
            fits.push(fit);
            if stopped {
                break;
            }
        }
        Ok(fits)
    }
}
