//! The duality gap under any penalty, from a step that the caller found.

use super::reach::Witnesses;
use super::rounding::Noises;
use super::{Evidence, Gap, residual};
use crate::Result;
use crate::core::sum::Point;
use crate::core::vector::{add_scaled, dot, plus_scaled, scaled};
use crate::curvature::{Hessian, Metric};
use crate::objective::Objective;

/// The bound from any `step` p. It is tight if p solves the proximal Newton subproblem of the
/// witnesses' matrix H.
///
/// As in [`with_step`](super::with_step), take αᵢ = ℓᵢ′ + ℓᵢ″ p zᵢ on the witnesses, so that the losses'
/// part of the gap is at most pᵀ H p. The penalty's part is R(x) + R\*(v) − vᵀx, for v = −Σᵢ wᵢ αᵢ zᵢ.
/// That is finite only if v is zero where R is. So those parameters are *pinned*: p is corrected on
/// them until v is zero there, and what rounding leaves is charged as an error in the gradient.
///
/// Without λ, it also needs that no |vⱼ| is over λ₁, which rounding can upset. Then s α is taken, with
/// s = λ₁ / max |vⱼ|. Let G be the gap without R\*. The dual objective is concave, and not negative at
/// α = 0 since no loss is. So at s α it is at least s (F − G), and
///
/// ```text
/// F(x) − F*  ≤  (1 − s) F + s G.
/// ```
///
/// That charges rounding at first order, which is too dear under a faint penalty or a tight tolerance.
/// So if the bound is over `tolerated`, and the caller names the `columns` of a matrix that it can
/// afford, the weights in use are pinned too, each at its λ₁.
pub(crate) fn with_proximal_step(
    objective: &Objective<'_>,
    point: &Point,
    witnesses: &Witnesses,
    step: &[f64],
    (columns, tolerated): (Option<&[u32]>, f64),
) -> Result<Evidence> {
    let (noises, as_given) = (Noises::new(objective, point), !objective.is_to_rounded_features());
    let slopes = residual(objective, &witnesses.rows, [&point.gradient, step])?;
    let proof = Proof { objective, point, witnesses, noises, step, slopes };
    let plain = proof.pinning(&objective.penalty.exempt, false)?;
    let bound = |evidence: &Evidence| match evidence {
        Evidence::Gap(gap) => gap.bound(as_given),
        Evidence::Unresolved => f64::INFINITY,
    };
    let Some(columns) = columns.filter(|_| bound(&plain) > tolerated) else { return Ok(plain) };
    let pinned = proof.pinning(columns, true)?;
    Ok(if bound(&pinned) < bound(&plain) { pinned } else { plain })
}

struct Proof<'a> {
    objective: &'a Objective<'a>,
    point: &'a Point,
    witnesses: &'a Witnesses,
    noises: Noises<'a>,
    step: &'a [f64],
    /// g + (H + R″) p
    slopes: Vec<f64>,
}

impl Proof<'_> {
    /// The slope that a parameter must be pinned at, if it is in use or rounding could bring it into use.
    fn pin(&self, at: usize) -> Option<f64> {
        let (threshold, stride) =
            (self.objective.penalty.threshold(at), self.objective.shape.stride());
        let (slope, moved) = (self.slopes[at], self.point.x[at] + self.step[at]);
        if threshold == 0.0 || moved != 0.0 {
            return Some(-threshold.copysign(moved));
        }
        let is_near = slope.abs() + 4.0 * self.noises.deviation(at % stride) > threshold;
        is_near.then(|| slope.clamp(-threshold, threshold))
    }

    /// The bound with the intercepts and some `columns` pinned. With `face`, those should hold every
    /// weight in use.
    fn pinning(&self, columns: &[u32], face: bool) -> Result<Evidence> {
        let Self { objective, point, witnesses, .. } = *self;
        let (penalty, rows) = (&objective.penalty, &witnesses.rows);
        let (mut step, mut slopes, mut allowances) =
            (self.step.to_vec(), self.slopes.clone(), [0.0; 2]);
        let mut covers_all = false;
        if objective.to_device.intercept || !columns.is_empty() {
            let hessian = Hessian::new(objective, rows, columns)?;
            let (block, pins) =
                (&hessian.block, hessian.block.positions.iter().map(|&at| self.pin(at)));
            let pins = Vec::from_iter(pins);
            let pinned = Vec::from_iter((0..pins.len()).filter(|&at| pins[at].is_some()));
            covers_all =
                face && pinned.len() == (0..step.len()).filter_map(|at| self.pin(at)).count();
            let Some(inverse) = hessian.factor(1.0, &pinned)? else {
                return Ok(Evidence::Unresolved);
            };
            let excess = |slopes: &[f64]| {
                let pairs = block.positions.iter().zip(&pins);
                Vec::from_iter(pairs.map(|(&at, pin)| pin.map_or(0.0, |pin| slopes[at] - pin)))
            };
            add_scaled(&mut step, -1.0, &block.spread(&inverse.solved(&excess(&slopes))));
            slopes = residual(objective, rows, [&point.gradient, &step])?;
            let left = excess(&slopes);
            if witnesses.miss_a_slope(&inverse, &left, point.value) {
                return Ok(Evidence::NONE);
            }
            for (&at, pin) in block.positions.iter().zip(&pins) {
                slopes[at] = pin.unwrap_or(slopes[at]);
            }
            allowances = self.noises.allowances(|noise| noise.inside(columns, &inverse));
            allowances[0] += dot(&left, &inverse.solved(&left));
        }
        if !witnesses.allow(objective, &step)? {
            return Ok(Evidence::NONE);
        }
        if !covers_all {
            let more =
                self.noises.allowances(|noise| noise.outside(&[]).min(noise.at_first_order()));
            add_scaled(&mut allowances, 1.0, &more);
        }

        let mut v = scaled(-1.0, &slopes);
        penalty.add_gradient(&plus_scaled(&point.x, 1.0, &step), &mut v);
        let mut product = plus_scaled(&slopes, -1.0, &point.gradient);
        penalty.add_gradient(&scaled(-1.0, &step), &mut product);
        let (of_losses, duality) = (dot(&step, &product), penalty.duality(&point.x, &v));
        let shrunk =
            if duality.steepest > penalty.l1 { penalty.l1 / duality.steepest } else { 1.0 };
        let by_shrinking =
            (1.0 - shrunk) * point.value + shrunk * (of_losses + duality.gap_without_conjugate);
        let bound = by_shrinking.min(of_losses + duality.gap);
        // Rounding can leave a gap of zero a little below it.
        Ok(if bound.is_nan() {
            Evidence::NONE
        } else {
            Evidence::Gap(Gap::proved(bound.abs(), allowances))
        })
    }
}
