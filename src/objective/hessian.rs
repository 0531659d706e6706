//! Explicit curvature of the linear problems.

use super::Objective;
use crate::backend::Budget;
use crate::optim::structure::{HessianCosts, HessianRequest, Structured};
use crate::problem::Problem;
use crate::{CurvatureKind, Result, Sample};

/// Above this many parameters, forming and factoring a Hessian costs more than the products it
/// saves.
pub(super) const EXPLICIT_LIMIT: usize = 1100;

/// Rough nanoseconds on a CPU, where the choice matters most; only their ratios are used.
pub(super) fn costs(objective: &Objective<'_>) -> Option<HessianCosts> {
    let Objective { shape, summary, .. } = objective;
    let (order, units) = (shape.dimension() as f64, shape.units as f64);
    if shape.dimension() > EXPLICIT_LIMIT || shape.problem == Problem::Mlp {
        return None;
    }
    let (length, square) = summary.squares.row_length();
    let blocks = (units * (units - 1.0) / 2.0).max(1.0);
    let (gradient, outer_product) = if summary.sparse {
        (4.0 * units + 0.7 * length * (units / 4.0).ceil(), 0.25 * square * (blocks / 8.0).ceil())
    } else {
        (2.0 * units + 0.14 * length * (units / 2.0).ceil(), square * blocks / 120.0)
    };
    Some(HessianCosts {
        per_term: 2.0 + outer_product / gradient,
        factorisation: order * order * (5.0 + order / 75.0) / gradient,
        rare_features: (0..shape.features)
            .any(|j| objective.magnitudes[j] > 0.0 && summary.squares.density(j) < 0.002),
    })
}

/// The square of a typical nonzero value of a column, times the share of rows that lack one.
fn rarity(objective: &Objective<'_>, column: usize) -> f64 {
    let squares = &objective.summary.squares;
    match objective.magnitudes.get(column) {
        None => 0.0,
        Some(&magnitude) => match squares.density(column) {
            0.0 => f64::from(magnitude).powi(2),
            density => (1.0 - density) * squares.mean_square(column) / density,
        },
    }
}

pub(super) fn explicit(
    objective: &Objective<'_>,
    x: &[f64],
    sample: &Sample,
    request: HessianRequest,
) -> Result<Vec<f64>> {
    let Objective { kernels, shape, .. } = objective;
    let (order, stride) = (shape.dimension(), shape.stride());
    // Directions that are flat to double precision count as flat: nothing could show otherwise.
    let single = kernels.epsilon() > f64::EPSILON;
    let rounding = if single { 8.0 * kernels.epsilon() } else { 2e-14 };
    let (kind, budget, damping, share, rounding) = match request {
        HessianRequest::Estimate { kind, budget, damping } => {
            (kind, Budget { rows: budget, unbiased: true }, damping, 1.0, rounding)
        }
        HessianRequest::LowerBound { budget } => {
            let share = sample.len() as f64 / objective.summary.rows as f64;
            let rounding = if single { -rounding } else { rounding };
            (CurvatureKind::Hessian, Budget { rows: budget, unbiased: false }, 0.0, share, rounding)
        }
    };
    let mut matrix = objective.on_device(x, |x| kernels.hessian(x, sample, kind, budget))?;
    matrix.iter_mut().for_each(|element| *element *= share * objective.normaliser);
    for (at, element) in matrix.iter_mut().step_by(order + 1).enumerate() {
        // Damping fades for features that the sample shows well.
        let unseen = damping * rarity(objective, at % stride);
        let fade = if unseen > 0.0 { unseen / (unseen + element.abs() / 4.0) } else { 0.0 };
        *element += rounding * element.abs() + fade * unseen;
    }
    objective.to_device.pull_matrix(&mut matrix);
    let penalty = objective.penalty_curvature();
    if matches!(request, HessianRequest::Estimate { .. }) {
        let diagonal = matrix.iter_mut().step_by(order + 1);
        diagonal.zip(&penalty).for_each(|(element, penalty)| *element += penalty);
    }

    // What the objective ignores has no gradient, so any curvature will do to make the matrix
    // definite: the mean over the classes, frozen biases, and unpenalised columns of zeros.
    if shape.problem == Problem::Softmax {
        for j in 0..stride {
            let across = (j..order).step_by(stride);
            let least =
                across.clone().map(|at| matrix[at * (order + 1)]).fold(f64::INFINITY, f64::min);
            for (k, l) in across.clone().flat_map(|k| across.clone().map(move |l| (k, l))) {
                matrix[k * order + l] += least;
            }
        }
    }
    for (at, element) in matrix.iter_mut().step_by(order + 1).enumerate() {
        if *element == 0.0 && penalty[at] == 0.0 {
            let ignored =
                objective.magnitudes.get(at % stride).map_or(!objective.intercept, |&m| m == 0.0);
            *element = if ignored { 1.0 } else { 1e-200 };
        }
    }
    Ok(matrix)
}
