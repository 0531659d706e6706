//! Puts a data set on the device: in chunks that fit a binding, by pieces that keep staging small.

use std::ops::Range;

use bytemuck::cast_slice;
use half::f16;
use half::slice::HalfFloatSliceExt;
use rayon::prelude::*;

use super::context::Gpu;
use crate::backend::Conditioning;
use crate::{Dataset, Error, Matrix, Result, Storage};

/// Dense rows are interleaved in tiles of this many; see `bindings.wgsl`.
const TILE: usize = 8;
/// The values staged at a time.
const PIECE: usize = 1 << 22;
/// Beyond this, a thread would loop for longer than every driver allows.
const LONGEST_ROW: usize = 1 << 22;

/// Consecutive rows, in buffers of their own.
pub(super) struct Chunk {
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

pub(crate) struct GpuStore {
    pub(super) gpu: Gpu,
    pub(super) storage: Storage,
    pub(super) rows: usize,
    /// What the rows have besides targets; see `bindings.wgsl`.
    pub(super) extras: u32,
    pub(super) chunks: Vec<Chunk>,
    /// For sparse data: a power of two for each column that scales it into [-1, 1], then a 1.
    pub(super) scales: Option<wgpu::Buffer>,
}

/// Cuts `rows` into the longest ranges whose `size` is within `limit`, or of one row.
pub(super) fn cut(
    rows: Range<usize>,
    limit: usize,
    size: impl Fn(Range<usize>) -> usize,
) -> Vec<Range<usize>> {
    let (mut ranges, mut start) = (Vec::new(), rows.start);
    while start < rows.end {
        let (mut fits, mut too_far) = (start + 1, rows.end + 1);
        while too_far - fits > 1 {
            let middle = fits.midpoint(too_far);
            *(if size(start..middle) <= limit { &mut fits } else { &mut too_far }) = middle;
        }
        ranges.push(start..fits);
        start = fits;
    }
    ranges
}

/// Turns rows into the values that the device holds.
struct Packer<'a> {
    matrix: &'a Matrix<'a>,
    conditioning: &'a Conditioning,
}

impl Packer<'_> {
    fn width(&self) -> usize {
        self.matrix.columns().next_multiple_of(4)
    }

    /// The values that some rows take up, with padding.
    fn len(&self, rows: Range<usize>) -> usize {
        match self.matrix.is_sparse() {
            true => self.matrix.offset(rows.end) - self.matrix.offset(rows.start),
            false => rows.len().next_multiple_of(TILE) * self.width(),
        }
    }

    fn pack(&self, rows: Range<usize>, out: &mut [f32]) {
        if self.matrix.is_sparse() {
            let first = self.matrix.offset(rows.start);
            return rows.for_each(|row| {
                self.conditioning
                    .apply(self.matrix.row(row), &mut out[self.matrix.offset(row) - first..])
            });
        }
        let tiles = out.par_chunks_mut(TILE * self.width()).enumerate();
        tiles.for_each_init(
            || vec![0.0; self.width()],
            |values, (tile, out)| {
                for (lane, row) in (rows.start + tile * TILE..rows.end).take(TILE).enumerate() {
                    self.conditioning.apply(self.matrix.row(row), values);
                    let slots = out.as_chunks_mut::<4>().0[lane..].iter_mut().step_by(TILE);
                    slots.zip(values.as_chunks().0).for_each(|(slot, vector)| *slot = *vector);
                }
            },
        );
    }
}

impl Gpu {
    pub fn upload(
        &self,
        data: &Dataset<'_>,
        conditioning: &Conditioning,
        storage: Storage,
    ) -> Result<GpuStore> {
        self.upload_in_chunks(data, conditioning, storage, self.buffer_limit)
    }

    /// No chunk has a buffer of over `limit` bytes, unless one row needs it.
    pub(super) fn upload_in_chunks(
        &self,
        data: &Dataset<'_>,
        conditioning: &Conditioning,
        storage: Storage,
        limit: usize,
    ) -> Result<GpuStore> {
        let (matrix, packer) = (data.features(), Packer { matrix: data.features(), conditioning });
        if matrix.longest_row() > LONGEST_ROW {
            return Err(Error::Gpu(format!(
                "a row has over {LONGEST_ROW} entries, the limit on a GPU; use the CPU"
            )));
        }
        let sizes = |rows: Range<usize>| {
            let (count, len) = (rows.len(), packer.len(rows));
            let structure = if matrix.is_sparse() { 4 * (count + 1 + len) } else { 0 };
            [
                len * if storage == Storage::F16 { 2 } else { 4 },
                structure,
                4 * count
                    * (1 + usize::from(data.weights().is_some())
                        + usize::from(data.offsets.is_some())),
            ]
        };
        let ranges =
            cut(0..matrix.rows(), limit, |rows| sizes(rows).into_iter().fold(0, usize::max));
        let total: usize = ranges.iter().flat_map(|rows| sizes(rows.clone())).sum();

        // All memory is claimed first, so that a shortage shows before any time is spent.
        let allocate = |rows: Range<usize>| {
            let [values, structure, targets] = sizes(rows.clone());
            let length = |row: usize| matrix.offset(row + 1) - matrix.offset(row);
            Ok(Chunk {
                values: self.storage(values)?,
                structure: matrix.is_sparse().then(|| self.storage(structure)).transpose()?,
                targets: self.storage(targets)?,
                longest_row: if matrix.is_sparse() {
                    rows.clone().map(length).fold(0, usize::max)
                } else {
                    matrix.columns()
                },
                entries: matrix.offset(rows.end) - matrix.offset(rows.start),
                rows,
            })
        };
        let chunks: Vec<Chunk> = ranges.into_iter().map(allocate).collect::<Result<_>>().map_err(
            |error| match error {
                Error::OutOfMemory { .. } => Error::OutOfMemory { bytes: total as u64 },
                other => other,
            },
        )?;
        let scales = self.scoped(total, || {
            chunks.iter().try_for_each(|chunk| self.fill(chunk, data, &packer, storage))?;
            matrix.is_sparse().then(|| self.column_scales(matrix, conditioning)).transpose()
        })?;
        Ok(GpuStore {
            gpu: self.clone(),
            storage,
            rows: matrix.rows(),
            extras: u32::from(data.weights().is_some()) | u32::from(data.offsets.is_some()) << 1,
            chunks,
            scales,
        })
    }

    /// Waits for each piece, which frees its staging memory for the next.
    fn write(&self, buffer: &wgpu::Buffer, offset: usize, bytes: &[u8]) -> Result<()> {
        for (piece, bytes) in bytes.chunks(4 * PIECE).enumerate() {
            self.queue.write_buffer(buffer, (offset + 4 * PIECE * piece) as u64, bytes);
            self.wait(self.queue.submit([]))?;
        }
        Ok(())
    }

    fn fill(
        &self,
        chunk: &Chunk,
        data: &Dataset<'_>,
        packer: &Packer<'_>,
        storage: Storage,
    ) -> Result<()> {
        let (matrix, rows) = (data.features(), chunk.rows.clone());
        // Halves are written in pairs, so one may wait for the next piece.
        let (mut values, mut halves, mut written) = (Vec::new(), Vec::new(), 0);
        for piece in cut(rows.clone(), PIECE.max(packer.len(rows.start..rows.start + 1)), |rows| {
            packer.len(rows)
        }) {
            values.clear();
            values.resize(packer.len(piece.clone()), 0.0);
            packer.pack(piece.clone(), &mut values);
            let mut bytes: &[u8] = cast_slice(&values);
            if storage == Storage::F16 {
                halves.drain(..halves.len() / 2 * 2);
                let waiting = halves.len();
                halves.resize(waiting + values.len(), f16::ZERO);
                halves[waiting..].convert_from_f32_slice(&values);
                halves.extend((piece.end == rows.end).then_some(f16::ZERO));
                bytes = cast_slice(&halves[..halves.len() / 2 * 2]);
            }
            self.write(&chunk.values, written, bytes)?;
            written += bytes.len();
        }

        let mut targets = Vec::from_iter(rows.clone().map(|row| data.target(row) as f32));
        targets.extend(data.weights().iter().flat_map(|weights| &weights[rows.clone()]));
        targets.extend(
            data.offsets.iter().flat_map(|all| &all[rows.clone()]).map(|&offset| offset as f32),
        );
        self.write(&chunk.targets, 0, cast_slice(&targets))?;
        if let (Some(structure), crate::data::Layout::Sparse { offsets, indices, .. }) =
            (&chunk.structure, matrix.layout())
        {
            let local = local_offsets(&offsets[rows.start..=rows.end]);
            self.write(structure, 0, cast_slice(&local))?;
            self.write(
                structure,
                4 * local.len(),
                cast_slice(&indices[matrix.offset(rows.start)..matrix.offset(rows.end)]),
            )?;
        }
        Ok(())
    }

    /// Fixed-point sums resolve 2⁻⁴⁴ of a column's largest value, so a column is refused if most of
    /// it is far smaller than that value, yet large enough to matter.
    fn column_scales(
        &self,
        matrix: &Matrix<'_>,
        conditioning: &Conditioning,
    ) -> Result<wgpu::Buffer> {
        let mut magnitudes = vec![0f32; matrix.columns()];
        let entries =
            || (0..matrix.rows()).flat_map(|row| conditioning.entries(matrix, row, Storage::F32));
        entries().for_each(|(column, value)| {
            magnitudes[column] = magnitudes[column].max(value.abs() as f32)
        });
        let large = |column: usize| magnitudes[column] / conditioning.column(column).1 > 1e6;
        if (0..matrix.columns()).any(large) {
            let mut lead = vec![0i64; matrix.columns()];
            entries().for_each(|(column, value)| {
                lead[column] +=
                    if value.abs() < 1e-8 * f64::from(magnitudes[column]) { 1 } else { -1 }
            });
            if let Some(column) =
                (0..matrix.columns()).find(|&column| large(column) && lead[column] > 0)
            {
                return Err(Error::Gpu(format!(
                    "sparse column {column} (counted from 0) has outliers over 1e8 times most of its values, \
                     a range that the GPU cannot sum; remove them, or use the CPU"
                )));
            }
        }
        let scale =
            |&magnitude: &f32| 2f32.powi(-(magnitude.log2().floor().clamp(-40.0, 40.0) as i32) - 1);
        let scales: Vec<f32> = magnitudes.iter().map(scale).chain([1.0]).collect();
        let buffer = self.storage(4 * scales.len())?;
        self.write(&buffer, 0, cast_slice(&scales)).map(|()| buffer)
    }
}

/// The offsets of a chunk's rows from its own start, which fit in 32 bits wherever the chunk lies.
pub(super) fn local_offsets(offsets: &[u64]) -> Vec<u32> {
    offsets.iter().map(|offset| (offset - offsets[0]) as u32).collect()
}
