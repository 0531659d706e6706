//! Where a network starts.

use rand::RngExt;

use super::Network;
use crate::Activation;
use crate::core::{Random, tuning};

impl Network<'_> {
    /// Hidden layers of random weights, under which each unit's input varies by about as much as its
    /// activation bends over (LeCun et al., 1998). The last layer gives the best constant.
    pub fn constant_start(&self, random: &mut Random) -> Vec<f64> {
        let (shape, standardiser) = (&self.shape, self.standardiser());
        // A sigmoid is a tanh of half its input.
        let bend = if shape.activation == Activation::Sigmoid { 2.0 } else { 1.0 };
        let variance = |j: usize| match super::scales::variance(self, j) {
            // In a stream, a feature may begin to vary later.
            0.0 if self.stream.is_some() => 1.0,
            own => own * standardiser.column(j).0.powi(2),
        };
        let mut x = vec![0.0; shape.dimension()];
        for layer in &shape.layers[..shape.layers.len() - 1] {
            let is_first = layer.start == 0;
            let (size, variances, middle) = match is_first {
                true => (tuning::FIRST_WEIGHTS * bend, (0..layer.inputs).map(variance).sum(), 0.0),
                false => (bend, layer.inputs as f64, shape.activation.at(0.0)),
            };
            let limit = size * (3.0 / f64::max(variances, 1.0)).sqrt();
            for unit in x[layer.range()].chunks_mut(layer.stride()) {
                // A feature that never varies here must not sway the scores of rows where it does.
                for j in (0..layer.inputs).filter(|&j| !is_first || variance(j) > 0.0) {
                    unit[j] = random.random_range(-limit..limit);
                }
                let shift = tuning::FIRST_BIASES * bend * random.random_range(-1.0..1.0);
                unit[layer.inputs] = shift - middle * unit.iter().sum::<f64>();
            }
        }
        let last = shape.last();
        for (unit, score) in
            x[last.range()].chunks_mut(last.stride()).zip(&self.scales.constant_scores)
        {
            unit[last.inputs] = *score;
        }
        standardiser.push(&mut x);
        self.to_device.unpush(&mut x);
        x
    }

    /// Gives the last layer of a constant start random weights. Until it has some, no error reaches the layers below.
    pub fn awaken(&self, x: &mut [f64], random: &mut Random) {
        let (last, middle) = (self.shape.last(), self.shape.activation.at(0.0));
        let limit = self.scales.score * (3.0 / last.inputs as f64).sqrt();
        for unit in x[last.range()].chunks_mut(last.stride()) {
            unit[..last.inputs].fill_with(|| limit * random.random_range(-1.0..1.0));
            unit[last.inputs] -= middle * unit[..last.inputs].iter().sum::<f64>();
        }
    }
}
