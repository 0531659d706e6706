//! The n × n form, for few rows and many features.
//!
//! Under λ‖x‖², or of least norm, the optimal weights are a combination of the rows Z. If Z Zᵀ = L Lᵀ, then L holds the
//! rows' coordinates in an orthonormal basis of their span. So the problem with L for its features is
//! the same one with at most n columns, and the method solves that.

use std::ops::ControlFlow;

use faer::linalg::triangular_solve::{
    solve_lower_triangular_in_place, solve_upper_triangular_in_place,
};
use faer::{Mat, Par};

use crate::backend::Conditioning;
use crate::backend::cpu::CpuStore;
use crate::curvature::{Cholesky, RowSet};
use crate::objective::{Definition, Objective, Site, Summary};
use crate::optim::route::stiffness;
use crate::optim::{Aim, Options};
use crate::penalty::Penalty;
use crate::{Matrix, Result, Sample, Storage};

/// A row adds nothing to the span if the others leave this share of its square. The inner products are
/// summed in single precision.
const SPANNED: f64 = 1e-6;

/// A point near the optimum. All the rows must be on this process.
pub(crate) fn optimum(objective: &Objective<'_>, tolerance: f64) -> Result<Vec<f64>> {
    let Objective { shape, to_device, site, .. } = objective;
    let rows = objective.shard.part_of(&Sample::all(objective.summary.rows));
    let set = RowSet::new(objective, &rows, |j| to_device.column(j));
    let (lower, len) = (set.inner_products(site.workers), rows.len());
    let kernel = Mat::from_fn(len, len, |i, l| lower[i.max(l) * len + i.min(l)]);
    let squares = Vec::from_iter((0..len).map(|i| kernel[(i, i)]));
    let (factor, basis) = Cholesky::pivoted(kernel.as_ref(), &squares, SPANNED);
    let mut coordinates = Mat::from_fn(basis.len(), len, |k, i| kernel[(basis[k], i)]);
    solve_lower_triangular_in_place(factor.lower(), coordinates.as_mut(), Par::Seq);
    let values =
        Vec::from_iter(coordinates.col_iter().flat_map(|row| row.iter().map(|&z| z as f32)));
    let mut x = objective.cold_start();
    // The rows may all be zero, or too long for single precision.
    let Ok(features) = Matrix::dense(values, basis.len()) else { return Ok(x) };

    // The cheapest certificate overstates a gap the more, the fainter the penalty is.
    let small = solve(
        objective,
        &rows,
        features,
        (tolerance / (1.0 + stiffness(objective)).sqrt()).max(1e-13),
    )?;
    for (unit, small) in x.chunks_mut(shape.stride()).zip(small.chunks(basis.len() + 1)) {
        let mut parts = Mat::from_fn(basis.len(), 1, |k, _| small[k]);
        solve_upper_triangular_in_place(factor.lower().transpose(), parts.as_mut(), Par::Seq);
        let mut of_rows = vec![0.0; len];
        basis.iter().zip(parts.col(0).iter()).for_each(|(&row, &part)| of_rows[row] = part);
        set.add_rows(&of_rows, &mut unit[..shape.features]);
        unit[shape.features] = small[basis.len()];
    }
    to_device.project(&mut x);
    Ok(x)
}

/// The optimum of the same problem with other `features` for its `rows`.
fn solve(
    whole: &Objective<'_>,
    rows: &Sample,
    features: Matrix<'_>,
    tolerance: f64,
) -> Result<Vec<f64>> {
    let shape = whole.shape.with_features(features.columns());
    let data = whole.site.data.with_features_of(rows, features.with_single_columns(Vec::new()));
    let (ranges, all, storage) = (data.features().ranges(), Sample::all(rows.len()), Storage::F32);
    let conditioning = &Conditioning::new(ranges, storage);
    let store = &CpuStore::new(&data, conditioning, storage, whole.site.workers);
    let site =
        Site { data: &data, conditioning, store, precise: Some(store), storage, ..whole.site };
    let summary = Summary::new(&data, &all, conditioning, ranges, site.group)?;
    let penalty = Penalty::on_weights(whole.penalty.strengths(), shape.stride(), Vec::new());
    let intercept = whole.to_device.intercept;
    let definition =
        Definition { shape, penalty, intercept, standardize: false, starts_warm: false };
    let objective = Objective::new(site, all, summary, definition)?;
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
