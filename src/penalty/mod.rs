//! The penalty λ‖x‖², and the parameters that it skips.

use crate::core::vector::dot;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Penalty {
    pub lambda: f64,
    /// The parameters come in runs of this length, whose first `penalised` count. The last of a
    /// linear problem's runs is an intercept.
    run: usize,
    penalised: usize,
}

impl Penalty {
    /// On all of `dimension` parameters.
    pub fn on_all(lambda: f64, dimension: usize) -> Self {
        Self { lambda, run: dimension, penalised: dimension }
    }

    /// On all but the last of every `stride` parameters.
    pub fn on_weights(lambda: f64, stride: usize) -> Self {
        Self { lambda, run: stride, penalised: stride - 1 }
    }

    /// The sum of the squares of the penalised elements.
    fn square(&self, x: &[f64]) -> f64 {
        x.chunks(self.run).map(|run| dot(&run[..self.penalised], &run[..self.penalised])).sum()
    }

    pub fn value(&self, x: &[f64]) -> f64 {
        if self.lambda == 0.0 { 0.0 } else { self.lambda * self.square(x) }
    }

    /// Adds the gradient at `x`, which is also the product of the Hessian with `x`.
    pub fn add_gradient(&self, x: &[f64], gradient: &mut [f64]) {
        for (x, gradient) in x.chunks(self.run).zip(gradient.chunks_mut(self.run)) {
            let pairs = gradient.iter_mut().zip(&x[..self.penalised]);
            pairs.for_each(|(gradient, x)| *gradient += 2.0 * self.lambda * x);
        }
    }

    /// An element of the Hessian, which is diagonal.
    pub fn curvature(&self, parameter: usize) -> f64 {
        if parameter % self.run < self.penalised { 2.0 * self.lambda } else { 0.0 }
    }

    /// The penalty's part of a duality gap, R(x) + R\*(v) − vᵀx, given `residual` = ∇R(x) − v. It
    /// leaves out the skipped parameters, for which the residual must be zero.
    pub fn gap(&self, residual: &[f64]) -> f64 {
        match self.square(residual) {
            0.0 => 0.0,
            square => square / (4.0 * self.lambda),
        }
    }
}
