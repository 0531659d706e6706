//! How well a model predicts.

use rayon::prelude::*;

use super::{Foreign, Model, decide};
use crate::core::ensure;
use crate::data::find_class;
use crate::{Dataset, Error, Labels, Result, Sample};

/// Means over rows, weighted if the rows have weights.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Metrics {
    /// The share of right predictions.
    pub accuracy: f64,
    /// The cross-entropy; NaN for a model without probabilities.
    pub log_loss: f64,
    /// The area under the ROC curve, if there are two classes and both occur.
    pub auc: Option<f64>,
}

impl Model {
    /// Measures the model on a data set, whose classes are matched by name.
    ///
    /// # Errors
    /// If the data have other features, or a class that the model lacks.
    pub fn evaluate(&self, data: &Dataset<'_>) -> Result<Metrics> {
        self.evaluate_rows(data, &Sample::all(data.features().rows()))
    }

    /// As [`Self::evaluate`], on some of the rows.
    ///
    /// # Errors
    /// As [`Self::evaluate`].
    pub fn evaluate_rows(&self, data: &Dataset<'_>, rows: &Sample) -> Result<Metrics> {
        data.check_rows(rows)?;
        let mut tally = Tally::default();
        tally.add(
            self,
            &self.scores_of(data.features(), rows)?,
            data.labels(),
            data.weights(),
            rows,
        )?;
        tally.finish()
    }
}

/// Sums from which metrics are made, for rows that come in batches.
#[derive(Default)]
pub(crate) struct Tally {
    /// Of all rows, of the right ones, and times the loss.
    weights: [f64; 3],
    /// The margin and weight of each row of two classes, and whether it is positive.
    ranked: Vec<(f64, f32, bool)>,
}

impl Tally {
    /// The position among `classes` of each class of `labels`.
    pub fn match_classes(classes: &[String], labels: &Labels) -> Result<Vec<usize>> {
        let unknown = |name| {
            Error::Invalid(format!(
                "the label {name:?} is not one of the model's classes, {:?}",
                &classes[..classes.len().min(12)]
            ))
        };
        labels
            .classes()
            .iter()
            .map(|name| find_class(classes, name).ok_or_else(|| unknown(name)))
            .collect()
    }

    /// `scores` are those of `rows`.
    pub fn add(
        &mut self,
        model: &Model,
        scores: &[f64],
        labels: &Labels,
        weights: Option<&[f32]>,
        rows: &Sample,
    ) -> Result<()> {
        let (classes, outputs, indices) =
            (Self::match_classes(&model.classes, labels)?, model.outputs(), rows.indices());
        let target = |at: usize| {
            let row = indices.map_or(at, |rows| rows[at] as usize);
            (classes[labels.indices()[row] as usize], weights.map_or(1.0, |weights| weights[row]))
        };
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
        for sums in scores.par_chunks(PART * outputs).enumerate().map(part).collect::<Vec<_>>() {
            (0..3).for_each(|i| self.weights[i] += sums[i]);
        }
        if model.foreign == Some(Foreign::Margins) {
            self.weights[2] = f64::NAN;
        }
        if model.classes.len() == 2 {
            self.ranked.extend(scores.chunks(outputs).enumerate().map(|(at, scores)| {
                let (label, weight) = target(at);
                (scores.get(1).map_or(scores[0], |second| second - scores[0]), weight, label == 1)
            }));
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Metrics> {
        let [total, right, loss] = self.weights;
        ensure!(total > 0.0, "there are no rows of nonzero weight to measure on");
        self.ranked.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (mut negatives, mut positives, mut pairs) = (0.0, 0.0, 0.0);
        for tied in self.ranked.chunk_by(|a, b| a.0 == b.0) {
            let mut weights = [0.0; 2];
            tied.iter().for_each(|&(_, weight, positive)| {
                weights[usize::from(positive)] += f64::from(weight)
            });
            pairs += weights[1] * (negatives + weights[0] / 2.0);
            (negatives, positives) = (negatives + weights[0], positives + weights[1]);
        }
        let auc = Some(pairs / (negatives * positives)).filter(|auc| auc.is_finite());
        Ok(Metrics { accuracy: right / total, log_loss: loss / total, auc })
    }
}
