//! The dense kernels as operations on matrices, with their work cut so that no thread loops for long.

use super::dispatch::{Batch, Dispatch, FULL_CARD, Mat};
use super::flight::Words;
use super::session::{Session, single};
use super::shader::{Kernel, Source, Then, Tile};
use crate::backend::Weighted;
use crate::{Activation, Result};

/// The rows in a batch: fixed-point sums have room for this many.
pub(super) const BATCH_ROWS: usize = 1 << 18;
/// A product with fewer tiles than this leaves much of a mid-range card idle.
const FEW_TILES: usize = 3 * FULL_CARD / 8;
/// A sum of matrices' elements that is no longer than this takes less time than a second dispatch.
const SHORT_SUM: usize = 512;

/// The left factor of a product.
#[derive(Clone)]
pub(super) enum Factor<'a> {
    Matrix(Mat),
    /// The rows of a dense batch, each followed by a 1.
    Rows(&'a Batch<'a>),
    /// Their transpose.
    Columns(&'a Batch<'a>),
    /// That transpose, cut down to the columns in a list, whose last stands for the 1.
    Chosen(&'a Batch<'a>, &'a Mat),
}

/// What a product takes of the rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Plain,
    Squared,
    /// The lower triangle of Zᵀ diag(u) Z, for each column u of the other factor.
    Gram,
}

/// What becomes of the outputs of a hidden layer, or of their derivatives. It also sets the column after them,
/// which is the next layer's constant input.
#[derive(Clone, Copy)]
pub(super) enum Finish<'a> {
    Activate(Activation),
    /// With the activations, laid out alike.
    TimesSlope(Activation, &'a Mat),
    /// The term of σ″ in a Hessian product; see `activate.wgsl`.
    AddBend(Activation, [&'a Mat; 3]),
}

impl Session<'_> {
    /// Sums `count` matrices like `first`, `step` elements apart.
    pub fn reduce(&self, first: &Mat, count: usize, step: usize, out: &Mat) {
        // Threads share a sum if it is long, or if the sums are too few to fill the card.
        let elements = out.rows * out.columns;
        let lanes = if count > 16 || count > 3 && elements < 128 * FULL_CARD { 16 } else { 1 };
        let dispatch = Dispatch::new(Kernel::Reduce { lanes }, out).a(first).with(0, count, step);
        self.push(Dispatch {
            work: elements * count,
            ..dispatch.threads(elements * lanes as usize)
        });
    }

    pub fn copy(&self, from: &Mat, out: &Mat) {
        self.reduce(from, 1, 0, out);
    }

    /// out = A B.
    pub fn multiply(&self, a: &Factor<'_>, b: &Mat, out: &Mat, form: Form) -> Result<()> {
        self.multiply_and(a, b, out, (form, None))
    }

    /// The same, with any `finish`. That takes no pass of its own unless the sum is split.
    pub fn multiply_and(
        &self,
        a: &Factor<'_>,
        b: &Mat,
        out: &Mat,
        (form, finish): (Form, Option<Finish<'_>>),
    ) -> Result<()> {
        let (m, n, k) = (out.rows, out.columns, b.rows);
        let count = |tile: Tile| m.div_ceil(tile.rows()) * n.div_ceil(tile.columns());
        let (is_short, tile) =
            (matches!(a, Factor::Matrix(_)) && k <= SHORT_SUM, Tile::for_columns(n));
        let tile =
            if is_short && count(tile) < FEW_TILES { Tile::for_columns(n.min(32)) } else { tile };
        // The sum is split to keep it accurate and to fill the card, as far as the partial results
        // have room, and in any case so that no thread loops for long.
        let tiles = count(tile);
        let accurate = if is_short || k <= 1024 && m >= k { 1 } else { k.div_ceil(256).min(1024) };
        let filling = if is_short || tiles >= FEW_TILES {
            1
        } else {
            (2 * FEW_TILES).div_ceil(tiles).min(k.div_ceil(32))
        };
        let splits = accurate.max(filling).min(self.store.scratch / (m * n)).max(k.div_ceil(8192));
        let span = k.div_ceil(splits).next_multiple_of(16);
        let splits = k.div_ceil(span);
        let partial = match splits {
            1 => out.clone(),
            _ => Mat::new(&self.scratch("partials", splits * m * n)?, 0, m, n),
        };
        let (then, activation, activations) = match finish.filter(|_| splits == 1) {
            Some(Finish::Activate(activation)) => (Then::Activate, activation as u32, None),
            Some(Finish::TimesSlope(activation, h)) => {
                (Then::TimesSlope, activation as u32, Some(&h.buffer))
            }
            _ => (Then::Nothing, 0, None),
        };
        let from = |source| {
            let kernel = Kernel::Multiply { tile, source, gram: form == Form::Gram, then };
            Dispatch::new(kernel, &partial).b(b).c(activations).with(
                (form == Form::Squared).into(),
                k,
                span,
            )
        };
        let mut dispatch = match a {
            Factor::Matrix(a) => from(Source::Matrix).a(a),
            Factor::Rows(batch) | Factor::Columns(batch) => from(Source::Rows).on(batch),
            Factor::Chosen(batch, list) => {
                let mut dispatch = from(Source::Chosen).on(batch).a(list);
                dispatch.buffers[2] = Some(list.buffer.clone());
                dispatch
            }
        };
        (dispatch.params.a.role, dispatch.params.block) =
            (matches!(a, Factor::Rows(_)).into(), activation);
        self.push(Dispatch { groups: tiles * splits, work: m * k * n.div_ceil(16), ..dispatch });
        if splits > 1 {
            self.reduce(&partial, splits, m * n, out);
        }
        finish
            .filter(|_| then == Then::Nothing)
            .into_iter()
            .for_each(|finish| self.finish(out, finish));
        Ok(())
    }

    /// Finishes a hidden layer's outputs in a pass of its own.
    pub fn finish(&self, out: &Mat, finish: Finish<'_>) {
        let (mode, activation, inputs) = match &finish {
            Finish::Activate(activation) => (0, activation, &[][..]),
            Finish::TimesSlope(activation, h) => (1, activation, std::slice::from_ref(h)),
            Finish::AddBend(activation, inputs) => (2, activation, &inputs[..]),
        };
        let mut dispatch =
            Dispatch::new(Kernel::Activate, &out.left(out.columns + 1)).with(mode, 0, 0);
        dispatch.params.block = *activation as u32;
        dispatch.buffers[4..]
            .iter_mut()
            .zip(inputs)
            .for_each(|(slot, input)| *slot = Some(input.buffer.clone()));
        self.push(dispatch);
    }

    /// Turns a change in the scores into the change in the slopes.
    pub fn bend(&self, curvatures: &Mat, change: &Mat) {
        self.push(Dispatch::new(Kernel::Bend, change).a(curvatures).threads(change.rows));
    }

    /// Each row's curvature in each score alone.
    pub fn diagonals(&self, curvatures: &Mat, out: &Mat) {
        self.push(Dispatch::new(Kernel::Bend, out).a(curvatures).with(1, 0, 0).threads(out.rows));
    }

    /// Uploads the coefficients of a batch, for this evaluation.
    pub fn coefficients(&self, rows: &Weighted, batch: &Batch<'_>) -> Result<Mat> {
        let own = &rows.coefficients[batch.position * rows.per_row..][..batch.len * rows.per_row];
        Ok(Mat::new(&*self.lease_with(single(own))?, 0, batch.len, rows.per_row))
    }
}

/// A power of two, and a vector divided by it, which is then in the middle of f32's range.
pub(super) fn in_range(vector: &[f64]) -> (f64, Words) {
    let size = vector
        .iter()
        .fold(1e-300, |size, v| if v.abs() > size { v.abs() } else { size })
        .log2()
        .round()
        .exp2();
    let inverse = 1.0 / size;
    (size, Vec::from_iter(vector.iter().map(|v| (inverse * v) as f32)).into())
}

/// The result of an evaluation, as a few sums that the host adds in f64: batches of sorted rows have
/// large sums that cancel.
pub(super) struct Slots {
    count: usize,
    batches: usize,
    size: usize,
}

impl Slots {
    pub fn new(batches: usize, size: usize) -> Self {
        Self { count: batches.min((1 << 14) / size).max(1), batches, size }
    }

    pub fn len(&self) -> usize {
        self.count * self.size
    }

    /// Where a batch adds its sums.
    pub fn offset(&self, batch: usize) -> usize {
        batch * self.count / self.batches * self.size
    }

    /// Sets `out` to the totals from element `first` on, times a `factor`.
    pub fn total(&self, result: &[f32], first: usize, factor: f64, out: &mut [f64]) {
        out.iter_mut().zip(&result[first..]).for_each(|(out, &sum)| *out = factor * f64::from(sum));
        for slot in result.chunks(self.size).skip(1) {
            out.iter_mut()
                .zip(&slot[first..])
                .for_each(|(out, &sum)| *out += factor * f64::from(sum));
        }
    }
}
