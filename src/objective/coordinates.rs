//! Linear maps from the method's parameters to those of a model or a device.

use crate::Matrix;
use crate::backend::Conditioning;
use crate::core::vector::{add_scaled, dot};
use crate::predictor::Shape;

/// Maps each unit of the first layer, with weights xⱼ and bias x_b, to weights gainⱼ · xⱼ and bias
/// x_b + Σ offsetⱼ · xⱼ. Without an intercept, x_b is held at zero.
#[derive(Clone)]
pub(crate) struct Coordinates {
    pub features: usize,
    pub units: usize,
    pub intercept: bool,
    /// Whether the loss ignores the mean over the units. That mean is zero at the optimum, so it is
    /// taken out of every derivative.
    pub centred: bool,
    /// Both empty if they would change nothing.
    gain: Vec<f64>,
    offset: Vec<f64>,
}

impl Coordinates {
    pub fn identity(features: usize, units: usize, intercept: bool, centred: bool) -> Self {
        Self { features, units, intercept, centred, gain: Vec::new(), offset: Vec::new() }
    }

    /// `column` gives the gain and offset of a feature.
    pub fn with(&self, features: usize, column: impl Fn(usize) -> (f64, f64)) -> Self {
        let needed = (0..features).any(|j| column(j) != (1.0, 0.0));
        let (gain, offset) = (0..if needed { features } else { 0 }).map(column).unzip();
        Self { features, gain, offset, ..*self }
    }

    /// The map from a model's parameters to those on a device that holds these features so conditioned.
    pub fn of_model(shape: &Shape, features: &Matrix<'_>, conditioning: &Conditioning) -> Self {
        Self::identity(shape.features, shape.units(), true, false).with(shape.features, |j| {
            let (shift, scale) = conditioning.column(j);
            (1.0 / f64::from(scale), features.origins().of(j) + f64::from(shift))
        })
    }

    /// The same map for some of the features.
    pub fn of_columns(&self, columns: &[u32]) -> Self {
        self.with(columns.len(), |at| self.column(columns[at] as usize))
    }

    /// The same map, which leaves the mean over the units in.
    pub fn uncentred(self) -> Self {
        Self { centred: false, ..self }
    }

    /// The gain and offset of a feature.
    pub fn column(&self, j: usize) -> (f64, f64) {
        self.gain.get(j).map_or((1.0, 0.0), |&gain| (gain, self.offset[j]))
    }

    pub fn is_identity(&self) -> bool {
        self.gain.is_empty()
    }

    /// Whether [`Self::push`] would leave `x` as it is.
    pub fn keeps(&self, x: &[f64]) -> bool {
        let mut biases = x.iter().skip(self.features).step_by(self.features + 1).take(self.units);
        self.is_identity() && (self.intercept || biases.all(|&bias| bias == 0.0))
    }

    fn each_unit(&self, x: &mut [f64], mut visit: impl FnMut(&mut [f64], &mut f64)) {
        for unit in x.chunks_exact_mut(self.features + 1).take(self.units) {
            if let Some((bias, weights)) = unit.split_last_mut() {
                visit(weights, bias);
            }
        }
    }

    /// Removes what must not vary. This is an orthogonal projection.
    pub fn project(&self, x: &mut [f64]) {
        if !self.intercept {
            self.each_unit(x, |_, bias| *bias = 0.0);
        }
        if self.centred {
            let mut sums = vec![0.0; self.features + 1];
            x.chunks(sums.len()).for_each(|unit| add_scaled(&mut sums, 1.0, unit));
            let share = -1.0 / self.units as f64;
            x.chunks_mut(sums.len()).for_each(|unit| add_scaled(unit, share, &sums));
        }
    }

    /// Maps a point or a direction.
    pub fn push(&self, x: &mut [f64]) {
        self.each_unit(x, |weights, bias| {
            *bias = if self.intercept { *bias } else { 0.0 };
            *bias += dot(&self.offset, &weights[..self.offset.len()]);
            weights.iter_mut().zip(&self.gain).for_each(|(weight, gain)| *weight *= gain);
        });
    }

    /// The inverse of [`Self::push`], as if there were an intercept.
    pub fn unpush(&self, x: &mut [f64]) {
        self.each_unit(x, |weights, bias| {
            weights.iter_mut().zip(&self.gain).for_each(|(weight, gain)| *weight /= gain);
            *bias -= dot(&self.offset, &weights[..self.offset.len()]);
        });
    }

    /// Maps a gradient back, by the transpose of [`Self::push`], and projects it.
    pub fn pull(&self, gradient: &mut [f64]) {
        self.each_unit(gradient, |weights, bias| {
            for ((weight, gain), offset) in weights.iter_mut().zip(&self.gain).zip(&self.offset) {
                *weight = gain * *weight + offset * *bias;
            }
        });
        self.project(gradient);
    }

    /// The transpose of [`Self::unpush`].
    pub fn unpull(&self, gradient: &mut [f64]) {
        self.each_unit(gradient, |weights, bias| {
            for ((weight, gain), offset) in weights.iter_mut().zip(&self.gain).zip(&self.offset) {
                *weight = (*weight - offset * *bias) / gain;
            }
        });
    }

    /// Maps a symmetric matrix back.
    pub fn pull_matrix(&self, matrix: &mut [f64]) {
        let (order, stride) = (matrix.len().isqrt(), self.features + 1);
        matrix.chunks_exact_mut(order).for_each(|row| self.pull(row));
        // The same again, with whole rows in place of elements.
        for unit in matrix.chunks_exact_mut(stride * order) {
            let (weights, bias) = unit.split_at_mut(self.features * order);
            for ((row, gain), offset) in weights.chunks_mut(order).zip(&self.gain).zip(&self.offset)
            {
                row.iter_mut().zip(&*bias).for_each(|(x, bias)| *x = gain * *x + offset * bias);
            }
            if !self.intercept {
                bias.fill(0.0);
            }
        }
        if self.centred {
            Self::identity(stride * order - 1, self.units, true, true).project(matrix);
        }
    }
}
