//! The methods. They run on any finite sum, and ask more of a built-in objective.

mod adam;
mod astr;
mod baselines;
mod batches;
mod check;
mod checkpoint;
mod early_stopping;
mod judge;
mod meter;
mod monitor;
pub(crate) mod network;
mod options;
mod paper;
mod policy;
mod report;
pub(crate) mod route;
mod search;
mod standing;
mod start;
mod step;
mod subproblem;
#[cfg(test)]
mod tests;
mod tuned;

use std::ops::ControlFlow;

pub use check::{DerivativeErrors, check_derivatives};
pub(crate) use checkpoint::Checkpoint;
pub(crate) use options::Aim;
pub use options::{CurvatureChoice, Method, Options};
pub(crate) use report::Stage;
pub use report::{BestEpoch, Iteration, Report, Solution, Status, Work};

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
    run(sum, None, (start, Aim::Fit), options, &mut observer)
}

/// `objective` is `sum` again, if that is a built-in one.
pub(crate) fn run(
    sum: &dyn FiniteSum,
    objective: Option<&Objective<'_>>,
    start: (Vec<f64>, Aim),
    options: &Options,
    observer: monitor::Observer<'_>,
) -> Result<Solution> {
    run_or_resume(sum, objective, start, (options, None), observer)
}

/// As [`run`]. With a checkpoint, which is for a network under the default method, it goes on from any saved
/// run, and saves its own.
pub(crate) fn run_or_resume(
    sum: &dyn FiniteSum,
    objective: Option<&Objective<'_>>,
    (start, aim): (Vec<f64>, Aim),
    (options, checkpoint): (&Options, Option<&Checkpoint>),
    observer: monitor::Observer<'_>,
) -> Result<Solution> {
    options.validate()?;
    check::check_start(sum, &start)?;
    let is_rough = objective.is_some_and(|objective| !objective.penalty.is_smooth());
    ensure!(
        !is_rough
            || options.method == Method::Astr && objective.is_some_and(|sum| sum.shape.is_convex()),
        "an L1 penalty, or a bound, needs a convex problem and the method astr"
    );
    // The walk counts epochs itself.
    let walker = objective.and_then(Objective::network).filter(|_| options.has_network_policy());
    let options = &walker.map_or_else(|| options.with_epochs_as_passes(), |_| options.clone());
    let (meter, monitor) =
        (meter::Meter::new(sum, objective, options, aim), monitor::Monitor::new(observer));
    let first_order =
        |method: fn(&meter::Meter<'_>, monitor::Monitor<'_>, Vec<f64>) -> _, monitor, start| {
            meter.enter(Stage::FirstOrder);
            method(&meter, monitor, start)
        };
    let mut policy: Box<dyn policy::Policy> = match (options.method, walker) {
        (Method::Sgd, _) => return first_order(baselines::sgd, monitor, start),
        (Method::Adam, _) => return first_order(adam::adam, monitor, start),
        (Method::Svrg, _) => return first_order(baselines::svrg, monitor, start),
        (Method::TrustRegion, _) => Box::new(paper::Paper::full_batch(sum.terms(), options)),
        (_, Some(network)) => Box::new(network::Walking::new(network, options, checkpoint)?),
        (Method::Astr, _) if is_rough || options.curvature != CurvatureChoice::None => {
            Box::new(tuned::Tuned::new(&meter))
        }
        _ => Box::new(paper::Paper::new(sum.terms(), options)),
    };
    astr::outer_iterations(&meter, &mut *policy, monitor, (start, checkpoint))
}
