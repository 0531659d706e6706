//! Held-out rows, cross-validation, and the search for λ. Folds are index sets over one upload.

use std::ops::ControlFlow;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use crate::core::Random;
use crate::core::add_new;
use crate::core::ensure;
use crate::core::group::{Alone, Group};
use crate::data::groups::NO_PART;
use crate::model::Tally;
use crate::resident::Place;
use crate::training::{Needs, Observer};
use crate::{
    Dataset, Fit, Metrics, Progress, Resident, Result, Sample, Status, Strengths, Training,
};

/// The result of cross-validating one penalty.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Validation {
    /// The λ of every fold's fit.
    pub lambda: f64,
    /// Their λ₁.
    pub l1: f64,
    /// Means over the folds, each measured on its held-out rows.
    pub metrics: Metrics,
    /// The standard error of [`Metrics::error`] there, from its spread over the folds.
    pub standard_error: f64,
    /// The mean number of weights that are not zero in a fold's fit, without the intercepts.
    pub nonzero: f64,
    /// `Converged` if every fit did, and else the status of one that did not.
    pub status: Status,
}

/// The observer of a cross-validation.
pub(crate) enum Watch<'a> {
    InTurn(Observer<'a>),
    /// One that several threads may call, so that the folds can be fitted side by side.
    SideBySide(&'a (dyn Fn(&Progress<'_>) -> ControlFlow<()> + Sync)),
}

/// The metrics of a fit on held-out rows, if those have any weight; its weights in use; and its status.
type Measure = (Option<Metrics>, usize, Status);

impl Validation {
    /// The row of a table with the least error.
    pub fn best(table: &[Self]) -> Option<&Self> {
        table.iter().min_by(|a, b| a.metrics.error().total_cmp(&b.metrics.error()))
    }

    /// The row with the strongest penalty whose error is within one standard error of the least. It gives a simpler
    /// model that the folds cannot tell from the best (Breiman and others, 1984).
    pub fn strongest_within_one_error(table: &[Self]) -> Option<&Self> {
        let limit = Self::best(table).map(|best| best.metrics.error() + best.standard_error)?;
        let near = table.iter().filter(|row| row.metrics.error() <= limit);
        near.max_by(|a, b| a.l1.total_cmp(&b.l1).then(a.lambda.total_cmp(&b.lambda)))
    }
}

/// The rows in a seeded random order within each class, class after class. Real targets are one class.
fn by_class(data: &Dataset<'_>, rows: &Sample, seed: u64) -> Vec<Vec<u32>> {
    let (labels, mut classes) =
        (data.labels().indices(), vec![Vec::new(); data.labels().classes().len().max(1)]);
    rows.iter().for_each(|row| {
        classes[labels.get(row).map_or(0, |&class| class as usize)].push(row as u32)
    });
    let mut random = Random::seed_from_u64(seed);
    classes.iter_mut().for_each(|rows| rows.shuffle(&mut random));
    classes
}

impl Dataset<'_> {
    /// Splits the rows into those to train on and those to test on, with `fraction` of each class
    /// for testing. Every class keeps a row for training, and any [groups](Self::with_groups) stay whole.
    ///
    /// # Errors
    /// If that leaves no rows to test on.
    pub fn split(&self, fraction: f64, seed: u64) -> Result<(Sample, Sample)> {
        self.split_among(fraction, seed, &Alone)
    }

    /// Each process splits its own rows.
    pub(crate) fn split_among(
        &self,
        fraction: f64,
        seed: u64,
        group: &dyn Group,
    ) -> Result<(Sample, Sample)> {
        ensure!(
            fraction > 0.0 && fraction < 1.0,
            "the test fraction must be between 0 and 1, not {fraction}"
        );
        let rows = self.features().rows();
        let of_class = |mut class: Vec<u32>| {
            let count = (fraction * class.len() as f64).round() as usize;
            class.truncate(count.min(class.len().saturating_sub(1)));
            class
        };
        let by_rows =
            || by_class(self, &Sample::all(rows), seed).into_iter().flat_map(of_class).collect();
        let held = self
            .hold_out_groups(&Sample::all(rows), fraction, seed, group)?
            .unwrap_or_else(by_rows);
        let mut totals = [held.len() as f64, rows as f64];
        group.sum(&mut totals)?;
        ensure!(
            totals[0] > 0.0,
            "a test fraction of {fraction} leaves none of the {} rows to test on{}",
            totals[1],
            if self.groups.is_some() {
                ", since their groups are too few or too large"
            } else {
                ""
            }
        );
        let test = Sample::from_indices(held);
        Ok((test.complement(rows), test))
    }
}

impl Training<'_> {
    /// Stratified cross-validation of each λ, in the order given. The fits start from one another,
    /// so neighbouring values should be near.
    ///
    /// A class of one row is never held out, since no fit could then predict it.
    ///
    /// # Errors
    /// If there are fewer rows than folds, or a fit fails.
    pub fn cross_validate(&self, folds: usize, lambdas: &[f64]) -> Result<Vec<Validation>> {
        self.cross_validate_path(folds, &self.path_of(lambdas))
    }

    /// As [`Self::cross_validate`], with an observer of every fit. If it stops one, the table is
    /// empty.
    ///
    /// # Errors
    /// As [`Self::cross_validate`].
    pub fn cross_validate_observed(
        &self,
        folds: usize,
        lambdas: &[f64],
        mut observer: impl FnMut(&Progress<'_>) -> ControlFlow<()>,
    ) -> Result<Vec<Validation>> {
        Ok(self.validate(folds, &self.path_of(lambdas), &Alone, Watch::InTurn(&mut observer))?.0)
    }

    /// As [`Self::cross_validate`], for a path of both penalties.
    ///
    /// # Errors
    /// As [`Self::cross_validate`].
    pub fn cross_validate_path(&self, folds: usize, path: &[Strengths]) -> Result<Vec<Validation>> {
        Ok(self.validate(folds, path, &Alone, Watch::SideBySide(&|_| ControlFlow::Continue(())))?.0)
    }

    fn path_of(&self, lambdas: &[f64]) -> Vec<Strengths> {
        lambdas.iter().map(|&lambda| Strengths { lambda, l1: self.penalties.l1 }).collect()
    }

    /// The table, and what a person should be told about it.
    pub(crate) fn validate(
        &self,
        folds: usize,
        path: &[Strengths],
        group: &dyn Group,
        mut watch: Watch<'_>,
    ) -> Result<(Vec<Validation>, Vec<String>)> {
        let rows = group.agree(self.chosen_rows())?;
        let (fold_of, notice) = self.deal(&rows, folds, group)?;
        let mut notices = Vec::from_iter(notice);
        let all_folds = |place: &Place<'_>| {
            let mut outcomes = vec![(Vec::new(), 0, Status::Converged); path.len()];
            let split = |fold: usize| {
                let (test, train) = rows
                    .iter()
                    .map(|row| row as u32)
                    .partition(|&row| fold_of[row as usize] == fold);
                [train, test].map(Sample::from_ascending)
            };
            let mut condensed =
                self.condense_folds(folds, |fold| split(fold)[0].clone(), path, place, group)?;
            condensed.resize(folds, None);
            let of_fold = |this: &Self, fold: usize, group: &dyn Group, observer: Observer<'_>| {
                let mut training = this.clone();
                training.condensed = condensed[fold].clone();
                training.validate_fold(split(fold), path, place, group, observer)
            };
            let mut ready = match watch {
                Watch::SideBySide(observer) if group.count() == 1 => {
                    let of_fold = |this: &Self, fold| {
                        of_fold(this, fold, &Alone, &mut |progress| observer(progress))
                    };
                    let needs =
                        Needs { models: path.len(), upload: self.resident.data.has_filled_gaps() };
                    self.together((place, needs), (0..folds).collect(), of_fold)?
                }
                _ => Vec::new(),
            }
            .into_iter();
            for fold in 0..folds {
                let (found, told) = ready.next().unwrap_or_else(|| match &mut watch {
                    Watch::InTurn(observer) => of_fold(self, fold, group, *observer),
                    Watch::SideBySide(observer) => {
                        of_fold(self, fold, group, &mut |progress| observer(progress))
                    }
                })?;
                add_new(
                    &mut notices,
                    told.iter().map(|notice| format!("in cross-validation, {notice}")),
                );
                if found.iter().any(|&(.., status)| status == Status::Interrupted) {
                    return Ok(Vec::new());
                }
                for ((measured, total, worst), (metrics, nonzero, status)) in
                    outcomes.iter_mut().zip(found)
                {
                    *total += nonzero;
                    measured.extend(metrics);
                    *worst = if status == Status::Converged { *worst } else { status };
                }
            }
            Ok(outcomes)
        };
        let (outcomes, failure) = self.at_best_place(folds * path.len(), all_folds)?;
        let failure =
            failure.map(|cause| format!("cross-validation ran on the CPU because {cause}"));
        let row = |(&Strengths { lambda, l1 }, (measured, total, status)): (
            _,
            (Vec<Metrics>, usize, _),
        )| {
            let (metrics, count) = (mean(&measured)?, measured.len() as f64);
            let squares: f64 =
                measured.iter().map(|fold| (fold.error() - metrics.error()).powi(2)).sum();
            let standard_error = (squares / (count * (count - 1.0)).max(1.0)).sqrt();
            Ok(Validation {
                lambda,
                l1,
                metrics,
                standard_error,
                nonzero: total as f64 / folds as f64,
                status,
            })
        };
        let table = path.iter().zip(outcomes).map(row).collect::<Result<_>>()?;
        Ok((table, notices.into_iter().chain(failure).collect()))
    }

    /// The fold of each row of the data, and a notice of any that are in none.
    fn deal(
        &self,
        rows: &Sample,
        folds: usize,
        group: &dyn Group,
    ) -> Result<(Vec<usize>, Option<String>)> {
        ensure!(folds >= 2, "cross-validation needs at least 2 folds, not {folds}");
        let data = self.resident.data;
        if let Some(groups) = &data.groups {
            let (fold_of, count) =
                data.deal_groups((groups, rows), &vec![1.0; folds], self.options.seed, group)?;
            ensure!(
                count >= folds,
                "{count} groups that can be held out are too few for {folds} folds"
            );
            let notice = "a group that has all the rows of a class is in every fold's fit and in no fold's measure";
            let has_lone = rows.iter().any(|row| fold_of[row] == NO_PART);
            return Ok((fold_of, has_lone.then(|| notice.into())));
        }
        let classes = by_class(data, rows, self.options.seed);
        // The processes deal in turn, as if they were one.
        let counts =
            group.concatenate(&Vec::from_iter(classes.iter().map(|rows| rows.len() as f64)))?;
        let before = |class: usize, ranks: usize| {
            counts[class..].iter().step_by(classes.len()).take(ranks).sum::<f64>() as usize
        };
        let (mut fold_of, mut count, mut lone) =
            (vec![NO_PART; data.features().rows()], 0, Vec::new());
        for (class, rows) in classes.iter().enumerate() {
            match before(class, group.count()) {
                1 => lone.extend(data.labels().classes().get(class)),
                total => {
                    let turns = count + before(class, group.rank())..;
                    rows.iter()
                        .zip(turns)
                        .for_each(|(&row, turn)| fold_of[row as usize] = turn % folds);
                    count += total;
                }
            }
        }
        ensure!(count >= folds, "{count} rows that can be held out are too few for {folds} folds");
        let notice = lone.first().map(|name| {
            let count = lone.len();
            format!("{count} class(es) of one row, such as {name:?}, are in every fold's fit and in no fold's measure")
        });
        Ok((fold_of, notice))
    }

    /// The measure of each step of the path on the test rows, and the notices of its fits.
    /// A fold starts afresh, since another fold's model has seen its held-out rows.
    fn validate_fold(
        &self,
        [train, test]: [Sample; 2],
        path: &[Strengths],
        place: &Place<'_>,
        group: &dyn Group,
        observer: Observer<'_>,
    ) -> Result<(Vec<Measure>, Vec<String>)> {
        let Resident { data, device, ranges, .. } = self.resident;
        // A table's gaps hold means, in which the held-out rows must have no part.
        let refilled = data
            .has_filled_gaps()
            .then(|| (*data).clone().with_means_of(&train, group))
            .transpose()?;
        let upload = |data| self.preparing(|| Resident::new(device.clone(), data, ranges.clone()));
        let own = group.agree(refilled.as_ref().map(upload).transpose())?;
        let mut training = self.clone().rows(train);
        training.resident = own.as_ref().unwrap_or(self.resident);
        let place = own.as_ref().map_or(place, |own| &own.home);
        let fits = training.path_at(path, place, group, observer)?;
        let tallies = group.agree(training.tally(place, &fits, &test))?;
        let tallies: Vec<_> =
            tallies.into_iter().map(|tally| tally.joined(group)).collect::<Result<_>>()?;
        let notices = fits.iter().flat_map(|fit| fit.notices.clone()).collect();
        let measure = |(tally, fit): (Tally, Fit)| {
            (tally.finish().ok(), fit.model.nonzero(), fit.report.status)
        };
        Ok((tallies.into_par_iter().zip(fits).map(measure).collect(), notices))
    }
}

fn mean(folds: &[Metrics]) -> Result<Metrics> {
    ensure!(!folds.is_empty(), "the rows that can be held out all have weight zero");
    let mean = |metric: fn(&Metrics) -> Option<f64>| {
        let values: Vec<f64> = folds.iter().filter_map(metric).collect();
        (!values.is_empty()).then(|| values.iter().sum::<f64>() / values.len() as f64)
    };
    Ok(Metrics {
        accuracy: mean(|fold| Some(fold.accuracy)).unwrap_or_default(),
        log_loss: mean(|fold| Some(fold.log_loss)).unwrap_or_default(),
        auc: mean(|fold| fold.auc),
        deviance: mean(|fold| fold.deviance),
        rmse: mean(|fold| fold.rmse),
        mae: mean(|fold| fold.mae),
    })
}
