//! Coming down from a stronger λ, for a loss with a kink.
//!
//! Under a faint penalty, a step that is blind to the rows beyond their kinks is stopped by the first of
//! them, so Newton's method would take a step for each row. But the rows that have curvature at the
//! optimum change little from one λ to the next, and a few steps find those.

use std::ops::ControlFlow;

use crate::Result;
use crate::core::add_new;
use crate::objective::Objective;
use crate::optim::meter::Meter;
use crate::optim::policy::Pulse;
use crate::optim::route::stiffness;
use crate::optim::{Aim, Options, Stage, Status};

/// The first λ leaves this ratio of a row's curvature to the penalty's, at which few steps are stopped.
const FIRST_STIFFNESS: f64 = 10.0;
/// From one λ to the next. By trial.
const RATIO: f64 = 20.0;
/// The relative gap to which each is solved. The next λ moves the optimum by far more.
const TOLERANCE: f64 = 1e-2;

/// The optimum under a λ that is a little stronger than the objective's, from `x`.
pub(crate) fn run(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    mut x: Vec<f64>,
    pulse: Pulse<'_>,
) -> Result<Vec<f64>> {
    let (penalty, [last, _]) = (&objective.penalty, objective.penalty.strengths());
    let mut lambda = last * stiffness(objective) / FIRST_STIFFNESS;
    while lambda > last * RATIO.sqrt() {
        // Single precision would lose the penalty in the rounding of the rows' curvature.
        if stiffness(objective) * last / lambda * meter.epsilon() > 1.0
            && objective.precision().refine()?
        {
            meter.enter(Stage::Double);
        }
        let options = Options {
            tolerance: TOLERANCE,
            max_passes: meter.options.max_passes - meter.work().passes,
            seed: meter.options.seed,
            ..Options::default()
        };
        let mut stop = Ok(false);
        let observer = &mut |_: &_, _: &_| {
            stop = penalty.with_lambda(last, &mut *pulse);
            if matches!(stop, Ok(false)) {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        };
        let start = (x, Aim::Start { is_warm: true });
        let run = || crate::optim::run(objective, Some(objective), start, &options, observer);
        let found = penalty.with_lambda(lambda, run)?;
        meter.count(found.report.work.passes * objective.summary.rows as f64, 1.0);
        add_new(&mut meter.route.borrow_mut(), found.report.route);
        x = found.x;
        if stop? || found.report.status == Status::Interrupted || meter.is_exhausted()? {
            break;
        }
        lambda /= RATIO;
    }
    Ok(x)
}
