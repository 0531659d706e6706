//! The proximal Newton method (Lee, Sun and Saunders, 2014), for a penalty with L1 or with columns
//! that it skips.
//!
//! Each iteration takes the gradient on all rows, and minimises the penalty plus a quadratic model of
//! the losses over a working set of columns. That leaves exact zeros. Only the curvature is sampled.

mod columns;
mod explicit;
mod implicit;
mod steps;
mod subproblem;
mod working_set;

use steps::{Proposal, Steps};

use super::convergence::{Attempts, Judge};
use super::meter::Meter;
use super::monitor::Monitor;
use super::policy::Plan;
use super::report::{Solution, Status};
use crate::Result;
use crate::certificate::{self, Evidence};
use crate::core::sum::Point;
use crate::core::tuning;
use crate::core::vector::{dot, plus_scaled, scaled};
use crate::objective::Objective;

pub(super) fn iterations(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    mut monitor: Monitor<'_>,
    start: Vec<f64>,
) -> Result<Solution> {
    let terms = meter.sum.terms();
    let mut point = monitor.start(meter, start, terms)?;
    let (mut judge, mut attempts) = (Judge::new(&point), Attempts::NONE);
    let mut steps = Steps::new(objective, meter.options.seed);
    let status = loop {
        let plan =
            Plan { sample_size: terms, curvature_sample_size: steps.rows_used, inner_steps: 1 };
        if let Some(status) =
            monitor.record(meter, &point.x, Some(point.value), plan, f64::INFINITY)?
        {
            break status;
        }
        let proposal = steps.propose(meter, &point)?;
        let (expected, target) = (2.0 * proposal.predicted, judge.target(meter, point.value));
        let mut unresolved = judge.is_stalled();
        if unresolved || proposal.is_complete && attempts.is_due(expected, target) {
            // A first attempt takes no more rows than it seems to need.
            let share =
                if attempts.count == 0 && !unresolved { 2.0 * expected / target } else { 1.0 };
            attempts.record(expected);
            let evidence = match point.value < objective.least_scale() {
                true => certificate::by_value(objective, &point),
                false => steps.certify(meter, &point, &proposal, share)?,
            };
            if judge.accepts(meter, &point, &evidence, &mut monitor.gap) {
                break Status::Converged;
            }
            unresolved |= match evidence {
                Evidence::Gap(gap) => gap.allowance(meter.is_to_given_numbers()) > target / 2.0,
                Evidence::Unresolved => true,
            };
        }
        if (unresolved || steps.is_held_back()) && objective.refine()? {
            point = meter.evaluate(point.x, meter.all(), true)?;
            (judge, attempts) = (Judge::new(&point), Attempts::NONE);
            steps.forget();
            continue;
        } else if judge.is_stalled() {
            break Status::PrecisionLimit;
        }

        let found = search(meter, objective, &point, &proposal)?;
        steps.learn(&point, found.as_ref().map(|found| (&found.point, found.length)));
        judge.note(meter, found.as_ref().map_or(0.0, |found| found.gain), point.value);
        point = match found {
            Some(found) => found.point.no_higher(point.value),
            None => point,
        };
    };
    Ok(monitor.finish(meter, point, status))
}

struct Found {
    point: Point,
    /// The share of the step that was taken.
    length: f64,
    gain: f64,
}

/// Shortens a step until F gains a share of what its slope promises.
fn search(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    from: &Point,
    proposal: &Proposal,
) -> Result<Option<Found>> {
    let (penalty, resolution) = (&objective.penalty, meter.resolution(from.value));
    let rough_gain = |x: &[f64]| penalty.rough_gain(&from.x, x);
    let whole = plus_scaled(&from.x, 1.0, &proposal.step);
    let slope = rough_gain(&whole) - dot(&from.gradient, &proposal.step);
    let mut length = 1.0;
    while length * slope > meter.epsilon() * resolution && !meter.is_exhausted()? {
        let step = scaled(length, &proposal.step);
        let point = meter.evaluate(plus_scaled(&from.x, 1.0, &step), meter.all(), true)?;
        let gain = from.gain(&point, &step, rough_gain(&point.x), resolution);
        if gain >= tuning::ACCEPT * length * slope {
            return Ok(Some(Found { point, length, gain }));
        }
        // The minimum of the parabola through the slope and the gain.
        length *= (0.5 / (1.0 - gain / (length * slope))).clamp(tuning::LEAST_SHRINK, 0.5);
    }
    Ok(None)
}
