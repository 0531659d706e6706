//! Products with A, whose rows are a 1, the features and the targets, times the roots of their weights.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

use crate::backend::Conditioning;
use crate::core::outer_products::{add_lower, sum_by_batches};
use crate::core::vector::add_scaled;
use crate::core::workers::Workers;
use crate::data::doubles::Exact;
use crate::{Dataset, Sample};

/// One scattered update costs as much as this many in a matrix product.
const SCATTERED: usize = 16;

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
        sum_by_batches(self.workers, (width, width), rows.len(), |batch, buffer, mut sum| {
            if !is_scattered {
                return add_lower(sum, self.gather(rows, batch, buffer));
            }
            self.each_sparse(rows, batch, buffer, |places, values| {
                for (at, (&j, &factor)) in places.iter().zip(values).enumerate() {
                    let column = sum
                        .as_mut()
                        .col_mut(j)
                        .try_as_col_major_mut()
                        .expect("a Mat is held by column");
                    let column = column.as_slice_mut();
                    places[at..]
                        .iter()
                        .zip(&values[at..])
                        .for_each(|(&i, value)| column[i] += factor * value);
                }
            });
        })
    }

    /// (A D)ᵀ A for some rows. A D is formed first, so it keeps the digits that AᵀA has lost.
    pub fn products(&self, rows: &Sample, directions: MatRef<'_, f64>) -> Mat<f64> {
        let (transposed, is_scattered) = (directions.transpose().to_owned(), self.is_scattered());
        sum_by_batches(
            self.workers,
            transposed.shape(),
            rows.len(),
            |batch, buffer, mut sum: MatMut<'_, f64>| {
                if !is_scattered {
                    let batch = self.gather(rows, batch, buffer);
                    return matmul(
                        sum,
                        Accum::Add,
                        &transposed * batch,
                        batch.transpose(),
                        1.0,
                        Par::Seq,
                    );
                }
                let mut scores = vec![0.0; transposed.nrows()];
                self.each_sparse(rows, batch, buffer, |places, values| {
                    scores.fill(0.0);
                    places.iter().zip(values).for_each(|(&j, &z)| {
                        add_scaled(&mut scores, z, transposed.col_as_slice(j))
                    });
                    for (&j, &z) in places.iter().zip(values) {
                        let column = sum
                            .as_mut()
                            .col_mut(j)
                            .try_as_col_major_mut()
                            .expect("a Mat is held by column");
                        add_scaled(column.as_slice_mut(), z, &scores);
                    }
                });
            },
        )
    }

    fn is_scattered(&self) -> bool {
        let features = self.data.features();
        let len = 1 + features.values().len() / features.rows() + self.targets.len();
        features.is_sparse() && SCATTERED * len * len < self.width().pow(2)
    }

    /// A row of A; of a sparse one, only the stored entries.
    #[inline(always)]
    fn copy(&self, row: usize, out: &mut [f64]) {
        let stored = self.data.features().row(row);
        let (features, targets) = out[1..].split_at_mut(stored.values.len());
        self.exact.copy(row, 0, features);
        self.conditioning.apply_to_doubles(stored.indices, features);
        let offset = self.data.offset(row);
        targets.iter_mut().zip(self.targets).for_each(|(out, all)| *out = all[row] - offset);
        out[0] = 1.0;
        if self.data.weights().is_some() {
            let root = self.data.weight(row).sqrt();
            out.iter_mut().for_each(|element| *element *= root);
        }
    }

    /// Visits the ascending places and the values of the entries in each sparse row of a batch.
    fn each_sparse(
        &self,
        rows: &Sample,
        batch: Range<usize>,
        values: &mut Vec<f64>,
        mut visit: impl FnMut(&[usize], &[f64]),
    ) {
        let (features, listed, mut places) = (self.data.features(), rows.indices(), vec![0]);
        for row in batch.map(|at| listed.map_or(at, |rows| rows[at] as usize)) {
            places.truncate(1);
            places.extend(
                features.row(row).indices.unwrap_or_default().iter().map(|&j| 1 + j as usize),
            );
            places.extend(1 + features.columns()..self.width());
            values.resize(places.len(), 0.0);
            self.copy(row, values);
            visit(&places, values);
        }
    }

    /// The rows of a batch, as columns.
    fn gather<'b>(
        &self,
        rows: &Sample,
        batch: Range<usize>,
        buffer: &'b mut Vec<f64>,
    ) -> MatRef<'b, f64> {
        let (width, len, listed) = (self.width(), batch.len(), rows.indices());
        buffer.resize(width * len, 0.0);
        if self.data.features().is_sparse() {
            buffer.fill(0.0);
            let mut out = buffer.chunks_mut(width);
            self.each_sparse(rows, batch, &mut Vec::new(), |places, values| {
                let out = out.next().expect("the buffer holds the batch");
                places.iter().zip(values).for_each(|(&j, &value)| out[j] = value);
            });
        } else {
            for (at, out) in batch.zip(buffer.chunks_mut(width)) {
                self.copy(listed.map_or(at, |rows| rows[at] as usize), out);
            }
        }
        MatRef::from_column_major_slice(buffer, width, len)
    }
}
