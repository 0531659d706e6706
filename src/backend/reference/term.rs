//! The loss of one row, and its derivatives.

use crate::CurvatureKind;
use crate::backend::descent::{Square, probe};
use crate::core::vector::{dot, plus_scaled, scaled};
use crate::predictor::Shape;

/// The inputs of a layer by position, ending with the constant 1 of the bias.
pub(super) type Input = Vec<(usize, f64)>;

/// W z, for a layer W with rows of length `stride`.
pub(super) fn forward(layer: &[f64], stride: usize, z: &Input) -> Vec<f64> {
    layer.chunks(stride).map(|unit| z.iter().map(|&(j, z)| unit[j] * z).sum()).collect()
}

/// Wᵀ δ, without the bias.
fn backward(layer: &[f64], delta: &[f64]) -> Vec<f64> {
    let stride = layer.len() / delta.len();
    let column = |j: usize| layer.chunks(stride).zip(delta).map(|(unit, d)| unit[j] * d).sum();
    (0..stride - 1).map(column).collect()
}

/// W += share · δ zᵀ.
pub(super) fn add_outer(layer: &mut [f64], share: f64, delta: &[f64], z: &Input) {
    let stride = layer.len() / delta.len();
    for (unit, delta) in layer.chunks_mut(stride).zip(delta) {
        z.iter().for_each(|&(j, z)| unit[j] += share * delta * z);
    }
}

/// The change in a row's slopes for a change in its scores.
pub(super) fn bend(curvatures: &[f64], change: &[f64]) -> Vec<f64> {
    let total: f64 = curvatures.iter().sum();
    let mean = if change.len() > 1 && total > 0.0 { dot(curvatures, change) / total } else { 0.0 };
    curvatures.iter().zip(change).map(|(a, change)| a * (change - mean)).collect()
}

/// One row after the forward pass.
pub(super) struct Term<'a> {
    shape: &'a Shape,
    x: &'a [f64],
    /// Those of each layer.
    pub inputs: Vec<Input>,
    pub loss: f64,
    slopes: Vec<f64>,
    pub curvatures: Vec<f64>,
}

impl<'a> Term<'a> {
    /// `targets` has one for the row, or one for each score.
    pub fn new(
        shape: &'a Shape,
        x: &'a [f64],
        row: Input,
        targets: &[f64],
        offset: f64,
        kind: CurvatureKind,
    ) -> Self {
        let (mut inputs, mut scores) = (vec![row], Vec::new());
        for (depth, layer) in shape.layers.iter().enumerate() {
            if depth > 0 {
                let hidden = scores.into_iter().map(|t| shape.activation.at(t));
                inputs.push(hidden.chain([1.0]).enumerate().collect());
            }
            scores = forward(&x[layer.range()], layer.stride(), &inputs[depth]);
        }
        scores.iter_mut().for_each(|score| *score += offset);
        let mut curvatures = vec![0.0; scores.len()];
        let each = scores.len() / targets.len();
        let parts = scores.chunks_mut(each).zip(curvatures.chunks_mut(each)).zip(targets);
        let loss =
            parts.map(|((scores, a), &target)| shape.loss().row(scores, target, kind, a)).sum();
        Self { shape, x, inputs, loss, slopes: scores, curvatures }
    }

    /// Multiplies by the slope of the activation whose outputs are `hidden`.
    fn times_slope(&self, values: Vec<f64>, hidden: &Input) -> Vec<f64> {
        let slopes = hidden.iter().map(|&(_, h)| self.shape.activation.slope(h));
        values.into_iter().zip(slopes).map(|(value, slope)| value * slope).collect()
    }

    /// Adds the squares of each layer's inputs and random errors, for a row of some weight and position.
    pub fn add_moments(&self, weight: f64, (seed, position): (u32, usize), sums: &mut [f64]) {
        let mut errors = self.curvatures.clone();
        probe(
            (seed, position),
            self.shape.is_softmax(),
            &scaled(weight, &self.curvatures),
            &mut errors,
        );
        let mut add = |square: Square, vector: &[f64]| {
            let seen = &vector[vector.len() - square.order..];
            for (i, j) in (0..seen.len()).flat_map(|i| (0..=i).map(move |j| (i, j))) {
                sums[square.start + i * square.order + j] += seen[i] * seen[j];
            }
        };
        let layers = self.shape.layers.iter().zip(&self.inputs).zip(Square::all(self.shape));
        for ((layer, input), [of_inputs, of_errors]) in layers.rev() {
            add(of_errors, &errors);
            if layer.start > 0 {
                add(of_inputs, &Vec::from_iter(input.iter().map(|&(_, h)| h)));
                errors = self.times_slope(backward(&self.x[layer.range()], &errors), input);
            }
        }
    }

    pub fn add_gradient(&self, share: f64, gradient: &mut [f64]) {
        let mut delta = self.slopes.clone();
        for (layer, input) in self.shape.layers.iter().zip(&self.inputs).rev() {
            add_outer(&mut gradient[layer.range()], share, &delta, input);
            if layer.start > 0 {
                delta = self.times_slope(backward(&self.x[layer.range()], &delta), input);
            }
        }
    }

    /// Pearlmutter's product: `d_name` is the derivative of `name` along `vector`.
    pub fn add_product(&self, share: f64, kind: CurvatureKind, vector: &[f64], out: &mut [f64]) {
        let (mut d_inputs, mut d_scores) = (Vec::new(), Vec::new());
        for (layer, input) in self.shape.layers.iter().zip(&self.inputs) {
            let d_input =
                Input::from_iter(self.times_slope(d_scores, input).into_iter().enumerate());
            let by_weights = forward(&vector[layer.range()], layer.stride(), input);
            let by_inputs = forward(&self.x[layer.range()], layer.stride(), &d_input);
            d_scores = plus_scaled(&by_weights, 1.0, &by_inputs);
            d_inputs.push(d_input);
        }
        let each = if self.shape.is_softmax() { d_scores.len() } else { 1 };
        let parts = self.curvatures.chunks(each).zip(d_scores.chunks(each));
        let mut d_delta = Vec::from_iter(parts.flat_map(|(a, change)| bend(a, change)));
        let mut delta = self.slopes.clone();
        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        if kind == CurvatureKind::GaussNewton {
            delta.fill(0.0);
        }
        for ((layer, input), d_input) in
            self.shape.layers.iter().zip(&self.inputs).zip(d_inputs).rev()
        {
            add_outer(&mut out[layer.range()], share, &d_delta, input);
            add_outer(&mut out[layer.range()], share, &delta, &d_input);
            if layer.start > 0 {
                let (weights, d_weights) = (&self.x[layer.range()], &vector[layer.range()]);
                let back = backward(weights, &delta);
                let d_back =
                    plus_scaled(&backward(weights, &d_delta), 1.0, &backward(d_weights, &delta));
                d_delta = self.times_slope(d_back, input);
                for (j, d_h) in d_input {
                    d_delta[j] += back[j] * self.shape.activation.bend(input[j].1) * d_h;
                }
                delta = self.times_slope(back, input);
            }
        }
    }
}
