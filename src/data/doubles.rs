//! Features in double precision, which a matrix keeps beside their rounded values.

use super::origins::{Origins, Span};
use crate::core::ensure;
use crate::{Matrix, Result};

impl Matrix<'_> {
    /// As [`Self::dense`], from values in double precision. [`Storage::F64`](crate::Storage::F64) fits
    /// to them as they are, and any other storage to their rounded copy.
    ///
    /// # Errors
    /// As [`Self::dense`].
    pub fn dense_f64(mut values: Vec<f64>, columns: usize) -> Result<Self> {
        ensure!(columns > 0, "a matrix needs at least one column");
        let origin = |j: usize| {
            Some((j, Span::of(values.iter().skip(j).step_by(columns).copied())?.origin()?))
        };
        let origins = Origins((0..columns.min(values.len())).filter_map(origin).collect());
        for &(j, origin) in &origins.0 {
            values.iter_mut().skip(j).step_by(columns).for_each(|value| *value -= origin);
        }
        let rounded = Vec::from_iter(values.iter().map(|&value| value as f32));
        Ok(Self::dense(rounded, columns)?.with_origins(origins).with_doubles(values))
    }

    /// The matrix with its doubles. `exact` gives that of a row and a column, less its origin, or
    /// `None` where the stored value is all there is.
    pub(crate) fn with_doubles_from(self, exact: impl Fn(usize, usize) -> Option<f64>) -> Self {
        let exact = &exact;
        let of_row = |row: usize| {
            self.row(row).entries().map(move |(j, value)| exact(row, j).unwrap_or(value.into()))
        };
        let doubles = Vec::from_iter((0..self.rows()).flat_map(of_row));
        self.with_doubles(doubles)
    }
}
