//! The loss of one row, and its derivatives.

use crate::CurvatureKind;
use crate::problem::loss::{Binary, sigmoid, softmax};
use crate::problem::{Problem, Shape};

/// The nonzero inputs of a layer by position, ending with the constant 1 of the bias.
type Input = Vec<(usize, f64)>;

fn input(entries: impl Iterator<Item = (usize, f64)>, width: usize) -> Input {
    entries.filter(|&(_, value)| value != 0.0).chain([(width, 1.0)]).collect()
}

/// W z, for a layer W with rows of length `stride`.
fn forward(layer: &[f64], stride: usize, z: &Input) -> Vec<f64> {
    layer.chunks(stride).map(|unit| z.iter().map(|&(j, z)| unit[j] * z).sum()).collect()
}

/// Wᵀ δ, without the bias.
fn backward(layer: &[f64], delta: &[f64]) -> Vec<f64> {
    let stride = layer.len() / delta.len();
    let column = |j: usize| layer.chunks(stride).zip(delta).map(|(unit, d)| unit[j] * d).sum();
    (0..stride - 1).map(column).collect()
}

/// W += share · δ zᵀ.
fn add_outer(layer: &mut [f64], share: f64, delta: &[f64], z: &Input) {
    let stride = layer.len() / delta.len();
    for (unit, delta) in layer.chunks_mut(stride).zip(delta) {
        z.iter().for_each(|&(j, z)| unit[j] += share * delta * z);
    }
}

fn each(length: usize, element: impl Fn(usize) -> f64) -> Vec<f64> {
    (0..length).map(element).collect()
}

/// One row after the forward pass.
pub(super) struct Term<'a> {
    shape: Shape,
    /// The output layer of a network; empty in a linear problem.
    output_layer: &'a [f64],
    pub input: Input,
    /// Empty in a linear problem.
    pub hidden: Vec<f64>,
    pub loss: f64,
    /// The derivative of the loss with respect to the scores.
    delta: Vec<f64>,
    output: Output,
}

enum Output {
    Binary(Binary),
    Probabilities(Vec<f64>),
}

impl<'a> Term<'a> {
    pub fn new(
        shape: Shape,
        x: &'a [f64],
        entries: impl Iterator<Item = (usize, f64)>,
        label: usize,
    ) -> Self {
        let (first_layer, output_layer) = x.split_at(shape.first_layer());
        let z = input(entries, shape.features);
        let mut scores = forward(first_layer, shape.stride(), &z);
        let mut hidden = Vec::new();
        if shape.problem == Problem::Mlp {
            hidden = scores.into_iter().map(sigmoid).collect();
            scores = forward(output_layer, shape.units + 1, &Self::as_input(&hidden));
        }
        let (loss, delta, output) = if shape.problem.is_binary() {
            let binary = Binary::new(shape.problem, scores[0], label == 1);
            (binary.value, vec![binary.slope], Output::Binary(binary))
        } else {
            let loss = softmax(&mut scores, label);
            let delta =
                each(scores.len(), |k| if k == label { (-loss).exp_m1() } else { scores[k] });
            (loss, delta, Output::Probabilities(scores))
        };
        Self { shape, output_layer, input: z, hidden, loss, delta, output }
    }

    fn as_input(hidden: &[f64]) -> Input {
        input(hidden.iter().copied().enumerate(), hidden.len())
    }

    /// The second derivative of the loss with respect to scores `k` and `l`.
    pub fn output_curvature(&self, kind: CurvatureKind, k: usize, l: usize) -> f64 {
        match &self.output {
            Output::Binary(binary) => binary.curvature(kind),
            Output::Probabilities(p) if k == l => p[k] * (1.0 - p[k]),
            Output::Probabilities(p) => -p[k] * p[l],
        }
    }

    /// The change in `delta` for a change in the scores.
    fn delta_change(&self, kind: CurvatureKind, change: &[f64]) -> Vec<f64> {
        match &self.output {
            Output::Binary(binary) => vec![binary.curvature(kind) * change[0]],
            Output::Probabilities(p) => {
                let mean: f64 = p.iter().zip(change).map(|(p, change)| p * change).sum();
                each(p.len(), |k| p[k] * (change[k] - mean))
            }
        }
    }

    pub fn add_gradient(&self, share: f64, gradient: &mut [f64]) {
        let (first, output) = gradient.split_at_mut(self.shape.first_layer());
        if self.shape.problem != Problem::Mlp {
            return add_outer(first, share, &self.delta, &self.input);
        }
        let (h, back) = (&self.hidden, backward(self.output_layer, &self.delta));
        add_outer(output, share, &self.delta, &Self::as_input(h));
        add_outer(first, share, &each(h.len(), |j| back[j] * h[j] * (1.0 - h[j])), &self.input);
    }

    /// Pearlmutter's product: `d_name` is the derivative of `name` along `vector`.
    pub fn add_product(&self, share: f64, kind: CurvatureKind, vector: &[f64], out: &mut [f64]) {
        let (v_first, v_output) = vector.split_at(self.shape.first_layer());
        let (first, output) = out.split_at_mut(self.shape.first_layer());
        let d_first = forward(v_first, self.shape.stride(), &self.input);
        if self.shape.problem != Problem::Mlp {
            return add_outer(first, share, &self.delta_change(kind, &d_first), &self.input);
        }
        let (h, units) = (&self.hidden, self.shape.units);
        let slope = each(units, |j| h[j] * (1.0 - h[j]));
        let d_h: Input = (0..units).map(|j| (j, slope[j] * d_first[j])).collect();
        let by_weights = forward(v_output, units + 1, &Self::as_input(h));
        let by_inputs = forward(self.output_layer, units + 1, &d_h);
        let d_scores = each(self.shape.classes, |k| by_weights[k] + by_inputs[k]);
        let d_delta = self.delta_change(kind, &d_scores);

        let d_back = backward(self.output_layer, &d_delta);
        add_outer(output, share, &d_delta, &Self::as_input(h));
        add_outer(first, share, &each(units, |j| d_back[j] * slope[j]), &self.input);

        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        if kind == CurvatureKind::Hessian {
            let back = backward(self.output_layer, &self.delta);
            let v_back = backward(v_output, &self.delta);
            let d_slope = |j: usize| (1.0 - 2.0 * h[j]) * d_h[j].1;
            let rest = each(units, |j| v_back[j] * slope[j] + back[j] * d_slope(j));
            add_outer(output, share, &self.delta, &d_h);
            add_outer(first, share, &rest, &self.input);
        }
    }
}
