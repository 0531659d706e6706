//! How well a model predicts.

use rayon::prelude::*;

use super::margins::Margins;
use super::{Model, decide};
use crate::core::ensure;
use crate::core::group::Group;
use crate::core::vector::add_scaled;
use crate::data::Targets;
use crate::{Dataset, Error, Labels, Result, Sample};

/// Means over rows, weighted if the rows have weights.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Metrics {
    /// The share of right predictions; NaN for a regression.
    pub accuracy: f64,
    /// The cross-entropy; NaN for a model without probabilities.
    pub log_loss: f64,
    /// The area under the ROC curve, if there are two classes and both occur.
    pub auc: Option<f64>,
    /// For a regression, the mean deviance: twice its loss, or for a caller's own the squared error.
    pub deviance: Option<f64>,
    /// For a regression, the root of the mean squared error.
    pub rmse: Option<f64>,
    /// For a regression, the mean absolute error.
    pub mae: Option<f64>,
}

impl Metrics {
    /// What to choose a model by, for which less is better: the deviance, or else the log loss, or for a
    /// model that has neither the share of wrong predictions.
    pub fn error(&self) -> f64 {
        let of_classes = if self.log_loss.is_nan() { 1.0 - self.accuracy } else { self.log_loss };
        self.deviance.unwrap_or(of_classes)
    }
}

impl Model {
    /// Measures the model on a data set, whose classes are matched by name.
    ///
    /// # Errors
    /// If the data have other features, or a class or a target that the model does not take.
    pub fn evaluate(&self, data: &Dataset<'_>) -> Result<Metrics> {
        self.evaluate_rows(data, &Sample::all(data.features().rows()))
    }

    /// As [`Self::evaluate`], on some of the rows.
    ///
    /// # Errors
    /// As [`Self::evaluate`].
    pub fn evaluate_rows(&self, data: &Dataset<'_>, rows: &Sample) -> Result<Metrics> {
        data.features().as_given().fetch_doubles()?;
        self.tally(data, rows)?.finish()
    }

    pub(crate) fn tally(&self, data: &Dataset<'_>, rows: &Sample) -> Result<Tally> {
        data.check_rows(rows)?;
        let (mut tally, scores) =
            (Tally::new(self), self.offset_scores(data.features(), data.offsets(), rows)?);
        tally.add(self, &scores, &data.targets, data.weights(), rows).map(|()| tally)
    }
}

/// Sums from which metrics are made, for rows that come in batches.
pub(crate) struct Tally {
    is_regression: bool,
    /// The weight of all rows. Then, times their weights, whether each is right and its log loss; or its
    /// deviance, its squared error and its absolute error.
    sums: [f64; 4],
    /// Has the rows of two classes.
    margins: Margins,
}

impl Tally {
    pub fn new(model: &Model) -> Self {
        Self {
            is_regression: model.classes.is_empty(),
            sums: [0.0; 4],
            margins: Margins::default(),
        }
    }

    /// `scores` are those of `rows`.
    pub fn add(
        &mut self,
        model: &Model,
        scores: &[f64],
        targets: &Targets,
        weights: Option<&[f32]>,
        rows: &Sample,
    ) -> Result<()> {
        match (targets, model.shape.loss().facts().takes.domain()) {
            (Targets::Classes(labels), None) => {
                self.add_classes(model, scores, labels, weights, rows)
            }
            (Targets::Reals(reals), Some(domain)) => {
                for (row, &score) in rows.iter().zip(scores) {
                    let (loss, target) = (model.shape.loss(), reals[row]);
                    ensure!(domain.has(target), "a target is {}", domain.explain(target));
                    let (error, weight) =
                        (loss.mean(score) - target, weights.map_or(1.0, |all| all[row].into()));
                    // A caller's loss is not saved with its model, so it is not measured either.
                    let deviance = loss
                        .facts()
                        .likelihood
                        .map_or(error * error, |_| 2.0 * loss.at(score, target)[0]);
                    if weight > 0.0 {
                        add_scaled(
                            &mut self.sums,
                            weight,
                            &[1.0, deviance, error * error, error.abs()],
                        );
                    }
                }
                Ok(())
            }
            _ => Err(Error::Invalid(
                "one of the model and the data has classes, and the other real targets".into(),
            )),
        }
    }

    fn add_classes(
        &mut self,
        model: &Model,
        scores: &[f64],
        labels: &Labels,
        weights: Option<&[f32]>,
        rows: &Sample,
    ) -> Result<()> {
        let (classes, outputs, indices) =
            (labels.places_among(&model.classes)?, model.outputs(), rows.indices());
        let target = |at: usize| {
            let row = indices.map_or(at, |rows| rows[at] as usize);
            (classes[labels.indices()[row] as usize], weights.map_or(1.0, |weights| weights[row]))
        };
        if model.classes.len() == 2 {
            let margin =
                |scores: &[f64]| scores.get(1).map_or(scores[0], |second| second - scores[0]);
            let rows =
                scores.chunks(outputs).enumerate().map(|(at, scores)| (margin(scores), target(at)));
            self.margins.extend(rows);
        }
        // Fixed parts, added in order, give the same sums on any number of threads.
        const PART: usize = 4096;
        let part = |(part, scores): (usize, &[f64])| {
            let (mut sums, mut probabilities) = ([0.0; 3], vec![0.0; model.classes.len()]);
            for (at, scores) in scores.chunks(outputs).enumerate() {
                let (label, weight) = target(part * PART + at);
                let loss = model.normalise(scores, label, &mut probabilities);
                let terms = [1.0, f64::from(decide(scores) == label), loss];
                (0..3).for_each(|i| sums[i] += f64::from(weight) * terms[i]);
            }
            sums
        };
        match outputs {
            1 => add_scaled(&mut self.sums, 1.0, &self.margins.sums_of_new()),
            _ => {
                let parts =
                    Vec::from_par_iter(scores.par_chunks(PART * outputs).enumerate().map(part));
                parts.iter().for_each(|sums| add_scaled(&mut self.sums, 1.0, sums));
            }
        }
        if !model.has_probabilities() {
            self.sums[2] = f64::NAN;
        }
        Ok(())
    }

    /// The tally of the rows of all processes.
    pub fn joined(mut self, group: &dyn Group) -> Result<Self> {
        if group.count() == 1 {
            return Ok(self);
        }
        group.sum(&mut self.sums)?;
        self.margins = self.margins.joined(group)?;
        Ok(self)
    }

    pub fn is_empty(&self) -> bool {
        self.sums[0] == 0.0
    }

    pub fn finish(self) -> Result<Metrics> {
        ensure!(!self.is_empty(), "there are no rows of nonzero weight to measure on");
        let [_, first, second, third] = self.sums.map(|sum| sum / self.sums[0]);
        if self.is_regression {
            let [deviance, rmse, mae] = [first, second.sqrt(), third].map(Some);
            return Ok(Metrics {
                accuracy: f64::NAN,
                log_loss: f64::NAN,
                auc: None,
                deviance,
                rmse,
                mae,
            });
        }
        Ok(Metrics {
            accuracy: first,
            log_loss: second,
            auc: self.margins.auc(),
            deviance: None,
            rmse: None,
            mae: None,
        })
    }
}
