//! What the models cost, in rough nanoseconds on a small CPU, where the choices matter most. Only
//! ratios are used. They come from the shape of the data and never from a clock, so that runs repeat.

use crate::Matrix;
use crate::core::tuning::COLUMN_SAMPLE;
use crate::objective::Objective;

/// The shape of a linear problem, as far as it decides what things cost.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Costs {
    units: f64,
    features: f64,
    sparse: bool,
    /// The mean and the mean square of the entries in a row.
    length: f64,
    square: f64,
    /// The mean number of columns that two rows share.
    overlap: f64,
}

impl Costs {
    /// Of an entry of a dense row in a pass, in double precision.
    pub const DOUBLE_ENTRY: f64 = 0.25;

    pub fn new(objective: &Objective<'_>) -> Self {
        let Objective { shape, summary, .. } = objective;
        let (length, square) = summary.squares.row_length();
        let overlap = (0..shape.features).map(|j| summary.squares.density(j).powi(2)).sum();
        let (units, features) = (shape.units() as f64, shape.features as f64);
        Self { units, features, sparse: summary.sparse, length, square, overlap }
    }

    /// Those of a problem of one score, apart from the n × n form.
    pub fn of_matrix(matrix: &Matrix<'_>) -> Self {
        let some = (0..matrix.rows()).step_by(matrix.rows().div_ceil(COLUMN_SAMPLE).max(1));
        let mean = |power: i32| {
            some.clone().map(|row| (matrix.row(row).values.len() as f64).powi(power)).sum::<f64>()
                / some.len() as f64
        };
        let (features, sparse) = (matrix.columns() as f64, matrix.is_sparse());
        Self { units: 1.0, features, sparse, length: mean(1), square: mean(2), overlap: 0.0 }
    }

    /// Of a row in a gradient or a product.
    pub fn row(&self) -> f64 {
        match self.sparse {
            true => 4.0 * self.units + self.length * (1.0 + 0.2 * self.units),
            false => 2.0 * self.units + 0.14 * self.length * (self.units / 5.0).ceil(),
        }
    }

    /// Of a step of CG on so many rows, its vectors and a diagonal included.
    pub fn step(&self, rows: f64) -> f64 {
        // Wide, dense rows wait for memory.
        rows * self.row() * if self.sparse { 1.0 } else { 1.8 }
            + 8.0 * self.units * self.features
            + 2e4
    }

    /// Of adding a row to so many Gram matrices, on some of the columns.
    fn outer_product(&self, columns: f64, count: f64) -> f64 {
        let dense = columns * columns * count / 120.0;
        if self.sparse { dense.min(0.4 * self.square * (count / 8.0).ceil()) } else { dense }
    }

    /// Of adding a row to the whole Hessian on some of the columns, in units of [`Self::row`].
    pub fn hessian_row(&self, columns: usize) -> f64 {
        let pairs = (self.units * (self.units - 1.0) / 2.0).max(1.0);
        2.0 + (self.outer_product(columns as f64, pairs) + pairs - 1.0) / self.row()
    }

    /// Of assembling and factoring that Hessian, in the same units.
    pub fn hessian_factor(&self, columns: usize) -> f64 {
        let order = self.units * (columns + 1) as f64;
        order * order * (5.0 + order / 75.0) / self.row()
    }

    /// Of a block on so many heavy columns for each score, each from so many rows.
    pub fn heavy_columns(&self, columns: f64, rows: f64) -> f64 {
        let gather = if self.sparse { self.length + 10.0 } else { 0.3 * columns };
        self.units
            * (rows * (gather + self.outer_product(columns, 1.0))
                + columns * columns * (4.0 + columns / 200.0))
    }

    /// Of a solve with such blocks, which waits for memory.
    pub fn heavy_columns_solve(&self, columns: f64) -> f64 {
        self.units * columns * columns
    }

    /// The bytes that such blocks hold, with those on the way to being factored.
    pub fn heavy_columns_memory(&self, columns: f64) -> f64 {
        4.0 * (self.units + 3.0) * columns * columns
    }

    /// Of the inner products of so many rows.
    fn inner_products(&self, rows: f64) -> f64 {
        let pair = if self.sparse { 0.8 * self.overlap } else { self.features / 120.0 };
        rows * (rows * pair + self.length * if self.sparse { 20.0 } else { 0.7 })
    }

    /// Of a model on so many heavy rows for each score.
    pub fn heavy_rows(&self, rows: f64) -> f64 {
        self.units * (self.inner_products(rows) + rows * rows * (5.0 + rows / 100.0))
    }

    /// The bytes that such a model holds.
    pub fn heavy_rows_memory(&self, rows: f64) -> f64 {
        self.units * 8.0 * rows * (rows + self.length)
    }

    /// Of a whole solve in the n × n form, in so many steps.
    pub fn row_space(&self, rows: f64, steps: f64) -> f64 {
        let order = self.units * rows;
        self.inner_products(rows) + steps * order * order * (4.0 + order / 50.0)
    }
}
