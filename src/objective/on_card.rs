//! Shortcuts for a device that is far from the host. Ranks may differ in their devices and must all
//! take the same steps, so only a process that is alone takes these.

use super::Objective;
use crate::backend::{Losses, Penalised};
use crate::core::cg::CgVectors;
use crate::core::vector::scaled;
use crate::{CurvatureKind, FiniteSum, Result, Sample};

/// The square of a greater curvature could overflow in single precision.
const MOST_CURVATURE: f64 = 1e12;

impl Objective<'_> {
    pub(super) fn own_losses(&self) -> Option<&dyn Losses> {
        (self.site.group.count() == 1).then(|| &*self.kernels().losses)
    }

    /// See [`Losses::rows_per_round_trip`].
    pub fn rows_per_round_trip(&self) -> usize {
        self.own_losses().map_or(0, Losses::rows_per_round_trip)
    }

    /// What [`Self::gram`] would give for all columns and the rows of [`Self::survey`], if the
    /// device finds that faster than it would a choice of the rows.
    pub fn gram_of_curvatures(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Option<Vec<f64>>> {
        let Some(losses) = self.own_losses() else { return Ok(None) };
        let rows = self.shard.part_of(sample);
        let mean = self.on_device(x, |x| losses.gram_of_curvatures(x, &rows, kind))?;
        Ok(mean.map(|mean| {
            self.visit(rows.len() as f64);
            scaled(self.normaliser, &mean)
        }))
    }

    /// The vectors of CG on [`FiniteSum::curvature`] without a preconditioner, if the device can keep
    /// them. It cannot where its coordinates are not the method's.
    pub fn cg_vectors(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Option<Box<dyn CgVectors + '_>>> {
        let plain = self.to_device.is_identity()
            && (0..self.shape.features).all(|j| self.penalty.term(j).curvature() < MOST_CURVATURE);
        let Some(losses) = self.own_losses().filter(|_| plain) else { return Ok(None) };
        let (features, intercept) = (self.shape.features, self.to_device.intercept);
        let diagonal = |at: usize| match !intercept && at % (features + 1) == features {
            true => Penalised::HELD,
            false => self.penalty.term(at).curvature(),
        };
        let matrix = &|| Penalised {
            factor: self.normaliser,
            diagonal: (0..self.dimension()).map(diagonal).collect(),
        };
        self.on_device(x, |x| losses.cg_vectors(x, &self.shard.part_of(sample), kind, matrix))
    }
}
