//! Newton's method with the whole Hessian, from a converged fit down to the limit of rounding.

use crate::certificate::separation::{self, Support};
use crate::core::vector::{add_scaled, dot, norm, plus_scaled, scaled};
use crate::curvature::{Pivots, full};
use crate::objective::{Block, Objective};
use crate::{FiniteSum, Result, Sample};

/// Each step gains several digits, so these are reached only if something is amiss.
const MOST_STEPS: usize = 20;

pub(crate) struct Polished {
    pub value: f64,
    /// The gradients that it took.
    pub passes: f64,
    /// What the rows determine, if there is no penalty to do it.
    pub support: Option<Support>,
}

/// Which of the optima to take, where columns are aliased.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aliased {
    /// That with no weight on a column that depends on earlier ones, as in R.
    Zero,
    /// That with the least sum of squared weights.
    LeastNorm,
}

/// Improves `x`. It leaves alone what has no optimum, and under L1 the weights that are zero.
pub(crate) fn polish(
    objective: &Objective<'_>,
    x: &mut Vec<f64>,
    aliased: Aliased,
) -> Result<Polished> {
    let (columns, all, penalty) =
        (full::all_columns(objective), Sample::all(objective.terms()), &objective.penalty);
    let mut support = None;
    if penalty.is_none() {
        let (block, unsettled) =
            (Block::new(&objective.shape, &columns), separation::unsettled(objective, x)?);
        let support = support.insert(Support::new(objective, &block, unsettled.as_ref())?);
        for (at, direction) in flat_directions(objective, support) {
            let weight = x[at];
            add_scaled(x, weight, &direction);
        }
    }
    let in_use =
        || (0..x.len()).filter(|&at| x[at] != 0.0 || penalty.threshold(at) == 0.0).collect();
    let free: Vec<usize> = support.as_ref().map_or_else(in_use, |found| found.determined.clone());
    let evaluate = |x: &[f64], gradient: &mut [f64]| {
        let value = objective.gradient(x, &all, gradient)?;
        free.iter().for_each(|&at| gradient[at] += penalty.threshold(at).copysign(x[at]));
        Ok::<_, crate::Error>(value)
    };
    let factor_at = |x: &[f64]| {
        let (rows, _) = objective.survey(x, &all, full::definite_kind(objective), None)?;
        let mut matrix = full::bare(objective, &rows, &columns)?;
        full::add_penalty(objective, &columns, &mut matrix);
        Ok::<_, crate::Error>(Pivots::new(&matrix, free.iter().copied(), full::rounding(objective)))
    };
    let (mut gradient, mut next) = (x.clone(), x.clone());
    let (mut value, mut passes) = (evaluate(x, &mut gradient)?, 1.0);
    let (mut factor, mut is_fresh) = (factor_at(x)?, true);
    for _ in 0..MOST_STEPS {
        let step = factor.solve(&gradient);
        let decrement = dot(&step, &gradient);
        // The estimates are then within about 1e-10 of a standard error.
        if decrement * objective.summary.rows as f64 <= 1e-20 * value {
            break;
        }
        let moved = plus_scaled(x, -1.0, &step);
        let found = evaluate(&moved, &mut next)?;
        passes += 1.0;
        // F cannot show such small gains, but the decrement can.
        let left = dot(&factor.solve(&next), &next);
        let gains =
            left < decrement / 2.0 && found <= value + 1e-9 * value.max(objective.least_scale());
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
    if let Some(support) = support.as_ref().filter(|_| aliased == Aliased::LeastNorm) {
        shorten(objective, x, support);
    }
    Ok(Polished { value, passes, support })
}

/// The directions that change no score.
fn flat_directions(
    objective: &Objective<'_>,
    support: &Support,
) -> impl Iterator<Item = (usize, Vec<f64>)> {
    support
        .all
        .flat_directions()
        .filter(|(at, _)| !objective.is_absent(at / objective.shape.stride()))
}

/// Takes out of the weights whatever changes no score.
fn shorten(objective: &Objective<'_>, x: &mut [f64], support: &Support) {
    let stride = objective.shape.stride();
    let weights = |x: &[f64]| {
        let mut weights = x.to_vec();
        weights[stride - 1..].iter_mut().step_by(stride).for_each(|bias| *bias = 0.0);
        weights
    };
    // Each direction with its weights, which Gram and Schmidt's process makes orthonormal.
    let mut basis = Vec::<[Vec<f64>; 2]>::new();
    let reduce = |x: &mut [f64], basis: &[[Vec<f64>; 2]]| {
        for [direction, weights] in basis {
            add_scaled(x, -dot(weights, x), direction);
        }
    };
    for (_, mut direction) in flat_directions(objective, support) {
        reduce(&mut direction, &basis);
        let length = norm(&weights(&direction));
        if length > 1e-8 * norm(&direction) {
            let direction = scaled(1.0 / length, &direction);
            basis.push([direction.clone(), weights(&direction)]);
        }
    }
    reduce(x, &basis);
}
