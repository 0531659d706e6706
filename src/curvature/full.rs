//! The Hessian of a linear problem as an explicit matrix, held whole and row by row.

use super::cholesky::Cholesky;
use super::thinning::{self, Others};
use crate::backend::triangle;
use crate::core::tuning;
use crate::core::vector::add_scaled;
use crate::loss::Convexity;
use crate::objective::{Objective, Rows};
use crate::{CurvatureKind, Error, Result, Sample};

pub(crate) fn all_columns(objective: &Objective<'_>) -> Vec<u32> {
    (0..objective.shape.features as u32).collect()
}

/// The losses' part of the Hessian from some rows, for the weights of `columns` and the biases.
/// `adjust` may change each element of the diagonal, in the device's coordinates; it is given the
/// element's position within its unit.
pub(crate) fn of_losses(
    objective: &Objective<'_>,
    rows: &Rows,
    columns: &[u32],
    adjust: impl FnMut(usize, &mut f64),
) -> Result<Vec<f64>> {
    Ok(from_device(objective, on_device(objective, rows, columns)?, columns, adjust))
}

fn from_device(
    objective: &Objective<'_>,
    mut matrix: Vec<f64>,
    columns: &[u32],
    mut adjust: impl FnMut(usize, &mut f64),
) -> Vec<f64> {
    let stride = columns.len() + 1;
    let order = objective.shape.units() * stride;
    matrix
        .iter_mut()
        .step_by(order + 1)
        .enumerate()
        .for_each(|(at, element)| adjust(at % stride, element));
    objective.to_device.of_columns(columns).pull_matrix(&mut matrix);
    fill_ignored(objective, columns, &mut matrix);
    matrix
}

/// With several scores, a row's diag(a) − a aᵀ / Σa is the sum over pairs of classes of
/// aₖ aₗ (eₖ − eₗ)(eₖ − eₗ)ᵀ / Σa. One sum of z zᵀ for each pair saves the diagonal blocks, and keeps
/// the matrix semidefinite through rounding.
pub(super) fn on_device(
    objective: &Objective<'_>,
    rows: &Rows,
    columns: &[u32],
) -> Result<Vec<f64>> {
    let (units, stride) = (objective.shape.units(), columns.len() + 1);
    if units == 1 {
        return Ok(unpack(&objective.gram(rows, columns)?, stride));
    }
    let (order, pairs) = (units * stride, triangle(units - 1));
    let by_pairs = |a: &[f64], out: &mut [f64]| {
        let inverse = 1.0 / a.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        for k in 1..units {
            let products = out[triangle(k - 1)..].iter_mut().zip(&a[..k]);
            products.for_each(|(out, other)| *out = a[k] * inverse * other);
        }
    };
    // In slabs, to bound the memory of the coefficients. All processes take the same number.
    let slabs = (objective.total(rows.len() as f64)? as usize * pairs)
        .div_ceil(tuning::COEFFICIENTS_AT_ONCE);
    let mut sums = vec![0.0; triangle(stride) * pairs];
    for slab in 0..slabs {
        let positions = slab * rows.len() / slabs..(slab + 1) * rows.len() / slabs;
        let part = rows.select(positions.map(|at| (at, 1.0))).map(pairs, by_pairs);
        add_scaled(&mut sums, 1.0, &objective.gram(&part, columns)?);
    }
    let mut matrix = vec![0.0; order * order];
    for (i, j) in (0..stride).flat_map(|i| (0..stride).map(move |j| (i, j))) {
        let mut sums = sums[(triangle(i.max(j)) + i.min(j)) * pairs..].iter();
        for ((k, l), sum) in (0..units).flat_map(|k| (0..k).map(move |l| (k, l))).zip(&mut sums) {
            for (a, b, sign) in [(k, k, 1.0), (l, l, 1.0), (k, l, -1.0), (l, k, -1.0)] {
                matrix[(a * stride + i) * order + b * stride + j] += sign * sum;
            }
        }
    }
    Ok(matrix)
}

/// The symmetric matrix with a given lower triangle.
pub(super) fn unpack(lower: &[f64], order: usize) -> Vec<f64> {
    let mut matrix = vec![0.0; order * order];
    // A few rows at a time, so that their mirror images share cache lines.
    for first in (0..order).step_by(8) {
        let rows = first..order.min(first + 8);
        for i in rows.clone() {
            matrix[i * order..][..=i].copy_from_slice(&lower[triangle(i)..][..=i]);
        }
        for j in 0..rows.end {
            (first.max(j)..rows.end).for_each(|i| matrix[j * order + i] = lower[triangle(i) + j]);
        }
    }
    matrix
}

/// Curvature that a matrix has beyond that of its rows.
pub(super) struct Fill {
    pub diagonal: Vec<f64>,
    /// For each column, what is added between its parameters in any two units.
    across: Vec<f64>,
}

impl Fill {
    pub fn none(order: usize, stride: usize) -> Self {
        Self { diagonal: vec![0.0; order], across: vec![0.0; stride] }
    }

    /// Adds a multiple of its product with a vector.
    pub fn add_product(&self, factor: f64, vector: &[f64], product: &mut [f64]) {
        let (stride, mut sums) = (self.across.len(), vec![0.0; self.across.len()]);
        vector.chunks(stride).for_each(|unit| add_scaled(&mut sums, 1.0, unit));
        for (at, product) in product.iter_mut().enumerate() {
            let across = self.across[at % stride] * sums[at % stride];
            *product += factor * (self.diagonal[at] * vector[at] + across);
        }
    }
}

/// What the objective ignores has no gradient, so any curvature will do to make the matrix definite:
/// absent classes, the mean over the classes, biases without an intercept, and columns of zeros.
pub(super) fn fill_ignored(objective: &Objective<'_>, columns: &[u32], matrix: &mut [f64]) -> Fill {
    let Objective { shape, summary, penalty, to_device, .. } = objective;
    let (stride, order) = (columns.len() + 1, matrix.len().isqrt());
    let mut fill = Fill::none(order, stride);
    for (j, column) in columns.iter().map(|&j| j as usize).chain([shape.features]).enumerate() {
        let (across, free) = ((j..order).step_by(stride), !penalty.acts_on(column));
        let diagonal =
            |matrix: &[f64]| Vec::from_iter(across.clone().map(|at| matrix[at * (order + 1)]));
        if to_device.centred || free && objective.ignores_mean_score() {
            let most = diagonal(matrix).into_iter().fold(0.0, f64::max);
            let absent = across.clone().filter(|at| free && objective.is_absent(at / stride));
            for at in absent {
                matrix[at * (order + 1)] += most;
                fill.diagonal[at] = most;
            }
            let least = diagonal(matrix).into_iter().fold(most, f64::min).max(1e-9 * most);
            fill.across[j] = least;
            for (k, l) in across.clone().flat_map(|k| across.clone().map(move |l| (k, l))) {
                matrix[k * order + l] += least;
            }
        }
        let ignored =
            summary.magnitudes.get(column).map_or(!to_device.intercept, |&size| size == 0.0);
        for at in across.filter(|_| free) {
            if matrix[at * (order + 1)] == 0.0 {
                fill.diagonal[at] = if ignored { 1.0 } else { 1e-200 };
                matrix[at * (order + 1)] = fill.diagonal[at];
            }
        }
    }
    fill
}

pub(crate) fn add_penalty(objective: &Objective<'_>, columns: &[u32], matrix: &mut [f64]) {
    let parameters = columns.iter().map(|&j| j as usize).chain([objective.shape.features]).cycle();
    let order = matrix.len().isqrt();
    for (element, parameter) in matrix.iter_mut().step_by(order + 1).zip(parameters) {
        *element += objective.penalty.curvature(parameter);
    }
}

/// The share of its diagonal by which rounding can have moved a matrix.
pub(crate) fn rounding(objective: &Objective<'_>) -> f64 {
    (8.0 * objective.epsilon()).max(2e-14)
}

/// An estimate of the matrix on some `columns`, penalty included, from about `budget` rows of a sample.
/// `damping` is the curvature to add for features that few of those rows have.
pub(crate) fn estimate(
    objective: &Objective<'_>,
    x: &[f64],
    sample: &Sample,
    (columns, kind): (&[u32], CurvatureKind),
    (budget, damping): (usize, f64),
) -> Result<Vec<f64>> {
    let (whole, choice) =
        (columns.len() == objective.shape.features, (budget, Others::Represented));
    let at_once = whole.then(|| objective.gram_of_curvatures(x, sample, kind)).transpose()?;
    let sums = match at_once.flatten() {
        Some(lower) => unpack(&lower, columns.len() + 1),
        None => {
            on_device(objective, &thinning::choose(objective, x, sample, kind, choice)?, columns)?
        }
    };
    let mut matrix = from_device(objective, sums, columns, |at, element| {
        let damping =
            columns.get(at).map_or(0.0, |&j| faded(objective, j as usize, damping, *element));
        *element += rounding(objective) * element.abs() + damping;
    });
    add_penalty(objective, columns, &mut matrix);
    Ok(matrix)
}

/// The Gauss-Newton matrix. Where that is the Hessian it is asked for as such, which a backend may
/// have at hand.
pub(crate) fn definite_kind(objective: &Objective<'_>) -> CurvatureKind {
    match objective.shape.loss().facts().convexity {
        Convexity::Smooth { .. } => CurvatureKind::Hessian,
        _ => CurvatureKind::GaussNewton,
    }
}

/// The [`estimate`] of all that matrix, factored.
pub(crate) fn factor(
    objective: &Objective<'_>,
    x: &[f64],
    sample: &Sample,
    budget_and_damping: (usize, f64),
) -> Result<Cholesky> {
    let all = (&all_columns(objective)[..], definite_kind(objective));
    Cholesky::of_semidefinite(&estimate(objective, x, sample, all, budget_and_damping)?).ok_or_else(
        || {
            Error::Invalid(
                "the Hessian is not finite: the features or weights are too large".into(),
            )
        },
    )
}

/// The damping of a column whose diagonal element on the device is `curvature`. It fades for one that
/// the rows show well.
pub(super) fn faded(objective: &Objective<'_>, column: usize, damping: f64, curvature: f64) -> f64 {
    let unseen = damping * rarity(objective, column);
    if unseen > 0.0 { unseen * unseen / (unseen + curvature.abs() / 4.0) } else { 0.0 }
}

/// The square of a typical nonzero value of a column, times the share of rows that lack one.
fn rarity(objective: &Objective<'_>, column: usize) -> f64 {
    let squares = &objective.summary.squares;
    match squares.density(column) {
        0.0 => f64::from(objective.summary.magnitudes[column]).powi(2),
        density => (1.0 - density) * squares.mean_square(column) / density,
    }
}
