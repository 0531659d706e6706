//! Kernels for the problems with one margin per row. Each is one pass: margins of a block, the loss
//! on eight rows at a time, then the transposed product while the block is still in cache.

use std::cell::RefCell;

use super::CpuStore;
use super::gram::{self, Coefficients};
use super::lanes::{LANES, Lanes};
use super::real::Real;
use super::vector_products::{BLOCK, RowSum};
use super::workers::{Rows, Workers, clear, no_extras, reuse};
use crate::backend::Budget;
use crate::backend::{Kernels, pairs};
use crate::optim::vector::add_scaled;
use crate::problem::{Problem, Shape};
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// A loss and its derivatives with respect to t, the margin signed so that positive is right.
struct Loss<V> {
    value: V,
    /// Negated.
    descent: V,
    hessian: V,
    gauss_newton: V,
}

#[inline(always)]
fn loss<L: Lanes>(l: L, problem: Problem, t: L::Vector) -> Loss<L::Vector> {
    let [right, wrong, decay] = l.sigmoids(t);
    let spread = l.mul(right, wrong);
    if problem == Problem::Nls {
        let descent = l.mul(l.add(wrong, wrong), spread);
        Loss {
            value: l.mul(wrong, wrong),
            descent,
            hessian: l.mul(descent, l.sub(l.add(right, right), wrong)),
            gauss_newton: l.mul(l.add(spread, spread), spread),
        }
    } else {
        let value = l.sub(l.ln_1p(decay), l.if_negative(t, t, l.constant(0.0)));
        Loss { value, descent: wrong, hessian: spread, gauss_newton: spread }
    }
}

/// Parameters in the working precision, padded to whole lanes.
struct Weights<T> {
    features: Vec<T>,
    bias: T,
}

impl<T: Real> Weights<T> {
    fn new(x: &[f64]) -> Self {
        let mut weights = Self { features: Vec::new(), bias: T::ZERO };
        weights.set(x);
        weights
    }

    fn set(&mut self, x: &[f64]) {
        let (features, bias) = x.split_at(x.len() - 1);
        self.features.clear();
        self.features.extend(features.iter().map(|&x| T::round_from(x)));
        self.features.resize(features.len().next_multiple_of(LANES), T::ZERO);
        self.bias = T::round_from(bias[0]);
    }
}

/// The sums over one part of a sample.
#[repr(align(128))]
struct Part<T> {
    features: RowSum<T>,
    bias: f64,
    loss: f64,
}

impl<T> Default for Part<T> {
    fn default() -> Self {
        Self { features: RowSum::default(), bias: 0.0, loss: 0.0 }
    }
}

/// What the threads share.
#[derive(Clone, Copy)]
struct Blocks<'a, L> {
    l: L,
    store: &'a CpuStore<'a>,
    problem: Problem,
}

impl<L: Lanes> Blocks<'_, L> {
    /// Replaces each eight margins by what `link` makes of their sign, weight and loss. Lanes
    /// without a row have a weight of zero.
    #[inline(always)]
    fn map_losses(
        self,
        rows: Rows<'_>,
        x: &Weights<L::Real>,
        mut link: impl FnMut(L::Vector, L::Vector, Loss<L::Vector>) -> L::Vector,
    ) -> [L::Real; BLOCK] {
        let (l, mut margins) = (self.l, [L::Real::ZERO; BLOCK]);
        self.store.table.times::<L, false>(l, rows, &x.features, &mut margins);
        let (mut labels, mut weights) = ([0; BLOCK], [0.0; BLOCK]);
        self.store.targets(l, rows, &mut labels, &mut weights);
        let used = &mut margins.as_chunks_mut().0[..rows.len.div_ceil(LANES)];
        let mut stream = self.store.table.stream(rows);
        for ((margins, labels), weights) in
            used.iter_mut().zip(labels.as_chunks::<LANES>().0).zip(weights.as_chunks().0)
        {
            stream.after_group(l);
            let mut signs = [0.0; LANES];
            (0..LANES).for_each(|i| signs[i] = (2 * labels[i] as i32 - 1) as f32);
            let sign = l.load_f32(&signs);
            let t = l.mul(sign, l.add(l.load(margins), l.splat(x.bias)));
            *margins = l.store(link(sign, l.load_f32(weights), loss(l, self.problem, t)));
        }
        margins
    }

    /// The weighted slope of each row, and the sum of their weighted losses.
    fn slopes(self, rows: Rows<'_>, x: &Weights<L::Real>) -> ([L::Real; BLOCK], f64) {
        let l = self.l;
        l.enable(
            #[inline(always)]
            || {
                let mut total = l.constant(0.0);
                let slopes = self.map_losses(
                    rows,
                    x,
                    #[inline(always)]
                    |sign, weight, loss| {
                        total = l.mul_add(weight, loss.value, total);
                        l.mul(l.mul(weight, loss.descent), l.sub(l.constant(0.0), sign))
                    },
                );
                (slopes, wide_sum(l.store(total)))
            },
        )
    }

    /// The weighted curvature of each row.
    fn curvatures(
        self,
        rows: Rows<'_>,
        x: &Weights<L::Real>,
        kind: CurvatureKind,
    ) -> [L::Real; BLOCK] {
        let l = self.l;
        l.enable(
            #[inline(always)]
            || {
                self.map_losses(
                    rows,
                    x,
                    #[inline(always)]
                    |_, weight, loss| match kind {
                        CurvatureKind::Hessian => l.mul(weight, loss.hessian),
                        CurvatureKind::GaussNewton => l.mul(weight, loss.gauss_newton),
                    },
                )
            },
        )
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
}

#[inline(always)]
fn wide_sum<T: Real>(lanes: [T; LANES]) -> f64 {
    let wide = |i: usize| lanes[i].into() + lanes[i + 4].into();
    (wide(0) + wide(2)) + (wide(1) + wide(3))
}

pub(super) struct Binary<'a, L: Lanes> {
    blocks: Blocks<'a, L>,
    shape: Shape,
    x: RefCell<Weights<L::Real>>,
    parts: RefCell<Vec<Part<L::Real>>>,
    gram: RefCell<gram::Scratch<L::Real>>,
}

impl<'a, L: Lanes> Binary<'a, L> {
    pub fn new(l: L, store: &'a CpuStore<'a>, shape: Shape) -> Self {
        Self {
            blocks: Blocks { l, store, problem: shape.problem },
            shape,
            x: RefCell::new(Weights::new(&[0.0])),
            parts: RefCell::default(),
            gram: RefCell::default(),
        }
    }

    fn part_len(&self, sample: &Sample) -> usize {
        Workers::part_len(sample.len(), self.blocks.store.row_work, self.shape.features)
    }

    /// Calls `visit` on each block of the sample, with `x` and with the item of `extras` for its
    /// part. Writes the mean of the added rows to `mean`, unless that is empty, and returns the
    /// mean loss. A curvature may be `rough`; a gradient, which proves convergence, may not.
    fn sweep<X: Send>(
        &self,
        x: &[f64],
        sample: &Sample,
        extras: impl ExactSizeIterator<Item = X> + Send,
        (mean, rough): (&mut [f64], bool),
        visit: impl Fn(Rows<'_>, &Weights<L::Real>, &mut Part<L::Real>, &mut X) + Sync,
    ) -> f64 {
        let (store, adds) = (self.blocks.store, !mean.is_empty());
        let (mut weights, mut parts) = (self.x.borrow_mut(), self.parts.borrow_mut());
        weights.set(x);
        let (weights, ranges) = (&*weights, Rows::of(sample).chunks(self.part_len(sample)));
        let parts = reuse(&mut parts, ranges.len());
        store.workers.for_each(
            ranges.zip(parts.iter_mut()).zip(extras),
            |((rows, part), mut extra)| {
                (part.bias, part.loss) = (0.0, 0.0);
                if adds {
                    part.features.clear(&store.table, rough);
                }
                rows.chunks(store.table.block_len())
                    .for_each(|block| visit(block, weights, part, &mut extra));
            },
        );
        let share = 1.0 / sample.len() as f64;
        mean.fill(0.0);
        if let Some((bias, features)) = mean.split_last_mut() {
            for part in parts.iter_mut() {
                add_scaled(features, share, part.features.total());
                *bias += share * part.bias;
            }
        }
        share * parts.iter().map(|part| part.loss).sum::<f64>()
    }
}

impl<L: Lanes> FiniteSum for Binary<'_, L> {
    fn terms(&self) -> usize {
        self.blocks.store.data.features().rows()
    }

    fn dimension(&self) -> usize {
        self.shape.dimension()
    }

    fn value(&self, x: &[f64], sample: &Sample) -> Result<f64> {
        self.gradient(x, sample, &mut [])
    }

    fn gradient(&self, x: &[f64], sample: &Sample, gradient: &mut [f64]) -> Result<f64> {
        let (blocks, adds) = (self.blocks, !gradient.is_empty());
        Ok(self.sweep(x, sample, no_extras(), (gradient, false), |rows, x, part, ()| {
            let (slopes, loss) = blocks.slopes(rows, x);
            part.loss += loss;
            if adds {
                blocks.add::<false>(rows, &slopes, part);
            }
        }))
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let (blocks, x, sample) = (self.blocks, Weights::new(x), sample.clone());
        let mut kept = Vec::new();
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            // The first product finds the curvatures as it goes.
            let (first, part_len) = (kept.is_empty(), self.part_len(&sample));
            if first {
                clear(&mut kept, sample.len());
            }
            self.sweep(
                vector,
                &sample,
                kept.chunks_mut(part_len),
                (product, true),
                |rows, vector, part, kept| {
                    let kept = &mut kept[rows.start % part_len..][..rows.len];
                    if first {
                        kept.copy_from_slice(&blocks.curvatures(rows, &x, kind)[..rows.len]);
                    }
                    let mut u = [L::Real::ZERO; BLOCK];
                    blocks.store.table.times::<L, false>(blocks.l, rows, &vector.features, &mut u);
                    u.iter_mut().zip(&*kept).for_each(|(u, &kept)| *u = kept * (*u + vector.bias));
                    blocks.add::<false>(rows, &u, part);
                },
            );
            Ok(())
        }))
    }
}

impl<L: Lanes> Kernels for Binary<'_, L> {
    fn hessian(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
        budget: Budget,
    ) -> Result<Vec<f64>> {
        let (blocks, x) = (self.blocks, Weights::new(x));
        let fill = |rows: Rows<'_>, (): &mut (), out: &mut [L::Real]| {
            out.copy_from_slice(&blocks.curvatures(rows, &x, kind)[..rows.len]);
        };
        let coefficients = Coefficients { per_row: 1, fill: &fill };
        let scratch = &mut self.gram.borrow_mut();
        let triangle =
            gram::accumulate(blocks.l, blocks.store, sample, budget, &coefficients, scratch);
        Ok(pairs::assemble(self.shape, |i, j, _| triangle[gram::row_start(i) + j]))
    }

    fn diagonal(&self, x: &[f64], sample: &Sample) -> Result<Vec<f64>> {
        let (blocks, mut diagonal) = (self.blocks, vec![0.0; self.dimension()]);
        self.sweep(x, sample, no_extras(), (&mut diagonal, true), |rows, x, part, ()| {
            blocks.add::<true>(rows, &blocks.curvatures(rows, x, CurvatureKind::GaussNewton), part);
        });
        Ok(diagonal)
    }

    fn hidden_layer(&self, _: &[f64], _: &Sample) -> Result<Vec<f64>> {
        Ok(Vec::new())
    }

    fn epsilon(&self) -> f64 {
        L::Real::EPSILON
    }
}
