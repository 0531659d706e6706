//! Rows of a data set on a card.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use super::context::Gpu;
use super::pool::Named;
use crate::Storage;
use crate::backend::GpuCounts;

/// Consecutive rows, in buffers of their own.
#[derive(Clone)]
pub(super) struct Chunk {
    /// Counted from the store's first.
    pub rows: Range<usize>,
    pub values: wgpu::Buffer,
    /// `None` if dense.
    pub structure: Option<wgpu::Buffer>,
    pub targets: wgpu::Buffer,
    /// The stored values of the longest row, and of all.
    pub longest_row: usize,
    pub entries: usize,
}

impl Chunk {
    pub fn mean_row(&self) -> usize {
        self.entries.div_ceil(self.rows.len())
    }
}

/// What the fixed-point sums over sparse rows need to know of the columns, the constant 1 included.
#[derive(Clone)]
pub(super) struct Columns {
    /// For each column, a power of two that scales it into [-1, 1].
    pub scales: wgpu::Buffer,
    /// See `sparse_scatter.wgsl`.
    pub frequent: wgpu::Buffer,
}

/// What all evaluations on some rows use in turn.
#[derive(Default)]
pub(super) struct Shared {
    pub scratch: Named,
    /// The passes so far, from which the next ticket follows.
    pub passes: AtomicU32,
}

/// The counts of an upload, and a number that no other has.
#[derive(Clone, Copy)]
pub(super) struct Upload(pub u64, pub GpuCounts);

impl Upload {
    pub fn new(counts: GpuCounts) -> Self {
        static UPLOADS: AtomicU64 = AtomicU64::new(0);
        Self(UPLOADS.fetch_add(1, Ordering::Relaxed), counts)
    }
}

#[derive(Clone)]
pub(crate) struct GpuStore {
    pub(super) gpu: Gpu,
    pub(super) storage: Storage,
    /// The rows of the data set that it holds. Its samples count from the first of them.
    pub rows: Range<usize>,
    /// Whether it holds fewer rows than its cap allows, since the card had no more room.
    pub ran_out: bool,
    /// What the rows have besides targets; see `bindings.wgsl`.
    pub(super) extras: u32,
    pub(super) chunks: Vec<Chunk>,
    /// `None` if dense.
    pub(super) columns: Option<Columns>,
    /// The most floats in a scratch matrix.
    pub(super) scratch: usize,
    pub(super) shared: Arc<Shared>,
    /// That of the rows, and any of other targets for them.
    pub(super) uploads: Vec<Upload>,
}
