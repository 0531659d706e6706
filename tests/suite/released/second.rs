//! What the second release added: regressions, L1, tables, summaries and deep networks.

use std::ops::ControlFlow;
use std::path::Path;

use astr::{
    Activation, Baseline, Coefficient, Column, CustomLoss, Dataset, Device, Fit, GpuCounts,
    LabelKind, Matrix, Method, Metrics, Model, Problem, Progress, ReadOptions, Status, Storage,
    Strengths, Uncertainty, Validation, limits,
};
use serde_json::Value;

use crate::support::{Folder, HUBER_WGSL, Rows, huber, options};

fn folder() -> Folder {
    let rows = Rows::random(120, 3, 2);
    let line = |(at, (row, label)): (usize, &(Vec<f32>, u32))| {
        let (day, kind, count) =
            (1 + at % 28, ["u", "v", "w"][at % 3], 1 + at % 5 + *label as usize);
        format!(
            "{},{},{kind},2021-03-{day:02},{},{},{count}\n",
            at + 1,
            row[0],
            row[1],
            2.0 + row[2]
        )
    };
    let table = String::from_iter(rows.0.iter().enumerate().map(line));
    Folder::with(&[
        ("table.csv", &format!("id,a,kind,day,o,e,y\n{table}")),
        ("rows.svm", &rows.libsvm()),
    ])
}

#[test]
fn every_flag_is_accepted() {
    let folder = folder();
    for line in [
        "train table.csv --label y --problem poisson --exposure-column e --categorical day --keep id \
         --exact-text --missing impute --delimiter , --drop 2..2,o -o model",
        "predict model table.csv --exposure-column e --delimiter ,",
        "train table.csv --label y --problem tweedie --power 1.2 --offset-column o --l1 0.01 \
         --unpenalized kind --unpenalised a -o model",
        "predict model table.csv --offset-column o",
        "train table.csv --label y --problem gamma --summary --storage f64",
        "train table.csv --label y --problem linear --l1 auto --cv 2 --gpu-memory 6G",
        "train rows.svm --problem squared-hinge --index-base 1 -o model",
        "predict model rows.svm --index-base 1",
        "train rows.svm --problem mlp --hidden 3,2 --activation relu --epochs 2",
        "train rows.svm --problem mlp --hidden 3 --activation tanh --validation-fraction 0.2",
        "train rows.svm --problem mlp --hidden 3 --activation sigmoid --method adam --epochs 2",
        "compare table.csv --label y -o page --max-seconds 0.01 --methods=astr --problem tweedie \
         --power 1.5 --offset-column o --keep id --categorical day --exact-text --gpu-memory 1G",
        "devices --json",
    ] {
        folder.run(&format!("astr {line}"), 0);
    }
    for command in ["train", "predict", "compare"] {
        assert!(folder.run(&format!("astr {command} --help"), 0).0.contains("--sheet"));
    }
}

#[track_caller]
fn assert_numbers(result: &Value, within: &str, keys: &str) {
    for key in keys.split(' ') {
        let found = result.pointer(&format!("{within}/{key}"));
        assert!(found.is_some_and(Value::is_number), "{within}/{key}: {result}");
    }
}

#[test]
fn results_keep_their_keys_and_types() {
    let folder = folder();
    let train = |flags: &str| folder.json(&format!("astr train table.csv --label y {flags}"));
    let result =
        train("--problem linear --summary --test table.csv --offset-column o --weight-column e");
    assert_numbers(&result, "/test", "deviance rmse mae");
    assert_numbers(
        &result,
        "/coefficients/0",
        "estimate standard_error statistic p_value low high",
    );
    assert_numbers(&result, "/columns/2", "features levels");
    let columns = result["columns"].as_array().unwrap();
    let roles = Vec::from_iter(columns.iter().map(|column| column["role"].as_str().unwrap()));
    assert_eq!(roles, ["left_out", "number", "factor", "date", "offset", "weight", "label"]);
    assert!(
        columns[0]["reason"] == "id" && columns[1]["name"] == "a" && columns[1]["missing"] == false
    );
    assert_eq!(result["coefficients"][0]["name"], "(intercept)");

    let result = train("--problem tweedie --l1 0.01 --cv 2 --exposure-column e");
    assert_numbers(&result, "", "l1 nonzero power");
    assert_numbers(&result, "/cross_validation/0", "l1 deviance rmse mae");
    assert!(result["problem"] == "tweedie" && result["columns"][5]["role"] == "exposure");

    let result = train("--problem mlp --hidden 3 --validation-fraction 0.2 --trace trace");
    assert_eq!(result["status"], "early_stop");
    assert!(folder.read("trace").lines().next().unwrap().contains(",radius,validation_loss"));
    let device = &folder.json("astr devices")[0];
    assert!(device["id"] == "cpu" && device["name"].is_string() && device["software"] == false);
}

#[test]
fn results_of_a_gpu_keep_their_counts() {
    let result = folder().json("astr train rows.svm --device gpu --tol 1e-3");
    assert_numbers(&result, "/gpu", "upload_waits upload_bytes dispatches bytes_sent bytes_read");
}

/// The release wrote these models, and its predictions beside them. The rows have a gap in a number
/// and in a factor, a new level, dates and time stamps.
#[test]
fn stored_models_give_the_same_predictions() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v2");
    let stored = |name: &str| std::fs::read_to_string(fixtures.join(name)).unwrap();
    for name in ["linear", "poisson", "tweedie", "hinge", "network"] {
        let (model, expected) = (stored(&format!("{name}.json")), stored(&format!("{name}.txt")));
        let folder = Folder::with(&[("model", &model), ("rows.csv", &stored("rows.csv"))]);
        let flag = if name == "network" { "--probabilities" } else { "" };
        let printed = folder.run(&format!("astr predict model rows.csv {flag}"), 0).0;
        let [ours, theirs] =
            [&printed, &expected].map(|text| Vec::from_iter(text.split([',', '\n'])));
        // The release rounded each feature to single precision.
        let agree =
            |(ours, theirs): (&&str, &&str)| match (ours.parse::<f64>(), theirs.parse::<f64>()) {
                (Ok(ours), Ok(theirs)) => (ours / theirs - 1.0).abs() < 1e-6,
                _ => ours == theirs,
            };
        assert!(
            ours.len() == theirs.len() && ours.iter().zip(&theirs).all(agree),
            "{name}: {printed}"
        );
    }
}

/// Mostly a test that it compiles: each public name is used with its released type.
#[test]
fn the_library_keeps_its_signatures() -> astr::Result<()> {
    let _: (usize, [f64; 2]) = (limits::LEVELS, [limits::OFFSET, limits::TARGET]);
    let _: fn(&[usize]) -> astr::Result<Device> = Device::gpus_at;
    let _ = [Baseline::None, Baseline::Each, Baseline::AllButFirst];
    let _ = [LabelKind::Classes, LabelKind::Numbers, LabelKind::Either];
    let _ = [Activation::Sigmoid, Activation::Tanh, Activation::Relu];
    let _ = (Method::Adam, Status::EarlyStop, Problem::Custom);
    let _ = |GpuCounts {
                 upload_waits, upload_bytes, dispatches, bytes_sent, bytes_read, ..
             }|
     -> [u64; 5] { [upload_waits, upload_bytes, dispatches, bytes_sent, bytes_read] };
    let problems = [
        Problem::Linear,
        Problem::Poisson,
        Problem::Gamma,
        Problem::Tweedie,
        Problem::SquaredHinge,
    ];
    assert_eq!(
        problems.map(Problem::name),
        ["linear", "poisson", "gamma", "tweedie", "squared-hinge"]
    );

    let folder = folder();
    let named = |name: &str| Column::Name(name.into());
    let mut read = ReadOptions::default();
    (read.label, read.offset, read.exposure) = (Some(named("y")), None, Some(named("e")));
    (read.categorical, read.keep) = (vec![named("kind")], vec![named("id")]);
    (read.label_kind, read.baseline) = (LabelKind::Numbers, Baseline::for_fit(false, true));
    (read.delimiter, read.sheet) = (Some(','), None::<String>);
    (read.double_precision, read.exact_text, read.refuse_missing) = (true, false, true);
    let (data, _) = Dataset::read(folder.path("table.csv"), &read)?;
    let (targets, offsets): (&[f64], &[f64]) = (data.targets().unwrap(), data.offsets().unwrap());
    let spared: Vec<usize> = data.features_of(&[named("kind")])?;

    let device = Device::cpu().with_storage(Storage::F64);
    let device = device.with_gpu_memory(Device::parse_gpu_memory("1G")?);
    let resident = device.upload(&data)?;
    let training = resident.training().problem(Problem::Tweedie).power(1.5);
    let Fit { model, coefficients, l1: 0.0, gpu: None::<GpuCounts>, .. } =
        training.clone().summary(true).fit()?
    else {
        panic!("a fit on the CPU without L1 says otherwise")
    };
    let Coefficient { name, estimate, uncertainty, .. } = coefficients[0].clone();
    let Uncertainty { standard_error, statistic, p_value, low, high, .. } = uncertainty.unwrap();
    let _: (String, Option<f64>, [f64; 5]) =
        (name, estimate, [standard_error, statistic, p_value, low, high]);
    let _: Vec<f64> = model.predict_values(data.features(), Some(offsets))?;
    let metrics @ Metrics { deviance, rmse, mae, .. } = model.evaluate(&data)?;
    assert!([deviance, rmse, mae].iter().all(Option::is_some) && metrics.error() > 0.0);

    let training = training.l1(0.1).unpenalized(spared);
    let path = [Strengths { lambda: 0.0, l1: training.largest_l1()? / 2.0 }];
    let _: Vec<Fit> = training.fit_path(&path)?;
    let _: Vec<Fit> =
        training.fit_path_observed(&path, |_: &Progress<'_>| ControlFlow::Continue(()))?;
    let Validation { l1, .. } = training.cross_validate_path(2, &path)?[0];
    assert_eq!(l1, path[0].l1);

    let features = Matrix::dense_f64(Vec::from_iter((0..120).map(f64::from)), 1)?;
    let data = Dataset::regression(features, targets.to_vec())?.with_offsets(vec![0.5; 120])?;
    let resident = Device::cpu().upload(&data)?;
    let loss = CustomLoss::new(huber, HUBER_WGSL).with_parameter(1.0).nonconvex();
    resident.training().loss(loss).fit()?;

    let data = Rows::random(120, 2, 2).dense();
    let resident = Device::cpu().upload(&data)?;
    let network = resident.training().problem(Problem::Mlp).hidden_layers(&[3, 2]);
    let network = network.activation(Activation::Tanh).validation_fraction(0.2);
    let Fit { model, report, .. } = network.options(options(|o| o.epochs = Some(2.0))).fit()?;
    let _: Option<f64> = report.trace[0].validation_loss;
    let rebuilt = Model::from_layers(Problem::Mlp, model.classes().into(), &model.layers())?;
    assert_eq!(rebuilt.with_activation(Activation::Tanh).activation(), model.activation());
    Ok(())
}
