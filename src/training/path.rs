//! Fits along a path of penalties, each of which starts from the last.

use std::ops::ControlFlow;

use super::penalties::check_strength;
use super::{Observer, Progress, Training};
use crate::core::ensure;
use crate::core::group::{Alone, Group};
use crate::optim::Aim;
use crate::penalty::Column;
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
        // It is the steepest slope once all else is fitted, with the penalised weights held nearest to zero.
        let mut columns = self.penalties.columns(shape.features)?;
        columns.resize(shape.features, Column::new(1.0, [f64::NEG_INFINITY, f64::INFINITY]));
        let held = |side: usize| {
            let bound = move |&Column { factor, bounds, .. }: &Column| {
                if factor > 0.0 { 0f64.clamp(bounds[0], bounds[1]) } else { bounds[side] }
            };
            columns.iter().map(bound)
        };
        let options = Options { method: Method::Astr, tolerance: 1e-10, ..Options::default() };
        let null = Self { start: None, starts_warm: false, options, ..self.clone() };
        let null = null.l1(1.0).lower_bounds(held(0)).upper_bounds(held(1));
        let objective = null.objective(&self.resident.home, group)?;
        let start = (null.start_point(&objective)?, Aim::Fit);
        let x = null.run(&objective, start, &mut |_| ControlFlow::Continue(()))?.x;
        let mut gradient = x.clone();
        objective.gradient(&x, &Sample::all(objective.terms()), &mut gradient)?;
        let needed = |(&slope, &Column { factor, bounds: [lower, upper], .. }): (&f64, &Column)| {
            let may_grow =
                if slope > 0.0 { lower < upper.min(0.0) } else { upper > lower.max(0.0) };
            if factor > 0.0 && may_grow { slope.abs() / factor } else { 0.0 }
        };
        Ok(gradient
            .chunks(shape.stride())
            .flat_map(|unit| unit.iter().zip(&columns))
            .map(needed)
            .fold(0.0, f64::max))
    }

    pub(crate) fn path_at(
        &self,
        path: &[Strengths],
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Vec<Fit>> {
        path.iter().flat_map(|step| [step.lambda, step.l1]).try_for_each(check_strength)?;
        // The objective must know from the start whether any step has L1.
        let l1 = path.iter().map(|step| step.l1).fold(0.0, f64::max);
        ensure!(l1 == 0.0 || self.shape()?.is_convex(), "an L1 penalty needs a convex problem");
        let training = Self { summary: false, is_on_path: true, ..self.clone() }.lambda(0.0).l1(l1);
        training.fit_in_turn(
            &Vec::from_iter(path.iter().copied().map(Some)),
            place,
            group,
            observer,
        )
    }

    /// A fit for each step, where `None` stands for the training's own strengths. One objective serves
    /// them all. They end early at a fit that the observer stops.
    pub(super) fn fit_in_turn(
        &self,
        path: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Vec<Fit>> {
        let (mut fits, mut shared) = (Vec::<Fit>::new(), None);
        if !self.shape()?.is_one_against_rest() {
            let objective = self.objective(place, group)?;
            shared = Some((self.start_point(&objective)?, objective));
        }
        for step in path {
            let fit = match &mut shared {
                Some((x, objective)) => {
                    step.inspect(|step| objective.set_strengths([step.lambda, step.l1]));
                    let mut solution =
                        self.run(objective, (std::mem::take(x), Aim::Fit), observer)?;
                    let fit = self.finish((objective, place), &mut solution, observer)?;
                    *x = solution.x;
                    fit
                }
                None => {
                    let training = step
                        .iter()
                        .fold(self.clone(), |own, step| own.lambda(step.lambda).l1(step.l1));
                    let start = fits.last().map(|last| &last.model);
                    start
                        .into_iter()
                        .fold(training, Training::start)
                        .fit_each_class(place, group, observer)?
                }
            };
            let is_stopped = fit.report.status == Status::Interrupted;
            fits.push(fit);
            if is_stopped {
                break;
            }
        }
        Ok(fits)
    }
}
