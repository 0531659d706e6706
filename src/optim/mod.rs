//! The methods. They know the finite-sum trait, and nothing of devices, threads or files.

mod astr;
mod baselines;
mod check;
mod convergence;
mod meter;
pub(crate) mod metric;
mod monitor;
mod options;
mod policy;
mod report;
pub(crate) mod structure;
mod subproblem;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

pub use check::{DerivativeErrors, check_derivatives};
pub use options::{CurvatureChoice, Method, Options};
pub use report::{Iteration, Report, Solution, Status, Work};

use crate::core::Random;
use crate::core::ensure;
use crate::{Curvature, CurvatureKind, FiniteSum, Result, Sample};

/// Minimises a caller's own finite sum from `start`.
///
/// # Errors
/// If the options are invalid, F is not finite at `start`, or the sum returns an error.
pub fn minimize(sum: &dyn FiniteSum, start: Vec<f64>, options: &Options) -> Result<Solution> {
    minimize_observed(sum, start, options, |_, _| ControlFlow::Continue(()))
}

/// As [`minimize`], with an observer that sees each iteration and its point, and can stop the run.
/// Its time is off the clock.
///
/// # Errors
/// As [`minimize`].
pub fn minimize_observed(
    sum: &dyn FiniteSum,
    start: Vec<f64>,
    options: &Options,
    mut observer: impl FnMut(&Iteration, &[f64]) -> ControlFlow<()>,
) -> Result<Solution> {
    run(&structure::Opaque(sum), start, options, &mut observer)
}

pub(crate) fn run(
    sum: &dyn structure::Structured,
    start: Vec<f64>,
    options: &Options,
    observer: monitor::Observer<'_>,
) -> Result<Solution> {
    options.validate()?;
    check_start(sum, &start)?;
    let (meter, monitor) = (meter::Meter::new(sum, options), monitor::Monitor::new(observer));
    match options.method {
        Method::Sgd => baselines::sgd(&meter, monitor, start),
        Method::Svrg => baselines::svrg(&meter, monitor, start),
        _ => astr::outer_iterations(&meter, &mut *policy::select(&meter), monitor, start),
    }
}

fn check_start(sum: &dyn FiniteSum, start: &[f64]) -> Result<()> {
    let (terms, dimension) = (sum.terms(), sum.dimension());
    ensure!(
        u32::try_from(terms).is_ok_and(|n| n > 0),
        "a sum needs 1 to 2^32 - 1 terms, not {terms}"
    );
    ensure!(dimension > 0, "a sum needs at least one parameter");
    ensure!(start.len() == dimension, "the point has {} elements, not {dimension}", start.len());
    Ok(())
}
