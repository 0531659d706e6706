//! Awkward numbers, on every backend. The optimum comes from an equivalent, well-behaved problem
//! where there is one, so that it does not rest on the code under test.

use astr::{Backend, Dataset, Device, Fit, Problem, Status};

use crate::support::{Rows, assert_gap, objective, on_each_device, options};

on_each_device!(
    scales_and_offsets_need_no_help,
    a_start_at_the_optimum_is_converged,
    separable_classes_without_a_penalty_get_a_warning,
    degenerate_columns_and_few_rows,
    a_tolerance_beyond_the_arithmetic_ends_soon,
    rare_and_sorted_classes,
    an_outlier_does_not_hold_back_a_rare_feature,
    dummy_columns_under_a_weak_penalty,
    the_means_of_many_columns_cost_few_passes,
    wide_rows_of_every_kind_take_few_passes,
    hidden_gains_are_found_or_not_called_converged,
);

fn fit(device: &Device, data: &Dataset<'_>, lambda: Option<f64>) -> Fit {
    let resident = device.upload(data).unwrap();
    lambda.into_iter().fold(resident.training(), astr::Training::lambda).fit().unwrap()
}

fn optimum(data: &Dataset<'_>, lambda: f64) -> f64 {
    let resident = Device::reference().upload(data).unwrap();
    let tight = options(|options| options.tolerance = 1e-11);
    objective(&resident.training().lambda(lambda).options(tight).fit().unwrap().model, data, lambda)
}

/// Fits `rows`, dense and sparse, and compares with the optimum of `equivalent`.
#[track_caller]
fn assert_solves(device: &Device, rows: &Rows, equivalent: &Rows, lambda: Option<f64>) {
    for data in [rows.dense(), rows.sparse()] {
        let fit = fit(device, &data, lambda);
        assert_eq!(fit.report.status, Status::Converged, "{:?} {:?}", data.features(), fit.report);
        assert_gap(
            objective(&fit.model, &data, fit.lambda),
            optimum(&equivalent.dense(), fit.lambda),
        );
    }
}

fn scales_and_offsets_need_no_help(device: &Device) {
    for classes in [2, 3] {
        // Multiples of 1/256 survive the offset exactly.
        let rows = Rows::random(1500, 4, classes)
            .map(|_, row, _| row[1] = (row[1] * 256.0).round() / 256.0);
        let changed = |scale: f32| {
            rows.clone().map(|_, row, _| (row[0], row[1]) = (row[0] * scale, row[1] + 1e4))
        };
        for scale in [1e4, 5e19, 1e-30] {
            assert_solves(device, &changed(scale), &rows, Some(0.0));
        }
        assert_solves(device, &changed(1e4), &rows.clone().map(|_, row, _| row[0] *= 1e4), None);
        let data = changed(1e4).dense();
        let resident = device.upload(&data).unwrap();
        assert_eq!(
            resident.training().intercept(false).fit().unwrap().report.status,
            Status::Converged
        );
    }
}

fn a_start_at_the_optimum_is_converged(device: &Device) {
    for value in [1.0, 0.0] {
        let fit = fit(device, &Rows(vec![(vec![value], 1), (vec![value], 0)]).dense(), None);
        assert_eq!(
            (fit.report.status, &fit.model.layers()[0].weights),
            (Status::Converged, &vec![vec![0.0]])
        );
    }
}

fn separable_classes_without_a_penalty_get_a_warning(device: &Device) {
    let data = Rows(vec![(vec![-1.0], 0), (vec![1.0], 1)]).dense();
    let fit = fit(device, &data, Some(0.0));
    assert!(
        fit.report.status == Status::PrecisionLimit && fit.notices.concat().contains("separable"),
        "{fit:?}"
    );
    assert!((5.0..1e3).contains(&fit.model.layers()[0].weights[0][0]));
}

fn degenerate_columns_and_few_rows(device: &Device) {
    let rows = Rows::random(800, 3, 2);
    // Two copies of a column are penalised as one copy of √2 times its size.
    let padded = rows.clone().map(|_, row, _| row.extend([row[0], 0.0, 7.0]));
    assert_solves(device, &padded, &rows.map(|_, row, _| row[0] *= 2f32.sqrt()), None);
    for features in [100, 1500] {
        let wide = Rows::random(20, features, 2);
        assert_solves(device, &wide, &wide, None);
    }
}

fn a_tolerance_beyond_the_arithmetic_ends_soon(device: &Device) {
    let data = Rows::random(2000, 5, 2).dense();
    let resident = device.upload(&data).unwrap();
    let fit =
        resident.training().options(options(|options| options.tolerance = 1e-15)).fit().unwrap();
    let expected =
        if fit.device.backend == Backend::Gpu { Status::PrecisionLimit } else { Status::Converged };
    assert!(fit.report.status == expected && fit.report.work.passes < 60.0, "{:?}", fit.report);
    assert_gap(fit.report.objective, optimum(&data, fit.lambda));
}

fn rare_and_sorted_classes(device: &Device) {
    let rare = Rows::random(20_000, 3, 2)
        .map(|at, _, label| *label = u32::from(at % 500 == 7 && *label == 1));
    assert_solves(device, &rare, &rare, None);
    let (rows, mut sorted) = (Rows::random(20_000, 3, 2), Rows::random(20_000, 3, 2));
    sorted.0.sort_by_key(|(_, label)| *label);
    assert_solves(device, &sorted, &rows, None);
    let data = sorted.dense();
    let resident = device.upload(&data).unwrap();
    assert_eq!(
        resident.training().problem(Problem::Nls).fit().unwrap().report.status,
        Status::Converged
    );
}

/// The outlier is right by a huge margin at the optimum, and adds nothing to the loss there.
fn an_outlier_does_not_hold_back_a_rare_feature(device: &Device) {
    let plain = Rows::random(600, 2, 2).map(|at, row, _| row[1] *= f32::from(at % 5 == 0));
    let mut rows = plain.clone();
    rows.0.push((vec![0.0, 1e8], 1));
    let data = rows.dense();
    let fit = fit(device, &data, Some(1e-4));
    assert!(
        fit.report.status == Status::Converged && fit.report.work.passes < 60.0,
        "{:?}",
        fit.report
    );
    let best = optimum(&plain.dense(), 1e-4 * 601.0 / 600.0) * 600.0 / 601.0;
    assert_gap(objective(&fit.model, &data, 1e-4), best);
}

/// The dummies add up to the intercept's column, and the rarest has only one class. So the Hessian is
/// singular to f32, and one weight grows until the penalty stops it.
fn dummy_columns_under_a_weak_penalty(device: &Device) {
    let rows = Rows::random(6000, 2, 2).map(|at, row, label| {
        let level = if at % 1500 == 0 { 4 } else { at % 4 };
        row.extend((0..5).map(|dummy| f32::from(dummy == level)));
        *label |= u32::from(level == 4);
    });
    assert_solves(device, &rows, &rows, Some(1e-9));
}

/// Too wide for an explicit Hessian. The shift adds one huge eigenvalue, which no diagonal can show.
fn the_means_of_many_columns_cost_few_passes(device: &Device) {
    for (classes, intercept) in [(2, false), (2, true), (3, true)] {
        let [centred, shifted] = [0.0, 3.0].map(|shift| {
            let rows = Rows::random(200, 1200 / (classes as usize - 1), classes);
            let data = rows.map(|_, row, _| row.iter_mut().for_each(|z| *z += shift)).dense();
            let resident = device.upload(&data).unwrap();
            let report = resident.training().intercept(intercept).lambda(0.3).fit().unwrap().report;
            assert_eq!(report.status, Status::Converged);
            report.work.passes
        });
        assert!(shifted <= 1.5 * centred, "{classes} {intercept}: {shifted} {centred}");
    }
}

/// Sparse words, some of them common, with even and with very uneven counts; and dense, correlated rows.
fn wide_rows_of_every_kind_take_few_passes(device: &Device) {
    for (classes, intercept) in [(2, false), (2, true), (3, true)] {
        let plain = Rows::random(500, 1400 / (classes as usize - 1), classes);
        let words = plain.clone().map(|_, row, _| {
            row.iter_mut()
                .enumerate()
                .for_each(|(j, z)| *z = f32::from(*z > 0.99 - 1.0 / (1.0 + j as f32)));
        });
        let counts = words.clone().map(|at, row, _| {
            row.iter_mut().for_each(|z| *z *= 1.0 + 300.0 / (1 + at % 50) as f32)
        });
        let smooth =
            plain.map(|_, row, _| (1..row.len()).for_each(|j| row[j] += 0.95 * row[j - 1]));
        for (data, most) in
            [(words.sparse(), 50.0), (counts.sparse(), 200.0), (smooth.dense(), 150.0)]
        {
            let resident = device.upload(&data).unwrap();
            let report = resident.training().intercept(intercept).fit().unwrap().report;
            let context = format!(
                "{classes} {intercept} {:?}: {} passes",
                data.features(),
                report.work.passes
            );
            assert!(report.status == Status::Converged && report.work.passes <= most, "{context}");
        }
    }
}

/// Cases in which the Newton decrement in f32 is tiny, though much is still to gain.
fn hidden_gains_are_found_or_not_called_converged(device: &Device) {
    let plain = Rows::random(4000, 2, 2)
        .map(|_, row, _| row.iter_mut().for_each(|z| *z = (*z * 8.0).round() / 8.0));
    // The signal is the small difference of two large columns.
    let noise = |at: usize| ((at * 7919 % 2001) as f32 - 1000.0) * 1000.0;
    let hidden = plain.clone().map(|at, row, _| *row = vec![row[0], noise(at), noise(at) + row[1]]);
    let mut cases = vec![(
        hidden,
        optimum(&plain.clone().map(|at, row, _| row.push(noise(at))).dense(), 0.0),
        0.0,
    )];
    // One row that is right by a huge margin at the optimum, and adds nothing to the loss there.
    for outlier in [1e6, 1e12] {
        let mut rows = plain.clone();
        rows.0.push((vec![0.0, outlier], 1));
        cases.push((rows, optimum(&plain.dense(), 1e-4 * 4001.0 / 4000.0) * 4000.0 / 4001.0, 1e-4));
    }
    for (rows, best, lambda) in cases {
        let (data, fit) = (rows.dense(), fit(device, &rows.dense(), Some(lambda)));
        if fit.device.backend != Backend::Gpu || fit.report.status == Status::Converged {
            assert_eq!(fit.report.status, Status::Converged, "{:?}", fit.report);
            assert_gap(objective(&fit.model, &data, lambda), best);
        }
    }
}
