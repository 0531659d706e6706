//! What the default method asks of a network's objective: standardised inputs, a start, the moments
//! of its layers, and steps that a backend takes by itself.

use faer::Mat;
use rand::RngExt;

use super::host_descent::HostDescent;
use super::{Coordinates, Objective};
use crate::backend::descent::{Completion, Descent, Factor, Square};
use crate::core::tuning::knob;
use crate::core::{Random, tuning};
use crate::{Activation, Result, Sample};

impl Objective<'_> {
    /// The map from weights on standardised features to those on the device. The penalty stays on the
    /// method's own parameters: this only shapes the start and the steps.
    pub fn standardiser(&self) -> Coordinates {
        let (squares, held) = (&self.summary.squares, self.penalty_beside_loss().sqrt());
        let reach = knob("REACH", 3.0);
        self.to_device.with(self.shape.features, |j| {
            let (mean, (gain, offset)) = (squares.mean(j), self.to_device.column(j));
            let farthest = f64::from(self.summary.magnitudes[j]) - mean.abs();
            let variance = self.variance(j).max((farthest / reach).powi(2));
            // A weight that the penalty holds back, itself or through the bias, gets short steps.
            let held = held * (1.0 + (gain * mean + offset).powi(2)) / (gain * gain);
            let spread =
                if variance > 0.0 { (variance + held).sqrt() } else { held.sqrt().max(1.0) };
            (1.0 / spread, -mean / spread)
        })
    }

    /// Of a feature on the device, in a sample of the rows.
    fn variance(&self, j: usize) -> f64 {
        let squares = &self.summary.squares;
        (squares.mean_square(j) - squares.mean(j).powi(2)).max(0.0)
    }

    /// The penalty's curvature, were the scores of size 1.
    fn penalty_beside_loss(&self) -> f64 {
        self.penalty.curvature(0) / self.score_size().powi(2)
    }

    /// From 1 for few rows, whose noise a network soon learns, toward 0 for very many.
    pub fn scarcity(&self) -> f64 {
        (knob("FEW", 8000.0) / self.summary.rows as f64).min(1.0)
    }

    /// About the mean loss of the best model that ignores the features.
    pub fn constant_loss(&self) -> f64 {
        self.loss_of_shares().unwrap_or(self.score_size().powi(2) / 2.0)
    }

    /// The size of a change in the scores that matters.
    pub fn score_size(&self) -> f64 {
        let spread = (2.0 * self.constant.loss).sqrt();
        if self.shape.classes == 0 && spread > 0.0 { spread } else { 1.0 }
    }

    /// The scores of the best model that ignores the features.
    fn constant_scores(&self) -> Vec<f64> {
        if self.shape.classes == 0 {
            return vec![self.constant.score];
        }
        let weights = &self.summary.class_weights;
        let mean = self.summary.total_weight() / weights.len() as f64;
        weights.iter().map(|weight| (weight / mean).max(1e-9).ln()).collect()
    }

    /// Random weights under which each unit's input varies by about as much as its activation bends
    /// over (He et al., 2015), and the biases of the best constant.
    pub fn standard_start(&self, random: &mut Random) -> Vec<f64> {
        let (shape, standardiser) = (&self.shape, self.standardiser());
        let size = knob("INIT", 1.0)
            * match shape.activation {
                Activation::Sigmoid => 2.0,
                Activation::Tanh => 1.0,
                Activation::Relu => 1.0,
            };
        let varies = |j: usize| self.variance(j) * standardiser.column(j).0.powi(2);
        let mut x = vec![0.0; shape.dimension()];
        for layer in &shape.layers[..shape.layers.len() - 1] {
            let is_first = layer.start == 0;
            let total =
                if is_first { (0..layer.inputs).map(varies).sum() } else { layer.inputs as f64 };
            let limit = if is_first { knob("INIT0", 0.7) } else { 1.0 }
                * size
                * (3.0 / total.max(1.0)).sqrt();
            for unit in x[layer.range()].chunks_mut(layer.stride()) {
                for (j, weight) in unit[..layer.inputs].iter_mut().enumerate() {
                    // A feature that never varies here should not sway the scores of rows where it does.
                    let is_live = !is_first || varies(j) > 0.0;
                    *weight = f64::from(is_live) * random.random_range(-limit..limit);
                }
                let bias = knob("BIAS", 0.4) * size * random.random_range(-1.0..1.0);
                let middle = if is_first { 0.0 } else { shape.activation.at(0.0) };
                unit[layer.inputs] = bias - middle * unit.iter().sum::<f64>();
            }
        }
        let last = shape.last();
        for (unit, score) in x[last.range()].chunks_mut(last.stride()).zip(self.constant_scores()) {
            unit[last.inputs] = score;
        }
        standardiser.push(&mut x);
        self.to_device.unpush(&mut x);
        x
    }

    /// Whether the last layer ignores its inputs, as it does at [`Self::standard_start`].
    pub fn is_constant(&self, x: &[f64]) -> bool {
        let last = self.shape.last();
        x[last.range()]
            .chunks(last.stride())
            .all(|unit| unit[..last.inputs].iter().all(|&w| w == 0.0))
    }

    /// Gives the last layer random weights. Until it has some, no error reaches the layers below.
    pub fn awaken(&self, x: &mut [f64], random: &mut Random) {
        let last = self.shape.last();
        let limit = knob("INITL", 1.0) * self.score_size() * (3.0 / last.inputs as f64).sqrt();
        for unit in x[last.range()].chunks_mut(last.stride()) {
            unit[..last.inputs].fill_with(|| random.random_range(-limit..limit));
            unit[last.inputs] -=
                self.shape.activation.at(0.0) * unit[..last.inputs].iter().sum::<f64>();
        }
    }

    /// [`Losses::moments`](crate::backend::Losses::moments) over all processes, at a point on the device.
    pub(super) fn moments_on_device(
        &self,
        x: &[f64],
        sample: &Sample,
        seed: u32,
    ) -> Result<Vec<f64>> {
        let (part, mut sums) = (self.shard.part_of(sample), vec![0.0; Square::total(&self.shape)]);
        self.shard.sum_of_vectors(x, f64::from(!part.is_empty()), &mut sums, |sums| {
            self.kernels().losses.moments(x, &part, seed).map(|found| sums.copy_from_slice(&found))
        })?;
        Ok(sums)
    }

    /// The same at a point of the method.
    pub fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        self.count_visit(sample.len());
        self.on_device(x, |x| self.moments_on_device(x, sample, seed))
    }

    /// Counts rows that were visited to form a matrix.
    pub fn count_visit(&self, rows: usize) {
        self.visited.update(|earlier| earlier + rows as f64);
    }

    /// The factor that turns a mean over rows into one over weight.
    pub fn normaliser(&self) -> f64 {
        self.normaliser
    }

    /// Steps in the device's coordinates, and the map from a sample of the terms to their batch. A
    /// device takes them itself if it holds all the rows.
    pub fn descent(&self) -> Result<(Box<dyn Descent + '_>, impl Fn(Sample) -> Sample + '_)> {
        let later = self.penalty.curvature(0);
        let penalty = (later > 0.0).then(|| (self.first_penalty(), single(later)));
        let completion = Completion { share: self.normaliser, penalty };
        let own =
            self.own_losses().map(|losses| losses.descent(&completion)).transpose()?.flatten();
        let is_own = own.is_some();
        let descent = own.unwrap_or_else(|| Box::new(HostDescent::new(self, completion)));
        Ok((descent, move |sample| if is_own { self.shard.part_of(&sample) } else { sample }))
    }

    /// The Hessian of the penalty on a unit of the first layer, in the device's coordinates.
    fn first_penalty(&self) -> Factor {
        let (features, curvature) = (self.shape.features, self.penalty.curvature(0));
        let columns = || (0..features).map(|j| self.to_device.column(j));
        let diagonal = columns().map(|(gain, _)| single(curvature / (gain * gain)));
        // The method's bias is this vector times the device's weights.
        let bias = Vec::from_iter(columns().map(|(gain, offset)| -offset / gain).chain([1.0]));
        let right = Mat::from_fn(features + 1, 1, |j, _| single(curvature.sqrt() * bias[j]));
        Factor::Corrected { diagonal: diagonal.chain([0.0]).collect(), left: right.clone(), right }
    }
}

/// Rounds a number without overflow.
fn single(value: f64) -> f32 {
    value.clamp(-1e30, 1e30) as f32
}
