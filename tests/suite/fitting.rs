//! What the options of a fit mean.

use std::ops::ControlFlow;

use astr::{
    Backend, ClassWeights, Dataset, Device, Method, Problem, Sample, Status, Storage, Synthetic,
};

use crate::support::{Rows, assert_gap, objective, on_each_device, options};

on_each_device!(
    every_method_solves_every_problem,
    the_objective_never_rises,
    a_class_without_weight_is_left_out,
    whole_weights_equal_repeated_rows,
    some_rows_equal_a_data_set_of_them,
    standardising_equals_a_fit_to_standardised_columns,
    half_precision_fits_the_rounded_data,
    runs_repeat_exactly_and_a_warm_start_is_quick,
);

fn value(device: &Device, data: &Dataset<'_>) -> f64 {
    let fit = device.upload(data).unwrap().training().fit().unwrap();
    assert_eq!(fit.report.status, Status::Converged);
    assert_gap(fit.report.objective, objective(&fit.model, data, fit.lambda));
    fit.report.objective
}

fn every_method_solves_every_problem(device: &Device) {
    let data = Rows::random(400, 4, 2).dense();
    let (resident, reference) =
        (device.upload(&data).unwrap(), Device::reference().upload(&data).unwrap());
    for problem in [Problem::Logistic, Problem::Nls, Problem::Softmax, Problem::Mlp] {
        let best = reference
            .training()
            .problem(problem)
            .hidden(1)
            .lambda(1e-3)
            .fit()
            .unwrap()
            .report
            .objective;
        for method in
            [Method::Astr, Method::AstrPaper, Method::TrustRegion, Method::Sgd, Method::Svrg]
        {
            let first_order = matches!(method, Method::Sgd | Method::Svrg);
            let options = options(|options| {
                (options.method, options.step_size, options.batch_size) = (method, 1.0, Some(100));
                options.max_passes = if first_order { 80.0 } else { 1000.0 };
            });
            let report = resident
                .training()
                .problem(problem)
                .hidden(1)
                .lambda(1e-3)
                .options(options)
                .fit()
                .unwrap()
                .report;
            if first_order {
                assert!(
                    report.objective < 1.1 * best,
                    "{problem} {method:?}: {} for {best}",
                    report.objective
                );
            } else {
                assert_eq!(report.status, Status::Converged, "{problem} {method:?}");
                assert_gap(report.objective, best);
            }
        }
    }
}

/// F is found anew in f64 from each iterate's model, and not taken from the method's own account.
fn the_objective_never_rises(device: &Device) {
    for (rows, features, classes) in [(6000, 5, 2), (6000, 4, 3), (150, 1300, 2), (150, 500, 3)] {
        let data = Rows::random(rows, features, classes).dense();
        let resident = device.upload(&data).unwrap();
        for method in [Method::Astr, Method::AstrPaper, Method::TrustRegion] {
            let (training, mut values) = (resident.training().lambda(1e-3), Vec::new());
            let fit = training.options(options(|options| options.method = method)).fit_observed(
                |progress| {
                    values.push(objective(&progress.model(), &data, 1e-3));
                    ControlFlow::Continue(())
                },
            );
            // Only a rise that the device's arithmetic cannot see is allowed.
            let rounding =
                if fit.unwrap().device.backend == Backend::Reference { 1e-13 } else { 1e-7 };
            let falls = values.is_sorted_by(|earlier, later| *later <= earlier * (1.0 + rounding));
            assert!(values.len() > 1 && falls, "{method:?} on {features} features: {values:?}");
        }
    }
}

fn a_class_without_weight_is_left_out(device: &Device) {
    for (rows, features) in [(900, 4), (90, 1000)] {
        let all = Rows::random(rows, features, 4);
        let weights = all.0.iter().map(|(_, label)| f32::from(*label != 1)).collect();
        let rest = Rows(all.0.iter().filter(|(_, label)| *label != 1).cloned().collect());
        assert_gap(
            value(device, &all.dense().with_weights(weights).unwrap()),
            value(device, &rest.dense()),
        );
    }
}

fn whole_weights_equal_repeated_rows(device: &Device) {
    for classes in [2, 3] {
        let rows = Rows::random(600, 5, classes);
        let copies = |at: usize| at % 4 * if rows.0[at].1 == 1 { 3 } else { 1 };
        let repeated = Rows((0..600).flat_map(|at| vec![rows.0[at].clone(); copies(at)]).collect());
        let weighted =
            rows.sparse().with_weights((0..600).map(|at| (at % 4) as f32).collect()).unwrap();
        let weighted =
            weighted.with_class_weights(&ClassWeights::ByLabel(vec![("1.0".into(), 3.0)])).unwrap();
        assert_gap(value(device, &weighted), value(device, &repeated.dense()));
        let balanced = |data: Dataset<'_>| {
            value(device, &data.with_class_weights(&ClassWeights::Balanced).unwrap())
        };
        assert_gap(balanced(weighted), balanced(repeated.dense()));
    }
}

fn some_rows_equal_a_data_set_of_them(device: &Device) {
    let (rows, chosen) =
        (Rows::random(6000, 3, 2), Vec::from_iter((0..6000).filter(|row| row % 3 != 1)));
    let (data, part) = (
        rows.dense(),
        Rows(chosen.iter().map(|&row| rows.0[row as usize].clone()).collect()).dense(),
    );
    let resident = device.upload(&data).unwrap();
    assert_gap(
        resident.training().rows(Sample::from_indices(chosen)).fit().unwrap().report.objective,
        value(device, &part),
    );
    assert!(resident.training().rows(Sample::from_indices(vec![0, 6000])).fit().is_err());
}

fn standardising_equals_a_fit_to_standardised_columns(device: &Device) {
    let raw = Rows::random(300, 3, 3)
        .map(|_, row, _| *row = vec![row[0] * 100.0, row[1] + 50.0, row[2].max(0.0), 2.0]);
    let mut standardised = raw.clone();
    for j in 0..3 {
        let mean = raw.0.iter().map(|(row, _)| f64::from(row[j])).sum::<f64>() / 300.0;
        let variance =
            raw.0.iter().map(|(row, _)| (f64::from(row[j]) - mean).powi(2)).sum::<f64>() / 300.0;
        standardised = standardised
            .map(|_, row, _| row[j] = ((f64::from(row[j]) - mean) / variance.sqrt()) as f32);
    }
    let (raw, standardised, tight) =
        (raw.sparse(), standardised.dense(), options(|options| options.tolerance = 1e-10));
    let ours = device
        .upload(&raw)
        .unwrap()
        .training()
        .standardize(true)
        .options(tight.clone())
        .fit()
        .unwrap();
    let theirs = device.upload(&standardised).unwrap().training().options(tight).fit().unwrap();
    assert_gap(ours.report.objective, theirs.report.objective);
    assert_gap(
        ours.model.evaluate(&raw).unwrap().log_loss,
        theirs.model.evaluate(&standardised).unwrap().log_loss,
    );
}

fn half_precision_fits_the_rounded_data(device: &Device) {
    // The first column is far outside the range of f16.
    let rows = Rows::random(2000, 5, 2).map(|_, row, _| row[0] *= 2f32.powi(40));
    let round = |z: &mut f32, scale: f32| {
        *z = half::f16::from_f32(*z / scale * 1024.0).to_f32() * scale / 1024.0
    };
    let rounded = rows.clone().map(|_, row, _| {
        row.iter_mut()
            .enumerate()
            .for_each(|(j, z)| round(z, if j == 0 { 2f32.powi(40) } else { 1.0 }))
    });
    for data in [rows.dense(), rows.sparse()] {
        let fit = device
            .clone()
            .with_storage(Storage::F16)
            .upload(&data)
            .unwrap()
            .training()
            .fit()
            .unwrap();
        assert_eq!(fit.report.status, Status::Converged);
        assert_gap(fit.report.objective, value(device, &rounded.dense()));
    }
}

fn runs_repeat_exactly_and_a_warm_start_is_quick(device: &Device) {
    let data = Dataset::synthetic(Synthetic::Susy, Some(30_000)).unwrap();
    let resident = device.upload(&data).unwrap();
    let [first, second] = std::thread::scope(|scope| {
        [(); 2]
            .map(|()| scope.spawn(|| resident.training().fit().unwrap()))
            .map(|thread| thread.join().unwrap())
    });
    assert_eq!(first.model, second.model);
    let again = resident.training().start(&first.model).fit().unwrap().report;
    assert!(again.status == Status::Converged && again.work.passes <= 2.0, "{again:?}");
    assert!(resident.training().problem(Problem::Softmax).start(&first.model).fit().is_err());
}

#[test]
fn results_do_not_depend_on_the_number_of_threads() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(7).build().unwrap();
    for (family, rows, problem) in [
        (Synthetic::Higgs, 100_000, Problem::Logistic),
        (Synthetic::Text, 60_000, Problem::Logistic),
        (Synthetic::Susy, 20_000, Problem::Mlp),
    ] {
        let data = Dataset::synthetic(family, Some(rows)).unwrap();
        let options = options(|options| options.max_passes = 6.0);
        let fit = |threads| {
            Device::cpu()
                .with_threads(threads)
                .upload(&data)
                .unwrap()
                .training()
                .problem(problem)
                .options(options.clone())
                .fit()
                .unwrap()
                .model
        };
        assert!(pool.install(|| fit(1) == fit(2) && fit(1) == fit(7)), "{family:?}");
    }
}

#[test]
fn a_network_on_the_gpu_tracks_the_cpu() {
    let data = Rows::random(3000, 70, 10).dense();
    let [ours, theirs] = [crate::support::gpu(), Device::cpu()].map(|device| {
        let options = options(|options| options.max_passes = 8.0);
        device
            .upload(&data)
            .unwrap()
            .training()
            .problem(Problem::Mlp)
            .hidden(20)
            .options(options)
            .fit()
            .unwrap()
            .report
    });
    assert!(ours.objective < 0.8 * ours.trace[0].objective.unwrap());
    assert!(
        (ours.objective / theirs.objective - 1.0).abs() < 1e-3,
        "{} {}",
        ours.objective,
        theirs.objective
    );
}

#[test]
fn cross_validation_finds_the_penalty_and_copes_with_tiny_classes() {
    // Forty columns of noise call for a penalty; class 2 has one row and class 3 has two.
    let noise = Rows::random(151, 40, 2);
    let rows = Rows::random(150, 2, 2).map(|at, row, label| {
        row.iter_mut().for_each(|z| *z *= 10.0);
        row.extend(&noise.0[at].0);
        *label = [2, 3, 3].get(at).copied().unwrap_or(*label);
    });
    let data = rows.dense();
    let resident = Device::cpu().upload(&data).unwrap();
    let table = resident.training().cross_validate(5, &[1e4, 0.3, 1e-5]).unwrap();
    assert!(
        table.iter().all(|row| row.status == Status::Converged && row.metrics.log_loss.is_finite())
    );
    assert!(
        table[1].metrics.log_loss < table[0].metrics.log_loss.min(table[2].metrics.log_loss),
        "{table:?}"
    );
    assert!(resident.training().cross_validate(150, &[1.0]).is_err());
    assert!(
        resident
            .training()
            .cross_validate_observed(5, &[1.0], |_| ControlFlow::Break(()))
            .unwrap()
            .is_empty()
    );

    let (train, test) = data.split(0.2, 0).unwrap();
    assert!(train.len() + test.len() == 150 && (29..=30).contains(&test.len()));
    assert!((0..3).all(|row| train.iter().any(|other| other == row)));
}

#[test]
fn bad_data_and_settings_are_errors() {
    use astr::Matrix;
    assert!(
        Matrix::dense(vec![1.0, f32::NAN], 1).unwrap_err().to_string().contains("row 1, column 0")
    );
    assert!(Matrix::dense(vec![1.0; 3], 2).is_err() && Matrix::dense(vec![], 0).is_err());
    for (offsets, indices) in
        [(vec![0, 2], [1, 1]), (vec![0, 2], [0, 2]), (vec![0, 3], [0, 1]), (vec![], [0, 1])]
    {
        assert!(Matrix::sparse(offsets, &indices[..], vec![1.0; 2], 2).is_err());
    }
    let data = Rows::random(10, 2, 3).dense();
    assert!(
        data.clone().with_weights(vec![-1.0; 10]).is_err()
            && data.clone().with_weights(vec![f32::NAN; 10]).is_err()
    );
    let resident = Device::auto().upload(&data).unwrap();
    let training = resident.training();
    let nan = options(|options| options.tolerance = f64::NAN);
    for bad in [
        training.clone().problem(Problem::Logistic),
        training.clone().lambda(-1.0),
        training.clone().c(0.0),
        training.clone().options(nan),
        training.rows(Sample::all(1)),
    ] {
        assert!(bad.fit().is_err());
    }
}
