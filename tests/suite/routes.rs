//! Each route runs where it should, and ends at the optimum.

use std::ops::ControlFlow;

use astr::{Dataset, Device, Fit, Matrix, Method, Problem, Status, Training};

use crate::support::{Rows, assert_gap, options};

/// Fits on the CPU, and checks that the route has all the `stages`.
#[track_caller]
fn run(
    data: &Dataset<'_>,
    stages: &[&str],
    describe: impl Fn(Training<'_>) -> Training<'_>,
) -> Fit {
    let fit = describe(Device::cpu().upload(data).unwrap().training()).fit().unwrap();
    assert!(stages.iter().all(|stage| fit.report.route.contains(stage)), "{:?}", fit.report.route);
    fit
}

/// The same for a fit that must reach the minimum that the reference backend finds.
#[track_caller]
fn check(data: &Dataset<'_>, stages: &[&str], describe: impl Fn(Training<'_>) -> Training<'_>) {
    let fit = run(data, stages, &describe);
    let resident = Device::reference().upload(data).unwrap();
    let best = describe(resident.training())
        .options(options(|options| options.tolerance = 1e-8))
        .fit()
        .unwrap();
    assert_eq!([fit.report.status, best.report.status], [Status::Converged; 2]);
    assert_gap(fit.report.objective, best.report.objective);
}

/// Rows that have about one in so many of their features.
fn thinned(rows: usize, features: usize, one_in: u32) -> Dataset<'static> {
    thin(Rows::random(rows, features, 2), one_in)
}

fn thin(rows: Rows, one_in: u32) -> Dataset<'static> {
    let thin = |value: &mut f32| *value *= f32::from((value.to_bits() >> 3).is_multiple_of(one_in));
    rows.map(|_, row, _| row.iter_mut().for_each(thin)).sparse()
}

fn regression(rows: &Rows, target: impl Fn(&[f32], u32) -> f64) -> Dataset<'static> {
    let targets = Vec::from_iter(rows.0.iter().map(|(row, label)| target(row, *label)));
    let values = Vec::from_iter(rows.0.iter().flat_map(|(row, _)| row.clone()));
    Dataset::regression(Matrix::dense(values, rows.0[0].0.len()).unwrap(), targets).unwrap()
}

#[test]
fn tall_rows_take_samples_and_a_factor() {
    check(&Rows::random(20_000, 6, 2).dense(), &["samples", "factor"], |training| training);
}

#[test]
fn l1_and_bounds_take_samples_too() {
    let data = Rows::random(20_000, 6, 2).dense();
    check(&data, &["samples", "active_set"], |training| training.l1(1e-2));
    check(&data, &["samples", "active_set"], |training| training.lower_bounds([0.0; 6]));
}

#[test]
fn an_exempt_column_keeps_the_smooth_route() {
    check(&Rows::random(20_000, 6, 2).dense(), &["samples", "factor"], |training| {
        training.unpenalized([1])
    });
}

#[test]
fn sparse_rows_under_a_firm_penalty_are_swept() {
    check(&thinned(2000, 2000, 100), &["dual_sweeps"], |training| training);
}

#[test]
fn a_strong_penalty_does_not_hold_back_a_swept_intercept() {
    for classes in [2, 10] {
        // The last class has most rows, so the intercepts are far from zero.
        let rows = Rows::random(2000, 2000, 3 * classes);
        let data = thin(rows.map(|_, _, label| *label = (*label).min(classes - 1)), 100);
        for c in [1e-3, 3e-3, 1e-2] {
            let fit = run(&data, &["dual_sweeps"], |training| training.intercept(true).c(c));
            assert_eq!(fit.report.status, Status::Converged);
            assert!(fit.report.work.passes <= 10.0, "{classes} classes, C = {c}: {:?}", fit.report);
        }
    }
}

#[test]
fn sparse_rows_under_a_faint_penalty_take_cg() {
    check(&thinned(2000, 2000, 100), &["cg"], |training| training.c(1e4));
}

#[test]
fn few_rows_are_solved_in_their_span() {
    check(&Rows::random(40, 3000, 2).dense(), &["row_space"], |training| training);
}

#[test]
fn wide_least_squares_fits_exactly() {
    let data =
        regression(&Rows::random(50, 3000, 2), |row, label| f64::from(row[0]) + f64::from(label));
    let fit = run(&data, &["row_space"], |training| training.problem(Problem::Linear));
    assert!(
        fit.report.status == Status::Converged && fit.report.objective < 1e-18,
        "{:?}",
        fit.report
    );
    assert!(fit.report.work.passes < 10.0);
}

#[test]
fn a_hinge_comes_down_from_a_stronger_penalty() {
    check(&Rows::random(200, 150, 2).dense(), &["continuation"], |training| {
        training.problem(Problem::SquaredHinge).lambda(1e-9)
    });
}

#[test]
fn a_large_working_set_takes_coordinate_descent() {
    check(&thinned(3000, 4000, 200), &["coordinate_descent"], |training| {
        training.l1(2e-5).lambda(1e-5)
    });
}

#[test]
fn dependent_columns_end_in_double_precision_at_the_least_norm() {
    let rows = Rows::random(5000, 5, 2).map(|_, row, _| row[4] = row[0]);
    let data = regression(&rows, |row, label| f64::from(row[0]) + f64::from(label));
    check(&data, &["condensed", "least_norm"], |training| training.problem(Problem::Linear));
    check(&rows.dense(), &["f64", "least_norm"], |training| training.lambda(0.0));
}

#[test]
fn a_summary_is_polished() {
    check(&Rows::random(5000, 5, 2).dense(), &["polish"], |training| {
        training.lambda(0.0).summary(true)
    });
}

#[test]
fn other_problems_and_methods_have_routes_of_their_own() {
    let data = Rows::random(2000, 5, 2).dense();
    let with = |method| options(|options| (options.method, options.max_passes) = (method, 5.0));
    run(&data, &["truncated_cg"], |training| training.options(with(Method::TrustRegion)));
    run(&data, &["first_order"], |training| training.options(with(Method::Sgd)));
    run(&data, &["walk"], |training| training.problem(Problem::Mlp).options(with(Method::Astr)));
}

#[test]
fn an_interruption_ends_all_classes_and_any_continuation() {
    let data = Rows::random(200, 150, 4).dense();
    let resident = Device::cpu().upload(&data).unwrap();
    let (training, mut calls) =
        (resident.training().problem(Problem::SquaredHinge).lambda(1e-9), 0);
    let fit = training.fit_observed(|_| {
        calls += 1;
        if calls < 3 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    let Fit { report, model, .. } = fit.unwrap();
    assert!(
        report.status == Status::Interrupted && report.gap.is_none() && calls <= 5,
        "{calls} {report:?}"
    );
    assert!(model.layers()[0].weights[1..].iter().flatten().all(|&weight| weight == 0.0));
}
