//! A network's steps on samples, as a backend takes them: many at a time, with the weights in its own
//! memory and coordinates.
//!
//! A layer's weights are here a matrix W with a row for each input, the constant 1 last, and a column
//! for each unit. With g the gradient on a batch and M the Kronecker-factored curvature, a step is
//!
//! ```text
//! m ← β m + (1 − β) g,    v = β m + (1 − β) g,    W ← (1 − decay) W − t M⁻¹v,
//! ```
//!
//! which is Nesterov's momentum, with t such that the step ends on the boundary of the layer's trust region.

use std::ops::Range;

use faer::{Accum, Mat, MatMut, MatRef};
use serde::{Deserialize, Serialize};

use crate::core::real::Real;
use crate::core::tuning::{EXEMPLARY_UNITS, WIDEST_FACTOR};
use crate::predictor::{LayerShape, Shape};
use crate::{Result, Sample};

pub(crate) trait Descent {
    /// Sets the weights, their average and the momentum.
    fn set(&mut self, state: [&[f64]; 3]) -> Result<()>;

    /// Moves the weights and their average to `x`, and drops the momentum.
    fn restart(&mut self, x: &[f64]) -> Result<()> {
        self.set([x, x, &vec![0.0; x.len()]])
    }

    /// Takes some steps, and then surveys the curvature. On a GPU this is one round trip, and the next
    /// round can be started before this one has ended.
    fn run(&mut self, round: &Round<'_>) -> Result<Pending>;

    /// A part of the state, with all its digits.
    fn get(&mut self, part: Part) -> Result<Vec<f64>>;
}

/// The parts of a descent's state, in the order of [`Descent::set`].
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Weights,
    Average,
    Momentum,
}

/// What turns the gradient of the losses into that of the objective.
#[derive(Clone)]
pub(crate) struct Completion {
    /// The factor of the mean over a batch.
    pub share: f64,
    /// If there is a penalty: its Hessian for a unit of the first layer, and its curvature along each
    /// weight of the other hidden layers and of the last layer.
    pub penalty: Option<(Factor, [f32; 2])>,
}

pub(crate) struct Round<'a> {
    /// The batch of each step, and its pace. There may be none.
    pub steps: &'a [(Sample, Pace)],
    /// M⁻¹, for each layer.
    pub inverses: &'a [Inverse],
    /// The rows for [`Outcome::moments`]. There may be none.
    pub survey: &'a Sample,
    /// Seeds the survey's random signs.
    pub seed: u32,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    /// A layer's step has its share of this length in the norm of M, unless that takes a t of over
    /// `reach`.
    pub radius: f32,
    pub reach: f32,
    /// β
    pub momentum: f32,
    /// The weight of the new point in the average.
    pub averaging: f32,
    /// It spares the last layer's biases, which hold the mean of the targets.
    pub decay: f32,
}

impl Pace {
    /// t for a layer, given its vᵀM⁻¹v.
    pub fn stride(self, inverse: &Inverse, squared_length: f64) -> f32 {
        match squared_length > 1e-30 {
            true => self.reach.min(inverse.share * self.radius / squared_length.sqrt() as f32),
            false => 0.0,
        }
    }
}

/// Waits for the end of a round.
pub(crate) type Pending = Box<dyn FnOnce() -> Result<Outcome>>;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// The sum of the weighted losses of all batches, each before its step.
    pub loss: f64,
    /// See [`Losses::moments`](super::Losses::moments). Empty if there was no survey.
    pub moments: Vec<f64>,
}

impl Outcome {
    /// For a round that has ended.
    pub fn at_hand(self) -> Pending {
        Box::new(|| Ok(self))
    }
}

/// A symmetric matrix that is cheap to multiply by. Single precision is enough to steer with.
#[derive(Clone)]
pub(crate) enum Factor {
    Whole(Mat<f32>),
    /// diag(`diagonal`) + `left` `right`ᵀ, both of few columns or none.
    Corrected {
        diagonal: Vec<f32>,
        left: Mat<f32>,
        right: Mat<f32>,
    },
}

impl Factor {
    pub fn diagonal(diagonal: Vec<f32>) -> Self {
        let none = || Mat::zeros(diagonal.len(), 0);
        Self::Corrected { left: none(), right: none(), diagonal }
    }

    /// `right`ᵀ B, or the term of that sum for the rows of B from `first` on that are given.
    pub fn project(&self, first: usize, b: MatRef<'_, f32>) -> Mat<f32> {
        let Self::Corrected { right, .. } = self else { return Mat::zeros(0, b.ncols()) };
        let mut projection = Mat::zeros(right.ncols(), b.ncols());
        let right = right.subrows(first, b.nrows());
        f32::multiply_small(projection.as_mut(), Accum::Replace, right.transpose(), b);
        projection
    }

    /// Sets `out` to the rows from `first` on of this matrix times B, given B's whole `projection`.
    #[inline(always)]
    pub fn rows_of_product(
        &self,
        first: usize,
        [b, projection]: [MatRef<'_, f32>; 2],
        mut out: MatMut<'_, f32>,
    ) {
        let rows = out.nrows();
        match self {
            // Being symmetric, it can be read in the order in which it lies.
            Self::Whole(matrix) => {
                f32::multiply_small(
                    out,
                    Accum::Replace,
                    matrix.subcols(first, rows).transpose(),
                    b,
                );
            }
            Self::Corrected { diagonal, left, .. } => {
                for (i, mut out) in (first..).zip(out.as_mut().row_iter_mut()) {
                    faer::zip!(&mut out, b.row(i))
                        .for_each(|faer::unzip!(out, b)| *out = diagonal[i] * b);
                }
                f32::multiply_small(out, Accum::Add, left.subrows(first, rows), projection);
            }
        }
    }

    /// Sets `out` to this matrix times B.
    pub fn multiply(&self, b: MatRef<'_, f32>, out: MatMut<'_, f32>) {
        self.rows_of_product(0, [b, self.project(0, b).as_ref()], out);
    }

    /// This matrix times B.
    pub fn times(&self, b: MatRef<'_, f32>) -> Mat<f32> {
        let mut product = Mat::zeros(b.nrows(), b.ncols());
        self.multiply(b, product.as_mut());
        product
    }
}

/// A layer's block of M⁻¹, which takes V to `of_inputs` V `of_errors`.
#[derive(Clone)]
pub(crate) struct Inverse {
    pub of_inputs: std::sync::Arc<Factor>,
    pub of_errors: Factor,
    /// The layer's share of the radius.
    pub share: f32,
}

impl Inverse {
    /// Multiplies a layer's part of a vector, which is laid out as [`Shape`] says.
    pub fn apply(&self, layer: &LayerShape, vector: &mut [f64]) {
        through_matrix(layer, vector, |v| {
            self.of_inputs.times(self.of_errors.times(v.transpose()).transpose())
        });
    }
}

/// Replaces a layer's part of a vector by what a linear `map` makes of it as a matrix. It is scaled on
/// the way, to the middle of f32's range.
pub(crate) fn through_matrix(
    layer: &LayerShape,
    vector: &mut [f64],
    map: impl FnOnce(MatRef<'_, f32>) -> Mat<f32>,
) {
    let part = &mut vector[layer.range()];
    let size = part.iter().fold(1e-300, |size, v| v.abs().max(size));
    let single = Vec::from_iter(part.iter().map(|&v| (v / size) as f32));
    let mapped = map(MatRef::from_column_major_slice(&single, layer.stride(), layer.units));
    let mapped = mapped.col_iter().flat_map(|unit| unit.iter());
    part.iter_mut().zip(mapped).for_each(|(out, &v)| *out = size * f64::from(v));
}

/// Where a square matrix of second moments lies among all of a network's, row by row. Only its lower
/// triangle counts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Square {
    pub start: usize,
    /// It is of the elements `skipped..skipped + order` of a vector, which are the last ones. In a very
    /// wide layer, a few units stand for all.
    pub skipped: usize,
    pub order: usize,
}

impl Square {
    /// For each layer: that of its inputs, which is empty for the first, and that of its errors.
    pub fn all(shape: &Shape) -> Vec<[Self; 2]> {
        let mut end = 0;
        let mut next = |len: usize| {
            let order = if len > WIDEST_FACTOR { EXEMPLARY_UNITS } else { len };
            let square = Self { start: end, skipped: len - order, order };
            end = square.range().end;
            square
        };
        let inputs = |layer: &LayerShape| if layer.start == 0 { 0 } else { layer.stride() };
        shape.layers.iter().map(|layer| [next(inputs(layer)), next(layer.units)]).collect()
    }

    /// The length of all of a network's together.
    pub fn total(shape: &Shape) -> usize {
        Self::all(shape).last().map_or(0, |[_, errors]| errors.range().end)
    }

    pub fn range(self) -> Range<usize> {
        self.start..self.start + self.order * self.order
    }
}

/// The random sign of one score of the row at some position in a survey. `probe.wgsl` has its twin.
pub(crate) fn sign(seed: u32, position: usize, score: usize) -> f64 {
    // The two are added, so that a part of a sample gets the whole one's signs from a shifted seed.
    let bits = seed.wrapping_add(position as u32).wrapping_mul(0x9e37_79b9);
    let bits = bits.wrapping_add((score as u32).wrapping_mul(0xc2b2_ae35));
    let bits = (bits ^ (bits >> 16)).wrapping_mul(0x85eb_ca6b);
    if (bits ^ (bits >> 13)).wrapping_mul(0xc2b2_ae35) >> 31 == 0 { 1.0 } else { -1.0 }
}

/// Turns a row's curvatures a into random errors of its scores, whose covariance is the loss's second
/// derivative: √a s for random signs s, less a (√a · s) / Σa under a softmax.
pub(crate) fn probe<T: Real>(
    (seed, position): (u32, usize),
    is_softmax: bool,
    curvatures: &[T],
    errors: &mut [T],
) {
    let root = |k: usize| sign(seed, position, k) * curvatures[k].into().sqrt();
    let total: f64 = curvatures.iter().map(|&a| a.into()).sum();
    let several = is_softmax && total > 0.0;
    let mean = if several { (0..curvatures.len()).map(root).sum::<f64>() / total } else { 0.0 };
    for (k, (error, &a)) in errors.iter_mut().zip(curvatures).enumerate() {
        *error = T::round_from(root(k) - a.into() * mean);
    }
}
