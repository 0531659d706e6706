//! `converged` speaks of the numbers as they were given. Each optimum comes from the same problem in
//! well-behaved columns.

use std::io::Write;
use std::process::Stdio;

use astr::{
    Dataset, Device, Fit, GapKind, Matrix, Problem, ReadOptions, Status, Storage, Strengths,
};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::support::{Folder, assert_gap, gpu, texts};

macro_rules! on_each_device {
    ($($test:ident),+ $(,)?) => {
        crate::support::on_each_device!(@module cpu, astr::Device::cpu(), $($test),+);
        crate::support::on_each_device!(@module gpu, crate::support::gpu(), $($test),+);
        crate::support::on_each_device!(@module reference, astr::Device::reference(), $($test),+);
    };
}

on_each_device!(
    the_difference_of_two_time_stamps_is_found,
    dependent_columns_get_the_weights_of_least_norm,
    a_raw_polynomial_is_fitted_at_any_size,
    paths_and_searches_turn_to_double_precision_too,
    an_exact_fit_is_one_of_the_model_that_comes_back,
);

/// Rows of features, each followed by its target.
struct Table(Vec<Vec<f64>>);

impl Table {
    fn new(rows: usize, mut row: impl FnMut(&mut dyn FnMut(f64, f64) -> f64) -> Vec<f64>) -> Self {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(rows as u64);
        Self((0..rows).map(|_| row(&mut |low, high| random.random_range(low..high))).collect())
    }

    /// A start, an end a few seconds later, and a target that follows those seconds.
    fn of_stamps(rows: usize) -> Self {
        Self::new(rows, |draw| {
            let (start, seconds) = (draw(1.70e9, 1.73e9).round(), draw(0.0, 30.0).round());
            vec![start, start + seconds, seconds / 10.0 + draw(0.0, 2.0)]
        })
    }

    /// The same problem as [`Self::of_stamps`], in columns that are far from dependent.
    fn as_seconds(&self) -> Self {
        self.map(|row| vec![(row[0] - 1.7e9) / 1024.0, row[1] - row[0], row[2]])
    }

    fn map(&self, change: impl Fn(&[f64]) -> Vec<f64>) -> Self {
        Self(self.0.iter().map(|row| change(row)).collect())
    }

    fn data(&self) -> Dataset<'static> {
        let width = self.0[0].len() - 1;
        let features = self.0.iter().flat_map(|row| &row[..width]).copied().collect();
        let targets = self.0.iter().map(|row| row[width]).collect();
        Dataset::regression(Matrix::dense_f64(features, width).unwrap(), targets).unwrap()
    }

    fn csv(&self) -> String {
        let line = |row: &Vec<f64>| format!("{},{},{}\n", row[0], row[1], row[2]);
        format!("start,end,y\n{}", String::from_iter(self.0.iter().map(line)))
    }

    fn libsvm(&self) -> String {
        self.0.iter().map(|row| format!("{} 9:{} 30:{}\n", row[2], row[0], row[1])).collect()
    }

    fn npy(&self) -> Vec<u8> {
        let header =
            format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({}, 3), }}", self.0.len());
        let values = self.0.iter().flatten().flat_map(|value| value.to_le_bytes());
        [
            &b"\x93NUMPY\x01\x00\x76\x00"[..],
            format!("{header:117}\n").as_bytes(),
            &Vec::from_iter(values),
        ]
        .concat()
    }

    fn fit(&self, device: &Device, problem: Problem) -> Fit {
        device.upload(&self.data()).unwrap().training().problem(problem).fit().unwrap()
    }

    fn minimum(&self, problem: Problem) -> f64 {
        self.fit(&Device::cpu().with_storage(Storage::F64), problem).report.objective
    }

    /// Checks that a fit is proved, and that both it and its model have the least F.
    #[track_caller]
    fn assert_minimal(&self, fit: &Fit, minimum: f64) {
        let report = &fit.report;
        assert!(
            report.status == Status::Converged && report.gap_kind == Some(GapKind::Proved),
            "{fit:?}"
        );
        assert_gap(report.objective, minimum);
        assert_gap(fit.model.evaluate(&self.data()).unwrap().deviance.unwrap() / 2.0, minimum);
    }
}

fn was_handed_over(notices: &[String]) -> bool {
    notices.iter().any(|notice| notice.contains("ended on the CPU"))
}

fn the_difference_of_two_time_stamps_is_found(device: &Device) {
    for (rows, problem) in [(40, Problem::Linear), (20_000, Problem::Linear), (500, Problem::Gamma)]
    {
        let table = Table::of_stamps(rows);
        let fit = table.fit(device, problem);
        table.assert_minimal(&fit, table.as_seconds().minimum(problem));
        assert_eq!(was_handed_over(&fit.notices), fit.gpu.is_some());
    }
}

fn dependent_columns_get_the_weights_of_least_norm(device: &Device) {
    let cents = |amount: f64| (100.0 * amount).round() / 100.0;
    let plain = Table::new(60, |draw| {
        let (net, tax) = (cents(draw(1.0, 100.0)), cents(draw(0.0, 20.0)));
        vec![net, tax, net / 20.0 + tax / 5.0 + draw(0.0, 2.0)]
    });
    // Each has a third column, and the weights that then change no score.
    let total = plain.map(|row| vec![row[0], row[1], cents(row[0] + row[1]), row[2]]);
    let converted = plain.map(|row| vec![row[0], row[1], 1.8 * row[0] + 32.0, row[2]]);
    for (table, flat) in [(total, [1.0, 1.0, -1.0]), (converted, [1.8, 0.0, -1.0])] {
        for problem in [Problem::Linear, Problem::Poisson] {
            let fit = table.fit(device, problem);
            table.assert_minimal(&fit, plain.minimum(problem));
            let weights = &fit.model.layers()[0].weights[0];
            let along: f64 = weights.iter().zip(flat).map(|(weight, part)| weight * part).sum();
            assert!(along.abs() < 1e-9, "{weights:?}");
        }
    }
}

fn a_raw_polynomial_is_fitted_at_any_size(device: &Device) {
    for rows in [100, 14_000] {
        let years = Table::new(rows, |draw| {
            let year = draw(1990.0, 2025.0).round();
            vec![year, ((year - 2005.0) / 10.0).powi(3) + draw(0.0, 0.3)]
        });
        let cubic = |from: f64| {
            years.map(|row| {
                [1, 2, 3].map(|k| (row[0] - from).powi(k)).into_iter().chain([row[1]]).collect()
            })
        };
        let raw = cubic(0.0);
        raw.assert_minimal(
            &raw.fit(device, Problem::Linear),
            cubic(2007.0).minimum(Problem::Linear),
        );
    }
}

fn paths_and_searches_turn_to_double_precision_too(device: &Device) {
    let table = Table::of_stamps(300);
    let (data, minimum) = (table.data(), table.as_seconds().minimum(Problem::Linear));
    let resident = device.upload(&data).unwrap();
    for path in [[(1.0, 0.0), (1e-9, 0.0)], [(0.0, 0.1), (0.0, 1e-8)]] {
        let path = path.map(|(lambda, l1)| Strengths { lambda, l1 });
        let fits = resident.training().fit_path(&path).unwrap();
        table.assert_minimal(&fits[1], minimum);
        assert_eq!(was_handed_over(&fits[1].notices), fits[1].gpu.is_some());
        let row = resident.training().cross_validate_path(3, &path).unwrap()[1];
        assert!(
            row.status == Status::Converged && row.metrics.deviance.unwrap() < 2.2 * minimum,
            "{row:?}"
        );
    }
}

/// Overlapping peaks, of which there are more than rows.
fn an_exact_fit_is_one_of_the_model_that_comes_back(device: &Device) {
    let table = Table::new(18, |draw| {
        let (centre, width) = (draw(10.0, 40.0), draw(3.0, 6.0));
        let peak = |j: i32| (-((f64::from(j) - centre) / width).powi(2)).exp() + draw(0.0, 1e-5);
        [Vec::from_iter((0..50).map(peak)), vec![centre]].concat()
    });
    let fit = table.fit(device, Problem::Linear);
    let rmse = fit.model.evaluate(&table.data()).unwrap().rmse.unwrap();
    assert!(fit.report.status == Status::Converged && rmse < 1e-7, "{rmse} {:?}", fit.report);
}

#[test]
fn a_named_storage_warns_only_where_its_rounding_could_matter() {
    let stamps = Table::of_stamps(200);
    let (tame, whole) =
        (stamps.as_seconds(), stamps.as_seconds().map(|row| vec![row[1], row[1], row[2]]));
    for device in [Device::cpu(), gpu()] {
        for (table, storage, warns) in [
            (&stamps, Storage::F32, true),
            (&tame, Storage::F32, false),
            (&whole, Storage::F32, false),
            (&tame, Storage::F16, true),
            (&whole, Storage::F16, false),
        ] {
            let notices = table.fit(&device.clone().with_storage(storage), Problem::Linear).notices;
            assert_eq!(notices.concat().contains("rounded to f"), warns, "{storage:?} {notices:?}");
            assert!(!was_handed_over(&notices));
        }
    }
}

#[test]
fn an_ordinary_fit_stays_on_the_gpu() {
    let table = Table::new(5000, |draw| {
        let row = [(); 6].map(|()| draw(-1.0, 3.0));
        [&row[..], &[row[0] - row[3] + draw(0.0, 2.0)]].concat()
    });
    let fit = table.fit(&gpu(), Problem::Linear);
    table.assert_minimal(&fit, table.minimum(Problem::Linear));
    assert!(fit.notices.is_empty(), "{fit:?}");
}

#[test]
fn f32_columns_are_dependent_to_within_their_own_rounding() {
    let plain = Table::new(80, |draw| {
        let [net, tax] = [draw(1.0, 100.0), draw(0.0, 20.0)].map(|amount| f64::from(amount as f32));
        vec![net, tax, net / 20.0 + draw(0.0, 2.0)]
    });
    let features =
        plain.0.iter().flat_map(|row| [row[0], row[1], row[0] + row[1]].map(|z| z as f32));
    let features = Matrix::dense(Vec::from_iter(features), 3).unwrap();
    let data = Dataset::regression(features, plain.data().targets().unwrap().into()).unwrap();
    let fit = Device::cpu().upload(&data).unwrap().training().fit().unwrap();
    assert_eq!(fit.report.status, Status::Converged);
    assert_gap(fit.report.objective, plain.minimum(Problem::Linear));
    assert!(fit.model.layers()[0].weights[0].iter().all(|weight| weight.abs() < 0.1), "{fit:?}");
}

#[test]
fn every_kind_of_file_is_read_again_and_predicted_as_it_was_given() {
    let table = Table::of_stamps(300);
    let minimum = table.as_seconds().minimum(Problem::Linear);
    let untidy = table.csv().replacen('\n', "\n1710000000,1710000005,NA\n", 1);
    let folder = Folder::with(&[
        ("a.csv", &table.csv()),
        ("untidy.csv", &untidy),
        ("a.svm", &table.libsvm()),
    ]);
    std::fs::write(folder.path("a.npy"), table.npy()).unwrap();
    for (file, flags) in
        [("a.csv", ""), ("untidy.csv", ""), ("a.svm", ""), ("a.npy", "--label last")]
    {
        let result = folder
            .json(&format!("astr train {file} {flags} --problem linear --test {file} -o model"));
        assert_eq!([&result["status"], &result["gap_kind"]], ["converged", "proved"], "{file}");
        assert_gap(result["objective"].as_f64().unwrap(), minimum);
        assert_gap(result["test"]["deviance"].as_f64().unwrap() / 2.0, minimum);
        let scores = folder.run(&format!("astr predict model {file} {flags}"), 0).0;
        let scores = scores.lines().rev().map(|line| line.parse::<f64>().unwrap());
        let squares = scores.zip(table.0.iter().rev()).map(|(score, row)| (score - row[2]).powi(2));
        assert_gap(squares.sum::<f64>() / 600.0, minimum);
    }

    let mut command = folder.command("astr train - --problem linear --json");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(table.csv().as_bytes()).unwrap();
    let piped: Value =
        serde_json::from_str(&texts(child.wait_with_output().unwrap(), 0).0).unwrap();
    assert_gap(piped["objective"].as_f64().unwrap(), minimum);
}

#[test]
fn a_large_file_may_be_deleted_after_reading_but_not_overwritten() {
    let table = Table::of_stamps(530_000);
    let (folder, mut options) = (Folder::with(&[("a.csv", &table.csv())]), ReadOptions::default());
    options.label_kind = astr::LabelKind::Numbers;
    let fit = |data: &Dataset<'_>| Device::cpu().upload(data).unwrap().training().fit();
    let data = Dataset::read(folder.path("a.csv"), &options).unwrap().0;
    std::fs::write(folder.path("a.csv"), Table::of_stamps(50).csv()).unwrap();
    assert!(fit(&data).unwrap_err().to_string().contains("it has changed"));

    std::fs::write(folder.path("a.csv"), table.csv()).unwrap();
    std::fs::remove_file(folder.path("a.csv")).unwrap();
    table.assert_minimal(&fit(&data).unwrap(), table.as_seconds().minimum(Problem::Linear));
}

#[test]
fn a_summary_keeps_both_time_stamps() {
    let table = Table::of_stamps(40);
    let folder = Folder::with(&[("a.csv", &table.csv()), ("b.csv", &table.as_seconds().csv())]);
    for device in ["cpu", "gpu"] {
        let [ours, theirs] = ["a", "b"].map(|name| {
            let line =
                format!("astr train {name}.csv --problem linear --summary --device {device}");
            folder.json(&line)["coefficients"][2].take()
        });
        for key in ["estimate", "standard_error", "statistic"] {
            assert_gap(ours[key].as_f64().unwrap(), theirs[key].as_f64().unwrap());
        }
    }
}

#[test]
fn an_estimate_is_never_shown_as_a_proof() {
    let text = |features: usize| {
        let random = &mut Xoshiro256PlusPlus::seed_from_u64(1);
        let row = |at: usize| {
            let (target, value) = (random.random_range(0.0..1.0), random.random_range(1.0..2.0));
            format!("{target} {}:{value}\n", 1 + at % features)
        };
        String::from_iter((0..3 * features).map(row))
    };
    let folder = Folder::with(&[("wide", &text(2600)), ("wider", &text(5000))]);
    for (flags, kind) in
        [("wide", "proved"), ("wider --lambda 1e-13", "proved"), ("wider", "estimated")]
    {
        let line = format!("astr train {flags} --problem linear");
        let result = folder.json(&line);
        assert_eq!([&result["status"], &result["gap_kind"]], ["converged", kind], "{flags}");
        assert_eq!(folder.run(&line, 0).0.contains("estimated"), kind == "estimated");
    }
    assert!(folder.json("astr train wide --problem linear --max-passes 0")["gap_kind"].is_null());
}
