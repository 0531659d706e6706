//! A copy of some rows on the host, for the models that work with their inner products.

use std::ops::Range;

use faer::{Accum, MatMut, MatRef};

use crate::Sample;
use crate::core::real::Real;
use crate::core::vector::{add_scaled, dot, vectorized};
use crate::core::workers::Workers;
use crate::objective::Objective;

/// Columns multiplied at a time. Their sums are short enough for single precision.
const SPAN: usize = 512;

/// A sparse column that is in over one in this many rows goes faster as a dense one.
const COMMON: usize = 10;

/// The rows gain ∘ z + shift, for the features z as the device holds them.
pub(crate) struct RowSet {
    pub len: usize,
    features: usize,
    /// Dense rows whole, and sparse ones without their shift.
    values: Vec<f32>,
    sparse: Option<Sparse>,
}

struct Sparse {
    starts: Vec<usize>,
    columns: Vec<u32>,
    shift: Vec<f64>,
}

impl RowSet {
    /// `column` gives the gain and the shift of a feature.
    pub fn new(
        objective: &Objective<'_>,
        rows: &Sample,
        column: impl Fn(usize) -> (f64, f64),
    ) -> Self {
        let (matrix, conditioning) = (objective.site.data.features(), objective.site.conditioning);
        let (gain, shift): (Vec<f64>, Vec<f64>) = (0..matrix.columns()).map(column).unzip();
        let (mut starts, mut columns) = (vec![0], Vec::new());
        let mut values = vec![0.0; rows.iter().map(|row| matrix.row(row).values.len()).sum()];
        for row in rows.iter().map(|row| matrix.row(row)) {
            let start = starts[starts.len() - 1];
            let out = &mut values[start..][..row.values.len()];
            conditioning.apply(row, out);
            starts.push(start + out.len());
            if let Some(indices) = row.indices {
                out.iter_mut()
                    .zip(indices)
                    .for_each(|(z, &j)| *z = (gain[j as usize] * f64::from(*z)) as f32);
                columns.extend(indices);
            } else {
                let map = |((z, gain), shift): ((&mut f32, &f64), &f64)| {
                    *z = (gain * f64::from(*z) + shift) as f32
                };
                vectorized(
                    #[inline(always)]
                    || out.iter_mut().zip(&gain).zip(&shift).for_each(map),
                );
            }
        }
        let sparse = matrix.is_sparse().then_some(Sparse { starts, columns, shift });
        Self { len: rows.len(), features: matrix.columns(), values, sparse }
    }

    fn entries<'a>(
        &'a self,
        sparse: &'a Sparse,
        row: usize,
    ) -> impl Iterator<Item = (usize, f64)> + 'a {
        let range = sparse.starts[row]..sparse.starts[row + 1];
        sparse.columns[range.clone()]
            .iter()
            .zip(&self.values[range])
            .map(|(&j, &z)| (j as usize, z.into()))
    }

    /// Z v.
    pub fn times(&self, vector: &[f64]) -> Vec<f64> {
        let Some(sparse) = &self.sparse else {
            let mut products = vec![0.0; self.len];
            vectorized(
                #[inline(always)]
                || {
                    for (product, row) in products.iter_mut().zip(self.values.chunks(self.features))
                    {
                        *product = dot(vector, row);
                    }
                },
            );
            return products;
        };
        let shared = dot(vector, &sparse.shift);
        let of_row = |row: usize| {
            // Two sums, so that each addition need not wait for the last.
            let sums = self
                .entries(sparse, row)
                .fold((shared, 0.0), |(a, b), (j, z)| (b, a + z * vector[j]));
            sums.0 + sums.1
        };
        (0..self.len).map(of_row).collect()
    }

    /// sum += Zᵀ u.
    pub fn add_rows(&self, u: &[f64], sum: &mut [f64]) {
        let Some(sparse) = &self.sparse else {
            return vectorized(
                #[inline(always)]
                || {
                    for (&u, row) in u.iter().zip(self.values.chunks(self.features)) {
                        add_scaled(sum, u, row);
                    }
                },
            );
        };
        add_scaled(sum, u.iter().sum(), &sparse.shift);
        for (row, u) in u.iter().enumerate() {
            self.entries(sparse, row).for_each(|(j, z)| sum[j] += u * z);
        }
    }

    /// Z Zᵀ, row by row. Only its lower triangle is set.
    pub fn inner_products(&self, workers: Workers) -> Vec<f64> {
        let mut products = vec![0.0; self.len * self.len];
        let split = self.sparse.as_ref().map(|sparse| (sparse, self.split(sparse)));
        // The last rows take longest, so they go first.
        let height = self.len.div_ceil(16).next_multiple_of(32);
        let panels = products.chunks_mut(height * self.len).enumerate().rev();
        workers.for_each(panels, |(at, out)| {
            let rows = at * height..self.len.min((at + 1) * height);
            match &split {
                None => dense_panel(&self.values, self.len, rows, out),
                Some((sparse, split)) => {
                    dense_panel(&split.common, self.len, rows.clone(), out);
                    self.sparse_panel(sparse, split, rows, out);
                }
            }
        });
        if let Some(Sparse { shift, .. }) = &self.sparse {
            let (with_shift, square) = (self.times(shift), dot(shift, shift));
            for (row, own) in products.chunks_mut(self.len).zip(&with_shift) {
                row.iter_mut()
                    .zip(&with_shift)
                    .for_each(|(product, other)| *product += own + other - square);
            }
        }
        products
    }

    fn split(&self, sparse: &Sparse) -> Split {
        let mut starts = vec![0u32; self.features + 1];
        sparse.columns.iter().for_each(|&j| starts[j as usize] += 1);
        let (mut places, mut count, mut end) = (vec![u32::MAX; self.features], 0, 0);
        for (start, place) in starts.iter_mut().zip(&mut places) {
            if *start as usize > self.len / COMMON + COMMON {
                (*place, count) = (count as u32, count + 1);
            } else {
                end += *start;
            }
            *start = end;
        }
        starts[self.features] = end;
        let (mut common, mut entries) = (vec![0.0; self.len * count], vec![(0, 0.0); end as usize]);
        for row in (0..self.len).rev() {
            for (j, z) in self.entries(sparse, row) {
                if places[j] == u32::MAX {
                    starts[j] -= 1;
                    entries[starts[j] as usize] = (row as u32, z as f32);
                } else {
                    common[row * count + places[j] as usize] = z as f32;
                }
            }
        }
        Split { common, starts, entries }
    }

    /// Adds the products in the rare columns.
    fn sparse_panel(&self, sparse: &Sparse, split: &Split, rows: Range<usize>, out: &mut [f64]) {
        for (row, out) in rows.zip(out.chunks_mut(self.len)) {
            for (j, z) in self.entries(sparse, row) {
                let entries =
                    &split.entries[split.starts[j] as usize..split.starts[j + 1] as usize];
                let earlier = entries.iter().take_while(|entry| entry.0 as usize <= row);
                earlier.for_each(|&(other, value)| out[other as usize] += z * f64::from(value));
            }
        }
    }
}

/// Sparse rows, by column.
struct Split {
    /// The common columns, as dense rows.
    common: Vec<f32>,
    /// Where each column starts among the `entries` of the rare ones, which are in row order.
    starts: Vec<u32>,
    entries: Vec<(u32, f32)>,
}

/// Adds the products of some of `len` dense rows with those up to the last of them.
fn dense_panel(values: &[f32], len: usize, rows: Range<usize>, out: &mut [f64]) {
    let (all, mut part) = (
        MatRef::from_row_major_slice(values, len, values.len() / len),
        vec![0.0; rows.len() * rows.end],
    );
    for first in (0..all.ncols()).step_by(SPAN) {
        let span = all.subcols(first, SPAN.min(all.ncols() - first));
        let (a, b) = (span.subrows(rows.start, rows.len()), span.subrows(0, rows.end));
        f32::multiply(
            MatMut::from_row_major_slice_mut(&mut part, rows.len(), rows.end),
            Accum::Replace,
            a,
            b.transpose(),
        );
        out.chunks_mut(len)
            .zip(part.chunks(rows.end))
            .for_each(|(out, part)| add_scaled(out, 1.0, part));
    }
}
