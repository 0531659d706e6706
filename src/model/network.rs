//! A network's scores, in f64, by matrix products on blocks of rows.

use faer::{Accum, Mat, MatRef};
use rayon::prelude::*;

use super::Model;
use crate::core::real::Real;
use crate::predictor::LayerShape;
use crate::{Matrix, Sample};

/// The most rows in a block, and about the most numbers in its widest matrix.
const BLOCK: (usize, usize) = (128, 1 << 20);

impl Model {
    /// Fills `scores` with those of `rows`, row by row.
    pub(super) fn network_scores(&self, features: &Matrix<'_>, rows: &Sample, scores: &mut [f64]) {
        let (shape, indices) = (&self.shape, rows.indices());
        let widest = shape.layers.iter().map(|layer| layer.inputs).max().unwrap_or(1);
        let block = (BLOCK.1 / widest).clamp(1, BLOCK.0);
        let first_biases = Vec::from_iter(
            (self.parameters[..shape.first_layer()].chunks(shape.stride()))
                .map(|unit| unit[shape.features] + features.origins().score(unit)),
        );
        scores.par_chunks_mut(block * shape.outputs()).enumerate().for_each(|(at, scores)| {
            let positions = at * block..at * block + scores.len() / shape.outputs();
            let rows = positions.map(|at| indices.map_or(at, |rows| rows[at] as usize));
            // A column for each row.
            let mut level = self.first_level(features, &Vec::from_iter(rows), &first_biases);
            for layer in &shape.layers[1..] {
                let hidden = level.col_iter_mut().flat_map(|row| row.iter_mut());
                hidden.for_each(|t| *t = shape.activation.at(*t));
                let (weights, biases) = self.matrix_of(layer).split_at_col(layer.inputs);
                let mut next = Mat::from_fn(layer.units, level.ncols(), |k, _| biases[(k, 0)]);
                f64::multiply(next.as_mut(), Accum::Add, weights, level.as_ref());
                level = next;
            }
            let found = level.col_iter().flat_map(|row| row.iter());
            scores.iter_mut().zip(found).for_each(|(out, &score)| *out = score);
        });
    }

    /// A layer with a row for each unit.
    fn matrix_of(&self, layer: &LayerShape) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.parameters[layer.range()], layer.units, layer.stride())
    }

    /// The outputs of the first layer before its activation, with a column for each row.
    fn first_level(&self, features: &Matrix<'_>, rows: &[usize], biases: &[f64]) -> Mat<f64> {
        let weights = self.matrix_of(&self.shape.layers[0]).subcols(0, self.shape.features);
        if features.is_sparse() {
            return Mat::from_fn(biases.len(), rows.len(), |k, at| {
                biases[k]
                    + features.entries(rows[at]).map(|(j, z)| weights[(k, j)] * z).sum::<f64>()
            });
        }
        let mut values = Vec::with_capacity(rows.len() * self.shape.features);
        rows.iter().for_each(|&row| values.extend(features.entries(row).map(|(_, z)| z)));
        let inputs = MatRef::from_column_major_slice(&values, self.shape.features, rows.len());
        let mut level = Mat::from_fn(biases.len(), rows.len(), |k, _| biases[k]);
        f64::multiply(level.as_mut(), Accum::Add, weights, inputs);
        level
    }
}
