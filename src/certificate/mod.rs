//! Bounds on F(x) − F\* for a convex problem. All are one duality gap.
//!
//! Write F(x) = Σᵢ wᵢ ℓᵢ(ηᵢ) + R(x), with scores ηᵢ = x zᵢ, shares of the weight wᵢ, and the penalty
//! R. Take any slopes αᵢ, and let r = Σᵢ wᵢ αᵢ zᵢ + ∇R(x) be the gradient that they would give. By the
//! inequality of Fenchel and Young, if r is zero for every parameter that R skips, then
//!
//! ```text
//! F(x) − F*  ≤  Σᵢ wᵢ [ℓᵢ(ηᵢ) + ℓᵢ*(αᵢ) − αᵢᵀηᵢ]  +  ‖r‖² / 4λ.                          (1)
//! ```
//!
//! The bounds differ in their choice of α. Nothing in (1) rests on how the method found x, or on what
//! its models of the Hessian missed.

mod dependence;
mod evidence;
mod proximal;
mod reach;
mod rounding;
pub(crate) mod separation;

pub use self::evidence::GapKind;
pub(crate) use self::evidence::{Evidence, Gap};
pub(crate) use self::proximal::{forecast_without_step, with_any_step};
pub(crate) use self::reach::{Witnesses, strain};
use self::rounding::Noises;
pub(crate) use self::rounding::error_of_value;
use crate::core::sum::Point;
use crate::core::tuning;
use crate::core::vector::{add_scaled, dot, scaled};
use crate::curvature::hessian::{Lean, all_columns};
use crate::curvature::{Hessian, Metric};
use crate::objective::{Block, Objective, Rows};
use crate::{FiniteSum, Result, Sample};

/// The parameters in a certificate's matrix, if all of them would be too many.
const CERTIFIED_PART: usize = 512;
/// The discounts that [`with_step`] tries in turn. The last suits the most that `f32` can lose.
const DISCOUNTS: [f64; 6] = [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5];

/// The bound that costs no pass: α is the slope of the loss at x.
///
/// The first sum in (1) is then zero and r is the gradient, so the bound is ‖g‖² / 4λ. It needs the
/// gradient of any intercept to be zero.
pub(crate) fn without_step(objective: &Objective<'_>, point: &Point) -> Evidence {
    let (stride, penalty) = (objective.shape.stride(), &objective.penalty);
    if point.gradient[stride - 1..].iter().step_by(stride).any(|&bias| bias != 0.0) {
        return Evidence::NONE;
    }
    let allowances = Noises::new(objective, point).allowances(|noise| noise.outside(&[]));
    Evidence::Gap(Gap::proved(penalty.smooth_gap(&point.gradient), allowances))
}

/// F itself, since no loss is negative. This proves a regression that fits exactly.
pub(crate) fn by_value(objective: &Objective<'_>, point: &Point) -> Evidence {
    Evidence::Gap(Gap::proved(point.value, Noises::new(objective, point).allowances(|_| 0.0)))
}

/// About what [`with_step`] would find for the intercepts alone. It is no bound, but costs no pass.
pub(crate) fn forecast(objective: &Objective<'_>, value: f64, gradient: &[f64]) -> f64 {
    let Objective { shape, summary, to_device, penalty, .. } = objective;
    let mut total = penalty.smooth_gap(gradient);
    // The curvature of a loss with a decay is about its value.
    let curvature =
        shape.loss().facts().decay.map_or(objective.nominal_curvature() / 4.0, |_| value);
    for unit in gradient.chunks(shape.stride()).filter(|unit| unit[shape.features] != 0.0) {
        // A step of the intercept moves the gradient of each weight by the mean of its column.
        let (bias, mut change) = (unit[shape.features], 0.0);
        for (j, gradient) in unit[..shape.features].iter().enumerate() {
            let (gain, offset) = to_device.column(j);
            let shift = bias * (gain * summary.squares.mean(j) + offset);
            change += shift * (shift - 2.0 * gradient);
        }
        total += change / (2.0 * penalty.curvature()) + bias * bias / curvature;
    }
    if total >= 0.0 { total } else { f64::INFINITY }
}

/// The bound from a Newton step on the intercepts and the weights of some ascending `columns`, which
/// together are the block B. It looks at the rows of `sample`, and uses about `budget` of them. It
/// gives up on a bound over `tolerated`.
///
/// Give each row a share θᵢ in [0, 1]: one *discount* θ for those used, and zero for the rest. Let
/// H = Σᵢ wᵢ θᵢ ℓᵢ″ zᵢ zᵢᵀ, and let the step p solve (H + R″) p = −g on B and be zero elsewhere. Take
/// αᵢ = ℓᵢ′ + θᵢ ℓᵢ″ p zᵢ, so that r = g + H p.
///
/// - On B, r = −R″ p. That is zero for the intercepts, as (1) demands, and adds λ‖p‖² at most.
/// - If no θᵢ p zᵢ is beyond the loss's [reach](crate::loss::Convexity), the first sum in (1) is at
///   most Σᵢ wᵢ θᵢ² (p zᵢ)ᵀ ℓᵢ″ (p zᵢ) ≤ pᵀ H p.
///
/// Those two together are at most pᵀ (H + R″) p = −gᵀp, the Newton decrement. So
///
/// ```text
/// F(x) − F*  ≤  −gᵀp  +  ‖g + H p‖² / 4λ, the norm taken outside B.
/// ```
///
/// The test of the reach matters: one huge value in a row that is nearly saturated could otherwise
/// hide any gap behind its curvature. A discount below 1 shrinks both the reach and the rounding
/// errors of H, and so lets the penalty speak for directions that are dependent or nearly separated.
///
/// In double precision H may be flat along some directions. If g is too, their columns are dependent,
/// and the bound is for the problem in which they are exactly so.
pub(crate) fn with_step(
    objective: &Objective<'_>,
    point: &Point,
    columns: &[u32],
    (sample, budget): (&Sample, usize),
    tolerated: f64,
) -> Result<Evidence> {
    let block = Block::new(&objective.shape, columns);
    let gradient = block.gather(&point.gradient);
    let newton = |inverse: &dyn Metric| block.spread(&scaled(-1.0, &inverse.solved(&gradient)));
    let witnesses = Witnesses::choose(objective, &point.x, (sample, budget), |rows| {
        let hessian = Hessian::new(objective, rows, columns, Lean::Down)?;
        // A discount lets the penalty speak for what single precision cannot resolve.
        for discount in DISCOUNTS {
            if let Some(inverse) = hessian.factor(discount, &hessian.all())? {
                return Ok(scaled(discount, &newton(&inverse)));
            }
        }
        Ok(vec![0.0; point.x.len()])
    })?;
    let hessian = Hessian::new(objective, &witnesses.rows, columns, Lean::Down)?;
    let noises = Noises::by_curvature(objective, point, &hessian);

    let mut evidence =
        if sample.len() == objective.terms() { Evidence::Unresolved } else { Evidence::NONE };
    // Without a penalty, a discount changes neither the reach nor what can be resolved.
    let tried = if objective.penalty.has_strength() { DISCOUNTS.len() } else { 1 };
    for &discount in &DISCOUNTS[..tried] {
        let Some(inverse) = hessian.factor(discount, &hessian.all())? else { continue };
        let of_flat =
            dependence::allowance(objective, &witnesses, (&hessian, &inverse), &gradient, point)?;
        if of_flat.is_infinite() {
            return Ok(Evidence::NONE);
        }
        let step = newton(&inverse);
        let decrement = -dot(&step, &point.gradient);
        let rows = Rows { share: discount * witnesses.rows.share, ..witnesses.rows.clone() };
        if decrement > tolerated && discount < 1.0 {
            break;
        }
        if witnesses.allow(objective, &scaled(discount, &step))? {
            let bound = decrement + rest(objective, &block, &rows, [&point.gradient, &step])?;
            let mut allowances =
                noises.allowances(|noise| noise.inside(columns, &inverse) + noise.outside(columns));
            allowances[0] += of_flat;
            let has_full_rank = inverse.flat.is_empty()
                && block.is_whole()
                && dependence::is_visible(objective, &hessian, &inverse);
            return Ok(Evidence::Gap(Gap {
                has_full_rank,
                ..Gap::proved(bound.abs(), allowances)
            }));
        }
        if discount == 1.0 {
            evidence = Evidence::NONE;
        }
    }
    Ok(evidence)
}

/// ‖g + H p‖² / 4λ outside the block.
fn rest(
    objective: &Objective<'_>,
    block: &Block,
    rows: &Rows,
    [gradient, step]: [&[f64]; 2],
) -> Result<f64> {
    if block.is_whole() {
        return Ok(0.0);
    }
    let mut residual = residual(objective, rows, [gradient, step])?;
    block.positions.iter().for_each(|&at| residual[at] = 0.0);
    Ok(objective.penalty.smooth_gap(&residual))
}

/// g + (H + R″) p
fn residual(
    objective: &Objective<'_>,
    rows: &Rows,
    [gradient, step]: [&[f64]; 2],
) -> Result<Vec<f64>> {
    let mut residual = vec![0.0; step.len()];
    if step.iter().any(|&part| part != 0.0) {
        objective.by_rows().hessian_of(rows)?.multiply(step, &mut residual)?;
    }
    add_scaled(&mut residual, 1.0, gradient);
    Ok(residual)
}

/// The columns for [`with_step`]: all if their matrix is affordable. Else those with the largest
/// values, in which ‖g‖² / 4λ overstates the gap most.
pub(crate) fn block_columns(objective: &Objective<'_>) -> Vec<u32> {
    let mut columns = all_columns(objective);
    if objective.dimension() > tuning::LARGEST_MATRIX {
        let size = |j: u32| {
            let (j, units) = (j as usize, objective.to_device.column(j as usize).0.powi(2));
            (objective.summary.mean_squares[j] * units).max(f64::MIN_POSITIVE)
                / objective.penalty.term(j).curvature()
        };
        // Nothing but the matrix can speak for a column that the penalty skips.
        let free = Some(objective.penalty.exempt_columns().len() * objective.shape.units());
        let order =
            free.filter(|&free| free < tuning::LARGEST_MATRIX).unwrap_or(0).max(CERTIFIED_PART);
        let count = (order / objective.shape.units()).min(columns.len() - 1);
        columns.select_nth_unstable_by(count, |&a, &b| size(b).total_cmp(&size(a)));
        columns.truncate(count);
        columns.sort_unstable();
    }
    columns
}

/// About what the other columns add to the bound of [`with_step`].
pub(crate) fn forecast_outside(
    objective: &Objective<'_>,
    columns: &[u32],
    gradient: &[f64],
) -> f64 {
    let mut rest = gradient.to_vec();
    Block::new(&objective.shape, columns).positions.iter().for_each(|&at| rest[at] = 0.0);
    objective.penalty.smooth_gap(&rest)
}
