//! The typical sizes of rows and columns.

use rand::SeedableRng;

use crate::backend::Conditioning;
use crate::core::Random;
use crate::core::tuning::COLUMN_SAMPLE;
use crate::core::vector::{add_scaled, vectorized};
use crate::{Matrix, Sample};

/// Sums over a fixed sample of conditioned rows. They guide the method, and change no result.
pub(crate) struct ColumnSquares {
    /// The number of rows and the sums of their lengths and squared lengths. Then come three runs, with
    /// each column's number of nonzeros, their sum, and the sum of their squares.
    totals: Vec<f64>,
}

impl ColumnSquares {
    pub fn new(matrix: &Matrix<'_>, rows: &Sample, conditioning: &Conditioning) -> Self {
        let mut totals = vec![0.0; 3 + 3 * matrix.columns()];
        let (of_rows, rest) = totals.split_at_mut(3);
        let (counts, rest) = rest.split_at_mut(matrix.columns());
        let (sums, squares) = rest.split_at_mut(matrix.columns());
        let positions =
            Sample::stratified(rows.len(), COLUMN_SAMPLE, &mut Random::seed_from_u64(0));
        let (rows, width) = (
            Vec::from_iter(rows.select(&positions).iter().map(|row| matrix.row(row))),
            matrix.columns(),
        );
        for len in rows.iter().map(|row| row.values.len() as f64) {
            add_scaled(of_rows, 1.0, &[1.0, len, len * len]);
        }
        let mut values = Vec::new();
        for (row, columns) in rows.iter().filter_map(|row| Some((*row, row.indices?))) {
            values.resize(columns.len(), 0.0);
            conditioning.apply(row, &mut values);
            for (j, &value) in columns.iter().map(|&j| j as usize).zip(&values) {
                add([&mut counts[j], &mut sums[j], &mut squares[j]], [value]);
            }
        }
        // Four dense rows at a time, since the totals of wide ones do not stay in the cache.
        for four in rows.chunks(4).filter(|_| !matrix.is_sparse()) {
            values.resize(4 * width, 0.0);
            values[four.len() * width..].fill(0.0);
            four.iter()
                .zip(values.chunks_mut(width))
                .for_each(|(&row, out)| conditioning.apply(row, out));
            let [a, b, c, d] = [0, 1, 2, 3].map(|at| &values[at * width..][..width]);
            let (counts, sums, squares) =
                (&mut counts[..width], &mut sums[..width], &mut squares[..width]);
            vectorized(
                #[inline(always)]
                || {
                    for j in 0..width {
                        add(
                            [&mut counts[j], &mut sums[j], &mut squares[j]],
                            [a[j], b[j], c[j], d[j]],
                        );
                    }
                },
            );
        }
        Self { totals }
    }

    /// For adding up the samples of several processes.
    pub fn totals_mut(&mut self) -> &mut [f64] {
        &mut self.totals
    }

    fn place(&self, run: usize, column: usize) -> usize {
        3 + run * (self.totals.len() / 3 - 1) + column
    }

    fn per_row(&self, at: usize) -> f64 {
        self.totals[at] / self.totals[0].max(1.0)
    }

    /// The mean and the mean square of the number of entries stored for a row.
    pub fn row_length(&self) -> (f64, f64) {
        (self.per_row(1), self.per_row(2))
    }

    pub fn mean(&self, column: usize) -> f64 {
        self.per_row(self.place(1, column))
    }

    pub fn mean_square(&self, column: usize) -> f64 {
        self.per_row(self.place(2, column))
    }

    /// The share of rows in which a column is not zero.
    pub fn density(&self, column: usize) -> f64 {
        self.per_row(self.place(0, column))
    }
}

#[inline(always)]
fn add<const N: usize>([count, sum, square]: [&mut f64; 3], values: [f32; N]) {
    for value in values {
        let value = f64::from(value);
        *count += if value != 0.0 { 1.0 } else { 0.0 };
        *sum += value;
        *square += value * value;
    }
}
