//! Whether a certificate may leave out the directions in which its matrix is flat, and at what cost.

use super::reach::{Witnesses, farthest};
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::dot;
use crate::curvature::hessian::rounding;
use crate::curvature::{Hessian, Metric, Resolved};
use crate::objective::Objective;

/// The allowance for taking the flat directions of an `inverse` as exact dependences among the columns,
/// given the `gradient` on its block at a point. It is infinite if one of them is no such thing.
///
/// F does slope a little along a direction that only the rounding of its columns gives a length. The
/// minimum of the others then depends on which column is held still, so the gap must cover each choice.
pub(super) fn allowance(
    objective: &Objective<'_>,
    witnesses: &Witnesses,
    (hessian, inverse): (&Hessian<'_>, &Resolved),
    gradient: &[f64],
    point: &Point,
) -> Result<f64> {
    let value = point.value;
    // Only all the rows can show that columns are dependent to within their own rounding.
    if inverse.sloping(gradient, value, witnesses.are_all).next().is_some() {
        return Ok(f64::INFINITY);
    }
    let of_penalised =
        inverse.clean_flat(4.0).into_iter().zip(&inverse.flat).map(|(clean, flat)| {
            gain_along(
                objective,
                point,
                &hessian.block.spread(&clean.direction),
                dot(&flat.direction, gradient),
            )
            .sqrt()
        });
    let mut total = of_penalised.sum::<f64>();
    for direction in inverse.sloping(gradient, value, false) {
        let positions = direction.iter().zip(&hessian.block.positions);
        let parts =
            Vec::from_iter(positions.map(|(part, &at)| part.abs() * largest_error(objective, at)));
        // Rows that have next to no curvature hide from the matrix, but not from this.
        let moved = farthest(objective, &witnesses.rows, &hessian.block.spread(direction))?;
        if moved > 4.0 * parts.iter().sum::<f64>() {
            return Ok(f64::INFINITY);
        }
        // Holding a column moves the direction's slope onto it.
        let cost = |j: usize| {
            let mut force = vec![0.0; direction.len()];
            force[j] = dot(direction, gradient) / direction[j];
            dot(&force, &inverse.solved(&force))
        };
        let most = parts.iter().copied().fold(0.0, f64::max);
        total += 2.0
            * (0..parts.len())
                .filter(|&j| parts[j] > most / 4.0)
                .map(cost)
                .fold(0.0, f64::max)
                .sqrt();
    }
    Ok(total * total)
}

/// The most that F can gain along a flat `direction` on which it has a `slope`, if the penalty limits that.
/// Such a direction has a minimum, however dependent its columns are.
fn gain_along(objective: &Objective<'_>, point: &Point, direction: &[f64], slope: f64) -> f64 {
    let (mut curvature, mut length) = (0.0, f64::INFINITY);
    for (at, &part) in direction.iter().enumerate().filter(|(_, part)| **part != 0.0) {
        let (term, x) = (objective.penalty.term(at), point.x[at]);
        curvature += term.curvature() * part * part;
        length = length.min(((term.next_breakpoint(x, -slope * part) - x) / part).abs());
    }
    // Twice the gain, as a decrement is.
    let gain = (slope * slope / curvature).min(2.0 * slope.abs() * length);
    if gain.is_finite() { gain } else { 0.0 }
}

/// The most that rounding can have moved a value of a parameter's column, in the method's coordinates.
fn largest_error(objective: &Objective<'_>, parameter: usize) -> f64 {
    let Objective { shape, site, summary, to_model, .. } = objective;
    let j = parameter % shape.stride();
    let Some(&magnitude) = summary.magnitudes.get(j) else { return 0.0 };
    let (shift, scale) = site.conditioning.column(j);
    let centre = site.data.features().origins().of(j) + f64::from(shift);
    objective.precision().resolution(j)
        * to_model.column(j).0
        * (centre.abs() + f64::from(magnitude / scale))
}

/// Whether a factor that was found in single precision would have shown any dependence. It would not show
/// one among `f32` columns that are far from zero, whose shifts have made their rounding errors large. And
/// a pivot that is barely over the rounding of the sums may be nothing else.
pub(super) fn is_visible(
    objective: &Objective<'_>,
    hessian: &Hessian<'_>,
    inverse: &Resolved,
) -> bool {
    let Objective { shape, site, summary, .. } = objective;
    let is_sharp = |j: usize| {
        let (shift, scale) = site.conditioning.column(j);
        let error = f64::from(f32::EPSILON * shift * scale);
        !site.data.features().is_single(j)
            || shape.features as f64 * error * error
                <= f64::from(f32::EPSILON) * summary.mean_squares[j]
    };
    !objective.precision().is_single()
        || (0..shape.features).all(is_sharp)
            && inverse
                .pivots()
                .all(|(at, pivot)| pivot > 8.0 * rounding(objective) * hessian.curvature(at))
}
