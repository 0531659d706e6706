//! The typical sizes of rows and columns.

use rand::SeedableRng;

use crate::backend::Conditioning;
use crate::core::Random;
use crate::core::tuning::COLUMN_SAMPLE;
use crate::{Matrix, Sample};

/// Sums over a fixed sample of conditioned rows. They guide the method, and change no result.
pub(crate) struct ColumnSquares {
    /// The number of rows and the sums of their lengths and squared lengths; then for each column
    /// the number of its nonzeros, their sum, and the sum of their squares.
    totals: Vec<f64>,
}

impl ColumnSquares {
    pub fn new(matrix: &Matrix<'_>, rows: &Sample, conditioning: &Conditioning) -> Self {
        let mut totals = vec![[0.0; 3]; 1 + matrix.columns()];
        let positions =
            Sample::stratified(rows.len(), COLUMN_SAMPLE, &mut Random::seed_from_u64(0));
        let add = |totals: &mut [f64; 3], count: bool, value: f64| {
            *totals = [totals[0] + f64::from(count), totals[1] + value, totals[2] + value * value];
        };
        let mut values = Vec::new();
        for row in rows.select(&positions).iter().map(|row| matrix.row(row)) {
            add(&mut totals[0], true, row.values.len() as f64);
            values.resize(row.values.len(), 0.0);
            conditioning.apply(row, &mut values);
            let add = |totals: &mut [f64; 3], &value: &f32| add(totals, value != 0.0, value.into());
            match row.indices {
                None => totals[1..]
                    .iter_mut()
                    .zip(&values)
                    .for_each(|(totals, value)| add(totals, value)),
                Some(columns) => columns
                    .iter()
                    .zip(&values)
                    .for_each(|(&j, value)| add(&mut totals[1 + j as usize], value)),
            }
        }
        Self { totals: totals.into_flattened() }
    }

    /// For adding up the samples of several processes.
    pub fn totals_mut(&mut self) -> &mut [f64] {
        &mut self.totals
    }

    fn per_row(&self, at: usize) -> f64 {
        self.totals[at] / self.totals[0].max(1.0)
    }

    /// The mean and the mean square of the number of entries stored for a row.
    pub fn row_length(&self) -> (f64, f64) {
        (self.per_row(1), self.per_row(2))
    }

    pub fn mean(&self, column: usize) -> f64 {
        self.per_row(3 * column + 4)
    }

    pub fn mean_square(&self, column: usize) -> f64 {
        self.per_row(3 * column + 5)
    }

    /// The share of rows in which a column is not zero.
    pub fn density(&self, column: usize) -> f64 {
        self.per_row(3 * column + 3)
    }
}
