//! Known optima of public data sets, found by scikit-learn's newton-cholesky at a tolerance of 1e-12.
//!
//! These tests run if `ASTR_DATA` names a folder with the files; `docs/benchmarks.md` lists them.

use std::path::Path;

use astr::{Dataset, Device, Method, Model, Problem, ReadOptions, Status};

use crate::support::{Folder, assert_gap, objective, on_each_device, options, real_data};

on_each_device!(logistic_regression_reaches_the_known_optima);

/// The training file, F* without and with an intercept, and the test file with its accuracy.
type Known = (&'static str, [f64; 2], Option<(&'static str, f64)>);

const A9A: Known = ("a9a/a9a", [0.323920390870, 0.323861105481], Some(("a9a/a9a.t", 0.8500)));
const IJCNN: Known =
    ("ijcnn1/ijcnn1.bz2", [0.192450790461, 0.191824008860], Some(("ijcnn1/ijcnn1.t.bz2", 0.9180)));
const SKIN: Known = ("skin_nonskin/Skin_NonSkin.txt", [0.351528498719, 0.246267812911], None);
const KNOWN: [Known; 6] = [
    ("heart_scale/heart_scale", [0.373100100895, 0.362672091104], None),
    ("higgs/binary.train", [0.640193871118, 0.640057719943], Some(("higgs/binary.test", 0.6600))),
    ("w8a/w8a", [0.132196360506, 0.054822789105], Some(("w8a/w8a.t", 0.9821))),
    A9A,
    IJCNN,
    SKIN,
];

fn read(path: &Path) -> Dataset<'static> {
    Dataset::read(path, &ReadOptions::default()).unwrap().0
}

fn logistic_regression_reaches_the_known_optima(device: &Device) {
    let Some(folder) = real_data() else { return };
    for (file, optima, test) in KNOWN {
        let data = read(&folder.join(file));
        let resident = device.upload(&data).unwrap();
        for (intercept, best) in [false, true].into_iter().zip(optima) {
            let fit = resident.training().intercept(intercept).fit().unwrap();
            let model = Model::from_json(&fit.model.to_json()).unwrap();
            assert!(
                fit.report.status == Status::Converged && fit.report.work.passes <= 12.0,
                "{file}: {:?}",
                fit.report
            );
            assert_gap(objective(&model, &data, fit.lambda), best);
            if let Some((file, accuracy)) = test.filter(|_| !intercept) {
                let test = Dataset::read_for(&model, folder.join(file), &ReadOptions::default())
                    .unwrap()
                    .0;
                assert!(
                    (model.evaluate(&test).unwrap().accuracy - accuracy).abs() <= 0.001,
                    "{file}"
                );
            }
        }
    }
}

/// The optima and the weights, with their standard errors, are glum's.
fn regression_and_l1_reach_the_known_optima(device: &str) {
    let Some(folder) = real_data() else { return };
    let severity = "fremtpl2/sev.csv.xz --label ClaimAmount --drop IDpol --problem";
    let bike =
        "bike/hour.csv.xz --label cnt --categorical hr --drop instant,dteday,casual,registered";
    for (line, best, weight) in [
        (format!("{severity} gamma"), 0.817472511, Some(("DrivAge", -0.003481913, 0.00334979))),
        (format!("{severity} tweedie"), 43.05099145, None),
        (
            "diamonds/diamonds.csv.xz --label price --problem linear".into(),
            638272.5872,
            Some(("carat", 11256.98, 48.6275)),
        ),
        (format!("{bike} --problem poisson"), 17.76671427, Some(("temp", -0.01320664, 0.0179217))),
        (
            "leukemia/golub.csv.xz --label class --no-intercept --l1 40.86902778".into(),
            0.08942376372,
            None,
        ),
        ("a9a/a9a --no-intercept --l1 2.690488621e-4".into(), 0.3315573569, None),
    ] {
        let line = format!("{line} --device {device}");
        let run = |more: &str| {
            Folder::with(&[]).json(&format!("astr train {}/{line} {more}", folder.display()))
        };
        let result = run("");
        assert_eq!(result["status"], "converged", "{line}");
        assert_gap(result["objective"].as_f64().unwrap(), best);
        let Some((name, estimate, error)) = weight else { continue };
        let result = run("--summary");
        let row = result["coefficients"]
            .as_array()
            .unwrap()
            .iter()
            .find(|row| row["name"] == name)
            .unwrap();
        assert!((row["estimate"].as_f64().unwrap() - estimate).abs() < 1e-3 * error, "{row}");
        assert!((row["standard_error"].as_f64().unwrap() / error - 1.0).abs() < 1e-4, "{row}");
    }
}

#[test]
fn regression_and_l1_on_the_cpu() {
    regression_and_l1_reach_the_known_optima("cpu");
}

#[test]
fn regression_and_l1_on_the_gpu() {
    regression_and_l1_reach_the_known_optima("gpu");
}

#[test]
fn the_papers_method_needs_fewer_gradient_evaluations_than_full_batch_newton() {
    let Some(folder) = real_data() else { return };
    for (file, [best, _], _) in [A9A, IJCNN, SKIN] {
        let data = read(&folder.join(file));
        let resident = Device::cpu().upload(&data).unwrap();
        let [paper, full_batch] = [Method::AstrPaper, Method::TrustRegion].map(|method| {
            let mut counts = [0, 1, 2, 3, 4].map(|seed| {
                let options = options(|options| (options.method, options.seed) = (method, seed));
                let report =
                    resident.training().intercept(false).options(options).fit().unwrap().report;
                assert_eq!(report.status, Status::Converged);
                assert_gap(report.objective, best);
                [1e-4, 1e-6].map(|gap| {
                    report
                        .trace
                        .iter()
                        .find(|at| at.objective.unwrap() <= best * (1.0 + gap))
                        .unwrap()
                        .work
                        .gradient_evaluations
                })
            });
            [0, 1].map(|gap| {
                counts.select_nth_unstable_by(2, |a, b| a[gap].total_cmp(&b[gap])).1[gap]
            })
        });
        println!(
            "{file}: to gaps of 1e-4 and 1e-6, astr-paper {paper:.1?} and tr {full_batch:.1?}"
        );
        assert!(paper[0] < full_batch[0]);
    }
}

#[test]
fn unscaled_covtype_is_solved_with_two_classes_and_with_seven() {
    let Some(folder) = real_data() else { return };
    for (file, best) in
        [("covtype.libsvm.binary.gz", 0.514175517432), ("covtype.data.gz", 0.636911604078)]
    {
        let data = read(&folder.join("covtype").join(file));
        let fit = Device::cpu().upload(&data).unwrap().training().intercept(false).fit().unwrap();
        assert_eq!(fit.report.status, Status::Converged);
        assert_gap(objective(&fit.model, &data, fit.lambda), best);
    }
}

/// The values are those of the paper's method after 200 gradient evaluations, to six digits.
#[test]
fn sigmoid_least_squares_reaches_the_known_values() {
    let Some(folder) = real_data() else { return };
    for ((file, ..), known) in [(A9A, 0.103310), (IJCNN, 0.051548), (SKIN, 0.057283)] {
        let data = read(&folder.join(file));
        let report = Device::cpu()
            .upload(&data)
            .unwrap()
            .training()
            .problem(Problem::Nls)
            .intercept(false)
            .fit()
            .unwrap()
            .report;
        assert!(
            report.status == Status::Converged && report.objective < known + 5e-7,
            "{file}: {}",
            report.objective
        );
    }
}

#[test]
fn scikit_learns_parser_files_are_read_or_refused() {
    let Some(folder) = real_data() else { return };
    let shape = |name: &str| {
        let data = Dataset::read(
            folder.join(format!("sklearn_svmlight/svmlight_{name}.txt")),
            &ReadOptions::default(),
        );
        data.map(|(data, _)| (data.features().rows(), data.features().columns()))
            .map_err(|error| error.to_string())
    };
    assert_eq!((shape("classification"), shape("invalid_order")), (Ok((6, 21)), Ok((1, 15))));
    assert!(shape("multilabel").unwrap_err().contains(":2: \"1,0\" is several labels"));
    assert!(shape("invalid").unwrap_err().contains(":1: \"python\""));
}

fn mnist(folder: &Path, part: &str) -> Dataset<'static> {
    let mut options = ReadOptions::default();
    options.labels_file = Some(folder.join(format!("mnist/{part}-labels-idx1-ubyte.gz")));
    Dataset::read(folder.join(format!("mnist/{part}-images-idx3-ubyte.gz")), &options).unwrap().0
}

fn network(device: &Device, data: &Dataset<'_>, rows: usize, passes: f64) -> astr::Fit {
    let resident = device.upload(data).unwrap();
    let training = resident.training().problem(Problem::Mlp).rows(astr::Sample::all(rows));
    training.options(options(|options| options.max_passes = passes)).fit().unwrap()
}

#[test]
fn the_network_learns_mnist_untuned() {
    let Some(folder) = real_data() else { return };
    let fit = network(&Device::cpu(), &mnist(&folder, "train"), 60_000, 25.0);
    let accuracy = fit.model.evaluate(&mnist(&folder, "t10k")).unwrap().accuracy;
    assert!(
        fit.report.objective < 0.01 && accuracy >= 0.975,
        "{} {accuracy}",
        fit.report.objective
    );
}

#[test]
fn a_short_mnist_run_on_the_gpu_tracks_the_cpu() {
    let Some(folder) = real_data() else { return };
    let data = mnist(&folder, "t10k");
    let [ours, theirs] = [crate::support::gpu(), Device::cpu()]
        .map(|device| network(&device, &data, 2000, 4.0).report.objective);
    println!("gpu {ours}, cpu {theirs}");
    assert!(ours < 2.2 && (ours / theirs - 1.0).abs() < 1e-3, "{ours} {theirs}");
}
