//! The search along a step, and the damping.
//!
//! Both answer one trouble. A row that is classified surely has no curvature left, so the model does not
//! see that a step can throw it to the wrong side.

use super::meter::Meter;
use super::subproblem::{Direction, Step};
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
/// An exact search ends once this share of the first slope is left, or after so many trials.
const FLAT: f64 = 1e-3;
const TRIALS: usize = 30;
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

/// The multiple of a step at which F is least, for a kinked loss under a smooth penalty in one process.
///
/// Two products give every row's score along the whole line. Newton's method on the slope then needs no
/// pass, and ends once it has found the piece between two kinks that holds the minimum.
pub(super) fn exact_length(
    meter: &Meter<'_>,
    objective: &Objective<'_>,
    from: &Point,
    direction: &Direction,
) -> Result<f64> {
    let (rows, data, loss) =
        (objective.shard.part_of(&from.sample), objective.site.data, objective.shape.loss());
    let [scores, moves] =
        [&from.x, &direction.step].map(|x| objective.by_rows().first_layer(x, &rows));
    let (scores, moves, mut bend) = (scores?, moves?, vec![0.0; from.x.len()]);
    objective.penalty.add_gradient(&direction.step, &mut bend);
    let share = meter.sum.terms() as f64 / (objective.summary.total_weight() * rows.len() as f64);
    let of_penalty = dot(&bend, &direction.step);
    let derivatives = |length: f64| {
        let add = |[slope, curvature]: [f64; 2], ((row, score), change): ((usize, &f64), &f64)| {
            let [_, first, second] =
                loss.at(score + data.offset(row) + length * change, data.target(row));
            let weighted = share * data.weight(row) * change;
            [slope + weighted * first, curvature + weighted * change * second]
        };
        rows.iter().zip(&scores).zip(&moves).fold([length * of_penalty, of_penalty], add)
    };
    // The gradient has the first slope more exactly, so the rows only tell how it changes.
    let correction = -direction.slope - derivatives(0.0)[0];
    let (mut low, mut length, mut high) = (0.0, 1.0, f64::INFINITY);
    for _ in 0..TRIALS {
        let [slope, curvature] = derivatives(length);
        let slope = slope + correction;
        if slope.abs() <= FLAT * direction.slope {
            return Ok(length);
        }
        *(if slope < 0.0 { &mut low } else { &mut high }) = length;
        let next = length - slope / curvature;
        length = if low < next && next < high {
            next
        } else {
            f64::midpoint(low, high).min(2.0 * length)
        };
    }
    Ok(if low > 0.0 { low } else { length })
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
