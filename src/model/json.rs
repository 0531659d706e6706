//! The model file.

use serde::{Deserialize, Serialize};

use super::{Foreign, Layer, Model};
use crate::core::ensure;
use crate::data::Schema;
use crate::loss::Loss;
use crate::{Activation, Error, Problem, Result};

/// The latest format. A model is written in the lowest one that holds it.
const VERSION: u64 = 3;

#[derive(Deserialize)]
struct Version {
    format_version: u64,
}

#[derive(Serialize, Deserialize)]
struct File {
    format_version: u64,
    problem: Problem,
    /// Of Tweedie's loss.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    power: Option<f64>,
    classes: Vec<String>,
    #[serde(flatten)]
    schema: Schema,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    liblinear_scores: Option<Foreign>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hidden_weights: Option<Vec<Vec<f64>>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    hidden_biases: Vec<f64>,
    /// With the next, in place of the two above for any network but one of a single sigmoid layer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    activation: Option<Activation>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    hidden_layers: Vec<HiddenLayer>,
    /// Of the last layer.
    intercept: PerUnit<f64>,
    weights: PerUnit<Vec<f64>>,
}

#[derive(Serialize, Deserialize)]
struct HiddenLayer {
    weights: Vec<Vec<f64>>,
    biases: Vec<f64>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum PerUnit<T> {
    One(T),
    Many(Vec<T>),
}

impl<T> PerUnit<T> {
    fn new(units: Vec<T>) -> Self {
        <[T; 1]>::try_from(units).map_or_else(Self::Many, |[unit]| Self::One(unit))
    }

    fn into_vec(self) -> Vec<T> {
        match self {
            Self::One(unit) => vec![unit],
            Self::Many(units) => units,
        }
    }
}

impl Model {
    /// Version 1 has only the classifiers that give probabilities, and version 2 no network but `mlp`.
    fn version_of_shape(&self) -> u64 {
        match self.activation() {
            Some(own) if own == Activation::Identity || self.problem() != Problem::Mlp => 3,
            _ if self.has_probabilities() || self.foreign.is_some() => 1,
            _ => 2,
        }
    }

    /// The text of the model file. Its numbers read back exactly.
    pub fn to_json(&self) -> String {
        let mut layers = self.layers();
        let last = layers.remove(layers.len() - 1);
        let activation =
            self.activation().filter(|&own| own != Activation::Sigmoid || layers.len() > 1);
        let (hidden_weights, hidden_biases) = layers
            .pop_if(|_| activation.is_none())
            .map(|layer| (layer.weights, layer.biases))
            .unzip();
        let hidden = |Layer { weights, biases }| HiddenLayer { weights, biases };
        let file = File {
            format_version: self
                .schema
                .format_version()
                .max(self.version_of_shape())
                .max(1 + u64::from(activation.is_some())),
            power: (self.problem() == Problem::Tweedie).then_some(self.shape.loss().parameter),
            problem: self.shape.problem,
            classes: self.classes.clone(),
            schema: self.schema.clone(),
            liblinear_scores: self.foreign,
            hidden_weights,
            hidden_biases: hidden_biases.unwrap_or_default(),
            activation,
            hidden_layers: layers.into_iter().map(hidden).collect(),
            intercept: PerUnit::new(last.biases),
            weights: PerUnit::new(last.weights),
        };
        serde_json::to_string(&file).expect("every key is a string") + "\n"
    }

    /// Reads the text of a model file.
    ///
    /// # Errors
    /// If it is cut off, damaged, or has a later format version.
    pub fn from_json(text: &str) -> Result<Self> {
        let explain = |error: serde_json::Error| {
            let unclosed = text.starts_with('{') && !text.trim_end().ends_with('}');
            let cause = if error.is_eof() || unclosed {
                "the model file is cut off"
            } else {
                "this is not a model file, or it is damaged"
            };
            Error::Invalid(format!("{cause}: {error}"))
        };
        let Version { format_version } = serde_json::from_str(text).map_err(explain)?;
        ensure!(
            format_version <= VERSION,
            "the model has format version {format_version}, from a later astr; this one reads up to version {VERSION}"
        );
        let file: File = serde_json::from_str(text).map_err(explain)?;
        let mut layers = Vec::from_iter(
            file.hidden_weights.map(|weights| Layer::new(weights, file.hidden_biases)),
        );
        layers.extend(
            file.hidden_layers.into_iter().map(|layer| Layer::new(layer.weights, layer.biases)),
        );
        layers.push(Layer::new(file.weights.into_vec(), file.intercept.into_vec()));
        let mut model = Self::from_layers(file.problem, file.classes, &layers)?;
        if let Some(power) = file.power.filter(|_| file.problem == Problem::Tweedie) {
            model.shape = model.shape.with_loss(Loss::tweedie(power)?);
        }
        let model = file.activation.into_iter().fold(model, Self::with_activation);
        ensure!(
            file.schema.suits(model.features()),
            "the model file is damaged: its columns do not match its weights"
        );
        Ok(Self { schema: file.schema, foreign: file.liblinear_scores, ..model })
    }
}
