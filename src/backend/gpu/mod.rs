//! The GPU backend, and the only user of wgpu.

mod context;
mod fused;
mod layered;
mod operations;
mod session;
mod shader;
#[cfg(test)]
mod tests;
mod upload;
mod yardstick;

pub(crate) use context::{AdapterInfo, Choice, Gpu, adapters};
use layered::{Layered, Wanted};
use rand::SeedableRng;
use session::Session;
use shader::FusedJob;
pub(crate) use upload::GpuStore;

use super::{Kernels, Store};
use crate::backend::Budget;
use crate::core::Random;
use crate::problem::Shape;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

impl Store for GpuStore {
    fn kernels(&self, shape: Shape) -> Result<Box<dyn Kernels + '_>> {
        Ok(Box::new(GpuKernels::new(self, shape)))
    }
}

struct GpuKernels<'a> {
    session: Session<'a>,
    shape: Shape,
    fused: bool,
}

impl<'a> GpuKernels<'a> {
    fn new(store: &'a GpuStore, shape: Shape) -> Self {
        let session = Session::new(store);
        Self { fused: fused::applies(&session, shape), session, shape }
    }

    fn layered(&self) -> Layered<'_> {
        Layered { session: &self.session, shape: self.shape }
    }
}

/// Whether margins at `x` could overflow. Shaders cannot be trusted with Inf, so it is caught here.
fn is_wild(x: &[f64]) -> bool {
    x.iter().any(|x| x.abs() > 1e18)
}

impl FiniteSum for GpuKernels<'_> {
    fn terms(&self) -> usize {
        self.session.store.rows
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut [])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let (job, wanted) = if gradient.is_empty() {
            (FusedJob::Value, Wanted::Nothing)
        } else {
            (FusedJob::Gradient, Wanted::Gradient)
        };
        let mean = match self.fused {
            _ if is_wild(x) => vec![f64::INFINITY; x.len() + 1],
            true => fused::evaluate(
                &self.session,
                self.shape,
                job,
                [x, &[]],
                sample,
                CurvatureKind::Hessian,
            )?,
            false => self.layered().evaluate(x, sample, wanted)?,
        };
        gradient.copy_from_slice(&mean[..gradient.len()]);
        Ok(mean[mean.len() - 1])
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (x, sample, mut kept) = (x.to_vec(), sample.clone(), Vec::new());
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            // Products are linear, so the vector can be scaled to the middle of f32's range.
            let size = vector
                .iter()
                .fold(f64::MIN_POSITIVE, |size, v| v.abs().max(size))
                .log2()
                .round()
                .exp2();
            let scaled: Vec<f64> = vector.iter().map(|v| v / size).collect();
            let mean = match self.fused {
                true => fused::evaluate(
                    &self.session,
                    self.shape,
                    FusedJob::Product,
                    [&x, &scaled],
                    &sample,
                    kind,
                )?,
                false => self.layered().product([&x, &scaled], &sample, kind, &mut kept)?,
            };
            product.iter_mut().zip(mean).for_each(|(product, mean)| *product = size * mean);
            Ok(())
        }))
    }
}

impl Kernels for GpuKernels<'_> {
    /// Choosing rows by their curvature would cost a round trip, and a GPU has multiplications to
    /// spare, so it takes several times the budget evenly, or all if that is cheap.
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>> {
        let mut random = Random::seed_from_u64(x.iter().sum::<f64>().to_bits());
        let cheap = (1 << 31) / x.len().pow(2);
        let rows =
            if budget.unbiased { budget.rows.saturating_mul(4).max(cheap) } else { usize::MAX };
        let positions = Sample::stratified(sample.len(), rows, &mut random);
        self.layered().hessian(x, &sample.select(&positions), kind)
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let mut mean = self.layered().evaluate(x, sample, Wanted::Diagonal)?;
        mean.pop();
        Ok(mean)
    }

    fn hidden_layer(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        self.layered().hidden_layer(x, sample)
    }

    fn epsilon(&self) -> f64 {
        f32::EPSILON.into()
    }

    fn round_trips(&self) -> u64 {
        self.session.traffic.get().round_trips
    }

    fn read(&self) -> Result<f64> {
        yardstick::read(&self.session, self.shape)
    }
}
