//! A Kronecker-factored preconditioner for a network (Martens and Grosse, 2015).
//!
//! A layer's block of the Gauss-Newton matrix is the mean of (δ δᵀ) ⊗ (z zᵀ) over the rows, for
//! inputs z and backpropagated errors δ. Taking the mean of each factor apart leaves two small
//! matrices to invert. The errors' factors come from the activations alone (Botev et al., 2017).

use std::rc::Rc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef, Side};

use rand::SeedableRng;

use super::full::{all_columns, unpack};
use super::metric::Metric;
use crate::core::special::sigmoid;
use crate::core::{Random, tuning};
use crate::objective::{Objective, Rows};
use crate::predictor::LayerShape;
use crate::{CurvatureKind, Result, Sample};

/// The inverse of a damped factor. Single precision halves the time to apply it.
enum Inverse {
    Whole(Mat<f32>),
    Diagonal(Vec<f32>),
}

impl Inverse {
    /// Adds `damping` times the mean of the diagonal to the diagonal, and `floor` besides.
    fn new(mut factor: Mat<f64>, damping: f64, floor: f64) -> Self {
        let diagonal = Vec::from_iter(factor.diagonal().column_vector().iter().copied());
        let added = damping * diagonal.iter().sum::<f64>() / diagonal.len() as f64 + floor;
        factor.diagonal_mut().column_vector_mut().iter_mut().for_each(|element| *element += added);
        match factor.llt(Side::Lower) {
            Ok(cholesky) => {
                let inverse = cholesky.inverse();
                Self::Whole(Mat::from_fn(diagonal.len(), diagonal.len(), |i, j| {
                    inverse[(i, j)] as f32
                }))
            }
            Err(_) => Self::of_diagonal(&diagonal, damping, floor),
        }
    }

    fn of_diagonal(diagonal: &[f64], damping: f64, floor: f64) -> Self {
        let added = damping * diagonal.iter().sum::<f64>() / diagonal.len() as f64 + floor;
        Self::Diagonal(diagonal.iter().map(|element| (1.0 / (element + added)) as f32).collect())
    }

    fn times(&self, matrix: MatRef<'_, f32>) -> Mat<f32> {
        match self {
            Self::Whole(inverse) => inverse * matrix,
            Self::Diagonal(inverse) => {
                Mat::from_fn(matrix.nrows(), matrix.ncols(), |i, j| inverse[i] * matrix[(i, j)])
            }
        }
    }
}

/// For each layer: the inverse factors of its inputs and of its errors.
pub(crate) struct Kronecker(Vec<(LayerShape, Rc<Inverse>, Inverse)>);

impl Metric for Kronecker {
    fn solve(&self, vector: &mut [f64]) {
        for (layer, of_inputs, of_errors) in &self.0 {
            let part = &mut vector[layer.range()];
            let single = Vec::from_iter(part.iter().map(|&element| element as f32));
            let by_unit = MatRef::from_row_major_slice(&single, layer.units, layer.stride());
            let solved = of_inputs.times(of_errors.times(by_unit).transpose());
            for (unit, column) in part.chunks_exact_mut(layer.stride()).zip(solved.col_iter()) {
                unit.iter_mut()
                    .zip(column.iter())
                    .for_each(|(out, &element)| *out = element.into());
            }
        }
    }
}

/// The factor of the features: the mean of z zᵀ, or its diagonal if there are many.
fn of_features(objective: &Objective<'_>) -> Result<Inverse> {
    let Objective { shape, summary, to_device, site, .. } = objective;
    let (stride, damping) = (shape.stride(), tuning::FEATURE_DAMPING);
    if stride > tuning::MOST_WHITENED {
        let squares = (0..shape.features)
            .map(|j| summary.squares.mean_square(j) * to_device.column(j).0.powi(2));
        return Ok(Inverse::of_diagonal(&Vec::from_iter(squares.chain([1.0])), damping, 0.0));
    }
    let sample =
        Sample::stratified(summary.rows, tuning::WHITENING_ROWS, &mut Random::seed_from_u64(0));
    let (rows, share) =
        (objective.shard.part_of(&sample), summary.rows as f64 / sample.len() as f64);
    let coefficients = rows.iter().map(|row| site.data.weight(row)).collect();
    let rows = Rows::new(rows, 1, coefficients, share / summary.total_weight());
    let mut moments = unpack(&objective.gram(&rows, &all_columns(objective))?, stride);
    to_device.pull_matrix(&mut moments);
    Ok(Inverse::new(
        MatRef::from_row_major_slice(&moments, stride, stride).to_owned(),
        damping,
        0.0,
    ))
}

impl Kronecker {
    /// The factors at `x`, from a small sample. That of the features is taken from `earlier`.
    pub fn new(
        objective: &Objective<'_>,
        x: &[f64],
        sample: &Sample,
        earlier: Option<&Self>,
    ) -> Result<Self> {
        let (shape, part) = (&objective.shape, objective.shard.part_of(sample));
        let mean_square = |columns: &Mat<f64>| {
            let (square, order) = (columns * columns.transpose(), columns.nrows());
            let mut mean =
                Vec::from_iter(square.col_iter().flat_map(|column| column.iter().copied()));
            objective.shard.sum_of_vectors(x, 1.0 / sample.len() as f64, &mut mean, |_| Ok(()))?;
            Result::Ok(MatRef::from_column_major_slice(&mean, order, order).to_owned())
        };
        let weights = |layer: &LayerShape| {
            MatRef::from_row_major_slice(&x[layer.range()], layer.units, layer.stride())
        };

        // Forward, with a column for each row.
        let first = objective.first_layer(x, &part)?;
        let mut outputs =
            MatRef::from_column_major_slice(&first, shape.units(), part.len()).to_owned();
        let mut hidden = Vec::new();
        for layer in &shape.layers[1..] {
            let activate = |j: usize, row: usize| {
                if j < layer.inputs { sigmoid(outputs[(j, row)]) } else { 1.0 }
            };
            let inputs = Mat::from_fn(layer.stride(), part.len(), activate);
            outputs = weights(layer) * &inputs;
            hidden.push((layer, inputs));
        }
        let mut curvatures = Mat::zeros(shape.outputs(), part.len());
        for row in 0..part.len() {
            let (scores, out) = (outputs.col_as_slice_mut(row), curvatures.col_as_slice_mut(row));
            shape.loss().row(scores, 0.0, CurvatureKind::GaussNewton, out);
        }
        let together = mean_square(&curvatures)?;
        let mut errors = Mat::from_fn(shape.outputs(), shape.outputs(), |k, l| match k == l {
            true => together.row(k).sum() - together[(k, k)],
            false => -together[(k, l)],
        });

        // And backward.
        let floor = 1e-12 + objective.penalty.lambda;
        let (mut layers, of_errors) =
            (Vec::new(), |errors| Inverse::new(errors, tuning::ERROR_DAMPING, floor));
        for (layer, h) in hidden.into_iter().rev() {
            let slopes =
                Mat::from_fn(layer.inputs, part.len(), |j, row| h[(j, row)] * (1.0 - h[(j, row)]));
            let (slopes, weights) =
                (mean_square(&slopes)?, weights(layer).subcols(0, layer.inputs));
            let back = weights.transpose() * &errors * weights;
            let below =
                Mat::from_fn(layer.inputs, layer.inputs, |i, j| back[(i, j)] * slopes[(i, j)]);
            let of_inputs = Rc::new(Inverse::new(mean_square(&h)?, tuning::HIDDEN_DAMPING, 0.0));
            layers.push((*layer, of_inputs, of_errors(std::mem::replace(&mut errors, below))));
        }
        let features = match earlier.and_then(|earlier| earlier.0.last()) {
            Some((_, features, _)) => features.clone(),
            None => Rc::new(of_features(objective)?),
        };
        layers.push((shape.layers[0], features, of_errors(errors)));
        Ok(Self(layers))
    }
}
