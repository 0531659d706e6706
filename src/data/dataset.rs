//! Features with their labels and weights.

use serde::{Deserialize, Serialize};

use super::{Labels, Matrix, limits};
use crate::Result;
use crate::error::ensure;

/// Labelled examples, in host memory.
#[derive(Clone, Debug)]
pub struct Dataset<'a> {
    features: Matrix<'a>,
    labels: Labels,
    weights: Option<Vec<f32>>,
    pub(crate) schema: Schema,
}

/// How a training file was read. The model keeps it, to read new data the same way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Schema {
    /// The index of the first feature in LIBSVM text: 0 or 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index_base: Option<u32>,
    /// The names of the features, from a table's header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub column_names: Option<Vec<String>>,
}

impl<'a> Dataset<'a> {
    /// Pairs each row of `features` with a label.
    ///
    /// # Errors
    /// If the numbers of rows and labels differ.
    pub fn new(features: Matrix<'a>, labels: Labels) -> Result<Self> {
        ensure!(
            features.rows() == labels.indices().len(),
            "there are {} labels for {} rows",
            labels.indices().len(),
            features.rows()
        );
        Ok(Self { features, labels, weights: None, schema: Schema::default() })
    }

    /// Weights the rows: a weight of 2 counts as the row given twice. Any earlier weights are
    /// multiplied by these.
    ///
    /// # Errors
    /// If there is not one weight per row, or one is negative, NaN or over [`limits::WEIGHT`].
    pub fn with_weights(mut self, mut weights: Vec<f32>) -> Result<Self> {
        let rows = self.features.rows();
        ensure!(weights.len() == rows, "there are {} weights for {rows} rows", weights.len());
        for (row, weight) in weights.iter_mut().enumerate() {
            let given = *weight;
            *weight *= self.weights.as_ref().map_or(1.0, |earlier| earlier[row]);
            ensure!(
                given >= 0.0 && *weight <= limits::WEIGHT,
                "the weight of row {row} (counted from 0) is {}: weights must be from 0 to {:e}",
                if given < 0.0 { given } else { *weight },
                limits::WEIGHT
            );
        }
        self.weights = Some(weights);
        Ok(self)
    }

    /// The features.
    pub fn features(&self) -> &Matrix<'a> {
        &self.features
    }

    /// The labels.
    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    /// The row weights, if there are any.
    pub fn weights(&self) -> Option<&[f32]> {
        self.weights.as_deref()
    }

    /// The weight of one row.
    pub(crate) fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row].into())
    }
}
