//! Products with A, whose rows are a 1, the features and the targets, times the roots of their weights.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use super::root::Replacement;
use crate::backend::Conditioning;
use crate::core::lanes::LANES;
use crate::core::outer_products::{add_lower, sum_by_batches};
use crate::core::vector::{add_scaled, vectorized};
use crate::core::workers::Workers;
use crate::data::doubles::Exact;
use crate::{Dataset, Sample};

/// One scattered update costs as much as this many in a matrix product.
const SCATTERED: usize = 24;

/// A, with the features as the CPU's kernels have them in double precision.
pub(super) struct Augmented<'a> {
    pub data: &'a Dataset<'a>,
    pub exact: Exact<'a>,
    pub conditioning: &'a Conditioning,
    /// They take the place of the data's own.
    pub targets: &'a [&'a [f64]],
    pub workers: Workers,
}

impl Augmented<'_> {
    pub fn width(&self) -> usize {
        1 + self.data.features().columns() + self.targets.len()
    }

    /// The lower triangle of AᵀA for some rows.
    pub fn gram(&self, rows: &Sample) -> Mat<f64> {
        let (width, is_scattered) = (self.width(), self.is_scattered());
        sum_by_batches(self.workers, (width, width), rows.len(), |batch, buffer, sum| {
            if !is_scattered {
                return add_lower(sum, self.gather(rows, batch, buffer).as_ref());
            }
            self.each_sparse(rows, batch, |entries| {
                for (at, &(j, factor)) in entries.iter().enumerate() {
                    let column = &mut sum[j * width..][..width];
                    entries[at..].iter().for_each(|&(i, value)| column[i] += factor * value);
                }
            });
        })
    }

    /// The inner products of the `replaced` columns with all, on some rows, after the replacements. Those are
    /// made in the rows and one after another, so the products keep the digits that AᵀA has lost.
    pub fn products(
        &self,
        rows: &Sample,
        replacements: &[Replacement],
        replaced: &[usize],
    ) -> Mat<f64> {
        if let ([only], true) = (replacements, self.is_scattered()) {
            return self.sparse_products(rows, only);
        }
        let shape = (replaced.len(), self.width());
        sum_by_batches(self.workers, shape, rows.len(), |batch, buffer, sum| {
            let mut batch = self.gather(rows, batch, buffer);
            for Replacement { open, weights } in replacements {
                let fitted = weights.transpose() * &batch;
                for row in 0..batch.ncols() {
                    open.iter()
                        .zip(fitted.col_as_slice(row))
                        .for_each(|(&j, part)| batch[(j, row)] -= part);
                }
            }
            let own =
                Mat::from_fn(replaced.len(), batch.ncols(), |k, row| batch[(replaced[k], row)]);
            let sum = MatMut::from_column_major_slice_mut(sum, shape.0, shape.1);
            matmul(sum, Accum::Add, own, batch.transpose(), 1.0, Par::Seq);
        })
    }

    /// The same for one replacement, in rows that stay sparse.
    fn sparse_products(
        &self,
        rows: &Sample,
        Replacement { open, weights }: &Replacement,
    ) -> Mat<f64> {
        // In whole vectors.
        let (width, vectors) = (self.width(), open.len().div_ceil(LANES));
        let height = vectors * LANES;
        let mut directions = vec![0.0; height * width];
        for (k, &own) in open.iter().enumerate() {
            (0..width)
                .for_each(|j| directions[j * height + k] = f64::from(j == own) - weights[(j, k)]);
        }
        let mut sums = sum_by_batches(
            self.workers,
            (height, width + height),
            rows.len(),
            |batch, buffer, sum| {
                let (with_rows, with_itself) = sum.split_at_mut(height * width);
                let (directions, sum, len) = (
                    directions.as_chunks::<LANES>().0,
                    with_rows.as_chunks_mut::<LANES>().0,
                    batch.len(),
                );
                buffer.clear();
                self.each_sparse(
                    rows,
                    batch,
                    #[inline(always)]
                    |entries| {
                        for at in 0..vectors {
                            let mut left = [0.0; LANES];
                            entries.iter().for_each(|&(j, z)| {
                                add_scaled(&mut left, z, &directions[j * vectors + at])
                            });
                            entries.iter().for_each(|&(j, z)| {
                                add_scaled(&mut sum[j * vectors + at], z, &left)
                            });
                            buffer.extend(left);
                        }
                    },
                );
                add_lower(with_itself, MatRef::from_column_major_slice(buffer, height, len));
            },
        );
        for (l, &j) in open.iter().enumerate() {
            (0..open.len()).for_each(|k| sums[(k, j)] = sums[(k.max(l), width + k.min(l))]);
        }
        sums.get(..open.len(), ..width).to_owned()
    }

    fn is_scattered(&self) -> bool {
        let features = self.data.features();
        let len = 1 + features.values().len() / features.rows() + self.targets.len();
        features.is_sparse() && SCATTERED * len * len < self.width().pow(2)
    }

    /// Visits the entries of each sparse row of a batch, in the order of their columns.
    #[inline(always)]
    fn each_sparse(
        &self,
        rows: &Sample,
        batch: Range<usize>,
        mut visit: impl FnMut(&[(usize, f64)]),
    ) {
        let (data, listed, first_target) =
            (self.data, rows.indices(), 1 + self.data.features().columns());
        let (mut values, mut entries) = (Vec::new(), Vec::new());
        vectorized(
            #[inline(always)]
            || {
                for row in batch.map(|at| listed.map_or(at, |rows| rows[at] as usize)) {
                    let (indices, root) = (
                        data.features().row(row).indices.unwrap_or_default(),
                        data.weight(row).sqrt(),
                    );
                    values.resize(indices.len(), 0.0);
                    self.exact.copy(row, 0, &mut values);
                    self.conditioning.apply_to_doubles(Some(indices), &mut values);
                    entries.resize(1 + indices.len() + self.targets.len(), (0, 0.0));
                    entries[0] = (0, root);
                    for ((entry, &j), value) in entries[1..].iter_mut().zip(indices).zip(&values) {
                        *entry = (1 + j as usize, root * value);
                    }
                    for (k, all) in self.targets.iter().enumerate() {
                        entries[1 + indices.len() + k] =
                            (first_target + k, root * (all[row] - data.offset(row)));
                    }
                    visit(&entries);
                }
            },
        );
    }

    /// The rows of a batch, as columns.
    fn gather<'b>(
        &self,
        rows: &Sample,
        batch: Range<usize>,
        buffer: &'b mut Vec<f64>,
    ) -> MatMut<'b, f64> {
        let (data, width, len, listed) = (self.data, self.width(), batch.len(), rows.indices());
        buffer.resize(width * len, 0.0);
        if data.features().is_sparse() {
            buffer.fill(0.0);
            let mut start = 0;
            self.each_sparse(rows, batch, |entries| {
                entries.iter().for_each(|&(j, value)| buffer[start + j] = value);
                start += width;
            });
            return MatMut::from_column_major_slice_mut(buffer, width, len);
        }
        let (rows, features) = (
            batch.map(|at| listed.map_or(at, |rows| rows[at] as usize)),
            data.features().columns(),
        );
        for (row, out) in rows.clone().zip(buffer.chunks_exact_mut(width)) {
            out[0] = 1.0;
            self.exact.copy(row, 0, &mut out[1..=features]);
        }
        for (j, (shift, scale)) in (0..features)
            .map(|j| (j, self.conditioning.column(j)))
            .filter(|one| one.1 != (0.0, 1.0))
        {
            buffer[1 + j..]
                .iter_mut()
                .step_by(width)
                .for_each(|z| *z = (*z - f64::from(shift)) * f64::from(scale));
        }
        for (k, all) in self.targets.iter().enumerate() {
            let column = buffer[1 + features + k..].iter_mut().step_by(width);
            column.zip(rows.clone()).for_each(|(out, row)| *out = all[row] - data.offset(row));
        }
        for (row, out) in
            rows.zip(buffer.chunks_exact_mut(width)).filter(|_| data.weights().is_some())
        {
            let root = data.weight(row).sqrt();
            out.iter_mut().for_each(|element| *element *= root);
        }
        MatMut::from_column_major_slice_mut(buffer, width, len)
    }
}
