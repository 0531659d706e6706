//! What a method asks of a network's objective: the sizes of its inputs, its start, the moments of its
//! layers, and steps that a backend takes by itself.

mod host_descent;
mod scales;
mod start;

use faer::Mat;
use host_descent::HostDescent;
pub(crate) use scales::Scales;

use super::Objective;
use crate::backend::descent::{Completion, Descent, Factor, Square};
use crate::{Result, Sample};

#[derive(Clone, Copy)]
pub(crate) struct Network<'a> {
    objective: &'a Objective<'a>,
    pub scales: &'a Scales,
}

impl<'a> std::ops::Deref for Network<'a> {
    type Target = Objective<'a>;

    fn deref(&self) -> &Objective<'a> {
        self.objective
    }
}

impl Objective<'_> {
    /// `None` for a linear problem.
    pub fn network(&self) -> Option<Network<'_>> {
        Some(Network { objective: self, scales: self.scales.as_ref()? })
    }
}

impl<'a> Network<'a> {
    /// [`Losses::moments`](crate::backend::Losses::moments) over all processes, at a point on the device.
    fn moments_on_device(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        let (part, mut sums) = (self.shard.part_of(sample), vec![0.0; Square::total(&self.shape)]);
        self.shard.sum_of_vectors(x, f64::from(!part.is_empty()), &mut sums, |sums| {
            self.kernels().losses.moments(x, &part, seed).map(|found| sums.copy_from_slice(&found))
        })?;
        Ok(sums)
    }

    /// The same at a point of the method.
    pub fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        self.visit(sample.len() as f64);
        self.on_device(x, |x| self.moments_on_device(x, sample, seed))
    }

    /// The factor that turns a mean over rows into one over weight.
    pub fn normaliser(&self) -> f64 {
        self.normaliser
    }

    /// Steps in the device's coordinates, and the map from a sample of the terms to their batch. A
    /// device takes them itself if it holds all the rows.
    pub fn descent(self) -> Result<(Box<dyn Descent + 'a>, impl Fn(Sample) -> Sample + 'a)> {
        let later = self.penalty.curvature();
        let penalty = (later > 0.0).then(|| (self.first_penalty(), single(later)));
        let completion = Completion { share: self.normaliser, penalty };
        let own = self
            .objective
            .own_losses()
            .map(|losses| losses.descent(&completion))
            .transpose()?
            .flatten();
        let is_own = own.is_some();
        let descent = own.unwrap_or_else(|| Box::new(HostDescent::new(self, completion)));
        Ok((descent, move |sample| if is_own { self.shard.part_of(&sample) } else { sample }))
    }

    /// The Hessian of the penalty on a unit of the first layer, in the device's coordinates.
    fn first_penalty(&self) -> Factor {
        let (features, curvature) = (self.shape.features, self.penalty.curvature());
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
