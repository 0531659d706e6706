//! The objective against finite differences, and the matrices built from it against its products.

use proptest::prelude::*;
use rand::SeedableRng;

use super::*;
use crate::backend::conformance::{Case, KINDS, assert_close, seeded};
use crate::core::Random;
use crate::core::group::Alone;
use crate::core::vector::{dot, plus_scaled};
use crate::curvature::hessian::{Lean, all_columns};
use crate::curvature::thinning::{self, Others};
use crate::curvature::{Cholesky, Hessian};
use crate::{Matrix, Problem, check_derivatives};

/// Calls `check` with the objective on two thirds of the case's rows, and with a point. The first
/// column of dense rows has an offset, so that the device's coordinates are not the method's.
pub(crate) fn with_objective(
    case: Case,
    [intercept, standardize]: [bool; 2],
    check: impl FnOnce(&Objective<'_>, Vec<f64>),
) {
    let plain = case.dataset();
    let mut values = plain.features().values().to_vec();
    values.iter_mut().step_by(case.features).for_each(|z| *z = 2.0 + *z / 8.0);
    let labels = crate::Labels::from_numbers(vec![0.0; case.rows]).unwrap();
    let features = if case.density.is_some() {
        plain.features().clone()
    } else {
        Matrix::dense(values, case.features).unwrap()
    };
    let data = Dataset::new(features, labels).unwrap();
    let mut data = data
        .with_weights((0..case.rows).map(|row| 0.5 + plain.weight(row) as f32).collect())
        .unwrap();
    (data.targets, data.offsets) = (plain.targets.clone(), plain.offsets.clone());

    let (store, ranges, mut random) =
        (case.reference(&data), data.features().ranges(), Random::seed_from_u64(case.seed));
    let (conditioning, workers) = (&store.conditioning, Workers::default());
    let (precise, storage) = (None, Storage::F32);
    let site = Site {
        data: &data,
        conditioning,
        store: &store,
        precise,
        storage,
        group: &Alone,
        workers,
        account: None,
    };
    let rows = Sample::uniform(case.rows, (2 * case.rows).div_ceil(3), &mut random);
    let summary = Summary::new(&data, &rows, conditioning, ranges, &Alone).unwrap();
    let intercept = intercept || case.problem.is_network();
    let penalty = Penalty::on_weights([0.1, 0.0], case.shape().stride(), Vec::new());
    let penalty = if case.problem.is_network() {
        Penalty::on_all(0.1, case.shape().dimension())
    } else {
        penalty
    };
    let definition = Definition {
        shape: case.shape(),
        penalty,
        intercept,
        standardize,
        starts_warm: false,
        stream: None,
    };
    let objective = Objective::new(site, rows, summary.into(), definition).unwrap();
    check(&objective, objective.point_of(case.point(&data, 1.0, &mut random)));
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn derivatives_agree_with_finite_differences(case in Case::any(40), flags in any::<[bool; 2]>()) {
        with_objective(Case { rows: case.rows + 9, ..case }, flags, |objective, x| {
            let errors = check_derivatives(objective, &x).unwrap();
            assert!(errors.worst() < 1e-6, "{errors:?}");
        });
    }
}

fn linear_problems() -> impl Iterator<Item = Problem> {
    Problem::ALL.iter().copied().filter(|problem| !problem.is_network())
}

#[test]
fn explicit_matrices_agree_with_products() {
    for (problem, flags) in
        linear_problems().flat_map(|p| [[true; 2], [false; 2], [true, false]].map(|f| (p, f)))
    {
        with_objective(
            Case { weighted: true, ..Case::new(problem, 91, 7) },
            flags,
            |objective, x| {
                let (all, vector) = (
                    Sample::all(objective.terms()),
                    objective.point_of(x.iter().map(|x| x.sin()).collect()),
                );
                for kind in KINDS {
                    let matrix = Hessian::estimate(
                        objective,
                        &x,
                        &all,
                        (&all_columns(objective), kind),
                        (all.len(), Default::default()),
                    )
                    .unwrap()
                    .matrix(1.0);
                    let rows = objective.by_rows().survey(&x, &all, kind, None).unwrap().0;
                    for mut products in [
                        objective.curvature(&x, &all, kind).unwrap(),
                        objective.by_rows().hessian_of(&rows).unwrap(),
                    ] {
                        let mut product = vec![0.0; x.len()];
                        products.multiply(&vector, &mut product).unwrap();
                        let expected =
                            Vec::from_iter(matrix.chunks(x.len()).map(|row| dot(row, &vector)));
                        assert_close(&product, &expected, 1e-11, &format!("{problem} {flags:?}"));
                    }
                }
            },
        );
    }
}

#[test]
fn thinned_hessians_are_near_the_whole_one_or_below_it() {
    for problem in linear_problems() {
        with_objective(
            Case { weighted: true, classes: 3, ..Case::new(problem, 60_000, 8) },
            [true, false],
            |objective, x| {
                let (all, columns) = (Sample::all(40_000), all_columns(objective));
                let choices = [
                    (10_000, Others::Represented),
                    (10_000, Others::Dropped),
                    (40_000, Others::Dropped),
                ];
                let [thinned, part, whole] = choices.map(|choice| {
                    let rows =
                        thinning::choose(objective, &x, &all, CurvatureKind::GaussNewton, choice)
                            .unwrap();
                    assert!(rows.len().abs_diff(choice.0) < choice.0 / 10);
                    let hessian = Hessian::new(objective, &rows, &columns, Lean::Up).unwrap();
                    plus_scaled(&hessian.matrix(1.0), -1.0, &hessian.matrix(0.0))
                });
                // Three times the sampling error of a mean over 10,000 rows.
                assert_close(&thinned, &whole, 0.03, &problem.to_string());
                assert!(Cholesky::new(plus_scaled(&whole, -1.0, &part)).is_some(), "{problem}");
            },
        );
    }
}
