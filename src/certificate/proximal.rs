//! The duality gap under any penalty, from a step that the caller found.

use super::reach::Witnesses;
use super::rounding::Noises;
use super::{Evidence, Gap, dependence, residual};
use crate::Result;
use crate::core::sum::Point;
use crate::core::tuning::LARGEST_PROOF;
use crate::core::vector::{add_scaled, dot, plus_scaled, scaled};
use crate::curvature::hessian::Lean;
use crate::curvature::{Hessian, Metric};
use crate::objective::Objective;

/// The bound from any `step` p. It is tight if p minimises the penalty plus the quadratic model of the
/// witnesses' matrix H. It is `None` if it would need too large a matrix.
///
/// As in [`with_step`](super::with_step), take αᵢ = ℓᵢ′ + ℓᵢ″ p zᵢ on the witnesses, so that the losses'
/// part of the gap is at most pᵀ H p. The penalty's part is R(x) + R\*(v) − vᵀx, for v = −Σᵢ wᵢ αᵢ zᵢ.
/// That is finite only if v is zero for an unpenalised parameter that is in use. So those are *pinned*:
/// p is corrected on them until v is zero there, and what rounding leaves is charged as an error in the
/// gradient.
///
/// Without λ, it also needs that no |vⱼ| is over λ₁, which rounding can upset. Then s α is taken, for the
/// greatest share s that mends this. The losses' part of the dual objective is concave, and not negative
/// at α = 0 since no loss is. So with L for the mean loss at x,
///
/// ```text
/// F(x) − F*  ≤  (1 − s) L  +  s pᵀ H p  +  R(x) + R*(s v) − s vᵀx.
/// ```
///
/// That charges rounding at first order, which is too dear under a faint penalty or a tight tolerance.
/// So if the bound is over `tolerated`, all the weights in use are pinned too, each at its λ₁.
pub(crate) fn with_any_step(
    objective: &Objective<'_>,
    point: &Point,
    witnesses: &Witnesses,
    step: &[f64],
    tolerated: f64,
) -> Result<Option<Evidence>> {
    let (noises, penalty, stride) =
        (Noises::new(objective, point), &objective.penalty, objective.shape.stride());
    let slopes = residual(objective, &witnesses.rows, [&point.gradient, step])?;
    let moved = plus_scaled(&point.x, 1.0, step);
    // The slope at which a parameter would be pinned, if it is in use or rounding could bring it into use.
    let pin = |at: usize| {
        let (term, moved) = (penalty.term(at), moved[at]);
        let is_near = term.excess(moved, slopes[at]) >= -4.0 * noises.deviation(at % stride);
        is_near.then(|| (at, term.balance(moved, slopes[at])))
    };
    let face = Vec::from_iter(penalty.contenders(&moved, &slopes, 0.9).into_iter().filter_map(pin));
    let unpenalised =
        Vec::from_iter(face.iter().copied().filter(|&(at, _)| !penalty.term(at).has_strength()));
    let proof = Proof { objective, point, witnesses, noises, step, slopes };
    let bound = |evidence: &Option<Evidence>| match evidence {
        Some(Evidence::Gap(gap)) => gap.bound(!objective.precision().is_to_rounded_features()),
        _ => f64::INFINITY,
    };
    let plain = proof.pinning(&unpenalised, unpenalised.len() == face.len())?;
    if bound(&plain) <= tolerated || unpenalised.len() == face.len() {
        return Ok(plain);
    }
    let pinned = proof.pinning(&face, true)?;
    Ok(if bound(&pinned) < bound(&plain) { pinned } else { plain })
}

/// About what [`with_any_step`] would find for a step of zero. It is no bound, but costs no pass.
pub(crate) fn forecast_without_step(objective: &Objective<'_>, point: &Point) -> f64 {
    let (penalty, mut v) = (&objective.penalty, scaled(-1.0, &point.gradient));
    penalty.add_gradient(&point.x, &mut v);
    let (share, loss) = (penalty.feasible_share(&v), point.value - penalty.value(&point.x));
    let biases =
        point.gradient[objective.shape.features..].iter().step_by(objective.shape.stride());
    let of_biases = biases.map(|slope| slope * slope).sum::<f64>() / objective.nominal_curvature();
    of_biases
        + penalty
            .gap(&point.x, &v)
            .min((1.0 - share) * loss + penalty.gap(&point.x, &scaled(share, &v)))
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
    /// The bound with some ascending parameters pinned at their slopes, which may be the `whole_face`.
    fn pinning(&self, pins: &[(usize, f64)], whole_face: bool) -> Result<Option<Evidence>> {
        let Self { objective, point, witnesses, .. } = *self;
        let (shape, penalty, rows) = (&objective.shape, &objective.penalty, &witnesses.rows);
        let mut columns = Vec::from_iter(pins.iter().map(|&(at, _)| (at % shape.stride()) as u32));
        columns.sort_unstable();
        columns.dedup();
        columns.pop_if(|&mut bias| bias as usize == shape.features);
        if columns.len() * shape.units() > LARGEST_PROOF {
            return Ok(None);
        }
        let (mut step, mut slopes, mut allowances) =
            (self.step.to_vec(), self.slopes.clone(), [0.0; 2]);
        if objective.to_device.intercept || !columns.is_empty() {
            let hessian = Hessian::new(objective, rows, &columns, Lean::Down)?;
            let place =
                |&(at, _): &(usize, f64)| hessian.block.positions.partition_point(|&own| own < at);
            let places = Vec::from_iter(pins.iter().map(place));
            let Some(inverse) = hessian.factor(1.0, &places)? else {
                return Ok(Some(Evidence::Unresolved));
            };
            let excess = |slopes: &[f64]| {
                let mut excess = vec![0.0; hessian.order()];
                places
                    .iter()
                    .zip(pins)
                    .for_each(|(&place, &(at, pin))| excess[place] = slopes[at] - pin);
                excess
            };
            // A correction would leave as much again of what is only rounding.
            let is_rounding = |&(at, pin): &(usize, f64)| {
                (slopes[at] - pin).abs() <= 16.0 * self.noises.deviation(at % shape.stride())
            };
            if !columns.is_empty()
                || objective.precision().is_single()
                || !pins.iter().all(is_rounding)
            {
                add_scaled(
                    &mut step,
                    -1.0,
                    &hessian.block.spread(&inverse.solved(&excess(&slopes))),
                );
                slopes = residual(objective, rows, [&point.gradient, &step])?;
            }
            let left = excess(&slopes);
            let of_flat =
                dependence::allowance(objective, witnesses, (&hessian, &inverse), &left, point)?;
            if of_flat.is_infinite() {
                return Ok(Some(Evidence::NONE));
            }
            pins.iter().for_each(|&(at, pin)| slopes[at] = pin);
            allowances = self.noises.allowances(|noise| noise.inside(&columns, &inverse));
            allowances[0] += dot(&left, &inverse.solved(&left)) + of_flat;
        }
        if !witnesses.allow(objective, &step)? {
            return Ok(Some(Evidence::NONE));
        }
        if !whole_face || allowances[0] == 0.0 {
            let cost = |noise: &super::rounding::Noise<'_>| {
                if whole_face { 0.0 } else { noise.on_penalised() }
            };
            add_scaled(&mut allowances, 1.0, &self.noises.allowances(cost));
        }

        let mut v = scaled(-1.0, &slopes);
        penalty.add_gradient(&plus_scaled(&point.x, 1.0, &step), &mut v);
        let mut product = plus_scaled(&slopes, -1.0, &point.gradient);
        penalty.add_gradient(&scaled(-1.0, &step), &mut product);
        let (of_losses, loss) =
            (dot(&step, &product), (point.value - penalty.value(&point.x)).max(0.0));
        let with = |share: f64| {
            (1.0 - share) * loss + share * of_losses + penalty.gap(&point.x, &scaled(share, &v))
        };
        let bound = match penalty.feasible_share(&v) {
            1.0 => with(1.0),
            share => with(1.0).min(with(share)),
        };
        // Rounding can leave a gap of zero a little below it.
        Ok(Some(if bound.is_nan() {
            Evidence::NONE
        } else {
            Evidence::Gap(Gap::proved(bound.abs(), allowances))
        }))
    }
}
