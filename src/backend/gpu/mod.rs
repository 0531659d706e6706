//! The GPU backend, and the only user of wgpu.

mod adapters;
mod batches;
mod cg;
mod cg_blocks;
mod cg_metric;
mod context;
mod courier;
mod descent;
mod dispatch;
mod encoder;
#[cfg(test)]
pub(crate) mod faults;
mod flight;
mod fused;
mod gram;
mod input;
mod layered;
mod operations;
mod packing;
mod pool;
mod product;
mod products;
mod session;
mod shader;
mod sparse;
mod staging;
mod store;
#[cfg(test)]
mod tests;
mod upload;
mod yardstick;

use std::rc::Rc;
use std::sync::Arc;

pub(crate) use adapters::{AdapterInfo, Choice, adapters};
use cg::CardVectors;
pub(crate) use context::Gpu;
use descent::CardDescent;
use dispatch::{Batch, Mat};
use input::Input;
use layered::Layered;
use operations::{Form, in_range};
pub(crate) use packing::Packer;
use product::Product;
use products::GpuProducts;
use session::{Session, single};
use shader::FusedJob;
pub(crate) use store::GpuStore;
use store::{Chunk, Upload};

use super::card_cg::{CardCg, Constraints};
use super::descent::{Completion, Descent, Square};
use super::{Account, Arithmetic, Kernels, Losses, Store, Survey};
use crate::core::vector::scaled;
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, Dataset, FiniteSum, Result, Sample};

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

    fn with_targets_of(&self, data: &Dataset<'_>) -> Result<Arc<dyn Store>> {
        Ok(Arc::new(self.retargeted(data)?))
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
    x.iter().fold(false, |is_wild, x| is_wild | (x.abs() > 1e18))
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
        if is_wild(x) {
            gradient.fill(f64::INFINITY);
            return Ok(f64::INFINITY);
        }
        if !self.fused {
            return self.layered().evaluate(x, sample, gradient);
        }
        let job = if gradient.is_empty() { FusedJob::Value } else { FusedJob::Gradient };
        let mean = fused::evaluate(
            &self.session,
            &self.shape,
            job,
            [x, &[]],
            sample,
            CurvatureKind::Hessian,
        )?;
        gradient.copy_from_slice(&mean[..gradient.len()]);
        Ok(mean[mean.len() - 1])
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        if !self.fused {
            let (mut product, share) =
                (Product::new(self.layered(), single(x), sample, kind), 1.0 / sample.len() as f64);
            return Ok(Box::new(move |vector: &[f64], out: &mut [f64]| {
                product.times(vector, share, out)
            }));
        }
        let (x, sample) = (x.to_vec(), sample.clone());
        Ok(Box::new(move |vector: &[f64], out: &mut [f64]| {
            let (size, job) = (in_range(vector).0, FusedJob::Product);
            let mean = fused::evaluate(
                &self.session,
                &self.shape,
                job,
                [&x, &scaled(1.0 / size, vector)],
                &sample,
                kind,
            )?;
            out.copy_from_slice(&scaled(size, &mean[..out.len()]));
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
        let (width, x, scales) =
            (units + usize::from(!scales.is_empty()), single(x), single(scales));
        let record = |batch: &Batch<'_>, input: &Input<'_>, out: &Mat| {
            let x = layered.layers(&session.send_words("x", &x)?, 0);
            session.copy(&layered.curvatures(batch, input, &x, kind)?, &out.left(units));
            if scales.is_empty() {
                return Ok(());
            }
            let scales = Mat::new(&session.send_words("scales", &scales)?, 0, 1, scales.len());
            input.apply(session, &scales, &out.after(units), Form::Squared)
        };
        let mut found =
            Survey { curvatures: Vec::with_capacity(units * sample.len()), lengths: Vec::new() };
        self.products().for_each_row(sample, width, record, |part| {
            for row in part.chunks(if width == units { part.len() } else { width }) {
                let (curvatures, length) = row.split_at(row.len() + units - width);
                found.curvatures.extend(curvatures.iter().map(|&one| f64::from(one)));
                found.lengths.extend(length.iter().map(|&one| f64::from(one)));
            }
        })?;
        Ok(found)
    }

    fn scores(&self, points: &[Vec<f64>], sample: &Sample) -> Result<Option<Vec<Vec<f32>>>> {
        let (session, layered, outputs) = (&self.session, self.layered(), self.shape.outputs());
        let (dimension, mut found) = (self.shape.dimension(), Vec::new());
        if points.iter().any(|x| is_wild(x)) {
            return Ok(None);
        }
        let batches = Input::batches(session, &self.shape, sample)?;
        let (each, room) =
            (outputs * sample.len(), session.store.scratch.min(session.store.gpu.buffer_limit / 8));
        if each > room {
            return Ok(None);
        }
        for points in points.chunks((room / each.max(dimension)).max(1)) {
            let record = |result: &wgpu::Buffer| {
                let all = session.send("points", &points.concat())?;
                for batch in &batches {
                    let input = Input::new(session, &self.shape, batch)?;
                    for at in 0..points.len() {
                        let out = Mat::new(
                            result,
                            at * each + batch.position * outputs,
                            batch.len,
                            outputs,
                        );
                        session.copy(
                            &layered.scores(&input, &layered.layers(&all, at * dimension))?,
                            &out,
                        );
                    }
                }
                Ok(())
            };
            session.evaluate_with(each * points.len(), record, |all| {
                found.extend(all.chunks(each).map(<[f32]>::to_vec))
            })?;
        }
        Ok(Some(found))
    }

    fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        let (session, layered) = (&self.session, self.layered());
        let batches = Input::batches(session, &self.shape, sample)?;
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
    fn cg(&self, constraints: Constraints) -> Result<Option<Box<dyn CardCg + '_>>> {
        if self.fused {
            return Ok(None);
        }
        Ok(CardVectors::new(self.layered(), constraints)?.map(|vectors| Box::new(vectors) as _))
    }

    fn is_on_card(&self) -> bool {
        true
    }

    fn charge(&self, account: &Account) {
        let uploads = self.session.store.uploads.iter();
        uploads.for_each(|&Upload(number, counts)| account.ledger.count_upload(number, counts));
        self.session.account.replace(account.clone());
    }

    fn read(&self) -> Result<f64> {
        yardstick::read(&self.session, &self.shape)
    }
}
