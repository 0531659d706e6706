//! Each kernel as an operation on matrices, with its work cut so that no thread loops for long.

use super::session::{Batch, Dispatch, Mat, Session};
use super::shader::{Kernel, Params, View};
use crate::Result;
use crate::core::vector::scaled;

/// The floats in a scratch matrix.
pub(super) const SCRATCH: usize = 1 << 23;
/// The rows in a batch: fixed-point sums have room for this many.
pub(super) const BATCH_ROWS: usize = 1 << 18;
const MOST_GROUPS: usize = 65_535;

/// The left factor of a product.
#[derive(Clone)]
pub(super) enum Factor<'a> {
    Matrix(Mat),
    /// The rows of a dense batch, each followed by a 1, or their transpose.
    Rows(&'a Batch<'a>, bool),
}

/// The modes of `multiply.wgsl`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Form {
    Plain,
    Squared,
    LowerTriangle,
}

impl Dispatch {
    /// One thread for each element of `out`.
    pub fn new(kernel: Kernel, out: &Mat) -> Self {
        let params = Params {
            m: out.rows as u32,
            n: out.columns as u32,
            out: out.view,
            ..Params::default()
        };
        let mut buffers: [_; 8] = Default::default();
        buffers[7] = Some(out.buffer.clone());
        Self { kernel, params, buffers, groups: [0; 3], work: out.rows * out.columns }
            .threads(out.rows * out.columns)
    }

    /// Workgroups of 256, folded into two dimensions.
    pub fn threads(self, threads: usize) -> Self {
        let groups = threads.div_ceil(256);
        let lines = groups.div_ceil(MOST_GROUPS);
        Self { groups: [groups.div_ceil(lines), lines, 1], ..self }
    }

    pub fn on(mut self, batch: &Batch<'_>) -> Self {
        let Params { mode, m, n, k, span, a, b, out, .. } = self.params;
        let chunk = batch.chunk;
        self.params = Params { mode, m, n, k, span, a, b, out, ..batch.params };
        self.buffers[..4].clone_from_slice(&[
            batch.list.clone(),
            Some(chunk.values.clone()),
            chunk.structure.clone(),
            Some(chunk.targets.clone()),
        ]);
        self
    }

    pub fn a(mut self, a: &Mat) -> Self {
        (self.params.a, self.buffers[4]) = (a.view, Some(a.buffer.clone()));
        self
    }

    pub fn b(mut self, b: &Mat) -> Self {
        (self.params.b, self.buffers[5]) = (b.view, Some(b.buffer.clone()));
        self
    }

    pub fn c(mut self, c: Option<&wgpu::Buffer>) -> Self {
        self.buffers[6] = c.cloned();
        self
    }

    pub fn with(self, mode: u32, k: usize, span: usize) -> Self {
        Self { params: Params { mode, k: k as u32, span: span as u32, ..self.params }, ..self }
    }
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
        let (lanes, elements) = (if count > 16 { 16 } else { 1 }, out.rows * out.columns);
        let dispatch = Dispatch::new(Kernel::Reduce { lanes }, out).a(first).with(0, count, step);
        self.push(Dispatch {
            work: elements * count,
            ..dispatch.threads(elements * lanes as usize)
        });
    }

    /// out = A B. A long sum is split among workgroups, which keeps it accurate and the device busy.
    pub fn multiply(&self, a: &Factor<'_>, b: &Mat, out: &Mat, form: Form) -> Result<()> {
        let (m, n, k) = (out.rows, out.columns, b.rows);
        let splits = if k <= 1024 && m >= k {
            1
        } else {
            k.div_ceil(256).min(1024).min(SCRATCH / (m * n)).max(k.div_ceil(8192))
        };
        let span = k.div_ceil(splits).next_multiple_of(8);
        let splits = k.div_ceil(span);
        let partial = match splits {
            1 => out.clone(),
            _ => Mat::new(&self.scratch("partials", splits * m * n)?, 0, m, n),
        };
        let (across, quads) = match (m, n) {
            (33.., ..=12) => (1, 1),
            (33.., 33..) => (8, 2),
            _ => (8, 1),
        };
        let dispatch = Dispatch::new(
            Kernel::Multiply { across: across as u32, quads: quads as u32 },
            &partial,
        )
        .b(b)
        .with(form as u32, k, span);
        let dispatch = match a {
            Factor::Matrix(a) => dispatch.a(a),
            Factor::Rows(batch, transposed) => {
                let a = View { role: 1 + u32::from(*transposed), ..View::default() };
                Dispatch { params: Params { a, ..dispatch.params }, ..dispatch }.on(batch)
            }
        };
        let groups = [m.div_ceil(4 * quads * 64 / across), n.div_ceil(4 * quads * across), splits];
        self.push(Dispatch { groups, work: m * k * n.div_ceil(16), ..dispatch });
        if splits > 1 {
            self.reduce(&partial, splits, m * n, out);
        }
        Ok(())
    }

    /// The batch's rows as a plain matrix, each followed by a 1. To take only so many of the columns,
    /// `chosen` has the place of each among those, or -1.
    pub fn expand(&self, batch: &Batch<'_>, chosen: Option<(&wgpu::Buffer, usize)>) -> Result<Mat> {
        let columns = 1 + chosen.map_or(batch.params.features as usize, |(_, count)| count);
        let out = Mat::new(&self.zeros("expanded", batch.len * columns)?, 0, batch.len, columns);
        let dispatch =
            Dispatch::new(Kernel::Expand, &out).on(batch).c(chosen.map(|(places, _)| places));
        let dispatch = dispatch.with(
            batch.chunk.structure.is_some().into(),
            chosen.is_some().into(),
            batch.lanes(),
        );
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

    /// out += Zᵀ U for a sparse batch; for [`Form::LowerTriangle`], Zᵀ diag(U) Z.
    pub fn sparse_backward(&self, batch: &Batch<'_>, u: &Mat, out: &Mat, form: Form) -> Result<()> {
        let (outputs, elements) = (out.rows * out.columns, batch.len * u.columns);
        let copies = ((1 << 16) / outputs).min(batch.len / 256).clamp(1, 64);
        let sums = self.zeros("fixed point", 2 + 2 * copies * outputs)?;
        let prepare = |kernel, out: &Mat| {
            Dispatch::new(kernel, out).on(batch).b(u).c(self.store.scales.as_ref()).with(
                form as u32,
                copies,
                batch.lanes(),
            )
        };
        let fixed = Mat::new(&sums, 0, out.rows, out.columns);
        self.push(prepare(Kernel::SparseExtent, &fixed.left(u.columns)).threads(elements));
        let (kernel, lanes, terms) = match form {
            // A thread of the outer product loops over the row for each of its entries.
            Form::LowerTriangle => (
                Kernel::SparseOuter,
                batch.lanes().max((batch.chunk.longest_row.pow(2) >> 14).next_power_of_two()),
                batch.chunk.mean_row().pow(2),
            ),
            _ => (Kernel::SparseScatter, batch.lanes(), batch.chunk.mean_row()),
        };
        let scatter =
            prepare(kernel, &fixed).with(form as u32, copies, lanes).threads(elements * lanes);
        self.push(Dispatch { work: 16 * elements * terms, ..scatter });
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
