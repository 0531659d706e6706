//! Kernels for linear problems with one score for a row. Each is one pass: the scores of a block,
//! the loss on eight rows at a time, then the transposed product while the block is still in cache.

use std::cell::RefCell;

use super::gram;
use super::remembered::Remembered;
use super::rows::{Rows, reuse};
use super::store::CpuStore;
use super::table::BLOCK;
use super::vector_products::{RowSum, Stream};
use crate::backend::{Losses, Products, Survey, Weighted};
use crate::core::lanes::{LANES, Lanes};
use crate::core::real::{Real, wide_sum};
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;
use crate::loss::{Block, Loss};
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// Parameters in the working precision, padded to whole lanes.
#[derive(Default)]
pub(super) struct Weights<T> {
    pub features: Vec<T>,
    pub bias: T,
    /// Whether their product with the rows can be left out, as all of `features` are zero.
    is_skipped: bool,
}

impl<T: Real> Weights<T> {
    pub fn new(x: &[f64]) -> Self {
        let mut weights = Self::default();
        weights.set(x);
        weights
    }

    fn set(&mut self, x: &[f64]) {
        let Some((&bias, features)) = x.split_last() else { return };
        self.features.clear();
        self.features.extend(features.iter().map(|&x| T::round_from(x)));
        self.features.resize(features.len().next_multiple_of(LANES), T::ZERO);
        self.bias = T::round_from(bias);
    }

    /// Σⱼ weightⱼ zⱼ² for each of any number of rows.
    pub fn lengths<L: Lanes<Real = T>>(
        &self,
        l: L,
        store: &CpuStore<'_>,
        rows: Rows<'_>,
        out: &mut [f64],
    ) {
        for (rows, out) in rows.chunks_with(store.table.block_len(), out) {
            let mut lengths = [T::ZERO; BLOCK];
            store.table.times::<L, true>(l, rows, &self.features, &mut lengths);
            out.iter_mut()
                .zip(lengths)
                .for_each(|(out, length)| *out = (length + self.bias).into());
        }
    }
}

/// The sums over one part of a sample.
#[derive(Default)]
#[repr(align(128))]
struct Part<T> {
    features: RowSum<T>,
    bias: f64,
    loss: f64,
}

/// The steps of the work on a block, which the threads share.
#[derive(Clone, Copy)]
struct Steps<'a, L> {
    l: L,
    store: &'a CpuStore<'a>,
    loss: Loss,
}

impl<L: Lanes> Steps<'_, L> {
    /// Z x, without the bias.
    #[inline(always)]
    fn times(self, rows: Rows<'_>, x: &Weights<L::Real>) -> [L::Real; BLOCK] {
        let mut products = [L::Real::ZERO; BLOCK];
        if !x.is_skipped {
            self.store.table.times::<L, false>(self.l, rows, &x.features, &mut products);
        }
        products
    }

    /// The weighted slope of each row, and the sum of their weighted losses. It also fills
    /// `curvatures`, unless that is empty.
    #[inline(always)]
    fn slopes(
        self,
        rows: Rows<'_>,
        x: &Weights<L::Real>,
        kind: CurvatureKind,
        curvatures: &mut [L::Real],
    ) -> ([L::Real; BLOCK], f64) {
        let (l, len, mut scores) = (self.l, rows.len.next_multiple_of(LANES), self.times(rows, x));
        let [mut targets, mut weights, mut found] = [[L::Real::ZERO; BLOCK]; 3];
        l.enable(
            #[inline(always)]
            || {
                scores[..rows.len].iter_mut().for_each(|score| *score += x.bias);
                self.store.targets(l, rows, [&mut targets, &mut weights, &mut scores], 1);
            },
        );
        let block = Block {
            units: 1,
            scores: &mut scores[..len],
            curvatures: (!curvatures.is_empty()).then_some((&mut found[..], kind)),
            targets: &targets,
            weights: &weights,
        };
        let mut stream = if x.is_skipped { Stream::NONE } else { self.store.table.stream(rows) };
        let loss = self.loss.block(
            l,
            block,
            #[inline(always)]
            move || stream.after_group(l),
        );
        curvatures.copy_from_slice(&found[..curvatures.len()]);
        (scores, loss)
    }

    /// Adds the rows, each times its element of `u`, which is zero past them.
    fn add<const SQUARED: bool>(
        self,
        rows: Rows<'_>,
        u: &[L::Real; BLOCK],
        part: &mut Part<L::Real>,
    ) {
        self.store.table.add_rows::<L, SQUARED>(self.l, rows, u, &mut part.features);
        let mut lanes = [L::Real::ZERO; LANES];
        for u in &u.as_chunks::<LANES>().0[..rows.len.div_ceil(LANES)] {
            (0..LANES).for_each(|i| lanes[i] += u[i]);
        }
        part.bias += wide_sum(lanes);
    }

    /// Adds the block's part of a product with the Hessian.
    fn add_product(
        self,
        rows: Rows<'_>,
        vector: &Weights<L::Real>,
        curvatures: &[L::Real],
        part: &mut Part<L::Real>,
    ) {
        let mut u = self.times(rows, vector);
        u.iter_mut().zip(curvatures).for_each(|(u, &a)| *u = a * (*u + vector.bias));
        self.add::<false>(rows, &u, part);
    }
}

/// Where a pass leaves the sum of the rows that it added.
struct Total<'a> {
    /// Empty if it adds none.
    out: &'a mut [f64],
    factor: f64,
    /// A curvature may be rough. A gradient, which proves convergence, may not.
    rough: bool,
}

impl<'a> Total<'a> {
    fn rough(out: &'a mut [f64], factor: f64) -> Self {
        Self { out, factor, rough: true }
    }
}

pub(super) struct VectorKernels<'a, L: Lanes> {
    steps: Steps<'a, L>,
    x: RefCell<Weights<L::Real>>,
    parts: RefCell<Vec<Part<L::Real>>>,
    remembered: Remembered<L::Real>,
}

impl<'a, L: Lanes> VectorKernels<'a, L> {
    pub fn new(l: L, store: &'a CpuStore<'a>, loss: Loss) -> Self {
        let (x, parts, remembered) = Default::default();
        Self { steps: Steps { l, store, loss }, x, parts, remembered }
    }

    /// Calls `visit` on each block of the sample, with `x` and with the block's share of `memory`.
    /// Returns the sum of the losses.
    fn pass<X: Send>(
        &self,
        x: &[f64],
        sample: &Sample,
        memory: &mut [X],
        total: Total<'_>,
        visit: impl Fn(Rows<'_>, &Weights<L::Real>, &mut Part<L::Real>, &mut [X]) + Sync,
    ) -> f64 {
        let (store, adds, rough) = (self.steps.store, !total.out.is_empty(), total.rough);
        let (mut weights, mut parts) = (self.x.borrow_mut(), self.parts.borrow_mut());
        weights.set(x);
        // Dense rows that are to be added are prefetched by their product.
        weights.is_skipped = (!adds || store.data.features().is_sparse())
            && weights.features.iter().all(|&weight| weight.into() == 0.0);
        let part_len = Workers::part_len(sample.len(), store.row_work, self.dimension());
        let (weights, ranges) = (&*weights, Rows::of(sample).chunks_with(part_len, memory));
        let parts = reuse(&mut parts, ranges.len());
        store.workers.for_each(ranges.zip(parts.iter_mut()), |((rows, memory), part)| {
            (part.bias, part.loss) = (0.0, 0.0);
            if adds {
                part.features.clear(&store.table, rough);
            }
            for (block, memory) in rows.chunks_with(store.table.block_len(), memory) {
                visit(block, weights, part, memory);
            }
            if adds {
                part.features.total();
            }
        });
        total.out.fill(0.0);
        if let Some((bias, features)) = total.out.split_last_mut() {
            for part in parts.iter_mut() {
                add_scaled(features, total.factor, part.features.total());
                *bias += total.factor * part.bias;
            }
        }
        parts.iter().map(|part| part.loss).sum()
    }
}

impl<L: Lanes> FiniteSum for VectorKernels<'_, L> {
    fn terms(&self) -> usize {
        self.steps.store.data.features().rows()
    }

    fn dimension(&self) -> usize {
        self.steps.store.data.features().columns() + 1
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut [])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let (steps, adds, factor) = (self.steps, !gradient.is_empty(), 1.0 / sample.len() as f64);
        let total = Total { out: gradient, factor, rough: false };
        let loss = self.remembered.keep(x, sample, adds.into(), |curvatures| {
            self.pass(x, sample, curvatures, total, |rows, x, part, curvatures| {
                let (slopes, loss) = steps.slopes(rows, x, CurvatureKind::Hessian, curvatures);
                part.loss += loss;
                if adds {
                    steps.add::<false>(rows, &slopes, part);
                }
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
        let (steps, known, sample) =
            (self.steps, self.remembered.get(x, sample, kind), sample.clone());
        // Unless the curvatures are known, the first product finds them as it goes.
        let mut unknown_at = known.is_none().then(|| Weights::new(x));
        let mut curvatures = known.unwrap_or_else(|| vec![L::Real::ZERO; sample.len()]);
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            let (x, total) = (unknown_at.take(), Total::rough(product, 1.0 / sample.len() as f64));
            self.pass(vector, &sample, &mut curvatures, total, |rows, vector, part, curvatures| {
                if let Some(x) = &x {
                    steps.slopes(rows, x, kind, curvatures);
                }
                steps.add_product(rows, vector, curvatures, part);
            });
            Ok(())
        }))
    }
}

impl<L: Lanes> Losses for VectorKernels<'_, L> {
    fn survey(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        scales: &[f64],
    ) -> Result<Survey> {
        let (steps, known) = (self.steps, self.remembered.get(x, sample, kind));
        if let (Some(known), []) = (&known, scales) {
            return Ok(Survey {
                curvatures: known.iter().map(|&a| a.into()).collect(),
                lengths: vec![],
            });
        }
        let (scales, mut both) =
            ((!scales.is_empty()).then(|| Weights::new(scales)), vec![0.0; 2 * sample.len()]);
        self.pass(
            x,
            sample,
            both.as_chunks_mut::<2>().0,
            Total::rough(&mut [], 0.0),
            |rows, x, _, out| {
                let (mut found, mut lengths) = ([L::Real::ZERO; BLOCK], [0.0; BLOCK]);
                match &known {
                    Some(known) => {
                        found[..rows.len].copy_from_slice(&known[rows.start..][..rows.len])
                    }
                    None => _ = steps.slopes(rows, x, kind, &mut found[..rows.len]),
                }
                if let Some(scales) = &scales {
                    scales.lengths(steps.l, steps.store, rows, &mut lengths[..rows.len]);
                }
                out.iter_mut()
                    .enumerate()
                    .for_each(|(at, out)| *out = [found[at].into(), lengths[at]]);
            },
        );
        let column = |which: usize| both[which..].iter().step_by(2).copied().collect();
        Ok(Survey { curvatures: column(0), lengths: scales.map_or(Vec::new(), |_| column(1)) })
    }

    fn read(&self) -> Result<f64> {
        Ok(self.steps.store.read())
    }
}

impl<L: Lanes> Products for VectorKernels<'_, L> {
    fn times(&self, layer: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (steps, mut scores) = (self.steps, vec![0.0; sample.len()]);
        self.pass(layer, sample, &mut scores, Total::rough(&mut [], 0.0), |rows, x, _, out| {
            let products = out.iter_mut().zip(steps.times(rows, x));
            products.for_each(|(out, product)| *out = (product + x.bias).into());
        });
        Ok(scores)
    }

    fn add_rows(&self, weighted: &Weighted, squared: bool) -> Result<Vec<f64>> {
        let (steps, mut sum) = (self.steps, vec![0.0; self.dimension()]);
        self.pass::<()>(
            &[],
            &weighted.rows,
            &mut [],
            Total::rough(&mut sum, 1.0),
            |rows, _, part, _| {
                let mut u = [L::Real::ZERO; BLOCK];
                let coefficients = &weighted.coefficients[rows.start..][..rows.len];
                u.iter_mut().zip(coefficients).for_each(|(u, &c)| *u = Real::round_from(c));
                match squared {
                    true => steps.add::<true>(rows, &u, part),
                    false => steps.add::<false>(rows, &u, part),
                }
            },
        );
        Ok(sum)
    }

    fn hessian(&self, weighted: &Weighted) -> Result<Box<dyn Curvature + '_>> {
        let (steps, sample) = (self.steps, weighted.rows.clone());
        let mut curvatures =
            Vec::from_iter(weighted.coefficients.iter().map(|&c| Real::round_from(c)));
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            let total = Total::rough(product, 1.0);
            self.pass(vector, &sample, &mut curvatures, total, |rows, vector, part, curvatures| {
                steps.add_product(rows, vector, curvatures, part);
            });
            Ok(())
        }))
    }

    fn gram(&self, rows: &Weighted, columns: &[u32]) -> Result<Vec<f64>> {
        Ok(gram::sums(self.steps.l, self.steps.store, rows, columns))
    }
}
