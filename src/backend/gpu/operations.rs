//! Each kernel as an operation on matrices, with its work cut so that no thread loops for long.

use wgpu::Buffer;

use super::dispatch::{Batch, Dispatch, FULL_CARD, Mat};
use super::session::Session;
use super::shader::{Kernel, Source, Tile};
use super::store::Chunk;
use crate::Result;
use crate::core::vector::scaled;

/// The rows in a batch: fixed-point sums have room for this many.
pub(super) const BATCH_ROWS: usize = 1 << 18;

/// The left factor of a product.
#[derive(Clone)]
pub(super) enum Factor<'a> {
    Matrix(Mat),
    /// The rows of a dense batch, each followed by a 1.
    Rows(&'a Batch<'a>),
    /// Their transpose.
    Columns(&'a Batch<'a>),
    /// That transpose, cut down to the columns in a list, whose last stands for the 1.
    Chosen(&'a Batch<'a>, &'a Buffer),
}

/// What a product takes of the rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Plain,
    Squared,
    /// The lower triangle of Zᵀ diag(u) Z, for each column u of the other factor.
    Gram,
}

impl Batch<'_> {
    /// The threads that share a row: a power of two that leaves each a few entries of a mean row,
    /// and at most 2¹⁴ of the longest.
    fn lanes(&self) -> usize {
        (self.chunk.mean_row() / 8).max(self.chunk.longest_row >> 14).next_power_of_two().min(256)
    }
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

    /// out = A B.
    pub fn multiply(&self, a: &Factor<'_>, b: &Mat, out: &Mat, form: Form) -> Result<()> {
        let (m, n, k, tile) = (out.rows, out.columns, b.rows, Tile::for_columns(out.columns));
        let tiles = m.div_ceil(tile.rows()) * n.div_ceil(tile.columns());
        // The sum is split to keep it accurate and to fill the card, as far as the partial results
        // have room, and in any case so that no thread loops for long.
        let accurate = if k <= 1024 && m >= k { 1 } else { k.div_ceil(256).min(1024) };
        let filling = FULL_CARD.div_ceil(tiles).min(k.div_ceil(32));
        let splits = accurate.max(filling).min(self.store.scratch / (m * n)).max(k.div_ceil(8192));
        let span = k.div_ceil(splits).next_multiple_of(16);
        let splits = k.div_ceil(span);
        let partial = match splits {
            1 => out.clone(),
            _ => Mat::new(&self.scratch("partials", splits * m * n)?, 0, m, n),
        };
        let from = |source| {
            let kernel = Kernel::Multiply { tile, source, gram: form == Form::Gram };
            Dispatch::new(kernel, &partial).b(b).with((form == Form::Squared).into(), k, span)
        };
        let mut dispatch = match a {
            Factor::Matrix(a) => from(Source::Matrix).a(a),
            Factor::Rows(batch) | Factor::Columns(batch) => from(Source::Rows).on(batch),
            Factor::Chosen(batch, columns) => from(Source::Chosen).on(batch).c(Some(columns)),
        };
        dispatch.params.a.role = matches!(a, Factor::Rows(_)).into();
        self.push(Dispatch { groups: tiles * splits, work: m * k * n.div_ceil(16), ..dispatch });
        if splits > 1 {
            self.reduce(&partial, splits, m * n, out);
        }
        Ok(())
    }

    /// A sparse batch as a plain matrix, each row followed by a 1. To take only so many of the
    /// columns, `chosen` has the place of each among those, or -1.
    pub fn expand(&self, batch: &Batch<'_>, chosen: Option<(&Buffer, usize)>) -> Result<Mat> {
        let columns = 1 + chosen.map_or(batch.params.features as usize, |(_, count)| count);
        let out = Mat::new(&self.zeros("expanded", batch.len * columns)?, 0, batch.len, columns);
        let dispatch =
            Dispatch::new(Kernel::Expand, &out).on(batch).c(chosen.map(|(places, _)| places));
        let dispatch = dispatch.with(chosen.is_some().into(), 0, batch.lanes());
        self.push(dispatch.threads(batch.len * batch.lanes()));
        Ok(out)
    }

    /// Turns a change in the scores into the change in the slopes.
    pub fn bend(&self, curvatures: &Mat, change: &Mat) {
        self.push(Dispatch::new(Kernel::Bend, change).a(curvatures).threads(change.rows));
    }

    /// out = Z B for a sparse batch.
    pub fn sparse_forward(&self, batch: &Batch<'_>, b: &Mat, out: &Mat, form: Form) {
        let dispatch = Dispatch::new(Kernel::SparseForward, out).on(batch).b(b);
        let dispatch = dispatch.with(form as u32, 0, batch.lanes());
        let elements = batch.len * out.columns;
        self.push(Dispatch {
            work: 4 * elements * batch.chunk.mean_row(),
            ..dispatch.threads(elements * batch.lanes())
        });
    }

    /// out += Zᵀ U for a sparse batch; for [`Form::Gram`], Zᵀ diag(U) Z.
    pub fn sparse_backward(&self, batch: &Batch<'_>, u: &Mat, out: &Mat, form: Form) -> Result<()> {
        let (outputs, elements) = (out.rows * out.columns, batch.len * u.columns);
        let copies = ((1 << 16) / outputs).min(batch.len / 256).clamp(1, 64);
        let sums = self.zeros("fixed point", 2 + 2 * copies * outputs)?;
        let columns = self.store.columns.as_ref();
        let prepare = |kernel, out: &Mat| {
            Dispatch::new(kernel, out)
                .on(batch)
                .b(u)
                .c(columns.map(|columns| &columns.scales))
                .with(form as u32, copies, batch.lanes())
        };
        let fixed = Mat::new(&sums, 0, out.rows, out.columns);
        self.push(prepare(Kernel::SparseExtent, &fixed.left(u.columns)).threads(elements));
        let Chunk { longest_row, .. } = *batch.chunk;
        let work = 16 * elements * batch.chunk.mean_row();
        if form == Form::Gram {
            // A thread of the outer product loops over the row for each of its entries.
            let lanes = batch.lanes().max((longest_row.pow(2) >> 14).next_power_of_two());
            let outer = prepare(Kernel::SparseOuter, &fixed).with(form as u32, copies, lanes);
            let work = work * batch.chunk.mean_row();
            self.push(Dispatch { work, ..outer.threads(elements * lanes) });
        } else {
            // The more rows a workgroup takes, the fewer sums it hands on for each.
            let at_once = 256 / batch.lanes();
            let rounds = (elements / FULL_CARD).min(1024) / at_once;
            let block = at_once * rounds.min((1 << 14) / (4 + longest_row / batch.lanes())).max(1);
            let mut scatter = prepare(Kernel::SparseScatter, &fixed);
            scatter.params.block = block as u32;
            scatter.buffers[4] = columns.map(|columns| columns.frequent.clone());
            self.push(Dispatch { groups: batch.len.div_ceil(block) * u.columns, work, ..scatter });
        }
        let mut collect = prepare(Kernel::SparseCollect, out);
        collect.buffers[0] = Some(sums);
        self.push(collect);
        Ok(())
    }
}

/// Applies a linear map to `vector`, scaled on the way to the middle of f32's range.
pub(super) fn in_range(
    vector: &[f64],
    map: impl FnOnce(&[f64]) -> Result<Vec<f64>>,
) -> Result<Vec<f64>> {
    let size = vector.iter().fold(1e-300, |size, v| v.abs().max(size)).log2().round().exp2();
    Ok(scaled(size, &map(&scaled(1.0 / size, vector))?))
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

    pub fn mean(&self, result: &[f32], rows: usize) -> Vec<f64> {
        let total = |at: usize| {
            result[at..].iter().step_by(self.size).map(|&sum| f64::from(sum)).sum::<f64>()
        };
        (0..self.size).map(|at| total(at) / rows as f64).collect()
    }
}
