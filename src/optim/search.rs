//! The search along a step, and the damping.
//!
//! Both answer one trouble. A row that is classified surely has no curvature left, so the model does not
//! see that a step can throw it to the wrong side.

use super::meter::Meter;
use super::subproblem::Step;
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::dot;
use crate::objective::Objective;

/// A step is carried further while this share of its first slope is left. An exponential tail leaves 1/e.
const STILL_STEEP: f64 = 0.2;
/// The most passes to carry on a whole step, and to find the row that stopped a shortened one. Together
/// they cost what a short solve does.
const EXTENSIONS: usize = 2;
const BISECTIONS: usize = 5;
/// A whole step lowers the damping by this factor. A shortened one raises it by the square.
const DAMPING_RATE: f64 = 3.0;
/// The share of a row that it starts from once a step is shortened. By trial.
const LEAST_DAMPING: f64 = 0.1;

/// Carries an accepted step of CG further, since a pass costs far less than another solve.
///
/// A whole step may fall short, as curvature fades while rows are classified more surely. A shortened
/// one was most likely stopped by a row that had no curvature in the model. It must go on until that row
/// has some, or the next step would meet the same end.
pub(super) fn extend(meter: &Meter<'_>, from: &Point, mut step: Step) -> Result<Step> {
    // Lengths are multiples of the step. The minimum lies before `beyond`.
    let mut beyond = step.rejected.map_or(f64::INFINITY, |length| length / step.proposal.length);
    let first = dot(&from.gradient, &step.proposal.step);
    let (mut length, mut last_length, mut last_slope) = (1.0, 0.0, first);
    for _ in 0..if beyond.is_finite() { BISECTIONS } else { EXTENSIONS } {
        let slope = dot(&step.point.gradient, &step.proposal.step);
        let next = match step.rejected {
            Some(_) if slope < 2.0 * STILL_STEEP * first => {
                f64::midpoint(length, beyond).min(3.0 * length)
            }
            None if slope < STILL_STEEP * first && slope > last_slope && beyond.is_infinite() => {
                // The slope flattens, so it reaches zero well beyond where its secant does.
                let secant = (length - last_length) * slope / (last_slope - slope);
                length + (1.5 * secant).min(2.0 * length)
            }
            _ => break,
        };
        let x = meter.moved(&from.x, next, &step.proposal.step);
        let point = meter.evaluate(x, from.sample.clone(), true)?;
        if !point.is_finite() || point.value >= step.point.value - meter.resolution(from) {
            beyond = next;
            continue;
        }
        (last_length, last_slope, length) = (length, slope, next);
        step.gain += step.point.value - point.value;
        step.point = point;
    }
    Ok(step)
}

/// Curvature that is added for each column, as if it had part of one more row with its largest value.
/// That holds back the rare columns, through which a step throws rows to the wrong side. Common columns
/// hardly feel it.
#[derive(Clone, Copy)]
pub(crate) struct Damping {
    /// The curvature of that part of a row.
    pub level: f64,
    /// That of a whole row, or zero for a loss whose curvature never fades.
    most: f64,
}

impl Damping {
    /// It starts at a `share` of a row.
    pub fn new(objective: Option<&Objective<'_>>, share: f64) -> Self {
        let fading = objective.filter(|objective| !objective.shape.loss().facts().is_quadratic());
        let most = fading
            .map_or(0.0, |objective| objective.nominal_curvature() / objective.summary.rows as f64);
        Self { level: share * most, most }
    }

    /// What it adds to the curvature of a parameter.
    pub fn of(self, objective: &Objective<'_>, parameter: usize) -> f64 {
        let column = parameter % objective.shape.stride();
        let size = objective.summary.magnitudes.get(column).map_or(0.0, |&size| size.into());
        self.level * (size * objective.to_device.column(column).0).powi(2)
    }

    /// The rule of Levenberg and Marquardt.
    pub fn adapt(&mut self, step: &Step) {
        self.level = match step.rejected {
            Some(_) => {
                (DAMPING_RATE.powi(2) * self.level).max(LEAST_DAMPING * self.most).min(self.most)
            }
            None => self.level / DAMPING_RATE,
        };
    }
}
