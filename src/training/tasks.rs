//! Several paths on one set of features, such as those of folds, classes or targets. They share what they
//! can, and run together.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::condensed::{Condensed, condense};
use super::course::Course;
use super::held_out::Models;
use super::together::MEMORY;
use super::{Progress, Strengths, Training};
use crate::core::group::{Alone, Group};
use crate::optim::route::{self, Job, Squares};
use crate::resident::Place;
use crate::{Dataset, Fit, Model, Result, Sample};

/// The sets of rows that are condensed together, and the targets unless the features are more.
const AT_A_TIME: usize = 64;

/// One of the paths of [`Training::fit_tasks`].
#[derive(Default)]
pub struct Task<'a> {
    /// Other targets or weights for the same features.
    pub data: Option<&'a Dataset<'a>>,
    /// The rows to fit to, if not all.
    pub rows: Option<Sample>,
    /// The rows on which each fit's mean squared error is wanted.
    pub held_out: Option<Sample>,
    /// The model to start from.
    pub start: Option<Model>,
    /// A single step is a fit like any other, and is polished as one.
    pub path: Vec<Strengths>,
}

/// What comes of a task.
pub struct Outcome<T> {
    /// What was kept of each fit.
    pub fits: Vec<T>,
    /// The mean squared error of each on any held-out rows.
    pub errors: Vec<f64>,
    /// Of a GPU that failed.
    pub notice: Option<String>,
}

impl Training<'_> {
    /// Runs the tasks. `digest` gives what to keep of a fit. A fit that the observer
    /// stops is followed by the next of its path, until `stop` is set.
    #[doc(hidden)]
    pub fn fit_tasks<T: Send>(
        &self,
        tasks: &[Task<'_>],
        stop: &AtomicBool,
        observer: impl Fn(&Progress<'_>) -> ControlFlow<()> + Sync,
        digest: impl Fn(&Task<'_>, Fit) -> T + Sync,
    ) -> Result<Vec<Outcome<T>>> {
        let data = self.resident.data;
        tasks
            .iter()
            .flat_map(|task| task.rows.iter().chain(&task.held_out))
            .try_for_each(|rows| data.check_rows(rows))?;
        let is_alike = |task: &Task<'_>| {
            task.rows.is_none() && task.data.is_none_or(|own| own.has_rows_of(data))
        };
        let shares_rows = tasks.len() > 1 && tasks.iter().all(is_alike);
        let run_all = |place: &Place<'_>| {
            let (memo, condensed) =
                (shares_rows.then(Arc::default), self.condense_tasks(tasks, shares_rows, place)?);
            let run =
                |this: &Self, (task, [own, held_out]): (&Task<'_>, [Option<Arc<Condensed>>; 2])| {
                    let upload =
                        |data| this.preparing(|| self.resident.with_targets_of(data, place));
                    let resident = task.data.map(upload).transpose()?;
                    let training = Training {
                        resident: resident.as_ref().unwrap_or(self.resident),
                        memo: memo.clone(),
                        condensed: own,
                        ..this.clone()
                    };
                    let training = task.rows.iter().cloned().fold(training, Training::rows);
                    let training = task.start.iter().fold(training, Training::start);
                    let small = held_out
                        .as_ref()
                        .map(|own| (&own.data, Sample::all(own.data.features().rows())));
                    let held_out = small.or(task.held_out.clone().map(|rows| (data, rows)));
                    let at = |place: &Place<'_>| {
                        let (mut fits, mut models) = (Vec::new(), Models::default());
                        let keep = &mut |fit: Fit| {
                            held_out.iter().for_each(|_| models.push(&fit.model));
                            fits.push(digest(task, fit));
                        };
                        let (training, steps) =
                            training.on_path(&task.path, task.path.len() > 1)?;
                        let steps = if stop.load(Ordering::Relaxed) { &[] } else { &steps[..] };
                        let (observer, goes_on) =
                            (&mut |progress: &Progress<'_>| observer(progress), &|| {
                                !stop.load(Ordering::Relaxed)
                            });
                        training.follow(
                            &mut Course { steps, observer, keep, goes_on },
                            place,
                            &Alone,
                        )?;
                        let errors = held_out
                            .as_ref()
                            .map(|(data, rows)| models.mean_squared_errors(data, rows));
                        Ok((fits, errors.transpose()?.unwrap_or_default()))
                    };
                    match resident {
                        Some(_) => training.at_best_place(task.path.len(), at),
                        None => Ok((at(place)?, None)),
                    }
                };
            let mut jobs = tasks.iter().zip(condensed);
            // The first makes what the others share.
            let is_first = shares_rows && !place.has_card();
            let first =
                is_first.then(|| jobs.next().map(|job| run(self, job))).flatten().transpose()?;
            let rest = self.together((place, 1), jobs.collect(), run)?;
            first.map(Ok).into_iter().chain(rest).collect::<Result<Vec<_>>>()
        };
        let fits = tasks.iter().map(|task| task.path.len()).sum();
        let (outcomes, failure) = self.at_best_place(fits, run_all)?;
        let notice = |own: Option<String>| {
            own.or(failure.clone()).map(|cause| format!("the fit ran on the CPU because {cause}"))
        };
        Ok(outcomes
            .into_iter()
            .map(|((fits, errors), own)| Outcome { fits, errors, notice: notice(own) })
            .collect())
    }

    /// For each task, any condensed form of its rows and of those that it holds out.
    fn condense_tasks(
        &self,
        tasks: &[Task<'_>],
        shares_rows: bool,
        place: &Place<'_>,
    ) -> Result<Vec<[Option<Arc<Condensed>>; 2]>> {
        let (data, mut found) = (self.resident.data, vec![[None, None]; tasks.len()]);
        let steps =
            Vec::from_iter(tasks.iter().flat_map(|task| task.path.iter().copied().map(Some)));
        if shares_rows && self.condenses(&steps, place, &Alone)? {
            let (len, all) = (AT_A_TIME.max(data.features().columns()), [self.chosen_rows()?]);
            for (tasks, found) in tasks.chunks(len).zip(found.chunks_mut(len)) {
                let targets = Vec::from_iter(
                    tasks.iter().filter_map(|task| task.data.unwrap_or(data).targets()),
                );
                let each = condense(self.resident, &targets, &all)?.into_iter().flatten();
                found.iter_mut().zip(each).for_each(|(found, own)| found[0] = Some(own));
            }
        } else if tasks.iter().any(|task| task.rows.is_some()) {
            let is_many = |rows: &&Sample| rows.len() > 2 * data.features().columns();
            let sets = tasks.iter().flat_map(|task| {
                [task.rows.as_ref().filter(|_| task.data.is_none()), task.held_out.as_ref()]
            });
            let each = self.condense_sets(
                &Vec::from_iter(sets.map(|rows| rows.filter(is_many))),
                &steps,
                place,
                &Alone,
            )?;
            found.as_flattened_mut().iter_mut().zip(each).for_each(|(found, own)| *found = own);
        }
        Ok(found)
    }

    /// Any condensed form of the rows that each of so many folds is fitted to.
    pub(crate) fn condense_folds(
        &self,
        folds: usize,
        rows: impl Fn(usize) -> Sample,
        path: &[Strengths],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<Vec<Option<Arc<Condensed>>>> {
        let steps = self.on_path(path, true)?.1.repeat(folds.min(AT_A_TIME));
        // A fold fills a table's gaps with its own means.
        if folds > AT_A_TIME
            || self.resident.data.has_filled_gaps()
            || !self.condenses(&steps, place, group)?
        {
            return Ok(Vec::new());
        }
        let sets = Vec::from_iter((0..folds).map(rows));
        self.condense_sets(&Vec::from_iter(sets.iter().map(Some)), &steps, place, group)
    }

    /// The condensed form of each of some sets of rows, if that suits the fits of these `steps` and all can
    /// be held at once.
    fn condense_sets(
        &self,
        sets: &[Option<&Sample>],
        steps: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<Vec<Option<Arc<Condensed>>>> {
        let data = self.resident.data;
        let is_large = sets.len().saturating_mul(48 * data.features().columns().pow(2)) > MEMORY;
        let mut found = Vec::new();
        if !is_large && self.condenses(steps, place, group)? {
            for sets in sets.chunks(AT_A_TIME) {
                let mut distinct = Vec::new();
                crate::core::add_new(
                    &mut distinct,
                    sets.iter().flatten().map(|rows| (rows.len(), rows.indices())),
                );
                let own = |key: &(usize, Option<&[u32]>)| {
                    sets.iter().flatten().find(|rows| (rows.len(), rows.indices()) == *key).copied()
                };
                let samples = Vec::from_iter(distinct.iter().filter_map(own).cloned());
                let each = condense(self.resident, &Vec::from_iter(data.targets()), &samples)?;
                let of_set = |rows: &Sample| {
                    each[distinct.iter().position(|key| (rows.len(), rows.indices()) == *key)?]
                        .first()
                        .cloned()
                };
                found.extend(sets.iter().map(|rows| rows.and_then(of_set)));
            }
        }
        found.resize(sets.len(), None);
        Ok(found)
    }

    /// Whether the fits of these steps are quicker on condensed rows.
    pub(super) fn condenses(
        &self,
        steps: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<bool> {
        // The table of a summary counts the rows, and a polish needs them too.
        let is_polished =
            self.summary || self.resident.device.storage == crate::Storage::F64 && steps.len() == 1;
        let suits = |job: Job| {
            route::least_squares(self.resident.data.features(), job) == Squares::Condensed
        };
        Ok(self.is_least_squares()
            && !is_polished
            && self.has_doubles_for(steps, place, group)?
            && suits(self.job(steps)?))
    }
}
