//! The GPU backend, and the only user of wgpu.

mod adapters;
mod cg;
mod context;
mod courier;
mod descent;
mod dispatch;
#[cfg(test)]
pub(crate) mod faults;
mod fused;
mod input;
mod layered;
mod operations;
mod packing;
mod products;
mod session;
mod shader;
mod store;
#[cfg(test)]
mod tests;
mod upload;
mod yardstick;

use std::rc::Rc;

pub(crate) use adapters::{AdapterInfo, Choice, adapters};
use cg::CardVectors;
pub(crate) use context::Gpu;
use descent::CardDescent;
use dispatch::Mat;
use input::Input;
use layered::{Layered, Product};
use operations::{Form, in_range};
pub(crate) use packing::Packer;
use products::GpuProducts;
use session::Session;
use shader::FusedJob;
use store::Chunk;
pub(crate) use store::GpuStore;

use super::descent::{Completion, Descent, Square};
use super::{Arithmetic, GpuCounts, Kernels, Losses, Penalised, Store, Survey};
use crate::core::cg::CgVectors;
use crate::core::vector::scaled;
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// About the values that a mid-range card reads in the time of a round trip: 64 MiB.
const VALUES_PER_ROUND_TRIP: usize = 1 << 24;

impl Store for GpuStore {
    fn kernels(&self, shape: &Shape) -> Kernels<'_> {
        let losses = GpuLosses::new(self, shape);
        let products = Box::new(losses.products());
        let mut arithmetic = Arithmetic::SINGLE;
        // On sparse rows such a problem adds in fixed point, which loses less still.
        if fused::suits(shape) {
            arithmetic.longest_sum = fused::LONGEST_SPAN as f64;
        }
        Kernels { losses: Box::new(losses), products, arithmetic }
    }
}

struct GpuLosses<'a> {
    session: Rc<Session<'a>>,
    shape: Shape,
    fused: bool,
}

impl<'a> GpuLosses<'a> {
    fn new(store: &'a GpuStore, shape: &Shape) -> Self {
        let session = Rc::new(Session::new(store));
        Self { fused: fused::applies(&session, shape), session, shape: shape.clone() }
    }

    fn products(&self) -> GpuProducts<'a> {
        GpuProducts { session: self.session.clone(), shape: self.shape.clone() }
    }

    fn layered(&self) -> Layered<'_> {
        Layered { session: &self.session, shape: &self.shape }
    }
}

/// Whether scores at `x` could overflow. Shaders cannot be trusted with Inf, so it is caught here.
fn is_wild(x: &[f64]) -> bool {
    x.iter().any(|x| x.abs() > 1e18)
}

impl FiniteSum for GpuLosses<'_> {
    fn terms(&self) -> usize {
        self.session.store.rows.len()
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut [])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let job = if gradient.is_empty() { FusedJob::Value } else { FusedJob::Gradient };
        let mean = match self.fused {
            _ if is_wild(x) => vec![f64::INFINITY; x.len() + 1],
            true => fused::evaluate(
                &self.session,
                &self.shape,
                job,
                [x, &[]],
                sample,
                CurvatureKind::Hessian,
            )?,
            false => self.layered().evaluate(x, sample, !gradient.is_empty())?,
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
        let mut layered = Product::new(self.layered(), x, sample, kind);
        let (x, sample) = (x.to_vec(), sample.clone());
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            let (session, job) = (&self.session, FusedJob::Product);
            let mean = in_range(vector, |vector| match self.fused {
                true => fused::evaluate(session, &self.shape, job, [&x, vector], &sample, kind),
                false => layered.times(vector),
            })?;
            product.copy_from_slice(&mean[..product.len()]);
            Ok(())
        }))
    }
}

impl Losses for GpuLosses<'_> {
    fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        scales: &[f64],
    ) -> Result<Survey> {
        let (session, layered, units) = (&self.session, self.layered(), self.shape.units());
        let width = units + usize::from(!scales.is_empty());
        let found = self.products().for_each_row(
            sample,
            width,
            [x, scales],
            |batch, input, [x, sent], out| {
                session.reduce(
                    &layered.curvatures(batch, input, &layered.layers(x, 0), kind)?,
                    1,
                    0,
                    &out.left(units),
                );
                if scales.is_empty() {
                    return Ok(());
                }
                input.apply(
                    session,
                    &Mat::new(sent, 0, 1, scales.len()),
                    &out.after(units),
                    Form::Squared,
                )
            },
        )?;
        let rows = || found.chunks(width);
        let curvatures = rows().flat_map(|row| &row[..units]).copied().collect();
        Ok(Survey {
            curvatures,
            lengths: rows().filter_map(|row| row.get(units).copied()).collect(),
        })
    }

    fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        let (session, layered) = (&self.session, self.layered());
        let batches = Input::batches(session, &self.shape, sample, 0, 0)?;
        let sums = session.evaluate(Square::total(&self.shape), |sums| {
            let x = layered.layers(&session.send("x", x)?, 0);
            batches.iter().try_for_each(|batch| layered.add_moments(batch, &x, seed, sums))
        })?;
        Ok(sums.into_iter().map(f64::from).collect())
    }

    fn descent(&self, completion: &Completion) -> Result<Option<Box<dyn Descent + '_>>> {
        Ok(CardDescent::new(self.layered(), completion)?.map(|descent| Box::new(descent) as _))
    }

    fn rows_per_round_trip(&self) -> usize {
        let row = self.session.store.chunks.first().map_or(0, Chunk::mean_row);
        VALUES_PER_ROUND_TRIP / (row * self.shape.units()).max(1)
    }

    /// On narrow rows an outer product costs little more than a survey, so all rows are taken.
    fn gram_of_curvatures(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Option<Vec<f64>>> {
        if !self.fused {
            return Ok(None);
        }
        let (session, layered) = (&self.session, self.layered());
        let sums = self.products().gram_by(sample, None, 1, |batch| {
            let x = layered.layers(&session.send("x", x)?, 0);
            layered.curvatures(batch, &Input::Dense(batch), &x, kind)
        })?;
        Ok(Some(scaled(1.0 / sample.len() as f64, &sums)))
    }

    /// The few parameters of the fused path cross the bus with its uniforms anyway.
    fn cg_vectors(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        matrix: &dyn Fn() -> Penalised,
    ) -> Result<Option<Box<dyn CgVectors + '_>>> {
        if self.fused || 4 * cg::state_len(x.len()) > self.session.store.gpu.buffer_limit {
            return Ok(None);
        }
        let product = Product::new(self.layered(), x, sample, kind);
        Ok(Some(Box::new(CardVectors::new(self.layered(), product, matrix())?)))
    }

    fn gpu_counts(&self) -> Option<GpuCounts> {
        Some(self.session.counts.get())
    }

    fn read(&self) -> Result<f64> {
        yardstick::read(&self.session, &self.shape)
    }
}
