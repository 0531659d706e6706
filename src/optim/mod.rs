//! The methods. They run on any finite sum, and ask more of a built-in objective.

mod adam;
mod astr;
mod baselines;
mod batches;
mod check;
mod convergence;
mod early_stopping;
mod estimates;
mod meter;
mod monitor;
mod options;
mod policy;
mod proximal;
mod report;
mod subproblem;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

pub use check::{DerivativeErrors, check_derivatives};
pub use options::{CurvatureChoice, Method, Options};
pub(crate) use policy::network_start;
pub use report::{Iteration, Report, Solution, Status, Work};

use crate::core::ensure;
use crate::objective::Objective;
use crate::{FiniteSum, Result};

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
    run(sum, None, start, options, &mut observer)
}

/// `objective` is `sum` again, if that is a built-in one.
pub(crate) fn run(
    sum: &dyn FiniteSum,
    objective: Option<&Objective<'_>>,
    start: Vec<f64>,
    options: &Options,
    observer: monitor::Observer<'_>,
) -> Result<Solution> {
    options.validate()?;
    check::check_start(sum, &start)?;
    let is_network = objective.is_some_and(|objective| objective.shape.problem.is_network());
    let options = &options.with_epochs_as_passes(is_network);
    let (meter, monitor) =
        (meter::Meter::new(sum, objective, options), monitor::Monitor::new(observer));
    if let Some(objective) = objective.filter(|objective| !objective.penalty.is_plain()) {
        ensure!(
            options.method == Method::Astr && objective.shape.is_convex(),
            "an L1 penalty, or one that skips columns, needs a convex problem and the method astr"
        );
        return proximal::iterations(&meter, objective, monitor, start);
    }
    match options.method {
        Method::Sgd => baselines::sgd(&meter, monitor, start),
        Method::Adam => adam::adam(&meter, monitor, start),
        Method::Svrg => baselines::svrg(&meter, monitor, start),
        _ => astr::outer_iterations(&meter, &mut *policy::select(&meter), monitor, start),
    }
}
