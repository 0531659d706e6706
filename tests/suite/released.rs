//! The interface of the released versions. Programs rely on all of it, so these tests only ever gain
//! lines.

mod second;

use std::ops::ControlFlow;

use astr::{
    Backend, ClassWeights, Column, CurvatureChoice, Dataset, Device, DeviceInfo, Error, Fit,
    Iteration, Labels, Layer, Matrix, Method, Metrics, Model, Options, Problem, Progress,
    ReadOptions, Report, Resident, Sample, Status, Storage, Synthetic, Training, Validation, Work,
    limits,
};

use crate::support::{Folder, Rows};

fn folder() -> Folder {
    let rows = Rows::random(120, 2, 2);
    let line = |(at, (row, label)): (usize, &(Vec<f32>, u32))| {
        format!("{},{},{},{label}\n", row[0], row[1], 1 + at % 3)
    };
    let table = String::from_iter(rows.0.iter().enumerate().map(line));
    Folder::with(&[
        ("table.csv", &format!("a,b,w,y\n{table}")),
        ("features.csv", &String::from_iter(rows.0.iter().map(|(z, _)| format!("{},1.5\n", z[0])))),
        ("labels", &String::from_iter(rows.0.iter().map(|(_, label)| format!("{label}\n")))),
        ("weights", &"2\n".repeat(120)),
        ("rows.svm", &rows.libsvm()),
    ])
}

#[test]
fn every_flag_is_accepted() {
    let folder = folder();
    for line in [
        "train table.csv --label y --drop b --weight-column w --header yes --decimal point \
         --missing refuse --test table.csv --cache cache -o model.json --quiet",
        "train table.csv --label last --missing drop --test-fraction 0.2 --cv 2 --lambdas 1,0.1 -q",
        "train features.csv --labels labels --weights weights --test features.csv \
         --test-labels labels --class-weight 0=2,1=1",
        "train rows.svm --problem logistic --lambda 0.1 --no-intercept --standardize \
         --class-weight balanced --output rows.json --model-format json --save-every 9 --trace t",
        "train rows.svm --warm-start rows.json -c 2 --standardise --model-format liblinear -o lib",
        "train rows.svm --problem nls --method astr-paper --curvature gauss-newton --seed 3",
        "train rows.svm --problem softmax --method tr --curvature hessian --tol 1e-3",
        "train rows.svm --problem mlp --hidden 2 --method=astr --curvature auto --max-passes 9",
        "train rows.svm --method sgd --step-size 0.1 --batch-size 4 --max-seconds 0.01",
        "train rows.svm --method svrg --inner-steps 9 --curvature none --max-passes 5",
        "train rows.svm --device cpu --storage f16 --threads 1",
        "train rows.svm --device reference --storage f32",
        "train synthetic:text:50 --device auto",
        "predict model.json table.csv --probabilities --threads 1 -o scored --label y --drop b \
         --header yes --decimal point --cache cache",
        "predict lib features.csv --labels labels --output scored",
        "compare rows.svm --output page --max-seconds 0.01 --methods astr,tr --seed 1 --problem nls \
         --hidden 2 --lambda 0.1 --standardize --device cpu --storage f32 --threads 1",
        "data list --cache cache",
        "devices",
        "completions zsh",
        "--version",
    ] {
        folder.run(&format!("astr {line}"), 0);
    }
    for (command, flags) in [
        ("train", &["--mpi", "--json"][..]),
        ("data fetch", &["--mirror"]),
        ("devices", &["--check", "--device"]),
    ] {
        let help = folder.run(&format!("astr {command} --help"), 0).0;
        assert!(flags.iter().all(|flag| help.contains(flag)), "{help}");
    }
}

#[test]
fn results_keep_their_keys_and_types() {
    let folder = folder();
    let result = folder.json("astr train table.csv --test table.csv --cv 2 --trace trace -o model");
    let numbers = "objective gap lambda rows features iterations passes hessian_passes \
        gradient_evaluations round_trips load_seconds solve_seconds test/accuracy test/log_loss \
        test/auc cross_validation/0/lambda cross_validation/0/accuracy cross_validation/0/log_loss \
        cross_validation/0/auc";
    let at = |key: &str| result.pointer(&format!("/{key}")).unwrap_or_else(|| panic!("{key}"));
    numbers.split_whitespace().for_each(|key| assert!(at(key).is_number(), "{key}"));
    for (key, text) in [
        ("status", "converged"),
        ("problem", "logistic"),
        ("method", "astr"),
        ("data", "table.csv"),
        ("classes/1", "1"),
        ("device/backend", "cpu"),
        ("cross_validation/0/status", "converged"),
    ] {
        assert_eq!(at(key), text);
    }
    assert!(at("device/name").is_string() && at("warnings").is_array());
    assert!(folder.read("trace").starts_with(
        "iteration,seconds,passes,hessian_passes,gradient_evaluations,objective,gap,sample_size,\
         curvature_sample_size,inner_steps,radius"
    ));
    for (flags, status) in [("--max-passes 0", "max_passes"), ("--max-seconds 0", "max_seconds")] {
        assert_eq!(folder.json(&format!("astr train table.csv {flags}"))["status"], status);
    }
}

#[test]
fn released_calls_write_models_of_version_1() {
    let folder = folder();
    for (flags, keys) in [
        ("table.csv", "column_names table"),
        ("rows.svm --problem softmax", "index_base"),
        ("rows.svm --problem mlp --hidden 3 --max-passes 5", "hidden_weights hidden_biases"),
    ] {
        folder.run(&format!("astr train {flags} -o model"), 0);
        let model: serde_json::Value = serde_json::from_str(&folder.read("model")).unwrap();
        assert_eq!(model["format_version"], 1);
        for key in keys.split(' ').chain(["problem", "classes", "weights", "intercept"]) {
            assert!(!model[key].is_null(), "{flags}: {key}");
        }
    }
}

#[test]
fn stored_models_and_caches_give_the_same_predictions() {
    let folder = Folder::with(&[
        ("logistic", include_str!("../fixtures/logistic-v1.json")),
        ("nls", include_str!("../fixtures/nls-v1.json")),
        ("softmax", include_str!("../fixtures/softmax-v1.json")),
        ("mlp", include_str!("../fixtures/mlp-v1.json")),
        ("rows", "1:3 2:1\n2:2\n"),
        ("named.csv", "b,a\n1,3\n2,0\n"),
        ("bare.csv", "u,3,1,yes\nv,0,2,no\n"),
    ]);
    for (line, labels) in [
        ("logistic rows", "+1\n-1\n"),
        ("nls named.csv", "yes\nno\n"),
        ("nls bare.csv", "yes\nno\n"),
        ("softmax rows", "1\n2\n"),
        ("mlp rows", "0\n1\n"),
    ] {
        assert_eq!(folder.run(&format!("astr predict {line}"), 0).0, labels, "{line}");
    }
    let scored = folder.run("astr predict logistic rows --probabilities", 0).0;
    assert!(scored.starts_with("label,-1,+1\n+1,0.37754066879814"), "{scored}");

    std::fs::write(folder.path("cached"), include_bytes!("../fixtures/cache-v1.astr")).unwrap();
    let result = folder.json("astr train cached");
    assert!(result["rows"] == 2 && result["features"] == 20 && result["classes"][1] == "+1");
}

#[test]
fn exit_statuses_keep_their_meanings() {
    let folder = folder();
    for (line, status) in [
        ("train rows.svm --max-passes 0", 0),
        ("train absent", 1),
        ("predict rows.svm rows.svm", 1),
        ("train rows.svm --no-such-flag", 2),
        ("train rows.svm --hidden 0", 2),
        ("", 2),
    ] {
        folder.run(&format!("astr {line}"), status);
    }
}

/// Mostly a test that it compiles: each public name is used with its released type.
#[test]
fn the_library_keeps_its_signatures() -> astr::Result<()> {
    fn shared<T: Send + Sync>() {}
    fn hashed<T: Copy + Eq + std::hash::Hash + std::fmt::Debug>() {}
    shared::<(Device, Dataset<'_>, Resident<'_>, Model, Fit, Error, Sample, Training<'_>)>();
    hashed::<(Problem, Method, Storage, Backend, astr::CurvatureKind)>();
    let _: [usize; 5] =
        [limits::ROWS, limits::FEATURES, limits::CLASSES, limits::PARAMETERS, limits::LINE];
    let _: (f32, u64) = (limits::WEIGHT, limits::EXPANSION);
    let _: fn(usize) -> astr::Result<Device> = Device::gpu_at;
    let _: fn(astr::wgpu::Device, astr::wgpu::Queue) -> Device = Device::from_wgpu;
    let _: fn() -> Vec<DeviceInfo> = Device::gpus;
    let _ = [Column::First, Column::Last, Column::Number(1), Column::Name("y".into())];
    let _ = [Synthetic::Higgs, Synthetic::Susy, Synthetic::Text];
    assert_eq!(serde_json::to_string(&[Problem::Nls, Problem::Mlp]).unwrap(), r#"["nls","mlp"]"#);

    let folder = folder();
    let mut read = ReadOptions::default();
    (read.label, read.weight, read.drop) = ("y".parse().ok(), "w".parse().ok(), Vec::new());
    (read.labels_file, read.weights_file, read.drop_missing) = (None, None, false);
    (read.header, read.decimal_comma) = (Some(true), Some(false));
    let (data, _notices): (_, Vec<String>) = Dataset::read(folder.path("table.csv"), &read)?;
    let data = data.with_class_weights(&ClassWeights::Balanced)?.with_weights(vec![1.0; 120])?;
    let (labels, _): (&Labels, Option<&[f32]>) = (data.labels(), data.weights());
    let _: (&[u32], &[String]) = (labels.indices(), labels.classes());
    let (train, test) = data.split(0.25, 0)?;

    let mut options = Options::default();
    (options.method, options.curvature, options.seed) = (Method::Astr, CurvatureChoice::Auto, 1);
    (options.tolerance, options.max_passes, options.max_seconds) = (1e-6, 1e3, 1e3);
    (options.step_size, options.batch_size, options.inner_steps) = (0.1, None, None);
    let device = "cpu".parse::<Device>()?.with_threads(1).with_storage(Storage::F32);
    let resident = device.upload(&data)?;
    let training = resident.training().problem(Problem::Logistic).hidden(3).c(1.0).lambda(0.01);
    let training = training.intercept(true).standardize(false).rows(train).options(options);
    let fit = training.fit_observed(|progress: &Progress<'_>| {
        let _: (&Iteration, Model, f64) =
            (progress.iteration(), progress.model(), progress.objective().unwrap());
        ControlFlow::Continue(())
    })?;
    let Fit { model, report, lambda: 0.01, device, round_trips: 0u64, notices, .. } = fit else {
        panic!("{fit:?}")
    };
    let DeviceInfo { backend: Backend::Cpu, name: _, software: false, .. } = device else {
        panic!("{device:?}")
    };
    let Report { status, objective, gap, work, seconds, trace, .. } = report;
    let Work { passes, hessian_passes, gradient_evaluations, .. } = work;
    let _: [f64; 5] = [objective, seconds, passes, hessian_passes, gradient_evaluations];
    let Iteration { number, sample_size, curvature_sample_size, inner_steps, radius, .. } =
        trace[0];
    let _: ([usize; 4], Option<f64>) =
        ([number, sample_size, curvature_sample_size, inner_steps], radius);
    assert!(status == Status::Converged && gap.unwrap() <= 1e-6 && notices.is_empty());

    let Validation { lambda, metrics, status, .. } = training.cross_validate(2, &[0.5])?[0];
    assert_eq!((lambda, status), (0.5, Status::Converged));
    let Metrics { accuracy, log_loss, auc, .. } = model.evaluate_rows(&data, &test)?;
    assert!(
        [accuracy, log_loss, auc.unwrap(), metrics.accuracy].iter().all(|m| (0.1..1.0).contains(m))
    );

    let layers: Vec<Layer> = model.layers();
    let rebuilt = Model::from_layers(model.problem(), model.classes().into(), &layers)?;
    let row = Matrix::sparse(vec![0u64, 1], vec![0u32], vec![1f32], model.features())?;
    let score: Vec<f64> = rebuilt.scores(&row)?;
    assert_eq!(score, [layers[0].weights[0][0] + layers[0].biases[0]]);
    let _: (Vec<f64>, Vec<u32>) = (model.probabilities(&row)?, model.predict(&row)?);
    model.save(folder.path("model"))?;
    assert_eq!(Model::load(folder.path("model"))?, Model::from_json(&model.to_json())?);
    assert_eq!(Model::from_liblinear(&model.to_liblinear()?)?.scores(&row)?, score);
    Dataset::read_for(&model, folder.path("table.csv"), &ReadOptions::default()).map(drop)
}
