//! Real targets, offsets, the squared hinge and a caller's own loss.

use astr::{CustomLoss, Dataset, Device, Labels, Matrix, Model, Problem, Status, Storage};

use crate::support::{Folder, HUBER_WGSL, Rows, assert_gap, huber, on_each_device};

on_each_device!(
    a_factor_gets_the_mean_of_each_level_under_every_loss,
    a_line_is_fitted_exactly,
    huge_counts_and_a_far_start_overflow_nothing,
    a_level_of_zero_counts_is_named,
    a_hinge_fits_each_class_against_the_rest,
    a_loss_of_your_own_is_checked_and_fitted,
);

/// Three levels, the first without a feature, and positive targets.
fn levels(scale: [f64; 3]) -> Dataset<'static> {
    let features = (0..300).flat_map(|row| [1, 2].map(|level| f32::from(row % 3 == level)));
    let targets = (0..300).map(|row| scale[row % 3] * (1 + row / 3 % 5) as f64).collect();
    Dataset::regression(Matrix::dense(Vec::from_iter(features), 2).unwrap(), targets).unwrap()
}

#[track_caller]
fn assert_means(model: &Model, data: &Dataset<'_>, expected: [f64; 3]) {
    let means = model.predict_values(data.features(), data.offsets()).unwrap();
    assert!((0..3).all(|at| (means[at] / expected[at] - 1.0).abs() < 2e-3), "{:?}", &means[..3]);
}

fn a_factor_gets_the_mean_of_each_level_under_every_loss(device: &Device) {
    // A weight of 6 on the lowest of five targets makes their mean 2.
    let weights = (0..300).map(|row| if row / 3 % 5 == 0 { 6.0 } else { 1.0 }).collect();
    let data = levels([1.0, 2.0, 3.0]).with_weights(weights).unwrap();
    let data = data.with_offsets((0..300).map(|row| (row % 3) as f64).collect()).unwrap();
    let resident = device.upload(&data).unwrap();
    for problem in [Problem::Linear, Problem::Poisson, Problem::Gamma, Problem::Tweedie] {
        let fit = resident.training().problem(problem).power(1.3).fit().unwrap();
        assert!(
            fit.report.status == Status::Converged && fit.lambda == 0.0 && fit.notices.is_empty(),
            "{fit:?}"
        );
        assert_means(&fit.model, &data, [2.0, 4.0, 6.0]);
        assert_gap(
            fit.model.evaluate(&data).unwrap().deviance.unwrap() / 2.0,
            fit.report.objective,
        );
        assert_eq!(Model::from_json(&fit.model.to_json()).unwrap(), fit.model);
    }
}

fn a_line_is_fitted_exactly(device: &Device) {
    let data = Rows::random(50, 3, 2).dense();
    let line = Model::from_layers(
        Problem::Linear,
        vec![],
        &[astr::Layer::new(vec![vec![1.0, -2.0, 0.3]], vec![5.0])],
    );
    let targets = line.unwrap().predict_values(data.features(), None).unwrap();
    for targets in [targets, vec![0.1; 50], vec![0.0; 50]] {
        let data = Dataset::regression(data.features().clone(), targets).unwrap();
        let fit = device.upload(&data).unwrap().training().fit().unwrap();
        assert!(fit.model.evaluate(&data).unwrap().rmse.unwrap() < 1e-5, "{fit:?}");
        assert!(
            fit.report.status == Status::Converged || device.info().backend == astr::Backend::Gpu,
            "{fit:?}"
        );
    }
}

fn huge_counts_and_a_far_start_overflow_nothing(device: &Device) {
    let data = levels([1e8, 1e9, 1e10]);
    let features =
        Matrix::dense(Vec::from_iter((0..900).map(|at| 1e3 * f32::from(at % 3 == at / 3 % 3))), 3);
    let data = Dataset::regression(features.unwrap(), data.targets().unwrap().into()).unwrap();
    let resident = device.upload(&data).unwrap();
    for problem in [Problem::Poisson, Problem::Gamma, Problem::Tweedie] {
        let fit = resident.training().problem(problem).intercept(false).fit().unwrap();
        assert_eq!(fit.report.status, Status::Converged, "{problem}");
        assert_means(&fit.model, &data, [3e8, 3e9, 3e10]);
    }
}

fn a_level_of_zero_counts_is_named(device: &Device) {
    for (scale, named) in
        [([1.0, 2.0, 0.0], "of \"2\" separate"), ([0.0, 1.0, 2.0], "\"(intercept)\"")]
    {
        let data = levels(scale);
        let fit = device.upload(&data).unwrap().training().problem(Problem::Poisson).fit().unwrap();
        assert!(
            fit.notices.iter().any(|notice| notice.contains(named)),
            "{:?} {:?}",
            fit.notices,
            fit.report.status
        );
        assert!(fit.report.work.passes < 200.0, "{:?}", fit.report.work);
    }
    let data = levels([0.0; 3]);
    let error =
        device.upload(&data).unwrap().training().problem(Problem::Poisson).fit().unwrap_err();
    assert!(error.to_string().contains("all 0"), "{error}");
}

fn a_hinge_fits_each_class_against_the_rest(device: &Device) {
    let fit = |data: &Dataset<'_>| {
        let fit =
            device.upload(data).unwrap().training().problem(Problem::SquaredHinge).fit().unwrap();
        assert_eq!(fit.report.status, Status::Converged);
        fit
    };
    let data = Rows::random(300, 6, 3).dense();
    let of_class = |class: u32| {
        let labels = Labels::from_numbers(
            data.labels().indices().iter().map(|&own| f64::from(own == class)),
        );
        fit(&Dataset::new(data.features().clone(), labels.unwrap()).unwrap()).report.objective
    };
    let whole = fit(&data);
    assert_gap(whole.report.objective, (0..3).map(of_class).sum());
    assert!(
        whole
            .report
            .trace
            .is_sorted_by(|a, b| a.objective.unwrap() + 1e-12 >= b.objective.unwrap())
    );
    assert!(whole.model.evaluate(&data).unwrap().accuracy > 0.5);
    assert!(whole.model.probabilities(data.features()).is_err());
}

fn a_loss_of_your_own_is_checked_and_fitted(device: &Device) {
    let data = levels([1.0, 2.0, 3.0]);
    let resident = device.upload(&data).unwrap();
    let loss = CustomLoss::new(huber, HUBER_WGSL).with_parameter(0.5);
    resident.check_loss(loss).unwrap();
    assert_means(&resident.training().loss(loss).fit().unwrap().model, &data, [3.0, 6.0, 9.0]);

    let refusal = |loss: CustomLoss| {
        resident.check_loss(loss.with_parameter(0.5)).map_err(|error| error.to_string())
    };
    let steep = |score, target, width| {
        [0, 1, 2].map(|at| huber(score, target, width)[at] * [1.0, 1.1, 1.1][at])
    };
    assert!(refusal(CustomLoss::new(steep, HUBER_WGSL)).unwrap_err().contains("first derivative"));
    let cauchy = |score: f64, target: f64, _| {
        let (error, grown) = (score - target, 1.0 + (score - target).powi(2));
        [grown.ln(), 2.0 * error / grown, (4.0 - 2.0 * grown) / (grown * grown)]
    };
    assert!(refusal(CustomLoss::new(cauchy, HUBER_WGSL)).unwrap_err().contains("not convex"));
    // Only a GPU reads the WGSL, which here is that of another loss, and then no WGSL at all.
    let on_gpu = device.info().backend == astr::Backend::Gpu;
    assert_eq!(refusal(CustomLoss::new(cauchy, HUBER_WGSL).nonconvex()).is_err(), on_gpu);
    assert_eq!(refusal(CustomLoss::new(huber, "fn loss(")).is_err(), on_gpu);
}

#[test]
fn targets_keep_their_precision_at_any_size() {
    for (base, step) in [(1e9, 1e-2), (0.0, 1e-25), (0.0, 1e40)] {
        let data = levels([step, 2.0 * step, 3.0 * step]);
        let targets = data.targets().unwrap().iter().map(|target| base + target).collect();
        let data = Dataset::regression(data.features().clone(), targets).unwrap();
        let fit = Device::cpu().upload(&data).unwrap().training().fit().unwrap();
        let weights = &fit.model.layers()[0].weights[0];
        assert!((weights[1] / (6.0 * step) - 1.0).abs() < 1e-2, "{base} {step}: {fit:?}");
    }
    assert!(Device::gpu().unwrap().with_storage(Storage::F64).upload(&levels([1.0; 3])).is_err());
}

const CLAIMS: &str = "area,years,claims\nnorth,1,2\nnorth,3,4\nsouth,2,1\nsouth,2,1\n";

#[test]
fn the_command_remembers_an_exposure() {
    let folder = Folder::with(&[
        ("a.csv", CLAIMS),
        ("new.csv", "years,area\n10,south\n2,north\n"),
        ("bare.csv", "area\nnorth\n"),
        ("renamed.csv", "area,time\nnorth,4\n"),
    ]);
    let result = folder.json("astr train a.csv --label claims --problem poisson --exposure-column years --storage f64 --test a.csv -o m.json");
    assert_eq!(
        (&result["features"], &result["columns"][1]["role"]),
        (&1.into(), &"exposure".into())
    );
    assert_gap(
        result["test"]["deviance"].as_f64().unwrap() / 2.0,
        result["objective"].as_f64().unwrap(),
    );
    assert_gap(result["test"]["mae"].as_f64().unwrap(), 0.25);
    for (rest, expected) in
        [("new.csv", &[5.0, 3.0][..]), ("renamed.csv --exposure-column time", &[6.0])]
    {
        let lines = folder.run(&format!("astr predict m.json {rest}"), 0).0;
        assert_eq!(lines.lines().count(), expected.len());
        lines
            .lines()
            .zip(expected)
            .for_each(|(line, &mean)| assert_gap(line.parse().unwrap(), mean));
    }
    assert!(folder.run("astr predict m.json bare.csv", 1).1.contains("\"years\" as its exposure"));
    assert!(
        folder.run("astr predict m.json new.csv --probabilities", 1).1.contains("no probabilities")
    );
}

#[test]
fn the_command_refuses_what_a_loss_cannot_take_with_its_line() {
    let flags = "--label claims --exposure-column years --problem";
    for (old, new, problem, cause) in [
        (",4\n", ",-4\n", "poisson", "no target below 0"),
        (",4\n", ",0\n", "gamma", "above 0"),
        (",4\n", ",four\n", "linear", "four"),
        (",3,", ",0,", "poisson", "the exposure is 0"),
        (",3,", ",,", "poisson", "the exposure is missing"),
    ] {
        let folder = Folder::with(&[("a.csv", &CLAIMS.replace(old, new))]);
        let error = folder.run(&format!("astr train a.csv {flags} {problem}"), 1).1;
        assert!(error.contains(cause) && error.contains('3'), "{error}");
    }
    let folder = Folder::with(&[("a.csv", &CLAIMS.replace(",3,", ",,"))]);
    assert_eq!(folder.json(&format!("astr train a.csv {flags} poisson --missing drop"))["rows"], 3);
    folder.run(&format!("astr train a.csv {flags} tweedie --power 3"), 2);
}

#[test]
fn the_command_tells_a_regression_by_its_label_and_validates_it() {
    let row = |at: usize| {
        format!("{},{},\"${},{:03}\"\n", at % 7, ["a", "b"][at % 2], 1 + at % 7, at * 7)
    };
    let folder = Folder::with(&[(
        "a.csv",
        &format!("size,kind,price\n{}", String::from_iter((0..100).map(row))),
    )]);
    let result = folder.json("astr train a.csv --label price --test-fraction 0.2");
    assert_eq!((&result["problem"], &result["features"]), (&"linear".into(), &2.into()));
    assert!(result["test"]["rmse"].as_f64().unwrap() < 300.0);
    let result = folder.json("astr train a.csv --label price --problem gamma --cv 3");
    assert!(
        result["cross_validation"][9]["deviance"].as_f64()
            < result["cross_validation"][0]["deviance"].as_f64()
    );
    folder.run(
        "astr compare a.csv --label price --problem poisson --test a.csv --max-seconds 0.02 -o out",
        0,
    );
    assert!(folder.read("out/astr.csv").contains("test_deviance"));
}
