//! Kernels for problems with several units: blocks of a sample, spread over threads.

use std::cell::RefCell;

use super::layer::{Input, Layer};
use super::propagation::{BLOCK, Propagation};
use super::remembered::Remembered;
use super::rows::{Rows, aligned, reuse};
use super::store::CpuStore;
use super::vector_kernels::Weights;
use super::{descent, few_units, gram, moments};
use crate::backend::descent::{Completion, Descent};
use crate::backend::{Losses, Products, Survey, Weighted};
use crate::core::lanes::Lanes;
use crate::core::real::Real;
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;
use crate::predictor::Shape;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// The sums over one part of a sample, and the memory to find them in.
#[derive(Default)]
#[repr(align(128))]
struct Part<T> {
    loss: f64,
    /// Sums in the working precision, moved to `total` before rounding errors build up.
    recent: Vec<T>,
    /// Empty until `recent` is first moved here.
    total: Vec<f64>,
    input: Vec<T>,
    levels: [Vec<T>; 3],
}

/// What the work on one block is given.
struct Visit<'a, T, X> {
    rows: Rows<'a>,
    input: Input<'a, T>,
    x: &'a [T],
    /// The block's share of the caller's memory.
    memory: &'a mut [X],
    levels: [&'a mut [T]; 3],
    sums: &'a mut [T],
}

pub(super) struct MatrixKernels<'a, L: Lanes> {
    net: Propagation<'a, L>,
    shape: Shape,
    x: RefCell<Vec<L::Real>>,
    parts: RefCell<Vec<Part<L::Real>>>,
    remembered: Remembered<L::Real>,
}

impl<'a, L: Lanes> MatrixKernels<'a, L> {
    /// For the first `depth` layers of a problem.
    pub fn new(l: L, store: &'a CpuStore<'a>, shape: &Shape, depth: usize) -> Self {
        let (x, parts, remembered) = Default::default();
        let (net, shape) = (Propagation::new(l, store, shape, depth), shape.clone());
        Self { net, shape, x, parts, remembered }
    }

    fn load<'b>(&self, x: &[f64], buffer: &'b mut Vec<L::Real>) -> &'b [L::Real] {
        let out = aligned(buffer, self.net.last().range().end);
        for layer in self.net.layers.iter().filter(|_| !x.is_empty()) {
            layer.load(x, out, self.net.store.workers);
        }
        out
    }

    /// Calls `visit` on each block of the sample. Writes what it added, times `factor`, to `total`
    /// unless that is empty, and returns the sum of what it returned.
    fn pass<X: Send>(
        &self,
        x: &[f64],
        sample: &Sample,
        memory: &mut [X],
        (total, factor): (&mut [f64], f64),
        visit: impl Fn(Visit<'_, L::Real, X>) -> f64 + Sync,
    ) -> f64 {
        let (net, store, first) = (&self.net, self.net.store, self.net.layers[0]);
        let (mut loaded, mut parts) = (self.x.borrow_mut(), self.parts.borrow_mut());
        let x = self.load(x, &mut loaded);
        let len = if total.is_empty() { 0 } else { x.len() };
        // A sparse entry takes several times as long as a dense one.
        let pace = if store.data.features().is_sparse() { 1 } else { 4 };
        let row_work = (store.row_work * first.width() + x.len() - first.range().len()) / pace;
        let part_len = Workers::part_len(sample.len(), row_work, x.len());
        let ranges = Rows::of(sample).chunks_with(part_len, memory);
        let parts = reuse(&mut parts, ranges.len());
        // Wide, sparse rows touch each sum seldom, and moving the sums would outweigh the blocks.
        let block = if first.by_unit { few_units::BLOCK } else { BLOCK };
        let interval = (16 * first.inputs / store.row_work).max(2 * BLOCK).div_ceil(block);
        store.workers.for_each(ranges.zip(parts.iter_mut()), |((rows, memory), part)| {
            part.loss = 0.0;
            part.total.clear();
            let sums = aligned(&mut part.recent, len);
            sums.fill(L::Real::ZERO);
            for (count, (rows, memory)) in rows.chunks_with(block, memory).enumerate() {
                if count > 0 && count % interval == 0 {
                    part.total.resize(len, 0.0);
                    add_scaled(&mut part.total, 1.0, sums);
                    sums.fill(L::Real::ZERO);
                }
                let levels =
                    part.levels.each_mut().map(|level| aligned(level, rows.len * net.row_len()));
                let input = Input::of(net.l, first, &store.table, rows, &mut part.input);
                part.loss += visit(Visit { rows, input, x, memory, levels, sums });
            }
        });
        let sums = Vec::from_iter(
            parts.iter_mut().map(|part| (&*aligned(&mut part.recent, len), &part.total[..])),
        );
        if !total.is_empty() {
            net.layers.iter().for_each(|layer| layer.unload(&sums, factor, total, store.workers));
        }
        parts.iter().map(|part| part.loss).sum()
    }

    /// Coefficients with each row padded to whole lanes.
    fn padded(&self, coefficients: &[f64]) -> Vec<L::Real> {
        let Layer { units, .. } = self.net.last();
        let mut padded = vec![L::Real::ZERO; coefficients.len() / units * self.net.last().width()];
        for (out, row) in padded.chunks_mut(self.net.last().width()).zip(coefficients.chunks(units))
        {
            out.iter_mut().zip(row).for_each(|(out, &c)| *out = Real::round_from(c));
        }
        padded
    }

    /// The product with the Hessian of a linear problem, whose rows have these padded curvatures.
    fn bent(
        &self,
        sample: Sample,
        mut curvatures: Vec<L::Real>,
        factor: f64,
    ) -> Box<dyn Curvature + '_> {
        let net = &self.net;
        Box::new(move |vector: &[f64], product: &mut [f64]| {
            self.pass(vector, &sample, &mut curvatures, (product, factor), |at| {
                let found = (&[][..], &*at.memory, CurvatureKind::GaussNewton);
                net.product(at.input, [&[], at.x], found, at.levels, at.sums);
                0.0
            });
            Ok(())
        })
    }
}

/// Copies rows of activations without their padding.
fn unpad<T: Real>(layer: Layer, level: &[T], out: &mut [f64]) {
    for (out, row) in out.chunks_mut(layer.units).zip(level.chunks(layer.width())) {
        out.iter_mut().zip(row).for_each(|(out, &value)| *out = value.into());
    }
}

impl<L: Lanes> FiniteSum for MatrixKernels<'_, L> {
    fn terms(&self) -> usize {
        self.net.store.data.features().rows()
    }

    fn dimension(&self) -> usize {
        self.net.last().shape.range().end
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut [])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let (net, adds, factor) = (&self.net, !gradient.is_empty(), 1.0 / sample.len() as f64);
        let kept = if adds && net.layers.len() == 1 { net.last().width() } else { 0 };
        let loss = self.remembered.keep(x, sample, kept, |curvatures| {
            self.pass(x, sample, curvatures, (gradient, factor), |at| {
                let ([found, back, _], curvatures) =
                    (at.levels, (at.memory, CurvatureKind::Hessian));
                let loss = net.forward(at.rows, at.input, at.x, found, curvatures);
                if adds {
                    net.backward(at.input, at.x, [found, back], at.sums);
                }
                loss
            })
        });
        Ok(factor * loss)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (net, factor, sample) = (&self.net, 1.0 / sample.len() as f64, sample.clone());
        if let Some(curvatures) = self.remembered.get(x, &sample, kind) {
            return Ok(self.bent(sample, curvatures, factor));
        }
        let (loaded, mut begun) = (self.load(x, &mut Vec::new()).to_vec(), false);
        let mut kept = vec![L::Real::ZERO; sample.len() * (net.row_len() + net.last().width())];
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            // The first product finds the activations as it goes.
            let first = !std::mem::replace(&mut begun, true);
            self.pass(vector, &sample, &mut kept, (product, factor), |at| {
                let (found, curvatures) = at.memory.split_at_mut(at.rows.len * net.row_len());
                if first {
                    net.forward(at.rows, at.input, &loaded, found, (curvatures, kind));
                }
                net.product(
                    at.input,
                    [&loaded, at.x],
                    (found, curvatures, kind),
                    at.levels,
                    at.sums,
                );
                0.0
            });
            Ok(())
        }))
    }
}

impl<L: Lanes> Losses for MatrixKernels<'_, L> {
    fn moments(&self, x: &[f64], sample: &Sample, seed: u32) -> Result<Vec<f64>> {
        let mut loaded = self.x.borrow_mut();
        Ok(moments::sums(&self.net, &self.shape, self.load(x, &mut loaded), sample, seed))
    }

    fn descent(&self, completion: &Completion) -> Result<Option<Box<dyn Descent + '_>>> {
        let is_single = L::Real::EPSILON > f64::EPSILON;
        Ok(is_single.then(|| descent::new(self.net.store, &self.shape, completion)))
    }

    fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        scales: &[f64],
    ) -> Result<Survey> {
        let (net, store, last) = (&self.net, self.net.store, self.net.last());
        let mut survey =
            Survey { curvatures: vec![0.0; sample.len() * last.units], lengths: vec![] };
        match self.remembered.get(x, sample, kind) {
            Some(known) => unpad(last, &known, &mut survey.curvatures),
            None => {
                _ = self.pass(x, sample, &mut survey.curvatures, (&mut [], 0.0), |at| {
                    let [found, curvatures, _] = at.levels;
                    net.forward(at.rows, at.input, at.x, found, (curvatures, kind));
                    unpad(last, curvatures, at.memory);
                    0.0
                });
            }
        }
        if !scales.is_empty() {
            let (l, scales) = (net.l, Weights::new(scales));
            survey.lengths.resize(sample.len(), 0.0);
            let part_len = Workers::part_len(sample.len(), store.row_work, 0);
            let parts = Rows::of(sample).chunks_with(part_len, &mut survey.lengths);
            store.workers.for_each(parts, |(rows, out)| scales.lengths(l, store, rows, out));
        }
        Ok(survey)
    }
}

impl<L: Lanes> Products for MatrixKernels<'_, L> {
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (l, first) = (self.net.l, self.net.layers[0]);
        let mut scores = vec![0.0; sample.len() * first.units];
        self.pass(layer, sample, &mut scores, (&mut [], 0.0), |at| {
            first.forward(l, at.input, at.x, at.levels[0]);
            unpad(first, at.levels[0], at.memory);
            0.0
        });
        Ok(scores)
    }

    fn add_rows(&self, rows: &Weighted, squared: bool) -> Result<Vec<f64>> {
        let (l, first, mut sum) = (self.net.l, self.net.layers[0], vec![0.0; self.dimension()]);
        self.pass(&[], &rows.rows, &mut self.padded(&rows.coefficients), (&mut sum, 1.0), |at| {
            first.add_weights(l, at.input, squared, at.memory, at.sums);
            first.add_biases(at.memory, at.sums);
            0.0
        });
        Ok(sum)
    }

    fn hessian(&self, rows: &Weighted) -> Result<Box<dyn Curvature + '_>> {
        Ok(self.bent(rows.rows.clone(), self.padded(&rows.coefficients), 1.0))
    }

    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>> {
        Ok(gram::sums(self.net.l, self.net.store, rows, columns))
    }
}
