//! Linear maps between the method's parameters and those of a model or a device.

use crate::core::vector::dot;
use crate::problem::{Problem, Shape};

/// Maps each unit of the first layer, with weights xⱼ and bias x_b, to weights gainⱼ · xⱼ and bias
/// x_b + Σ offsetⱼ · xⱼ.
///
/// It also removes what must not vary: the bias if there is no intercept, and for softmax the mean
/// over the classes, on which no probability depends and which is zero at the optimum.
pub(super) struct Units {
    shape: Shape,
    intercept: bool,
    /// Both empty if they would change nothing.
    gain: Vec<f64>,
    offset: Vec<f64>,
}

impl Units {
    /// `column` gives the gain and offset of a feature.
    pub fn new(shape: Shape, intercept: bool, column: impl Fn(usize) -> (f64, f64)) -> Self {
        let needed = (0..shape.features).any(|j| column(j) != (1.0, 0.0));
        let (gain, offset) = (0..if needed { shape.features } else { 0 }).map(column).unzip();
        Self { shape, intercept, gain, offset }
    }

    /// The same map for a single unit.
    pub fn of_one_unit(&self) -> Self {
        Self::new(self.shape.logistic(), self.intercept, |j| self.column(j))
    }

    /// The gain and offset of a feature.
    pub fn column(&self, j: usize) -> (f64, f64) {
        self.gain.get(j).map_or((1.0, 0.0), |&gain| (gain, self.offset[j]))
    }

    fn each_unit(&self, x: &mut [f64], mut visit: impl FnMut(&mut [f64], &mut f64)) {
        for unit in x[..self.shape.first_layer()].chunks_exact_mut(self.shape.stride()) {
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
        if self.shape.problem == Problem::Softmax {
            let (stride, classes) = (self.shape.stride(), self.shape.classes as f64);
            for j in 0..stride {
                let mean = x[j..].iter().step_by(stride).sum::<f64>() / classes;
                x[j..].iter_mut().step_by(stride).for_each(|x| *x -= mean);
            }
        }
    }

    /// Maps a point or a direction.
    pub fn push(&self, x: &mut [f64]) {
        self.project(x);
        self.each_unit(x, |weights, bias| {
            *bias += dot(&self.offset, &weights[..self.offset.len()]);
            weights.iter_mut().zip(&self.gain).for_each(|(weight, gain)| *weight *= gain);
        });
    }

    /// Finds the point that maps to `x`, or nearest to it.
    pub fn invert(&self, x: &mut [f64]) {
        self.each_unit(x, |weights, bias| {
            weights.iter_mut().zip(&self.gain).for_each(|(weight, gain)| *weight /= gain);
            *bias -= dot(&self.offset, &weights[..self.offset.len()]);
        });
        self.project(x);
    }

    /// Maps a gradient back: the transpose of [`Self::push`].
    pub fn pull(&self, gradient: &mut [f64]) {
        self.each_unit(gradient, |weights, bias| {
            for ((weight, gain), offset) in weights.iter_mut().zip(&self.gain).zip(&self.offset) {
                *weight = gain * *weight + offset * *bias;
            }
        });
        self.project(gradient);
    }

    /// Maps a symmetric matrix back.
    pub fn pull_matrix(&self, matrix: &mut [f64]) {
        let order = self.shape.dimension();
        matrix.chunks_exact_mut(order).for_each(|row| self.pull(row));
        if self.gain.is_empty() && self.shape.problem != Problem::Softmax {
            // At most the bias has gone, and only its row is left to follow its column.
            if !self.intercept {
                matrix[order * (order - 1)..].fill(0.0);
            }
            return;
        }
        for i in 0..order {
            (0..i).for_each(|j| matrix.swap(i * order + j, j * order + i));
        }
        matrix.chunks_exact_mut(order).for_each(|row| self.pull(row));
    }
}
