//! The table of coefficients, and fits in double precision. Python's tests compare the table with
//! that of statsmodels.

use astr::{Dataset, Device, Matrix, Problem};
use serde_json::Value;

use crate::support::{Folder, on_each_device};

on_each_device!(a_table_of_two_by_two_has_woolfs_standard_error);

/// Longley's (1967) data, whose exact solution NIST publishes.
const LONGLEY: &str = "employed,deflator,gnp,unemployed,forces,population,year
60323,83,234289,2356,1590,107608,1947
61122,88.5,259426,2325,1456,108632,1948
60171,88.2,258054,3682,1616,109773,1949
61187,89.5,284599,3351,1650,110929,1950
63221,96.2,328975,2099,3099,112075,1951
63639,98.1,346999,1932,3594,113270,1952
64989,99,365385,1870,3547,115094,1953
63761,100,363112,3578,3350,116219,1954
66019,101.2,397469,2904,3048,117388,1955
67857,104.6,419180,2822,2857,118734,1956
68169,108.4,442769,2936,2798,120445,1957
66513,110.8,444546,4681,2637,121950,1958
68655,112.6,482704,3813,2552,123366,1959
69564,114.2,502601,3931,2514,125368,1960
69331,115.7,518173,4806,2572,127852,1961
70551,116.9,554894,4007,2827,130081,1962
";

#[track_caller]
fn assert_digits(found: impl IntoIterator<Item = f64>, expected: &[f64]) {
    let found = Vec::from_iter(found);
    let agree = found.iter().zip(expected).all(|(a, b)| (a / b - 1.0).abs() < 1e-7);
    assert!(agree && found.len() == expected.len(), "{found:?}");
}

fn column(result: &Value, key: &str) -> Vec<f64> {
    let rows = result["coefficients"].as_array().unwrap();
    rows.iter().map(|row| row[key].as_f64().unwrap_or(f64::NAN)).collect()
}

fn saved(folder: &Folder) -> Vec<f64> {
    let layer = astr::Model::load(folder.path("m.json")).unwrap().layers().remove(0);
    [&layer.biases[..], &layer.weights[0]].concat()
}

#[test]
fn longleys_regression_is_right_to_seven_digits() {
    let estimates = [
        -3482258.63459582,
        15.0618722713733,
        -0.0358191792925910,
        -2.02022980381683,
        -1.03322686717359,
        -0.0511041056535807,
        1829.15146461355,
    ];
    let errors = [
        890420.383607373,
        84.9149257747669,
        0.0334910077722432,
        0.488399681651699,
        0.214274163161675,
        0.226073200069370,
        455.478499142212,
    ];
    let pairs = |line: &str| {
        let cell =
            |(j, cell): (usize, &str)| if j == 0 { cell.into() } else { format!(" {j}:{cell}") };
        String::from_iter(line.split(',').enumerate().map(cell)) + "\n"
    };
    let folder = Folder::with(&[
        ("a.csv", LONGLEY),
        ("a.svm", &String::from_iter(LONGLEY.lines().skip(1).map(pairs))),
    ]);
    for data in ["a.csv --label employed", "a.svm"] {
        let result = folder.json(&format!("astr train {data} --problem linear --summary"));
        assert_digits(column(&result, "estimate"), &estimates);
        assert_digits(column(&result, "standard_error"), &errors);
        assert_eq!(result["coefficients"][0]["name"], "(intercept)");
        folder.run(&format!("astr train {data} --problem linear --storage f64 -o m.json"), 0);
        assert_digits(saved(&folder), &estimates);
    }
}

#[test]
fn a_polynomial_of_degree_five_is_right_to_seven_digits() {
    for base in [1.0, 0.1f64] {
        let expected = Vec::from_iter((0..6).map(|power| base.powi(power)));
        let row = |x: i32| {
            let powers = (1..6).map(|power| format!(",{}", x.pow(power)));
            let y: f64 = (0..6).map(|power| (base * f64::from(x)).powi(power)).sum();
            format!("{y}{}\n", String::from_iter(powers))
        };
        let folder = Folder::with(&[(
            "a.csv",
            &format!("target,a,b,c,d,e\n{}", String::from_iter((0..=20).map(row))),
        )]);
        assert_eq!(
            folder.json("astr train a.csv --problem linear --storage f64 -o m.json")["status"],
            "converged"
        );
        assert_digits(saved(&folder), &expected);
    }
}

#[test]
fn a_column_that_is_all_but_aliased_is_used() {
    let ripple = |at: i32| f64::from(at * at % 7);
    let features = (0..40).flat_map(|at| [f64::from(at), f64::from(at) + 2e-5 * ripple(at)]);
    let targets = (0..40).map(|at| ripple(at) + f64::from(at % 2)).collect();
    let data =
        Dataset::regression(Matrix::dense_f64(features.collect(), 2).unwrap(), targets).unwrap();
    let resident = Device::cpu().with_storage(astr::Storage::F64).upload(&data).unwrap();
    for summary in [false, true] {
        let fit = resident.training().summary(summary).fit().unwrap();
        assert!(
            fit.report.objective < 0.126 && fit.report.status == astr::Status::Converged,
            "{fit:?}"
        );
        assert!(fit.coefficients.iter().all(|row| row.uncertainty.is_some()), "{fit:?}");
    }
}

/// Both rare columns are 1 only in rows of one class, but the rows of the second settle much later.
#[test]
fn every_column_that_separates_is_named() {
    let row = |at: usize| {
        let label = at == 7 || at % 9 != 4 && at * at % 5 < 2 || at == 50;
        format!(
            "{},{},{},{}\n",
            at % 11,
            u8::from(at % 9 == 4),
            1e-3 * f64::from(at == 7),
            u8::from(label)
        )
    };
    let folder = Folder::with(&[(
        "a.csv",
        &format!("a,b,c,label\n{}", String::from_iter((0..64).map(row))),
    )]);
    for flags in ["", "--summary"] {
        let result = folder.json(&format!("astr train a.csv --lambda 0 {flags}"));
        assert!(
            result["warnings"][0].as_str().unwrap().contains(r#"of "b", "c" separate"#),
            "{result}"
        );
    }
}

/// The log of an odds ratio has the variance 1/a + 1/b + 1/c + 1/d.
fn a_table_of_two_by_two_has_woolfs_standard_error(device: &Device) {
    let labels = astr::Labels::from_names(["no", "yes", "no", "yes"]).unwrap();
    let data =
        Dataset::new(Matrix::dense_f64(vec![0.0, 0.0, 1.0, 1.0], 1).unwrap(), labels).unwrap();
    let data = data.with_weights(vec![40.0, 10.0, 20.0, 25.0]).unwrap();
    let resident = device.upload(&data).unwrap();
    for problem in [Problem::Logistic, Problem::Softmax] {
        let fit = resident.training().problem(problem).lambda(0.0).summary(true).fit().unwrap();
        let [_, slope] = &fit.coefficients[..] else { panic!("{fit:?}") };
        let (found, error) = (slope.uncertainty.unwrap(), 0.215f64.sqrt());
        let low = 5f64.ln() - 1.959_963_984_540_054 * error;
        assert_digits(
            [slope.estimate.unwrap(), found.standard_error, found.low],
            &[5f64.ln(), error, low],
        );
    }
}

#[test]
fn aliased_and_separating_columns_are_named_and_given_no_numbers() {
    let row = |at: usize| {
        let (a, b, kind) =
            ((at % 7) as f64 / 10.0, (at % 4) as f64 / 10.0, ["p", "q", "r"][at % 3]);
        format!("{a},{b},{:.1},{kind},{}\n", a + b, u8::from(kind != "r" && at % 5 < 2))
    };
    let folder = Folder::with(&[(
        "a.csv",
        &format!("a,b,sum,kind,label\n{}", String::from_iter((0..200).map(row))),
    )]);
    for problem in ["logistic --lambda 0", "poisson"] {
        let result = folder.json(&format!("astr train a.csv --summary --problem {problem}"));
        for key in ["estimate", "standard_error", "p_value"] {
            let known = column(&result, key).into_iter().map(f64::is_finite);
            assert_eq!(Vec::from_iter(known), [true, true, true, false, true, false], "{result}");
        }
        let warnings = result["warnings"].to_string();
        assert!(
            warnings.contains(r#"no estimate: \"sum\""#)
                && warnings.contains(r#"of \"kind=r\" separate"#),
            "{warnings}"
        );
    }
    assert!(folder.run("astr train a.csv --summary --problem linear", 0).0.contains("std. error"));
}
