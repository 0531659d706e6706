//! The work that a job is expected to take, from its sizes alone.

use crate::core::tuning;
use crate::predictor::Shape;
use crate::{Method, Options};

/// The passes of the default method with an explicit Hessian, with products only, and of any other
/// fit. Like the next, these are round figures from the sets of `docs/benchmarks.md`.
const PASSES: [f64; 3] = [8.0, 50.0, 100.0];
/// The passes of a fit by dual sweeps, its proof included.
const SWEPT_PASSES: f64 = 10.0;
/// The explicit Hessians of a fit, its certificate's included.
const HESSIANS: f64 = 3.0;
/// A fit that starts from its neighbour on a path does this share of the work.
const WARM_SHARE: f64 = 0.4;
/// The paper's method starts on a hundredth of the rows, and ends on all.
const PAPER_TRIPS_PER_PASS: f64 = 20.0;
/// The steps of Newton's method by CG. A proof after sweeps costs the host as much as one.
const NEWTON_STEPS: f64 = 8.0;
/// The host's time in such a step, for each parameter and for each score of a row; for each round trip to a
/// card; and for each multiplication of a factorisation. They are round figures for one recent core.
const SECONDS_PER_PARAMETER: f64 = 2.5e-8;
const SECONDS_PER_SCORE: f64 = 1e-8;
const SECONDS_PER_TRIP: f64 = 2e-4;
const SECONDS_PER_FACTORED: f64 = 5e-11;
/// The fits of a search share their round trips in about so many paths.
const PATHS: f64 = 5.0;

/// A way that the CPU has to do a job, and a card has not.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Same,
    Sweeps,
    /// One Gram matrix serves all fits of least squares.
    OneMatrix,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub on_cpu: Load,
    pub on_card: Load,
}

/// What a job asks of one device.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Load {
    /// Of dense rows.
    pub values_read: f64,
    /// In products of dense matrices.
    pub multiplications: f64,
    /// An entry of a sparse row times a parameter, there and back.
    pub sparse_terms: f64,
    pub round_trips: f64,
    /// The parameters and their derivatives, as they would cross a bus.
    pub bytes_exchanged: f64,
    /// What the host does between the passes.
    pub host_seconds: f64,
}

impl Demand {
    /// `entries` is the mean length of a row, if the rows are sparse.
    pub fn of_job(
        shape: &Shape,
        rows: (usize, Option<f64>),
        options: &Options,
        (fits, route): (usize, Route),
    ) -> Self {
        let fits =
            1.0 + (fits.max(1) - 1) as f64 * if shape.is_convex() { WARM_SHARE } else { 1.0 };
        let usual = Load::of_fit(shape, rows, options, None);
        let on_cpu = match route {
            Route::Same => usual.times(fits),
            Route::Sweeps => Load::of_fit(shape, rows, options, Some(SWEPT_PASSES)).times(fits),
            Route::OneMatrix => usual,
        };
        let on_card = usual.times(fits);
        let host_seconds = on_card.host_seconds + on_card.round_trips * SECONDS_PER_TRIP;
        Self {
            on_cpu,
            on_card: Load {
                round_trips: on_card.round_trips / fits.min(PATHS),
                host_seconds,
                ..on_card
            },
        }
    }
}

impl Load {
    /// With the passes of any `sweeps`.
    fn of_fit(
        shape: &Shape,
        (rows, entries): (usize, Option<f64>),
        options: &Options,
        sweeps: Option<f64>,
    ) -> Self {
        let (rows, dimension, units) =
            (rows as f64, shape.dimension() as f64, shape.units() as f64);
        let newton = options.method == Method::Astr && shape.is_linear();
        let explicit = newton && shape.dimension() <= tuning::LARGEST_MATRIX;
        let usual = sweeps.unwrap_or(PASSES[usize::from(!explicit) + usize::from(!newton)]);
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
        let (steps, host_seconds) = match options.method {
            _ if explicit => (passes, HESSIANS * dimension.powi(3) / 3.0 * SECONDS_PER_FACTORED),
            _ if sweeps.is_some() => (1.0, 0.0),
            _ if newton => (NEWTON_STEPS, NEWTON_STEPS * rows * units * SECONDS_PER_SCORE),
            Method::TrustRegion => (NEWTON_STEPS, 0.0),
            // A network's factors are inverted while the card works.
            Method::Astr => (passes, 0.0),
            _ => (round_trips / 4.0, 0.0),
        };

        let length = entries.unwrap_or(shape.features as f64);
        let hessian_rows = HESSIANS * (tuning::CERTIFIED_ROWS * dimension).min(rows);
        let pairs = (units * (units - 1.0) / 2.0).max(1.0);
        let outer = if explicit { hessian_rows * pairs * length * length / 2.0 } else { 0.0 };
        let (values, later_layers) =
            (passes * rows * length, dimension - shape.first_layer() as f64);
        let (dense, sparse) = if entries.is_some() { (0.0, 1.0) } else { (1.0, 0.0) };
        let vectors = if options.method == Method::Astr { 3.0 * steps } else { 2.0 * round_trips };
        Self {
            values_read: dense * values,
            multiplications: dense * (2.0 * values * units + outer)
                + 3.0 * passes * rows * later_layers,
            sparse_terms: sparse * (values * units + outer / 2.0),
            round_trips,
            bytes_exchanged: 4.0 * vectors * dimension,
            host_seconds: host_seconds + steps * dimension * SECONDS_PER_PARAMETER,
        }
    }

    /// That of so many such fits.
    fn times(&self, fits: f64) -> Self {
        Self {
            round_trips: fits * self.round_trips,
            bytes_exchanged: fits * self.bytes_exchanged,
            host_seconds: fits * self.host_seconds,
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
