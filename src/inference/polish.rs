//! Newton's method with the whole Hessian, from a converged fit down to the limit of rounding.

use crate::certificate::separation::{self, Support};
use crate::core::vector::{dot, plus_scaled};
use crate::curvature::{Hessian, Metric, full};
use crate::objective::{Block, Objective};
use crate::{FiniteSum, Result, Sample};

/// Each step gains several digits, so these are reached only if something is amiss.
const MOST_STEPS: usize = 20;

pub(crate) struct Polished {
    pub value: f64,
    /// The gradients that it took.
    pub passes: f64,
}

/// What the rows determine of an unpenalised problem at `x`.
pub(crate) fn support(objective: &Objective<'_>, x: &[f64]) -> Result<Support> {
    let block = Block::new(&objective.shape, &full::all_columns(objective));
    Support::new(objective, &block, separation::unsettled(objective, x)?.as_ref())
}

/// Improves `x` on the `free` parameters. Under L1, those must keep their signs.
pub(crate) fn polish(
    objective: &Objective<'_>,
    x: &mut Vec<f64>,
    free: &[usize],
) -> Result<Polished> {
    let (columns, all, penalty) =
        (full::all_columns(objective), Sample::all(objective.terms()), &objective.penalty);
    let evaluate = |x: &[f64], gradient: &mut [f64]| {
        let value = objective.gradient(x, &all, gradient)?;
        free.iter().for_each(|&at| gradient[at] += penalty.threshold(at).copysign(x[at]));
        Ok::<_, crate::Error>(value)
    };
    let factor_at = |x: &[f64]| {
        let (rows, _) = objective.survey(x, &all, full::definite_kind(objective), None)?;
        Hessian::bare(objective, &rows, &columns)?.resolve(free)
    };
    let (mut gradient, mut next) = (x.clone(), x.clone());
    let (mut value, mut passes) = (evaluate(x, &mut gradient)?, 1.0);
    let (mut factor, mut is_fresh) = (factor_at(x)?, true);
    for _ in 0..MOST_STEPS {
        let step = factor.solved(&gradient);
        let decrement = dot(&step, &gradient);
        // The estimates are then within about 1e-10 of a standard error.
        if decrement * objective.summary.rows as f64 <= 1e-20 * value {
            break;
        }
        let moved = plus_scaled(x, -1.0, &step);
        let found = evaluate(&moved, &mut next)?;
        passes += 1.0;
        // F cannot show such small gains, but the decrement can.
        let left = dot(&factor.solved(&next), &next);
        let noise = crate::certificate::error_of_value(objective, x, value);
        let highest = value + noise + 1e-9 * value.max(objective.least_scale());
        let gains = left < decrement / 2.0 && found <= highest;
        if gains {
            (*x, value) = (moved, found);
            std::mem::swap(&mut gradient, &mut next);
        }
        if !gains && (is_fresh || decrement < 1e-16 * value) {
            break;
        }
        is_fresh = !gains || left > 0.01 * decrement;
        if is_fresh {
            factor = factor_at(x)?;
        }
    }
    Ok(Polished { value, passes })
}
