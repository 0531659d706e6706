//! The n × n form, for few rows and many features.
//!
//! Under λ‖x‖², or of least norm, the optimal weights are a combination of the rows Z. If Z Zᵀ = L Lᵀ, then L holds the
//! rows' coordinates in an orthonormal basis of their span. So the problem with L for its features is
//! the same one with at most n columns, and the method solves that.

use std::ops::{ControlFlow, Range};

use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Mat, MatMut, MatRef, Par};

use crate::backend::Conditioning;
use crate::backend::cpu::CpuStore;
use crate::core::outer_products::{add_lower, mirrored, sum_by_batches};
use crate::core::vector::dot;
use crate::curvature::{Cholesky, RowSet};
use crate::objective::{Definition, Objective, Rows, Site, Summary};
use crate::optim::route::stiffness;
use crate::optim::{Aim, Options};
use crate::penalty::Penalty;
use crate::{Matrix, Result, Sample, Storage};

/// A row adds nothing to the span if the others leave this share of its square, where the inner products
/// are summed in single precision and in double.
const SPANNED_IN_SINGLE: f64 = 1e-6;
const SPANNED_IN_DOUBLE: f64 = 1e-13;

/// The rows' coordinates in an orthonormal basis of their span. With an intercept, it is the span of
/// their differences, in which the weights of least norm lie.
struct Span {
    rows: Sample,
    /// The places of the rows that make the basis, and the factor of their inner products.
    basis: Vec<usize>,
    factor: Cholesky,
    /// `None` if the rows are all alike, or too long for single precision.
    coordinates: Option<Matrix<'static>>,
    /// The inner product of each row with the mean row; zeros without an intercept.
    with_mean: Vec<f64>,
}

impl Span {
    fn new(objective: &Objective<'_>) -> Result<Self> {
        let all = objective.shard.part_of(&Sample::all(objective.summary.rows));
        let weighted = all.iter().filter(|&row| objective.site.data.weight(row) > 0.0);
        let rows = Sample::from_ascending(weighted.map(|row| row as u32).collect());
        let ((mut kernel, spanned), len) = (inner_products(objective, &rows)?, rows.len());
        let share = f64::from(objective.to_device.intercept) / len as f64;
        let with_mean = Vec::from_iter(kernel.col_iter().map(|column| share * column.sum()));
        let of_mean = share * with_mean.iter().sum::<f64>();
        // A centred row is as inexact as the mean, even if the row itself is all zeros.
        let squares = Vec::from_iter((0..len).map(|i| kernel[(i, i)] + of_mean));
        for (l, own) in with_mean.iter().enumerate() {
            let column = kernel.col_as_slice_mut(l).iter_mut().zip(&with_mean);
            column.for_each(|(product, other)| *product += of_mean - own - other);
        }
        let (factor, basis) = Cholesky::pivoted(kernel.as_ref(), &squares, spanned);
        let mut values = Vec::from_iter(
            (0..len).flat_map(|i| basis.iter().map(move |&k| (k, i))).map(|at| kernel[at]),
        );
        let by_rows = MatMut::from_column_major_slice_mut(&mut values, basis.len(), len);
        solve_lower_triangular_in_place(factor.lower(), by_rows, Par::Seq);
        let coordinates = Matrix::from_doubles(None, values, basis.len()).ok();
        Ok(Self { rows, basis, factor, coordinates, with_mean })
    }
}

/// Z Zᵀ in the method's coordinates, and the share of a row's square that its rounding may hide.
fn inner_products(objective: &Objective<'_>, rows: &Sample) -> Result<(Mat<f64>, f64)> {
    let (Objective { shape, to_device, site, summary, .. }, len) = (objective, rows.len());
    if summary.sparse || objective.precision().is_single() {
        let lower =
            RowSet::new(objective, rows, |j| to_device.column(j)).inner_products(site.workers);
        return Ok((
            Mat::from_fn(len, len, |i, l| lower[i.max(l) * len + i.min(l)]),
            SPANNED_IN_SINGLE,
        ));
    }
    let (exact, conditioning) = (site.data.features().exact()?, site.conditioning);
    let is_plain = conditioning.is_identity() && to_device.is_identity();
    let add = |columns: Range<usize>, buffer: &mut Vec<f64>, sum: &mut [f64]| {
        buffer.resize(len * columns.len(), 0.0);
        for (row, out) in rows.iter().zip(buffer.chunks_mut(columns.len())) {
            exact.copy(row, columns.start, out);
            for (j, z) in columns.clone().zip(out).take_while(|_| !is_plain) {
                let ((shift, scale), (gain, offset)) =
                    (conditioning.column(j), to_device.column(j));
                *z = gain * (*z - f64::from(shift)) * f64::from(scale) + offset;
            }
        }
        add_lower(sum, MatRef::from_row_major_slice(buffer, len, columns.len()));
    };
    Ok((mirrored(sum_by_batches(site.workers, (len, len), shape.features, add)), SPANNED_IN_DOUBLE))
}

/// A point near the optimum. All the rows must be on this process.
pub(crate) fn optimum(objective: &Objective<'_>, tolerance: f64) -> Result<Vec<f64>> {
    let Objective { shape, to_device, memo, .. } = objective;
    let span = memo.get(|_| true, || Span::new(objective))?;
    let Span { rows, basis, factor, coordinates: Some(coordinates), with_mean } = &*span else {
        return Ok(objective.cold_start());
    };
    // The cheapest certificate overstates a gap the more, the fainter the penalty is.
    let tolerance = (tolerance / (1.0 + stiffness(objective)).sqrt()).max(1e-13);
    let small = solve(objective, rows, coordinates.clone(), tolerance)?;
    let (units, mut biases) = (shape.units(), Vec::new());
    let mut coefficients = vec![0.0; rows.len() * units];
    for (unit, small) in small.chunks(basis.len() + 1).enumerate() {
        let mut parts = Mat::from_fn(basis.len(), 1, |k, _| small[k]);
        solve_upper_triangular_in_place(factor.lower().transpose(), parts.as_mut(), Par::Seq);
        let mean = f64::from(to_device.intercept) * parts.sum() / rows.len() as f64;
        let mut of_rows = vec![-mean; rows.len()];
        basis.iter().zip(parts.col(0).iter()).for_each(|(&row, part)| of_rows[row] += part);
        biases.push(small[basis.len()] - dot(&of_rows, with_mean));
        coefficients[unit..]
            .iter_mut()
            .step_by(units)
            .zip(of_rows)
            .for_each(|(out, own)| *out = own);
    }
    let mut x =
        objective.by_rows().add_rows(&Rows::new(rows.clone(), units, coefficients, 1.0), false)?;
    to_device.pull(&mut x);
    x.chunks_mut(shape.stride()).zip(biases).for_each(|(unit, bias)| unit[shape.features] = bias);
    to_device.project(&mut x);
    Ok(x)
}

/// What the small problems of several targets share.
#[derive(Default)]
struct SmallMemo(std::sync::Arc<crate::core::memo::Memo>);

/// The optimum of the same problem with other `features` for its `rows`.
fn solve(
    whole: &Objective<'_>,
    rows: &Sample,
    features: Matrix<'_>,
    tolerance: f64,
) -> Result<Vec<f64>> {
    let shape = whole.shape.with_features(features.columns());
    let data = whole.site.data.with_features_of(rows, features);
    let (ranges, all, storage) = (data.features().ranges(), Sample::all(rows.len()), Storage::F64);
    let conditioning = &Conditioning::new(ranges, storage);
    let store = &CpuStore::new(&data, conditioning, storage, whole.site.workers);
    let site = Site { data: &data, conditioning, store, precise: None, storage, ..whole.site };
    let summary = Summary::new(&data, &all, conditioning, ranges, site.group)?;
    let penalty = Penalty::on_weights(whole.penalty.strengths(), shape.stride(), Vec::new());
    let intercept = whole.to_device.intercept;
    let definition = Definition {
        shape,
        penalty,
        intercept,
        standardize: false,
        starts_warm: false,
        stream: None,
    };
    let mut objective = Objective::new(site, all, summary.into(), definition)?;
    objective.is_direct = whole.shape.loss().facts().is_quadratic();
    objective.memo = whole.memo.get(|_| true, || Ok(SmallMemo::default()))?.0.clone();
    let (start, options) = (
        (objective.cold_start(), Aim::Start { is_warm: false }),
        Options { tolerance, ..Options::default() },
    );
    let unwatched = &mut |_: &_, _: &_| ControlFlow::Continue(());
    let solution = crate::optim::run(&objective, Some(&objective), start, &options, unwatched)?;
    Ok(objective.to_model(&solution.x))
}

#[cfg(test)]
mod tests {
    use crate::core::vector::{norm, plus_scaled};
    use crate::curvature::tests::cases;
    use crate::objective::tests::with_objective;
    use crate::{FiniteSum, Problem, Sample};

    #[test]
    fn the_row_space_holds_the_optimum() {
        for (case, flags) in [Problem::Logistic, Problem::Softmax]
            .into_iter()
            .flat_map(|problem| cases(problem, 60, 700))
        {
            with_objective(case, flags, |objective, x| {
                let all = Sample::all(objective.terms());
                let [at_start, at_end] =
                    [plus_scaled(&x, -1.0, &x), super::optimum(objective, 1e-10).unwrap()].map(
                        |x| {
                            let mut gradient = vec![0.0; x.len()];
                            objective.gradient(&x, &all, &mut gradient).unwrap();
                            norm(&gradient)
                        },
                    );
                assert!(at_end < 1e-5 * at_start, "{at_end} {at_start} {flags:?} {case:?}");
            });
        }
    }
}
