//! Turns rows into the words that the device holds; see `bindings.wgsl` for their layout.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};
use half::f16;
use half::slice::HalfFloatSliceExt;

use super::courier::Courier;
use super::shader::FREQUENT_COLUMNS;
use super::store::{Chunk, Columns};
use crate::backend::Conditioning;
use crate::data::Layout;
use crate::{Dataset, Error, Matrix, Result, Storage};

/// Dense rows are interleaved in tiles of this many.
const TILE: usize = 8;
/// The most bytes that sparse rows are filled in to. Any card has so many.
const MOST_FILLED: usize = 1 << 30;
/// With so many units, rows that are not very sparse go faster by tiles than entry by entry.
pub(super) const TILED_UNITS: usize = 4;

/// A data set, and the form that a device is to hold it in.
#[derive(Clone, Copy)]
pub(crate) struct Packer<'a> {
    pub data: &'a Dataset<'a>,
    conditioning: &'a Conditioning,
    pub(super) storage: Storage,
    /// Whether the device holds only the stored entries.
    pub(super) sparse: bool,
}

/// Cuts `rows` into the longest ranges whose `size` is within `limit`, or of one row.
pub(super) fn cut(
    rows: Range<usize>,
    limit: usize,
    size: impl Fn(Range<usize>) -> usize,
) -> Vec<Range<usize>> {
    let (mut ranges, mut start) = (Vec::new(), rows.start);
    while start < rows.end {
        let len = most(rows.end - start, |len| size(start..start + len) <= limit).max(1);
        ranges.push(start..start + len);
        start += len;
    }
    ranges
}

/// The greatest number up to `limit` that `fits`, or 0. All below one that fits must fit too.
pub(super) fn most(limit: usize, fits: impl Fn(usize) -> bool) -> usize {
    let (mut enough, mut too_many) = (0, limit + 1);
    while too_many - enough > 1 {
        let middle = enough.midpoint(too_many);
        *(if fits(middle) { &mut enough } else { &mut too_many }) = middle;
    }
    enough
}

/// The offsets of a chunk's rows from its own start, which fit in 32 bits wherever the chunk lies.
pub(super) fn local_offsets(offsets: &[u64]) -> Vec<u32> {
    offsets.iter().map(|offset| (offset - offsets[0]) as u32).collect()
}

impl<'a> Packer<'a> {
    /// Keeps the layout of the rows.
    pub fn new(data: &'a Dataset<'a>, conditioning: &'a Conditioning, storage: Storage) -> Self {
        Self { data, conditioning, storage, sparse: data.features().is_sparse() }
    }

    /// Products with many classes would fill in the zeros of rows that are not very sparse, in every
    /// pass. This does so once instead, if it takes at most thrice the memory, and half of `cap`.
    pub fn filled_within(self, cap: usize) -> Self {
        let (filled, rows) = (Self { sparse: false, ..self }, 0..self.matrix().rows());
        let room = (3 * self.bytes(rows.clone())).min(cap / 2).min(MOST_FILLED);
        let many = self.data.labels().classes().len() >= TILED_UNITS;
        if many && filled.bytes(rows) <= room { filled } else { self }
    }

    fn matrix(&self) -> &'a Matrix<'a> {
        self.data.features()
    }

    fn width(&self) -> usize {
        self.matrix().columns().next_multiple_of(4)
    }

    /// The values that some rows take up, with padding.
    fn len(&self, rows: Range<usize>) -> usize {
        match self.sparse {
            true => self.matrix().offset(rows.end) - self.matrix().offset(rows.start),
            false => rows.len().next_multiple_of(TILE) * self.width(),
        }
    }

    /// What the rows have besides a target; see `bindings.wgsl`.
    pub(super) fn extras(&self) -> u32 {
        let data = self.data;
        let flags = u32::from(data.weights().is_some()) | u32::from(data.offsets.is_some()) << 1;
        flags | (data.later_targets.len() as u32) << 2
    }

    /// The bytes of the values, the structure and the targets of a chunk.
    pub(super) fn chunk_bytes(&self, rows: Range<usize>) -> [usize; 3] {
        let (count, len) = (rows.len(), self.len(rows));
        [
            len * if self.storage == Storage::F16 { 2 } else { 4 },
            if self.sparse { 4 * (count + 1 + len) } else { 0 },
            4 * count * words_beside_features(self.extras()),
        ]
    }

    /// The bytes of the two buffers of [`Columns`].
    pub(super) fn column_bytes(&self) -> Option<[usize; 2]> {
        let columns = self.matrix().columns() + 1;
        self.sparse.then_some([4 * columns, 4 * (FREQUENT_COLUMNS + columns)])
    }

    /// The bytes that some rows take up on a device.
    pub fn bytes(&self, rows: Range<usize>) -> usize {
        self.chunk_bytes(rows).into_iter().chain(self.column_bytes().unwrap_or_default()).sum()
    }

    fn conditioned(&self, column: usize, value: f32) -> f32 {
        let (shift, scale) = self.conditioning.column(column);
        (value - shift) * scale
    }

    /// Writes the values that some rows take up, from the `first` on, and zeros after the last.
    fn pack(&self, rows: &Range<usize>, first: usize, out: &mut [f32]) {
        out.fill(0.0);
        let (Layout::Sparse { indices, values, .. }, true) = (self.matrix().layout(), self.sparse)
        else {
            return self.pack_tiles(rows, first, out);
        };
        let entries = self.matrix().offset(rows.start) + first..self.matrix().offset(rows.end);
        for (out, (&column, &value)) in
            out.iter_mut().zip(indices[entries.clone()].iter().zip(&values[entries]))
        {
            *out = self.conditioned(column as usize, value);
        }
    }

    /// A tile has the first vector of each of its rows, then the second, and so on.
    fn pack_tiles(&self, rows: &Range<usize>, first: usize, out: &mut [f32]) {
        let (width, mut done, mut out) = (self.width(), first / TILE, out.as_chunks_mut::<4>().0);
        while !out.is_empty() {
            let (tile, start) = (done / width, done % width);
            let end = width.min(start + 4 * out.len() / TILE);
            let (own, rest) = out.split_at_mut((end - start) / 4 * TILE);
            for (lane, row) in (rows.start + tile * TILE..rows.end).take(TILE).enumerate() {
                self.pack_row(row, start..end.min(self.matrix().columns()), &mut own[lane..]);
            }
            (done, out) = (done + end - start, rest);
        }
    }

    /// Writes some columns of a row to every [`TILE`]th vector.
    #[inline(always)]
    fn pack_row(&self, row: usize, columns: Range<usize>, out: &mut [[f32; 4]]) {
        let (row, mut copied) = (self.matrix().row(row), 0);
        if row.indices.is_none() && self.conditioning.is_identity() {
            let vectors = row.values[columns.clone()].as_chunks::<4>().0;
            out.chunks_mut(TILE).zip(vectors).for_each(|(slots, vector)| slots[0] = *vector);
            copied = 4 * vectors.len();
        }
        let entry = |column: usize| {
            row.indices.map_or(column, |all| all.partition_point(|&j| (j as usize) < column))
        };
        for at in entry(columns.start + copied)..entry(columns.end) {
            let column = row.indices.map_or(at, |all| all[at] as usize);
            out[(column - columns.start) / 4 * TILE][column % 4] =
                self.conditioned(column, row.values[at]);
        }
    }

    /// Fills a chunk with the features of some rows of the data set.
    pub(super) fn send_features(
        &self,
        rows: Range<usize>,
        chunk: &Chunk,
        courier: &mut Courier<'_>,
    ) -> Result<()> {
        let (matrix, len) = (self.matrix(), self.len(rows.clone()));
        match self.storage {
            Storage::F16 => courier.append_with(&chunk.values, len.div_ceil(2), |first, out| {
                let mut values = vec![0.0; 2 * out.len()];
                self.pack(&rows, 2 * first, &mut values);
                cast_slice_mut::<u32, f16>(out).convert_from_f32_slice(&values);
            }),
            _ => courier.append_with(&chunk.values, len, |first, out| {
                self.pack(&rows, first, cast_slice_mut(out))
            }),
        }?;
        if let (Some(structure), Layout::Sparse { offsets, indices, .. }) =
            (&chunk.structure, matrix.layout())
        {
            courier.append(structure, &local_offsets(&offsets[rows.start..=rows.end]))?;
            courier
                .append(structure, &indices[matrix.offset(rows.start)..matrix.offset(rows.end)])?;
        }
        Ok(())
    }

    /// The same for their targets, weights and offsets.
    pub(super) fn send_targets(
        &self,
        rows: Range<usize>,
        chunk: &Chunk,
        courier: &mut Courier<'_>,
    ) -> Result<()> {
        let data = self.data;
        let mut send = |number: &(dyn Fn(usize) -> f64 + Sync)| {
            courier.append_with(&chunk.targets, rows.len(), |first, out| {
                out.iter_mut()
                    .zip(rows.start + first..)
                    .for_each(|(out, row)| *out = (number(row) as f32).to_bits());
            })
        };
        send(&|row| data.target(row))?;
        data.weights().map(|weights| send(&|row| weights[row].into())).transpose()?;
        let mut later = data.offsets.iter().chain(&data.later_targets);
        later.try_for_each(|column| send(&|row| column[row]))
    }

    /// Describes the columns of some sparse rows to the device.
    pub(super) fn send_columns(
        &self,
        rows: Range<usize>,
        columns: &Columns,
        courier: &mut Courier<'_>,
    ) -> Result<()> {
        let width = self.matrix().columns();
        let (mut magnitudes, mut counts) = (vec![0f32; width], vec![0u32; width]);
        self.entries(rows.clone()).for_each(|(column, value)| {
            magnitudes[column] = magnitudes[column].max(value.abs() as f32);
            counts[column] += 1;
        });
        self.check_outliers(rows, &magnitudes)?;
        let scale =
            |&magnitude: &f32| 2f32.powi(-(magnitude.log2().floor().clamp(-40.0, 40.0) as i32) - 1);
        let scales = Vec::from_iter(magnitudes.iter().map(scale).chain([1.0]));
        courier.append(&columns.scales, cast_slice(&scales))?;
        courier.append(&columns.frequent, &frequent_table(&counts))
    }

    fn entries(&self, rows: Range<usize>) -> impl Iterator<Item = (usize, f64)> {
        rows.flat_map(|row| self.conditioning.entries(self.matrix(), row, Storage::F32))
    }

    /// Fixed-point sums resolve 2⁻⁴⁴ of a column's largest value, so a column is refused if most of
    /// it is far smaller than that value, yet large enough to matter.
    fn check_outliers(&self, rows: Range<usize>, magnitudes: &[f32]) -> Result<()> {
        let large = |column: usize| magnitudes[column] / self.conditioning.column(column).1 > 1e6;
        if !(0..magnitudes.len()).any(large) {
            return Ok(());
        }
        let mut lead = vec![0i64; magnitudes.len()];
        self.entries(rows).for_each(|(column, value)| {
            lead[column] += if value.abs() < 1e-8 * f64::from(magnitudes[column]) { 1 } else { -1 }
        });
        match (0..magnitudes.len()).find(|&column| large(column) && lead[column] > 0) {
            None => Ok(()),
            Some(column) => Err(Error::Gpu(format!(
                "sparse column {column} (counted from 0) has outliers over 1e8 times most of its \
                 values, a range that the GPU cannot sum; remove them, or use the CPU"
            ))),
        }
    }
}

/// The table of `sparse_scatter.wgsl`, from the entries in each column. The constant has slot 0.
fn frequent_table(counts: &[u32]) -> Vec<u32> {
    let mut frequent = Vec::from_iter((0..counts.len()).filter(|&column| counts[column] > 0));
    if frequent.len() >= FREQUENT_COLUMNS {
        frequent.select_nth_unstable_by_key(FREQUENT_COLUMNS - 1, |&column| !counts[column]);
        frequent.truncate(FREQUENT_COLUMNS);
    }
    frequent.sort_by_key(|&column| !counts[column]);
    let mut table = vec![u32::MAX; FREQUENT_COLUMNS + counts.len() + 1];
    for (slot, column) in (0..FREQUENT_COLUMNS).zip([counts.len()].into_iter().chain(frequent)) {
        (table[slot], table[FREQUENT_COLUMNS + column]) = (column as u32, slot as u32);
    }
    table
}

/// The numbers that a row with these [extras](Packer::extras) has in the buffer of targets.
pub(super) fn words_beside_features(extras: u32) -> usize {
    (1 + (extras & 3).count_ones() + (extras >> 2)) as usize
}
