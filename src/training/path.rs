//! Fits along a path of penalties, each of which starts from the last.

use std::ops::ControlFlow;

use super::condensed::condense;
use super::course::Course;
use super::penalties::{Strengths, check_strength};
use super::screening::Spent;
use super::{Observer, Progress, Training};
use crate::core::ensure;
use crate::core::group::{Alone, Group};
use crate::objective::Objective;
use crate::optim::Aim;
use crate::optim::route::{self, Job};
use crate::penalty::Column;
use crate::resident::Place;
use crate::{Backend, CurvatureChoice, FiniteSum, Fit, Method, Options, Result, Sample, Storage};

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
        let null = Self { start: None, starts_warm: false, memo: None, options, ..self.clone() };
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
        let (training, steps) = self.on_path(path, true)?;
        training.fit_in_turn(&steps, place, group, observer)
    }

    /// The training for a path, and its steps.
    pub(crate) fn on_path(
        &self,
        path: &[Strengths],
        is_on_path: bool,
    ) -> Result<(Self, Vec<Option<Strengths>>)> {
        if let ([only], false) = (path, is_on_path) {
            return Ok((self.clone().lambda(only.lambda).l1(only.l1), vec![None]));
        }
        path.iter().flat_map(|step| [step.lambda, step.l1]).try_for_each(check_strength)?;
        // The objective must know from the start whether any step has L1.
        let l1 = path.iter().map(|step| step.l1).fold(0.0, f64::max);
        ensure!(l1 == 0.0 || self.shape()?.is_convex(), "an L1 penalty needs a convex problem");
        let training = Self { summary: false, is_on_path: true, ..self.clone() }.lambda(0.0).l1(l1);
        Ok((training, path.iter().copied().map(Some).collect()))
    }

    /// A fit for each step, where `None` stands for the training's own strengths. They end early at a fit
    /// that the observer stops.
    pub(super) fn fit_in_turn(
        &self,
        steps: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<Vec<Fit>> {
        let mut fits = Vec::new();
        let keep = &mut |fit| fits.push(fit);
        let observer = &mut |progress: &Progress<'_>| observer(progress);
        self.follow(&mut Course { steps, observer, keep, goes_on: &|| false }, place, group)?;
        Ok(fits)
    }

    /// Fits the steps of a course, each from the last.
    pub(super) fn follow(
        &self,
        course: &mut Course<'_>,
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<()> {
        if self.account.is_none() && place.has_card() {
            return self.as_job().follow(course, place, group);
        }
        self.options.validate()?;
        self.check_checkpoint()?;
        match self.shape()? {
            shape if shape.is_one_against_rest() => self.follow_by_class(course, place, group),
            shape if shape.is_linear() => self.follow_as_it_is(course, place, group),
            _ => self.follow_as_network(course, place, group),
        }
    }

    /// It takes fewer rows or columns where those serve, and one objective for all the other steps.
    pub(super) fn follow_as_it_is(
        &self,
        course: &mut Course<'_>,
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<()> {
        let condensed = match &self.condensed {
            None if self.condenses(course.steps, place, group)? => {
                let targets = Vec::from_iter(self.resident.data.targets());
                condense(self.resident, &targets, &[self.chosen_rows()?])?.concat().pop()
            }
            shared => shared.clone(),
        };
        condensed.map(|condensed| self.fit_condensed(&condensed, course)).transpose()?;
        if course.steps.is_empty() {
            return Ok(());
        }
        let mut objective = self.objective(place, group)?;
        let (mut x, mut spent) = (self.start_point(&objective)?, Spent::default());
        if self.has_doubles_for(course.steps, place, group)? {
            let job = self.is_least_squares().then(|| self.job(course.steps)).transpose()?;
            if route::suits_screening(&objective, job) {
                spent = self.fit_screened((&mut objective, place), &mut x, course)?;
                objective.starts_warm |= spent.is_any();
            }
            if !course.steps.is_empty() {
                route::prepare(&mut objective, job)?;
            }
        }
        while let Some(step) = course.next_step() {
            let mut fit = self.fit_step((&mut objective, place), &mut x, step, course.observer)?;
            std::mem::take(&mut spent).precede(&mut fit.report);
            course.deliver(fit);
        }
        Ok(())
    }

    fn follow_by_class(
        &self,
        course: &mut Course<'_>,
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<()> {
        let mut last = None;
        while let Some(step) = course.next_step() {
            let training =
                step.iter().fold(self.clone(), |own, step| own.lambda(step.lambda).l1(step.l1));
            let fit = last.iter().fold(training, Training::start).fit_each_class(
                place,
                group,
                course.observer,
            )?;
            last = Some(fit.model.clone());
            course.deliver(fit);
        }
        Ok(())
    }

    /// Fits one step from `x`, and leaves `x` at the result.
    pub(super) fn fit_step(
        &self,
        (objective, place): (&mut Objective<'_>, &Place<'_>),
        x: &mut Vec<f64>,
        step: Option<Strengths>,
        observer: Observer<'_>,
    ) -> Result<Fit> {
        step.inspect(|step| objective.set_strengths([step.lambda, step.l1]));
        let mut solution = self.run(objective, (std::mem::take(x), Aim::Fit), observer)?;
        let fit = self.finish((objective, place), &mut solution, observer)?;
        *x = solution.x;
        Ok(fit)
    }

    pub(super) fn is_least_squares(&self) -> bool {
        self.shape().is_ok_and(|shape| shape.is_linear() && shape.loss().facts().is_quadratic())
    }

    pub(super) fn job(&self, steps: &[Option<Strengths>]) -> Result<Job> {
        let mut penalty = self.penalties.for_fit(&self.shape()?, 1.0)?;
        let most =
            |strength: fn(&Strengths) -> f64| steps.iter().flatten().map(strength).reduce(f64::max);
        if let Some((lambda, l1)) = most(|step| step.lambda).zip(most(|step| step.l1)) {
            penalty.set_strengths([lambda, l1]);
        }
        let rows = self.rows.as_ref().map_or(self.resident.data.features().rows(), Sample::len);
        Ok(Job {
            fits: steps.len(),
            rows,
            is_smooth: penalty.is_smooth(),
            is_penalised: !penalty.is_none(),
        })
    }

    /// Whether the default method runs on this process's CPU alone, with all the digits of the features at
    /// hand. If these steps gain enough from them, it reads a file again for that.
    pub(super) fn has_doubles_for(
        &self,
        steps: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<bool> {
        let (features, options) = (self.resident.data.features(), &self.options);
        let is_default =
            options.method == Method::Astr && options.curvature != CurvatureChoice::None;
        let is_local = place.info.backend == Backend::Cpu && group.count() == 1;
        let as_given = self.resident.device.storage.at_last() == Storage::F64;
        if !(is_default
            && is_local
            && as_given
            && options.max_passes > 0.0
            && self.shape()?.is_convex())
        {
            return Ok(false);
        }
        Ok(features.has_doubles_in_memory()
            || route::repays_reading(features, self.job(steps)?, self.is_least_squares())
                && features.fetch_doubles().is_ok())
    }
}
