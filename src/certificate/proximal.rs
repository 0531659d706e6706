//! The duality gap under any penalty, from a step that the caller found.

use super::reach::Witnesses;
use super::rounding::Noise;
use super::{Evidence, residual};
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, dot, plus_scaled, scaled};
use crate::curvature::{Cholesky, Metric, full};
use crate::objective::{Block, Objective};

/// The bound from any `step` p. It is tight if p solves the proximal Newton subproblem of the
/// witnesses' matrix H. `face` may give some columns, and the inverse of H on what p leaves nonzero.
///
/// As in [`with_step`](super::with_step), take αᵢ = ℓᵢ′ + ℓᵢ″ p zᵢ on the witnesses, so that the losses'
/// part of the gap is at most pᵀ H p. The penalty's part is R(x) + R\*(v) − vᵀx, for v = −Σᵢ wᵢ αᵢ zᵢ.
/// That is finite only if v is zero where R is, so p is first corrected on those parameters.
///
/// Without λ, it also needs that no |vⱼ| is over λ₁, which rounding can upset. Then s α is taken, with
/// s = λ₁ / max |vⱼ|. Let G be the gap without R\*. The dual objective is concave, and not negative at
/// α = 0 since no loss is. So at s α it is at least s (F − G), and
///
/// ```text
/// F(x) − F*  ≤  (1 − s) F + s G.
/// ```
pub(crate) fn with_proximal_step(
    objective: &Objective<'_>,
    point: &Point,
    witnesses: &Witnesses,
    mut step: Vec<f64>,
    face: Option<(&[u32], &dyn Metric)>,
) -> Result<Evidence> {
    let (penalty, rows) = (&objective.penalty, &witnesses.rows);
    let free = Block::new(&objective.shape, &penalty.exempt);
    let mut slopes = residual(objective, rows, [&point.gradient, &step])?;
    let noise = Noise::new(objective, point, &objective.summary.mean_squares);
    let mut rounding = noise.of_scores();
    if objective.to_device.intercept || !free.columns.is_empty() {
        let matrix = full::of_losses(objective, rows, &free.columns, |_, element| {
            *element *= 1.0 + full::rounding(objective);
        })?;
        let Some(factor) = Cholesky::of_semidefinite(&matrix) else { return Ok(Evidence::NONE) };
        add_scaled(&mut step, -1.0, &free.spread(&factor.solved(&free.gather(&slopes))));
        slopes = residual(objective, rows, [&point.gradient, &step])?;
        // What is left there is charged as an error in the gradient.
        let left = free.gather(&slopes);
        rounding += dot(&left, &factor.solved(&left)) + noise.inside(&free.columns, &factor);
    }
    if !witnesses.allow(objective, &step)? {
        return Ok(Evidence::NONE);
    }

    let mut v = scaled(-1.0, &slopes);
    penalty.add_gradient(&plus_scaled(&point.x, 1.0, &step), &mut v);
    let mut product = plus_scaled(&slopes, -1.0, &point.gradient);
    penalty.add_gradient(&scaled(-1.0, &step), &mut product);
    let (of_losses, duality) = (dot(&step, &product), penalty.duality(&point.x, &v));
    let shrunk = if duality.steepest > penalty.l1 { penalty.l1 / duality.steepest } else { 1.0 };
    let by_shrinking =
        (1.0 - shrunk) * point.value + shrunk * (of_losses + duality.gap_without_conjugate);
    let bound = by_shrinking.min(of_losses + duality.gap);

    let by_curvature =
        face.map_or(f64::INFINITY, |(columns, inverse)| noise.inside(columns, inverse));
    let by_penalty = if penalty.lambda > 0.0 { noise.outside(&[]) } else { f64::INFINITY };
    rounding += by_curvature.min(by_penalty).min(noise.at_first_order());
    // Rounding can leave a gap of zero a little below it.
    Ok(if bound.is_nan() { Evidence::NONE } else { Evidence::allowing(bound.abs(), rounding) })
}
