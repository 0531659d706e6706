//! What a method asks of a network's objective: the sizes of its inputs, its start, the moments of its
//! layers, and steps that a backend takes by itself.

mod host_descent;
mod scales;
mod start;

use faer::Mat;
use host_descent::HostDescent;
pub(crate) use scales::Scales;

use super::{Coordinates, Objective};
use crate::backend::descent::{Completion, Descent, Factor, Square};
use crate::core::tuning;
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
        let later = self.prior().map(|prior| prior + self.penalty.curvature());
        let penalty = (later[1] > 0.0).then(|| (self.first_penalty(), later.map(single)));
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

    /// The curvature of a Gaussian prior on the weights of standardised features and scores: along those of the
    /// hidden layers, and along those of the last. It pulls on the steps, but is no part of F.
    pub fn prior(&self) -> [f64; 2] {
        let strength = self.prior_strength / self.summary.rows as f64;
        [self.scales.hidden_curvature(), self.scales.curvature].map(|own| strength * own)
    }

    /// That along the weights of the first layer. Many features share the variance of a unit's input.
    pub fn prior_on_features(&self) -> f64 {
        let varying = (0..self.shape.features).filter(|&j| scales::variance(self, j) > 0.0).count();
        self.prior()[0] * (varying as f64 / tuning::FEW_FEATURES).max(1.0)
    }

    /// The Hessian of the penalty and the prior on a unit of the first layer, in the device's coordinates.
    fn first_penalty(&self) -> Factor {
        let (features, standardiser) = (self.shape.features, self.standardiser());
        let terms = [
            (self.penalty.curvature(), &self.to_device),
            (self.prior_on_features(), &standardiser),
        ];
        let terms: Vec<(f64, &Coordinates)> =
            terms.into_iter().filter(|term| term.0 > 0.0).collect();
        let diagonal = (0..features).map(|j| {
            single(terms.iter().map(|(curvature, map)| curvature / map.column(j).0.powi(2)).sum())
        });
        // The bias that a term pulls on is this vector times the device's weights.
        let right = Mat::from_fn(features + 1, terms.len(), |j, term| {
            let (curvature, map) = terms[term];
            let (gain, offset) = if j < features { map.column(j) } else { (1.0, -1.0) };
            single(curvature.sqrt() * (-offset / gain))
        });
        Factor::Corrected { diagonal: diagonal.chain([0.0]).collect(), left: right.clone(), right }
    }
}

/// Rounds a number without overflow.
fn single(value: f64) -> f32 {
    value.clamp(-1e30, 1e30) as f32
}
