//! Held-out rows, cross-validation, and the search for λ. Folds are index sets over one upload.

use std::ops::ControlFlow;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use crate::core::Random;
use crate::core::ensure;
use crate::core::group::Alone;
use crate::resident::Place;
use crate::training::{Observer, check_lambda};
use crate::{Dataset, Metrics, Progress, Result, Sample, Status, Training};

/// The result of cross-validating one λ.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Validation {
    /// The λ of every fold's fit.
    pub lambda: f64,
    /// Means over the folds, each measured on its held-out rows.
    pub metrics: Metrics,
    /// `Converged` if every fit did, and else the status of one that did not.
    pub status: Status,
}

/// The rows in a seeded random order within each class, class after class.
fn by_class(data: &Dataset<'_>, rows: &Sample, seed: u64) -> Vec<Vec<u32>> {
    let mut classes = vec![Vec::new(); data.labels().classes().len()];
    rows.iter().for_each(|row| classes[data.labels().indices()[row] as usize].push(row as u32));
    let mut random = Random::seed_from_u64(seed);
    classes.iter_mut().for_each(|rows| rows.shuffle(&mut random));
    classes
}

impl Dataset<'_> {
    /// Splits the rows into those to train on and those to test on, with `fraction` of each class
    /// for testing. Every class keeps a row for training.
    ///
    /// # Errors
    /// If that leaves no rows to test on.
    pub fn split(&self, fraction: f64, seed: u64) -> Result<(Sample, Sample)> {
        ensure!(
            fraction > 0.0 && fraction < 1.0,
            "the test fraction must be between 0 and 1, not {fraction}"
        );
        let rows = self.features().rows();
        let mut held = Vec::new();
        for class in by_class(self, &Sample::all(rows), seed) {
            let count = (fraction * class.len() as f64).round() as usize;
            held.extend(&class[..count.min(class.len().saturating_sub(1))]);
        }
        ensure!(
            !held.is_empty(),
            "a test fraction of {fraction} leaves none of the {rows} rows to test on"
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
        self.cross_validate_observed(folds, lambdas, |_| ControlFlow::Continue(()))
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
        Ok(self.validate(folds, lambdas, &mut observer)?.0)
    }

    /// The table, and what a person should be told about it.
    pub(crate) fn validate(
        &self,
        folds: usize,
        lambdas: &[f64],
        observer: Observer<'_>,
    ) -> Result<(Vec<Validation>, Vec<String>)> {
        let (data, rows) = (self.resident.data, self.chosen_rows()?);
        let classes = by_class(data, &rows, self.options.seed);
        let lone = classes.iter().zip(data.labels().classes()).filter(|(rows, _)| rows.len() == 1);
        let lone = Vec::from_iter(lone.map(|(_, name)| name));
        let mut notices = Vec::from_iter(lone.first().map(|name| {
            let count = lone.len();
            format!("{count} class(es) of one row, such as {name:?}, are in every fold's fit and in no fold's measure")
        }));
        let dealt = classes.into_iter().filter(|class| class.len() > 1).flatten();
        let (mut fold_of, mut count) = (vec![usize::MAX; data.features().rows()], 0);
        ensure!(folds >= 2, "cross-validation needs at least 2 folds, not {folds}");
        for row in dealt {
            fold_of[row as usize] = count % folds;
            count += 1;
        }
        ensure!(count >= folds, "{count} rows that can be held out are too few for {folds} folds");
        lambdas.iter().copied().try_for_each(check_lambda)?;

        let all_folds = |place: &Place<'_>| {
            let mut outcomes = vec![(Vec::new(), Status::Converged); lambdas.len()];
            for fold in 0..folds {
                let (test, train) = rows
                    .iter()
                    .map(|row| row as u32)
                    .partition(|&row| fold_of[row as usize] == fold);
                let (test, train) = (Sample::from_indices(test), Sample::from_indices(train));
                // A table's gaps hold means, in which the held-out rows must have no part.
                let refilled = data
                    .has_filled_gaps()
                    .then(|| data.clone().with_means_of(&train))
                    .transpose()?;
                let own =
                    refilled.as_ref().map(|data| self.resident.device.upload(data)).transpose()?;
                let mut training = self.clone().rows(train);
                training.resident = own.as_ref().unwrap_or(self.resident);
                let (data, place) =
                    (training.resident.data, own.as_ref().map_or(place, |own| &own.home));
                let mut objective = training.objective(place, &Alone)?;
                // A fold starts afresh, since another fold's model has seen its held-out rows.
                let mut x = training.start_point(&objective)?;
                let mut models = Vec::new();
                for (&lambda, (_, status)) in lambdas.iter().zip(&mut outcomes) {
                    objective.set_lambda(lambda);
                    let (model, solution) = training.solve(&objective, x, observer)?;
                    match solution.report.status {
                        Status::Interrupted => return Ok(Vec::new()),
                        Status::Converged => {}
                        other => *status = other,
                    }
                    models.push(model);
                    x = solution.x;
                }
                // One after another, the models find the held-out rows in the cache.
                if test.iter().any(|row| data.weight(row) > 0.0) {
                    models.par_iter().zip(&mut outcomes).try_for_each(
                        |(model, (measured, _))| {
                            model.evaluate_rows(data, &test).map(|metrics| measured.push(metrics))
                        },
                    )?;
                }
            }
            Ok(outcomes)
        };
        let (outcomes, failure) = self.at_best_place(folds * lambdas.len(), all_folds)?;
        notices.extend(
            failure.map(|cause| format!("cross-validation ran on the CPU because {cause}")),
        );
        let row = |(&lambda, (measured, status)): (&f64, (Vec<Metrics>, Status))| {
            Ok(Validation { lambda, metrics: mean(&measured)?, status })
        };
        Ok((lambdas.iter().zip(outcomes).map(row).collect::<Result<_>>()?, notices))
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
    })
}
