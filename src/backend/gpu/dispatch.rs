//! One run of a kernel, and the matrices and rows that it works on.

use wgpu::Buffer;

use super::shader::{Kernel, Params, View};
use super::store::Chunk;

/// In one dimension of a dispatch.
const MOST_GROUPS: usize = 65_535;
/// A dispatch is cut into about this many workgroups where it can be, which fill a large card.
pub(super) const FULL_CARD: usize = 512;

/// A matrix in a buffer of floats.
#[derive(Clone)]
pub(super) struct Mat {
    pub buffer: Buffer,
    pub view: View,
    pub rows: usize,
    pub columns: usize,
}

impl Mat {
    /// Row after row, from element `offset` on.
    pub fn new(buffer: &Buffer, offset: usize, rows: usize, columns: usize) -> Self {
        let view =
            View { offset: offset as u32, row_step: columns as u32, column_step: 1, role: 0 };
        Self { buffer: buffer.clone(), view, rows, columns }
    }

    pub fn transposed(&self) -> Self {
        let view =
            View { row_step: self.view.column_step, column_step: self.view.row_step, ..self.view };
        Self { view, rows: self.columns, columns: self.rows, ..self.clone() }
    }

    /// The first `columns` columns.
    pub fn left(&self, columns: usize) -> Self {
        Self { columns, ..self.clone() }
    }

    /// All but the first `columns` columns.
    pub fn after(&self, columns: usize) -> Self {
        let view =
            View { offset: self.view.offset + columns as u32 * self.view.column_step, ..self.view };
        Self { view, columns: self.columns - columns, ..self.clone() }
    }

    /// So many rows, from `first` on.
    pub fn some_rows(&self, first: usize, rows: usize) -> Self {
        Self { rows, ..self.transposed().after(first).transposed() }
    }

    /// As an output that is added to.
    pub fn adding(&self) -> Self {
        Self { view: View { role: 1, ..self.view }, ..self.clone() }
    }
}

/// Rows of a sample that lie in one chunk.
pub(super) struct Batch<'a> {
    pub chunk: &'a Chunk,
    pub list: Option<Buffer>,
    /// The position of the first row in the sample.
    pub position: usize,
    pub len: usize,
    pub params: Params,
}

#[derive(Clone)]
pub(super) struct Dispatch {
    pub kernel: Kernel,
    pub params: Params,
    /// Bindings 1 to 8.
    pub buffers: [Option<Buffer>; 8],
    pub groups: usize,
    /// In values read; 16 multiplications on values in a tile count as one.
    pub work: usize,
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
        let elements = out.rows * out.columns;
        let mut buffers: [_; 8] = Default::default();
        buffers[7] = Some(out.buffer.clone());
        Self { kernel, params, buffers, groups: elements.div_ceil(256), work: elements }
    }

    /// In workgroups of 256.
    pub fn threads(self, threads: usize) -> Self {
        Self { groups: threads.div_ceil(256), ..self }
    }

    /// The workgroups, folded into two dimensions if they are too many for one. A few more may run.
    pub fn grid(&self) -> [u32; 2] {
        let lines = self.groups.div_ceil(MOST_GROUPS).max(1);
        [self.groups.div_ceil(lines) as u32, lines as u32]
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

    pub fn c(mut self, c: Option<&Buffer>) -> Self {
        self.buffers[6] = c.cloned();
        self
    }

    pub fn scalars(self, [alpha, beta, gamma]: [f32; 3]) -> Self {
        Self { params: Params { alpha, beta, gamma, ..self.params }, ..self }
    }

    pub fn with(self, mode: u32, k: usize, span: usize) -> Self {
        Self { params: Params { mode, k: k as u32, span: span as u32, ..self.params }, ..self }
    }
}
