//! The least and greatest value of each column, found at the speed of memory.

use rayon::prelude::*;

use crate::core::vector::vectorized;

/// The extremes of a column. The implicit zeros of a sparse column count as values.
///
/// They are kept as integers that sort like the floats. NaN and the infinities then sort outside
/// the finite values, so one minimum and one maximum both measure and validate the column.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ColumnRange {
    low: i32,
    high: i32,
}

/// Maps float bits to integers of the same order, and back.
#[inline(always)]
fn reorder(bits: i32) -> i32 {
    bits ^ ((bits >> 31) & i32::MAX)
}

#[inline(always)]
fn key(value: f32) -> i32 {
    reorder(value.to_bits() as i32)
}

impl ColumnRange {
    const EMPTY: Self = Self { low: i32::MAX, high: i32::MIN };

    pub fn new(min: f32, max: f32) -> Self {
        Self { low: key(min), high: key(max) }
    }

    pub fn min(&self) -> f32 {
        f32::from_bits(reorder(self.low) as u32)
    }

    pub fn max(&self) -> f32 {
        f32::from_bits(reorder(self.high) as u32)
    }

    pub fn is_finite(&self) -> bool {
        self.min().is_finite() && self.max().is_finite()
    }

    #[inline(always)]
    fn join(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }
}

/// Values scanned by one task, unless the columns are so many that its result would outweigh them.
fn task_length(values: usize, columns: usize) -> usize {
    values.div_ceil(rayon::current_num_threads()).max(4 * columns).max(1 << 16)
}

pub(super) fn of_dense(values: &[f32], columns: usize) -> Vec<ColumnRange> {
    // Several narrow rows at a time, so that they fill whole vectors.
    let span = if columns < 256 { 32 * columns } else { columns };
    let scan = |part: &[f32]| {
        let (mut low, mut high) = (vec![i32::MAX; span], vec![i32::MIN; span]);
        vectorized(
            #[inline(always)]
            || {
                for rows in part.chunks(span) {
                    for ((low, high), &value) in low.iter_mut().zip(&mut high).zip(rows) {
                        (*low, *high) = (key(value).min(*low), key(value).max(*high));
                    }
                }
            },
        );
        let mut ranges = vec![ColumnRange::EMPTY; columns];
        for (at, (low, high)) in low.into_iter().zip(high).enumerate() {
            ranges[at % columns] = ranges[at % columns].join(ColumnRange { low, high });
        }
        ranges
    };
    values
        .par_chunks(task_length(values.len(), columns).next_multiple_of(span))
        .map(scan)
        .reduce_with(|a, b| a.into_iter().zip(b).map(|(a, b)| a.join(b)).collect())
        .unwrap_or_else(|| vec![ColumnRange::new(0.0, 0.0); columns])
}

/// The indices of each row must ascend.
pub(super) fn of_sparse(
    offsets: &[u64],
    indices: &[u32],
    values: &[f32],
    columns: usize,
) -> Vec<ColumnRange> {
    let scan = |(indices, values): (&[u32], &[f32])| {
        let mut ranges = vec![ColumnRange::EMPTY; columns];
        for (&column, &value) in indices.iter().zip(values) {
            let range = &mut ranges[column as usize];
            *range = range.join(ColumnRange::new(value, value));
        }
        ranges
    };
    let (zero, length) = (ColumnRange::new(0.0, 0.0), task_length(values.len(), columns));
    let mut ranges = (indices.par_chunks(length).zip(values.par_chunks(length)).map(scan))
        .reduce_with(|a, b| a.into_iter().zip(b).map(|(a, b)| a.join(b)).collect())
        .unwrap_or_else(|| vec![zero; columns]);

    // All but the columns that are in every row have zeros. A few rows usually rule those out.
    let mut rows = offsets.windows(2).map(|ends| &indices[ends[0] as usize..ends[1] as usize]);
    let mut full = rows.next().unwrap_or_default().to_vec();
    // A column that spans a factor of two is never shifted, so a zero in its range does no harm.
    full.retain(|&column| {
        let (min, max) = (ranges[column as usize].min(), ranges[column as usize].max());
        max - min < min.abs().min(max.abs())
    });
    while let Some(row) = rows.next().filter(|_| !full.is_empty()) {
        full.retain(|column| row.binary_search(column).is_ok());
    }
    let mut full = full.into_iter().peekable();
    for (column, range) in ranges.iter_mut().enumerate() {
        if full.next_if_eq(&(column as u32)).is_none() {
            *range = range.join(zero);
        }
    }
    ranges
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sparse_column_includes_zero_unless_every_row_has_much_the_same_value() {
        let (indices, values) = ([0, 1, 3, 1, 2, 3, 0, 1], [1., 6., -3., 5., 5., -6., 7., 8.]);
        let ranges = super::of_sparse(&[0, 3, 6, 8], &indices, &values, 5);
        let ends = Vec::from_iter(ranges.iter().map(|range| (range.min(), range.max())));
        assert_eq!(ends, [(0., 7.), (5., 8.), (0., 5.), (-6., 0.), (0., 0.)]);
    }
}
