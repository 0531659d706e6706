//! A caller's own finite sum, spread over ranks.

use crate::core::group::Group;
use crate::core::shard::Shard;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// The terms of all ranks in the order of their ranks, made by [`Ranks::join`](super::Ranks::join).
///
/// All ranks draw the same samples, and each evaluates the part that it holds. An evaluation ends in
/// one sum over the ranks, in `f64`, so all see the same numbers and take the same branches.
pub struct Distributed<'a, S: ?Sized = dyn FiniteSum + 'a> {
    shard: Shard<'a>,
    local: Box<S>,
}

impl<'a, S: FiniteSum + ?Sized> Distributed<'a, S> {
    pub(super) fn new(group: &'a dyn Group, local: Box<S>) -> Result<Self> {
        Ok(Self { shard: Shard::new(group, Sample::all(local.terms()))?, local })
    }
}

impl<S: FiniteSum + ?Sized> FiniteSum for Distributed<'_, S> {
    fn terms(&self) -> usize {
        self.shard.terms
    }

    fn dimension(&self) -> usize {
        self.local.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.shard.mean(x, sample, &mut [], |part, _| self.local.value(x, part))
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        self.shard.mean(x, sample, gradient, |part, out| self.local.gradient(x, part, out))
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        self.shard.matrix(sample, |part| self.local.curvature(x, part, kind))
    }

    fn agree_to_stop(&self, wish: bool) -> Result<bool> {
        self.shard.any(wish)
    }
}
