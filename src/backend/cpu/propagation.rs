//! The passes of softmax regression and of the network through one block of rows. Softmax
//! regression is the network without its hidden layer.

use faer::Accum;

use super::CpuStore;
use super::lanes::{LANES, Lanes};
use super::layer::{Input, Layer};
use super::real::Real;
use super::workers::Rows;
use crate::CurvatureKind;
use crate::problem::{Problem, Shape};

/// The most rows in a block: enough for a matrix product to run at full speed.
pub(super) const BLOCK: usize = 256;

/// Parameters or their derivatives. `output` is empty without a hidden layer.
pub(super) struct Layers<T> {
    pub first: Vec<T>,
    pub output: Vec<T>,
}

/// What the forward pass finds for a block. `hidden` is empty without a hidden layer.
pub(super) struct Activations<T> {
    pub hidden: Vec<T>,
    pub probabilities: Vec<T>,
    /// The weighted derivative of the loss with respect to the scores.
    pub delta: Vec<T>,
    pub weights: Vec<f32>,
}

impl<T> Default for Layers<T> {
    fn default() -> Self {
        Self { first: vec![], output: vec![] }
    }
}

impl<T> Default for Activations<T> {
    fn default() -> Self {
        Self { hidden: vec![], probabilities: vec![], delta: vec![], weights: vec![] }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Propagation<'a, L> {
    pub l: L,
    pub store: &'a CpuStore<'a>,
    pub first: Layer,
    pub output: Option<Layer>,
}

fn sized<T: Real>(buffer: &mut Vec<T>, rows: usize, layer: Layer) -> &mut [T] {
    buffer.resize(rows * layer.width(), T::ZERO);
    buffer
}

impl<'a, L: Lanes> Propagation<'a, L> {
    pub fn new(l: L, store: &'a CpuStore<'a>, shape: Shape) -> Self {
        let output = Layer { inputs: shape.units, units: shape.classes };
        let first = Layer { inputs: shape.features, units: shape.units };
        Self { l, store, first, output: (shape.problem == Problem::Mlp).then_some(output) }
    }

    /// The layer that gives the scores.
    pub fn last(self) -> Layer {
        self.output.unwrap_or(self.first)
    }

    pub fn load(self, x: &[f64], layers: &mut Layers<L::Real>) {
        let (first, rest) = x.split_at(self.first.units * (self.first.inputs + 1));
        self.first.load(first, &mut layers.first);
        self.output.inspect(|output| output.load(rest, &mut layers.output));
    }

    fn as_input(self, hidden: &[L::Real]) -> Input<'_, L::Real> {
        Input::Dense(self.first.view(hidden).subcols(0, self.first.units))
    }

    /// Returns the sum of the weighted losses.
    pub fn forward(
        self,
        rows: Rows<'_>,
        input: &Input<'_, L::Real>,
        x: &Layers<L::Real>,
        found: &mut Activations<L::Real>,
    ) -> f64 {
        let (l, scores) = (self.l, sized(&mut found.probabilities, rows.len, self.last()));
        if let Some(output) = self.output {
            let hidden = sized(&mut found.hidden, rows.len, self.first);
            self.first.forward(l, input, &x.first, hidden);
            l.enable(
                #[inline(always)]
                || {
                    for h in hidden.as_chunks_mut().0 {
                        *h = l.store(l.sigmoids(l.load(h))[0]);
                    }
                },
            );
            output.forward(l, &self.as_input(hidden), &x.output, scores);
        } else {
            self.first.forward(l, input, &x.first, scores);
        }
        l.enable(
            #[inline(always)]
            || self.softmax(rows, found),
        )
    }

    /// Turns scores into probabilities and `delta`, and returns the sum of the weighted losses.
    #[inline(always)]
    fn softmax(self, rows: Rows<'_>, found: &mut Activations<L::Real>) -> f64 {
        let (l, last, zero) = (self.l, self.last(), L::Real::ZERO);
        let (mut labels, mut tops, mut others) = ([0; BLOCK], [0; BLOCK], [zero; BLOCK]);
        found.weights.clear();
        found.weights.resize(rows.len.next_multiple_of(LANES), 0.0);
        self.store.targets(l, rows, &mut labels, &mut found.weights);
        let (scores, weights) = (&mut found.probabilities, &found.weights);
        let mut loss = 0.0;
        for (at, row) in scores.chunks_exact_mut(last.width()).enumerate() {
            let (row, padding) = row.split_at_mut(last.units);
            let (mut top, mut highest) = (0, row[0]);
            for (k, &score) in row.iter().enumerate() {
                (top, highest) = if score > highest { (k, score) } else { (top, highest) };
            }
            row.iter_mut().for_each(|score| *score = highest - *score);
            padding.fill(f32::MAX.into());
            tops[at] = top;
            loss += f64::from(weights[at]) * row[labels[at] as usize].into();
        }
        for scores in scores.as_chunks_mut().0 {
            *scores = l.store(l.decay(l.load(scores)));
        }
        let deltas = sized(&mut found.delta, rows.len, last).chunks_exact_mut(last.width());
        for (at, (row, delta)) in scores.chunks_exact_mut(last.width()).zip(deltas).enumerate() {
            // The top class is kept out of the sum, so that a tiny loss is not lost beside its 1.
            let (top, label, weight) = (tops[at], labels[at] as usize, L::Real::from(weights[at]));
            row[top] = zero;
            others[at] = row.iter().fold(zero, |sum, &p| sum + p);
            let inverse = L::Real::ONE / (L::Real::ONE + others[at]);
            for (p, delta) in row.iter_mut().zip(delta.iter_mut()) {
                *p *= inverse;
                *delta = weight * *p;
            }
            (row[top], delta[top]) = (inverse, weight * inverse);
            delta[label] =
                if label == top { -weight * others[at] * inverse } else { delta[label] - weight };
        }
        for (others, weights) in others.as_chunks().0.iter().zip(weights.as_chunks().0) {
            let terms = l.store(l.mul(l.load_f32(weights), l.ln_1p(l.load(others))));
            loss += terms.into_iter().map(Into::into).sum::<f64>();
        }
        loss
    }

    fn add(
        self,
        layer: Layer,
        input: &Input<'_, L::Real>,
        delta: &[L::Real],
        sums: &mut [L::Real],
    ) {
        layer.add_weights(self.l, input, false, delta, sums);
        layer.add_biases(delta, sums);
    }

    /// out = δ Wᵀ, or out += δ Wᵀ, for the output layer W.
    fn through_output(
        self,
        delta: &[L::Real],
        layer: &[L::Real],
        accumulate: Accum,
        out: &mut [L::Real],
    ) {
        let (output, out) =
            (self.last(), self.first.view_mut(out).subcols_mut(0, self.first.units));
        L::Real::multiply(out, accumulate, output.view(delta), output.weights(layer).transpose());
    }

    /// Multiplies by the slope of the sigmoid.
    fn times_slope(self, values: &mut [L::Real], hidden: &[L::Real]) {
        self.l.enable(
            #[inline(always)]
            || values.iter_mut().zip(hidden).for_each(|(v, &h)| *v *= h * (L::Real::ONE - h)),
        );
    }

    /// Adds the block's gradient to `sums`.
    pub fn backward(
        self,
        input: &Input<'_, L::Real>,
        x: &Layers<L::Real>,
        found: &Activations<L::Real>,
        back: &mut Vec<L::Real>,
        sums: &mut Layers<L::Real>,
    ) {
        let Some(output) = self.output else {
            return self.add(self.first, input, &found.delta, &mut sums.first);
        };
        self.add(output, &self.as_input(&found.hidden), &found.delta, &mut sums.output);
        back.resize(found.hidden.len(), L::Real::ZERO);
        self.through_output(&found.delta, &x.output, Accum::Replace, back);
        self.times_slope(back, &found.hidden);
        self.add(self.first, input, back, &mut sums.first);
    }

    /// Turns a change in the scores into the change in `delta`.
    fn delta_change(self, change: &mut [L::Real], found: &Activations<L::Real>) {
        let width = self.last().width();
        let rows = change.chunks_exact_mut(width).zip(found.probabilities.chunks_exact(width));
        for ((change, p), &weight) in rows.zip(&found.weights) {
            let mean =
                change.iter().zip(p).fold(L::Real::ZERO, |mean, (&change, &p)| mean + p * change);
            let weight = L::Real::from(weight);
            change
                .iter_mut()
                .zip(p)
                .for_each(|(change, &p)| *change = weight * p * (*change - mean));
        }
    }

    /// Adds the block's product with `vector` to `sums`, by Pearlmutter's method: `d_name` is the
    /// derivative of `name` along the vector.
    pub fn product(
        self,
        input: &Input<'_, L::Real>,
        [x, vector]: [&Layers<L::Real>; 2],
        kind: CurvatureKind,
        found: &Activations<L::Real>,
        [d_first, d_scores, d_back, back]: &mut [Vec<L::Real>; 4],
        sums: &mut Layers<L::Real>,
    ) {
        let (l, rows) = (self.l, found.delta.len() / self.last().width());
        self.first.forward(l, input, &vector.first, sized(d_first, rows, self.first));
        let Some(output) = self.output else {
            self.delta_change(d_first, found);
            return self.add(self.first, input, d_first, &mut sums.first);
        };
        let (h, d_h) = (&found.hidden, d_first);
        self.times_slope(d_h, h);
        output.forward(l, &self.as_input(h), &vector.output, sized(d_scores, rows, output));
        let by_inputs = self.first.view(d_h).subcols(0, output.inputs);
        L::Real::multiply(
            output.view_mut(d_scores),
            Accum::Add,
            by_inputs,
            output.weights(&x.output),
        );
        self.delta_change(d_scores, found);
        self.add(output, &self.as_input(h), d_scores, &mut sums.output);
        self.through_output(d_scores, &x.output, Accum::Replace, sized(d_back, rows, self.first));

        // Gauss-Newton leaves out the terms that hold the first derivative of the loss.
        if kind == CurvatureKind::Hessian {
            output.add_weights(l, &self.as_input(d_h), false, &found.delta, &mut sums.output);
            self.through_output(&found.delta, &vector.output, Accum::Add, d_back);
            self.through_output(
                &found.delta,
                &x.output,
                Accum::Replace,
                sized(back, rows, self.first),
            );
        }
        self.times_slope(d_back, h);
        if kind == CurvatureKind::Hessian {
            for (((d_back, &back), &h), &d_h) in d_back.iter_mut().zip(&*back).zip(h).zip(&*d_h) {
                *d_back += back * (L::Real::ONE - h - h) * d_h;
            }
        }
        self.add(self.first, input, d_back, &mut sums.first);
    }
}
