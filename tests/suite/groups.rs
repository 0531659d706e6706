//! Rows that belong together, in splits and in standard errors.

use std::collections::HashSet;

use crate::support::{Folder, Rows};

/// Sixty patients, each seen ten times. A patient's `code` tells their outcome, but nothing about any other's.
pub fn visits() -> String {
    let row = |row: usize| {
        let (patient, noise) = (row % 60, row * 7919 % 101);
        format!("p{patient},c{patient},{noise}.5,{}\n", ["no", "yes"][patient * patient / 7 % 2])
    };
    format!("patient,code,noise,label\n{}", String::from_iter((0..600).map(row)))
}

#[test]
fn a_split_keeps_each_group_whole_and_each_class_near_its_share() {
    let groups = Vec::from_iter((0..2000u32).map(|row| row.pow(2) / 1000 % 331));
    let data = Rows::random(2000, 3, 3).dense().with_groups(groups.clone()).unwrap();
    let (train, test) = data.split(0.25, 1).unwrap();
    let [ours, theirs] =
        [&train, &test].map(|rows| HashSet::<u32>::from_iter(rows.iter().map(|row| groups[row])));
    assert!(ours.is_disjoint(&theirs) && train.len() + test.len() == 2000);
    for class in 0..3 {
        let count = |rows: &astr::Sample| {
            rows.iter().filter(|&row| data.labels().indices()[row] == class).count() as f64
        };
        assert!((count(&test) / (count(&test) + count(&train)) - 0.25).abs() < 0.03);
    }
    assert!(test.iter().ne(data.split(0.25, 2).unwrap().1.iter()));
}

#[test]
fn groups_keep_a_model_from_being_measured_on_what_it_has_memorised() {
    let folder = Folder::with(&[("visits", &visits()), ("gap", &(visits() + ",c1,3,no\n"))]);
    for (flags, measure) in [
        ("--cv 5 -c 10", "/cross_validation/0/accuracy"),
        ("--test-fraction 0.3 -c 10", "/test/accuracy"),
    ] {
        let [leaky, sound] = ["--drop", "--groups"]
            .map(|flag| folder.json(&format!("astr train visits {flags} {flag} patient")));
        assert_eq!([&leaky["features"], &sound["features"]], [61, 61]);
        let [leaky, sound] =
            [leaky, sound].map(|result| result.pointer(measure).unwrap().as_f64().unwrap());
        assert!(leaky > 0.99 && sound < 0.75, "{leaky} and {sound}");
    }
    let loss = |flag: &str| {
        folder.json(&format!("astr train visits --hidden 8 {flag} patient"))["validation_loss"]
            .as_f64()
            .unwrap()
    };
    assert!(loss("--drop") < 0.2 && loss("--groups") > 0.4);

    assert!(folder.run("astr train visits --groups patient", 1).1.contains("--cv"));
    assert!(folder.run("astr train visits --groups patient --cv 61", 1).1.contains("60 groups"));
    assert!(folder.run("astr train gap --groups patient --cv 3", 1).1.contains(":602:"));
    assert_eq!(folder.json("astr train gap --groups patient --cv 3 --missing drop")["rows"], 600);
}

/// With only a slope through the origin, each figure has a formula of one line.
#[test]
fn a_summary_has_its_statistics_and_sandwich_errors() {
    let rows = Vec::from_iter(
        (0..40).map(|row| (row % 8, f64::from(row % 7 + 1), f64::from(row * row % 23) + 0.5)),
    );
    let text = String::from_iter(rows.iter().map(|(firm, x, y)| format!("f{firm},{x},{y}\n")));
    let folder = Folder::with(&[("rows", &format!("firm,x,label\n{text}"))]);
    let sum = |term: &dyn Fn(i32, f64, f64) -> f64| {
        rows.iter().map(|row| term(row.0, row.1, row.2)).sum::<f64>()
    };
    let squares = sum(&|_, x, _| x * x);
    let slope = sum(&|_, x, y| x * y) / squares;
    let (deviance, robust) =
        (sum(&|_, x, y| (y - slope * x).powi(2)), sum(&|_, x, y| (x * (y - slope * x)).powi(2)));
    let of_firm =
        |own: i32| sum(&|firm, x, y| if firm == own { x * (y - slope * x) } else { 0.0 }).powi(2);
    let clustered = 8.0 / 7.0 * (0..8).map(of_firm).sum::<f64>();
    let aic = 40.0 * ((std::f64::consts::TAU * deviance / 40.0).ln() + 1.0) + 4.0;
    for (flags, variance) in [
        ("--drop firm", deviance / 39.0 * squares),
        ("--drop firm --robust", robust),
        ("--cluster firm", clustered),
    ] {
        let result = folder
            .json(&format!("astr train rows --problem linear --no-intercept --summary {flags}"));
        for (key, expected) in [
            ("/coefficients/0/standard_error", variance.sqrt() / squares),
            ("/statistics/deviance", deviance),
            ("/statistics/null_deviance", sum(&|_, _, y| y * y)),
            ("/statistics/degrees_of_freedom", 39.0),
            ("/statistics/dispersion", deviance / 39.0),
            ("/statistics/aic", aic),
        ] {
            assert!(
                (result.pointer(key).unwrap().as_f64().unwrap() / expected - 1.0).abs() < 1e-9,
                "{key} of {result}"
            );
        }
    }
    let penalised =
        &folder.json("astr train rows --problem linear --summary --lambda 1")["statistics"];
    assert!(penalised["deviance"].is_f64() && penalised["aic"].is_null(), "{penalised}");
    folder.run("astr train rows --robust", 2);
}
