//! The work that a fit is expected to take, from its sizes alone.

use crate::core::tuning;
use crate::predictor::Shape;
use crate::{Method, Options};

/// The passes of the default method with an explicit Hessian, with products only, and of any other
/// fit. Like the next, these are round figures from the sets of `docs/benchmarks.md`.
const PASSES: [f64; 3] = [8.0, 50.0, 100.0];
/// The explicit Hessians of a fit, its certificate's included.
const HESSIANS: f64 = 3.0;
/// The paper's method starts on a hundredth of the rows, and ends on all.
const PAPER_TRIPS_PER_PASS: f64 = 20.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    /// Of dense rows.
    pub values_read: f64,
    /// In products of dense matrices.
    pub multiplications: f64,
    /// An entry of a sparse row times a parameter, there and back.
    pub sparse_terms: f64,
    pub round_trips: f64,
    /// The parameters and their derivatives, as they would cross a bus.
    pub bytes_exchanged: f64,
}

impl Demand {
    /// `entries` is the mean length of a row, if the rows are sparse.
    pub fn of_fit(shape: &Shape, rows: usize, entries: Option<f64>, options: &Options) -> Self {
        let (rows, dimension, units) =
            (rows as f64, shape.dimension() as f64, shape.units() as f64);
        let newton = options.method == Method::Astr && shape.is_linear();
        let explicit = newton && shape.dimension() <= tuning::LARGEST_MATRIX;
        let usual = PASSES[usize::from(!explicit) + usize::from(!newton)];
        let passes = options.epochs.unwrap_or(usual).min(options.max_passes);
        let batch = |usual: f64| options.batch_size.map_or(usual, |size| size as f64).max(1.0);
        let trips_per_pass = match options.method {
            Method::Sgd => rows / batch(rows / 1000.0),
            Method::Svrg => rows / batch(1.0),
            Method::Adam => rows / batch(256.0),
            Method::AstrPaper => PAPER_TRIPS_PER_PASS,
            Method::Astr if !newton => rows / tuning::ROUND.0 as f64,
            _ => 1.0,
        };
        let round_trips = passes * trips_per_pass.max(1.0);

        let length = entries.unwrap_or(shape.features as f64);
        let hessian_rows = HESSIANS * (tuning::CERTIFIED_ROWS * dimension).min(rows);
        let pairs = (units * (units - 1.0) / 2.0).max(1.0);
        let outer = if explicit { hessian_rows * pairs * length * length / 2.0 } else { 0.0 };
        let (values, later_layers) =
            (passes * rows * length, dimension - shape.first_layer() as f64);
        let (dense, sparse) = if entries.is_some() { (0.0, 1.0) } else { (1.0, 0.0) };
        Self {
            values_read: dense * values,
            multiplications: dense * (2.0 * values * units + outer)
                + 3.0 * passes * rows * later_layers,
            sparse_terms: sparse * (values * units + outer / 2.0),
            round_trips,
            bytes_exchanged: round_trips * 8.0 * dimension,
        }
    }

    /// That of so many such fits.
    pub fn times(&self, fits: f64) -> Self {
        Self {
            round_trips: fits * self.round_trips,
            bytes_exchanged: fits * self.bytes_exchanged,
            ..self.of_rows(fits)
        }
    }

    /// What falls to a device with a share of the rows.
    pub(super) fn of_rows(&self, share: f64) -> Self {
        Self {
            values_read: share * self.values_read,
            multiplications: share * self.multiplications,
            sparse_terms: share * self.sparse_terms,
            ..*self
        }
    }
}
