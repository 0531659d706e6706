//! Kernels for the problems with one margin per row. Each is one pass: margins of a block, the loss
//! on eight rows at a time, then the transposed product while the block is still in cache.

use std::cell::RefCell;

use super::CpuStore;
use super::gram::{self, Coefficients};
use super::lanes::{LANES, Lanes};
use super::real::Real;
use super::vector_products::{BLOCK, RowSum};
use super::workers::{Rows, Workers, no_extras, reuse};
use crate::backend::Budget;
use crate::backend::{Kernels, pairs};
use crate::core::vector::add_scaled;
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
    /// Whether all of `features` are zero, as at the start.
    is_zero: bool,
}

impl<T: Real> Weights<T> {
    fn new(x: &[f64]) -> Self {
        let mut weights = Self { features: Vec::new(), bias: T::ZERO, is_zero: true };
        weights.set(x);
        weights
    }

    fn set(&mut self, x: &[f64]) {
        let (features, bias) = x.split_at(x.len() - 1);
        self.features.clear();
        self.features.extend(features.iter().map(|&x| T::round_from(x)));
        self.features.resize(features.len().next_multiple_of(LANES), T::ZERO);
        self.bias = T::round_from(bias[0]);
        self.is_zero = features.iter().all(|&x| x == 0.0);
    }
}

/// Those of a block, and the bias that they still lack.
type Margins<T> = ([T; BLOCK], T);

/// The margins of the last gradient, which spare a curvature at the same point its own.
struct Remembered<T> {
    x: Vec<f64>,
    sample: Sample,
    margins: Vec<T>,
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
    /// Z x and the bias.
    #[inline(always)]
    fn margins(self, rows: Rows<'_>, x: &Weights<L::Real>) -> Margins<L::Real> {
        let mut margins = [L::Real::ZERO; BLOCK];
        // Dense rows are prefetched by their product, which would be missed.
        if !(x.is_zero && self.store.data.features().is_sparse()) {
            self.store.table.times::<L, false>(self.l, rows, &x.features, &mut margins);
        }
        (margins, x.bias)
    }

    /// Replaces each eight margins by what `link` makes of their sign, weight and loss. Lanes
    /// without a row have a weight of zero.
    #[inline(always)]
    fn map_losses(
        self,
        rows: Rows<'_>,
        (mut margins, bias): Margins<L::Real>,
        mut link: impl FnMut(L::Vector, L::Vector, Loss<L::Vector>) -> L::Vector,
    ) -> [L::Real; BLOCK] {
        let l = self.l;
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
            let t = l.mul(sign, l.add(l.load(margins), l.splat(bias)));
            *margins = l.store(link(sign, l.load_f32(weights), loss(l, self.problem, t)));
        }
        margins
    }

    /// The weighted slope of each row, and the sum of their weighted losses.
    fn slopes(self, rows: Rows<'_>, margins: Margins<L::Real>) -> ([L::Real; BLOCK], f64) {
        let l = self.l;
        l.enable(
            #[inline(always)]
            || {
                let mut total = l.constant(0.0);
                let slopes = self.map_losses(
                    rows,
                    margins,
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
        margins: Margins<L::Real>,
        kind: CurvatureKind,
    ) -> [L::Real; BLOCK] {
        let l = self.l;
        l.enable(
            #[inline(always)]
            || {
                self.map_losses(
                    rows,
                    margins,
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
    remembered: RefCell<Option<Remembered<L::Real>>>,
}

impl<'a, L: Lanes> Binary<'a, L> {
    pub fn new(l: L, store: &'a CpuStore<'a>, shape: Shape) -> Self {
        Self {
            blocks: Blocks { l, store, problem: shape.problem },
            shape,
            x: RefCell::new(Weights::new(&[0.0])),
            parts: RefCell::default(),
            gram: RefCell::default(),
            remembered: RefCell::default(),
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
        let visit = |rows: Rows<'_>, margins, part: &mut Part<L::Real>| {
            let (slopes, loss) = blocks.slopes(rows, margins);
            part.loss += loss;
            if adds {
                blocks.add::<false>(rows, &slopes, part);
            }
        };
        // Finding margins again is dear only where the weights outgrow the first-level cache.
        if x.len() < 1 << 13 || sample.len() < 1 << 10 {
            return Ok(self.sweep(
                x,
                sample,
                no_extras(),
                (gradient, false),
                |rows, x, part, ()| {
                    visit(rows, blocks.margins(rows, x), part);
                },
            ));
        }
        let (mut margins, part_len) =
            (self.remembered.take().map_or(Vec::new(), |last| last.margins), self.part_len(sample));
        margins.resize(sample.len(), L::Real::ZERO);
        let loss = self.sweep(
            x,
            sample,
            margins.chunks_mut(part_len),
            (gradient, false),
            |rows, x, part, kept| {
                let margins = blocks.margins(rows, x);
                kept[rows.start % part_len..][..rows.len].copy_from_slice(&margins.0[..rows.len]);
                visit(rows, margins, part);
            },
        );
        self.remembered.replace(Some(Remembered { x: x.into(), sample: sample.clone(), margins }));
        Ok(loss)
    }

    fn curvature(
        &self,
        x: &[f64],
        sample: &Sample,
        kind: CurvatureKind,
    ) -> Result<Box<dyn Curvature + '_>> {
        let same = |last: &mut Remembered<_>| last.sample.is_clone_of(sample) && last.x == x;
        let margins = self.remembered.borrow_mut().take_if(same).map(|last| last.margins);
        let (blocks, x, sample) = (self.blocks, Weights::new(x), sample.clone());
        let (known, mut kept, mut begun) = (margins.is_some(), margins.unwrap_or_default(), false);
        Ok(Box::new(move |vector: &[f64], product: &mut [f64]| {
            // The first product finds the curvatures as it goes.
            let (first, part_len) = (!std::mem::replace(&mut begun, true), self.part_len(&sample));
            kept.resize(sample.len(), L::Real::ZERO);
            self.sweep(
                vector,
                &sample,
                kept.chunks_mut(part_len),
                (product, true),
                |rows, vector, part, kept| {
                    let kept = &mut kept[rows.start % part_len..][..rows.len];
                    if first {
                        let mut margins = ([L::Real::ZERO; BLOCK], x.bias);
                        match known {
                            true => margins.0[..rows.len].copy_from_slice(kept),
                            false => margins = blocks.margins(rows, &x),
                        }
                        kept.copy_from_slice(&blocks.curvatures(rows, margins, kind)[..rows.len]);
                    }
                    let (mut u, bias) = blocks.margins(rows, vector);
                    u.iter_mut().zip(&*kept).for_each(|(u, &kept)| *u = kept * (*u + bias));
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
            out.copy_from_slice(
                &blocks.curvatures(rows, blocks.margins(rows, &x), kind)[..rows.len],
            );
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
            blocks.add::<true>(
                rows,
                &blocks.curvatures(rows, blocks.margins(rows, x), CurvatureKind::GaussNewton),
                part,
            );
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
