//! Where a job runs under `auto`.

use super::Training;
use crate::auto::{self, Demand, Route};
use crate::core::memory::ensure_room;
use crate::core::tuning::LARGEST_MATRIX;
use crate::optim::route::{self, Job, Squares};
use crate::resident::Place;
use crate::{Method, Result, Sample};

/// The rows from which their mean length is guessed.
const MEASURED_ROWS: usize = 64;

/// No fit makes do with fewer vectors of its parameters.
const LEAST_VECTORS: usize = 6;

impl Training<'_> {
    /// Runs a job of about so many `fits` on the GPU that `auto` prefers for it, if any. If that GPU
    /// fails, the job runs again at home, and the failure is returned too.
    pub(crate) fn at_best_place<T>(
        &self,
        fits: usize,
        mut job: impl FnMut(&Place<'_>) -> Result<T>,
    ) -> Result<(T, Option<String>)> {
        let shape = self.shape()?;
        ensure_room(LEAST_VECTORS * size_of::<f64>() * shape.dimension(), || {
            format!("a fit of {} parameters", shape.dimension())
        })?;
        let demand = self.demand(fits)?;
        let failure = match self.preparing(|| self.resident.offloaded(&demand)) {
            Ok(None) => None,
            Err(error) => Some(error.to_string()),
            Ok(Some(gpu)) => match job(&gpu) {
                Err(error) if error.is_gpu_failure() => Some(error.to_string()),
                result => return Ok((result?, None)),
            },
        };
        Ok((job(&self.resident.home)?, failure))
    }

    /// The work of about so many fits like this one.
    pub(crate) fn demand(&self, fits: usize) -> Result<Demand> {
        let (matrix, shape) = (self.resident.data.features(), self.shape()?);
        let rows = self.rows.as_ref().map_or(matrix.rows(), Sample::len);
        let entries =
            matrix.is_sparse().then_some(matrix.values().len() as f64 / matrix.rows() as f64);
        let by = |route| Demand::of_job(&shape, (rows, entries), &self.options, (fits, route));
        // A job that is short in any case is not worth a look at its rows.
        let is_long = auto::is_long(&by(Route::Same), self.resident.device.workers);
        Ok(by(if is_long { self.route_on_cpu(rows, fits)? } else { Route::Same }))
    }

    /// Foresees the shortcuts that only the CPU has.
    fn route_on_cpu(&self, rows: usize, fits: usize) -> Result<Route> {
        let (matrix, shape) = (self.resident.data.features(), self.shape()?);
        if self.options.method != Method::Astr || !shape.is_convex() {
            return Ok(Route::Same);
        }
        let penalty = self.penalties.for_fit(&shape, rows.max(1) as f64)?;
        let job = Job { fits, ..self.job(&[])? };
        if self.is_least_squares() && route::least_squares(matrix, job) != Squares::Iterated {
            return Ok(Route::OneMatrix);
        }
        let row_length = || {
            let some = (0..matrix.rows()).step_by(matrix.rows().div_ceil(MEASURED_ROWS));
            let square = |row: usize| {
                matrix.row(row).values.iter().map(|&z| f64::from(z).powi(2)).sum::<f64>()
            };
            some.clone().map(square).sum::<f64>() / some.len() as f64
        };
        let is_wide = shape.dimension() > LARGEST_MATRIX;
        let sweeps = is_wide
            && self.resident.home.store.can_sweep()
            && !self.standardize
            && route::suits_sweeps(&shape, &penalty, (matrix, rows), row_length);
        Ok(if sweeps { Route::Sweeps } else { Route::Same })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Dataset, Device, Synthetic};

    #[test]
    fn sweeps_are_foreseen_on_sparse_rows_alone() {
        let sparse = Dataset::synthetic(Synthetic::Text, Some(50)).unwrap();
        let dense = crate::bench::random_dense(50, 300, 10).unwrap();
        for (data, expected) in [(sparse, Route::Sweeps), (dense, Route::Same)] {
            let resident = Device::cpu().upload(&data).unwrap();
            assert!(resident.training().route_on_cpu(50, 1).unwrap() == expected);
        }
    }
}
