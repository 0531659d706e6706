//! Rows with coefficients, as the host hands them to a backend.

use crate::Sample;

/// Some rows, each with the same number of coefficients.
#[derive(Clone, Debug)]
pub(crate) struct Weighted {
    pub rows: Sample,
    pub per_row: usize,
    /// Row by row.
    pub coefficients: Vec<f64>,
}
