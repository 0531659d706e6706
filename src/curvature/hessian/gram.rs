//! The losses' part of a Hessian from the backend's sums, in the device's coordinates.

use std::sync::Arc;

use crate::Result;
use crate::backend::triangle;
use crate::core::tuning;
use crate::core::vector::{add_scaled, plus_scaled};
use crate::objective::{Objective, Rows};

/// The lower triangle of the sums over all rows and columns.
struct Whole(Vec<f64>);

/// Whether these rows give a matrix that never changes.
pub(super) fn is_fixed(objective: &Objective<'_>, rows: &Rows) -> bool {
    objective.is_direct && rows.len() == objective.summary.rows
}

fn of_fixed(objective: &Objective<'_>, rows: &Rows, columns: &[u32]) -> Result<Vec<f64>> {
    let features = objective.shape.features;
    let all = || objective.by_rows().gram(rows, &Vec::from_iter(0..features as u32)).map(Whole);
    let whole = objective.memo.get(|_| true, all)?;
    let places = Vec::from_iter(columns.iter().map(|&j| j as usize).chain([features]));
    let mut lower = Vec::with_capacity(triangle(places.len()));
    for (at, &i) in places.iter().enumerate() {
        let row = &whole.0[triangle(i)..];
        lower.extend(places[..=at].iter().map(|&j| row[j]));
    }
    Ok(unpack(&lower, places.len()))
}

fn nonzero(rows: &Rows) -> Rows {
    let places =
        rows.weighted.coefficients.iter().enumerate().filter(|(_, curvature)| **curvature != 0.0);
    rows.select(places.map(|(at, _)| (at, 1.0)))
}

/// The latest sums for a kinked loss on all the rows.
struct Running {
    columns: Vec<u32>,
    curvatures: Vec<f64>,
    lower: Vec<f64>,
    /// The rows that have been added or taken out since the sums were new.
    changes: usize,
}

/// As [`of_rows`], for a matrix that need only be near. Few rows cross a kink in a step, so for such a loss
/// it adds those to the last matrix, or takes them out.
pub(super) fn for_steps(
    objective: &Objective<'_>,
    rows: &Rows,
    columns: &[u32],
) -> Result<Vec<f64>> {
    // Rounding leaves a little of a row that is taken out, which the penalty must outweigh.
    let is_held = objective.penalty.is_ridge() && objective.site.group.count() == 1;
    if !objective.shape.loss().facts().is_kinked()
        || !is_held
        || rows.len() < objective.summary.rows
    {
        return of_rows(objective, rows, columns);
    }
    let curvatures = rows.weighted.coefficients.clone();
    let last = objective
        .notes
        .take::<Running>()
        .and_then(Arc::into_inner)
        .filter(|last| last.columns == columns);
    let change = |last: &Running| {
        let differences = plus_scaled(&curvatures, -1.0, &last.curvatures);
        nonzero(&Rows::new(rows.weighted.rows.clone(), 1, differences, rows.share))
    };
    let curved = nonzero(rows);
    let (lower, changes) = match last.map(|last| (change(&last), last)) {
        Some((crossed, Running { mut lower, changes, .. }))
            if changes + 2 * crossed.len() < curved.len() =>
        {
            let (change, error) =
                (objective.by_rows().gram(&crossed, columns)?, super::rounding(objective));
            (0..=columns.len())
                .map(|i| triangle(i) + i)
                .for_each(|at| lower[at] += error * lower[at].abs());
            add_scaled(&mut lower, 1.0, &change);
            (lower, changes + crossed.len())
        }
        _ => (objective.by_rows().gram(&curved, columns)?, 0),
    };
    let matrix = unpack(&lower, columns.len() + 1);
    objective.notes.put(Running { columns: columns.into(), curvatures, lower, changes });
    Ok(matrix)
}

/// With several scores, a row's diag(a) − a aᵀ / Σa is the sum over pairs of classes of
/// aₖ aₗ (eₖ − eₗ)(eₖ − eₗ)ᵀ / Σa. One sum of z zᵀ for each pair saves the diagonal blocks, and keeps
/// the matrix semidefinite through rounding.
pub(super) fn of_rows(objective: &Objective<'_>, rows: &Rows, columns: &[u32]) -> Result<Vec<f64>> {
    let (units, stride) = (objective.shape.units(), columns.len() + 1);
    if is_fixed(objective, rows) {
        return of_fixed(objective, rows, columns);
    }
    if units == 1 {
        let curved = objective.shape.loss().facts().is_kinked().then(|| nonzero(rows));
        return Ok(unpack(
            &objective.by_rows().gram(curved.as_ref().unwrap_or(rows), columns)?,
            stride,
        ));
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
        add_scaled(&mut sums, 1.0, &objective.by_rows().gram(&part, columns)?);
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
