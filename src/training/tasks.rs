//! Several paths on one set of features, such as those of folds, classes or targets. They share what they
//! can, and run together.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::condensed::{Condensed, condense};
use super::condensing::AT_A_TIME;
use super::course::Course;
use super::held_out::Models;
use super::{Needs, Progress, Strengths, Training};
use crate::core::group::Alone;
use crate::resident::Place;
use crate::{Dataset, Fit, Model, Result, Sample};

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
            let upload = tasks
                .iter()
                .filter_map(|task| task.data)
                .any(|own| !self.resident.has_features_of(own));
            let rest = self.together((place, Needs { models: 1, upload }), jobs.collect(), run)?;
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
}
