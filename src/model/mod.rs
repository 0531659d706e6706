//! A fitted model: prediction, metrics and files.

mod columns;
mod json;
mod liblinear;
mod margins;
mod metrics;
mod network;
#[cfg(feature = "io")]
mod onnx;

use std::path::Path;

#[cfg(feature = "cli")]
pub(crate) use liblinear::liblinear_labels;
pub use metrics::Metrics;
pub(crate) use metrics::Tally;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::core::atomic::AtomicFile;
use crate::core::ensure;
use crate::core::special::softmax;
use crate::core::vector::{dot, is_finite};
use crate::data::Schema;
use crate::loss::Takes;
use crate::predictor::{LayerShape, Shape};
use crate::{Activation, Error, Matrix, Problem, Result, Sample};

/// A fitted model, in the units of the input features. It predicts in `f64` on the CPU.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    shape: Shape,
    classes: Vec<String>,
    schema: Schema,
    /// Laid out as [`Shape`] says.
    parameters: Vec<f64>,
    /// Set for some of LIBLINEAR's models only.
    foreign: Option<Foreign>,
}

/// Scores that do not turn into probabilities the way ours do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Foreign {
    /// One logistic model per class, with the probabilities normalised.
    OneVsRest,
    /// A support vector machine, which has none.
    Margins,
}

/// The parameters of one layer of a model.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Layer {
    /// For each unit, the weight of each input.
    pub weights: Vec<Vec<f64>>,
    /// For each unit, its bias or intercept.
    pub biases: Vec<f64>,
}

impl Layer {
    /// A layer from the weights and the bias of each unit.
    pub fn new(weights: Vec<Vec<f64>>, biases: Vec<f64>) -> Self {
        Self { weights, biases }
    }
}

impl Model {
    pub(crate) fn new(
        shape: Shape,
        classes: Vec<String>,
        schema: Schema,
        parameters: Vec<f64>,
    ) -> Self {
        Self { shape, classes, schema, parameters, foreign: None }
    }

    /// A model from its parameters; see [`Self::layers`]. A network of one hidden layer has sigmoids and
    /// a deeper one relus, unless [`Self::with_activation`] says otherwise.
    ///
    /// # Errors
    /// If the layers do not suit the problem and the classes, or a parameter is not finite.
    pub fn from_layers(problem: Problem, classes: Vec<String>, layers: &[Layer]) -> Result<Self> {
        Self::from_layers_for(problem, (classes, 1), layers)
    }

    /// As [`Self::from_layers`], for so many targets in a row. Only Python's networks have several.
    #[doc(hidden)]
    pub fn from_layers_for(
        problem: Problem,
        (classes, targets): (Vec<String>, usize),
        layers: &[Layer],
    ) -> Result<Self> {
        let features = layers.first().and_then(|layer| layer.weights.first()).map_or(0, Vec::len);
        let hidden =
            Vec::from_iter(layers.iter().rev().skip(1).rev().map(|layer| layer.weights.len()));
        let shape = Shape::of_layers(problem, features, (classes.len(), targets), &hidden)?;
        let fits = |(layer, shape): (&Layer, &LayerShape)| {
            layer.weights.len() == shape.units
                && layer.biases.len() == shape.units
                && layer.weights.iter().all(|unit| unit.len() == shape.inputs)
        };
        ensure!(
            shape.features > 0
                && layers.len() == shape.layers.len()
                && layers.iter().zip(&shape.layers).all(fits),
            "the weights do not have the shape of {shape}"
        );
        let units = layers.iter().flat_map(|layer| layer.weights.iter().zip(&layer.biases));
        let parameters: Vec<f64> =
            units.flat_map(|(weights, bias)| weights.iter().chain([bias])).copied().collect();
        ensure!(is_finite(&parameters), "the weights must be finite");
        Ok(Self::new(shape, classes, Schema::default(), parameters))
    }

    /// The same parameters with another activation, if this is a network.
    #[must_use]
    pub fn with_activation(self, activation: Activation) -> Self {
        Self { shape: self.shape.with_activation(activation), ..self }
    }

    /// The activation of the hidden layers, if this is a network.
    pub fn activation(&self) -> Option<Activation> {
        (!self.shape.is_linear()).then_some(self.shape.activation)
    }

    /// Reads a model file, ours or LIBLINEAR's.
    ///
    /// # Errors
    /// If it cannot be read, is damaged, or has a later format version.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = std::fs::read(path).map_err(|error| Error::io(path, error))?;
        let text = String::from_utf8_lossy(&bytes);
        let text = text.trim_start_matches('\u{feff}');
        let model = if text.starts_with("solver_type") {
            Self::from_liblinear(text)
        } else {
            Self::from_json(text)
        };
        model.map_err(|error| error.in_file(&path.display().to_string()))
    }

    /// Writes the model as JSON. An existing file is replaced whole or not at all.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        AtomicFile::write(path.as_ref(), |out| out.write_all(self.to_json().as_bytes()))
    }

    /// The kind of model.
    pub fn problem(&self) -> Problem {
        self.shape.problem
    }

    /// The names of the classes, spelled as in the training data. A regression has none.
    pub fn classes(&self) -> &[String] {
        &self.classes
    }

    /// The number of features.
    pub fn features(&self) -> usize {
        self.shape.features
    }

    /// The name of each feature: `column`, or `column=level` for a level of a factor. Where the training data had no
    /// names, these are the features' numbers.
    pub fn feature_names(&self) -> Vec<String> {
        self.schema.names_or_numbers(self.features())
    }

    /// The weights of the first layer that are not zero.
    pub(crate) fn nonzero(&self) -> usize {
        let units = self.parameters[..self.shape.first_layer()].chunks(self.shape.stride());
        units
            .map(|unit| unit[..self.features()].iter().filter(|&&weight| weight != 0.0).count())
            .sum()
    }

    /// The parameters. A linear model has one layer: of one unit if its problem is binary, which
    /// scores the last class, and else of one unit per class. A network has its hidden
    /// layers before that.
    pub fn layers(&self) -> Vec<Layer> {
        let layer = |layer: &LayerShape| {
            let units = self.parameters[layer.range()].chunks(layer.stride());
            let (weights, biases) =
                units.map(|unit| (unit[..layer.inputs].to_vec(), unit[layer.inputs])).unzip();
            Layer { weights, biases }
        };
        self.shape.layers.iter().map(layer).collect()
    }

    /// The scores, row by row: one per row for a binary problem or a regression, and else one per
    /// class. Offsets are not added.
    ///
    /// # Errors
    /// If the number of features is not the model's, or they came from a file that has since changed.
    pub fn scores(&self, features: &Matrix<'_>) -> Result<Vec<f64>> {
        features.as_given().fetch_doubles()?;
        self.scores_of(features, &Sample::all(features.rows()))
    }

    /// The probability of each class, row by row.
    ///
    /// # Errors
    /// As [`Self::scores`], and for a regression or a support vector machine.
    pub fn probabilities(&self, features: &Matrix<'_>) -> Result<Vec<f64>> {
        self.probabilities_from(&self.scores(features)?)
    }

    /// For each row, the position of the predicted class in [`Self::classes`].
    ///
    /// # Errors
    /// As [`Self::scores`], and for a regression.
    pub fn predict(&self, features: &Matrix<'_>) -> Result<Vec<u32>> {
        ensure!(!self.classes.is_empty(), "a regression has no classes; use predict_values");
        Ok(self
            .scores(features)?
            .chunks(self.outputs())
            .map(|scores| decide(scores) as u32)
            .collect())
    }

    /// For each row, the mean of the target that a regression predicts.
    ///
    /// # Errors
    /// As [`Self::scores`], for a classifier, and if there are `offsets` but not one for each row.
    pub fn predict_values(
        &self,
        features: &Matrix<'_>,
        offsets: Option<&[f64]>,
    ) -> Result<Vec<f64>> {
        ensure!(self.classes.is_empty(), "a classifier predicts classes; use predict");
        features.as_given().fetch_doubles()?;
        let scores = self.offset_scores(features, offsets, &Sample::all(features.rows()))?;
        Ok(scores.into_iter().map(|score| self.shape.loss().mean(score)).collect())
    }

    /// The scores of some rows, with the `offsets` of all added.
    pub(crate) fn offset_scores(
        &self,
        features: &Matrix<'_>,
        offsets: Option<&[f64]>,
        rows: &Sample,
    ) -> Result<Vec<f64>> {
        let mut scores = self.scores_of(features, rows)?;
        if let Some(offsets) = offsets {
            let count = features.rows();
            ensure!(offsets.len() == count, "there are {} offsets for {count} rows", offsets.len());
            ensure!(self.outputs() == 1, "an offset needs a model with one score for a row");
            scores.iter_mut().zip(rows.iter()).for_each(|(score, row)| *score += offsets[row]);
        }
        Ok(scores)
    }

    /// A support vector machine has none, and nor has a regression.
    pub(crate) fn has_probabilities(&self) -> bool {
        matches!(self.shape.loss().facts().takes, Takes::TwoClasses | Takes::Classes)
            && self.foreign != Some(Foreign::Margins)
    }

    pub(crate) fn shape(&self) -> &Shape {
        &self.shape
    }

    #[cfg(feature = "cli")]
    pub(crate) fn schema(&self) -> &Schema {
        &self.schema
    }

    pub(crate) fn parameters(&self) -> &[f64] {
        &self.parameters
    }

    /// A model of the same shape, classes and columns.
    pub(crate) fn with_parameters(&self, parameters: Vec<f64>) -> Self {
        Self::new(self.shape.clone(), self.classes.clone(), self.schema.clone(), parameters)
    }

    /// Scores per row.
    pub(crate) fn outputs(&self) -> usize {
        self.shape.outputs()
    }

    /// The scores of some rows. They are those of the rounded features unless the doubles are at hand,
    /// which suits rows that were held out of a fit: it has fetched them if they matter.
    pub(crate) fn scores_of(&self, features: &Matrix<'_>, rows: &Sample) -> Result<Vec<f64>> {
        let features = features.as_given();
        let (columns, shape) = (features.columns(), &self.shape);
        ensure!(
            columns == shape.features,
            "the data have {columns} features, but the model has {}",
            shape.features
        );
        let first = &self.parameters[..shape.first_layer()];
        let (mut scores, indices) = (vec![0.0; rows.len() * self.outputs()], rows.indices());
        if !shape.is_linear() {
            self.network_scores(features, rows, &mut scores);
            return Ok(scores);
        }
        let units = || first.chunks(shape.stride());
        let biases = units().map(|unit| unit[shape.features] + features.origins().score(unit));
        let (biases, doubles) = (Vec::from_iter(biases), features.doubles());
        let each_row = scores.par_chunks_mut(self.outputs()).enumerate().with_min_len(256);
        each_row.for_each(|(at, scores)| {
            let row = indices.map_or(at, |rows| rows[at] as usize);
            let (stored, entries) =
                (features.row(row), features.offset(row)..features.offset(row + 1));
            for ((score, unit), bias) in scores.iter_mut().zip(units()).zip(&biases) {
                let weights = &unit[..shape.features];
                *score = bias
                    + match doubles {
                        Some(all) => product(weights, stored.indices, &all[entries.clone()]),
                        None => product(weights, stored.indices, stored.values),
                    };
            }
        });
        Ok(scores)
    }

    pub(crate) fn probabilities_from(&self, scores: &[f64]) -> Result<Vec<f64>> {
        ensure!(
            self.has_probabilities(),
            "a {} gives no probabilities",
            if self.classes.is_empty() { "regression" } else { "support vector machine" }
        );
        let mut probabilities = vec![0.0; scores.len() / self.outputs() * self.shape.classes];
        for (out, scores) in
            probabilities.chunks_mut(self.shape.classes).zip(scores.chunks(self.outputs()))
        {
            match self.foreign {
                None => self.shape.loss().predict(scores, out),
                Some(_) => _ = self.normalise(scores, 0, out),
            }
        }
        Ok(probabilities)
    }

    /// Writes the probabilities of one row, and returns the log loss of class `label`.
    fn normalise(&self, scores: &[f64], label: usize, probabilities: &mut [f64]) -> f64 {
        match (scores, self.foreign) {
            (&[margin], _) => probabilities.copy_from_slice(&[0.0, margin]),
            (_, Some(Foreign::OneVsRest)) => {
                let ln_sigmoid = |t: f64| t.min(0.0) - (-t.abs()).exp().ln_1p();
                probabilities
                    .iter_mut()
                    .zip(scores)
                    .for_each(|(out, &score)| *out = ln_sigmoid(score));
            }
            _ => probabilities.copy_from_slice(scores),
        }
        softmax(probabilities, label)
    }
}

/// The product of some weights with a row, which is sparse if it lists its `columns`.
fn product<T: Copy + Into<f64>>(weights: &[f64], columns: Option<&[u32]>, values: &[T]) -> f64 {
    let Some(columns) = columns else { return dot(weights, values) };
    // Four sums, so that each addition need not wait for the last.
    let add = |[a, b, c, d]: [f64; 4], (&j, &z): (&u32, &T)| {
        [b, c, d, a + weights[j as usize] * z.into()]
    };
    columns.iter().zip(values).fold([0.0; 4], add).iter().sum()
}

/// The class that the scores of a row stand for; of equals, the first.
pub(crate) fn decide(scores: &[f64]) -> usize {
    match *scores {
        [margin] => usize::from(margin > 0.0),
        _ => (1..scores.len()).fold(0, |best, k| if scores[k] > scores[best] { k } else { best }),
    }
}
