//! A Kronecker-factored preconditioner for the network (Martens and Grosse, 2015).
//!
//! A layer's block of the Gauss-Newton matrix is the mean of (δ δᵀ) ⊗ (z zᵀ) over the rows, for
//! inputs z and backpropagated errors δ. Taking the mean of each factor apart leaves two small
//! matrices to invert. The errors' factors come from the activations alone (Botev et al., 2017).

use std::rc::Rc;

use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, MatRef, Side};

use super::Objective;
use super::hessian::EXPLICIT_LIMIT;
use crate::backend::Budget;
use crate::optim::metric::Metric;
use crate::problem::loss::softmax;
use crate::{CurvatureKind, Result, Sample};

/// Rows from which the factor of the features is estimated, once.
const INPUT_ROWS: usize = 4096;
/// The damping of each factor, in units of its mean eigenvalue. That of the features is strong:
/// whitening their weak directions too would fit the noise there, and cost test accuracy.
const FEATURE_DAMPING: f64 = 5.0;
const HIDDEN_DAMPING: f64 = 0.1;
const DAMPING: f64 = 0.3;

/// The inverse of a damped factor. Single precision halves the time to apply it.
pub(super) enum Inverse {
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

/// For each layer: its size, and the inverse factors of its inputs and of its errors.
pub(super) struct Kronecker([([usize; 2], Rc<Inverse>, Inverse); 2]);

impl Metric for Kronecker {
    fn solve(&self, mut vector: &mut [f64]) {
        for &([inputs, units], ref of_inputs, ref of_errors) in &self.0 {
            let layer = vector.split_off_mut(..inputs * units).unwrap_or_default();
            let single = Vec::from_iter(layer.iter().map(|&element| element as f32));
            let by_unit = MatRef::from_row_major_slice(&single, units, inputs);
            let solved = of_inputs.times(of_errors.times(by_unit).transpose());
            for (unit, column) in layer.chunks_exact_mut(inputs).zip(solved.col_iter()) {
                unit.iter_mut()
                    .zip(column.iter())
                    .for_each(|(out, &element)| *out = element.into());
            }
        }
    }
}

/// The mean of z zᵀ, which is four times the Hessian of logistic regression at zero.
fn of_features(objective: &Objective<'_>) -> Result<Inverse> {
    let (stride, terms) = (objective.shape.stride(), objective.summary.rows);
    let Some(linear) = &objective.linear else { return Ok(Inverse::Diagonal(vec![1.0; stride])) };
    let sample = Sample::stratified(terms, INPUT_ROWS, &mut rand::SeedableRng::seed_from_u64(0));
    let (zero, scale) = (vec![0.0; stride], 4.0 * objective.normaliser);
    if stride > EXPLICIT_LIMIT {
        let mut diagonal = linear.diagonal(&zero, &sample)?;
        for (j, element) in diagonal.iter_mut().enumerate() {
            *element *=
                scale * if j + 1 < stride { objective.to_device.column(j).0.powi(2) } else { 1.0 };
        }
        return Ok(Inverse::of_diagonal(&diagonal, FEATURE_DAMPING, 0.0));
    }
    let mut moments = linear.hessian(&zero, &sample, CurvatureKind::GaussNewton, Budget::ALL)?;
    objective.to_device.of_one_unit().pull_matrix(&mut moments);
    Ok(Inverse::new(
        Mat::from_fn(stride, stride, |i, j| scale * moments[i * stride + j]),
        FEATURE_DAMPING,
        0.0,
    ))
}

pub(super) fn factors(objective: &Objective<'_>, x: &[f64], sample: &Sample) -> Result<Kronecker> {
    let (shape, rows) = (objective.shape, sample.len());
    let (units, classes) = (shape.units, shape.classes);
    let features = match objective.feature_factor.get() {
        Some(features) => features,
        None => {
            let features = Rc::new(of_features(objective)?);
            objective.feature_factor.get_or_init(|| features)
        }
    };
    let hidden = objective.on_device(x, |x| objective.kernels.hidden_layer(x, sample))?;
    let inputs =
        Mat::from_fn(
            units + 1,
            rows,
            |j, row| if j < units { hidden[row * units + j] } else { 1.0 },
        );
    let output = MatRef::from_row_major_slice(&x[shape.first_layer()..], classes, units + 1);
    let mut probabilities = output * &inputs;
    (0..rows).for_each(|row| _ = softmax(probabilities.col_as_slice_mut(row), 0));

    let mean_square =
        |columns: &Mat<f64>| columns * columns.transpose() * faer::Scale(1.0 / rows as f64);
    let together = mean_square(&probabilities);
    let output_errors = Mat::from_fn(classes, classes, |k, l| match k == l {
        true => together.row(k).sum() - together[(k, k)],
        false => -together[(k, l)],
    });
    let slopes = mean_square(&Mat::from_fn(units, rows, |j, row| {
        inputs[(j, row)] * (1.0 - inputs[(j, row)])
    }));
    let weights = output.subcols(0, units);
    let back = weights.transpose() * &output_errors * weights;
    let hidden_errors = Mat::from_fn(units, units, |i, j| back[(i, j)] * slopes[(i, j)]);

    let floor = 1e-12 + objective.lambda;
    Ok(Kronecker([
        ([shape.stride(), units], features.clone(), Inverse::new(hidden_errors, DAMPING, floor)),
        (
            [units + 1, classes],
            Rc::new(Inverse::new(mean_square(&inputs), HIDDEN_DAMPING, 0.0)),
            Inverse::new(output_errors, DAMPING, floor),
        ),
    ]))
}
