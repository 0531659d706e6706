//! Puts as many rows on a card as it has room for, in chunks that fit a binding.

use std::ops::Range;

use super::context::Gpu;
use super::courier::Courier;
use super::fused;
use super::packing::{Packer, cut, most};
use super::shader::{FusedJob, Kernel, Source, Then, Tile};
use super::staging::PIECE;
use super::store::{Chunk, Columns, GpuStore, Upload};
use crate::backend::{Conditioning, GpuCounts};
use crate::predictor::Shape;
use crate::{Dataset, Error, Problem, Result};

/// Beyond this, a thread would loop for longer than every driver allows.
const LONGEST_ROW: usize = 1 << 22;
/// The floats in a scratch matrix, under the tightest cap and under none.
const SCRATCH: (usize, usize) = (1 << 16, 1 << 23);
/// About the most scratch matrices that an evaluation holds.
const SCRATCH_MATRICES: usize = 16;

/// The bytes that are left free beside so many of rows, for the evaluations to work in.
fn working_room(row_bytes: usize) -> usize {
    (row_bytes / 7).min(4 * SCRATCH.1 * SCRATCH_MATRICES)
}

impl Packer<'_> {
    /// The most of `rows`, counted from their end, that a card holds within `cap` bytes.
    pub fn tail_within(&self, rows: Range<usize>, cap: usize) -> Range<usize> {
        let fits = |count: usize| {
            let bytes = self.bytes(rows.end - count..rows.end);
            bytes + working_room(bytes) <= cap
        };
        rows.end - most(rows.len(), fits)..rows.end
    }
}

impl Gpu {
    /// Uploads the last of `rows`: as many as fit within `cap` bytes and in the card's memory.
    ///
    /// # Errors
    /// [`Error::OutOfMemory`] if the cap allows some rows, but the card has room for none.
    pub fn upload(&self, packer: Packer<'_>, rows: Range<usize>, cap: usize) -> Result<GpuStore> {
        self.upload_in_chunks(packer, rows, cap, self.buffer_limit)
    }

    /// Uploads all rows or none.
    pub fn upload_all(&self, packer: Packer<'_>) -> Result<GpuStore> {
        let rows = 0..packer.data.features().rows();
        match self.upload(packer, rows.clone(), usize::MAX)? {
            store if store.ran_out => Err(Error::OutOfMemory { bytes: packer.bytes(rows) as u64 }),
            store => Ok(store),
        }
    }

    /// No chunk has a buffer of over `limit` bytes, unless one row needs it.
    pub fn upload_in_chunks(
        &self,
        packer: Packer<'_>,
        rows: Range<usize>,
        cap: usize,
        limit: usize,
    ) -> Result<GpuStore> {
        if packer.data.features().longest_row() > LONGEST_ROW {
            return Err(Error::Gpu(format!(
                "a row has over {LONGEST_ROW} entries, the limit on a GPU; use the CPU"
            )));
        }
        // All memory is claimed first, so that a shortage shows before any time is spent.
        let allowed = packer.tail_within(rows, cap);
        let mut held = allowed.clone();
        let store = loop {
            match self.allocate(packer, held.clone(), cap, limit) {
                Err(Error::OutOfMemory { .. }) if held.len() > 1 => {
                    held.start += held.len().div_ceil(8);
                    self.tidy()?;
                }
                Err(Error::OutOfMemory { .. }) => {
                    return Err(Error::OutOfMemory { bytes: packer.bytes(allowed) as u64 });
                }
                store => break GpuStore { ran_out: held != allowed, ..store? },
            }
        };
        let bytes = packer.bytes(held);
        let counts = std::thread::scope(|scope| {
            if bytes > PIECE {
                // A kernel that fails to compile here does so again where it is needed.
                let compile =
                    |kernel| _ = self.pipeline(kernel, packer.storage, &Default::default());
                let compile_all = move || likely_kernels(packer).into_iter().for_each(compile);
                _ = std::thread::Builder::new().spawn_scoped(scope, compile_all);
            }
            self.scoped(bytes, || store.fill(packer))
        })?;
        Ok(GpuStore { uploads: vec![Upload::new(counts)], ..store })
    }

    /// An empty store for some rows, if there is room for it and for the work on it.
    fn allocate(
        &self,
        packer: Packer<'_>,
        rows: Range<usize>,
        cap: usize,
        limit: usize,
    ) -> Result<GpuStore> {
        let (matrix, bytes) = (packer.data.features(), packer.bytes(rows.clone()));
        let chunk = |part: Range<usize>| {
            let [values, structure, targets] = packer.chunk_bytes(part.clone());
            let length = |row: usize| matrix.offset(row + 1) - matrix.offset(row);
            Ok(Chunk {
                values: self.storage(values)?,
                structure: packer.sparse.then(|| self.storage(structure)).transpose()?,
                targets: self.storage(targets)?,
                longest_row: match packer.sparse {
                    true => part.clone().map(length).fold(0, usize::max),
                    false => matrix.columns(),
                },
                entries: match packer.sparse {
                    true => matrix.offset(part.end) - matrix.offset(part.start),
                    false => part.len() * matrix.columns(),
                },
                rows: part.start - rows.start..part.end - rows.start,
            })
        };
        let columns = |[scales, frequent]: [usize; 2]| {
            Ok::<_, Error>(Columns {
                scales: self.storage(scales)?,
                frequent: self.storage(frequent)?,
            })
        };
        let room = working_room(bytes);
        let part_of_room = |start: usize| self.storage((room - start).min(self.buffer_limit));
        let _room: Vec<_> =
            (0..room).step_by(self.buffer_limit).map(part_of_room).collect::<Result<_>>()?;
        let largest = |rows| packer.chunk_bytes(rows).into_iter().fold(0, usize::max);
        Ok(GpuStore {
            gpu: self.clone(),
            storage: packer.storage,
            chunks: cut(rows.clone(), limit, largest)
                .into_iter()
                .map(chunk)
                .collect::<Result<_>>()?,
            columns: packer.column_bytes().filter(|_| !rows.is_empty()).map(columns).transpose()?,
            rows,
            ran_out: false,
            extras: packer.extras(),
            scratch: (cap.saturating_sub(bytes) / 4 / SCRATCH_MATRICES).clamp(SCRATCH.0, SCRATCH.1),
            shared: Default::default(),
            uploads: Vec::new(),
        })
    }
}

impl GpuStore {
    /// The rows of the data set that a chunk holds.
    fn rows_of(&self, chunk: &Chunk) -> Range<usize> {
        self.rows.start + chunk.rows.start..self.rows.start + chunk.rows.end
    }

    fn fill(&self, packer: Packer<'_>) -> Result<GpuCounts> {
        let mut courier = Courier::new(self);
        for chunk in &self.chunks {
            packer.send_features(self.rows_of(chunk), chunk, &mut courier)?;
            packer.send_targets(self.rows_of(chunk), chunk, &mut courier)?;
        }
        if let Some(columns) = &self.columns {
            packer.send_columns(self.rows.clone(), columns, &mut courier)?;
        }
        courier.verify()
    }

    /// The same features in the same memory, with the targets, weights and offsets of other data.
    pub(super) fn retargeted(&self, data: &Dataset<'_>) -> Result<Self> {
        let conditioning = Conditioning::default();
        let packer = Packer::new(data, &conditioning, self.storage);
        let mut store = Self { extras: packer.extras(), ..self.clone() };
        for chunk in &mut store.chunks {
            chunk.targets = self.gpu.storage(packer.chunk_bytes(self.rows_of(chunk))[2])?;
        }
        let counts = self.gpu.scoped(0, || {
            let mut courier = Courier::new(&store);
            for chunk in &store.chunks {
                packer.send_targets(self.rows_of(chunk), chunk, &mut courier)?;
            }
            courier.verify()
        })?;
        store.uploads.push(Upload::new(counts));
        Ok(store)
    }
}

/// The kernels that the upload ends with, and then those that the default fit to the data starts with.
fn likely_kernels(packer: Packer<'_>) -> Vec<Kernel> {
    use Kernel::*;
    let (data, sparse) = (packer.data, packer.sparse);
    let mut kernels = vec![Clear, Checksum, Seal, Reduce { lanes: 1 }, Reduce { lanes: 16 }];
    let (features, classes) = (data.features().columns(), data.labels().classes().len());
    let problem = Problem::default_for(classes);
    let Ok(shape) = Shape::new(problem, features, classes, &[]) else { return kernels };
    kernels.push(Link(problem.loss()));
    if sparse {
        kernels.extend([SparseForward, SparseExtent, SparseScatter, SparseCollect, Bend]);
        return kernels;
    }
    kernels.extend(fused::suits(&shape).then(|| fused::kernel(&shape, FusedJob::Gradient)));
    kernels.extend([(shape.units(), false), (shape.stride(), true)].map(|(columns, gram)| {
        Multiply {
            tile: Tile::for_columns(columns),
            source: Source::Rows,
            gram,
            then: Then::Nothing,
        }
    }));
    kernels
}
